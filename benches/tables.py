"""The generated tables that most rows use.

Each has a key `k` with an index, a reference `fk` to a key of any such table, and these further columns:
`a` with a tenth as many values as there are rows, `b` with 100 values, `c` with 4, `x` with as many as there are keys,
and `updated_at`, which no two rows share. Neither keys nor conflicts are stored in order.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from benches.model import Dataset, Size
from harness import Connection

# For each kind of key, the suffixes of its columns and how they are made from a number.
KEYS: Mapping[str, Mapping[str, str]] = {
    "integer": {"": "({})::int"},
    "text": {"": "'customer-' || left(md5(({})::text), 14)"},
    "uuid": {"": "md5(({})::text)::uuid"},
    "pair": {"": "({} / 1000)::int", "2": "({} % 1000)::int"},
}


def draw(number: str, salt: int, count: int) -> str:
    """SQL for an integer below `count` that looks random, and depends only on `number` and `salt`."""
    return f"((hashint8extended({number}, {salt}) & {2**62 - 1}) % {count})::int"


def shuffled(number: str, count: int, salt: int) -> str:
    """SQL for a permutation of the numbers below `count`."""
    step = next(
        step for step in range(int(count * 0.618) + salt % 1000, 2 * count + 1001) if math.gcd(step, count) == 1
    )
    return f"(({number})::bigint * {step} + {salt}) % {count}"


@dataclass(frozen=True)
class Tables:
    """Tables of `rows` rows, of which the share `dirty` are in key conflicts of `group` rows each."""

    size: Size
    names: str = "rs"
    rows: int = 1_000_000
    dirty: float = 0.1
    group: int = 2
    key: str = "integer"

    @property
    def _clean(self) -> int:
        return round(self.size.of(self.rows) * (1 - self.dirty))

    @property
    def keys(self) -> int:
        """The number of key values in each table."""
        return self._clean + math.ceil((self.size.of(self.rows) - self._clean) / self.group)

    def dataset(self, name: str, more: Sequence[str] = ()) -> Dataset:
        """The tables with their keys registered, and `more` calls after those."""
        columns = ",".join(f"k{suffix}" for suffix in KEYS[self.key])
        return Dataset(name, self._fill, [*(f"cqa_add_key('{table}', '{{{columns}}}')" for table in self.names), *more])

    def _fill(self, connection: Connection) -> None:
        for number, table in enumerate(self.names):
            connection.execute(f"CREATE TABLE {table} AS {self._select(1000 * self.size.seed + 100 * number)}")
            connection.execute(f"CREATE INDEX ON {table} ({', '.join(f'k{suffix}' for suffix in KEYS[self.key])})")

    def _select(self, salt: int) -> str:
        rows, clean = self.size.of(self.rows), self._clean

        def value(column: int, count: int) -> str:
            # Each value is the key's own seven times in ten, so two rows of one key agree on about half their columns.
            return draw(f"CASE WHEN {draw('i', salt + column, 10)} < 7 THEN id ELSE -i END", salt + 10 + column, count)

        numbered = f"SELECT {shuffled('n', rows, salt)} AS i FROM (SELECT generate_series(1, {rows}) AS n) series"
        grouped = (
            f"SELECT i, least(i, {clean} + (i - {clean}) / {self.group}) AS id FROM ({numbered} OFFSET 0) numbered"
        )
        drawn = f"""
            SELECT {shuffled("id", self.keys, salt + 1)} AS k, {value(0, self.keys)} AS fk,
                   {value(1, max(1, rows // 10))} AS a, {value(2, 100)} AS b, {value(3, 4)} AS c,
                   {value(4, self.keys)} AS x,
                   timestamp '2020-01-01' + {shuffled("i", rows, salt + 2)} * interval '1 second' AS updated_at
            FROM ({grouped} OFFSET 0) grouped"""
        keys = [f"{make.format(of)} AS {of}{suffix}" for of in ("k", "fk") for suffix, make in KEYS[self.key].items()]
        return f"SELECT {', '.join(keys)}, a, b, c, x, updated_at FROM ({drawn} OFFSET 0) drawn"


def standard(size: Size) -> Dataset:
    """The tables r, s and t."""
    return Tables(size, "rst").dataset("standard")
