"""An enforced constraint under DDL, dumps and upgrades."""

import pytest

from harness.checks import column, outcome, rows, value

ACCOUNT = """
CREATE TABLE account (id int, email text);
INSERT INTO account VALUES (1, 'a'), (2, 'a'), (3, 'b');
SELECT cqa_enforce(cqa_add_constraint('CREATE UNIQUE INDEX one_email ON account (lower(email))'));
"""
PARTITIONED = """
CREATE TABLE event (id int, code text) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF event FOR VALUES FROM (0) TO (10);
CREATE TABLE late PARTITION OF event FOR VALUES FROM (10) TO (20);
INSERT INTO event VALUES (1, 'a'), (11, 'a'), (2, 'b');
SELECT cqa_enforce(cqa_add_key('event', 'code', 'one_code'));
"""
TAKEN = "INSERT INTO account VALUES (9, 'B')"
LEFT = "SELECT (SELECT count(*) FROM pg_trigger WHERE tgname ~ '^CQA')"
ALL_LEFT = f"{LEFT} + (SELECT count(*) FROM _cqa.suspects) + (SELECT count(*) FROM _cqa.seals)"


def test_it_follows_renames_and_changes_of_type(db, database):
    db.execute(ACCOUNT)
    with database.connect() as other:
        assert outcome(other, TAKEN) == "23505"
        db.execute("""
            ALTER TABLE account RENAME email TO mail; ALTER TABLE account DROP id, ALTER mail TYPE varchar(5);
            CREATE SCHEMA s; ALTER TABLE account SET SCHEMA s; ALTER TABLE s.account RENAME TO member""")
        assert outcome(other, "INSERT INTO s.member VALUES ('B')") == "23505"
        assert outcome(other, "INSERT INTO s.member VALUES ('c')") == "00000"
    assert rows(db, "TABLE cqa_status") == [("one_email", True, "off", None)]


def test_a_key_spans_partitions_and_later_ones(db):
    db.execute(PARTITIONED)
    assert outcome(db, "INSERT INTO late VALUES (12, 'b')") == "23505"
    assert outcome(db, "UPDATE event SET id = 13 WHERE id = 1") == "00000"
    assert outcome(db, "UPDATE event SET id = 14, code = 'a' WHERE id = 2") == "23505"
    db.execute("""
        CREATE TABLE later PARTITION OF event FOR VALUES FROM (20) TO (30);
        CREATE TABLE old (code text, id int); INSERT INTO old VALUES ('b', -1), ('c', -2);
        ALTER TABLE event ATTACH PARTITION old FOR VALUES FROM (-10) TO (0)""")
    assert outcome(db, "INSERT INTO event VALUES (21, 'c')") == "23505"
    assert outcome(db, "INSERT INTO old VALUES ('a', -3)") == "23505"
    assert rows(db, "TABLE cqa_status") == [("one_code", True, "off", None)]
    db.execute(
        "ALTER TABLE event DETACH PARTITION old; INSERT INTO old VALUES ('a'); INSERT INTO event VALUES (21, 'c')"
    )
    db.execute("CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w")
    assert outcome(db, "CREATE FOREIGN TABLE f PARTITION OF event DEFAULT SERVER s") == "0A000"


def test_an_open_transaction_sees_a_partition_that_is_attached_meanwhile(db, database):
    db.execute(PARTITIONED)
    with database.connect() as other, other.transaction(force_rollback=True):
        other.execute("INSERT INTO early VALUES (3, 'c')")
        db.execute("CREATE TABLE more (LIKE event); ALTER TABLE event ATTACH PARTITION more DEFAULT")
        db.execute("INSERT INTO more VALUES (50, 'd')")
        assert outcome(other, "INSERT INTO early VALUES (4, 'd')") == "23505"


def test_a_key_with_the_partition_key_reads_one_partition(db):
    db.execute(PARTITIONED + "SELECT cqa_drop_constraint('one_code'), cqa_enforce(cqa_add_key('event', 'code, id'))")
    db.execute("INSERT INTO event VALUES (3, 'a')")
    assert outcome(db, "INSERT INTO event VALUES (3, 'a')") == "23505"
    scans = "SELECT seq_scan + idx_scan FROM pg_stat_xact_user_tables WHERE relname = 'late'"
    with db.transaction():
        before = value(db, scans)
        db.execute("INSERT INTO event VALUES (4, 'a')")
        assert value(db, scans) == before


def test_heirs_are_bound_as_the_constraint_binds_them(db):
    db.execute("""
        CREATE TABLE t (a int, b int); CREATE TABLE first () INHERITS (t); INSERT INTO first VALUES (1, 1);
        SELECT cqa_enforce(cqa_add_key('t', 'a')), cqa_enforce(cqa_add_constraint('ALTER TABLE t ADD UNIQUE (b)'));
        CREATE TABLE second (c int) INHERITS (first); CREATE TABLE third (b int, a int); ALTER TABLE third INHERIT t""")
    for table in ("t", "first", "second", "third"):
        assert outcome(db, f"INSERT INTO {table} (a) VALUES (1)") == "23505"
        assert outcome(db, f"INSERT INTO {table} (b) VALUES (1)") == "00000"
    assert column(db, "SELECT enforced AND missing_index IS NULL FROM cqa_status") == [True, True]
    db.execute("ALTER TABLE third NO INHERIT t; INSERT INTO third (a) VALUES (1)")
    assert value(db, "SELECT count(*) FROM pg_trigger WHERE tgrelid = 'third'::regclass") == 0


def test_the_status_says_when_the_trigger_is_off(db):
    db.execute(ACCOUNT)
    for undo in [
        "ALTER TABLE account DISABLE TRIGGER USER",
        value(db, "SELECT format('DROP TRIGGER %I ON account', tgname) FROM pg_trigger WHERE tgname ~ '^CQA'"),
    ]:
        db.execute(undo)
        assert value(db, "SELECT enforced FROM cqa_status") is False
        db.execute("SELECT cqa_enforce('one_email')")
        assert value(db, "SELECT enforced FROM cqa_status") is True
        assert outcome(db, TAKEN) == "23505"


@pytest.mark.parametrize(
    "end",
    [
        "SELECT cqa_enforce('rule', false), cqa_track('rule', false)",
        "SELECT cqa_drop_constraint('rule')",
        "ALTER TABLE other DROP code",
        "DROP TABLE other",
        "DROP EXTENSION cqa_ext",
    ],
)
def test_nothing_is_left_behind(db, end):
    db.execute(f"""{PARTITIONED} SELECT cqa_enforce('one_code', false);
        CREATE TABLE other AS SELECT 'a' AS code;
        SELECT cqa_enforce(cqa_add_denial('event e, other o', 'e.code = o.code', 'rule')), cqa_track('rule')""")
    assert outcome(db, "INSERT INTO event VALUES (3, 'a')") == "23P01"
    db.execute(end)
    assert value(db, LEFT if "EXTENSION" in end else ALL_LEFT) == 0
    db.execute("INSERT INTO event VALUES (3, 'a')")


def test_a_temporary_table(db):
    db.execute(ACCOUNT.replace("CREATE TABLE", "CREATE TEMP TABLE") + "SELECT cqa_track('one_email')")
    assert outcome(db, TAKEN) == "23505"
    assert rows(db, "TABLE cqa_status") == [("one_email", True, "on", None)]


def assert_enforced(database):
    with database.connect() as connection:
        assert value(connection, "SELECT count(*) FROM account") == 3
        assert outcome(connection, TAKEN) == outcome(connection, "INSERT INTO late VALUES (12, 'b')") == "23505"
        assert rows(connection, "SELECT enforced, tracking FROM cqa_status") == [(True, "off"), (True, "stale")]
        assert value(connection, "SELECT * FROM cqa_answers('SELECT count(*) FROM account') AS a(n bigint)") == 2
        connection.execute("SELECT cqa_track('one_email')")
        assert column(connection, "SELECT tracking FROM cqa_status") == ["off", "on"]
        connection.execute("DROP EXTENSION cqa_ext")
        assert value(connection, LEFT) == 0


def test_dumps(database, make_database, tmp_path):
    database.execute(ACCOUNT + PARTITIONED + "SELECT cqa_track('one_email')")
    whole, parallel, schema = (make_database(extension=False) for _ in range(3))
    whole.psql(database.run("pg_dump").stdout)
    assert_enforced(whole)
    database.run("pg_dump", "--format=custom", "--file", tmp_path / "dump")
    parallel.run("pg_restore", "--exit-on-error", "--jobs=2", "--dbname", parallel.name, tmp_path / "dump")
    assert_enforced(parallel)

    schema.psql(database.run("pg_dump", "--schema-only").stdout)
    with schema.connect() as connection:
        connection.execute(f"{TAKEN}; {TAKEN}; UPDATE account SET email = 'b'")
        connection.execute(f"SELECT cqa_add_key('account', 'email', 'one_email'); {TAKEN}; {TAKEN}")
        connection.execute("SELECT cqa_enforce('one_email')")
        assert outcome(connection, TAKEN) == "23505"


def test_a_restore_may_load_partitions_after_it_has_made_their_trigger(database, make_database, tmp_path):
    database.execute(ACCOUNT + PARTITIONED + "SELECT cqa_track('one_email')")
    dump, order, restored = tmp_path / "dump", tmp_path / "order", make_database(extension=False)
    database.run("pg_dump", "--format=custom", "--file", dump)
    entries = database.run("pg_restore", "--list", dump).stdout.splitlines()
    loads = [entry for entry in entries if "TABLE DATA public early" in entry or "TABLE DATA public late" in entry]
    assert len(loads) == 2
    order.write_text("\n".join([*(entry for entry in entries if entry not in loads), *loads]))
    restored.run("pg_restore", "--exit-on-error", "--use-list", order, "--dbname", restored.name, dump)

    disguised = "SET search_path = ''; SET check_function_bodies = off; INSERT INTO public.late VALUES (12, 'b')"
    with database.connect() as owner, restored.connect() as writer:
        assert outcome(owner, disguised) == "23505"
        assert value(writer, "SELECT count(*) FROM event") == 3
        writer.execute("CREATE ROLE loader; GRANT INSERT ON late TO loader; SET ROLE loader")
        assert outcome(writer, disguised) == "23505"
    assert_enforced(restored)


def test_pg_upgrade(installation, make_cluster):
    old, new = make_cluster(), make_cluster(start=False)
    old.database().execute(f"CREATE EXTENSION cqa_ext; {ACCOUNT} {PARTITIONED} SELECT cqa_track('one_email')")
    old.stop()
    programs = ["--old-bindir", installation.bindir, "--new-bindir", installation.bindir]
    data = ["--old-datadir", old.data, "--new-datadir", new.data]
    installation.run_as_server("pg_upgrade", "--no-sync", "--username=postgres", *programs, *data, cwd=new.folder)
    new.start()
    assert_enforced(new.database())
