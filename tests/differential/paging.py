"""Random ORDER BY, LIMIT and OFFSET for the outermost query."""

from __future__ import annotations

from differential.expressions import Expressions
from differential.query import Expr, Query, SortKey


def sort_by(generator: Expressions, query: Query, column: int | Expr) -> None:
    """Adds a sort key: the position of an output, or an expression that becomes a hidden column."""
    if isinstance(column, Expr):
        generator.dice.features.add("hidden_sort_key")
        if column not in query.hidden:
            query.hidden.append(column)
        column = query.width + query.hidden.index(column)
    if all(key.column != column for key in query.order):
        descending = generator.dice.chance(0.35)
        query.order.append(SortKey(column, descending, descending != generator.dice.chance(0.2)))


def add_order(generator: Expressions, query: Query) -> None:
    """Sometimes sorts. Ties are welcome: the checks accept tied answers in any order."""
    dice = generator.dice
    if not dice.maybe("order_by", 0.35):
        return
    visible = [number for number, output in enumerate(query.body.outputs) if output.type != "row"]
    for _ in range(dice.choice([1, 1, 2, 3])):
        if query.body.sortable and dice.chance(0.4):
            sort_by(generator, query, dice.choice(query.body.sortable))
        elif visible:
            sort_by(generator, query, dice.choice(visible))


def add_paging(generator: Expressions, query: Query) -> None:
    """Sometimes adds LIMIT or OFFSET."""
    dice = generator.dice
    if not dice.maybe("paging", 0.4 if query.order else 0.03):
        return
    if [output.type for output in query.body.outputs] == ["bool"]:
        # Which rows a repair's page holds decides whether such a query is true.
        sort_by(generator, query, 0)
    if dice.chance(0.85):
        query.limit = dice.choice([0, 1, 1, 1, 2, 2, 2, 3, 5])
        query.paging += f" LIMIT {generator.parameter(query.limit, 'bigint') or query.limit}"
    if query.limit is None or dice.chance(0.35):
        query.offset = dice.choice([1, 1, 2])
        query.paging += f" OFFSET {query.offset}"
