"""One Python form for a result, whether it arrives in columns or as jsonb.

Every number is a Decimal, which compares by value and keeps its spelling for `repr`. A whole row is a tuple.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from typing import Any

from psycopg import Cursor
from psycopg.types.json import set_json_loads

from differential.schema import COLUMNS
from harness import Connection, Database

Record = tuple[Any, ...]

# Types from this number on were created by the test: they are the row types of its tables.
FIRST_USER_OID = 16384


def connect(database: Database) -> Connection:
    connection = database.connect(prepare_threshold=None)
    set_json_loads(partial(json.loads, parse_float=Decimal), connection)
    connection.execute("SET client_min_messages = warning; SET search_path = trial, public; SET jit = off")
    return connection


def normalize(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Decimal(repr(value))
    if isinstance(value, dict) and tuple(value) == COLUMNS:
        return tuple(map(normalize, value.values()))
    return value


def _parse_row(text: str | None) -> Record | None:
    if text is None:
        return None
    fields = zip(COLUMNS, text[1:-1].split(","), strict=True)
    return tuple(None if not field else field if column == "c" else Decimal(field) for column, field in fields)


def records(cursor: Cursor[Record]) -> list[Record]:
    """The rows of the cursor's current result."""
    result = cursor.pgresult
    assert result is not None
    readers = [_parse_row if result.ftype(i) >= FIRST_USER_OID else normalize for i in range(result.nfields)]
    return [tuple(read(value) for read, value in zip(readers, row, strict=True)) for row in cursor.fetchall()]


def json_keys(names: Sequence[str]) -> list[str]:
    """The keys of a jsonb answer: a repeated column name gets a number."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        seen[name] += 1
        keys.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return keys


def to_json(keys: Sequence[str], record: Record) -> str:
    def encode(value: Any) -> str:
        if isinstance(value, tuple):
            return to_json(COLUMNS, value)
        return str(value) if isinstance(value, Decimal) else json.dumps(value)

    return "{" + ", ".join(f'"{key}": {encode(value)}' for key, value in zip(keys, record, strict=True)) + "}"


def show(value: Any) -> str:
    """A result as it reads in a failure's report."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ")"
    if isinstance(value, list):
        return "[" + ", ".join(map(show, value)) + "]"
    return "NULL" if value is None else str(value)
