"""Conflicts and repairs, straight from their definitions and with no regard for speed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product
from typing import Any

from differential.schema import Constraint, Declared, Dependency, ForeignKey, Instance, Row

RowSet = frozenset[Row]


def _groups(instance: Instance, dependency: Dependency) -> list[list[Row]]:
    groups = defaultdict(list)
    for row in instance.rows_of(dependency.table):
        left = tuple(row.values[column] for column in dependency.left)
        if None not in left:
            groups[left].append(row)
    return list(groups.values())


def _violating_pairs(dependency: Dependency, group: Sequence[Row]) -> list[RowSet]:
    def differ(one: Any, other: Any) -> bool:
        return one != other and not (dependency.ignore_nulls and None in (one, other))

    return [
        frozenset((one, other))
        for one, other in combinations(group, 2)
        if dependency.right is None or any(differ(one.values[c], other.values[c]) for c in dependency.right)
    ]


def references(instance: Instance, key: ForeignKey) -> dict[Row, RowSet]:
    """Each row that needs a parent under the foreign key, with its stored parents."""
    found = {}
    for row in instance.rows_of(key.table):
        values = [row.values[column] for column in key.columns]
        if None not in values:
            parents = instance.rows_of(key.parent)
            found[row] = frozenset(p for p in parents if [p.values[column] for column in key.referenced] == values)
        elif key.match_full and set(values) != {None}:
            found[row] = frozenset()
    return found


def needs(instance: Instance) -> list[tuple[Row, RowSet]]:
    """The references of all foreign keys."""
    keys = [constraint for constraint in instance.constraints if isinstance(constraint, ForeignKey)]
    return [need for key in keys for need in references(instance, key).items()]


def _supported(rows: RowSet, needed: Sequence[tuple[Row, RowSet]]) -> RowSet:
    """The largest subset in which each row has its parents."""
    while lacking := {row for row, parents in needed if row in rows and not parents & rows}:
        rows -= lacking
    return rows


def edges(instance: Instance, constraint: Constraint) -> set[RowSet]:
    """Each set of rows that violates the constraint. One row may stand for several aliases of a denial."""
    if isinstance(constraint, Dependency):
        return {pair for group in _groups(instance, constraint) for pair in _violating_pairs(constraint, group)}
    if isinstance(constraint, ForeignKey):
        return {frozenset([row]) for row, parents in references(instance, constraint).items() if not parents}
    if isinstance(constraint, Declared):
        stored = instance.rows_of(constraint.table)
        pairs = {frozenset(pair) for pair in combinations(stored, 2) if constraint.together(*(r.values for r in pair))}
        return pairs | {frozenset([row]) for row in stored if constraint.alone(row.values)}
    return {
        frozenset(rows)
        for rows in product(*map(instance.rows_of, constraint.tables))
        if constraint.condition.holds([row.values for row in rows])
        and not (constraint.distinct_rows and len(set(rows)) < len(rows))
    }


def conflicts(instance: Instance, constraint: Constraint) -> set[RowSet]:
    """What a user is shown: a whole violated group of a key or dependency, and each edge of a denial."""
    if isinstance(constraint, Declared) and constraint.grouped:
        found = edges(instance, constraint)
        return {frozenset().union(*(other for other in found if other & edge)) for edge in found}
    if not isinstance(constraint, Dependency):
        return edges(instance, constraint)
    return {frozenset(group) for group in _groups(instance, constraint) if _violating_pairs(constraint, group)}


def _ranks(instance: Instance) -> dict[Row, tuple[Any, ...]]:
    """Higher is better. Tables that no constraint links never compete, so any order between them will do."""
    every_edge = [edge for constraint in instance.constraints for edge in edges(instance, constraint)]
    stored, alone = frozenset(instance.rows), {row for edge in every_edge if len(edge) == 1 for row in edge}
    in_no_repair = stored - _supported(stored - alone, needs(instance))
    counted = [edge for edge in every_edge if not edge & in_no_repair]

    def rank(row: Row) -> tuple[Any, ...]:
        if row.table not in instance.preferences:
            return ("",)
        expression = instance.preferences[row.table]
        if expression is None:
            return ("majority", -sum(row in edge for edge in counted))
        value = expression.of(row.values)
        return ("",) if value is None else (type(value).__name__, value)

    return {row: rank(row) for row in instance.rows}


def _maximal_extensions(kept: RowSet, rows: Sequence[Row], rivals: dict[Row, list[RowSet]]) -> Iterator[RowSet]:
    """Every way to add some of `rows` to `kept` without a violation, such that no more of them can be added."""

    def blocked(row: Row, by: RowSet) -> bool:
        return any(others <= by for others in rivals[row])

    consistent = [kept.union(row for row in rows if not rivals[row])]
    for row in rows:
        if rivals[row]:
            consistent += [subset | {row} for subset in consistent if not blocked(row, subset)]
    return (subset for subset in consistent if all(row in subset or blocked(row, subset) for row in rows))


def _with_parents(
    rows: Sequence[Row], rivals: dict[Row, list[RowSet]], ranks: dict[Row, Any], needed: Sequence[tuple[Row, RowSet]]
) -> list[RowSet]:
    """The maximal sets under foreign keys, if each row that they drop has lost to no lower rank, or has no parent.

    Each lies in a maximal set without an edge, and is all of that set that has parents.
    """
    consistent = list(
        dict.fromkeys(_supported(kept, needed) for kept in _maximal_extensions(frozenset(), rows, rivals))
    )

    def is_excused(row: Row, kept: RowSet) -> bool:
        beaten = any(others <= kept and all(ranks[r] >= ranks[row] for r in others) for others in rivals[row])
        return beaten or any(child is row and not parents & (kept | {row}) for child, parents in needed)

    maximal = [kept for kept in consistent if not any(kept < other for other in consistent)]
    return [kept for kept in maximal if all(row in kept or is_excused(row, kept) for row in rows)]


def leads_back(instance: Instance) -> bool:
    """Whether references lead from a conflict back into it, where a call may refuse."""
    every_edge = [edge for c in instance.constraints for edge in edges(instance, c) if len(edge) > 1]
    needed = [(row, parents) for row, parents in needs(instance) if row not in parents]

    def reach(rows: RowSet) -> RowSet:
        more = rows.union(*(e for e in every_edge if e & rows), *(parents for row, parents in needed if row in rows))
        return rows if more == rows else reach(more)

    return any(edge & reach(parents) and row in reach(edge) for row, parents in needed for edge in every_edge)


@lru_cache(maxsize=8)
def repairs(instance: Instance) -> list[RowSet]:
    """The preferred repairs: rank by rank from the top, each rank adds a maximal consistent set."""
    rivals: dict[Row, list[RowSet]] = {row: [] for row in instance.rows}
    for constraint in instance.constraints:
        for edge in edges(instance, constraint):
            for row in edge:
                rivals[row].append(edge - {row})
    ranks = _ranks(instance)
    if needed := needs(instance):
        return _with_parents(instance.rows, rivals, ranks, needed)
    found: list[RowSet] = [frozenset()]
    for level in sorted(set(ranks.values()), reverse=True):
        rows = [row for row in instance.rows if ranks[row] == level]
        found = [extended for kept in found for extended in _maximal_extensions(kept, rows, rivals)]
    return found
