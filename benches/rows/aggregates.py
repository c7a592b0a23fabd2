"""Ranges of aggregates by group."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from benches.brute_force import conflict_sizes
from benches.model import DEFAULTS, OURS, Case, Size, ranges_against_plain, rows_of, sql
from benches.tables import standard
from benches.targets import PLANS, at_most, faster


def ranges_by_key(table: str, key: str, groups: Sequence[str], condition: str, terms: Sequence[str]) -> str:
    """SQL for the ranges of the sums of `terms`, which are never negative, over one table with one key.

    A key adds its least term to a group only if all its rows are in that group.
    """
    by = "".join(f"{group}, " for group in groups)
    within = ", ".join(dict.fromkeys([*groups, *key.split(", ")]))
    extremes = ", ".join(f"min({term}) AS low{n}, max({term}) AS high{n}" for n, term in enumerate(terms))
    sums = ", ".join(f"sum(CASE WHEN sure THEN low{n} ELSE 0 END), sum(high{n})" for n in range(len(terms)))
    return f"""
        SELECT {by}{sums}, bool_or(sure) FROM (
            SELECT {by}{extremes}, count(*) = coalesce(min(size), 1) AS sure
            FROM {table} LEFT JOIN ({conflict_sizes(table, key)}) sizes USING ({key})
            WHERE {condition} GROUP BY {within}
        ) keys GROUP BY {", ".join(groups) or "()"}"""


def cases(size: Size) -> Iterator[Case]:
    for name, aggregate, term in (("count", "count(*)", "1"), ("sum", "sum(a)", "a")):
        yield Case(
            f"ranges-{name}",
            f"the ranges of `{aggregate}` in 100 groups",
            standard(size),
            ranges_against_plain(f"SELECT b, {aggregate} FROM r GROUP BY b", "b int, low bigint, high bigint"),
            [at_most(1.5)],
            rows_of(ranges_by_key("r", "k", ["b"], "true", [term])),
        )
    summary = "SELECT conflicts, rows_in_conflict FROM cqa_summary('r')"
    yield Case(
        "summary",
        "`cqa_summary` with two workers",
        standard(size),
        {OURS: sql(summary), "serial": sql(summary, settings=PLANS["serial"])},
        [faster(1.5, "serial")],
        rows_of(f"SELECT count(*), sum(size) FROM ({conflict_sizes('r', 'k')}) sizes"),
        plans=DEFAULTS,
    )
