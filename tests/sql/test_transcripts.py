"""Runs each tests/sql/NAME.sql through psql on a new database, and compares with tests/expected/NAME.out.

`--accept` rewrites the expected files. A line `-- needs: citext, postgres_fdw` skips the script on servers without
those modules. Where a major version words something differently, NAME.pg18.out holds the output from that version on.
"""

import re
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]


def scripts():
    for script in sorted((TESTS / "sql").glob("*.sql")):
        needs = re.search(r"^-- needs: (.*)", script.read_text(), re.MULTILINE)
        marks = [pytest.mark.needs(*needs[1].replace(",", " ").split())] if needs else []
        yield pytest.param(script, id=script.stem, marks=marks)


def expected_file(name, version):
    variants = (TESTS / "expected" / f"{name}.pg{older}.out" for older in range(version, 15, -1))
    return next((variant for variant in variants if variant.exists()), TESTS / "expected" / f"{name}.out")


@pytest.mark.parametrize("script", list(scripts()))
def test_transcript(script, database, assert_output):
    assert_output(database.transcript(script.read_text()), expected_file(script.stem, database.installation.version))
