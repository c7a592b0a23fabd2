"""Constraints, preferences and certain views survive pg_dump and pg_upgrade."""

import pytest

from harness.checks import certain, stored, value

# The dropped column gives the others new numbers in a restored table.
SCHEMA = """
CREATE SCHEMA "Our Own"; CREATE EXTENSION cqa_ext SCHEMA "Our Own"; GRANT USAGE ON SCHEMA "Our Own" TO PUBLIC;
SET search_path = public, "Our Own";
CREATE SCHEMA "é.x";
CREATE TYPE "é.x".mood AS ENUM ('fine', 'tristé');
CREATE FUNCTION "é.x".negative(int) RETURNS boolean IMMUTABLE RETURN $1 < 0;
CREATE TABLE "é.x"."a ""b"", c" (gone int, "clé" int, "v w" int, mood "é.x".mood);
ALTER TABLE "é.x"."a ""b"", c" DROP gone;
INSERT INTO "é.x"."a ""b"", c" VALUES (1, 1, 'fine'), (1, 2, 'fine'), (2, -3, 'fine'), (3, 4, 'tristé');
SELECT cqa_add_key('"é.x"."a ""b"", c"', '{clé}'), cqa_prefer('"é.x"."a ""b"", c"', '"v w"'),
       cqa_add_denial('"é.x"."a ""b"", c" é', $$"é.x".negative(é."v w") OR é.mood = 'tristé'$$, E'tab\\tand\\nline');
CREATE TABLE votes (id int PRIMARY KEY, a int, b int);
SELECT cqa_add_fd('votes', '{a}', '{b}'), cqa_prefer_majority('votes');
CREATE TABLE source (id int PRIMARY KEY, a int);
CREATE MATERIALIZED VIEW late AS SELECT id, a FROM source GROUP BY id;
SELECT cqa_add_key('late', '{a}');
"""


def connect(database, **options):
    connection = database.connect(client_encoding="UTF8", **options)
    connection.execute('SET search_path = public, "Our Own"')
    return connection


def state(database):
    with connect(database) as connection:
        return stored(connection), certain(connection, 'SELECT "v w" AS v FROM "é.x"."a ""b"", c"')


def fill(database):
    database.psql(SCHEMA)
    before = state(database)
    assert (len(before[0]), before[1]) == (6, [2])
    return before


@pytest.fixture
def source(make_database):
    return make_database(extension=False)


@pytest.mark.parametrize("options", [[], ["--inserts"], ["--column-inserts", "--quote-all-identifiers"]])
def test_plain(source, make_database, options):
    before, target = fill(source), make_database(extension=False)
    target.psql(source.run("pg_dump", *options).stdout)
    assert state(target) == before


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_other_encodings(make_database, tmp_path, encoding):
    source, target = (make_database(extension=False, options=f"ENCODING '{encoding}'") for _ in range(2))
    before = fill(source)
    source.run("pg_dump", "--format=custom", "--file", tmp_path / "dump")
    target.run("pg_restore", "--exit-on-error", "--dbname", target.name, tmp_path / "dump")
    assert state(target) == before


@pytest.mark.parametrize(
    ("dump", "restore"),
    [
        (["--format=custom"], ["--single-transaction"]),
        (["--format=directory", "--jobs=2"], ["--jobs=3"]),
        (["--format=custom"], ["--clean", "--if-exists"]),
    ],
)
def test_archives(source, make_database, tmp_path, dump, restore):
    before = fill(source)
    target = source if "--clean" in restore else make_database(extension=False)
    source.run("pg_dump", *dump, "--file", tmp_path / "dump")
    target.run("pg_restore", *restore, "--exit-on-error", "--dbname", target.name, tmp_path / "dump")
    assert state(target) == before


def test_a_role_that_is_no_superuser_can_dump(source, make_database):
    before, target = fill(source), make_database(extension=False)
    source.psql("""
        CREATE ROLE backup LOGIN; GRANT USAGE ON SCHEMA "é.x" TO backup;
        GRANT SELECT ON ALL TABLES IN SCHEMA public, "é.x" TO backup;
    """)
    target.psql(source.run("pg_dump", user="backup").stdout)
    assert state(target) == before


def test_a_partial_dump_restores_the_entries_of_the_tables_that_it_has(source, make_database):
    (entries, answers), target = fill(source), make_database(extension=False)
    target.psql(source.run("pg_dump", "--exclude-table=votes").stdout)
    expected = ({name: text for name, text in entries.items() if "votes" not in name}, answers)
    assert state(target) == expected
    target.execute("CREATE TABLE votes (a int, b int)")
    assert state(target) == expected
    with connect(target) as connection:
        assert value(connection, "SELECT cqa_add_fd('votes', '{a}', '{b}')") == "votes_a_fd"
        assert value(connection, "SELECT count(*) FROM _cqa_catalog") == 5


def test_a_dump_of_one_schema_takes_the_entries_with_the_extension(db, database, make_database):
    db.execute("CREATE SCHEMA app; CREATE TABLE app.t (a int); SELECT cqa_add_key('app.t', '{a}')")
    target = make_database(extension=False)
    target.psql(database.run("pg_dump", "--schema=app", "--extension=cqa_ext").stdout)
    with target.connect() as connection:
        assert stored(connection) == {"t_a_key": "app.t (a)"}


def test_an_open_connection_sees_a_restore(db, database):
    db.execute("CREATE TABLE t (a int); SELECT cqa_add_key('t', '{a}')")
    db.execute("CREATE TEMPORARY TABLE scratch (a int); SELECT cqa_add_key('scratch', '{a}')")
    data = database.run("pg_dump", "--data-only").stdout
    assert "scratch" not in data
    db.execute("DISCARD TEMP; SELECT cqa_drop_constraint('t_a_key')")
    assert stored(db) == {}
    database.psql(data)
    assert stored(db) == {"t_a_key": "t (a)"}


def test_pg_upgrade(installation, make_cluster):
    old, new = make_cluster(), make_cluster(start=False)
    before = fill(old.create_database("app", extension=False))
    old.stop()
    programs = ["--old-bindir", installation.bindir, "--new-bindir", installation.bindir]
    data = ["--old-datadir", old.data, "--new-datadir", new.data]
    installation.run_as_server("pg_upgrade", "--no-sync", "--username=postgres", *programs, *data, cwd=new.folder)
    new.start()
    upgraded = new.database("app")
    assert state(upgraded) == before
    with connect(upgraded) as connection:
        connection.execute("ALTER TABLE votes RENAME a TO z; DROP MATERIALIZED VIEW late")
        assert stored(connection)["votes_a_fd"] == "votes (z) -> (b)"
        assert value(connection, "SELECT count(*) FROM _cqa_catalog") == 5


def test_a_table_restored_later_brings_its_constraints(db, database, make_database):
    db.execute(
        "CREATE TABLE t (a int); CREATE TABLE u (a int); SELECT cqa_add_key('t', '{a}'), cqa_add_key('u', '{a}')"
    )
    target = make_database(extension=False)
    partial = database.run("pg_dump", "--exclude-table=u").stdout
    assert "public.u does not exist" in target.run("psql", "--no-psqlrc", input=partial).stderr
    assert "{public.u}" not in target.run("pg_dump").stdout
    target.psql(database.run("pg_dump", "--table=u", "--extension=cqa_ext").stdout)
    with target.connect() as connection:
        assert stored(connection) == stored(db)
