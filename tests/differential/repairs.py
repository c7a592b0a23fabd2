"""Conflicts and repairs, straight from their definitions and with no regard for speed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product
from typing import Any

from differential.schema import Constraint, Denial, Dependency, Instance, Row

RowSet = frozenset[Row]


def _groups(instance: Instance, dependency: Dependency) -> list[list[Row]]:
    groups = defaultdict(list)
    for row in instance.rows_of(dependency.table):
        left = tuple(row.values[column] for column in dependency.left)
        if None not in left:
            groups[left].append(row)
    return list(groups.values())


def _violating_pairs(dependency: Dependency, group: Sequence[Row]) -> list[RowSet]:
    return [
        frozenset((one, other))
        for one, other in combinations(group, 2)
        if dependency.right is None or any(one.values[column] != other.values[column] for column in dependency.right)
    ]


def edges(instance: Instance, constraint: Constraint) -> set[RowSet]:
    """Each set of rows that violates the constraint. One row may stand for several aliases of a denial."""
    if isinstance(constraint, Dependency):
        return {pair for group in _groups(instance, constraint) for pair in _violating_pairs(constraint, group)}
    choices = product(*map(instance.rows_of, constraint.tables))
    return {frozenset(rows) for rows in choices if constraint.condition.holds([row.values for row in rows])}


def conflicts(instance: Instance, constraint: Constraint) -> set[RowSet]:
    """What a user is shown: a whole violated group of a key or dependency, and each edge of a denial."""
    if isinstance(constraint, Denial):
        return edges(instance, constraint)
    return {frozenset(group) for group in _groups(instance, constraint) if _violating_pairs(constraint, group)}


def _ranks(instance: Instance) -> dict[Row, tuple[Any, ...]]:
    """Higher is better. Tables that no constraint links never compete, so any order between them will do."""
    every_edge = [edge for constraint in instance.constraints for edge in edges(instance, constraint)]
    in_no_repair = {row for edge in every_edge if len(edge) == 1 for row in edge}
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


@lru_cache(maxsize=8)
def repairs(instance: Instance) -> list[RowSet]:
    """The preferred repairs: rank by rank from the top, each rank adds a maximal consistent set."""
    rivals: dict[Row, list[RowSet]] = {row: [] for row in instance.rows}
    for constraint in instance.constraints:
        for edge in edges(instance, constraint):
            for row in edge:
                rivals[row].append(edge - {row})
    ranks = _ranks(instance)
    found: list[RowSet] = [frozenset()]
    for level in sorted(set(ranks.values()), reverse=True):
        rows = [row for row in instance.rows if ranks[row] == level]
        found = [extended for kept in found for extended in _maximal_extensions(kept, rows, rivals)]
    return found
