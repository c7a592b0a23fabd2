"""Mode repaired: every SELECT reads the repair that cqa_repair returns, and nothing else does."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checks import column, error, outcome, rows, until, value

SCHEMA = """
CREATE TABLE item (id int PRIMARY KEY, code int, price text);
INSERT INTO item VALUES (256, 1, 'none'), (1, 1, '10'), (3, 2, '20');
SELECT cqa_add_key('item', '{code}');
CREATE TABLE large AS SELECT n AS id, n - (n % 50 = 0)::int AS k, n % 7 AS v FROM generate_series(1, 20000) n;
CREATE INDEX ON large (k); ANALYZE large;
SELECT cqa_add_key('large', '{k}');
CREATE ROLE reader LOGIN;
SELECT cqa_set_mode('repaired');
"""
IDS = "SELECT id FROM item ORDER BY id"
REPAIRED, STORED = [1, 3], [1, 3, 256]
WORKERS = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"


@pytest.fixture(autouse=True)
def _schema(db):
    db.execute(SCHEMA)


def test_lower_primary_key_wins_and_stays_the_winner(db):
    assert column(db, IDS) == column(db, "SELECT id FROM cqa_repair(NULL::item) ORDER BY 1") == REPAIRED
    db.execute("UPDATE item SET price = 'zzz' WHERE id = 1")
    assert column(db, IDS) == REPAIRED
    db.execute("DELETE FROM item WHERE id = 1")
    assert column(db, IDS) == [3, 256]


@pytest.mark.parametrize(
    "statements",
    [
        f"{IDS} FOR UPDATE",
        "SELECT id FROM item WHERE random() < 2 ORDER BY id FOR SHARE SKIP LOCKED",
        "SELECT id FROM item TABLESAMPLE bernoulli (100) ORDER BY 1",
        "SELECT i.id FROM generate_series(1, 300) n FULL JOIN item i ON i.id = n WHERE i.id > 0 ORDER BY 1",
        "SELECT n FROM generate_series(1, 300) n WHERE n IN (SELECT id FROM item) ORDER BY 1",
        f"CREATE TABLE copy AS {IDS}; TABLE copy",
        "SELECT id INTO copy FROM item ORDER BY 1; TABLE copy",
        f"PREPARE ids AS {IDS}; CREATE TABLE copy AS EXECUTE ids; TABLE copy",
        f"DECLARE c CURSOR WITH HOLD FOR {IDS}; COMMIT; FETCH ALL c",
        f"BEGIN; DECLARE c SCROLL CURSOR FOR {IDS} DESC; MOVE ALL c; FETCH BACKWARD ALL c",
        f"CREATE FUNCTION ids() RETURNS SETOF int STABLE LANGUAGE sql AS '{IDS}'; SELECT * FROM ids()",
        f"CREATE FUNCTION f() RETURNS SETOF int LANGUAGE sql AS '{IDS}'; SET cqa.trusted_functions = f; SELECT f()",
        """CREATE FUNCTION has(n int) RETURNS boolean LANGUAGE plpgsql AS
               'DECLARE unused text; low int := n; BEGIN RETURN EXISTS (SELECT FROM item WHERE id IN (n, low)); END';
           SELECT n FROM generate_series(1, 300) n WHERE has(n)""",
        "SELECT unnest(xpath('//id/text()', table_to_xml('item', true, false, '')))::text::int ORDER BY 1",
    ],
)
def test_every_kind_of_select_reads_the_repair(db, statements):
    cursor = db.execute(statements)
    while cursor.nextset():
        pass
    assert [id for (id,) in cursor] == REPAIRED


def test_copy_of_a_query_is_repaired_and_of_a_table_is_not(database):
    script = f"SELECT FROM cqa_set_mode('repaired') \\gset\nCOPY ({IDS}) TO STDOUT; COPY item (id) TO STDOUT"
    assert [int(id) for id in database.psql(script).split()] == [*REPAIRED, 256, 1, 3]


def test_writes_triggers_and_foreign_keys_see_the_stored_rows(db):
    db.execute(f"""
        CREATE TABLE sale (item int REFERENCES item); INSERT INTO sale SELECT id FROM item;
        CREATE MATERIALIZED VIEW kept AS {IDS};
        CREATE TABLE later AS TABLE sale; ALTER TABLE later ADD FOREIGN KEY (item) REFERENCES item;
        CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM item); END'""")
    assert column(db, "SELECT item FROM sale ORDER BY 1") == column(db, "TABLE kept") == STORED
    # One cached plan serves both.
    for _ in range(7):
        assert value(db, "SELECT total()") == 2
        assert value(db, "UPDATE item SET code = code WHERE id = 256 RETURNING total()") == 3
    assert outcome(db, "DELETE FROM item WHERE id = 256") == "23503"


def test_dropped_row_reaches_no_expression(db):
    assert column(db, "SELECT id FROM item WHERE price::int > 5 AND id > 0 ORDER BY price::int") == REPAIRED


@pytest.mark.parametrize("rank", [None, "v", "v / 4"])
def test_lookups_pages_scans_and_workers_agree(db, rank):
    db.execute("SELECT cqa_prefer('large', %s)", [rank])
    db.execute("CREATE TABLE clean AS SELECT * FROM cqa_repair(NULL::large); CREATE INDEX ON clean (k)")
    queries = [
        "SELECT id FROM {} WHERE k = 49",
        "SELECT id FROM {} WHERE k > 1000 ORDER BY k LIMIT 200",
        "SELECT (SELECT id FROM {} WHERE k = n) FROM generate_series(49, 20000, 500) n",
        "SELECT sum(id), count(*) FROM {}",
        "SELECT sum(a.id) FROM {0} a JOIN {0} b ON a.id = b.k + 1",
    ]
    for settings in ["RESET ALL", "SET cqa.debug_paths = probe", "SET cqa.debug_paths = copy", f"RESET ALL; {WORKERS}"]:
        db.execute(f"{settings}; SET cqa.mode = repaired")
        for query in queries[:3] if "probe" in settings else queries:
            assert rows(db, query.format("large")) == rows(db, query.format("clean")), (settings, query)
    plan = "\n".join(column(db, f"EXPLAIN ANALYZE {queries[3].format('large')}"))
    assert "Workers Launched: 2" in plan and "Parallel Seq Scan" in plan


def test_lookup_and_first_rows_of_a_cursor_scan_no_table(db):
    scans = "SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 'large'"
    with db.transaction():
        before = value(db, scans)
        db.execute("SELECT * FROM large WHERE k = 48; DECLARE c CURSOR FOR SELECT * FROM large ORDER BY k; FETCH c")
        assert value(db, scans) == before


def test_conflicts_are_found_again_only_where_the_rows_may_differ(database, db):
    def scans_and_count():
        scans = "SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 'item'"
        with db.transaction():
            before, count = value(db, scans), value(db, "SELECT count(*) FROM item")
            return value(db, scans) - before, count

    # Autovacuum may commit in between.
    until(lambda: scans_and_count() == (1, 2))
    with database.connect(autocommit=False) as slow:
        slow.execute("INSERT INTO item VALUES (0, 2, '5')")
        database.execute("SELECT pg_current_xact_id()")
        assert column(db, IDS) == REPAIRED
        slow.commit()
        assert column(db, IDS) == [0, 1]
    with db.transaction(force_rollback=True):
        db.execute("DELETE FROM item WHERE id = 1")
        assert column(db, IDS) == [0, 256]
    assert column(db, IDS) == [0, 1]
    db.execute("""
        GRANT SELECT ON item TO reader; ALTER TABLE item ENABLE ROW LEVEL SECURITY;
        CREATE POLICY high ON item USING (id >= current_setting('app.lowest')::int); SET ROLE reader""")
    for lowest, ids in [(0, [0, 1]), (2, [3, 256])]:
        db.execute(f"SET app.lowest = {lowest}")
        assert column(db, IDS) == ids


def test_function_that_a_worker_runs_reads_the_repair(db):
    db.execute(f"""
        CREATE FUNCTION items(int) RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql
            AS 'BEGIN RETURN (SELECT count(*) FROM item); END';
        {WORKERS}; SET parallel_leader_participation = off""")
    query = "SELECT count(*) FROM large WHERE id < 9 AND items(id) = 2"
    assert value(db, query) == 8
    assert "Workers Launched: 2" in "".join(column(db, f"EXPLAIN ANALYZE {query}"))


def test_identical_rows_have_one_winner(db):
    db.execute("INSERT INTO large SELECT * FROM large WHERE k = 7; SET cqa.debug_paths = probe")
    winner = value(db, "SELECT ctid FROM large WHERE k = 7 FOR UPDATE")
    db.execute("SET cqa.debug_paths = scan")
    assert column(db, "SELECT ctid FROM large WHERE id = 7") == [winner]


def test_row_lock_waits_and_returns_the_updated_winner(database, db):
    with database.connect(autocommit=False) as other, ThreadPoolExecutor(1) as pool:
        other.execute("UPDATE item SET price = '11' WHERE id = 1")
        locked = pool.submit(rows, db, "SELECT id, price FROM item WHERE code = 1 FOR UPDATE")
        until(lambda: value(other, "SELECT count(*) FROM pg_locks WHERE NOT granted"))
        other.commit()
        assert locked.result() == [(1, "11")]


def test_rights_and_row_security_are_those_of_the_plain_query(db):
    db.execute("""
        CREATE VIEW offer AS SELECT id FROM item; GRANT SELECT ON offer TO reader;
        CREATE FUNCTION opened() RETURNS refcursor SECURITY DEFINER LANGUAGE plpgsql
            AS 'DECLARE c refcursor := $$c$$; BEGIN OPEN c FOR SELECT id FROM item ORDER BY 1; RETURN c; END';
        SET ROLE reader""")
    assert outcome(db, IDS) == "42501"
    assert column(db, "TABLE offer ORDER BY 1") == REPAIRED
    with db.transaction():
        assert column(db, f"FETCH ALL {value(db, 'SELECT opened()')}") == REPAIRED
    db.execute("RESET ROLE; GRANT SELECT (id) ON item TO reader; SET ROLE reader")
    assert '"code"' in error(db, IDS).message_detail
    db.execute("""
        RESET ROLE; GRANT SELECT (code) ON item TO reader;
        ALTER TABLE item ENABLE ROW LEVEL SECURITY; CREATE POLICY high ON item USING (id > 1); SET ROLE reader""")
    assert (column(db, IDS), column(db, "TABLE offer ORDER BY 1")) == ([3, 256], REPAIRED)


def test_constrained_view_is_repaired_but_has_no_rows_to_lock(db):
    db.execute("""
        CREATE TABLE east AS SELECT 1 AS k, 'a' AS v; CREATE TABLE west AS VALUES (1, 'b'), (2, 'c');
        CREATE VIEW sources AS TABLE east UNION ALL TABLE west; CREATE VIEW one AS TABLE west;
        SELECT cqa_add_key('sources', '{k}'), cqa_add_key('one', '{column1}')""")
    assert rows(db, "SELECT s::text FROM sources s ORDER BY k") == [("(1,a)",), ("(2,c)",)]
    assert outcome(db, "SELECT FROM one FOR UPDATE") == "0A000"
    db.execute("SET application_name = pg_dump")
    assert value(db, "SELECT count(*) FROM sources") == 3
    db.execute("SET ROLE reader")
    assert outcome(db, "SELECT count(*) FROM sources") == "42501"


def test_functions_of_the_extension_still_speak_of_all_repairs(db):
    assert column(db, "SELECT * FROM cqa_answers('SELECT id FROM item') AS t(id int)") == [3]
    assert value(db, "SELECT count(*) FROM cqa_conflicts('item')") == 2
    assert value(db, "SELECT (dropped).id FROM cqa_dropped(NULL::item)") == 256
    assert value(db, "SELECT rows_in_conflict FROM cqa_suggest('large') WHERE lhs = '{k}' AND rhs IS NULL") == 800
    assert rows(db, "SELECT action, count FROM cqa_clean('item', 'log', true)") == [("deleted", 1)]
    assert rows(db, "SELECT action, count FROM cqa_undo('log')") == [("restored", 1)]


def test_repair_by_name_says_what_to_type(db):
    assert "cqa_repair(NULL::item)" in error(db, "SELECT * FROM cqa_repair('item')").message_hint


def test_errors_and_misuse_leave_the_connection_whole(db):
    assert outcome(db, "SELECT 1 / (k - 60) FROM large WHERE k < 100") == "22012"
    for call in ["_cqa_repaired_rows(NULL, NULL::item)", "_cqa_in_repair('1', 0, '(0,1)')"]:
        assert outcome(db, f"SELECT {call}")[:2] in ("22", "42", "0A")
    # After another transaction, the conflicts must be found again.
    db.execute("SELECT pg_current_xact_id(); SET cqa.max_memory = 64")
    assert outcome(db, "SELECT count(*) FROM large") == "54000"
    db.execute("RESET cqa.max_memory; BEGIN; DECLARE c CURSOR FOR SELECT k FROM large ORDER BY k; SAVEPOINT s; FETCH c")
    db.execute("ROLLBACK TO s")
    assert value(db, "FETCH c") == 2


def test_a_cursor_reads_all_its_views_under_the_preferences_of_its_start(database, db):
    db.execute("""
        CREATE TABLE stored AS SELECT 1 AS k, v FROM generate_series(1, 2) v;
        CREATE VIEW listed AS TABLE stored; SELECT cqa_add_key('listed', 'k'), cqa_prefer('listed', 'v')""")
    with database.connect() as reader, reader.transaction():
        reader.execute("SELECT cqa_set_mode('repaired')")
        reader.execute("DECLARE c CURSOR FOR SELECT v FROM listed UNION ALL SELECT v FROM listed")
        assert rows(reader, "FETCH 1 c") == [(2,)]
        db.execute("SELECT cqa_prefer('listed', '-v')")
        assert rows(reader, "FETCH ALL c") == [(2,)]
