"""cqa_track: what makes it stale, what it costs, and where it must give the same answers."""

import psycopg
import pytest

from harness.checks import column, outcome, rows, until, value

FORCE = "LOAD 'cqa_ext'; SET cqa.debug_paths = 'tracked, scan'; SET cqa.strategy = hypergraph"
ACCOUNT = """
CREATE TABLE account (id int PRIMARY KEY, email text);
INSERT INTO account VALUES (1, 'a'), (2, 'a'), (3, 'b'), (4, 'c');
SELECT cqa_track(cqa_add_key('account', 'email', 'one_email'));
"""
PARTITIONED = ACCOUNT.replace(
    "email text);",
    """email text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF account FOR VALUES FROM (0) TO (3);
    CREATE TABLE high PARTITION OF account FOR VALUES FROM (3) TO (10);""",
)
CERTAIN = "SELECT * FROM cqa_answers('SELECT id FROM account') AS a(id int) ORDER BY 1"
STATUS = "SELECT tracking FROM cqa_status"
SUSPECTS = "SELECT count(*) FROM _cqa.suspects"
UNSEEN = "INSERT INTO high VALUES (5, 'b')"


@pytest.fixture(autouse=True)
def _forced(db):
    db.execute(FORCE)


def trigger(db):
    return value(db, "SELECT DISTINCT quote_ident(tgname) FROM pg_trigger WHERE tgname ~ '^CQA_Watch'")


def test_what_may_hide_a_write_makes_it_stale(db):
    warnings = []
    db.add_notice_handler(lambda notice: warnings.extend([notice.message_hint] * (notice.severity == "WARNING")))
    for change, certain in [
        (f"ALTER TABLE high DISABLE TRIGGER {{0}}; {UNSEEN}; ALTER TABLE high ENABLE ALWAYS TRIGGER {{0}}", [4]),
        (f"ALTER TABLE account ENABLE TRIGGER ALL; SET LOCAL session_replication_role = replica; {UNSEEN}", [4]),
        (f"DROP TRIGGER {{0}} ON account; {UNSEEN}", [4]),
        ("ALTER TABLE account ALTER email TYPE text USING replace(email, 'c', 'b')", []),
        (
            f"ALTER TABLE account DETACH PARTITION high; {UNSEEN}; ALTER TABLE account ATTACH PARTITION high DEFAULT",
            [4],
        ),
        ("ALTER TABLE account ALTER email TYPE varchar; ALTER TABLE account ALTER email TYPE text", [3, 4]),
    ]:
        db.execute(f"DROP TABLE IF EXISTS account; {PARTITIONED}")
        assert column(db, CERTAIN) == [3, 4]
        db.execute(change.format(trigger(db)))
        assert (value(db, STATUS), column(db, CERTAIN)) == ("stale", certain), change
        db.execute("SELECT cqa_track('one_email')")
        assert (value(db, STATUS), column(db, CERTAIN)) == ("on", certain), change
    assert warnings == ["Run SELECT cqa_track('one_email')."]


def test_what_hides_no_write_leaves_it_on(db):
    db.execute(PARTITIONED)
    for change in [
        "ALTER TABLE account RENAME email TO mail",
        "VACUUM FULL account",
        "ALTER TABLE account ADD note text DEFAULT random()",
        "ALTER TABLE account ALTER mail SET NOT NULL",
        "CREATE TABLE rest PARTITION OF account DEFAULT; INSERT INTO rest VALUES (20, 'z'), (21, 'z')",
        "REINDEX TABLE CONCURRENTLY high",
        "UPDATE account SET id = 22 WHERE id = 1",
        "TRUNCATE low",
        "ALTER TABLE account DETACH PARTITION low",
    ]:
        db.execute(change)
        assert (value(db, STATUS), column(db, CERTAIN)[:2]) == ("on", [3, 4]), change
    assert column(db, CERTAIN) == [3, 4, 22]


def test_a_function_that_changes_makes_it_stale(db):
    db.execute("""
        CREATE FUNCTION fold(text) RETURNS text IMMUTABLE RETURN $1;
        CREATE TABLE account (id int, email text); INSERT INTO account VALUES (1, 'a'), (2, 'A');
        SELECT cqa_track(cqa_add_constraint('CREATE UNIQUE INDEX ON account (fold(email))'))""")
    assert column(db, CERTAIN) == [1, 2]
    db.execute("CREATE OR REPLACE FUNCTION fold(text) RETURNS text IMMUTABLE RETURN lower($1); REINDEX TABLE account")
    assert (value(db, STATUS), column(db, CERTAIN)) == ("stale", [])


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("fold(email)", "CREATE OR REPLACE FUNCTION fold(text) RETURNS text IMMUTABLE RETURN lower($1)"),
        ("wrap(email)", "CREATE OR REPLACE FUNCTION fold(text) RETURNS text IMMUTABLE RETURN lower($1)"),
        ("slow(email)", "CREATE OR REPLACE FUNCTION slow(text) RETURNS text IMMUTABLE RETURN lower($1)"),
        ("place", "ALTER TYPE pair DROP ATTRIBUTE a"),
    ],
)
def test_tracking_again_follows_a_new_definition(db, database, key, change):
    db.execute(f"""
        CREATE FUNCTION fold(text) RETURNS text IMMUTABLE RETURN $1;
        CREATE FUNCTION wrap(text) RETURNS text IMMUTABLE RETURN fold($1);
        CREATE FUNCTION slow(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
        CREATE TYPE pair AS (a int, b int); CREATE TABLE account (id int, email text, place pair);
        INSERT INTO account VALUES (1, 'a', (1, 1)), (2, 'b', (2, 2)), (3, 'A', (3, 1));
        SELECT cqa_track(cqa_add_constraint('CREATE UNIQUE INDEX k ON account ({key})'))""")
    assert (value(db, STATUS), column(db, CERTAIN)) == ("on", [1, 2, 3])
    database.execute(change)
    assert value(db, STATUS) == "stale"
    db.execute("SELECT cqa_track('k')")
    assert (value(db, STATUS), column(db, CERTAIN)) == ("on", [2])


def test_parents_that_go_without_a_delete(db):
    for change, status, certain in [
        ("DELETE FROM one", "on", [2]),
        ("TRUNCATE one", "stale", [2]),
        ("DROP TABLE one", "stale", [2]),
        ("ALTER TABLE owner DETACH PARTITION one", "stale", [2]),
        ("TRUNCATE owner, account", "on", []),
    ]:
        db.execute(f"""
            DROP TABLE IF EXISTS account, owner, one; CREATE TABLE owner (id int) PARTITION BY LIST (id);
            CREATE TABLE one PARTITION OF owner FOR VALUES IN (1); CREATE TABLE others PARTITION OF owner DEFAULT;
            CREATE TABLE account (id int); INSERT INTO owner VALUES (1), (2); INSERT INTO account VALUES (1), (2), (3);
            SELECT cqa_track(cqa_add_constraint('ALTER TABLE account ADD FOREIGN KEY (id) REFERENCES owner (id)'));
            {change}""")
        assert (value(db, STATUS), column(db, CERTAIN)) == (status, certain), change


@pytest.mark.parametrize("first", [0, 1])
def test_a_child_that_comes_while_its_parent_goes(db, database, first):
    db.execute("""
        CREATE TABLE owner AS SELECT 1 AS id; CREATE TABLE account (id int);
        SELECT cqa_track(cqa_add_constraint('ALTER TABLE account ADD FOREIGN KEY (id) REFERENCES owner (id)'))""")
    writes = ["INSERT INTO account VALUES (1)", "DELETE FROM owner"]
    with database.connect() as other, other.transaction():
        other.execute(writes[first])
        db.execute(writes[1 - first])
    assert (value(db, STATUS), column(db, CERTAIN)) == ("on", [])


def test_a_suspect_of_an_open_writer_is_not_pruned(db, database):
    db.execute(ACCOUNT)
    with database.connect() as other, other.transaction():
        other.execute("INSERT INTO account VALUES (5, 'd')")
        db.execute("SET lock_timeout = '1s'; INSERT INTO account VALUES (6, 'd'); SELECT cqa_track('one_email')")
        assert column(db, CERTAIN) == [3, 4, 6]
    assert column(db, CERTAIN) == [3, 4]


def test_an_enforced_constraint_starts_tracking_beside_an_open_writer(db, database):
    db.execute(ACCOUNT.replace("cqa_track", "cqa_enforce"))
    with database.connect() as other, other.transaction():
        other.execute("SET LOCAL session_replication_role = replica; INSERT INTO account VALUES (5, 'b')")
        db.execute("SET lock_timeout = '1s'; SELECT cqa_track('one_email')")
    assert (value(db, STATUS), column(db, CERTAIN)) == ("on", [4])


@pytest.mark.parametrize("starts_tracking", [False, True])
def test_a_writers_old_snapshot_has_rows_that_are_gone(db, database, starts_tracking):
    db.execute(ACCOUNT + f"SELECT cqa_track('one_email', {not starts_tracking})")
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    database.execute("DELETE FROM account WHERE id IN (1, 3)")
    db.execute(f"SELECT cqa_track('one_email') WHERE {starts_tracking}; INSERT INTO account VALUES (5, 'b')")
    assert (value(db, STATUS), column(db, CERTAIN)) == ("on", [4])


def test_a_read_between_a_write_and_its_check(db):
    db.execute(f"""{ACCOUNT}
        CREATE FUNCTION now_certain() RETURNS int[] LANGUAGE plpgsql AS $$BEGIN RETURN ARRAY({CERTAIN}); END$$;
        CREATE FUNCTION later() RETURNS refcursor LANGUAGE plpgsql AS $$
            DECLARE c refcursor := 'c'; BEGIN OPEN c FOR {CERTAIN}; RETURN c; END$$""")
    with db.transaction():
        assert rows(db, "INSERT INTO account VALUES (5, 'b') RETURNING now_certain(), later()") == [([4], "c")]
        assert column(db, "FETCH ALL c") == [4]


def test_row_security_and_the_suspects(db):
    db.execute(f"""{ACCOUNT}
        CREATE ROLE reader IN ROLE pg_read_all_data, pg_write_all_data; GRANT ALL ON _cqa.suspects TO reader;
        ALTER TABLE account ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON account USING (id > 1)""")
    assert value(db, SUSPECTS) == 1
    db.execute("SET ROLE reader")
    assert (column(db, CERTAIN), value(db, SUSPECTS)) == ([2, 3, 4], 0)
    assert outcome(db, "TRUNCATE _cqa.suspects") == outcome(db, "DELETE FROM _cqa.suspects") == "42501"
    db.execute("RESET ROLE; ALTER TABLE account OWNER TO reader, FORCE ROW LEVEL SECURITY; SET ROLE reader")
    assert outcome(db, "SELECT cqa_track('one_email')") == "42501"


def test_suspects_do_not_pile_up(db):
    db.execute(ACCOUNT)
    for key in range(300):
        db.execute(
            f"INSERT INTO account VALUES (5, 'b'), (6, 'k{key}'), (7, 'k{key}'); DELETE FROM account WHERE id > 4"
        )
    assert value(db, SUSPECTS) < 30
    db.execute("SELECT cqa_track('one_email')")
    assert value(db, SUSPECTS) == 1
    db.execute("SELECT cqa_prefer('account', 'id'); SELECT cqa_clean('account', 'log')")
    assert (value(db, STATUS), value(db, SUSPECTS)) == ("on", 0)


def rows_read(db, statement):
    read = "SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0)) FROM pg_stat_xact_user_tables WHERE relname ~ '^big'"
    with db.transaction():
        before = value(db, read)
        result = rows(db, statement)
        return value(db, read) - before, result


@pytest.mark.parametrize(
    "declare",
    [
        "cqa_add_key('big', 'k')",
        "cqa_add_fd('big', 'k', 'id')",
        "cqa_add_constraint('CREATE UNIQUE INDEX ON big ((k + 1)) WHERE id > 0')",
        "cqa_add_constraint('ALTER TABLE big ADD EXCLUDE USING gist (int4range(k, k + 1) WITH &&)')",
        "cqa_add_constraint('ALTER TABLE big ADD CHECK (id = k)')",
        "cqa_add_constraint('ALTER TABLE big ADD FOREIGN KEY (id) REFERENCES big (k)')",
        "cqa_add_denial('big x, big y, big z', 'x.k = y.k AND y.k = z.k AND x.id < y.id')",
    ],
)
def test_a_report_reads_the_table_once(db, declare):
    db.execute(f"""
        RESET cqa.debug_paths; RESET cqa.strategy; SET max_parallel_workers_per_gather = 0;
        CREATE TABLE big AS SELECT n AS id, n AS k FROM generate_series(1, 10000) n; ANALYZE big;
        SELECT cqa_prefer('big', 'id'), cqa_track({declare}); UPDATE big SET k = k - 1 WHERE id % 1000 = 0""")
    for mode, report in [("repaired", "SELECT sum(id + k) FROM big"), ("certain", "SELECT k FROM big ORDER BY id")]:
        db.execute(f"SET cqa.mode = {mode}; SET cqa.trust_indexes = on")
        tracked, result = rows_read(db, report)
        db.execute("SET cqa.trust_indexes = off")
        scanned, expected = rows_read(db, report)
        assert result == expected
        assert tracked < 10500 < 20000 <= scanned, mode


def test_what_shows_conflicts_reads_the_table(db):
    db.execute(ACCOUNT)
    # Only a superuser who lifts the guard can lose suspects, and so show who relies on them.
    db.execute("ALTER TABLE _cqa.suspects DISABLE TRIGGER guard; DELETE FROM _cqa.suspects")
    assert column(db, CERTAIN) == [1, 2, 3, 4]
    assert value(db, "SELECT conflicts FROM cqa_summary()") == 1
    assert value(db, "SELECT count(*) FROM cqa_repair(NULL::account)") == 3
    db.execute("SET cqa.trust_indexes = off")
    assert column(db, CERTAIN) == [3, 4]


def answers(database):
    with database.connect() as connection:
        connection.execute(FORCE)
        try:
            return value(connection, STATUS), column(connection, CERTAIN)
        except psycopg.errors.SerializationFailure:
            return None


def test_a_standby_a_subscriber_and_a_crash(make_cluster):
    cluster = make_cluster(settings={"wal_level": "logical", "synchronous_commit": "on"})
    primary, subscriber = cluster.create_database("primary"), cluster.create_database("subscriber")
    primary.execute(f"{ACCOUNT} CREATE PUBLICATION p FOR TABLE account, _cqa.suspects, _cqa.seals")
    subscriber.execute(ACCOUNT)
    primary.execute("SELECT pg_create_logical_replication_slot('s', 'pgoutput')")
    source = primary.conninfo().replace("'", "''")
    subscriber.execute(
        f"CREATE SUBSCRIPTION s CONNECTION '{source}' PUBLICATION p WITH (create_slot = off, copy_data = off)"
    )
    standby = make_cluster(standby_of=cluster).database("primary")

    primary.execute("INSERT INTO account VALUES (5, 'b'); UPDATE account SET email = 'z' WHERE id = 1")
    primary.execute("SELECT cqa_track('one_email')")
    primary.execute("INSERT INTO account VALUES (6, 'y')")
    for database in (primary, standby, subscriber):
        until(lambda database=database: 6 in answers(database)[1])
        assert answers(database) == ("on", [1, 2, 4, 6])

    primary.execute("INSERT INTO account VALUES (7, 'c')")
    cluster.stop("immediate")
    cluster.start()
    assert answers(primary) == ("on", [1, 2, 6])
    primary.execute("ALTER TABLE account DISABLE TRIGGER ALL; INSERT INTO account VALUES (8, 'y')")
    assert answers(primary) == ("stale", [1, 2])
