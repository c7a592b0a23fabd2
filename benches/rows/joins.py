"""Joins along keys, beside two rewritings in SQL, on every kind of generated table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from benches.model import Case, Dataset, Size, against_plain, rows_of, sql
from benches.tables import KEYS, Tables, standard
from benches.targets import Target, at_most, faster, ratio_within, time_within, under_memory


@dataclass(frozen=True)
class Chain:
    """Each table refers to the next, and the last is filtered. The result is r.a, and the last table's b if `wide`."""

    tables: str
    wide: bool = False
    key: str = "integer"

    @property
    def columns(self) -> str:
        return "a int, b int" if self.wide else "a int"

    @property
    def query(self) -> str:
        last = self.tables[-1]
        joins = " ".join(f"JOIN {to} ON {self._equal(f'{of}.fk', f'{to}.k')}" for of, to in pairwise(self.tables))
        return f"SELECT r.a{f', {last}.b' if self.wide else ''} FROM r {joins} WHERE {last}.b < 50"

    def _equal(self, left: str, right: str) -> str:
        return " AND ".join(f"{left}{suffix} = {right}{suffix}" for suffix in KEYS[self.key])

    def rewriting(self, *, grouping: bool) -> str:
        """From the last table to the first, keeps the keys whose rows all pass and agree on the result's columns.

        It finds them by `grouping`, or else by an anti-join with the rows that fail.
        """
        key = ", ".join(f"k{suffix}" for suffix in KEYS[self.key])
        own_key = ", ".join(f"x.k{suffix}" for suffix in KEYS[self.key])
        good = ""
        for table in reversed(self.tables):
            values = (["a"] if table == "r" else []) + (["b"] if self.wide else [])
            if good:
                carried = "".join(f", {'x' if value == 'a' else 'good'}.{value}" for value in values)
                joined = f"{table} x LEFT JOIN ({good}) good ON {self._equal('x.fk', 'good.k')}"
                tested = f"SELECT {own_key}{carried}, good.k IS NOT NULL AS ok FROM {joined}"
            else:
                tested = f"SELECT {', '.join([key, *values])}, b < 50 AS ok FROM {table}"
            if grouping:
                listed = ", ".join([key, *(f"min({value}) AS {value}" for value in values)])
                agree = "".join(f" AND min({value}) = max({value})" for value in values)
                good = f"SELECT {listed} FROM ({tested}) tested GROUP BY {key} HAVING bool_and(ok){agree}"
            else:
                fails = " OR ".join(["NOT y.ok", *(f"y.{value} <> x.{value}" for value in values)])
                good = f"""
                    WITH tested AS {"MATERIALIZED" if good else "NOT MATERIALIZED"} ({tested})
                    SELECT {", ".join([key, *values])} FROM tested x
                    WHERE ok AND NOT EXISTS (SELECT FROM tested y WHERE {self._equal("y.k", "x.k")} AND ({fails}))"""
        return f"SELECT DISTINCT {'a, b' if self.wide else 'a'} FROM ({good}) good"

    def case(self, name: str, work: str, dataset: Dataset, targets: Sequence[Target]) -> Case:
        """The row that times the extension and the plain query."""
        check = rows_of(self.rewriting(grouping=True))
        return Case(name, work, dataset, against_plain(self.query, self.columns), targets, check)


def ten_million(size: Size) -> Tables:
    return Tables(size, rows=10_000_000)


def cases(size: Size) -> Iterator[Case]:
    for chain in (Chain("rs"), Chain("rs", wide=True), Chain("rst"), Chain("rst", wide=True)):
        by_hand = {"anti-join": sql(chain.rewriting(grouping=False)), "grouping": sql(chain.rewriting(grouping=True))}
        yield Case(
            f"join{len(chain.tables)}{'-wide' if chain.wide else ''}",
            f"{len(chain.tables)} tables joined along keys, {'two columns' if chain.wide else 'one column'}",
            standard(size),
            against_plain(chain.query, chain.columns) | by_hand,
            [at_most(1.15), faster(1.5, "both rewritings", *by_hand)],
        )
    for key, label in (("text", "text"), ("uuid", "uuid"), ("pair", "two-column")):
        dataset = Tables(size, key=key).dataset(key)
        work = f"`join2` with {label} keys"
        yield Chain("rs", key=key).case(f"keys-{key}", work, dataset, [ratio_within(1.3, "join2")])
    for name, work, tables in (
        ("dirty-half", "half of all rows in conflict", Tables(size, dirty=0.5)),
        ("dirty-tens", "half of all rows in groups of 10", Tables(size, dirty=0.5, group=10)),
    ):
        yield Chain("rs").case(name, f"`join2` with {work}", tables.dataset(name), [at_most(3)])
    targets = [time_within(11, "join2"), under_memory(1024)]
    yield Chain("rs").case("join2-10m", "`join2` on 10 million rows a table", ten_million(size).dataset("10m"), targets)
