"""Which folder of `src` may use which, and what keeps the folders easy to search."""

import re
from collections import Counter

from harness import ROOT

SOURCE = ROOT / "src"
# Each may use those after it, apart from the exceptions below.
FOLDERS = ["api", "engine", "strategy", "exec", "conflicts", "live", "scope", "query", "catalog", "pg"]
FORBIDDEN = {("query", "repair"), ("catalog", "repair")}


def code(file):
    return re.sub(r"//.*", "", file.read_text())


def files(folder=""):
    return sorted((SOURCE / folder).rglob("*.rs"))


def test_a_folder_uses_only_those_below_it():
    assert sorted(FOLDERS) == sorted(path.name for path in SOURCE.iterdir() if path.is_dir())
    uses = {
        (folder, used, file.name)
        for folder in FOLDERS
        for file in files(folder)
        for used in re.findall(r"\bcrate::(\w+)::", code(file))
    }
    assert ("api", "engine", "queries.rs") in uses
    assert [use for use in uses if use[1] in FOLDERS[: FOLDERS.index(use[0])] or use[:2] in FORBIDDEN] == []


def test_only_pg_has_unsafe_code_or_names_pgrx():
    outside = [file for folder in FOLDERS[:-1] for file in files(folder)]
    assert [file for file in outside if re.search(r"\b(unsafe|pgrx)\b", code(file))] == []


def test_no_two_public_types_share_a_name():
    declaration = r"\bpub(?:\([\w: ]+\))? (?:struct|enum|trait|type) (\w+)"
    names = Counter(name for file in files() for name in re.findall(declaration, code(file)))
    assert [name for name, count in names.items() if count > 1] == []
