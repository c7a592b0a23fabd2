"""Random constraints in PostgreSQL's own words: unique indexes, checks, exclusions and foreign keys."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

from differential.denials import filter_on
from differential.dice import Dice
from differential.schema import COLUMNS, Declared, ForeignKey, Values

# An expression over one row, once in SQL and once in Python.
Element = tuple[str, Callable[[Values], Any]]


def _column(name: str) -> Element:
    return name, lambda row: row[name]


def _strict(sql: str, names: str, function: Callable[..., Any]) -> Element:
    return sql, lambda row: None if any(row[n] is None for n in names) else function(*(row[n] for n in names))


_KEYS: Sequence[Element] = [
    *map(_column, "aabcd"),
    _strict("upper(c)", "c", str.upper),
    _strict('c COLLATE "C" text_pattern_ops DESC', "c", str),
    _strict("abs(b)", "b", abs),
    _strict("(a + b)", "ab", Decimal.__add__),
    _strict("(d > 1)", "d", lambda d: d > 1),
    ("coalesce(b, 1)", lambda row: 1 if row["b"] is None else row["b"]),
    ("(true)", lambda row: True),
]


# The planner would run this guard last, since it costs more than the division that it keeps from failing.
_GUARD = "abs(abs(abs(abs(b - 1)))) > 0"
_QUOTIENT = _strict("(1 / (b - 1))", "b", lambda b: 1 // (b - 1))


def _passes_guard(row: Values) -> bool:
    return row["b"] not in (None, 1)


def _span(lower: Decimal | None, upper: Decimal | None, bounds: str) -> set[Decimal]:
    """A numeric range as the eighths in it, which tell apart all ranges of the test's values."""
    points = (Decimal(eighths) / 8 for eighths in range(-64, 64))
    return {
        point
        for point in points
        if (lower is None or point > lower or (point == lower and bounds[0] == "["))
        and (upper is None or point < upper or (point == upper and bounds[1] == "]"))
    }


def _range(dice: Dice) -> Element:
    """A range that may be empty or unbounded, or NULL."""
    start, length, bounds = dice.choice("abd"), dice.choice([0, 1, 1]), dice.choice(["[)", "[]", "(]", "()"])
    if dice.chance(0.3):
        return f"int8range(b, b + {length + 1})", lambda row: _span(row["b"], _plus(row["b"], length + 1), "[)")
    sql = f"numrange({start}, {start} + {length}, '{bounds}')"
    if dice.chance(0.7):
        return _strict(f"(CASE WHEN {start} IS NOT NULL THEN {sql} END)", start, lambda s: _span(s, s + length, bounds))
    return sql, lambda row: _span(row[start], _plus(row[start], length), bounds)


def _plus(value: Decimal | None, more: int) -> Decimal | None:
    return None if value is None else value + more


def _where(dice: Dice) -> tuple[str, Callable[[Values], bool]]:
    if not dice.maybe("partial", 0.4):
        return "", lambda row: True
    if dice.maybe("guard", 0.2):
        return f" WHERE ({_GUARD} AND {_QUOTIENT[0]} <> 0)", lambda row: row["b"] in (0, 2)
    condition = filter_on(dice, 0)
    return f" WHERE ({condition.sql.replace('x.', '')})", lambda row: condition.holds([row])


def _unique(dice: Dice, name: str, table: str) -> Declared:
    elements, (where, takes_part) = dice.sample(_KEYS, dice.choice([1, 1, 2])), _where(dice)
    if dice.maybe("guard", 0.1):
        elements, where, takes_part = [*elements[1:], _QUOTIENT], f" WHERE {_GUARD}", _passes_guard
    nulls_agree = dice.maybe("nulls_not_distinct", 0.3)
    if not where and not nulls_agree and all(sql in COLUMNS for sql, _ in elements):
        # That would be the same constraint as a key which the instance may have too.
        elements = [*elements, _KEYS[-1]]

    def together(one: Values, other: Values) -> bool:
        if not (takes_part(one) and takes_part(other)):
            return False
        keys = [[of(row) for _, of in elements] for row in (one, other)]
        return keys[0] == keys[1] and (nulls_agree or None not in keys[0])

    listed = ", ".join(sql for sql, _ in elements)
    statement = f"CREATE UNIQUE INDEX ON {table} ({listed}){' NULLS NOT DISTINCT' * nulls_agree}{where}"
    indexed = dice.maybe("expression_index", 0.6)
    return Declared(name, table, statement, together=together, grouped=True, indexed=indexed)


def _primary_key(dice: Dice, name: str, table: str) -> Declared:
    columns = dice.choice(["a", "a", "b", "ac", "cd"])
    return Declared(
        name,
        table,
        f"ALTER TABLE {table} ADD PRIMARY KEY ({', '.join(columns)})",
        alone=lambda row: any(row[c] is None for c in columns),
        together=lambda one, other: all(one[c] is not None and one[c] == other[c] for c in columns),
        grouped=True,
    )


def _check(dice: Dice, name: str, table: str) -> Declared:
    if dice.maybe("guard", 0.3):
        statement = f"ALTER TABLE {table} ADD CHECK (NOT {_GUARD} OR {_QUOTIENT[0]} <> 1)"
        return Declared(name, table, statement, alone=lambda row: row["b"] == 2)
    column = dice.choice(COLUMNS)
    if dice.chance(0.4):
        statement = f"ALTER TABLE {table} ALTER {column} SET NOT NULL"
        return Declared(name, table, statement, alone=lambda row: row[column] is None)
    value = dice.value(column)
    statement = f"ALTER TABLE {table} ADD CHECK ({column} <> '{value}')"
    return Declared(name, table, statement, alone=lambda row: row[column] == value)


def _exclusion(dice: Dice, name: str, table: str) -> Declared:
    tests: dict[str, Callable[[Any, Any], bool]] = {
        "=": lambda one, other: one == other,
        "<>": lambda one, other: one != other,
        "&&": lambda one, other: bool(one & other),
    }
    operators = dice.choice([["=", "&&"], ["=", "&&"], ["&&"], ["&&", "&&"], ["=", "<>"], ["=", "&&", "<>"], ["="]])
    elements = [(_range(dice) if op == "&&" else _column(dice.choice("abc")), op) for op in operators]
    where, takes_part = _where(dice)

    def together(one: Values, other: Values) -> bool:
        pairs = [(of(one), of(other), tests[op]) for (_, of), op in elements]
        clash = all(left is not None and right is not None and test(left, right) for left, right, test in pairs)
        return clash and takes_part(one) and takes_part(other)

    listed = ", ".join(f"{sql} WITH {op}" for (sql, _), op in elements)
    return Declared(name, table, f"ALTER TABLE {table} ADD EXCLUDE USING gist ({listed}){where}", together=together)


def random_declared(dice: Dice, name: str, table: str, *, only_keys: bool = False) -> Declared:
    """A constraint on one table."""
    kinds = {"unique_expression": _unique, "primary_key": _primary_key, "check": _check, "exclusion": _exclusion}
    weights = {"unique_expression": 4.0, "primary_key": 2} | ({} if only_keys else {"check": 2, "exclusion": 4})
    return kinds[dice.feature(weights)](dice, name, table)


def random_foreign_keys(dice: Dice, tables: Sequence[str]) -> list[ForeignKey]:
    """Foreign keys among three tables, whose parents need not be unique."""
    r, s, t = tables
    shapes = {
        "one_reference": [(s, r)],
        "reference_chain": [(s, r), (t, s)],
        "reference_diamond": [(s, r), (t, s), (t, r)],
        "two_parent_tables": [(r, s), (r, t)],
        "self_reference": [(r, r), *dice.choice([[], [(s, r)], [(r, r)]])],
        "reference_cycle": dice.choice([[(r, s), (s, r)], [(s, t), (t, s), (t, r)]]),
    }
    keys = {}
    for number, (child, parent) in enumerate(shapes[dice.feature(dict.fromkeys(shapes, 1))]):
        # Integers refer to numerics, but not the other way round.
        columns, referenced = dice.choice(
            [("b", "a"), ("b", "a"), ("a", "b"), ("a", "a"), ("c", "c"), ("d", "d"), ("a", "d"), ("bc", "ac")]
        )
        full = dice.maybe("match_full", 0.5 if len(columns) > 1 else 0)
        key = ForeignKey(f"refers_{number}", child, tuple(columns), parent, tuple(referenced), full)
        keys[child, columns, parent, referenced] = key
    return list(keys.values())
