"""Each call answers for one snapshot, whatever other connections do meanwhile."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event

import pytest

from harness.checks import certain, column, each_way, outcome, query_calls, until, value

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
SCHEMA = """
CREATE TABLE t (k int, v int); CREATE INDEX ON t (k);
INSERT INTO t VALUES (1, 1), (1, 2), (2, 3);
SELECT cqa_add_key('t', '{k}');
-- With a constant argument it waits while a statement is planned, and with a column while it runs.
CREATE FUNCTION gate(int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END';
"""
VALUES = "SELECT v FROM t"


@pytest.fixture
def other(db, database):
    db.execute(SCHEMA)
    with database.connect() as connection:
        yield connection


def meanwhile(other, change, call):
    """Makes the `change` while `call` waits at the gate, and returns the call's result."""
    with ThreadPoolExecutor(1) as pool:
        other.execute("SELECT pg_advisory_lock(1)")
        result = pool.submit(call)
        try:
            until(lambda: result.done() or value(other, "SELECT count(*) FROM pg_locks WHERE NOT granted"))
            assert not result.done(), result.result()
            other.execute(change)
        finally:
            other.execute("SELECT pg_advisory_unlock(1)")
        return result.result()


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("gate", ["gate({})", "gate(v)"])
def test_a_write_in_the_middle_of_a_call_is_not_seen(db, other, level, gate):
    db.execute(f"SET default_transaction_isolation = '{level}'")
    change = "DELETE FROM t WHERE v = 2; INSERT INTO t VALUES (2, 4)"
    for number, way in enumerate(each_way(db)):
        query = f"{VALUES} WHERE {gate.format(number)}"
        assert meanwhile(other, change, partial(certain, db, query)) == [3], way
        assert certain(db, VALUES) == [1], way
        other.execute("DELETE FROM t WHERE v = 4; INSERT INTO t VALUES (1, 2)")


@pytest.mark.parametrize("level", LEVELS)
def test_a_transaction_sees_its_own_writes_and_others_by_its_level(db, other, level):
    for way in each_way(db):
        db.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT")
        other.execute("INSERT INTO t VALUES (9, 9)")
        theirs = [9] * (level == "READ COMMITTED")
        db.execute("SAVEPOINT s; DELETE FROM t WHERE v = 2; INSERT INTO t VALUES (2, 4)")
        assert certain(db, VALUES) == [1, *theirs], way
        db.execute("ROLLBACK TO s")
        assert certain(db, VALUES) == [3, *theirs], way
        db.execute("ROLLBACK; DELETE FROM t WHERE k = 9")


def test_a_statement_does_not_see_what_it_writes_itself(db, other):
    db.execute("""
        INSERT INTO t SELECT 2, v + n FROM generate_series(1, 3) n,
            LATERAL cqa_answers('SELECT v FROM t WHERE $1 > 0', n) AS a(v int)
    """)
    assert column(db, "SELECT v FROM t WHERE k = 2 ORDER BY v") == [3, 4, 5, 6]


def test_a_cursor_keeps_its_snapshot(db, other):
    db.execute("""
        BEGIN; DECLARE c CURSOR FOR SELECT cqa_holds('SELECT FROM t WHERE v = 3 AND $1 > 0', n)
        FROM generate_series(1, 2) n; FETCH c; INSERT INTO t VALUES (2, 4)
    """)
    assert value(db, "FETCH c") is True
    db.execute("ROLLBACK")


def test_serializable_transactions_conflict_over_what_a_call_read(db, other):
    for way in each_way(db):
        for connection in (db, other):
            connection.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
            assert value(connection, "SELECT cqa_holds('SELECT FROM t WHERE v = 3')")
        for connection in (db, other):
            connection.execute("INSERT INTO t VALUES (2, 4)")
        assert [outcome(connection, "COMMIT") for connection in (other, db)] == ["00000", "40001"], way
        other.execute("DELETE FROM t WHERE v = 4")


def test_a_unique_index_newer_than_the_snapshot_is_not_believed(db, other):
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    other.execute("DELETE FROM t WHERE v = 2; CREATE UNIQUE INDEX ON t (k)")
    assert certain(db, VALUES) == [3]
    db.execute("COMMIT")
    assert certain(db, VALUES) == [1, 3]


def test_a_key_inserted_again_conflicts_with_its_deleted_self(db, other):
    db.execute("DELETE FROM t WHERE v = 2; ALTER TABLE t ADD PRIMARY KEY (k)")
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
    assert certain(db, VALUES) == [1, 3]
    other.execute("DELETE FROM t WHERE k = 1")
    db.execute("INSERT INTO t VALUES (1, 2)")
    assert certain(db, VALUES) == [3]
    db.execute("ROLLBACK")


@pytest.mark.parametrize("level", LEVELS)
def test_readers_among_busy_writers(db, other, level):
    """Each write moves the conflict to another key, so a mix of two snapshots would count otherwise."""
    db.execute("TRUNCATE t; INSERT INTO t SELECT n, n FROM generate_series(0, 49) n; INSERT INTO t VALUES (0, -1)")
    db.execute(f"SET default_transaction_isolation = '{level}'")
    done = Event()

    def write():
        while not done.is_set():
            other.execute("UPDATE t SET k = CASE WHEN v < 0 THEN (k + 1) % 50 ELSE k END")
            other.execute("VACUUM t")

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            counts = {len(certain(db, VALUES)) for _ in each_way(db) for _ in range(30)}
            conflicts = {len(column(db, "SELECT DISTINCT row_data->'k' FROM cqa_conflicts()")) for _ in range(30)}
        finally:
            done.set()
        writer.result()
    assert (counts, conflicts) == ({49}, {1})


PARTITIONS = """
CREATE TABLE whole (k int, v int) PARTITION BY LIST (v);
CREATE TABLE low PARTITION OF whole FOR VALUES IN (1, 2); INSERT INTO whole VALUES (1, 1), (2, 2);
CREATE TABLE high (k int, v int); INSERT INTO high VALUES (1, 3), (4, 4);
SELECT cqa_add_key('whole', '{k}');
"""
ATTACH = "ALTER TABLE whole ATTACH PARTITION high FOR VALUES IN (3, 4)"


def test_a_constraint_follows_attached_and_detached_partitions(db, other):
    db.execute(PARTITIONS)
    for way in each_way(db):
        for change, whole, high in [
            (ATTACH, [2, 4], [4]),
            ("ALTER TABLE whole DETACH PARTITION high CONCURRENTLY", [1, 2], [3, 4]),
        ]:
            other.execute(change)
            assert (certain(db, "SELECT v FROM whole"), certain(db, "SELECT v FROM high")) == (whole, high), way


@pytest.mark.parametrize(
    ("table", "change", "undo", "before", "after"),
    [
        ("whole", ATTACH, "ALTER TABLE whole DETACH PARTITION high", [1, 2], [2, 4]),
        ("t", "ALTER TABLE high INHERIT t", "ALTER TABLE high NO INHERIT t", [3], [3, 4]),
    ],
    ids=["partition", "child"],
)
def test_a_table_that_joins_in_the_middle_of_a_call_gives_no_mixed_answer(
    db, other, table, change, undo, before, after
):
    db.execute(PARTITIONS)

    def ask():
        try:
            return certain(db, f"SELECT v FROM {table} WHERE gate(0)")
        except db.OperationalError as failure:
            return failure.sqlstate

    for way in each_way(db):
        assert meanwhile(other, change, ask) in [before, after, "40001"], way
        assert ask() == after, way
        other.execute(undo)


def after_waiting_for(other, command, call):
    """The outcome of a call that had to wait for the command's lock."""
    with ThreadPoolExecutor(1) as pool, other.transaction():
        other.execute(command)
        result = pool.submit(call)
        until(lambda: result.done() or value(other, "SELECT count(*) FROM pg_locks WHERE NOT granted"))
    return result.result()


def test_a_call_that_waited_for_ddl_sees_it(db, other):
    assert certain(db, VALUES) == [3]
    swap = "ALTER TABLE t RENAME k TO x; ALTER TABLE t RENAME v TO k; ALTER TABLE t RENAME x TO v"
    assert after_waiting_for(other, swap, partial(certain, db, VALUES)) == [1, 2]


@pytest.mark.parametrize(
    "command", ["ALTER TABLE banned ALTER v TYPE bigint", "TRUNCATE banned; INSERT INTO banned VALUES (3)"]
)
def test_a_table_that_was_rewritten_after_the_snapshot_does_not_pass_for_empty(db, other, command):
    db.execute("CREATE TABLE banned AS SELECT 3 AS v; SELECT cqa_add_denial('t, banned b', 't.v = b.v')")
    assert after_waiting_for(other, command, partial(outcome, db, "SELECT cqa_answers(%s)", VALUES)) == "40001"
    assert certain(db, VALUES) == []
    db.execute("BEGIN; TRUNCATE banned")
    assert certain(db, VALUES) == [3]
    db.execute("COMMIT")


def assert_reads_without_writing(connection):
    calls = [call for call in query_calls(connection) if "cqa_ranges" not in call]
    for way in each_way(connection):
        assert certain(connection, VALUES) == certain(connection, "SELECT column2 FROM pairs") == [3], way
        assert {outcome(connection, call, VALUES) for call in calls} == {"00000"}, way
        connection.execute("SELECT cqa_summary(), cqa_conflicts(), cqa_graph(), cqa_repair(NULL::t)")


PAIRS = "CREATE VIEW pairs AS VALUES (1, 1), (1, 2), (2, 3); SELECT cqa_add_key('pairs', '{column1}')"


def test_a_read_only_transaction(db, other):
    db.execute(PAIRS)
    db.execute("BEGIN READ ONLY")
    assert_reads_without_writing(db)
    assert value(db, "SELECT pg_current_xact_id_if_assigned()") is None
    db.execute("COMMIT")


def test_a_hot_standby(make_cluster):
    primary = make_cluster()
    database = primary.create_database()
    database.execute(f"{SCHEMA}; {PAIRS}")
    with make_cluster(standby_of=primary).database(database.name).connect() as reader:
        assert_reads_without_writing(reader)
        database.execute("SET synchronous_commit = on; SELECT cqa_prefer('t', 'v')")
        until(lambda: certain(reader, VALUES) == [2, 3])


def test_parallel_plans(db, other):
    """`seen` tells which process has read a row, and the leader reads none where it has workers."""
    db.execute("""
        INSERT INTO t SELECT n / 2 + 10, n FROM generate_series(10, 20000) n; ANALYZE t;
        CREATE FUNCTION seen(v int) RETURNS boolean IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql AS $$
            BEGIN IF v = 3 THEN RAISE NOTICE '%', pg_backend_pid(); END IF; RETURN true; END $$;
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
        SET parallel_leader_participation = off;
    """)
    readers = set()
    db.add_notice_handler(lambda notice: readers.add(int(notice.message_primary)))
    query = "SELECT v FROM t WHERE v % 20000 < 4 AND seen(v)"
    for way in each_way(db):
        readers.clear()
        assert certain(db, query) == [3, 20000], way
        # The copies, and the repair that is being tried, are in the connection's own memory.
        assert readers and (db.info.backend_pid not in readers or "copy" in way or "enumerate" in way), way
        assert certain(db, f"{query} EXCEPT SELECT k FROM t WHERE v = 1") == [3, 20000], way
    assert value(db, "SELECT count(*) FROM t WHERE v < 4 AND cqa_holds('SELECT FROM t WHERE v = $1', v)") == 1
