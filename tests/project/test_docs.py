"""Runs the examples of README.md and docs/*.md.

The ```sql blocks of a page run in order, in one psql session on a new database. That database has the extension,
unless the page creates it. psql is quiet: it prints results, notices and errors, and no tags such as `INSERT 0 1`.

A ```text block that directly follows a ```sql block is its output, and must match; `--accept` rewrites it, so a new
example can start with an empty one. An example may fail only where its compared output holds the error.

    ```sql norun            is not run: a signature, a fragment
    ```text varies          is not compared, nor rewritten: it holds times or sizes
    ```sql on=east          runs first, on a server of its own without the extension; the other blocks find
                            that server's host in the psql variable :'east'
    <!-- setup              SQL that runs at this place and that the reader does not see,
    ...                     up to a line that holds only the end of the comment
    -->
    <!-- needs: citext -->  skips the page on servers without these modules (comma-separated)
"""

import re
import subprocess
from dataclasses import dataclass

import pytest

from harness import ROOT

BLOCK = re.compile(
    r"^<!-- setup\n(?P<setup>.*?)^-->$"
    r"|^```sql(?P<options>[^\n]*)\n(?P<sql>.*?)^```$(?:\n+```text(?P<varies> varies)?\n(?P<shown>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
SEPARATOR = "-- end of an example --"


@dataclass
class Example:
    line: int
    sql: str
    server: str | None
    # Where the page shows the output that is to be compared.
    shown: slice | None


def examples_of(text):
    for block in BLOCK.finditer(text):
        line = text.count("\n", 0, block.start()) + 1
        options = re.fullmatch(r"| norun| on=(\w+)", block["options"] or "")
        assert options, f"line {line}: unknown option{block['options']}"
        if options[0] != " norun":
            compared = block["shown"] is not None and not block["varies"]
            shown = slice(*block.span("shown")) if compared else None
            yield Example(line, block["sql"] or block["setup"] or "", options[1], shown)


def run_in_one_session(database, examples, variables):
    """What psql prints for each example, by the example's line."""
    script = "".join(f"{example.sql};\n\\echo '{SEPARATOR}'\n" for example in examples)
    options = ["--no-psqlrc", "--quiet", *(f"--set={name}={value}" for name, value in variables.items())]
    printed = database.run("psql", *options, input=script, stderr=subprocess.STDOUT, check=False).stdout
    *outputs, rest = printed.split(f"{SEPARATOR}\n")
    assert len(outputs) == len(examples), f"psql stopped at line {examples[len(outputs)].line}:\n{rest}"
    return {
        example.line: "".join(f"{line.rstrip()}\n" for line in output.rstrip().splitlines())
        for example, output in zip(examples, outputs, strict=True)
    }


def pages():
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]:
        text = page.read_text()
        needs = re.search(r"^<!-- needs: (.*) -->$", text, re.MULTILINE)
        marks = [pytest.mark.needs(*needs[1].replace(",", " ").split())] if needs else []
        if BLOCK.search(text):
            yield pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", list(pages()))
def test_page(page, make_database, make_cluster, request):
    text = page.read_text()
    examples = list(examples_of(text))
    outputs, hosts = {}, {}
    for server in sorted({example.server for example in examples if example.server}):
        remote = make_cluster().database()
        hosts[server] = remote.host
        outputs |= run_in_one_session(remote, [example for example in examples if example.server == server], {})
    local = [example for example in examples if not example.server]
    creates_extension = any(re.search(r"CREATE EXTENSION cqa_ext", example.sql) for example in local)
    outputs |= run_in_one_session(make_database(extension=not creates_extension), local, hosts)

    faults = []
    # From the end, so that a rewritten output does not move the ones that are still to come.
    for example in reversed(examples):
        output, place = outputs[example.line], f"{page.name}:{example.line}"
        if example.shown is None:
            if re.search(r"^(ERROR|FATAL): |^invalid command ", output, re.MULTILINE):
                faults.append(f"{place} fails:\n{output}")
        elif request.config.getoption("accept"):
            text = text[: example.shown.start] + output + text[example.shown.stop :]
        elif text[example.shown].rstrip() != output.rstrip():
            faults.append(f"{place} shows:\n{text[example.shown]}but prints:\n{output}")
    if request.config.getoption("accept"):
        page.write_text(text)
    if faults:
        pytest.fail("\n".join(reversed(faults)), pytrace=False)
