"""Random denial constraints, among them the shapes that the extension recognises and some near misses."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

from differential.dice import Dice
from differential.schema import ALIASES, COLUMNS, Condition, Denial, Value, Values, constant

_OPERATORS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}
_ORDERS = ["<", ">", "<=", ">="]
_DISTINCT = {"IS DISTINCT FROM": operator.ne, "IS NOT DISTINCT FROM": operator.eq}

# The position of an alias, and one of its columns.
Column = tuple[int, str]


def compare(left: Column, comparison: str, right: Column | Value, plus: int = 0) -> Condition:
    """`left comparison right + plus`."""

    def holds(rows: Sequence[Values]) -> bool:
        one, other = rows[left[0]][left[1]], rows[right[0]][right[1]] if isinstance(right, tuple) else right
        if plus and other is not None:
            other += plus  # type: ignore[operator]
        if comparison in _DISTINCT:
            return bool(_DISTINCT[comparison](one, other))
        return one is not None and other is not None and bool(_OPERATORS[comparison](one, other))

    text = f"{ALIASES[right[0]]}.{right[1]}" if isinstance(right, tuple) else constant(right)
    return Condition(f"{ALIASES[left[0]]}.{left[1]} {comparison} {text}{f' + {plus}' if plus else ''}", holds)


def all_of(parts: Sequence[Condition]) -> Condition:
    return Condition(" AND ".join(part.sql for part in parts), lambda rows: all(part.holds(rows) for part in parts))


def any_of(parts: Sequence[Condition]) -> Condition:
    text = " OR ".join(part.sql for part in parts)
    return Condition(f"({text})", lambda rows: any(part.holds(rows) for part in parts))


def _same_column(dice: Dice, comparison: str, column: str) -> Condition:
    one, other = dice.sample([0, 1], 2)
    return compare((one, column), comparison, (other, column))


def _link(dice: Dice, one: int, other: int, comparisons: Sequence[str]) -> Condition:
    """A comparison between two aliases; the numeric columns mix, whatever their types."""
    column = dice.choice(COLUMNS)
    partner = column if column == "c" or dice.chance(0.5) else dice.choice("abd")
    plus = 1 if column != "c" and dice.chance(0.1) else 0
    return compare((one, column), dice.choice(comparisons), (other, partner), plus)


def filter_on(dice: Dice, alias: int) -> Condition:
    column = dice.choice(COLUMNS)
    if dice.chance(0.15):
        return compare((alias, column), dice.choice(list(_DISTINCT)), None)
    return compare((alias, column), dice.choice(["=", "=", "<>", *_ORDERS]), dice.value(column))


def _like_dependency(dice: Dice) -> list[Condition]:
    columns = dice.sample(COLUMNS, 4)
    equal = "IS NOT DISTINCT FROM" if dice.chance(0.1) else "="
    parts = [_same_column(dice, equal, columns.pop()) for _ in range(dice.choice([0, 1, 1, 1, 1, 2]))]
    differ = [_same_column(dice, dice.choice(["<>", "<>", "IS DISTINCT FROM"]), column) for column in columns[:2]]
    parts += dice.choice([differ[:1]] * 6 + [differ, [any_of(differ)]])
    if dice.chance(0.15):
        parts.append(filter_on(dice, dice.randrange(2)))
    return parts


def _inequalities(dice: Dice) -> list[Condition]:
    columns = dice.sample(COLUMNS, 4)
    equal = "IS NOT DISTINCT FROM" if dice.chance(0.2) else "="
    parts = [_same_column(dice, equal, columns.pop())] if dice.chance(0.5) else []
    for column in columns[: dice.choice([1, 2, 2, 2, 3])]:
        parts.append(
            _same_column(dice, dice.choice(_ORDERS), column) if dice.chance(0.8) else _link(dice, 0, 1, _ORDERS)
        )
    if dice.chance(0.15):
        parts.append(filter_on(dice, dice.randrange(2)))
    return parts


def _overlap(dice: Dice) -> list[Condition]:
    """OVERLAPS of two periods, whose ends may be NULL, equal or swapped."""

    def period(row: Values) -> list[Any]:
        return sorted(row[column] for column in "ab" if row[column] is not None)

    def holds(rows: Sequence[Values]) -> bool:
        one, other = period(rows[0]), period(rows[1])
        inside = any(len(p) == 2 and q and p[0] < q[0] < p[1] for p, q in [(one, other), (other, one)])
        return inside or (len(one) == len(other) == 2 and one[0] == other[0])

    ends = [", ".join(f"(date '2000-01-09' + {alias}.{end}::int)::timestamp" for end in "ab") for alias in "xy"]
    others = [_same_column(dice, "=", "c"), _same_column(dice, "<>", "d"), _same_column(dice, "<", "d")]
    return [Condition(f"({ends[0]}) OVERLAPS ({ends[1]})", holds), *dice.sample(others, dice.choice([0, 1, 2]))]


def _chain(dice: Dice, aliases: int) -> list[Condition]:
    parts = [_link(dice, dice.randrange(alias), alias, ["=", "=", "=", "<", "<>"]) for alias in range(1, aliases)]
    for _ in range(dice.randint(aliases - 2, 2)):
        one, other = dice.sample(range(aliases), 2)
        extra = [_link(dice, one, other, ["<>", "<>", *_ORDERS, *_DISTINCT]), filter_on(dice, one)]
        parts.append(dice.choice([*extra, *extra, any_of(extra)]))
    return parts


def random_denial(dice: Dice, name: str, tables: Sequence[str]) -> Denial:
    """A denial over some of `tables`."""
    shape = dice.feature(
        {"denial_alone": 1, "denial_like_key": 1, "denial_overlaps": 1}
        | {"denial_like_fd": 3, "denial_inequalities": 3, "denial_of_two": 3, "denial_of_three": 3}
    )
    first = dice.choice(tables)
    aliases = {"denial_alone": 1, "denial_of_three": 3}.get(shape, 2)
    mixed = 0.6 if shape.startswith("denial_of") else 0.2
    chosen = (first, *(dice.choice(tables) if dice.chance(mixed) else first for _ in range(aliases - 1)))
    if len(set(chosen)) > 1:
        dice.features.add("denial_across_tables")
    match shape:
        case "denial_alone":
            parts = [filter_on(dice, 0), dice.choice([filter_on(dice, 0), compare((0, "a"), "<", (0, "b"))])]
        case "denial_like_fd":
            parts = _like_dependency(dice)
        case "denial_like_key":
            parts = [_same_column(dice, dice.choice(["=", "IS NOT DISTINCT FROM"]), c) for c in dice.sample(COLUMNS, 2)]
            parts = parts[: dice.choice([1, 2])]
        case "denial_overlaps":
            parts = _overlap(dice)
        case "denial_inequalities":
            parts = _inequalities(dice)
        case _:
            parts = _chain(dice, aliases)
    dice.shuffle(parts)
    pairs_itself = shape in ("denial_like_key", "denial_overlaps")
    return Denial(name, chosen, all_of(parts), dice.maybe("distinct_rows", 0.8 if pairs_itself else 0.2))
