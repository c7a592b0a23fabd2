"""Constraints and preferences under DDL."""

import pytest

from harness.checks import certain, error, stored, value

# The only certain id is 1: the other rows are forbidden, each by another part of the condition.
SCHEMA = """
CREATE SCHEMA lib; CREATE SCHEMA elsewhere;
CREATE TYPE lib.mood AS ENUM ('fine', 'it''s bad');
CREATE TYPE lib.place AS (city text);
CREATE DOMAIN lib.small AS int;
CREATE COLLATION lib.bytes (LOCALE = 'C');
CREATE FUNCTION lib.odd(int) RETURNS boolean IMMUTABLE RETURN $1 = 7;
CREATE OPERATOR lib.=== (FUNCTION = int4eq, LEFTARG = int, RIGHTARG = int);
CREATE TABLE t (id int, n int, mood lib.mood, home lib.place, word text, spare int);
INSERT INTO t VALUES (1, 0, 'fine', ROW('A'), 'a'), (2, 7, 'fine', ROW('A'), 'a'), (3, 0, 'it''s bad', ROW('A'), 'a'),
    (4, 0, 'fine', ROW('B'), 'a'), (5, 0, 'fine', ROW('A'), 'Z'), (6, 9, 'fine', ROW('A'), 'a');
SELECT cqa_add_denial('t', $$lib.odd(n) OR mood = 'it''s bad' OR (home).city = 'B' OR word COLLATE lib.bytes < 'a'
    OR n::lib.small OPERATOR(lib.===) 9 OR t IS NULL$$, 'c');
"""


@pytest.mark.parametrize(
    ("command", "trace"),
    [
        ('ALTER TABLE t RENAME n TO "N ""1"""', 'lib.odd("N ""1""")'),
        ("ALTER TABLE t RENAME TO u; CREATE VIEW t AS TABLE u", "u.* IS NULL"),
        ("ALTER TABLE t SET SCHEMA elsewhere; CREATE VIEW t AS TABLE elsewhere.t", "elsewhere.t WHERE"),
        ("ALTER TABLE t RENAME n TO x; ALTER TABLE t RENAME spare TO n", "lib.odd(x)"),
        ("ALTER SCHEMA lib RENAME TO library", "library.odd(n)"),
        ("ALTER FUNCTION lib.odd RENAME TO seven", "lib.seven(n)"),
        ("ALTER ROUTINE lib.odd SET SCHEMA elsewhere", "elsewhere.odd(n)"),
        ("ALTER OPERATOR lib.=== (int, int) SET SCHEMA elsewhere", "OPERATOR(elsewhere.===)"),
        ("ALTER TYPE lib.mood RENAME TO temper", "::lib.temper"),
        ("ALTER TYPE lib.mood SET SCHEMA elsewhere", "::elsewhere.mood"),
        ("ALTER TYPE lib.mood RENAME VALUE 'it''s bad' TO 'sad'", "'sad'"),
        ("ALTER TYPE lib.place RENAME ATTRIBUTE city TO town", "(home).town"),
        ("ALTER DOMAIN lib.small RENAME TO tiny", "::lib.tiny"),
        ("ALTER COLLATION lib.bytes RENAME TO raw", "COLLATE lib.raw"),
        ("SET session_replication_role = replica; ALTER TABLE t RENAME n TO x", "lib.odd(x)"),
        ("BEGIN; ALTER TABLE t RENAME n TO x; ROLLBACK", "lib.odd(n)"),
        ("ALTER TABLE t ALTER n TYPE smallint", "lib.odd(n)"),
        ("ALTER TABLE t DROP spare", "lib.odd(n)"),
    ],
)
def test_a_condition_follows(db, command, trace):
    db.execute(SCHEMA)
    db.execute(command)
    assert trace in stored(db)["c"]
    assert certain(db, "SELECT id FROM t") == [1]


@pytest.mark.needs("citext")
def test_an_operator_that_sql_cannot_qualify_keeps_its_schema(db):
    db.execute("""
        CREATE SCHEMA one; CREATE SCHEMA two; CREATE EXTENSION citext SCHEMA one; SET search_path = public, one;
        CREATE TABLE t (id int, a citext, b citext); INSERT INTO t VALUES (1, 'x', 'X'), (2, 'x', 'y');
        SELECT cqa_add_denial('t', 'a IS DISTINCT FROM b'); RESET search_path;
    """)
    for command in ["SELECT", "ALTER EXTENSION citext SET SCHEMA two", "ALTER SCHEMA two RENAME TO three"]:
        db.execute(command)
        assert certain(db, "SELECT id FROM t") == [1]


def test_a_rename_reaches_partitions_and_typed_tables(db):
    db.execute("""
        CREATE TABLE whole (a int, b int) PARTITION BY LIST (a); CREATE TABLE part PARTITION OF whole DEFAULT;
        CREATE TYPE shape AS (a int); CREATE TABLE typed OF shape;
        CREATE TABLE other (a int, inner_row whole);
        SELECT cqa_add_fd('part', '{a}', '{b}', 'p'), cqa_prefer('part', 'b'), cqa_add_key('typed', '{a}', 't'),
               cqa_add_key('other', '{a}', 'o'), cqa_add_denial('other', '(inner_row).b > a', 'field');
        ALTER TABLE whole RENAME b TO c;
        ALTER TYPE shape RENAME ATTRIBUTE a TO z CASCADE;
    """)
    assert stored(db) == {
        "p": "part (a) -> (c)",
        "prefer part": "c",
        "t": "typed (z)",
        "o": "other (a)",
        "field": "other WHERE ((inner_row).c > a)",
    }


@pytest.mark.parametrize(
    ("command", "gone"),
    [
        ("ALTER TABLE s.r DROP a", {"key", "fd"}),
        ("ALTER TABLE s.r DROP b", {"fd", "both"}),
        ("ALTER TABLE s.r DROP b, ADD b int", {"fd", "both"}),
        ("ALTER TABLE s.r DROP c", {"prefer s.r"}),
        ("DROP DOMAIN d CASCADE", {"prefer s.r"}),
        ("ALTER TABLE u DROP a", {"both"}),
        ("ALTER TABLE u DROP b", set()),
        ("DROP TABLE u", {"both"}),
        ("DROP SCHEMA s CASCADE", {"key", "fd", "both", "prefer s.r"}),
        ("DROP OWNED BY owner", {"both"}),
        ("TRUNCATE s.r", set()),
        ("VACUUM FULL s.r", set()),
        ("DROP INDEX CONCURRENTLY s.r_a_idx", set()),
    ],
)
def test_entries_go_with_their_table_or_column(db, command, gone):
    db.execute("""
        CREATE SCHEMA s; CREATE DOMAIN d AS int; CREATE ROLE owner;
        CREATE TABLE s.r (a int, b int, c d); CREATE INDEX ON s.r (a);
        CREATE TABLE u (a int, b int); ALTER TABLE u OWNER TO owner;
        SELECT cqa_add_key('s.r', '{a}', 'key'), cqa_add_fd('s.r', '{a}', '{b}', 'fd'), cqa_prefer('s.r', 'c'),
               cqa_add_denial('s.r x, u y', $$x.b::text = y.a || 'y.b'$$, 'both');
    """)
    before = set(stored(db))
    db.execute(command)
    assert before - set(stored(db)) == gone
    assert value(db, "SELECT count(*) FROM _cqa_catalog") == len(before - gone)


@pytest.mark.parametrize(
    ("command", "sqlstate"),
    [
        ("DROP FUNCTION lib.odd", "42883"),
        ("DROP DOMAIN lib.small", "42704"),
        ("DROP COLLATION lib.bytes", "42704"),
        ("ALTER TYPE lib.place DROP ATTRIBUTE city", "42703"),
        ("ALTER TABLE t ALTER n TYPE text", "42883"),
        ("ALTER FUNCTION lib.odd VOLATILE", "22023"),
    ],
)
def test_a_condition_that_no_longer_fits_is_an_error_for_its_queries_only(db, command, sqlstate):
    db.execute(SCHEMA)
    db.execute(command)
    db.execute("CREATE TABLE other AS SELECT 1 AS n; SELECT cqa_add_key('other', '{n}')")
    db.execute("ALTER TABLE other RENAME n TO m; ALTER SCHEMA elsewhere RENAME TO n; ALTER SCHEMA n RENAME TO o")
    assert certain(db, "TABLE other") == [1]
    failure = error(db, "SELECT cqa_holds('TABLE t')")
    assert failure.sqlstate == sqlstate
    assert 'constraint "c"' in f"{failure.message_primary} {failure.context}"
    db.execute("SELECT cqa_drop_constraint('c')")
    assert len(certain(db, "SELECT id FROM t")) == 6


def test_a_key_column_that_loses_its_equality_is_an_error(db):
    db.execute("CREATE TABLE t (a text, b int); SELECT cqa_add_key('t', '{a}')")
    db.execute("ALTER TABLE t ALTER a TYPE json USING to_json(a)")
    assert error(db, "SELECT cqa_answers('SELECT b FROM t')").sqlstate == "42883"


def test_another_function_does_not_silently_take_a_dropped_ones_place(db):
    db.execute(SCHEMA)
    db.execute("CREATE FUNCTION lib.odd(bigint) RETURNS boolean IMMUTABLE RETURN false")
    assert error(db, "DROP FUNCTION lib.odd(int)").sqlstate == "2BP01"
    db.execute("DROP FUNCTION lib.odd(bigint)")


def test_a_rename_runs_a_literals_checks_as_the_tables_owner(db):
    db.execute("""
        CREATE ROLE owner; GRANT CREATE ON SCHEMA public TO owner; SET ROLE owner;
        CREATE FUNCTION announce() RETURNS boolean LANGUAGE plpgsql IMMUTABLE
            AS $$BEGIN RAISE NOTICE '%', current_user; RETURN true; END$$;
        CREATE DOMAIN checked AS int CHECK (public.announce());
        CREATE TABLE t (a checked[]);
        SELECT cqa_add_denial('t', $$a = '{1}'::checked[]$$);
        RESET ROLE;
    """)
    roles = set()
    db.add_notice_handler(lambda notice: roles.add(notice.message_primary))
    db.execute("ALTER TABLE t RENAME a TO b")
    assert roles == {"owner"}


def test_temporary_tables_of_two_connections_do_not_meet(db, database):
    with database.connect() as other:
        for connection, key in [(db, "a"), (other, "b")]:
            connection.execute("CREATE TEMPORARY TABLE t (a int, b int); INSERT INTO t VALUES (1, 1), (1, 2)")
            connection.execute("SELECT cqa_add_key('t', ARRAY[%s], 'k')", [key])
        assert (stored(db), stored(other)) == ({"k": "t (a)"}, {"k": "t (b)"})
        theirs = value(other, "SELECT 't'::regclass::oid")
        assert error(db, "SELECT cqa_add_key(%s::oid, '{a}')", theirs).sqlstate == "0A000"
        assert (certain(db, "SELECT b FROM t"), certain(other, "SELECT b FROM t")) == ([], [1, 2])


@pytest.mark.parametrize(("option", "end"), [("ON COMMIT DROP", "SELECT"), ("", "DISCARD TEMP")])
def test_a_temporary_tables_entries_go_with_it(db, option, end):
    for _ in range(3):
        with db.transaction():
            db.execute(f"CREATE TEMPORARY TABLE t (a int) {option}")
            assert value(db, "SELECT cqa_add_key('t', '{a}')") == "t_a_key"
        db.execute(end)
        assert stored(db) == {}
    assert value(db, "SELECT count(*) FROM _cqa_catalog") == 1


def test_the_extension_can_be_dropped_and_made_again(db):
    db.execute("CREATE TABLE t AS VALUES (1), (1); SELECT cqa_add_key('t', '{column1}')")
    db.execute("DROP EXTENSION cqa_ext; ALTER TABLE t RENAME column1 TO a")
    db.execute('CREATE SCHEMA "Our Own"; CREATE EXTENSION cqa_ext SCHEMA "Our Own"')
    db.execute("""SELECT "Our Own".cqa_add_key('t', '{a}', 'k'); ALTER SCHEMA "Our Own" RENAME TO cqa""")
    db.execute("SET search_path = public, cqa; ALTER TABLE t RENAME a TO b")
    assert stored(db) == {"k": "t (b)"}
    db.execute("DROP SCHEMA cqa CASCADE; DROP TABLE t")


@pytest.mark.needs("citext")
def test_a_condition_takes_the_operators_of_a_columns_new_type(db):
    db.execute("""
        CREATE SCHEMA lib; CREATE EXTENSION citext SCHEMA lib;
        CREATE TABLE t (a text, b int); INSERT INTO t VALUES ('a', 1), ('A', 2), ('b', 3);
        SELECT cqa_add_denial('t x, t y', 'x.a = y.a AND x.b <> y.b')""")
    assert certain(db, "SELECT b FROM t") == [1, 2, 3]
    db.execute("ALTER TABLE t ALTER a TYPE lib.citext")
    assert certain(db, "SELECT b FROM t") == [3]
