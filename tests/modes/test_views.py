"""Views with a mode and with their owner's rights, and what is pushed down into them."""

import pytest

from harness.checks import column, error, outcome, rows, value

SCHEMA = """
CREATE ROLE owner; CREATE ROLE dashboard LOGIN; CREATE SCHEMA shop AUTHORIZATION owner;
GRANT CREATE ON SCHEMA public TO owner; SET ROLE owner;
CREATE TABLE shop.sale (id int, amount numeric);
INSERT INTO shop.sale VALUES (1, 10), (2, 10), (3, 10), (3, 10), (4, 1), (4, 2);
SELECT cqa_add_key('shop.sale', '{id}');
CREATE TABLE large AS SELECT n - (n % 50 = 0)::int AS k, n AS v FROM generate_series(1, 20000) n;
CREATE INDEX ON large (k); ANALYZE large;
SELECT cqa_add_key('large', '{k}'), cqa_create_view('sure', 'TABLE large');
"""
AMOUNTS = "SELECT amount FROM shop.sale"
SUMS = {None: 10, "certain": 30, "repaired": 31}
CREATE = "SELECT cqa_create_view('amounts', %s, %s::text, replace => true)"
SUM = "SELECT sum(amount) FROM amounts"


@pytest.fixture(autouse=True)
def _schema(db):
    db.execute(SCHEMA)


def explained(db, query, options=""):
    return [line.strip() for line in column(db, f"EXPLAIN (COSTS OFF{options}) {query}")]


@pytest.mark.parametrize("mode", SUMS)
def test_view_holds_the_same_whoever_reads_it_and_for_what(database, db, mode):
    db.execute(CREATE, [AMOUNTS, mode])
    for session_mode in ("off", "certain", "repaired"):
        # In the first statement of a connection, it is the view that loads the library.
        with database.connect(options=f"-c cqa.mode={session_mode}") as connection:
            connection.execute("SET client_min_messages = warning")
            for query in [
                SUM,
                SUM,
                "SELECT sum((a).amount) FROM (SELECT a FROM amounts a OFFSET 0) whole",
                f"SELECT ({SUM}) FROM large WHERE k = 1 FOR UPDATE",
                f"UPDATE large SET v = v WHERE k = 1 RETURNING ({SUM})",
                "UPDATE large SET v = v FROM (SELECT sum(amount) FROM amounts) s WHERE k = 1 RETURNING sum",
                f"SELECT * FROM cqa_answers('SELECT ({SUM}) FROM large WHERE k = 1') AS t(total numeric)",
            ]:
                assert value(connection, query) == SUMS[mode], (session_mode, query)


def test_function_in_a_repaired_view_reads_the_repair(db):
    db.execute("CREATE FUNCTION sales() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM shop.sale'")
    db.execute("SELECT cqa_create_view('counted', 'SELECT sales()', 'repaired'); CREATE TABLE copy (n bigint)")
    assert value(db, "TABLE counted") == value(db, "INSERT INTO copy TABLE counted RETURNING n") == 4
    assert (value(db, "SELECT sales()"), value(db, "SHOW cqa.mode")) == (6, "off")


@pytest.mark.parametrize("mode", SUMS)
def test_owner_s_rights(db, mode):
    db.execute(CREATE, [AMOUNTS, mode])
    db.execute("GRANT SELECT ON amounts TO dashboard; SET ROLE dashboard")
    assert outcome(db, SUM) == outcome(db, f"EXPLAIN {SUM}") == "42501"
    db.execute("SET ROLE owner; ALTER VIEW amounts SET (security_invoker = false); SET ROLE dashboard")
    assert value(db, SUM) == SUMS[mode]
    assert value(db, f"{SUM} WHERE amount = 10") == SUMS[mode] // 10 * 10
    assert outcome(db, AMOUNTS) == outcome(db, "SELECT * FROM cqa_conflicts('shop.sale')") == "42501"
    db.execute("SET ROLE owner; REVOKE SELECT ON shop.sale FROM owner; SET ROLE dashboard")
    assert outcome(db, SUM) == "42501"


def test_replace_acts_as_create_or_replace_view(db):
    db.execute(CREATE, [AMOUNTS, None])
    db.execute("GRANT SELECT ON amounts TO dashboard; CREATE VIEW total AS " + SUM)
    assert outcome(db, "SELECT cqa_create_view('amounts', %s, 'certain')", AMOUNTS) == "42P07"
    db.execute("SELECT cqa_create_view('amounts', 'SELECT amount, id FROM shop.sale', replace => true)")
    assert value(db, "TABLE total") == 30
    assert value(db, "SELECT has_table_privilege('dashboard', 'amounts', 'SELECT')")
    assert outcome(db, CREATE, "SELECT id FROM shop.sale", None) == "42P16"
    assert "'repaired'" in error(db, CREATE, AMOUNTS, "off").message_hint
    assert outcome(db, "SELECT cqa_create_view('other', 'SELECT 1', 'certain', NULL)") == "22023"


def test_dump_keeps_each_view_s_mode_and_rights(database, db, make_database):
    for mode in SUMS:
        db.execute("SELECT cqa_create_view(%s, %s, %s::text)", [f"as_{mode}", AMOUNTS, mode])
        db.execute(f"ALTER VIEW as_{mode} SET (security_invoker = false); GRANT SELECT ON as_{mode} TO dashboard")
    target = make_database(extension=False)
    target.psql(database.run("pg_dump").stdout)
    with target.connect(user="dashboard") as connection:
        assert {mode: value(connection, f"SELECT sum(amount) FROM as_{mode}") for mode in SUMS} == SUMS


@pytest.mark.parametrize(
    ("query", "pushed", "expected"),
    [
        ("SELECT v FROM sure WHERE k = 77", "Pushed Filter: (k = 77)", [(77,)]),
        ("SELECT v FROM sure WHERE k IN (48, 49)", "Pushed Filter: (k = ANY ('{48,49}'::integer[]))", [(48,)]),
        ("SELECT v FROM (VALUES (7), (49)) t(n) JOIN sure ON k = n", 'Pushed Filter: ("*VALUES*".column1 = k)', [(7,)]),
        ("SELECT k FROM sure WHERE k > 46 ORDER BY k LIMIT 2 OFFSET 1", "Pushed Page: first rows by k", [(48,), (51,)]),
        ("SELECT min(k), max(k) FROM sure", "Pushed Page: first rows by k; first rows by k DESC", [(1, 19998)]),
        ("SELECT EXISTS (TABLE sure)", "Pushed Page: first rows", [(True,)]),
        ("SELECT k FROM sure WHERE k % 100 = 0 OR v = 9 LIMIT 1", None, [(9,)]),
        ("SELECT k FROM sure ORDER BY -k LIMIT 1", None, [(19998,)]),
    ],
)
def test_what_is_pushed_down(db, query, pushed, expected):
    assert rows(db, query) == expected
    lines = [line for line in explained(db, query) if line.startswith("Pushed")]
    # The planner's version decides which way round it writes a join's condition.
    lines = [line.replace('k = "*VALUES*".column1', '"*VALUES*".column1 = k') for line in lines]
    assert pushed in lines if pushed else lines == []


def test_parameters_are_pushed_down(db):
    db.execute("SET plan_cache_mode = force_generic_plan")
    db.execute("PREPARE page AS SELECT k FROM sure WHERE k >= $1 ORDER BY k LIMIT $2 OFFSET $3")
    assert "Pushed Limit: $2 + $3" in explained(db, "EXECUTE page(1, 1, 1)")
    assert column(db, "EXECUTE page(47, 2, 1)") == [48, 51]
    for limit in ("NULL", 2**63 - 1):
        assert column(db, f"EXECUTE page(19996, {limit}, 1)") == [19997, 19998]
    assert outcome(db, "EXECUTE page(1, -1, 0)") == "2201W"


def test_explain_shows_the_plan_underneath(db):
    lookup = "SELECT v FROM sure WHERE k = 49"
    for options, label in [("", "Plain Plan:"), (", ANALYZE, VERBOSE", "Statement:")]:
        lines = explained(db, lookup, options)
        assert any("using large_k_idx" in line for line in lines[lines.index(label) :])
    [shown] = value(db, f"EXPLAIN (FORMAT JSON) {lookup}")
    assert "large_k_idx" in shown["Plan"]["Plain Plan"][0]


def test_auto_explain_of_a_cursor_that_was_never_read(db):
    db.execute("RESET ROLE; LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0; SET cqa.mode = certain")
    db.execute("SET auto_explain.log_level = notice")
    plans = []
    db.add_notice_handler(lambda notice: plans.append(notice.message_primary))
    db.execute("BEGIN; DECLARE a CURSOR FOR TABLE sure; DECLARE b CURSOR FOR TABLE large; COMMIT")
    assert sum("Plain Plan" in plan for plan in plans) == 2


def test_condition_that_tells_equal_answers_apart_stays_outside(db):
    db.execute("INSERT INTO shop.sale VALUES (5, 7.0), (5, 7.00)")
    db.execute(CREATE, [AMOUNTS, None])
    assert value(db, "SELECT count(*) FROM amounts WHERE amount::text IN ('7.0', '7.00')") == 1
    assert value(db, "SELECT count(*) FROM amounts WHERE amount = 7") == 1


@pytest.mark.parametrize("mode", SUMS)
def test_reader_s_function_sees_no_hidden_row(db, mode):
    db.execute(CREATE, ["SELECT id, amount FROM shop.sale WHERE id <> 1", mode])
    db.execute("""
        ALTER VIEW amounts SET (security_invoker = false, security_barrier); GRANT SELECT ON amounts TO dashboard;
        ALTER TABLE shop.sale ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY most ON shop.sale USING (id <> 2); SET ROLE dashboard;
        CREATE FUNCTION pg_temp.seen(int) RETURNS boolean IMMUTABLE COST 0.0001 LANGUAGE plpgsql
            AS $$BEGIN RAISE WARNING '%', $1; RETURN true; END$$; SET client_min_messages = warning""")
    seen = []
    db.add_notice_handler(lambda notice: seen.append(int(notice.message_primary)))
    returned = column(db, "SELECT id FROM amounts WHERE pg_temp.seen(id) AND id < 9 ORDER BY 1")
    assert sorted(seen) == returned == [3, 4][: 1 + (mode == "repaired")]


def test_join_to_a_view_with_mode_certain_gives_one_notice(db):
    db.execute("SELECT cqa_create_view('copies', 'TABLE large', 'certain')")
    notices = []
    db.add_notice_handler(notices.append)
    assert column(db, "SELECT v FROM (VALUES (49), (99), (5)) t(n) JOIN copies ON k = n") == [5]
    assert len(notices) == 1


@pytest.mark.parametrize(
    "condition",
    [
        """name < 'b' COLLATE "und-x-icu" """,
        """name COLLATE "und-x-icu" BETWEEN 'a' AND 'b'""",
        """name < ANY (ARRAY['b' COLLATE "und-x-icu"])""",
        """lower(name COLLATE "tr-x-icu") <> 'ida'""",
        """upper(name) COLLATE "C" > 'a'""",
        """name ILIKE 'é%' COLLATE "und-x-icu" """,
        "name < 'b'::name",
        "label > 'b' COLLATE \"und-x-icu\"",
        "EXISTS (SELECT FROM word WHERE name = spelling COLLATE loose)",
    ],
)
def test_pushed_condition_keeps_its_collation(db, condition):
    db.execute("""
        CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE person (id int, name text COLLATE "C", label name); CREATE TABLE word (spelling) AS VALUES ('bob');
        INSERT INTO person VALUES (1, 'ann', 'ann'), (2, 'Bob', 'Bob'), (3, 'Ida', 'Ida'), (4, 'Éva', 'Éva');
        SELECT cqa_add_key('person', '{id}'), cqa_create_view('people', 'TABLE person')""")
    query = f"SELECT id FROM {{}} WHERE {condition} ORDER BY 1"
    assert column(db, query.format("people")) == column(db, query.format("person"))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM amounts FOR UPDATE",
        "SELECT * FROM large JOIN amounts ON k = amount FOR KEY SHARE",
        "SELECT * FROM (TABLE above) a FOR SHARE OF a",
        "SELECT (SELECT amount FROM amounts LIMIT 1 FOR UPDATE)",
        "UPDATE large SET v = 0 WHERE k IN (SELECT amount FROM above FOR UPDATE)",
    ],
)
def test_repaired_view_refuses_the_row_locks_that_it_cannot_take(database, db, query):
    db.execute(CREATE, [AMOUNTS, "repaired"])
    db.execute("CREATE VIEW above AS TABLE amounts")
    with database.connect() as connection:
        connection.execute("LOAD 'cqa_ext'")
        assert [outcome(connection, query) for _ in range(2)] == ["0A000"] * 2
        assert outcome(connection, "SELECT * FROM large JOIN amounts ON k = amount FOR UPDATE OF large") == "00000"
    with database.connect() as connection:
        assert outcome(connection, query) == "0A000"
