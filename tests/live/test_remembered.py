"""Mode repaired on a connection that brings its dropped rows up to date, while transactions overlap."""

from collections import Counter
from contextlib import ExitStack, suppress
from random import Random

import psycopg
import pytest

from harness.checks import column, rows, value

STEPS = 120
SEEDS_PER_TEST = 12
KEYS = ["a", "A", "b", "B", "c", "d", "e", None]
TABLES = [
    "CREATE TABLE t (id int PRIMARY KEY, k text, g int, v int, score int)",
    """CREATE TABLE t (id int PRIMARY KEY, k text, g int, v int, score int) PARTITION BY HASH (id);
    CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)""",
]
# Each constraint, with whether two rows break it.
CONSTRAINTS = {
    "cqa_add_constraint('CREATE UNIQUE INDEX ON t (lower(k))')": lambda r, s: same_key(r, s),
    "cqa_add_constraint('CREATE UNIQUE INDEX ON t (lower(k)) WHERE v > 0')": lambda r, s: (
        same_key(r, s) and r[3] > 0 and s[3] > 0
    ),
    "cqa_add_fd('t', 'g', 'v')": lambda r, s: r[2] == s[2] and r[3] != s[3],
    "cqa_add_key('t', 'g, v')": lambda r, s: r[2:4] == s[2:4],
}


def same_key(one, other):
    return None not in (one[1], other[1]) and one[1].lower() == other[1].lower()


def pytest_generate_tests(metafunc):
    if "seeds" in metafunc.fixturenames:
        first = metafunc.config.getoption("seed")
        seeds = range(first, first + max(1, metafunc.config.getoption("rounds") // 10))
        batches = [seeds[start : start + SEEDS_PER_TEST] for start in range(0, len(seeds), SEEDS_PER_TEST)]
        metafunc.parametrize("seeds", batches, ids=lambda batch: f"{batch[0]}-{batch[-1]}")


def one_repair(stored, breaks):
    """The higher score wins, and then the lower id."""
    kept = []
    for row in sorted(stored, key=lambda row: (-row[4], row[0])):
        if not any(test(row, other) for test in breaks for other in kept):
            kept.append(row)
    return sorted(row[0] for row in kept)


def random_write(dice):
    values = {"k": dice.choice(KEYS), "g": dice.randrange(6), "v": dice.randrange(3), "score": dice.randrange(3)}
    name, row = dice.choice(list(values)), dice.randrange(16)
    return dice.choice(
        [
            *[("INSERT INTO t VALUES (%s, %s, %s, %s, %s)", [row, *values.values()])] * 3,
            *[(f"UPDATE t SET {name} = %s WHERE id = %s", [values[name], row])] * 3,
            ("UPDATE t SET id = %s WHERE id = %s", [dice.randrange(16), row]),
            *[("DELETE FROM t WHERE id = %s", [row])] * 3,
        ]
    )


def write(writer, dice):
    """Goes on with a transaction, which ends after a few statements. A write that must wait is left out."""
    if writer.info.transaction_status == psycopg.pq.TransactionStatus.IDLE:
        writer.execute("BEGIN")
    with suppress(psycopg.errors.LockNotAvailable, psycopg.errors.UniqueViolation), writer.transaction():
        writer.execute(*random_write(dice))
    if dice.random() < 0.45:
        writer.execute("COMMIT" if dice.random() < 0.85 else "ROLLBACK")


def play(database, seed, tally):
    dice = Random(seed)
    chosen = dice.sample(list(CONSTRAINTS), dice.choice([1, 1, 2]))
    with ExitStack() as stack:
        owner, reader, *writers = (stack.enter_context(database.connect()) for _ in range(5))
        owner.execute(f"DROP TABLE IF EXISTS t; {dice.choice(TABLES)}; SELECT cqa_prefer('t', 'score')")
        owner.execute("".join(f"SELECT cqa_track({call});" for call in chosen))
        reader.execute("LOAD 'cqa_ext'; SET cqa.mode = repaired; SET cqa.debug_paths = tracked")
        for writer in writers:
            writer.execute("SET lock_timeout = '1ms'")
        for step in range(STEPS):
            for _ in range(dice.choice([1, 1, 2, 4])):
                write(dice.choice(writers), dice)
            stored = rows(owner, "TABLE t")
            expected = one_repair(stored, [CONSTRAINTS[call] for call in chosen])
            assert column(reader, "SELECT id FROM t ORDER BY id") == expected, f"seed {seed}, step {step}"
            tally["with dropped rows"] += len(expected) < len(stored)


def test_each_statement_reads_the_repair_of_its_snapshot(database, seeds):
    tally = Counter()
    for seed in seeds:
        play(database, seed, tally)
    assert tally["with dropped rows"] >= len(seeds) * STEPS // 4


@pytest.fixture
def reader(lone_db, lone_database):
    """It has read a table with a thousand conflicts often enough to remember them."""
    lone_db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, k int, visits int) WITH (autovacuum_enabled = off);
        INSERT INTO t SELECT n, n % 199000, 0 FROM generate_series(0, 199999) n;
        ALTER TABLE _cqa.suspects SET (autovacuum_enabled = off);
        SELECT cqa_track(cqa_add_key('t', 'k')); ANALYZE""")
    with lone_database.connect() as connection:
        connection.execute("LOAD 'cqa_ext'; SET cqa.mode = repaired; SET max_parallel_workers_per_gather = 0")
        for _ in range(3):
            lone_db.execute("UPDATE t SET visits = visits + 1 WHERE id = 5000")
            assert value(connection, "SELECT count(*) FROM t") == 199_000
        yield connection


def test_only_the_groups_that_have_changed_are_searched_again(lone_db, reader):
    searches = "SELECT pg_stat_get_xact_numscans('t_k_cqa_idx'::regclass)"
    lone_db.execute(
        "DELETE FROM t WHERE id = 7; INSERT INTO t VALUES (-1, 8), (-2, 3000); UPDATE t SET id = -3 WHERE id = 199009"
    )
    with reader.transaction():
        before = value(reader, searches)
        assert value(reader, "SELECT sum(id) FROM t") == sum(range(199_000)) + 199_000 - (8 + 1) - (3000 + 2) - (9 + 3)
        assert 0 < value(reader, searches) - before < 200


def test_a_cursor_with_an_older_snapshot_does_not_use_later_rows(lone_db, reader):
    with reader.transaction():
        lone_db.execute("UPDATE t SET visits = 1 WHERE id = 6000")
        reader.execute("DECLARE old CURSOR FOR SELECT count(*), count(*) FILTER (WHERE id >= 199000) FROM t")
        lone_db.execute("DELETE FROM t WHERE id < 10")
        assert value(reader, "SELECT count(*) FILTER (WHERE id >= 199000) FROM t") == 10
        assert rows(reader, "FETCH ALL old") == [(199_000, 0)]
        assert value(reader, "SELECT count(*) FILTER (WHERE id >= 199000) FROM t") == 10


def test_a_new_suspect_is_not_pruned_in_favour_of_a_known_one(db, database):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, k text) WITH (autovacuum_enabled = off);
        INSERT INTO t VALUES (1, 'a'), (2, 'a'), (3, 'b'), (4, 'b'), (5, 'b');
        SELECT cqa_track(cqa_add_key('t', 'k', 'one_k'))""")
    with database.connect() as reader, database.connect() as other:
        reader.execute("LOAD 'cqa_ext'; SET cqa.mode = repaired; SET cqa.debug_paths = tracked")
        assert column(reader, "SELECT id FROM t ORDER BY id") == [1, 3]
        with other.transaction(force_rollback=True):
            other.execute("INSERT INTO t VALUES (6, 'a')")
            db.execute("INSERT INTO t VALUES (7, 'a')")
        # The seal stays the same, since as many rows are in conflict as before.
        db.execute("DELETE FROM t WHERE id = 5")
        db.execute("SELECT cqa_track('one_k')")
        assert column(reader, "SELECT id FROM t ORDER BY id") == [1, 3]


def test_wide_suspects_do_not_use_up_the_memory(db, database):
    db.execute("""
        CREATE TABLE t AS SELECT n AS id, CASE WHEN n < 200 THEN repeat('x', 200000) || n / 2 ELSE n::text END AS body
                          FROM generate_series(0, 49999) n;
        SELECT cqa_track(cqa_add_constraint('CREATE UNIQUE INDEX ON t (md5(body))')); ANALYZE""")
    with database.connect() as reader:
        reader.execute("LOAD 'cqa_ext'; SET cqa.mode = repaired; SET cqa.max_memory = '16MB'")
        reader.execute("SET max_parallel_workers_per_gather = 0")
        for _ in range(5):
            db.execute("UPDATE t SET id = id WHERE id = 5000")
            assert value(reader, "SELECT count(*) FROM t") == 49_900


def test_a_lookup_never_meets_the_failing_rank_of_another_row(db, database):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, k int, score text);
        INSERT INTO t SELECT n, n, '1' FROM generate_series(1, 50000) n; INSERT INTO t VALUES (0, 1, 'n/a');
        SELECT cqa_track(cqa_add_key('t', 'k')), cqa_prefer('t', 'score::int'); ANALYZE""")
    with database.connect() as reader:
        reader.execute("LOAD 'cqa_ext'; SET cqa.mode = repaired")
        assert [value(reader, "SELECT k FROM t WHERE id = 777") for _ in range(100)] == [777] * 100
