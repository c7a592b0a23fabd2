"""The rows of the results. Each module has a function `cases`."""

from benches.model import Case, Size
from benches.rows import (
    aggregates,
    cleaning,
    declared,
    extremes,
    hard,
    joins,
    lookups,
    mode,
    preferences,
    repaired,
    shapes,
    tpch,
    views,
)


def all_cases(size: Size) -> list[Case]:
    """Every row, in the order of the table."""
    modules = (
        joins,
        shapes,
        lookups,
        mode,
        repaired,
        views,
        extremes,
        aggregates,
        preferences,
        declared,
        cleaning,
        hard,
        tpch,
    )
    return [case for module in modules for case in module.cases(size)]
