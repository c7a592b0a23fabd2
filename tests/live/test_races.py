"""Writers of one key at the same time."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, product
from random import Random

import psycopg
import pytest

from harness import Cluster
from harness.checks import column, outcome, value

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
# The statements of each way to end, and whether the row is then kept.
ENDS = [
    (["COMMIT"], True),
    (["ROLLBACK"], False),
    (["RELEASE s", "COMMIT"], True),
    (["ROLLBACK TO s", "COMMIT"], False),
    (["PREPARE TRANSACTION '{}'", "COMMIT PREPARED '{}'"], True),
    (["PREPARE TRANSACTION '{}'", "ROLLBACK PREPARED '{}'"], False),
]
# This trigger fires before ours. So it holds a writer between its write and its check, until its gate opens.
GATE = """
CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN PERFORM pg_advisory_lock_shared(NEW.id), pg_advisory_unlock_shared(NEW.id); RETURN NULL; END $$;
CREATE TABLE t (id int, k int, v int);
CREATE TRIGGER "A" AFTER INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION gate();
"""
COUNT = "SELECT * FROM cqa_answers('SELECT count(*) FROM t WHERE k = 1') AS a(n bigint)"


@pytest.fixture(scope="module")
def own_cluster(installation):
    with Cluster.create(installation, settings={"max_prepared_transactions": 2}) as cluster:
        yield cluster


@pytest.fixture
def database(own_cluster):
    return own_cluster.create_database()


class Writer:
    """A connection whose statements are queued, so that one may wait."""

    def __init__(self, database, observer):
        self.connection, self.observer = database.connect(), observer
        self.pid = self.connection.info.backend_pid
        self.queue, self.errors, self.is_running = [], [], False

    def advance(self):
        """Runs until nothing is left or a statement waits, and says whether one has finished."""
        raw, has_finished = self.connection.pgconn, False
        while self.is_running or self.queue:
            if not self.is_running:
                raw.send_query(self.queue.pop(0).encode())
                self.is_running = True
            raw.consume_input()
            if not raw.is_busy():
                results = iter(raw.get_result, None)
                codes = [result.error_field(psycopg.pq.DiagnosticField.SQLSTATE) for result in results]
                self.errors += [code.decode() for code in codes if code]
                self.is_running, has_finished = False, True
                if any(codes):
                    self.queue = ["ROLLBACK"]
            elif value(self.observer, "SELECT pg_blocking_pids(%s) <> '{}'", self.pid):
                break
        return has_finished


def settle(writers):
    while any([writer.advance() for writer in writers]):  # noqa: C419 (each must advance)
        pass


def play(db, writers, order, level, ends, writes):
    """Each writer writes, checks and ends, at its turns in `order`. Returns their errors."""
    db.execute("SELECT pg_advisory_lock(0), pg_advisory_lock(1)")
    steps = [iter(["write", "check", "end"]) for _ in writers]
    for writer in writers:
        writer.errors = []
        writer.connection.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT 1; SAVEPOINT s")
    for turn in order:
        match next(steps[turn]):
            case "write":
                writers[turn].queue.append(writes[turn])
            case "check":
                db.execute("SELECT pg_advisory_unlock(%s)", [turn])
            case "end" if not writers[turn].errors:
                writers[turn].queue += [statement.format(turn) for statement in ends[turn][0]]
        settle(writers)
    while any(writer.is_running for writer in writers):
        settle(writers)
    return [writer.errors for writer in writers]


def schedules(config):
    """Every order at every level. A short run takes one pair of ends for each, and a long one all pairs."""
    orders = [[int(turn in second) for turn in range(6)] for second in combinations(range(6), 3)]
    pairs = list(product(ENDS, repeat=2))
    for number, (order, level) in enumerate(product(orders, LEVELS)):
        for ends in pairs if config.getoption("rounds") > 1000 else [pairs[number * 7 % len(pairs)]]:
            yield order, level, ends


@pytest.mark.parametrize(
    ("declare", "writes", "code"),
    [
        ("cqa_add_key('t', 'k')", ["INSERT INTO t VALUES (0, 1)", "INSERT INTO t VALUES (1, 1)"], "23505"),
        ("cqa_add_fd('t', 'k', 'v')", ["INSERT INTO t VALUES (0, 1, 0)", "UPDATE t SET k = 1 WHERE id = 1"], "23P01"),
    ],
)
def test_in_every_order_one_of_two_writers_wins(db, database, request, declare, writes, code):
    db.execute(f"{GATE} SELECT cqa_enforce({declare})")
    writers = [Writer(database, db) for _ in range(2)]
    for order, level, ends in schedules(request.config):
        db.execute("DELETE FROM t; INSERT INTO t VALUES (1, 9, 1)")
        errors = play(db, writers, order, level, ends, writes)
        kept = column(db, "SELECT id FROM t WHERE k = 1")
        story = (order, level, ends, errors, kept)
        assert len(kept) == (ends[0][1] or ends[1][1]), story
        for turn in (0, 1):
            assert errors[turn] in ([], [code] * (kept == [1 - turn])), story
            assert (turn in kept) == (ends[turn][1] and not errors[turn]), story


def test_in_every_order_a_tracked_conflict_is_found(db, database, request):
    db.execute(f"{GATE} SELECT cqa_track(cqa_add_key('t', 'k', 'key'))")
    writers = [Writer(database, db) for _ in range(2)]
    for order, level, ends in schedules(request.config):
        db.execute("DELETE FROM t; SELECT cqa_track('key')")
        errors = play(db, writers, order, level, ends, [f"INSERT INTO t VALUES ({turn}, 1)" for turn in (0, 1)])
        assert errors == [[], []]
        # This prunes, and adds nothing, as its scan would.
        db.execute("INSERT INTO t VALUES (5, 2), (5, 2)")
        assert value(db, COUNT) == (ends[0][1] or ends[1][1]), (order, level, ends)


def test_who_waits_and_who_does_not(db, database):
    db.execute("""
        CREATE TABLE t (id int, k int); INSERT INTO t VALUES (1, 1), (2, 1), (3, 3);
        SELECT cqa_enforce(cqa_add_key('t', 'k')); SET lock_timeout = '50ms'""")
    with database.connect() as other, other.transaction():
        other.execute("INSERT INTO t VALUES (4, 4); DELETE FROM t WHERE id = 3; UPDATE t SET id = 5 WHERE id = 1")
        assert outcome(db, "INSERT INTO t VALUES (6, 6); UPDATE t SET id = 7 WHERE id = 2") == "00000"
        assert outcome(db, "INSERT INTO t VALUES (8, 1)") == "23505"
        assert outcome(db, "INSERT INTO t VALUES (8, 3)") == outcome(db, "INSERT INTO t VALUES (8, 4)") == "55P03"
    assert outcome(db, "INSERT INTO t VALUES (8, 3)") == "00000"


def test_three_writers_make_one_violation(db, database):
    db.execute("""
        CREATE TABLE t (k int, role int);
        SELECT cqa_enforce(cqa_add_denial('t x, t y, t z', 'x.k = y.k AND y.k = z.k', distinct_rows => true))""")
    writers = [Writer(database, db) for _ in range(3)]
    for statement in ("BEGIN; INSERT INTO t VALUES (1)", "COMMIT"):
        for writer in writers:
            writer.queue.append(statement)
            settle(writers)
    assert [writer.errors for writer in writers] == [[], [], ["23P01"]]


def race(database, seed, writes):
    """One client's random writes of few keys. Returns how many were refused."""
    random, refused = Random(seed), 0
    with database.connect() as connection:
        connection.execute(f"SET default_transaction_isolation = '{LEVELS[seed % 3]}'; SET deadlock_timeout = '20ms'")
        for _ in range(writes):
            key, other = random.randrange(12), random.randrange(12)
            statement = random.choice(
                [
                    f"INSERT INTO t VALUES ({key}, {other})",
                    f"INSERT INTO t VALUES ({key}, {other})",
                    f"UPDATE t SET k = {other} WHERE k = {key}",
                    f"UPDATE t SET part = {other} WHERE k = {key}",
                    f"DELETE FROM t WHERE k = {key}",
                    f"BEGIN; INSERT INTO t VALUES ({key}, {other}); ROLLBACK",
                    "SELECT 1 / (count(*) = count(DISTINCT k))::int FROM t",
                ]
            )
            code = outcome(connection, statement)
            assert code in ("00000", "23505", "40001", "40P01"), (statement, code)
            refused += code == "23505"
            if code != "00000" and statement.startswith("BEGIN"):
                connection.execute("ROLLBACK")
    return refused


def test_eight_racing_clients_add_no_violation(db, database, request):
    db.execute("""
        CREATE TABLE t (k int, part int) PARTITION BY RANGE (part); CREATE INDEX ON t (part);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (6); CREATE TABLE high PARTITION OF t DEFAULT;
        SELECT cqa_enforce(cqa_add_key('t', 'k'))""")
    # Six of seven statements write, so that the long run has a million writes.
    each = 146_000 if request.config.getoption("rounds") > 1000 else 400
    with ThreadPoolExecutor(8) as pool:
        clients = [pool.submit(race, database, seed, each) for seed in range(8)]
        while not all(client.done() for client in clients):
            db.execute("VACUUM t")
            time.sleep(0.2)
    assert sum(client.result() for client in clients) > each / 2
    assert value(db, "SELECT count(*) - count(DISTINCT k) FROM t") == 0


def test_a_writer_that_waits_under_one_constraint_counts_under_another(db, database):
    db.execute("""
        CREATE TABLE u (email text, login text);
        SELECT cqa_enforce(cqa_add_key('u', 'email', 'a')), cqa_enforce(cqa_add_key('u', 'login', 'b'))""")
    for held, expected in [("('x', 'bob')", "('dup', 'carl')"), ("('dup', 'y')", "('z', 'bob')")]:
        first, second, third = writers = [Writer(database, db) for _ in range(3)]
        for writer, row in zip(writers, [held, "('dup', 'bob')", expected], strict=True):
            writer.queue += ["BEGIN"] * (writer is first) + [f"INSERT INTO u VALUES {row}"]
            settle(writers)
        first.queue.append("ROLLBACK")
        while first.queue or second.is_running or third.is_running:
            settle(writers)
        assert second.errors + third.errors == ["23505"]
        db.execute("DELETE FROM u")
        for writer in writers:
            writer.connection.close()


@pytest.mark.parametrize(
    ("layout", "join"),
    [
        ("; CREATE TABLE old () INHERITS (t)", "CREATE TABLE new () INHERITS (t)"),
        (
            "PARTITION BY LIST (id); CREATE TABLE old PARTITION OF t FOR VALUES IN (1)",
            "CREATE TABLE new (LIKE t); ALTER TABLE t ATTACH PARTITION new FOR VALUES IN (2)",
        ),
    ],
)
def test_a_write_to_a_table_that_has_just_joined(db, database, layout, join):
    db.execute(f"CREATE TABLE t (id int, k int) {layout}; SELECT cqa_enforce(cqa_add_key('t', 'k'))")
    first, second = writers = [Writer(database, db) for _ in range(2)]
    first.queue += ["BEGIN", join, "SAVEPOINT s", "INSERT INTO new VALUES (2, 5)", "ROLLBACK TO s"]
    first.queue.append("INSERT INTO new VALUES (2, 1)")
    settle(writers)
    second.queue.append("INSERT INTO old VALUES (1, 1)")
    settle(writers)
    first.queue.append("COMMIT")
    while first.queue or second.is_running:
        settle(writers)
    assert (first.errors, second.errors) == ([], ["23505"])
    for writer in writers:
        writer.connection.close()
