"""The checks of cqa_blame, cqa_dropped, cqa_clean and cqa_undo."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import combinations

from differential.repairs import RowSet, conflicts, edges, references, repairs
from differential.schema import ForeignKey, Instance, Layout, Row
from differential.trial import Copy, Trial, copies_of, copy_of, require, require_equal


def blame(trial: Trial) -> None:
    instance, query = trial.case.instance, trial.case.query
    lines = trial.fetch(
        f"SELECT answers, constraint_name, conflict, relation::text, row_data FROM {trial.call('cqa_blame')}"
    )
    reaches = [line[0] for line in lines]
    require(reaches == sorted(reaches, reverse=True) and 0 not in reaches, "counts that fall, and are not 0", lines)
    listed: dict[tuple[int, str, int], Counter[Copy]] = defaultdict(Counter)
    for reach, name, number, relation, values in lines:
        listed[reach, name, number][copy_of(relation, values)] += 1

    answers = {
        repair: {row[: query.width] for row in rows} for repair, rows in trial.expected.results.by_repair.items()
    }
    uncertain = set.union(*answers.values()) - set.intersection(*answers.values())
    # A group can differ between repairs and leave the answers the same, and one group can give many answers.
    by_answer = not {"aggregate", "enumerated"} & trial.case.features
    known = [(constraint.name, rows) for constraint in instance.constraints for rows in conflicts(instance, constraint)]
    settled: set[Row] = set()
    for (reach, name, _), shown in listed.items():
        meant = [rows for other, rows in known if other == name and copies_of(rows) == shown]
        require(any(len({repair & rows for repair in answers}) > 1 for rows in meant), "undecided conflicts", lines)
        settled.update(*meant)
        if by_answer and "count(" not in query.sql:
            flips = (answers[a] ^ answers[b] for a, b in combinations(answers, 2) if a ^ b <= meant[0])
            least = len(set().union(*flips))
            require(least <= reach <= len(uncertain), f"a count from {least} to {len(uncertain)}", lines)

    by_settlement: dict[RowSet, set[tuple[object, ...]]] = {}
    for repair, result in answers.items():
        is_same = by_settlement.setdefault(repair & settled, result) == result
        require(is_same, "conflicts that leave no uncertain answer, however they are settled", lines)


def _certainly_dropped(instance: Instance, table: str) -> Counter[Copy]:
    most: Counter[Copy] = Counter()
    for repair in repairs(instance):
        most |= copies_of(repair)
    return copies_of(instance.rows_of(table)) - most


def _rows(trial: Trial, table: str, source: str) -> Counter[Copy]:
    return Counter(copy_of(table, values) for values in trial.fetch(f"SELECT * FROM {source}"))


def _repair(trial: Trial, table: str) -> Counter[Copy]:
    return _rows(trial, table, f"cqa_repair(NULL::{table})")


def dropped(trial: Trial) -> None:
    instance = trial.case.instance
    kept = sum((_repair(trial, table.name) for table in instance.tables), Counter[Copy]())
    violations = {c.name: [copies_of(edge) for edge in edges(instance, c)] for c in instance.constraints}
    for key in (c for c in instance.constraints if isinstance(c, ForeignKey)):
        needs = references(instance, key).items()
        violations[key.name] = [copies_of([row]) for row, parents in needs if not copies_of(parents) & kept]
    for table in (table.name for table in instance.tables):
        lines = trial.fetch(f"SELECT * FROM cqa_dropped(NULL::{table})")
        require_equal(copies_of(instance.rows_of(table)) - kept, Counter(copy_of(table, line[0]) for line in lines))
        certain = Counter(copy_of(table, line[0]) for line in lines if line[3])
        require_equal(_certainly_dropped(instance, table), certain)
        for loser, winner, name, _ in lines:
            named = Counter(copy_of(table, row) for row in (loser, winner) if row is not None)
            available = kept + Counter([copy_of(table, loser)])
            is_reason = any(named <= edge <= available for edge in violations[name])
            require(is_reason, "a constraint that the row violates together with kept rows", lines)
            trial.tally["winners named"] += winner is not None


def _undecided(instance: Instance, table: str, remaining: Counter[Copy]) -> int:
    """How many of the table's rows some repairs keep and some do not, if only these are left."""
    left = remaining.copy()

    def stays(row: Row) -> bool:
        [copy] = copies_of([row])
        left[copy] -= 1
        return row.table != table or left[copy] >= 0

    kept = repairs(replace(instance, rows=tuple(row for row in instance.rows if stays(row))))
    return sum(row.table == table for row in frozenset[Row]().union(*kept) - frozenset.intersection(*kept))


def clean(trial: Trial) -> None:
    instance, break_ties = trial.case.instance, trial.case.seed % 2 == 0
    changeable = [t.name for t in instance.tables if t.layout not in (Layout.MATERIALIZED, Layout.UNION_VIEW)]
    if "copy" in trial.case.paths:
        return
    # Cleaning a parent changes its children, which tests/cleaning/test_clean.py looks at.
    parents = {key.parent for key in instance.constraints if isinstance(key, ForeignKey)}
    for table in sorted(set(changeable) - parents):
        stored = copies_of(instance.rows_of(table))
        remaining = _repair(trial, table) if break_ties else stored - _certainly_dropped(instance, table)
        deleted = stored.total() - remaining.total()
        counts = {"deleted": deleted, "undecided": _undecided(instance, table, remaining)}
        with trial.connection.transaction(force_rollback=True):
            lines = trial.fetch(f"SELECT action, count FROM cqa_clean('{table}', 'log', {break_ties})")
            require_equal(remaining, _rows(trial, table, table))
            require_equal([line for line in counts.items() if line[1]], lines)
            require_equal(
                [("restored", deleted)] * (deleted > 0), trial.fetch("SELECT action, count FROM cqa_undo('log')")
            )
            require_equal(stored, _rows(trial, table, table))
        trial.tally["rows cleaned"] += deleted
