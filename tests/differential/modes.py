"""The checks of `cqa.on_uncertain`, of mode `repaired` and of views."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg

from differential.expected import Expected
from differential.trial import Trial, require


@contextmanager
def _set(trial: Trial, **settings: str) -> Iterator[None]:
    trial.execute("; ".join(f"SET cqa.{name} = {value}" for name, value in settings.items()))
    try:
        yield
    finally:
        if not trial.connection.broken:
            trial.execute("; ".join(f"RESET cqa.{name}" for name in settings))


def _omits(expected: Expected) -> set[bool]:
    """Whether mode `certain` leaves out a copy before the end of its page. A tie with the last row may go either way."""
    query = expected.query
    if query.limit is None:
        return {expected.contested}
    right, end = set(), query.offset + query.limit
    for identity in expected.identities():
        places = defaultdict(list)
        for row in expected.occurrences(identity):
            places[row[: query.width]].append(expected.place(row))
        kept, omitted = [], []
        for answer, own in places.items():
            copies = Counter(counts[answer] for counts in expected.counts)
            kept += sorted(own)[: min(copies)]
            omitted += sorted(own)[min(copies) : max(copies)]
        if not omitted or not end or len(kept) < end:
            right.add(bool(omitted) and end > 0)
        else:
            last = sorted(kept)[end - 1]
            right |= {min(omitted) < last, min(omitted) <= last}
    return right


def on_uncertain(trial: Trial) -> None:
    with _set(trial, mode="certain", on_uncertain="error"):
        try:
            trial.execute_plain(trial.case.query.sql)
            reported = False
        except psycopg.Error as error:
            hint = error.diag.message_hint or ""
            # The check `mode` judges the error for a query that must return one row.
            if "cqa_truth" in hint:
                return
            if error.sqlstate != "21000" or "cqa_blame" not in hint:
                raise
            reported = True
    right = _omits(trial.expected)
    require(reported in right, f"an error: {right}", reported)
    if trial.expected.contested and not reported:
        trial.tally["omissions beyond the page"] += 1
