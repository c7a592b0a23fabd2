"""One table, and the joins that do not follow keys."""

from __future__ import annotations

from collections.abc import Iterator

from benches.brute_force import Join
from benches.model import OURS, Case, Size, against_plain, call, rows_of, sql
from benches.tables import standard
from benches.targets import at_most

_ONE_TABLE = "SELECT a FROM r WHERE b < 50"

_THEOREM_2 = """
    SELECT DISTINCT a FROM r x WHERE b < 50 AND NOT EXISTS (
        SELECT FROM r y WHERE y.k = x.k AND NOT EXISTS (
            SELECT FROM r z
            WHERE (z.k, z.fk, z.a, z.b, z.c, z.x, z.updated_at) = (y.k, y.fk, y.a, y.b, y.c, y.x, y.updated_at)
              AND z.b < 50 AND z.a = x.a))"""

# A key of s gives its referrers one value, -1 for the NULL of no match, or -2 when repairs differ.
_LEFT_JOIN = """
    SELECT r.k, nullif(min(v), -1) FROM r JOIN (
        SELECT k, CASE WHEN min(v) = max(v) THEN min(v) ELSE -2 END AS v
        FROM (SELECT k, CASE WHEN b < 50 THEN a ELSE -1 END AS v FROM s) versions GROUP BY k
    ) s ON r.fk = s.k GROUP BY r.k HAVING min(v) = max(v) AND min(v) <> -2"""

_NOT_EXISTS = "SELECT k FROM r EXCEPT SELECT r.k FROM r JOIN s ON s.k = r.fk WHERE s.b < 50"


def cases(size: Size) -> Iterator[Case]:
    data, keys, targets = standard(size), dict.fromkeys("rst", "k"), [at_most(2)]
    contenders = against_plain(_ONE_TABLE, "a int") | {"Theorem 2's formula": sql(_THEOREM_2)}
    yield Case("one-table", "one table with a filter", data, contenders, targets)
    forced = sql(call(_ONE_TABLE, "a int"), settings={"cqa.strategy": "rewrite"})
    yield Case(
        "one-table-rewrite",
        "the same with `cqa.strategy = rewrite`",
        data,
        against_plain(_ONE_TABLE, "a int") | {OURS: forced},
        targets,
        Join("a", {"r": "r"}, "b < 50", keys).certain,
    )
    for name, work, column, tables, condition in (
        ("non-key", "a join on columns that are no keys", "r.a", {"r": "r", "s": "s"}, "r.x = s.x AND s.b < 50"),
        ("cyclic", "a triangle", "r.a", {"r": "r", "s": "s", "t": "t"}, "r.fk = s.k AND s.fk = t.k AND t.c = r.c"),
        ("self-join", "a self-join with an inequality", "e.k", {"e": "r", "m": "r"}, "e.fk = m.k AND e.b > m.b"),
    ):
        join = Join(column, tables, condition, keys)
        yield Case(name, work, data, against_plain(join.query, "v int"), targets, join.certain)
    query = "SELECT r.k, s.a FROM r LEFT JOIN s ON r.fk = s.k AND s.b < 50"
    yield Case("left-join", "`LEFT JOIN`", data, against_plain(query, "k int, a int"), targets, rows_of(_LEFT_JOIN))
    query = "SELECT k FROM r WHERE NOT EXISTS (SELECT FROM s WHERE s.k = r.fk AND s.b < 50)"
    yield Case("not-exists", "`NOT EXISTS`", data, against_plain(query, "k int"), targets, rows_of(_NOT_EXISTS))
