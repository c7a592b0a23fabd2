"""A small oracle for tests that need types which the differential test does not draw."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from harness.checks import column
from harness.database import Connection


def each_repair(connection: Connection, table: str, key: str) -> Iterator[None]:
    """Makes the table's name stand for each of its repairs under one key in turn. No key may be NULL."""
    blocks = column(connection, f"SELECT array_agg(ctid::text) FROM public.{table} GROUP BY {key}")
    for kept in itertools.product(*blocks):
        places = ", ".join(f"'{place}'" for place in kept)
        with connection.transaction(force_rollback=True):
            connection.execute(f"CREATE TEMP VIEW {table} AS SELECT * FROM public.{table} WHERE ctid IN ({places})")
            yield
