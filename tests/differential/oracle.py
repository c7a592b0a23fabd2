"""Has PostgreSQL run a query on every repair, in a database that does not have the extension.

There each table is a view of constant rows, of which a setting says, bit by bit, which are kept. So a query is
planned once, and one round trip runs it on all the repairs.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import psycopg

from differential.cases import Case
from differential.repairs import RowSet, repairs
from differential.schema import COLUMNS, Instance, Layout, Row, Table
from differential.values import FIRST_USER_OID, Record, connect, records
from harness import Database

RESET = "DROP SCHEMA IF EXISTS trial CASCADE; CREATE SCHEMA trial"


@dataclass(frozen=True)
class Results:
    """What a query returns, hidden columns included."""

    names: list[str]
    types: list[str]
    by_repair: dict[RowSet, list[Record]]
    # On the stored rows; None where that is an error.
    stored: list[Record] | None


def _view(instance: Instance, table: Table, name: str, rows: Sequence[Row], *, repaired: bool = True) -> str:
    # The row numbered -1 is never returned; it is there because VALUES cannot be empty.
    values = ["(-1, NULL, NULL, NULL, NULL)", *(f"({instance.rows.index(row)}, {row.sql()})" for row in rows)]
    columns = ", ".join(f"{column}::{table.type_of(column)}" for column in COLUMNS)
    kept = " AND current_setting('oracle.kept')::bigint >> id & 1 = 1" if repaired else ""
    source = f"(VALUES {', '.join(values)}) t(id, a, b, c, d)"
    return f"CREATE VIEW {name} AS SELECT {columns} FROM {source} WHERE id >= 0{kept}"


def _statements(instance: Instance) -> Iterator[str]:
    yield RESET
    for table in instance.tables:
        rows = instance.rows_of(table.name)
        yield _view(instance, table, table.name, rows)
        if table.parts:
            # A partitioned table's constraints bind its partitions, but a view's do not bind the tables under it.
            first = [row for row in rows if row.part == 1]
            yield _view(instance, table, table.parts[0], first, repaired=table.layout is Layout.PARTITIONED)
    yield from (view.sql() for view in instance.views)


class Oracle:
    def __init__(self, database: Database) -> None:
        self.connection = connect(database)
        self.instance: Instance | None = None
        self._type_names: dict[int, str] = {}

    def _type_name(self, oid: int) -> str:
        if oid not in self._type_names or oid >= FIRST_USER_OID:
            [(self._type_names[oid],)] = self.connection.execute(f"SELECT format_type({oid}, NULL)").fetchall()
        return self._type_names[oid]

    def _run(self, instance: Instance, subsets: Iterable[Iterable[Row]]) -> Iterator[psycopg.Cursor[Record]]:
        masks = [sum(1 << instance.rows.index(row) for row in kept) for kept in subsets]
        cursor = self.connection.execute("".join(f"SET oracle.kept = '{mask}'; EXECUTE query;" for mask in masks))
        while cursor.nextset():
            yield cursor
            cursor.nextset()

    def results(self, case: Case) -> Results:
        instance = case.instance
        if instance is not self.instance:
            self.connection.execute(";".join(_statements(instance)))
            self.instance = instance
        self.connection.execute(f"DEALLOCATE ALL; PREPARE query AS {case.query.oracle_sql}")

        # Repairs that differ only in tables which the query does not read give the same result.
        read = case.constrained_tables
        unread = [row for row in instance.rows if row.table not in read]
        visible = {repair: repair.union(unread) for repair in repairs(instance)}
        distinct = list(dict.fromkeys(visible.values()))
        results = {}
        description: list[psycopg.Column] = []
        for kept, cursor in zip(distinct, self._run(instance, distinct), strict=True):
            results[kept] = records(cursor)
            description = description or list(cursor.description or [])
        try:
            [stored] = [records(cursor) for cursor in self._run(instance, [instance.rows])]
        except psycopg.errors.CardinalityViolation:
            stored = None
        names, types = [c.name for c in description], [self._type_name(c.type_code) for c in description]
        return Results(names, types, {repair: results[kept] for repair, kept in visible.items()}, stored)
