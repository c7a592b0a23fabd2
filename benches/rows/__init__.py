"""The rows of the results. Each module has a function `cases`."""

from benches.model import Case, Size
from benches.rows import (
    aggregates,
    analyst,
    cleaning,
    corrections,
    crowds,
    declared,
    extremes,
    hard,
    joins,
    live,
    lookups,
    merging,
    mode,
    pages,
    preferences,
    repaired,
    reports,
    shapes,
    suites,
    tpch,
)

# The rows of one kind can share a table in docs/performance.md.
_KINDS = {
    "joins": (joins.cases, shapes.cases, preferences.cases),
    "pages": (pages.cases,),
    "sweep": (pages.sweep,),
    "lookups": (lookups.cases, mode.cases),
    "repaired": (repaired.cases,),
    "enforced": (live.writes,),
    "tracked": (live.reads,),
    "crowds": (crowds.cases,),
    "aggregates": (aggregates.cases, tpch.cases),
    "reports": (reports.cases,),
    "analyst": (analyst.cases,),
    "suites": (suites.cases, suites.tracked),
    "constraints": (declared.cases,),
    "cleaning": (cleaning.cases, merging.cases, corrections.cases),
    "hard": (extremes.cases, hard.cases),
}


def by_kind(size: Size) -> dict[str, list[Case]]:
    """Every row, in the order of the tables."""
    return {kind: [case for cases in makers for case in cases(size)] for kind, makers in _KINDS.items()}
