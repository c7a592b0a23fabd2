"""A generated query, with what the oracle must know of it and what the documentation promises for it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from differential.schema import literal


@dataclass(frozen=True)
class Expr:
    """An expression of the type int, text, numeric or bool, or a whole row.

    A numeric is not `exact` once DISTINCT, max or the like has picked among equal values such as 1.0 and 1.00. The
    pick is arbitrary, so a deterministic query must not look at the spelling.
    """

    sql: str
    type: str
    exact: bool = True

    def merged(self) -> Expr:
        """The expression after equal values have been merged."""
        return Expr(self.sql, self.type, self.exact and self.type not in ("numeric", "row"))


@dataclass(frozen=True)
class Scope:
    """What an expression can refer to: its own FROM clause, and those of the queries around it."""

    columns: tuple[Expr, ...] = ()
    # The aliases of tables and views, for whole-row references.
    rows: tuple[str, ...] = ()
    outer: tuple[Expr, ...] = ()

    def __add__(self, other: Scope) -> Scope:
        return Scope(self.columns + other.columns, self.rows + other.rows, self.outer)

    def inside(self) -> Scope:
        """The scope in which a subquery starts."""
        return Scope(outer=self.columns + self.outer)

    def local(self) -> Scope:
        return Scope(self.columns, self.rows)


@dataclass(frozen=True)
class Body:
    """A query without ORDER BY. More output columns can go between `head` and `tail`."""

    head: str
    tail: str
    outputs: Sequence[Expr]
    # What ORDER BY may name besides the outputs.
    sortable: Sequence[Expr] = ()

    @property
    def sql(self) -> str:
        return self.head + self.tail


@dataclass(frozen=True)
class SortKey:
    """`column` counts the outputs first, and then the hidden columns."""

    column: int
    descending: bool = False
    nulls_first: bool = False


class Role(Enum):
    """What a column of an aggregate query is to cqa_ranges."""

    GROUP = "a function of the group"
    TOTAL = "a count or sum, which is 0 in a repair without the group"
    VALUE = "anything else, which ranges over the repairs that give it a value"


@dataclass(frozen=True)
class Parameter:
    """Stands in the text as @N@, where N is its place among all the parameters that were drawn."""

    value: object
    type: str


@dataclass
class Query:
    body: Body
    # Columns that only the oracle selects: sort keys and grouping keys that are not outputs.
    hidden: list[Expr] = field(default_factory=list)
    order: list[SortKey] = field(default_factory=list)
    limit: int | None = None
    offset: int = 0
    # The text of LIMIT and OFFSET.
    paging: str = ""
    drawn_parameters: Sequence[Parameter] = ()
    # For an aggregate query, the role of each output and hidden column.
    roles: list[Role] = field(default_factory=list)
    # By its shape, the query returns exactly one row.
    one_row: bool = False
    # For a strategy, the checks in which it may not refuse.
    promised: Mapping[str, frozenset[str]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return len(self.body.outputs)

    def _order_by(self) -> str:
        keys = []
        for key in self.order:
            text = str(key.column + 1) if key.column < self.width else self.hidden[key.column - self.width].sql
            nulls = "" if key.nulls_first == key.descending else " NULLS FIRST" if key.nulls_first else " NULLS LAST"
            keys.append(text + " DESC" * key.descending + nulls)
        return " ORDER BY " + ", ".join(keys) if keys else ""

    def _used(self) -> tuple[str, list[str]]:
        text = self.body.sql + self._order_by() + self.paging
        return text, list(dict.fromkeys(re.findall(r"@(\d+)@", text)))

    @property
    def sql(self) -> str:
        """The query as a user would write it."""
        text, used = self._used()
        return re.sub(r"@(\d+)@", lambda match: f"${used.index(match[1]) + 1}", text)

    @property
    def parameters(self) -> list[Parameter]:
        """The values of $1, $2 and so on."""
        return [self.drawn_parameters[int(number)] for number in self._used()[1]]

    @property
    def oracle_sql(self) -> str:
        """The query with its hidden columns, with constants for parameters, and without paging."""
        text = self.body.head + "".join(f", {column.sql}" for column in self.hidden) + self.body.tail + self._order_by()
        return re.sub(r"@(\d+)@", lambda match: literal(self.drawn_parameters[int(match[1])].value), text)
