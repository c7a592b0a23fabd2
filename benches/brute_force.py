"""Certain answers of any select-project-join query under keys, by trying each answer's own repairs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from benches.model import Answers
from harness import Connection

# A row in a conflict: its group, the group's size, and its own number in the group.
Member = tuple[str, int, int]


def conflict_sizes(table: str, key: str) -> str:
    """SQL for the keys that several rows have, each with their number as `size`."""
    return f"SELECT {key}, count(*) AS size FROM {table} GROUP BY {key} HAVING count(*) > 1"


@dataclass(frozen=True)
class Join:
    """`tables` maps aliases to tables, and `keys` maps those tables that have conflicts to their key columns."""

    columns: str
    tables: Mapping[str, str]
    condition: str
    keys: Mapping[str, str]

    @property
    def query(self) -> str:
        tables = ", ".join(table if table == alias else f"{table} {alias}" for alias, table in self.tables.items())
        return f"SELECT {self.columns} FROM {tables} WHERE {self.condition}"

    def certain(self, connection: Connection) -> Answers:
        contested = {alias: table for alias, table in self.tables.items() if table in self.keys}
        for table in set(contested.values()):
            key = self.keys[table]
            connection.execute(f"""
                CREATE TEMP TABLE {table}_members AS
                SELECT {table}.ctid AS place,
                       concat_ws('/', '{table}' || ({key})::text, size, row_number() OVER w) AS member
                FROM {table} JOIN ({conflict_sizes(table, key)}) sizes USING ({key}) WINDOW w AS (PARTITION BY {key});
                ANALYZE {table}_members""")
        places = ", ".join(f"{alias}.ctid AS {alias}_place" for alias in contested)
        witnesses = self.query.replace(" FROM ", f", {places} FROM ", 1)
        members = " ".join(
            f"LEFT JOIN {of}_members {alias} ON {alias}.place = {alias}_place" for alias, of in contested.items()
        )
        names = ", ".join(f"o{number}" for number, _ in enumerate(self.columns.split(",")))
        needs = f"concat_ws(' ', {', '.join(f'{alias}.member' for alias in contested)})"
        rows = connection.execute(f"""
            WITH witnesses({names}) AS MATERIALIZED ({witnesses})
            SELECT {names}, CASE WHEN min({needs}) <> '' THEN string_agg({needs}, ';') END
            FROM witnesses {members} GROUP BY {names}""")
        return [row[:-1] for row in rows.fetchall() if row[-1] is None or not _avoidable(_parse(row[-1]))]


def _parse(witnesses: str) -> list[list[Member]]:
    split = ((member.split("/") for member in witness.split()) for witness in witnesses.split(";"))
    return [[(group, int(size), int(number)) for group, size, number in witness] for witness in split]


def _avoidable(witnesses: Sequence[Sequence[Member]]) -> bool:
    """Whether one row can be chosen from each group so that no witness has all its rows."""
    if not witnesses or not all(witnesses):
        return not witnesses
    group, size, _ = min(witnesses, key=len)[0]
    for chosen in range(1, size + 1):
        alive = (rows for rows in witnesses if all(row[0] != group or row[2] == chosen for row in rows))
        if _avoidable([[row for row in rows if row[0] != group] for rows in alive]):
            return True
    return False
