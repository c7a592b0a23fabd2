"""What the tests of cqa_clean and cqa_undo share."""

from __future__ import annotations

from typing import Any

from harness.checks import column, rows
from harness.database import Connection

ACCOUNTS = """
CREATE TABLE account (id int PRIMARY KEY, email text);
CREATE TABLE post (id int PRIMARY KEY, author int REFERENCES account ON DELETE CASCADE);
INSERT INTO account VALUES (1, 'a'), (2, 'a'), (3, 'b');
INSERT INTO post VALUES (10, 1), (20, 2), (30, 3);
SELECT cqa_add_key('account', '{email}', 'one_email'), cqa_prefer('account', '-id');
"""


def clean(
    connection: Connection, table: str = "account", log: str = "log", break_ties: bool = False
) -> list[tuple[Any, ...]]:
    """The lines of cqa_clean."""
    return rows(connection, "SELECT relation::text, action, count FROM cqa_clean(%s, %s, %s)", table, log, break_ties)


def undo(connection: Connection) -> list[tuple[Any, ...]]:
    """The lines of cqa_undo."""
    return rows(connection, "SELECT relation::text, action, count FROM cqa_undo('log')")


def contents(connection: Connection) -> dict[str, list[str]]:
    """The rows that each of the test's tables itself holds, as sorted text."""
    tables = """SELECT oid::regclass::text FROM pg_class WHERE relkind = 'r' AND oid >= 16384
                AND relnamespace::regnamespace::text <> '_cqa' AND relname !~ '^_cqa'"""
    return {
        table: sorted(column(connection, f"SELECT ROW(whole.*)::text FROM ONLY {table} whole"))
        for table in column(connection, tables)
    }
