"""Loads HoloClean's dirty hospital table from the folder ../shared/data/hospital beside the checkout."""

from __future__ import annotations

import re

from harness.database import Connection
from harness.installation import ROOT

FOLDER = ROOT.parent / "shared/data/hospital"
ABSENT = "the hospital data is not in ../shared/data/hospital"


def dependencies() -> list[tuple[list[str], list[str]]]:
    """The left and right side of each dependency."""
    lines = (FOLDER / "hospital_constraints.txt").read_text().lower().split()
    return [(re.findall(r"&eq\(t1\.(\w+)", line), re.findall(r"&iq\(t1\.(\w+)", line)) for line in lines]


def load(connection: Connection) -> None:
    """Creates the table `hospital` and registers its dependencies."""
    data = (FOLDER / "hospital.csv").read_text()
    columns = data.partition("\n")[0].lower().split(",")
    connection.execute(f"CREATE TABLE hospital ({', '.join(f'{column} text' for column in columns)})")
    with connection.cursor().copy("COPY hospital FROM STDIN (FORMAT csv, HEADER)") as copy:
        copy.write(data)
    connection.execute("ANALYZE hospital")
    for left, right in dependencies():
        connection.execute("SELECT cqa_add_fd('hospital', %s::text[], %s::text[])", (left, right))
