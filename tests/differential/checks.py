"""One check for each function of the extension. A check returns quietly, or raises Mismatch or the server's error."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal

import psycopg

from differential.cleaning import blame, clean, dropped
from differential.modes import on_uncertain, repaired, views, with_workers
from differential.query import Role
from differential.repairs import RowSet, conflicts, edges, references, repairs
from differential.schema import Constraint, Declared, ForeignKey, literal
from differential.trial import Mismatch, Trial, copies_of, copy_of, from_json, require, require_equal, require_page
from differential.values import Record, json_keys, records, to_json


def _columns(trial: Trial) -> list[tuple[str, str]]:
    return list(zip(trial.expected.names, trial.expected.types, strict=True))


def answers(trial: Trial) -> None:
    require_page(trial.expected.certain(), trial.fetch_records("cqa_answers", _columns(trial)))


def possible(trial: Trial) -> None:
    require_page(trial.expected.possible(), trial.fetch_records("cqa_possible", _columns(trial)))


def classify(trial: Trial) -> None:
    lines = trial.fetch(f"SELECT answer, certain FROM {trial.call('cqa_classify')}")
    actual = [(*from_json(trial.expected.names, answer), certain) for answer, certain in lines]
    require_page(trial.expected.classified(), actual)


def holds(trial: Trial) -> None:
    require_equal([(trial.expected.truth() is True,)], trial.fetch(f"SELECT {trial.call('cqa_holds')}"))


def truth(trial: Trial) -> None:
    require_equal([(trial.expected.truth(),)], trial.fetch(f"SELECT {trial.call('cqa_truth')}"))


def ranges(trial: Trial) -> None:
    require_page(trial.expected.ranges(), trial.fetch_records("cqa_ranges", trial.expected.range_columns()))


def rewrite(trial: Trial) -> None:
    [(text,)] = trial.fetch(f"SELECT {trial.call('cqa_rewrite')}")
    require("cqa_" not in text, "SQL that needs no extension", text)
    try:
        actual = records(trial.execute_plain(text))
    except psycopg.Error as error:
        raise Mismatch(f"the rewriting does not run: {error}") from error
    require_page(trial.expected.certain(), actual)


def depends_on_digits(message: str) -> bool:
    """Whether the data, not a construct, forced enumeration: the digits of merged values, or of an average."""
    return "spelled differently" in message or "average is rounded" in message


def explain(trial: Trial) -> None:
    case = trial.case
    [(strategy, reason, details)] = trial.fetch(f"SELECT strategy, reason, details FROM {trial.call('cqa_explain')}")
    if trial.strategy == "auto":
        trial.tally[f"auto chose {strategy}"] += 1
        if "explain" in case.query.promised.get("hypergraph", ()) and not depends_on_digits(f"{reason} {details}"):
            require(strategy != "enumerate", "a strategy that lists no repairs", strategy)
        # An index can make another strategy cheaper, and a pasted one needs subqueries in the rewriting.
        indexed = any(case.instance.table(name).indexes for name in case.constrained_tables)
        indexed |= any(isinstance(constraint, Declared) for constraint in case.instance.constraints)
        if "theorem_2" in case.features and "rewrite" in case.query.promised and not indexed and not case.paths:
            require_equal("rewrite", strategy)
    else:
        require(strategy in (trial.strategy, "plain"), trial.strategy, strategy)
    if not case.constrained_tables:
        require_equal("plain", strategy)
    if not case.query.paging:
        require_equal(len(trial.expected.certain().entries), details["certain"])
    if "theorem_1" in case.features and "solver" not in case.paths and not case.instance.preferences:
        require(details["solver_calls"] == 0, "no solver calls", details["solver_calls"])
    if details["solver_calls"] and trial.strategy == "hypergraph":
        trial.tally["solver called"] += 1


def _in_certain_mode(trial: Trial) -> tuple[psycopg.Cursor[Record], list[Record]]:
    """The query's columns and rows, for some cases through a cursor, which finds them in parts."""
    query = trial.case.query.sql
    if "$1" in query or trial.strategy != "auto" or trial.case.seed % 2:
        cursor = trial.execute_plain(query)
        return cursor, records(cursor)
    with trial.connection.transaction():
        trial.execute(f"DECLARE parts SCROLL CURSOR FOR {query}")
        found = [row for count in (1, 1, 2, "ALL") for row in trial.fetch(f"FETCH {count} parts")]
        cursor = trial.execute("FETCH BACKWARD ALL parts")
        require_equal(repr(found[::-1]), repr(records(cursor)))
        return cursor, found


def mode(trial: Trial) -> None:
    query, expected = trial.case.query, trial.expected
    trial.execute("SET cqa.mode = certain")
    try:
        cursor, actual = _in_certain_mode(trial)
    except psycopg.Error as error:
        # A query around an aggregate or VALUES, or with HAVING, may or may not count as returning one row by its shape.
        may_count = "ungrouped" in trial.case.features or "VALUES" in query.sql
        one_row = query.one_row or (may_count and all(len(r) <= 1 for r in expected.outcomes))
        hint = error.diag.message_hint or ""
        if one_row and expected.contested and ("cqa_ranges" in hint or "cqa_truth" in hint):
            return
        raise
    finally:
        if not trial.connection.broken:
            trial.connection.execute("SET cqa.mode = off")
    require(not (query.one_row and expected.contested), "an error, as the one row differs between repairs", actual)
    pages = expected.in_certain_mode()
    require(any(page.admits(actual) for page in pages), pages[0].example(), actual)
    exact = all(output.exact for output in query.body.outputs)
    if exact:
        spellings = expected.spellings()
        require(Counter(map(repr, actual)) <= spellings, f"spellings among {sorted(spellings)}", actual)
    if trial.strategy == "auto" and expected.results.stored is not None:
        _compare_with_mode_off(trial, cursor, actual, exact)


def _compare_with_mode_off(trial: Trial, cursor: psycopg.Cursor[Record], actual: list[Record], exact: bool) -> None:
    trial.statements.append("SET cqa.mode = off")
    plain = trial.execute_plain(trial.case.query.sql)
    require_equal(*([(c.name, c.type_display) for c in each.description or []] for each in (plain, cursor)))
    # A page that cuts through ties is not determined; the oracle has checked it above.
    if "consistent" in trial.case.features and not trial.case.query.paging:
        rows = records(plain)
        require(
            Counter(map(repr, rows)) == Counter(map(repr, actual)) if exact else Counter(rows) == Counter(actual),
            rows,
            actual,
        )


def _explain_absence(trial: Trial, argument: str, having_it: set[RowSet]) -> None:
    instance = trial.case.instance
    call = trial.call("cqa_why_not", argument)
    lines = trial.fetch(f"SELECT action, relation::text, row_data, constraint_name FROM {call}")
    if len(having_it) == len(repairs(instance)):
        require_equal([], lines)
        return
    if not having_it:
        require_equal(["never"], [line[0] for line in lines])
        return
    require(all(line[0] in ("keep", "drop") for line in lines), "lines to keep and to drop", lines)
    keep, drop = (Counter(copy_of(*line[1:3]) for line in lines if line[0] == action) for action in ("keep", "drop"))
    stored = copies_of(instance.rows)
    agreeing = [
        repair for repair in repairs(instance) if keep <= copies_of(repair) and drop <= stored - copies_of(repair)
    ]
    require(bool(agreeing), "lines that some repair agrees with", lines)
    require(having_it.isdisjoint(agreeing), "lines such that each repair which agrees lacks the answer", lines)
    involved = {c.name: copies_of(row for edge in edges(instance, c) for row in edge) for c in instance.constraints}
    involved |= {c.name: copies_of(references(instance, c)) for c in instance.constraints if isinstance(c, ForeignKey)}
    for action, relation, values, name in lines:
        if action == "drop":
            require(
                copy_of(relation, values) in involved.get(name, ()), "a constraint that the dropped row violates", lines
            )
    trial.tally["absences explained"] += 1


def why_not(trial: Trial) -> None:
    expected = trial.expected
    if trial.case.query.one_row and expected.types == ["boolean"]:
        _explain_absence(trial, "NULL", expected.repairs_with((True,)))
        return
    known = list(expected.first_places)
    only_stored = [row[: trial.case.query.width] for row in expected.results.stored or []]
    made_up = [(Decimal(99), *answer[1:]) for answer in known if isinstance(answer[0], Decimal)]
    chosen = [answer for answer in known if not expected.is_certain(answer)][-2:]
    chosen += [answer for answer in known if expected.is_certain(answer)][:1]
    chosen += [answer for answer in only_stored + made_up if answer not in known][:1]
    for answer in chosen:
        _explain_absence(trial, literal(to_json(json_keys(expected.names), answer)), expected.repairs_with(answer))


def repair(trial: Trial) -> None:
    instance = trial.case.instance
    actual = Counter(
        copy_of(table.name, values)
        for table in instance.tables
        for values in trial.fetch(f"SELECT * FROM cqa_repair(NULL::{table.name})")
    )
    require(actual in map(copies_of, repairs(instance)), "a preferred repair", sorted(actual.elements()))


def summary(trial: Trial) -> None:
    instance = trial.case.instance
    expected = []
    for constraint in instance.constraints:
        found = conflicts(instance, constraint)
        total = sum(row.table in constraint.tables for row in instance.rows)
        expected.append((constraint.name, len(found), len(frozenset().union(*found)), total))
    require_equal(sorted(expected), sorted(trial.fetch("SELECT * FROM cqa_summary()")))


def _list_conflicts(trial: Trial, argument: str, constraints: Iterable[Constraint]) -> None:
    groups = defaultdict(list)
    lines = trial.fetch(f"SELECT constraint_name, conflict, relation::text, row_data FROM cqa_conflicts({argument})")
    for name, number, relation, values in lines:
        groups[name, number].append(copy_of(relation, values))
    found = [(c.name, rows) for c in constraints for rows in conflicts(trial.case.instance, c)]
    expected = [(name, sorted(copies_of(rows).elements())) for name, rows in found]
    require_equal(sorted(expected), sorted((name, sorted(rows)) for (name, _), rows in groups.items()))


def listed_conflicts(trial: Trial) -> None:
    instance = trial.case.instance
    _list_conflicts(trial, "", instance.constraints)
    table = instance.tables[trial.case.seed % 2].name
    _list_conflicts(trial, literal(table), instance.constraints_on(table))


def workers(trial: Trial) -> None:
    with with_workers(trial):
        classify(trial)
        summary(trial)


Check = Callable[[Trial], None]

# These run under every strategy.
QUERY_CHECKS: Mapping[str, Check] = {
    check.__name__: check
    for check in (answers, possible, classify, holds, truth, ranges, why_not, blame, explain, mode, on_uncertain)
}
# These take no strategy.
OTHER_CHECKS: Mapping[str, Check] = {
    "rewrite": rewrite,
    "repair": repair,
    "repaired": repaired,
    "views": views,
    "dropped": dropped,
    "clean": clean,
    "summary": summary,
    "workers": workers,
    "conflicts": listed_conflicts,
}


def applies(name: str, trial: Trial) -> bool:
    """Whether the check has a meaning for the case."""
    query = trial.case.query
    if name == "ranges":
        return any(role is not Role.GROUP for role in query.roles[: query.width])
    if name == "why_not":
        return not query.paging
    if name == "workers":
        return trial.case.seed % 5 == 0
    # These do not depend on the query, so a few cases of each instance are enough.
    return name not in ("repair", "dropped", "clean", "summary", "conflicts") or trial.case.seed % 3 == 0
