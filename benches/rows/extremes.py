"""Inputs on which listing repairs, witnesses or pairs of rows would never end."""

from __future__ import annotations

from collections.abc import Iterator

from benches.model import OURS, Case, Dataset, Size, call, rows_of, sql
from benches.tables import draw
from benches.targets import faster, under


def _dataset(name: str, statements: str, *constraints: str) -> Dataset:
    return Dataset(name, lambda connection: connection.execute(statements).close(), constraints)


def _example_3(size: Size) -> Iterator[Case]:
    table = f"CREATE TABLE r AS SELECT a, b FROM generate_series(1, {size.of(100_000)}) a, generate_series(0, 1) b"
    data = _dataset("example3", table, "cqa_add_fd('r', '{a}', '{b}')")
    for column in "ab":
        yield Case(
            f"example3-{column}",
            f"the paper's Example 3 with 100,000 keys, column {column}",
            data,
            {OURS: sql(call(f"SELECT {column} FROM r", "v int"))},
            [under(1)],
            rows_of(f"SELECT DISTINCT min({column}) FROM r GROUP BY a HAVING min({column}) = max({column})"),
        )


def _witnesses(size: Size) -> Case:
    """All rows of one key of s pass the filter, and all but one of the other."""
    rows = size.of(200_000)
    tables = f"""
        CREATE TABLE r AS
        SELECT least(i, {rows} * 9 / 10 + (i - {rows} * 9 / 10) / 2) AS k, {draw("i", size.seed, 2)} AS fk
        FROM generate_series(1, {rows}) i;
        CREATE TABLE s AS SELECT i % 2 AS k, i AS b FROM generate_series(1, {rows}) i"""
    return Case(
        "witnesses",
        "200,000 rows joining 200,000 on two key values",
        _dataset("witnesses", tables, "cqa_add_key('r', '{k}')", "cqa_add_key('s', '{k}')"),
        {OURS: sql(call("SELECT r.k FROM r JOIN s ON r.fk = s.k WHERE s.b > 1", "k int"))},
        [under(2)],
        rows_of("SELECT k FROM r GROUP BY k HAVING bool_and(fk IN (SELECT k FROM s GROUP BY k HAVING min(b) > 1))"),
    )


def _one_group(size: Size) -> Iterator[Case]:
    table = f"""
        CREATE TABLE r AS SELECT 1 AS a, i % 1000 AS b, {draw("i", size.seed, 28)} AS c
        FROM generate_series(1, {size.of(200_000)}) i"""
    for name, work, constraint in (
        ("group-fd", "one group of 200,000 rows in 1,000 classes, as a dependency", "cqa_add_fd('r', '{a}', '{b}')"),
        ("group-denial", "the same as a denial", "cqa_add_denial('r x, r y', 'x.a = y.a AND x.b <> y.b')"),
    ):
        check = rows_of("SELECT c FROM r GROUP BY c HAVING count(DISTINCT b) = (SELECT count(DISTINCT b) FROM r)")
        ours = sql(call("SELECT c FROM r", "c int"))
        yield Case(name, work, _dataset(name, table, constraint), {OURS: ours}, [under(1)], check)


def _inequalities(size: Size) -> Case:
    """Rates rise with pay, but one row in 500 has the rate of a slightly lower pay."""
    table = f"""
        CREATE TABLE tax AS
        SELECT id, state, pay, round((pay - CASE WHEN slip = 0 THEN 500 ELSE 0 END) / 5000.0, 2) AS rate FROM (
            SELECT id, 'state ' || {draw("id", size.seed, 20)} AS state,
                   20000 + {draw("id", size.seed + 1, 180_000)} AS pay, {draw("id", size.seed + 2, 500)} AS slip
            FROM generate_series(1, {size.of(50_000)}) id) drawn"""
    condition = "x.state = y.state AND x.pay > y.pay AND x.rate < y.rate"
    self_join = f"SELECT id FROM tax EXCEPT SELECT unnest(ARRAY[x.id, y.id]) FROM tax x, tax y WHERE {condition}"
    return Case(
        "inequalities",
        "a denial with `=`, `>` and `<` on 50,000 rows",
        _dataset("tax", table, f"cqa_add_denial('tax x, tax y', '{condition}')"),
        {OURS: sql(call("SELECT id FROM tax", "id int")), "self-join": sql(self_join)},
        [faster(20, "self-join")],
    )


def cases(size: Size) -> Iterator[Case]:
    yield from _example_3(size)
    yield _witnesses(size)
    yield from _one_group(size)
    yield _inequalities(size)
