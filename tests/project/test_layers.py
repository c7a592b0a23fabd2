"""Which folder may use which, and where `unsafe` code may stand."""

import re

import pytest

from harness import ROOT

SOURCE = ROOT / "src"
WRAPPERS = ROOT / "crates/pg/src"
# Each may use those after it.
LAYERS = {
    SOURCE: [
        "api",
        "hooks",
        "engine",
        "strategy",
        "exec",
        "conflicts",
        "live",
        "scope",
        "query",
        "catalog",
        "settings",
    ],
    WRAPPERS: ["heap", "entry", "run", "tree", "schema", "datum", "base"],
}
FORBIDDEN = {("query", "repair"), ("catalog", "repair")}
# What works on the server's own structures, besides the wrappers.
UNSAFE = ["hooks", "settings", "catalog/syntax", "query/literals.rs", "lib.rs"]


def code(file):
    return re.sub(r"//.*", "", file.read_text())


def files(folder):
    return sorted(folder.rglob("*.rs"))


def folders_used(file, root):
    """The first parts of the paths from `crate`, with a name that lib.rs exports traced to its folder."""
    exports = re.findall(r"pub use (\w+)::([^;]*);", code(root / "lib.rs"))
    homes = {name: folder for folder, path in exports for name in re.findall(r"\w+", path.split("::")[-1])}
    paths = re.findall(r"\bcrate::(\w+|\{[^}]*\})", code(file))
    return {homes.get(name, name) for path in paths for name in re.findall(r"(?<![:\w])\w+", path)}


@pytest.mark.parametrize("root", LAYERS, ids=["src", "pg"])
def test_a_folder_uses_only_those_below_it(root):
    layers = LAYERS[root]
    assert sorted(layers) == sorted(path.name for path in root.iterdir() if path.is_dir())
    uses = {
        (folder, used, file.name)
        for folder in layers
        for file in files(root / folder)
        for used in folders_used(file, root)
    }
    assert any(use[:2] == (layers[0], layers[-2]) for use in uses)
    assert [use for use in uses if use[1] in layers[: layers.index(use[0])] or use[:2] in FORBIDDEN] == []


def test_only_what_meets_the_server_has_unsafe_code_or_names_pgrx():
    others = [file for file in files(SOURCE) if not any(file.is_relative_to(SOURCE / place) for place in UNSAFE)]
    assert [file for file in others if re.search(r"\b(unsafe|pgrx)\b", code(file))] == []
