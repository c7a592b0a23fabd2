"""The checks of `cqa.on_uncertain`, of mode `repaired` and of views."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg

from differential.dice import Dice
from differential.expected import Expected, Page
from differential.schema import COLUMNS, literal
from differential.trial import Mismatch, Trial, require, require_page
from differential.values import records, show

# The setting that forces a worker has two names.
_WORKERS = """
    SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0; SET LOCAL min_parallel_table_scan_size = 0;
    SELECT set_config(name, 'on', true) FROM pg_settings
     WHERE name IN ('force_parallel_mode', 'debug_parallel_query')"""

_PLANS = """
    LOAD 'auto_explain'; SET LOCAL auto_explain.log_min_duration = 0; SET LOCAL auto_explain.log_nested_statements = on;
    SET LOCAL auto_explain.log_analyze = on; SET LOCAL auto_explain.log_verbose = on;
    SET LOCAL auto_explain.log_level = notice; SET LOCAL client_min_messages = notice"""


_ICU = '"und-x-icu"'

# What a connection may do between two fetches, unless the server refuses it.
_DROP_INDEXES = """
    DO $$ DECLARE index regclass; BEGIN
        FOR index IN SELECT oid FROM pg_class WHERE relnamespace = 'trial'::regnamespace AND relkind IN ('i', 'I') LOOP
            BEGIN EXECUTE 'DROP INDEX ' || index; EXCEPTION WHEN OTHERS THEN NULL; END;
        END LOOP;
    END $$"""
_SWAP_COLUMNS = "ALTER TABLE r RENAME a TO z; ALTER TABLE r RENAME b TO a; ALTER TABLE r RENAME z TO b"


@contextmanager
def _set(trial: Trial, **settings: str) -> Iterator[None]:
    trial.execute("; ".join(f"SET cqa.{name} = {value}" for name, value in settings.items()))
    try:
        yield
    finally:
        if not trial.connection.broken:
            trial.execute("; ".join(f"RESET cqa.{name}" for name in settings))


def _omits(expected: Expected) -> set[bool]:
    """Whether mode `certain` omits a copy before the end of its page. A tie with the last row may go either way."""
    query = expected.query
    if not query.limit:
        return {expected.contested and query.limit is None}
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
        if not omitted or len(kept) < end:
            right.add(bool(omitted))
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
    # A row whose values cannot be listed has no known place in the order, so it counts as being on the page.
    if "bounds" in trial.case.paths and trial.case.query.limit and trial.expected.contested:
        right.add(True)
    require(reported in right, f"an error: {right}", reported)
    if trial.expected.contested and not reported:
        trial.tally["omissions beyond the page"] += 1


def _in_the_repair(trial: Trial) -> Page:
    """The plain query's result on copies of what `cqa_repair` returns."""
    instance, expected = trial.case.instance, trial.expected
    copies = Counter(
        (table.name, show(values))
        for table in instance.tables
        for values in trial.fetch(f"SELECT * FROM cqa_repair(NULL::{table.name})")
    )
    for repair, rows in expected.results.by_repair.items():
        if copies == Counter((row.table, show(tuple(row.values[c] for c in COLUMNS))) for row in repair):
            query = expected.query
            return Page([(expected.place(row), row[: query.width]) for row in rows], query.limit, query.offset)
    raise Mismatch(f"cqa_repair returns no preferred repair: {sorted(copies.elements())}")


def repaired(trial: Trial) -> None:
    page, query = _in_the_repair(trial), trial.case.query.sql
    with _set(trial, mode="repaired"):
        require_page(page, records(trial.execute_plain(query)))
        if trial.case.seed % 6 == 1 and "$1" not in query:
            with trial.connection.transaction():
                trial.execute(_WORKERS)
                require_page(page, trial.fetch(query))
                plan = "".join(line for (line,) in trial.fetch(f"EXPLAIN {query}"))
                trial.tally["repaired by workers"] += "_cqa_in_repair" in plan.partition("Gather")[2]
        if trial.case.seed % 6 in (2, 4) and "$1" not in query:
            _cursor_across(trial, page, _DROP_INDEXES if trial.case.seed % 6 == 2 else _SWAP_COLUMNS)


def _cursor_across(trial: Trial, page: Page, change: str) -> None:
    """A cursor returns the repair of its start, or fails because the names of columns have changed."""
    with trial.connection.transaction(force_rollback=True):
        trial.execute(f"DECLARE c CURSOR FOR {trial.case.query.sql}")
        first = trial.fetch("FETCH 1 c")
        trial.execute(change)
        try:
            require_page(page, first + trial.fetch("FETCH ALL c"))
        except psycopg.errors.SerializationFailure:
            require(change == _SWAP_COLUMNS, "the rest of the rows", "40001")
        trial.tally["cursors across a change"] += 1


@contextmanager
def with_workers(trial: Trial) -> Iterator[None]:
    """Has parallel workers scan for conflicts wherever they can, and counts it if any did."""
    plans: list[str] = []

    def hear(notice: psycopg.errors.Diagnostic) -> None:
        plans.append(notice.message_primary or "")

    trial.connection.add_notice_handler(hear)
    try:
        with trial.connection.transaction():
            trial.execute(f"{_WORKERS}; {_PLANS}; SET LOCAL cpu_operator_cost = 1; SET LOCAL cqa.debug_paths = scan")
            yield
    finally:
        trial.connection.remove_notice_handler(hear)
    trial.tally["scanned by workers"] += any(re.search(r"(?s)Launched: [1-9].*PARTIAL _cqa_group", p) for p in plans)


def _queries_on(trial: Trial) -> Iterator[str]:
    """Queries on `{}` with something to push down, whose results do not depend on how ties are broken."""
    dice, expected = Dice(f"view {trial.case.seed}"), trial.expected
    scalar = ("integer", "bigint", "numeric", "text")
    columns = [number for number, type_ in enumerate(expected.types) if type_ in scalar]
    yield "SELECT EXISTS (SELECT FROM {})"
    if not columns or not expected.first_places:
        return

    def pick() -> tuple[str, str]:
        number = dice.choice(columns)
        value = dice.choice(list(expected.first_places))[number]
        return f'v."{expected.names[number]}"', f"{literal(value)}::{expected.types[number]}"

    def condition() -> str:
        column, value = pick()
        tests = [f"{column} {operator} {value}" for operator in ("=", "=", "<", ">=", "<>")]
        tests += [f"{value} <= {column}", f"{column} IS NULL", f"{column} IN ({value}, {value}, NULL)"]
        if value.endswith("::text"):
            # Here the capital comes after the small letters before it, and under the column's collation before all.
            tests += [f"{column} {operator} upper({value}) COLLATE {_ICU}" for operator in ("<", ">=", "<", ">=")]
            tests += [f"upper({column} COLLATE {_ICU}) > {value}"]
        return dice.choice(tests) if dice.chance(0.8) else f"({dice.choice(tests)} OR NOT ({condition()}))"

    (column, value), where = pick(), f" WHERE {condition()}" * dice.chance(0.5)
    order = dice.choice(["", " DESC", " NULLS FIRST"])
    yield f"SELECT * FROM {{}} v WHERE {condition()}"
    page = f"LIMIT {dice.choice([1, 2])} OFFSET {dice.choice([0, 1])}"
    yield f"SELECT {column} FROM {{}} v{where} ORDER BY 1{order} {page}"
    yield f"SELECT {column} FROM {{}} v WHERE random() < 2 ORDER BY 1{order} {page}"
    yield f"SELECT min({column}), max({pick()[0]}) FROM {{}} v{where}"
    yield f"SELECT x, (SELECT count(*) FROM {{}} v WHERE {column} = x) FROM (VALUES ({value}), (NULL), ({value})) t(x)"


def _collated_page(trial: Trial) -> None:
    """A page does not depend on the type or the collation of a column that it only shows."""
    page = "SELECT {} FROM r ORDER BY a, b, c LIMIT " + str(1 + trial.case.seed % 3)
    with _set(trial, mode="certain"):
        plain, collated = (trial.fetch(page.format(shown)) for shown in ("c || ''", '(c::name) COLLATE "POSIX"'))
    require(plain == collated, plain, collated)


def views(trial: Trial) -> None:
    """A view holds what its mode returns, and a query on it gives what it gives on a copy of the view."""
    query, expected = trial.case.query, trial.expected
    if trial.case.seed % 6 == 3:
        _collated_page(trial)
    if trial.case.seed % 2 or "$1" in query.sql:
        return
    if len(set(expected.names)) < len(expected.names) or "record" in expected.types:
        return
    mode = [None, "certain", "repaired"][trial.case.seed % 3]
    if mode == "certain" and expected.contested and all(len(rows) <= 1 for rows in expected.outcomes):
        # The check `mode` judges the error for a query that must return one row.
        mode = None
    pages = (
        [_in_the_repair(trial)] if mode == "repaired" else expected.in_certain_mode() if mode else [expected.certain()]
    )
    with trial.connection.transaction(force_rollback=True):
        trial.execute(f"SELECT cqa_create_view('sure', $q${query.sql}$q$, {literal(mode)})")
        whole = trial.fetch("TABLE sure")
        require(any(page.admits(whole) for page in pages), pages[0].example(), whole)
        for outer in _queries_on(trial) if not query.paging else ():
            copy = trial.fetch("WITH copy AS MATERIALIZED (TABLE sure) " + outer.replace("{}", "copy"))
            pushed = trial.fetch(outer.replace("{}", "sure"))
            require(Counter(copy) == Counter(pushed), copy, pushed)
            if expected.contested:
                plan = trial.fetch("EXPLAIN " + outer.replace("{}", "sure"))
                trial.tally.update({line.split(":")[0].strip().lower() for (line,) in plan if "Pushed" in line})
