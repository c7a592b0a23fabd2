"""The database as plain data, the queries, and their results on each repair."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from differential.repairs import repairs
from differential.schema import Condition, Constraint, Denial, Dependency, Instance, Rank, Row

Pair = tuple[Any, Any]
Bag = Counter[tuple[Any, ...]]

TABLES = ("item", "stock")
# The rows of `stock` with this value of `b` are in a partition that comes and goes. A policy hides those of `item`.
MARKED = 2
CONSTRAINTS: Sequence[Constraint] = (
    Dependency("item_key", "item", ("a",)),
    Dependency("item_fd", "item", ("b",), ("a",)),
    Dependency("stock_key", "stock", ("a",)),
    Denial(
        "apart",
        ("item", "stock"),
        Condition(
            "x.a = y.a AND x.b < y.b",
            lambda rows: rows[0]["a"] is not None and rows[0]["a"] == rows[1]["a"] and rows[0]["b"] < rows[1]["b"],
        ),
    ),
)


@dataclass(frozen=True)
class Data:
    """What a snapshot fixes."""

    rows: Mapping[str, tuple[Pair, ...]]
    attached: bool = True
    # For each table, how often its rows were moved to where older snapshots cannot see them.
    rewrites: Counter[str] = field(default_factory=Counter)
    # The same for `VACUUM FULL`, which keeps the rows.
    compactions: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Catalog:
    """What a statement takes from the last commit and from its session, whatever its snapshot."""

    constraints: frozenset[Constraint] = frozenset()
    preferring: bool = False
    readable: frozenset[str] = frozenset(TABLES)
    row_security: bool = False
    # What `rate` multiplies by, in each schema.
    rates: Mapping[str, int] = field(default_factory=lambda: {"east": 2, "west": 3})
    path: str = "east"

    def bearing_on(self, tables: Iterable[str]) -> list[Constraint]:
        """The constraints on these tables and on those linked to them."""
        linked = set(tables)
        linked.update(*[c.tables for c in self.constraints if linked.intersection(c.tables)])
        return [c for c in CONSTRAINTS if c in self.constraints and linked.intersection(c.tables)]

    def needed_by(self, tables: Iterable[str]) -> set[str]:
        """The tables whose rows decide the repairs of these."""
        return set(tables).union(*(c.tables for c in self.bearing_on(tables)))


@dataclass(frozen=True)
class Query:
    """`run` takes the rows of `item` and of `stock`, and the rate. Every column is an integer, however `b` is typed."""

    sql: str
    tables: tuple[str, ...]
    run: Callable[[list[Pair], list[Pair], int], Iterable[tuple[Any, ...]]]
    width: int = 1
    # With `ORDER BY 1 DESC LIMIT 1` added.
    top: bool = False

    @property
    def text(self) -> str:
        return self.sql + " ORDER BY 1 DESC LIMIT 1" * self.top

    def page(self, bag: Bag) -> Bag:
        return Counter([max(bag)]) if self.top and bag else bag


QUERIES = (
    Query("SELECT b::int FROM item", ("item",), lambda item, *_: [(b,) for _, b in item]),
    Query(
        "SELECT i.b::int, s.b::int AS c FROM item i JOIN stock s ON s.a = i.b",
        TABLES,
        lambda item, stock, _: [(b, c) for _, b in item for a, c in stock if a == b],
        2,
    ),
    Query("SELECT b::int FROM item", ("item",), lambda item, *_: [(b,) for _, b in item], top=True),
    Query("SELECT b::int FROM item WHERE a = 1", ("item",), lambda item, *_: [(b,) for a, b in item if a == 1]),
    Query("SELECT a, b::int FROM stock", ("stock",), lambda _, stock, __: stock, 2),
    Query(
        "SELECT b::int FROM item i WHERE NOT EXISTS (SELECT FROM stock s WHERE s.a = i.b)",
        TABLES,
        lambda item, stock, _: [(b,) for _, b in item if all(a != b for a, _ in stock)],
    ),
    Query(
        "SELECT b::int, count(*)::int FROM item GROUP BY b",
        ("item",),
        lambda item, *_: Counter(b for _, b in item).items(),
        2,
    ),
    Query(
        "SELECT b::int, rank() OVER (ORDER BY b)::int FROM stock",
        ("stock",),
        lambda _, stock, __: [(b, 1 + sum(other < b for _, other in stock)) for _, b in stock],
        2,
    ),
    # The first is resolved when the query is analysed, the second when the body of `taxed` is.
    Query("SELECT rate(b::int) FROM item", ("item",), lambda item, _, rate: [(b * rate,) for _, b in item]),
    Query("SELECT taxed(b::int) FROM item", ("item",), lambda item, _, rate: [(b * rate,) for _, b in item]),
)
# Each of the first so many queries has a certain view.
VIEWS = 3


def results(query: Query, data: Data, catalog: Catalog) -> list[Bag]:
    """The rows of the query, unpaged, on each preferred repair of the rows that the reader can see."""
    hidden = {"item": catalog.row_security, "stock": not data.attached}
    rows = [
        Row(table, {"a": a, "b": b})
        for table in catalog.needed_by(query.tables)
        for a, b in data.rows[table]
        if not (hidden[table] and b == MARKED)
    ]
    preferences = dict.fromkeys(TABLES if catalog.preferring else (), Rank("b", lambda row: row["b"]))
    instance = Instance((), tuple(rows), tuple(catalog.bearing_on(query.tables)), preferences)

    def on(repair: Iterable[Row]) -> Bag:
        item, stock = ([(r.values["a"], r.values["b"]) for r in repair if r.table == table] for table in TABLES)
        return Counter(query.run(item, stock, catalog.rates[catalog.path]))

    return [on(repair) for repair in repairs(instance)]
