"""cqa_clean and cqa_undo with other writers, at each isolation level, and when they are cut short."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checks import column, outcome, rows, until, value
from harness.cleaning import ACCOUNTS, clean, contents, undo

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
CLEAN, UNDO = "SELECT cqa_clean('account', 'log')", "SELECT cqa_undo('log')"


@pytest.fixture
def other(db, database):
    db.execute(ACCOUNTS)
    with database.connect() as connection:
        yield connection


def after_waiting(waiter, statement, holder, release="COMMIT"):
    """How a statement ends that has to wait until `holder` runs `release`."""
    pid = waiter.info.backend_pid
    with ThreadPoolExecutor(1) as pool:
        ending = pool.submit(outcome, waiter, statement)
        until(lambda: ending.done() or value(holder, "SELECT pg_blocking_pids(%s) <> '{}'", pid))
        assert not ending.done()
        holder.execute(release)
        return ending.result()


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(
    ("write", "accounts", "authors"),
    [
        ("INSERT INTO post VALUES (40, 2)", [1, 3], [1, 1, 3, 1]),
        ("DELETE FROM account WHERE id = 1", [2, 3], [2, 3]),
        ("INSERT INTO account VALUES (0, 'a')", [0, 3], [0, 0, 3]),
    ],
)
def test_it_acts_on_what_it_waited_for_or_not_at_all(db, other, level, write, accounts, authors):
    other.execute(f"BEGIN; {write}")
    db.execute(f"BEGIN ISOLATION LEVEL {level}")
    ending = after_waiting(db, CLEAN, other)
    db.execute("COMMIT")
    assert ending == ("00000" if level == "READ COMMITTED" else "40001")
    if ending == "40001":
        db.execute(f"BEGIN ISOLATION LEVEL {level}; {CLEAN}; COMMIT")
    assert column(db, "SELECT id FROM account ORDER BY id") == accounts
    assert column(db, "SELECT author FROM post ORDER BY id") == authors


@pytest.mark.parametrize("level", LEVELS)
def test_writers_wait_and_readers_do_not(db, other, level):
    before = contents(other)
    db.execute(f"BEGIN ISOLATION LEVEL {level}; INSERT INTO post VALUES (21, 2); {CLEAN}; {UNDO}; {CLEAN}")
    assert contents(other) == before
    other.execute("SET lock_timeout = '10ms'")
    assert outcome(other, "INSERT INTO account VALUES (4, 'a')") == "55P03"
    other.execute("RESET lock_timeout")
    assert after_waiting(other, "INSERT INTO post VALUES (40, 2)", db) == "23503"
    assert column(db, "SELECT author FROM post ORDER BY id") == [1, 1, 1, 3]


def test_a_table_that_only_a_denial_links_is_waited_for(db, other):
    db.execute("""
        CREATE TABLE banned AS SELECT 'b' AS email, 0 AS id; DELETE FROM post WHERE author = 3;
        SELECT cqa_add_denial('account a, banned b', 'a.email = b.email'), cqa_prefer('banned', '-id')""")
    other.execute("BEGIN; DELETE FROM banned")
    assert after_waiting(db, CLEAN, other) == "00000"
    assert column(db, "SELECT id FROM account ORDER BY id") == [1, 3]


def test_a_foreign_key_that_it_waited_for_does_not_cascade(db, other):
    other.execute("BEGIN; CREATE TABLE fan (id int REFERENCES account ON DELETE CASCADE); INSERT INTO fan VALUES (2)")
    assert after_waiting(db, CLEAN, other) == "00000"
    assert value(db, "TABLE fan") == 1


@pytest.mark.parametrize("level", LEVELS)
def test_two_undos_put_a_row_back_once(db, other, level):
    before = contents(db)
    clean(db)
    other.execute(f"BEGIN; {UNDO}")
    db.execute(f"BEGIN ISOLATION LEVEL {level}")
    assert after_waiting(db, UNDO, other) == ("00000" if level == "READ COMMITTED" else "40001")
    db.execute("COMMIT")
    assert contents(db) == before | {"log": []}


# Holds up a call in its last change of a user's table, after it has written the log.
PAUSE = """
CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
CREATE TRIGGER pause AFTER DELETE ON account EXECUTE FUNCTION pause();
"""


@pytest.mark.parametrize(("function", "sqlstate"), [("cancel", "57014"), ("terminate", "57P01")])
def test_a_call_that_is_stopped_leaves_nothing(db, other, function, sqlstate):
    before = contents(db)
    other.execute(f"{PAUSE} SELECT pg_advisory_lock(1)")
    assert after_waiting(db, CLEAN, other, f"SELECT pg_{function}_backend({db.info.backend_pid})") == sqlstate
    assert contents(other) == before


def test_a_timeout_at_any_point_leaves_all_or_nothing(db, other):
    db.execute("""
        INSERT INTO account SELECT n, n / 2 FROM generate_series(4, 1500) n;
        INSERT INTO post SELECT 100 + id, id FROM account; CREATE INDEX ON post (author)""")
    state = "SELECT (SELECT count(*) FROM account), (SELECT sum(author) FROM post)"
    dirty, before = rows(db, state), contents(db)
    with db.transaction(force_rollback=True):
        clean(db)
        cleaned = rows(db, state)
    for statement, start, end in [(CLEAN, dirty, cleaned), (UNDO, cleaned, dirty)]:
        milliseconds = 1.0
        while (ending := outcome(db, f"SET LOCAL statement_timeout = {round(milliseconds)}; {statement}")) != "00000":
            assert (ending, rows(other, state)) == ("57014", start)
            milliseconds *= 1.3
        assert rows(other, state) == end
    assert contents(other) == before | {"log": []}


def test_a_crash_keeps_a_committed_clean_with_its_log_and_no_other(make_cluster):
    cluster = make_cluster(settings={"synchronous_commit": "on"})
    database = cluster.create_database()
    db, other = database.connect(), database.connect()
    db.execute(ACCOUNTS)
    before = contents(db)
    clean(db)
    db.execute("INSERT INTO account VALUES (4, 'b'); INSERT INTO post VALUES (40, 4)")
    other.execute(f"{PAUSE} SELECT pg_advisory_lock(1)")
    committed, pid = contents(db), db.info.backend_pid
    with ThreadPoolExecutor(1) as pool:
        pool.submit(outcome, db, CLEAN)
        until(lambda: value(other, "SELECT pg_blocking_pids(%s) <> '{}'", pid))
        # A commit writes out what the waiting call has done so far.
        other.execute("COMMENT ON TABLE post IS 'flushed'")
        cluster.stop("immediate")
    db.close()
    other.close()
    cluster.start()
    with database.connect() as db:
        assert contents(db) == committed
        undo(db)
        assert contents(db) == {
            "account": [*before["account"], "(4,b)"],
            "post": [*before["post"], "(40,4)"],
            "log": [],
        }
