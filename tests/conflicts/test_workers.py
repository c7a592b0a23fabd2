"""Scans for conflicts that parallel workers share find what a serial scan finds."""

import pytest

from harness.checks import outcome, rows, value

WORKERS = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"
CONFLICTS = """
    SELECT constraint_name, array_agg((row_data -> 'n')::int ORDER BY row_data -> 'n') FROM cqa_conflicts('t')
    GROUP BY constraint_name, conflict ORDER BY 1, 2"""


def plans(db, statement):
    """The rows of a statement, and the plans of those that it runs."""
    heard = []

    def hear(notice):
        heard.append(notice.message_primary)

    db.add_notice_handler(hear)
    db.execute("""
        LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0; SET auto_explain.log_nested_statements = on;
        SET auto_explain.log_analyze = on; SET auto_explain.log_verbose = on; SET auto_explain.log_level = notice""")
    found = rows(db, statement)
    db.execute("SET auto_explain.log_min_duration = -1")
    db.remove_notice_handler(hear)
    return found, heard


@pytest.fixture
def db(db):
    db.execute("""
        CREATE DOMAIN amount AS numeric;
        CREATE TABLE t (n int, k int, s varchar, d amount, f float8, i interval) PARTITION BY RANGE (n);
        CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (1000); CREATE TABLE t2 PARTITION OF t DEFAULT;
        INSERT INTO t SELECT n, nullif(n % 2900, 7), nullif(repeat('x', n % 3) || n % 2950, '9'),
                             round(n % 1400, n % 3),
                             nullif(n % 1400 % 5 + (n % 97 = 0)::int, 0), (n % 2990) * interval '1 day'
        FROM generate_series(0, 2999) n""")
    return db


@pytest.mark.parametrize("leader", ["on", "off"])
@pytest.mark.parametrize(
    ("constraints", "is_shared"),
    [
        ("cqa_add_key('t', 'k'), cqa_add_key('t', 's'), cqa_add_fd('t', 'd', 'f'), cqa_add_fd('t', 'd', 's, k')", True),
        (
            "cqa_add_fd('t', 'd', 'f, k', ignore_nulls => true), "
            "cqa_add_constraint('ALTER TABLE t ADD PRIMARY KEY (k)')",
            True,
        ),
        ("cqa_add_constraint('CREATE UNIQUE INDEX ON t (ltrim(s, ''x'')) NULLS NOT DISTINCT WHERE n <> 5')", True),
        # Intervals are told apart by a dictionary, which each process would number in its own way.
        ("cqa_add_key('t', 'i')", False),
    ],
)
def test_workers_find_what_a_serial_scan_finds(db, constraints, is_shared, leader):
    db.execute(f"SELECT {constraints}")
    serial = rows(db, CONFLICTS)
    assert serial
    db.execute(
        f"{WORKERS}; SET parallel_leader_participation = {leader}; SET enable_partitionwise_aggregate = {leader}"
    )
    found, heard = plans(db, CONFLICTS)
    assert found == serial
    assert any("PARTIAL _cqa_group(" in plan and "Workers Launched: 2" in plan for plan in heard) == is_shared


def test_the_leader_does_it_all_when_no_worker_is_free(db):
    db.execute(f"SELECT cqa_add_key('t', 'k'); {WORKERS}; SET max_parallel_workers = 0")
    assert rows(db, "SELECT conflicts, rows_in_conflict FROM cqa_summary()") == [(99, 198)]


def test_no_conflict_is_lost_where_any_plan_that_can_is_run_by_one_worker(db):
    db.execute(f"""
        SELECT cqa_add_key('t', 'k'); {WORKERS}; SET parallel_setup_cost = 1e9; SET parallel_tuple_cost = 1e9;
        SELECT set_config(name, 'on', false) FROM pg_settings
         WHERE name IN ('force_parallel_mode', 'debug_parallel_query')""")
    assert rows(db, "SELECT conflicts, rows_in_conflict FROM cqa_summary()") == [(99, 198)]


def test_a_worker_keeps_to_the_memory_limit(db):
    db.execute(f"""
        UPDATE t SET s = repeat(n::text, 400); SELECT cqa_add_key('t', 's'); {WORKERS};
        SET parallel_leader_participation = off; SET cqa.max_memory = '1MB'""")
    assert outcome(db, "SELECT cqa_summary()") == "54000"
    db.execute("RESET cqa.max_memory")
    assert value(db, "SELECT total_rows FROM cqa_summary()") == 3000


@pytest.mark.parametrize("settings", ["SELECT", f"{WORKERS}; SET parallel_leader_participation = off"])
def test_the_aggregate_is_of_no_use_to_a_caller(db, settings):
    db.execute(settings)
    side = '{"left": [{"start": 0, "end": %d}], "strict": null, "primary": [], "rights": []}'
    for layout in ["", "{}", *(f'{{"sides": [{side % end}], "leaves": []}}' for end in (1, 2))]:
        assert outcome(db, "SELECT _cqa_group(%s, tableoid, ctid, k) FROM t", layout) == "55000"
