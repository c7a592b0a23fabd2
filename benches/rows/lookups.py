"""Selective queries, each for a thousand random keys. A time is that of one statement, round trip included."""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence

from benches.model import DEFAULTS, OURS, PLAIN, Case, Dataset, Size, Statements, call, distinct, rows_of
from benches.rows.joins import ten_million
from benches.tables import Tables, standard
from benches.targets import Target, at_most, time_within

_KEYS = 1000

# The tables, and the column that is returned. Every reference has a match.
_ROW = ("r", "r.a")
_JOIN = ("r JOIN s ON r.fk = s.k", "s.a")

# "No slower", with room for the noise of a measurement in microseconds.
_SAME = 1.2


def _case(
    name: str,
    work: str,
    data: tuple[Dataset, Sequence[int]],
    shape: tuple[str, str],
    *more: Target,
    literal: bool = False,
) -> Case:
    (dataset, keys), (tables, column) = data, shape
    query = f"SELECT {column} FROM {tables} WHERE r.k = $1"
    batches: list[list[tuple[str, Sequence[str]]]]
    if literal:
        queries = [query.replace("$1", str(key)) for key in keys]
        batches = [[(call(query, "a int"), ()) for query in queries], [(distinct(query), ()) for query in queries]]
    else:
        texts = (call(query, "a int", arguments=", $1::int"), distinct(query))
        batches = [[(text, [str(key)]) for key in keys] for text in texts]
    check = f"""
        SELECT n - 1, min({column})
        FROM {tables} JOIN unnest(ARRAY{list(keys)}) WITH ORDINALITY asked(k, n) ON asked.k = r.k
        GROUP BY n HAVING min({column}) = max({column})"""
    contenders = {OURS: Statements(batches[0]), PLAIN: Statements(batches[1], exact=False)}
    targets = [at_most(2.5 if literal else 5), *more]
    return Case(name, work, dataset, contenders, targets, rows_of(check), plans=DEFAULTS)


def cases(size: Size) -> Iterator[Case]:
    def keys(tables: Tables) -> list[int]:
        return random.Random(size.seed).choices(range(tables.keys), k=_KEYS)

    small = (standard(size), keys(Tables(size)))
    large = (ten_million(size).dataset("10m"), keys(ten_million(size)))
    for name, work, shape in (("lookup", "a lookup by indexed key", _ROW), ("lookup-join", "a join from one", _JOIN)):
        yield _case(name, f"{work}, the key a parameter", small, shape)
        yield _case(f"{name}-literal", "the same, the key written into each query", small, shape, literal=True)
        yield _case(f"{name}-10m", f"`{name}` on 10 million rows a table", large, shape, time_within(_SAME, name))
