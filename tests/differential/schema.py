"""An inconsistent database as plain data, and the SQL that creates it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from typing import Any

# Every table has these columns. A table may widen `b` to bigint.
TYPES = {"a": "int", "b": "int", "c": "text", "d": "numeric"}
COLUMNS = tuple(TYPES)

Value = Decimal | str | None
Values = Mapping[str, Any]


def literal(value: object) -> str:
    """A constant of no particular type."""
    return "NULL" if value is None else "'" + str(value).replace("'", "''") + "'"


def constant(value: Value) -> str:
    """A constant as a person would write it."""
    return str(value) if isinstance(value, Decimal) else literal(value)


class Layout(Enum):
    """What kind of relation a table is. Some kinds keep their rows in two parts, NAME_1 and NAME_2."""

    PLAIN = "plain_table"
    DROPPED_COLUMN = "dropped_column"
    MATERIALIZED = "materialized_view"
    PARTITIONED = "partitioned"
    UNION_VIEW = "union_view"


@dataclass(frozen=True, eq=False)
class Row:
    """One stored row. Two rows with equal values are still two rows."""

    table: str
    values: Values
    part: int = 1

    def sql(self) -> str:
        return ", ".join(constant(self.values[column]) for column in COLUMNS)


@dataclass(frozen=True)
class Index:
    """An index on each part of a table; a unique one says nothing about pairs of rows in different parts."""

    columns: tuple[str, ...]
    unique: bool = False
    # The index is partial: it holds only the rows with this value of `b`.
    only_b: Decimal | None = None

    def sql(self, relation: str) -> str:
        where = "" if self.only_b is None else f" WHERE b = {self.only_b}"
        return f"CREATE {'UNIQUE ' * self.unique}INDEX ON {relation} ({', '.join(self.columns)}){where}"


@dataclass(frozen=True)
class Table:
    name: str
    layout: Layout = Layout.PLAIN
    not_null: frozenset[str] = frozenset()
    wide: bool = False
    indexes: tuple[Index, ...] = ()
    # The first partition holds the rows with this value in this column.
    partition: tuple[str, Value] = ("a", Decimal(1))

    def type_of(self, column: str) -> str:
        return "bigint" if column == "b" and self.wide else TYPES[column]

    @property
    def parts(self) -> list[str]:
        return [f"{self.name}_1", f"{self.name}_2"] if self.layout in (Layout.PARTITIONED, Layout.UNION_VIEW) else []

    def statements(self, rows: Sequence[Row]) -> Iterator[str]:
        """Creates and fills the table."""
        name = self.name
        columns = [f"{c} {self.type_of(c)}{' NOT NULL' * (c in self.not_null)}" for c in COLUMNS]
        usual, backwards = ", ".join(columns), ", ".join(reversed(columns))
        match self.layout:
            case Layout.PLAIN:
                yield f"CREATE TABLE {name} ({usual})"
                yield from _insert(name, rows)
            case Layout.DROPPED_COLUMN:
                yield f"CREATE TABLE {name} (gone int, {usual})"
                yield f"ALTER TABLE {name} DROP COLUMN gone"
                yield from _insert(name, rows)
            case Layout.MATERIALIZED:
                yield f"CREATE TABLE {name}_source ({usual})"
                yield from _insert(f"{name}_source", rows)
                yield f"CREATE MATERIALIZED VIEW {name} AS TABLE {name}_source"
            case Layout.PARTITIONED:
                column, value = self.partition
                yield f"CREATE TABLE {name} ({usual}) PARTITION BY LIST ({column})"
                yield f"CREATE TABLE {name}_1 PARTITION OF {name} FOR VALUES IN ({constant(value)})"
                yield f"CREATE TABLE {name}_2 ({backwards})"
                yield f"ALTER TABLE {name} ATTACH PARTITION {name}_2 DEFAULT"
                yield from _insert(name, rows)
            case Layout.UNION_VIEW:
                for number, part in enumerate(self.parts, 1):
                    yield f"CREATE TABLE {part} ({usual})"
                    yield from _insert(part, [row for row in rows if row.part == number])
                yield f"CREATE VIEW {name} AS TABLE {name}_1 UNION ALL TABLE {name}_2"
        for index in self.indexes:
            yield from map(index.sql, self.parts or [name])


def _insert(relation: str, rows: Sequence[Row]) -> Iterator[str]:
    if rows:
        yield f"INSERT INTO {relation} (a, b, c, d) VALUES " + ", ".join(f"({row.sql()})" for row in rows)


@dataclass(frozen=True)
class Dependency:
    """A functional dependency, or a key when `right` is None."""

    name: str
    table: str
    left: tuple[str, ...]
    right: tuple[str, ...] | None = None
    ignore_nulls: bool = False

    @property
    def tables(self) -> tuple[str, ...]:
        return (self.table,)

    def sql(self) -> str:
        sides = [self.left] if self.right is None else [self.left, self.right]
        arrays = ", ".join("'{" + ",".join(side) + "}'" for side in sides)
        rest = f"'{self.name}'" + ", ignore_nulls => true" * self.ignore_nulls
        return f"SELECT cqa_add_{'key' if self.right is None else 'fd'}('{self.table}', {arrays}, {rest})"


@dataclass(frozen=True)
class Condition:
    """A condition over the aliases x, y and z, once in SQL and once in Python, where NULL counts as false."""

    sql: str
    holds: Callable[[Sequence[Values]], bool]


ALIASES = "xyz"


@dataclass(frozen=True)
class Denial:
    name: str
    tables: tuple[str, ...]
    condition: Condition
    distinct_rows: bool = False

    def sql(self) -> str:
        aliases = ", ".join(f"{table} {alias}" for table, alias in zip(self.tables, ALIASES, strict=False))
        rest = f"'{self.name}'" + ", distinct_rows => true" * self.distinct_rows
        return f"SELECT cqa_add_denial('{aliases}', $${self.condition.sql}$$, {rest})"


@dataclass(frozen=True)
class Declared:
    """A constraint on one table in PostgreSQL's own words, and in Python which rows and pairs violate it."""

    name: str
    table: str
    statement: str
    alone: Callable[[Values], bool] = lambda row: False
    together: Callable[[Values, Values], bool] = lambda one, other: False
    # Whether a user is shown whole groups of rows, as for a key.
    grouped: bool = False
    # Whether the statement makes an index, and the table is to have that.
    indexed: bool = False

    @property
    def tables(self) -> tuple[str, ...]:
        return (self.table,)

    def sql(self) -> str:
        return f"SELECT cqa_add_constraint($${self.statement}$$, '{self.name}')"

    def index_sql(self, *, may_be_unique: bool) -> str:
        """Makes the index: a unique one if the rows allow it."""
        plain = self.statement.replace("UNIQUE ", "")
        if not may_be_unique:
            return plain
        failures = "unique_violation OR feature_not_supported"
        return f"DO $$ BEGIN {self.statement}; EXCEPTION WHEN {failures} THEN {plain}; END $$"


@dataclass(frozen=True)
class ForeignKey:
    name: str
    table: str
    columns: tuple[str, ...]
    parent: str
    referenced: tuple[str, ...]
    match_full: bool = False

    @property
    def tables(self) -> tuple[str, ...]:
        return (self.table, self.parent)

    @property
    def statement(self) -> str:
        columns, referenced = ", ".join(self.columns), ", ".join(self.referenced)
        target = f"{self.parent} ({referenced}){' MATCH FULL' * self.match_full}"
        return f"ALTER TABLE {self.table} ADD FOREIGN KEY ({columns}) REFERENCES {target}"

    def sql(self) -> str:
        return f"SELECT cqa_add_constraint($${self.statement}$$, '{self.name}')"


Constraint = Dependency | Denial | Declared | ForeignKey


@dataclass(frozen=True)
class Rank:
    """A rank expression, once in SQL and once in Python."""

    sql: str
    of: Callable[[Values], Value]


@dataclass(frozen=True)
class View:
    """A view with the usual four columns, and no constraint of its own."""

    name: str
    query: str
    tables: tuple[str, ...]

    def sql(self) -> str:
        return f"CREATE VIEW {self.name} AS {self.query}"


@dataclass(frozen=True, eq=False)
class Instance:
    tables: tuple[Table, ...]
    rows: tuple[Row, ...]
    constraints: tuple[Constraint, ...]
    # By table; None stands for the majority preference.
    preferences: Mapping[str, Rank | None]
    views: tuple[View, ...] = ()
    analyzed: bool = False
    # Whether the constraints on ordinary and partitioned tables are tracked.
    tracked: bool = False

    def table(self, name: str) -> Table:
        return next(table for table in self.tables if table.name == name)

    def can_index(self, name: str) -> bool:
        return self.table(name).layout != Layout.UNION_VIEW

    def rows_of(self, table: str) -> list[Row]:
        return [row for row in self.rows if row.table == table]

    def constraints_on(self, table: str) -> list[Constraint]:
        """A foreign key does not bind the table that it refers to."""
        return [c for c in self.constraints if table in (c.tables[:1] if isinstance(c, ForeignKey) else c.tables)]

    def statements(self) -> Iterator[str]:
        """Creates the instance in the current schema."""
        for table in self.tables:
            yield from table.statements(self.rows_of(table.name))
            if self.analyzed:
                yield f"ANALYZE {', '.join(table.parts or [table.name])}"
        yield from (view.sql() for view in self.views)
        yield from (constraint.sql() for constraint in self.constraints)
        # A clean may give a child the values that a unique index forbids.
        may_be_unique = not any(isinstance(constraint, ForeignKey) for constraint in self.constraints)
        for constraint in self.constraints:
            if isinstance(constraint, Declared) and constraint.indexed and self.can_index(constraint.table):
                yield constraint.index_sql(may_be_unique=may_be_unique)
        yield from self._tracking()
        for name, rank in self.preferences.items():
            yield f"SELECT cqa_prefer('{name}', $${rank.sql}$$)" if rank else f"SELECT cqa_prefer_majority('{name}')"

    def _trackable(self) -> list[str]:
        others = (Layout.MATERIALIZED, Layout.UNION_VIEW)
        return [table.name for table in self.tables if self.tracked and table.layout not in others]

    def _tracking(self) -> Iterator[str]:
        for constraint in self.constraints:
            if set(constraint.tables) <= set(self._trackable()):
                yield f"SELECT cqa_track(name) FROM cqa_constraints WHERE name = '{constraint.name}'"

    def rewriting(self) -> list[tuple[int, str]]:
        """Two writers, each with its statements, empty the tracked tables and put their rows back in turns.

        Neither sees the other's rows, so only what their triggers note leads to the conflicts between them.
        """
        if not self._trackable():
            return []
        rows = [row for row in self.rows if row.table in self._trackable()]
        inserts = [(number % 2, insert) for number, row in enumerate(rows) for insert in _insert(row.table, [row])]
        emptying = [*(f"DELETE FROM {name}" for name in self._trackable()), *self._tracking()]
        return [
            *((0, statement) for statement in emptying),
            (0, "BEGIN; SAVEPOINT trial"),
            *((0, insert) for _, insert in inserts[::3]),
            (0, "ROLLBACK TO trial"),
            (1, "BEGIN"),
            *inserts,
            (0, "COMMIT"),
            (1, "COMMIT"),
        ]
