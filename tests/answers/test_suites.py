"""TPC-H and TPC-DS against each repair, with three conflicts in rows that each query depends on."""

import itertools
import re
import subprocess
from contextlib import suppress

import pytest
from psycopg import Rollback
from psycopg.errors import CardinalityViolation, DivisionByZero

from benches.measure import bag
from benches.model import call
from benches.repairs import DELIVERY, without_limit
from benches.suite_data import TPCDS, TPCH, columns_of
from harness import ROOT
from harness.checks import column, rows, value

SCALE = 0.01
CONFLICTS = 3
# The most sets of twins that are tried for one on which the repairs disagree.
ATTEMPTS = 4
# A short run takes queries of TPC-DS that are so far apart, until so many have had rows.
STRIDE = 17
WITH_ROWS = 4


def result(db, query):
    return set(bag(rows(db, query)))


def on_views(db, query, conditions):
    """The query's rows where each of these tables has only the rows that meet its condition. No constraint applies.

    None if the query fails on those rows.
    """
    with suppress(CardinalityViolation, DivisionByZero), db.transaction(force_rollback=True):
        for table, condition in conditions.items():
            db.execute(f"CREATE TEMP VIEW {table} AS SELECT * FROM public.{table} WHERE {condition}")
        return result(db, query)


def first_that_matters(db, query, table, whole, from_end):
    """By bisection, the first row at which leaving out the table's first rows, or its last, changes the result."""
    places = column(db, f"SELECT ctid::text FROM {table} ORDER BY {table}.ctid {'DESC' if from_end else ''}")
    low, high = 0, len(places)
    while low < high:
        middle = (low + high) // 2
        rest = f"ctid {'<' if from_end else '>'} '{places[middle]}'"
        low, high = (middle + 1, high) if on_views(db, query, {table: rest}) == whole else (low, middle)
    return places[low] if low < len(places) else None


def add_twin(db, table, key, place, number):
    """Stores the row's key again, with every other column from another row. Returns the places of the two."""
    names = [each.name for each in db.execute(f"TABLE {table} LIMIT 0").description]
    taken = [
        f"{'a' if name in key.split(', ') or at % 2 == number % 2 else 'b'}.{name}" for at, name in enumerate(names)
    ]
    other = f"SELECT * FROM {table} WHERE {DELIVERY} = 1 ORDER BY md5(ctid::text || '{place}{number}') LIMIT 1"
    twin = f"INSERT INTO {table} SELECT {', '.join(taken)} FROM {table} a, ({other}) b WHERE a.ctid = '{place}'"
    return place, value(db, f"{twin} RETURNING ctid::text")


def results_with_twins(db, keys, query, placed, attempt):
    """Gives each of the `placed` rows a twin, and returns the query's result on each repair."""
    twins = [(table, add_twin(db, table, keys[table], place, n + attempt)) for n, (table, place) in enumerate(placed)]
    results = []
    for dropped in itertools.product(*(pair for _, pair in twins)):
        conditions = dict.fromkeys((table for table, _ in twins), "true")
        for (table, _), place in zip(twins, dropped, strict=True):
            conditions[table] += f" AND ctid <> '{place}'"
        results.append(on_views(db, query, conditions))
    return results


def check(db, keys, query):
    """Whether the repairs disagree on the query. None if it has no rows for them to disagree on."""
    tables = [table for table in keys if re.search(rf"\b{table}\b", query)]
    whole, placed = result(db, query), []
    for from_end, table in itertools.product((False, True), tables if whole else ()):
        place = len(placed) < CONFLICTS and first_that_matters(db, query, table, whole, from_end)
        if place and (table, place) not in placed:
            placed.append((table, place))
    for attempt in range(ATTEMPTS):
        with db.transaction() as twins:
            if attempt >= ATTEMPTS / 2:
                # Without the rows before it, the result hangs on the first row that matters.
                db.execute("DELETE FROM {} WHERE ctid < '{}'".format(*placed[0]))
            results = results_with_twins(db, keys, query, placed, attempt)
            is_contested = None not in results and any(each != results[0] for each in results)
            if placed and not is_contested and attempt + 1 < ATTEMPTS:
                raise Rollback(twins)
            break
    if None in results:
        print("The query fails on a repair, so it has no answers to compare")
        return False
    for table in tables:
        db.execute("SELECT cqa_add_key(%s, %s::text)", [table, keys[table]])
    columns, certain, possible = columns_of(db, query), set.intersection(*results), set.union(*results)
    assert result(db, call(query, columns)) == certain
    assert result(db, call(query, columns, "cqa_possible")) == possible
    return certain != possible if placed else None


def slice_of(suite, queries):
    """The queries of a short run, in order. Those of TPC-DS, which has many, start where the commit's hash says."""
    numbers = list(queries)
    if suite is TPCH:
        return numbers[1::3]
    commit = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True, check=False)
    first = int(commit.stdout or "1", 16)
    return [numbers[(first + STRIDE * step) % len(numbers)] for step in range(len(numbers))]


@pytest.mark.parametrize(("suite", "least"), [(TPCH, 0.8), (TPCDS, 0.4)], ids=["tpch", "tpcds"])
def test_the_suite_agrees_with_each_repair(db, suite, least, request):
    queries = suite.queries()
    is_short = request.config.getoption("cases") < 10_000
    suite.load(SCALE, db)
    db.execute("ANALYZE; SET jit = off; SET max_parallel_workers_per_gather = 0; SET cqa.max_repairs = 1000")
    keys, outcomes = suite.keys(), {}
    for number in slice_of(suite, queries) if is_short else queries:
        print(f"query {number}")
        with db.transaction(force_rollback=True):
            outcome = check(db, keys, without_limit(queries[number]).rstrip(";"))
        if outcome is not None or not is_short or suite is TPCH:
            outcomes[number] = bool(outcome)
        # Some slices start with few queries on which repairs can disagree. Those go on until they have as many.
        if is_short and suite is TPCDS and len(outcomes) >= WITH_ROWS and sum(outcomes.values()) >= least * WITH_ROWS:
            break
    note = f"{suite.name}: the repairs disagree on {sum(outcomes.values())} of the queries {list(outcomes)}"
    request.node.user_properties.append(("note", note))
    assert sum(outcomes.values()) >= least * (WITH_ROWS if is_short and suite is TPCDS else len(outcomes)) > 0
