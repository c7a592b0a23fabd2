"""Memory, depth and width: a call that asks too much gets an error, and gives back what it took."""

import random
import shutil
import sys

import pytest

from harness import reductions, workloads
from harness.checks import certain, error, outcome, query_calls, rows, value
from harness.workloads import BILLION_EDGES, PAIRS, process_bytes

MB = 1 << 20
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the backend's memory from /proc")


@pytest.fixture(autouse=True)
def _end_a_call_that_no_limit_ends(db):
    db.execute("SET statement_timeout = '1min'")


def assert_stops_at_the_limit(db, statement, limit):
    db.execute(f"SELECT cqa_holds('SELECT'); SET cqa.max_memory = '{limit}MB'")
    before = process_bytes(db, "VmHWM")
    failure = error(db, statement)
    assert (failure.sqlstate, "cqa.max_memory" in failure.message_primary) == ("54000", True)
    # The server's own executor and the pages of the table come on top.
    assert process_bytes(db, "VmHWM") - before < (limit + 24) * MB


@on_linux
@pytest.mark.parametrize("condition", BILLION_EDGES.values(), ids=BILLION_EDGES)
def test_a_billion_edges_end_at_the_memory_limit(db, condition):
    db.execute(f"{PAIRS}; SELECT cqa_add_denial('t x, t y', '{condition}')")
    for statement in ["cqa_answers('TABLE t')", "cqa_summary()", "cqa_repair(NULL::t)"]:
        assert_stops_at_the_limit(db, f"SELECT {statement}", 32)


def test_a_billion_edges_that_form_a_group_are_counted_but_not_listed(db):
    db.execute(f"{PAIRS}; SELECT cqa_add_denial('t x, t y', 'x.one = y.one AND x.n <> y.n')")
    db.execute("SET cqa.max_memory = '32MB'; SET temp_file_limit = '100MB'")
    assert certain(db, "SELECT one FROM t") == [1]
    assert value(db, "SELECT conflicts FROM cqa_summary()") == 45000 * 44999 // 2
    assert outcome(db, "SELECT cqa_conflicts()") == "54000"


@on_linux
@pytest.mark.parametrize(
    "query",
    [
        "SELECT a.n, b.n FROM t a, t b",
        "SELECT a.one FROM t a, t b WHERE a.n <> b.n",
        "SELECT repeat(n::text, 10000) FROM t",
        "SELECT to_jsonb(repeat(n::text, 10000)) FROM t",
        "SELECT n FROM t a WHERE NOT EXISTS (SELECT FROM t b WHERE a.n + b.n > 9 AND a.n < b.n)",
        "SELECT generate_series(1, 2000000000 * (SELECT count(*) FROM t WHERE n < 2))",
        "SELECT generate_series(1, 2000000000)",
    ],
)
def test_answers_and_lineage_count(db, query):
    db.execute(f"{PAIRS}; UPDATE t SET m = n / 2; SELECT cqa_add_key('t', '{{m}}')")
    assert_stops_at_the_limit(db, f"SELECT cqa_possible($${query}$$)", 32)


@on_linux
def test_the_solvers_memory_counts(db):
    """Most of what this call takes is the solver's, so the count is true only if it includes that."""
    reduction = reductions.one_key(reductions.random_formula(random.Random(0), 30000, 30000, monotone=True))
    reduction.load(db)
    db.execute("SELECT cqa_holds('SELECT'); SET cqa.debug_paths = solver")
    before, clash = process_bytes(db, "VmHWM"), reduction.sentence.removeprefix("SELECT EXISTS ")
    counted = value(db, "SELECT details->'peak_memory_bytes' FROM cqa_explain(%s)", clash)
    assert 0.5 < (process_bytes(db, "VmHWM") - before) / counted < 1.5
    assert_stops_at_the_limit(db, f"SELECT cqa_holds($${reduction.sentence}$$)", counted // MB // 2)


@pytest.mark.skipif(not shutil.which("prlimit"), reason="needs prlimit")
def test_when_the_system_has_no_memory_only_that_connection_ends(db, database):
    db.execute(f"{PAIRS}; SELECT cqa_add_denial('t x, t y', 'x.n < y.n AND x.m < y.m')")
    with database.connect() as greedy:
        greedy.execute("SELECT cqa_holds('SELECT')")
        room = process_bytes(greedy, "VmSize") + 48 * MB
        database.installation.run_as_server(shutil.which("prlimit"), f"--pid={greedy.info.backend_pid}", f"--as={room}")
        assert outcome(greedy, "SELECT cqa_summary()") == "53200"
    assert value(db, "SELECT count(*) FROM t") == 45000


def nest(depth, pattern, core):
    before, after = pattern.split("{}")
    return before * depth + core + after * depth


def chain(count, pattern, separator):
    return separator.join(pattern.format(n=n, next=n + 1) for n in range(count))


# Queries of any size n, all with the certain answer 3.
LARGE = {
    "subqueries": lambda n: nest(n, "SELECT v FROM ({}) s", "TABLE t"),
    "distinct": lambda n: nest(n, "SELECT DISTINCT v FROM ({}) s", "TABLE t"),
    "exists": lambda n: "SELECT v FROM t WHERE " + nest(n, "EXISTS (SELECT FROM t WHERE k = 2 AND {})", "true"),
    "not in": lambda n: nest(n, "SELECT v FROM t WHERE v + 9 NOT IN ({})", "SELECT 0"),
    "sum": lambda n: f"SELECT v{' + 0' * n} FROM t",
    "not": lambda n: f"SELECT v FROM t WHERE {'NOT NOT ' * n} EXISTS (TABLE t)",
    "and or": lambda n: "SELECT v FROM t WHERE " + nest(n, "(k > 0 AND (k < 0 OR {}))", "EXISTS (TABLE t)"),
    "union": lambda n: chain(n, "SELECT v FROM t", " UNION "),
    "except": lambda n: "SELECT v FROM t EXCEPT " + chain(n, "SELECT -{n} FROM t", " EXCEPT "),
    "conditions": lambda n: "SELECT v FROM t WHERE " + chain(n, "v <> -{n}", " AND "),
    "with twice": lambda n: (
        "WITH w0 AS MATERIALIZED (SELECT v FROM t), "
        + chain(n, "w{next} AS MATERIALIZED (TABLE w{n} UNION TABLE w{n})", ", ")
        + f" TABLE w{n}"
    ),
}
SMALL = "CREATE TABLE t (k int, v int); INSERT INTO t VALUES (1, 1), (1, 2), (2, 3); SELECT cqa_add_key('t', '{k}')"


@pytest.mark.parametrize("shape", LARGE)
def test_a_large_query_is_answered_or_refused(db, shape):
    # A small stack is reached sooner. 42601 is the parser's own limit.
    db.execute(f"{SMALL}; ANALYZE t; SET max_stack_depth = '200kB'; SET jit = off")
    assert certain(db, LARGE[shape](4)) == [3]
    for size in [12, 40, 120, 20000]:
        query = LARGE[shape](min(size, 2000) if shape == "with twice" else size)
        ending = outcome(db, "SELECT cqa_answers(%s)", query)
        assert ending in {"00000", "54000", "54001", "42601"}, size
        assert ending != "00000" or certain(db, query) == [3], size


def test_deep_views(db):
    db.execute(f"{SMALL}; CREATE VIEW v0 AS SELECT v FROM t; {chain(400, 'CREATE VIEW v{next} AS TABLE v{n}', ';')}")
    assert certain(db, "TABLE v400") == [3]
    db.execute("SET max_stack_depth = '100kB'")
    assert outcome(db, "SELECT cqa_answers('TABLE v399')") == "54001"


def test_the_widest_table(db):
    names = [f"c{n}" for n in range(1600)]
    db.execute(f"CREATE TABLE t ({', '.join(f'{name} smallint DEFAULT 0' for name in names)})")
    db.execute("INSERT INTO t (c0, c1599) VALUES (1, 1), (1, 2), (2, 3)")
    db.execute("SELECT cqa_add_fd('t', '{c0}', %s), cqa_add_key('t', %s)", [names[1:], names])
    assert [answer["c1599"] for (answer,) in rows(db, "SELECT to_jsonb(cqa_answers('TABLE t'))")] == [3]
    assert (
        value(db, "SELECT count(*) FROM cqa_conflicts()") == value(db, "SELECT count(*) FROM cqa_repair(NULL::t)") == 2
    )
    widest = f"SELECT *, {', '.join(names[:60])} FROM t"
    assert value(db, "SELECT count(*) FROM cqa_classify(%s) WHERE certain", widest) == 1
    for call in query_calls(db):
        assert outcome(db, call, f"{widest} ORDER BY c1 + 1, c1 + 2, c1 + 3, c1 + 4, c1 + 5") == "54011"


def test_many_tables_in_one_join(db):
    db.execute(SMALL)
    joins = chain(120, "JOIN t t{next} ON t{next}.v = t{n}.v", " ")
    assert certain(db, f"SELECT t0.v FROM t t0 {joins}") == [3]
    assert certain(db, f"SELECT v FROM t WHERE NOT EXISTS (SELECT FROM t t0 {joins} WHERE t0.v = t.v + 1)") == [3]


def test_a_long_chain_of_conflicts(db):
    db.execute("""
        CREATE TABLE t AS SELECT n, n / 2 AS a, (n + 1) / 2 AS b FROM generate_series(1, 100000) n; ANALYZE t;
        SELECT cqa_add_key('t', '{a}'), cqa_add_key('t', '{b}'); SET max_stack_depth = '100kB';
    """)
    assert value(db, "SELECT cqa_holds('SELECT NOT EXISTS (SELECT FROM t HAVING false) AND EXISTS (TABLE t)')")
    db.execute("SELECT cqa_prefer('t', 'n')")
    assert certain(db, "SELECT n FROM t WHERE n < 5") == [2, 4]


@on_linux
def test_memory_stays_flat_over_many_calls(lone_db, request):
    lone_db.execute(workloads.SHORT_CALLS)
    sizes, count = [], request.config.getoption("calls")
    for first in (0, count):
        for number in range(first, first + count):
            statement, sqlstate = workloads.short_call(number)
            assert outcome(lone_db, statement) == sqlstate, statement
            # Caches of different periods fill and are emptied. Left alone, they reach their joint peak at any time.
            if number % 10_000 == 9_999:
                lone_db.execute("ALTER TABLE emp RESET (fillfactor)")
        sizes.append(process_bytes(lone_db, "RssAnon"))
    assert sizes[1] - sizes[0] < MB


@pytest.mark.parametrize("statement", [workloads.short_call(number)[0] for number in (0, 3, 6, 19, 49)])
def test_calls_in_one_transaction_keep_no_memory(lone_db, statement):
    lone_db.execute(workloads.SHORT_CALLS)
    loop = (
        "DO $do$BEGIN FOR i IN 1..300 LOOP BEGIN PERFORM FROM ({}) s; EXCEPTION WHEN data_exception THEN END; END LOOP;"
    )
    used = "SELECT sum(used_bytes) FROM pg_backend_memory_contexts"
    with lone_db.transaction():
        sizes = [lone_db.execute(loop.format(statement) + " END$do$") and value(lone_db, used) for _ in range(3)]
    assert sizes[2] - sizes[1] < 30_000
