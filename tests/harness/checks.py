"""Short ways to ask a connection something."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

import psycopg

from harness.database import Connection

# Values of cqa.strategy and cqa.debug_paths that between them reach each way of reading rows.
WAYS = [
    ("auto", ""),
    ("hypergraph", "scan, hashed"),
    ("hypergraph", "probe, correlated"),
    ("hypergraph", "copy, pairs, screened, solver"),
    ("enumerate", ""),
    ("enumerate", "copy"),
]


def rows(connection: Connection, query: str, *parameters: Any) -> list[tuple[Any, ...]]:
    """The rows of a query, in its order."""
    return connection.execute(query, parameters or None).fetchall()


def column(connection: Connection, query: str, *parameters: Any) -> list[Any]:
    """The first column of a query."""
    return [row[0] for row in rows(connection, query, *parameters)]


def value(connection: Connection, query: str, *parameters: Any) -> Any:
    """The only value of a query."""
    (only,) = column(connection, query, *parameters)
    return only


def error(connection: Connection, statement: str, *parameters: Any) -> psycopg.errors.Diagnostic:
    """The error that a statement must raise."""
    try:
        connection.execute(statement, parameters or None)
    except psycopg.Error as raised:
        return raised.diag
    raise AssertionError(f"no error from: {statement}")


def certain(connection: Connection, query: str) -> list[Any]:
    """The certain answers of a query with one column, sorted."""
    answers = column(connection, "SELECT to_jsonb(cqa_answers(%s))", query)
    return sorted(only for answer in answers for only in answer.values())


def stored(connection: Connection) -> dict[str, str]:
    """Each constraint's definition by its name, and each preference by its relation's."""
    preferences = "SELECT 'prefer ' || relation, coalesce(rank, kind) FROM cqa_preferences"
    return dict(rows(connection, f"SELECT name, definition FROM cqa_constraints UNION ALL {preferences}"))


def outcome(connection: Connection, statement: str, *parameters: Any) -> str:
    """The SQLSTATE with which a statement ends; 00000 is success."""
    try:
        connection.execute(statement, parameters or None)
    except psycopg.Error as raised:
        return raised.sqlstate or f"no connection: {raised}"
    return "00000"


def query_calls(connection: Connection) -> list[str]:
    """A statement for each function that takes a query, with a place for the query."""
    names = "SELECT DISTINCT proname FROM pg_proc WHERE proname ~ '^cqa_' AND proargnames[1] = 'query' ORDER BY 1"
    return [f"SELECT {name}(%s{', NULL' * (name == 'cqa_why_not')})" for name in column(connection, names)]


def each_way(connection: Connection) -> Iterator[str]:
    """Sets the connection to each way of answering in turn, and yields its name."""
    for strategy, paths in WAYS:
        connection.execute(f"SET cqa.strategy = {strategy}; SET cqa.debug_paths = '{paths}'")
        yield f"{strategy} {paths}"
    connection.execute("RESET cqa.strategy; RESET cqa.debug_paths")


def until(condition: Callable[[], object]) -> None:
    """Waits for something that another process does."""
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.01)
