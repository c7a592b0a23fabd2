"""One row in mode repaired, where its conflicts are hard to get at: in many partitions, or among very many rows."""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence

from benches.model import DEFAULTS, OURS, PLAIN, Case, Dataset, Size, Statements
from harness import Connection

_PARTITIONS = 100
_LOAD = "cqa_set_mode('off', current_user::regrole)"


def _partitioned(rows: int, by: str) -> Dataset:
    """Every fiftieth row has the key of the one before it."""

    def fill(connection: Connection) -> None:
        connection.execute(f"CREATE TABLE t (id int, k int) PARTITION BY RANGE ({by})")
        step = rows // _PARTITIONS + 1
        for part in range(_PARTITIONS):
            bounds = f"FROM ({part * step}) TO ({(part + 1) * step})"
            connection.execute(f"CREATE TABLE t{part} PARTITION OF t FOR VALUES {bounds}")
        connection.execute(f"""
            INSERT INTO t SELECT n, n - (n % 50 = 1)::int FROM generate_series(0, {rows - 1}) n;
            CREATE INDEX ON t (k); CREATE INDEX ON t (id)""")

    return Dataset(f"partitioned_by_{by}", fill, ["cqa_add_key('t', '{k}')", "cqa_prefer_first('t', 'id')", _LOAD])


def _one_large_group(rows: int) -> Dataset:
    """A fifth of the rows have the empty key."""

    def fill(connection: Connection) -> None:
        connection.execute(f"""
            CREATE TABLE t AS
                SELECT n AS id, CASE WHEN n % 5 = 0 THEN '' ELSE n::text END AS k FROM generate_series(0, {rows - 1}) n;
            ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t (k)""")

    return Dataset("one_large_group", fill, ["cqa_add_key('t', '{k}')", _LOAD])


def _lookups(name: str, work: str, data: Dataset, column: str, values: Sequence[int]) -> Case:
    batch = [(f"SELECT id FROM t WHERE {column} = $1", [str(value)]) for value in values]
    winner = f"SELECT id FROM t WHERE {column} = %s AND id = (SELECT min(id + 0) FROM t o WHERE o.k = t.k)"

    def check(connection: Connection) -> Iterator[tuple[int, int]]:
        found = {value: connection.execute(winner, [value]).fetchall() for value in set(values)}
        yield from ((number, row) for number, value in enumerate(values) for (row,) in found[value])

    contenders = {OURS: Statements(batch, {"cqa.mode": "repaired"}), PLAIN: Statements(batch, exact=False)}
    return Case(name, work, data, contenders, [], check, plans=DEFAULTS)


def cases(size: Size) -> Iterator[Case]:
    rows = size.of(1_000_000)
    ids = random.Random(size.seed).choices(range(rows), k=200)
    yield _lookups("partitions", "a row of 100 partitions by another column", _partitioned(rows, "id"), "id", ids)
    yield _lookups("partitions-by-key", "a row of 100 partitions by the key", _partitioned(rows, "k"), "k", ids)
    members = [number - number % 5 for number in ids[:20]]
    yield _lookups("large-group", "one of 200,000 rows with one key", _one_large_group(rows), "id", members * 10)
