"""No query or argument crashes a backend or ends in an internal error. `--rounds` makes the campaign longer."""

import random
from collections import Counter

import psycopg
import pytest
from psycopg import sql

from harness.campaign import SCHEMA, Author
from harness.checks import WAYS, outcome, query_calls, rows

TALLY = "SELECT count(*) FILTER (WHERE certain), count(*) FROM cqa_classify({})"
# Refusals, limits and timeouts; and errors in the data, which a repair can have where the stored rows do not.
EXCUSES = ("0A000", "54", "57014", "21", "22", "23")


@pytest.fixture
def seeds(db, request):
    db.execute(f"{SCHEMA}; SET statement_timeout = '10s'; SET cqa.max_memory = '64MB'; SET cqa.max_repairs = 200")
    db.execute("SET jit = off")
    first = request.config.getoption("seed")
    return range(first, first + request.config.getoption("rounds"))


def is_internal(sqlstate):
    return len(sqlstate) != 5 or sqlstate.startswith(("XX", "58"))


def arguments(db, query):
    return sql.Literal(query).as_string(db) + ", '1'" * ("$1::" in query)


def tally(db, query, way):
    """The numbers of certain and of possible answers, or the error's SQLSTATE."""
    db.execute(f"SET cqa.strategy = {way[0]}; SET cqa.debug_paths = '{way[1]}'")
    try:
        return rows(db, TALLY.format(arguments(db, query)))[0]
    except psycopg.Error as failure:
        return failure.sqlstate or "no connection"


def test_valid_queries_get_the_same_answers_in_every_way(db, seeds):
    failures, seen = [], Counter()
    for seed in seeds:
        author = Author(random.Random(seed))
        query = author.query()
        if outcome(db, f"EXPLAIN {query.replace('$1::', '1::')}") != "00000":
            continue
        results = {way: tally(db, query, way) for way in [WAYS[0], author.rng.choice(WAYS[1:4]), WAYS[4]]}
        counts = [result for result in results.values() if isinstance(result, tuple)]
        errors = [result for result in results.values() if isinstance(result, str) and not result.startswith(EXCUSES)]
        if errors or len(set(counts)) > 1:
            failures.append(f"seed {seed}: {results}\n{query}")
        seen[len(counts)] += 1
    assert not failures, f"{len(failures)} failures:\n" + "\n".join(sorted(failures, key=len)[:10])
    assert seen[3] > len(seeds) / 4


def test_any_query_in_any_function(db, seeds):
    calls, endings = query_calls(db), {}
    for seed in seeds:
        author = Author(random.Random(seed))
        query = (author.query() if seed % 3 else author.damaged(author.query())).replace("$1::", "1::")
        for call in author.rng.sample(calls, 2):
            statement = call.replace("%s", sql.Literal(query).as_string(db))
            ending = outcome(db, statement)
            # PostgreSQL's own planner fails on a few of these queries, and its error passes through.
            if not (is_internal(ending) and outcome(db, f"EXPLAIN {query}") == ending == "XX000"):
                endings.setdefault(ending, statement)
    assert {ending: statement for ending, statement in endings.items() if is_internal(ending)} == {}
    assert {"00000", "42601"} <= set(endings)


def test_any_arguments_to_any_function(db, seeds):
    functions = rows(db, "SELECT proname, pronargs FROM pg_proc WHERE proname ~ '^_?cqa_' ORDER BY 1, 2")
    endings = {}
    for seed in seeds:
        author = Author(random.Random(seed))
        condition = sql.Literal(author.write("bool", 3, ["x", "y"])).as_string(db)
        rank = sql.Literal(author.write(author.rng.choice(["int", "text", "column"]), 3, ["spare"])).as_string(db)
        calls = [
            *(f"{name}({author.arguments(count)})" for name, count in author.rng.sample(functions, 8)),
            f"cqa_answers('SELECT $1::{author.rng.choice(['int', 'pair', 'text[]'])}', {author.arguments(1)})",
            f"cqa_drop_constraint('random', true), cqa_add_denial('spare x, spare y', {condition}, 'random')",
            f"cqa_prefer('spare', {rank})",
            "cqa_repair(NULL::spare)",
        ]
        for call in calls:
            endings.setdefault(outcome(db, f"SELECT {call}"), call)
    assert {ending: call for ending, call in endings.items() if is_internal(ending)} == {}
    assert {"00000", "22023"} <= set(endings)
