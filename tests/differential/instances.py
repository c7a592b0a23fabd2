"""Random instances: three small tables, their constraints, preferences, indexes and a view."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial

from differential.declared import random_declared, random_foreign_keys
from differential.denials import random_denial
from differential.dice import Dice
from differential.repairs import edges, leads_back, repairs
from differential.schema import (
    COLUMNS,
    Constraint,
    Dependency,
    ForeignKey,
    Index,
    Instance,
    Layout,
    Rank,
    Row,
    Table,
    View,
)

TABLES = ("r", "s", "t")
# The oracle runs every query once for each repair.
MAX_REPAIRS = 48

_NUMBER_RANKS = [
    Rank("b", lambda row: row["b"]),
    Rank("d", lambda row: row["d"]),
    Rank("-a", lambda row: None if row["a"] is None else -row["a"]),
    Rank("CASE c WHEN 'x' THEN 2 WHEN 'y' THEN 1 END", lambda row: {"x": Decimal(2), "y": Decimal(1)}.get(row["c"])),
]
_TEXT_RANKS = [Rank("c", lambda row: row["c"]), Rank("coalesce(c, 'y')", lambda row: row["c"] or "y")]

# None of these merges rows, so each numeric keeps its spelling.
_VIEWS = [
    "SELECT a, b, c, d FROM {0} WHERE b > 0 OR c = 'x'",
    "SELECT b AS a, a AS b, c, d + 1 AS d FROM {0} WHERE c IS NOT NULL",
    "SELECT x.a, y.b, x.c, y.d FROM {0} x JOIN {1} y ON x.b = y.a",
    "SELECT x.a, y.b, coalesce(y.c, 'z') AS c, x.d FROM {0} x LEFT JOIN {1} y ON x.b = y.a",
    "SELECT * FROM {0} WHERE a < 3 UNION ALL SELECT * FROM {1} WHERE b <> 1",
    "SELECT * FROM {0} x WHERE NOT EXISTS (SELECT FROM {1} y WHERE y.a = x.b AND y.c = x.c)",
]


def _dependency(dice: Dice, name: str, table: str, key: bool, lenient: float = 0) -> Dependency:
    dice.features.add("key" if key else "fd")
    columns = dice.sample(COLUMNS, 4)
    if dice.chance(0.5):
        columns.sort(key=lambda column: column != "a")
    width = 0 if not key and dice.maybe("empty_left_side", 0.12) else dice.choice([1, 1, 1, 2])
    right = None if key else tuple(sorted(columns[width : width + dice.choice([1, 1, 2, 3])]))
    return Dependency(name, table, tuple(columns[:width]), right, not key and dice.maybe("ignore_nulls", lenient))


def _constraints(dice: Dice, profile: str) -> list[Constraint]:
    tables = TABLES[: dice.choice([2, 3])]
    if profile == "declared_keys":
        return [random_declared(dice, f"on_{table}", table, only_keys=True) for table in tables]
    if profile == "foreign_keys" and dice.maybe("referenced_keys", 0.3):
        return [*(Dependency(f"on_{table}", table, ("a",)) for table in tables), *random_foreign_keys(dice, TABLES)]
    if profile not in ("mixed_constraints", "foreign_keys"):
        keys = profile == "only_keys"
        return [_dependency(dice, f"on_{table}", table, keys or dice.chance(0.3)) for table in tables]
    drawn: dict[str, Constraint] = {}
    for number in range(dice.choice([1, 2, 2, 3, 3, 4, 5] if profile == "mixed_constraints" else [1, 2, 3])):
        name, table = f"rule_{number}", dice.choice(["r", *tables])
        kinds: list[Callable[[], Constraint]] = [
            partial(random_denial, dice, name, tables),
            partial(_dependency, dice, name, table, dice.chance(0.4), lenient=0.3),
            partial(random_declared, dice, name, table),
        ]
        new = dice.choices(kinds, [4, 4, 2])[0]()
        # The same constraint under a second name would not be registered, however it is spelt.
        words = "".join(sorted(replace(new, name="").sql().replace("x", "y")))
        drawn.setdefault(words, new)
    return [*drawn.values(), *(random_foreign_keys(dice, TABLES) if profile == "foreign_keys" else [])]


def _indexes(dice: Dice, constraints: Sequence[Constraint]) -> tuple[Index, ...]:
    sides = [c.left for c in constraints if isinstance(c, Dependency) and c.left] or [(dice.choice(COLUMNS),)]
    indexes = [Index(side) for side in sides] if dice.maybe("index", 0.35) else []
    if dice.maybe("unique_index", 0.15):
        side = dice.choice(sides)
        wider = (*side, dice.choice([column for column in COLUMNS if column not in side]))
        indexes.append(dice.choice([Index(side, True), Index(wider, True), Index(side, True, Decimal(1))]))
    return tuple(indexes)


def _table(dice: Dice, name: str, constraints: Sequence[Constraint], profile: str) -> Table:
    weights = {"plain_table": 13, "dropped_column": 2, "materialized_view": 1, "partitioned": 2, "union_view": 2}
    layout = Layout(dice.feature(weights))
    not_null = {column for column in COLUMNS if dice.chance(0.15)}
    if dice.chance(0.75 if profile == "only_keys" else 0.2):
        not_null.update(column for c in constraints if isinstance(c, Dependency) for column in c.left)
    column = dice.choice(COLUMNS)
    wide = dice.maybe("bigint", 0.12)
    return Table(name, layout, frozenset(not_null), wide, _indexes(dice, constraints), (column, dice.value(column)))


def _breaks_unique_index(table: Table, row: Row, rows: Sequence[Row]) -> bool:
    return any(
        all(row.values[column] is not None and row.values[column] == other.values[column] for column in index.columns)
        for index in table.indexes
        for other in rows
        if index.unique
        and row.part == other.part
        and (index.only_b is None or row.values["b"] == other.values["b"] == index.only_b)
    )


def _rows(dice: Dice, table: Table) -> list[Row]:
    nulls = dice.choice([0, 0.1, 0.1, 0.3])
    rows: list[Row] = []
    for _ in range(dice.weighted({0: 1, 1: 1, 2: 3, 3: 8, 4: 10, 5: 10, 6: 6, 7: 3})):
        values = {c: None if c not in table.not_null and dice.chance(nulls) else dice.value(c) for c in COLUMNS}
        if rows and dice.chance(0.3):
            # An identical row, or one that differs in a single column.
            changed = dice.choice([None, None, *COLUMNS])
            values = {**dice.choice(rows).values, **({changed: values[changed]} if changed else {})}
        part = 1
        if table.layout is Layout.PARTITIONED:
            part = 1 if values[table.partition[0]] == table.partition[1] else 2
        elif table.layout is Layout.UNION_VIEW:
            part = dice.choice([1, 2])
        row = Row(table.name, values, part)
        if not _breaks_unique_index(table, row, rows):
            rows.append(row)
    return rows


def _preferences(dice: Dice, constraints: Sequence[Constraint]) -> dict[str, Rank | None]:
    """Tables that constraints link get preferences of one kind. A foreign key asks for none."""
    linked = {table: {table} for table in TABLES}
    for constraint in (c for c in constraints if not isinstance(c, ForeignKey)):
        merged = set().union(*(linked[table] for table in constraint.tables))
        linked |= dict.fromkeys(merged, merged)
    preferences: dict[str, Rank | None] = {}
    for tables in sorted({tuple(sorted(tables)) for tables in linked.values()}):
        if dice.chance(0.7):
            dice.features.add("preference")
            majority = dice.feature({"rank": 3, "majority": 2}) == "majority"
            ranks = dice.choice([_NUMBER_RANKS, _NUMBER_RANKS, _TEXT_RANKS])
            preferences |= {table: None if majority else dice.choice(ranks) for table in tables}
    return preferences


def _view(dice: Dice) -> View:
    template, tables = dice.choice(_VIEWS), dice.choices(TABLES, k=2)
    return View("v", template.format(*tables), tuple(tables[: 1 + ("{1}" in template)]))


def random_instance(dice: Dice) -> Instance:
    """An instance with few enough repairs to list. Most have several, and some are consistent."""
    profile = dice.weighted(
        {
            "mixed_constraints": 4,
            "foreign_keys": 2.2,
            "declared_keys": 0.6,
            "one_dependency_each": 1.6,
            "only_keys": 1.6,
        }
    )
    consistent, preferring = dice.chance(0.06), dice.chance(0.3)
    at_least = dice.choice([2, 3, 4, 6])
    while True:
        dice.features = {profile}
        constraints = _constraints(dice, profile)
        tables = [_table(dice, name, [c for c in constraints if name in c.tables], profile) for name in TABLES]
        rows = [row for table in tables for row in _rows(dice, table)]
        instance = Instance(tuple(tables), tuple(rows), tuple(constraints), {}, (_view(dice),), dice.chance(0.3))
        # Most such cycles would only test the refusal.
        is_dull = dice.maybe("leads_back", leads_back(instance)) and dice.chance(0.7)
        if not is_dull and at_least <= len(repairs(instance)) <= MAX_REPAIRS:
            break
    if consistent:
        dice.features.add("consistent")
        repair = dice.choice(repairs(instance))
        instance = replace(instance, rows=tuple(row for row in rows if row in repair))
    if any(len(edge) == 1 for constraint in constraints for edge in edges(instance, constraint)):
        dice.features.add("row_in_no_repair")
    ranked = replace(instance, preferences=_preferences(dice, constraints) if preferring else {})
    # A child that outranks the parent it conflicts with can leave no preferred repair.
    return ranked if repairs(ranked) else instance
