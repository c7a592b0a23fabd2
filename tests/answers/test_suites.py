"""TPC-H and TPC-DS against each repair, with three conflicts in rows that each query depends on."""

import itertools
import re
from contextlib import suppress

import pytest
from psycopg.errors import CardinalityViolation, DivisionByZero

from benches.measure import bag
from benches.model import call
from benches.repairs import DELIVERY, without_limit
from benches.suite_data import TPCDS, TPCH, columns_of
from harness.checks import column, rows, value

SCALE = 0.01
CONFLICTS = 3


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
    other = f"SELECT * FROM {table} WHERE {DELIVERY} = 1 ORDER BY md5(ctid::text || '{place}') LIMIT 1"
    twin = f"INSERT INTO {table} SELECT {', '.join(taken)} FROM {table} a, ({other}) b WHERE a.ctid = '{place}'"
    return place, value(db, f"{twin} RETURNING ctid::text")


def check(db, keys, query):
    """Whether the repairs disagree on the query."""
    tables = [table for table in keys if re.search(rf"\b{table}\b", query)]
    whole, placed = result(db, query), []
    for from_end, table in itertools.product((False, True), tables if whole else ()):
        place = len(placed) < CONFLICTS and first_that_matters(db, query, table, whole, from_end)
        if place and (table, place) not in placed:
            placed.append((table, place))
    twins = [(table, add_twin(db, table, keys[table], place, n)) for n, (table, place) in enumerate(placed)]
    results = []
    for dropped in itertools.product(*(pair for _, pair in twins)):
        conditions = dict.fromkeys((table for table, _ in twins), "true")
        for (table, _), place in zip(twins, dropped, strict=True):
            conditions[table] += f" AND ctid <> '{place}'"
        results.append(on_views(db, query, conditions))
    if None in results:
        print("The query fails on a repair, so it has no answers to compare")
        return False
    for table in tables:
        db.execute("SELECT cqa_add_key(%s, %s::text)", [table, keys[table]])
    columns, certain, possible = columns_of(db, query), set.intersection(*results), set.union(*results)
    assert result(db, call(query, columns)) == certain
    assert result(db, call(query, columns, "cqa_possible")) == possible
    return certain != possible


@pytest.mark.parametrize(("suite", "least"), [(TPCH, 0.7), (TPCDS, 0.4)], ids=["tpch", "tpcds"])
def test_the_suite_agrees_with_each_repair(db, suite, least, request):
    queries = suite.queries()
    if request.config.getoption("cases") < 10_000:
        queries = dict(list(queries.items())[1 :: len(queries) // 6])
    suite.load(SCALE, db)
    db.execute("ANALYZE; SET jit = off; SET max_parallel_workers_per_gather = 0; SET cqa.max_repairs = 1000")
    keys, contested = suite.keys(), 0
    for number, query in queries.items():
        print(f"query {number}")
        with db.transaction(force_rollback=True):
            contested += check(db, keys, without_limit(query).rstrip(";"))
    print(f"The repairs disagree on {contested} of {len(queries)} queries")
    assert contested >= least * len(queries)
