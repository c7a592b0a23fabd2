"""When a change to the catalog is seen, and what it waits for."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checks import error, stored, until, value


@pytest.fixture
def other(db, database):
    db.execute("CREATE TABLE t (a int, b int); CREATE TABLE u (a int, b int)")
    with database.connect() as connection:
        yield connection


def race(db, first, other, second):
    """Runs `second` while `first` is uncommitted, and commits once it waits."""
    with ThreadPoolExecutor(1) as pool:
        with db.transaction():
            db.execute(first)
            outcome = pool.submit(other.execute, second)
            until(lambda: outcome.done() or value(db, "SELECT count(*) FROM pg_locks WHERE NOT granted"))
        return outcome


def test_rollback_undoes_a_registration(db, other):
    db.execute("BEGIN; SELECT cqa_add_key('t', '{a}'); SAVEPOINT s; SELECT cqa_prefer('t', 'b')")
    assert (set(stored(db)), stored(other)) == ({"t_a_key", "prefer t"}, {})
    db.execute("ROLLBACK TO s")
    assert set(stored(db)) == {"t_a_key"}
    db.execute("ROLLBACK")
    assert stored(db) == {}


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_a_commit_is_seen_in_the_middle_of_a_transaction(db, other, level):
    db.execute(f"BEGIN ISOLATION LEVEL {level}")
    assert stored(db) == {}
    other.execute("SELECT cqa_add_key('t', '{a}')")
    assert set(stored(db)) == {"t_a_key"}
    db.execute("SELECT cqa_drop_constraint('t_a_key'); COMMIT")
    assert stored(other) == {}


def test_registration_neither_waits_for_writes_nor_blocks_them(db, other):
    other.execute("SET lock_timeout = '10s'; BEGIN; INSERT INTO t VALUES (1, 1)")
    db.execute("SET lock_timeout = '10s'; BEGIN; SELECT cqa_add_key('t', '{a}'), cqa_prefer('t', 'b')")
    other.execute("INSERT INTO t VALUES (1, 2); SELECT cqa_add_key('u', '{a}'); COMMIT")
    assert value(db, "SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 't'") == 0
    db.execute("COMMIT")
    assert len(stored(db)) == 3


def test_unrelated_ddl_does_not_wait_for_a_constrained_table(db, other):
    db.execute("SELECT cqa_add_key('t', '{a}'), cqa_add_denial('t', 'a < b')")
    db.execute("BEGIN; LOCK t")
    other.execute("SET lock_timeout = '10s'; ALTER TABLE u RENAME a TO c; ALTER TABLE u RENAME TO v; DROP TABLE v")
    db.execute("COMMIT")
    assert len(stored(other)) == 2


@pytest.mark.parametrize(
    ("first", "second", "result"),
    [
        ("SELECT cqa_add_key('t', '{a}')", "SELECT cqa_add_key('t', '{a}')", {"t_a_key": "t (a)"}),
        ("SELECT cqa_prefer('t', 'a')", "SELECT cqa_prefer('t', 'b')", {"prefer t": "b"}),
        ("SELECT cqa_add_key('t', '{a}')", "ALTER TABLE t RENAME a TO z", {"t_a_key": "t (z)"}),
        ("SELECT cqa_add_key('t', '{a}')", "DROP TABLE t", {}),
        ("SELECT cqa_prefer('t', 'a')", "ALTER TABLE t DROP a", {}),
    ],
)
def test_a_command_that_waited_sees_the_registration(db, other, first, second, result):
    race(db, first, other, second).result()
    assert stored(db) == result
    assert value(db, "SELECT count(*) FROM _cqa_catalog") == len(result)


@pytest.mark.parametrize(
    ("first", "sqlstate"),
    [("SELECT cqa_add_key('u', '{a}', 'k')", "42710"), ("DROP TABLE t", "42P01"), ("ALTER TABLE t DROP a", "42703")],
)
def test_a_registration_that_waited_sees_the_command(db, other, first, sqlstate):
    assert race(db, first, other, "SELECT cqa_add_key('t', '{a}', 'k')").exception().sqlstate == sqlstate


@pytest.mark.parametrize(
    ("first", "second", "condition"),
    [
        ("ALTER TABLE t RENAME a TO x", "ALTER TABLE u RENAME b TO y", "public.first(t.x) = public.second(u.y)"),
        ("ALTER FUNCTION first RENAME TO f", "ALTER FUNCTION second RENAME TO g", "public.f(t.a) = public.g(u.b)"),
    ],
)
def test_two_renames_at_once_both_count(db, other, first, second, condition):
    db.execute("""
        CREATE FUNCTION first(int) RETURNS int IMMUTABLE RETURN $1;
        CREATE FUNCTION second(int) RETURNS int IMMUTABLE RETURN $1;
        SELECT cqa_add_denial('t, u', 'first(t.a) = second(u.b)', 'c');
    """)
    race(db, first, other, second).result()
    assert stored(db) == {"c": f"t, u WHERE ({condition})"}


def test_a_standby_follows_and_cannot_register(make_cluster):
    primary = make_cluster()
    database = primary.create_database()
    database.execute("CREATE TABLE t (a int)")
    standby = make_cluster(standby_of=primary)
    with standby.database(database.name).connect() as reader:
        assert stored(reader) == {}
        database.execute("SET synchronous_commit = on; SELECT cqa_add_key('t', '{a}')")
        until(lambda: stored(reader) == {"t_a_key": "t (a)"})
        assert error(reader, "SELECT cqa_prefer_majority('t')").sqlstate == "25006"


@pytest.mark.parametrize("order", [1, -1], ids=["entry first", "view first"])
def test_a_parallel_restore_may_make_a_view_and_its_entry_at_once(db, other, order):
    first, second = [
        "INSERT INTO _cqa_catalog VALUES ('k', 'key', '{public.late}', '{}', '{a}', '{}', '', '{}')",
        "CREATE MATERIALIZED VIEW late AS TABLE t",
    ][::order]
    race(db, first, other, second).result()
    assert stored(db) == {"k": "late (a)"}
