"""Mode certain among the rest of a server: roles' settings, backups, replication and other extensions."""

import pytest

from harness.checks import column, error, outcome, rows, until, value

SCHEMA = """
CREATE TABLE person (name text, city text);
INSERT INTO person VALUES ('Brown', 'Amherst'), ('Brown', 'Buffalo'), ('Green', 'Clarence');
SELECT cqa_add_key('person', '{name}');
CREATE ROLE "Reporting" LOGIN IN ROLE pg_read_all_data;
"""
CITIES = "SELECT city FROM person ORDER BY city"
CERTAIN, STORED = ["Clarence"], ["Amherst", "Buffalo", "Clarence"]
SET_MODE = """SELECT cqa_set_mode(%s, '"Reporting"')"""


@pytest.fixture(autouse=True)
def _schema(request):
    if "database" in request.fixturenames:
        request.getfixturevalue("database").execute(SCHEMA)


def cities(database):
    with database.connect(user="Reporting") as connection:
        return column(connection, CITIES)


def test_role_starts_in_the_mode_in_this_database_only(database, db, make_database):
    other = make_database()
    other.execute(SCHEMA.partition("CREATE ROLE")[0])
    db.execute(SET_MODE, ["certain"])
    assert (cities(database), cities(other), column(db, CITIES)) == (CERTAIN, STORED, STORED)
    with database.connect(user="Reporting") as connection:
        connection.execute("SET cqa.mode = off")
        assert column(connection, CITIES) == STORED
        connection.execute("DISCARD ALL")
        assert column(connection, CITIES) == CERTAIN
    db.execute(SET_MODE, ["off"])
    assert cities(database) == STORED


def test_mode_without_the_extension_changes_nothing(database, db):
    db.execute(SET_MODE, ["certain"])
    db.execute("DROP EXTENSION cqa_ext")
    assert cities(database) == STORED


def test_foreign_key_check_that_loads_the_library_sees_every_row(database):
    database.execute("CREATE TABLE town (city text PRIMARY KEY); INSERT INTO town VALUES ('Amherst'), ('Clarence')")
    with database.connect(options="-c cqa.mode=certain") as connection:
        assert column(connection, CITIES) == STORED
        assert outcome(connection, "ALTER TABLE person ADD FOREIGN KEY (city) REFERENCES town") == "23503"
        assert column(connection, CITIES) == CERTAIN


def test_right_to_set_a_role_s_mode(database, db):
    with database.connect(user="Reporting") as connection:
        assert error(connection, SET_MODE, "certain").sqlstate == "42501"
        db.execute('GRANT SET ON PARAMETER session_preload_libraries TO "Reporting"')
        assert error(connection, "SELECT cqa_set_mode('certain', 'postgres')").sqlstate == "42501"
        assert outcome(connection, "SELECT cqa_set_mode('certain', 1::oid::regrole)") == "42704"
        connection.execute(SET_MODE, ["certain"])
    assert cities(database) == CERTAIN


def test_role_keeps_its_libraries(make_cluster):
    database = make_cluster(settings={"session_preload_libraries": "plpgsql"}).create_database("own")
    database.execute(SCHEMA + 'GRANT pg_read_all_settings TO "Reporting"')

    def libraries():
        database.execute("""SELECT cqa_set_mode('certain', '"Reporting"'), cqa_set_mode('certain', '"Reporting"')""")
        with database.connect(user="Reporting") as connection:
            assert column(connection, CITIES) == CERTAIN
            found = value(connection, "SHOW session_preload_libraries")
        database.execute('ALTER ROLE "Reporting" IN DATABASE own RESET ALL')
        return found

    assert libraries() == "plpgsql, cqa_ext"
    # Each of these overrides the ones before it, but for the first, which is another role's.
    for whose, setting, expected in [
        ("ROLE postgres", "dict_snowball", "plpgsql, cqa_ext"),
        ("ROLE ALL", "pgoutput", "pgoutput, cqa_ext"),
        ("DATABASE own", "'$libdir/plpgsql', pgoutput", '"$libdir/plpgsql", pgoutput, cqa_ext'),
        ('ROLE "Reporting"', "'$libdir/cqa_ext', plpgsql", '"$libdir/cqa_ext", plpgsql'),
        ('ROLE "Reporting" IN DATABASE own', "dict_snowball", "dict_snowball, cqa_ext"),
    ]:
        database.execute(f"ALTER {whose} SET session_preload_libraries = {setting}")
        assert libraries() == expected


@pytest.mark.parametrize(("name", "mode"), [("pg_dump", "certain"), ("nightly", "certain"), ("nightly", "repaired")])
@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--inserts"],
        ["--enable-row-security"],
        ["--enable-row-security", "--inserts"],
        ["--serializable-deferrable"],
    ],
    ids=" ".join,
)
def test_dump_has_every_row(database, db, options, name, mode):
    db.execute(SET_MODE, [mode])
    assert len(cities(database)) < len(STORED)
    if "--enable-row-security" in options:
        db.execute("""
            CREATE TABLE known AS TABLE person; SELECT cqa_add_key('known', '{name}');
            CREATE FUNCTION is_known(text) RETURNS boolean STABLE RETURN $1 IN (SELECT city FROM known);
            ALTER TABLE person ENABLE ROW LEVEL SECURITY; CREATE POLICY known ON person USING (is_known(city))""")
    dump = database.run("pg_dump", "--table=person", *options, user="Reporting", env={"PGAPPNAME": name}).stdout
    assert [city for city in STORED if city in dump] == STORED


def test_parallel_dump_restores_rows_and_certain_views(database, db, make_database, tmp_path):
    db.execute(SET_MODE, ["certain"])
    db.execute("""
        CREATE VIEW plain AS SELECT * FROM person;
        SELECT cqa_create_view('sure', 'SELECT p.city AS "A City", 1 FROM plain p ORDER BY p.name LIMIT 9');
        CREATE MATERIALIZED VIEW kept AS TABLE sure;
        ALTER TABLE person RENAME name TO surname""")
    options = ["--format=directory", "--jobs=2", "--inserts", "--file", tmp_path / "dump"]
    database.run("pg_dump", *options, user="Reporting", env={"PGAPPNAME": "nightly"})
    target = make_database(extension=False)
    target.run("pg_restore", "--exit-on-error", "--dbname", target.name, tmp_path / "dump")
    with target.connect() as connection:
        assert column(connection, CITIES) == STORED
        assert rows(connection, "TABLE sure") == rows(connection, "TABLE kept") == [("Clarence", 1)]
        assert error(connection, "DROP VIEW plain").sqlstate == "2BP01"


@pytest.mark.parametrize(
    ("setup", "cursor", "expected"),
    [
        ("SET application_name = pg_dump", "c", STORED),
        ("", "_pg_dump_cursor", STORED),
        ("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY; SET synchronize_seqscans = off", "c", STORED),
        ("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY", "c", CERTAIN),
        ("SET synchronize_seqscans = off", "c", CERTAIN),
    ],
)
def test_each_mark_of_a_backup_is_enough(db, setup, cursor, expected):
    db.execute("SELECT cqa_set_mode('certain'), set_config('search_path', '', false)")
    db.execute(f"BEGIN; {setup}; DECLARE {cursor} CURSOR FOR SELECT city FROM public.person ORDER BY 1")
    assert column(db, f"FETCH ALL FROM {cursor}") == expected


def test_subscription_copies_every_row_and_a_standby_answers(make_cluster):
    preloaded = {"shared_preload_libraries": "cqa_ext", "cqa.mode": "certain", "wal_level": "logical"}
    primary = make_cluster(settings=preloaded)
    source, target = primary.create_database("source"), primary.create_database("target", extension=False)
    # With a row filter, the first copy is made by a query.
    source.execute(SCHEMA + "CREATE PUBLICATION people FOR TABLE person WHERE (city <> '')")
    source.execute("SELECT pg_create_logical_replication_slot('people', 'pgoutput')")
    target.psql(f"""
        CREATE TABLE person (name text, city text);
        CREATE SUBSCRIPTION people CONNECTION $${source.conninfo()}$$ PUBLICATION people WITH (create_slot = false)""")
    with target.connect() as connection:
        until(lambda: column(connection, CITIES))
        assert column(connection, CITIES) == STORED
    assert cities(make_cluster(standby_of=primary).database("source")) == CERTAIN


@pytest.mark.needs("pg_stat_statements")
@pytest.mark.parametrize("libraries", ["pg_stat_statements, cqa_ext", "cqa_ext, pg_stat_statements"])
def test_pg_stat_statements_counts_the_client_s_statements(make_cluster, libraries):
    settings = {"shared_preload_libraries": libraries, "pg_stat_statements.track": "all"}
    database = make_cluster(settings=settings | {"pg_stat_statements.track_planning": "on"}).create_database()
    with database.connect() as connection:
        connection.execute(SCHEMA + "CREATE EXTENSION pg_stat_statements; SET cqa.mode = certain")
        for _ in range(3):
            connection.execute(f"SELECT 1; {CITIES}; CREATE TABLE IF NOT EXISTS t ()")
        counts = "SELECT plans, calls, rows FROM pg_stat_statements WHERE query = %s"
        assert rows(connection, counts, CITIES) == [(3, 3, 3)]
        assert rows(connection, counts, "CREATE TABLE IF NOT EXISTS t ()") == [(0, 3, 0)]


def test_timeout_ends_the_statement_only(db):
    db.execute("SELECT cqa_set_mode('certain'); SET statement_timeout = '200ms'")
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT city FROM person, n WHERE i = 0"
    assert error(db, endless).sqlstate == "57014"
    db.execute("RESET statement_timeout")
    assert column(db, CITIES) == CERTAIN


def test_explain_analyze_names_the_strategy(db):
    def found_by(query):
        [explained] = value(db, f"EXPLAIN (ANALYZE, FORMAT JSON) {query}")
        assert explained["Plan"]["Custom Plan Provider"] == "cqa_ext"
        return explained["Plan"]["Found By"], explained["Plan"]["Actual Rows"]

    db.execute("SELECT cqa_set_mode('certain')")
    assert found_by(CITIES) == ("hypergraph", 1)
    assert found_by("SELECT name, rank() OVER (ORDER BY name) FROM person") == ("enumerate", 2)
    db.execute("DELETE FROM person WHERE city = 'Buffalo'")
    assert found_by(CITIES) == ("plain", 2)
