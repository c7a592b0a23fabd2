"""Mode repaired beside mode off, with a preference and without. 2% of the keys have a second row."""

from __future__ import annotations

import random
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from benches.model import OURS, PLAIN, Answers, Case, Dataset, Size, Statements
from benches.tables import Tables
from benches.targets import at_most
from harness import Connection

Batch = Sequence[tuple[str, Sequence[str]]]

_STATEMENTS = 1000
# After a commit that wrote, a connection must find the conflicts again.
_WRITE = ("SELECT WHERE pg_current_xact_id() IS NULL", ())
_REPORTS = [
    ("report", "counts and sums in 100 groups", "SELECT b, count(*), sum(a), max(x) FROM r GROUP BY b", 1.5),
    (
        "window",
        "a running total over the whole table",
        "SELECT c, max(total) FROM (SELECT c, sum(a) OVER (PARTITION BY c ORDER BY updated_at) AS total FROM r) t "
        "GROUP BY c",
        1.5,
    ),
    ("join", "a report over a join", "SELECT s.b, count(*), sum(r.a) FROM r JOIN s ON r.fk = s.k GROUP BY s.b", 2),
]


def two_in_a_hundred(size: Size) -> Tables:
    return Tables(size, dirty=2 * 0.02 / 1.02)


def with_primary_keys(tables: Tables, name: str, more: Sequence[str]) -> Dataset:
    """The tables, with `updated_at` as their primary key, in a database whose connections load the library."""
    dataset = tables.dataset(name, [*more, "cqa_set_mode('off', current_user::regrole)"])

    def fill(connection: Connection) -> None:
        dataset.fill(connection)
        for table in tables.names:
            connection.execute(f"ALTER TABLE {table} ADD PRIMARY KEY (updated_at)")

    return replace(dataset, fill=fill)


def answers_on(copies: dict[str, str], batch: Batch, connection: Connection) -> Answers:
    """The rows of the statements, on temporary tables that hide the relations of the same names."""
    for name, query in copies.items():
        connection.execute(f"CREATE TEMP TABLE {name} AS {query}; CREATE INDEX ON {name} (k); ANALYZE {name}")
    for number, (text, values) in enumerate(batch):
        rows = connection.execute(text.replace("$1", values[0]) if values else text).fetchall()
        yield from rows if len(batch) == 1 else ((number, *row) for row in rows)


def _case(name: str, work: str, way: str, data: Dataset, winner: str, batch: Batch, target: float) -> Case:
    tables = [table for table in "rs" if re.search(rf"\b{table}\b", batch[-1][0])]
    copies = {table: f"SELECT DISTINCT ON (k) * FROM public.{table} ORDER BY k, {winner}" for table in tables}
    contenders = {OURS: Statements(batch, {"cqa.mode": "repaired"}), PLAIN: Statements(batch, exact=False)}
    return Case(name, work, data, contenders, [at_most(target)], lambda on: answers_on(copies, batch, on), way=way)


def cases(size: Size) -> Iterator[Case]:
    tables = two_in_a_hundred(size)
    keys = [str(key) for key in random.Random(size.seed).choices(range(tables.keys), k=_STATEMENTS)]
    lookup, page = "SELECT * FROM r WHERE k = $1", "SELECT * FROM r WHERE k > $1 ORDER BY k LIMIT 20"
    rows: list[tuple[str, str, Batch, float]] = [
        *((name, f"{work}, after a write", [_WRITE, (query, ())], target) for name, work, query, target in _REPORTS),
        ("again", "the first report again, with no write between", [(_REPORTS[0][2], ())], 1.5),
        ("lookup", "a lookup by key, the key a parameter", [(lookup, [key]) for key in keys], 2),
        ("literal", "a lookup by key, written into each query", [(lookup.replace("$1", key), ()) for key in keys], 3),
        ("page", "20 rows in the order of the key", [(page, [key]) for key in keys], 5),
    ]
    newest = [f"cqa_prefer('{table}', 'updated_at')" for table in tables.names]
    for suffix, way, preferences, winner in (
        ("", "no preference", [], "updated_at"),
        ("-newest", "newest wins", newest, "updated_at DESC"),
    ):
        data = with_primary_keys(tables, f"repaired{suffix}", preferences)
        for name, work, batch, target in rows:
            yield _case(f"repaired-{name}{suffix}", work, way, data, winner, batch, target)
