"""Checks on two repairs, for queries whose certain answers nothing but the extension can find at this size.

A table's last column, `delivery`, is 1 in a key's only row, and 0 and 2 in the two rows of a key that has two.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from benches.measure import Failure, bag
from benches.model import Answers
from harness import Connection

DELIVERY = "delivery"
# By schema: the rows that its views show.
_REPAIRS = {"first_rows": f"{DELIVERY} < 2", "second_rows": f"{DELIVERY} > 0"}
_LIMIT = re.compile(r"\bLIMIT (\d+)\s*;?\s*$", re.IGNORECASE)


def add_repairs(connection: Connection, tables: Iterable[str]) -> None:
    for table in tables:
        for schema, condition in _REPAIRS.items():
            connection.execute(f"CREATE SCHEMA IF NOT EXISTS {schema}")
            connection.execute(f"CREATE VIEW {schema}.{table} AS SELECT * FROM public.{table} WHERE {condition}")


def without_limit(query: str) -> str:
    return _LIMIT.sub("", query)


def _rows_in(schema: str, query: str, connection: Connection) -> set[tuple[Any, ...]]:
    connection.execute(f"SET search_path = {schema}")
    return set(bag(connection.execute(query).fetchall()))


def _require_within(schema: str, answers: Answers, rows: set[tuple[Any, ...]]) -> None:
    if extra := set(answers) - rows:
        raise Failure(f"the repair {schema} lacks {list(extra)[:3]}")


def in_both_repairs(query: str, connection: Connection, answers: Answers) -> None:
    """No answer is missing from either repair."""
    for schema in _REPAIRS if answers else ():
        _require_within(schema, answers, _rows_in(schema, without_limit(query), connection))


def of_the_first_repair(query: str, connection: Connection, answers: Answers) -> None:
    """The answers are those of the first rows. Of a page that ties may cut anywhere, there are enough."""
    rows, limit = _rows_in("first_rows", without_limit(query), connection), _LIMIT.search(query)
    _require_within("first_rows", answers, rows)
    if len(set(answers)) != min(len(rows), int(limit[1]) if limit else len(rows)):
        raise Failure(f"there are {len(set(answers))} answers, and the one repair has {len(rows)}")


def around_both_repairs(query: str, names: Sequence[str], connection: Connection, ranges: Answers) -> None:
    """Each group's values in either repair lie in its ranges, whose columns have these `names`."""
    starts = [at for at, name in enumerate(names[:-1]) if not (name.endswith("_max") and names[at - 1][-4:] == "_min")]
    measures = {column: at for column, at in enumerate(starts) if names[at].endswith("_min")}
    groups = {tuple(row[at] for at in starts if at not in measures.values()): row for row in ranges}
    for schema in _REPAIRS:
        found = set()
        for row in _rows_in(schema, without_limit(query), connection):
            group = tuple(value for column, value in enumerate(row) if column not in measures)
            found.add(group)
            if group not in groups and not _LIMIT.search(query):
                raise Failure(f"the group {group} of the repair {schema} has no ranges")
            for column, at in measures.items() if group in groups else ():
                if row[column] is not None and not groups[group][at] <= row[column] <= groups[group][at + 1]:
                    raise Failure(f"{row} of the repair {schema} is outside {groups[group]}")
        _require_within(schema, (group for group, row in groups.items() if row[-1]), found)
