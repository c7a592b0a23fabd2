"""What may be registered, by whom, and the error for all else."""

import pytest

from harness.checks import certain, column, error, rows, stored, value

SCHEMA = """
CREATE TABLE t (a int, b text, "Ab" int, "aB" int, j json, at timestamptz, c text COLLATE "C", p text COLLATE "POSIX");
CREATE INDEX t_index ON t (a);
CREATE SEQUENCE counter;
CREATE TYPE pair AS (a int, b int);
CREATE TEMPORARY TABLE scratch (a int);
CREATE FUNCTION lucky(x int, luck float DEFAULT random()) RETURNS boolean IMMUTABLE RETURN x > luck;
"""

BAD_CALLS = {
    "cqa_add_key(NULL, '{a}')": "22023",
    "cqa_add_key('t', NULL)": "22023",
    "cqa_add_key('t', '{a,NULL}')": "22023",
    "cqa_add_key('t', '{}')": "22023",
    "cqa_add_key('t', '{a}', '')": "22023",
    "cqa_add_key('t', '{a,A}')": "42701",
    "cqa_add_key('t', '{nope}')": "42703",
    "cqa_add_key('t', '{\"\"}')": "42703",
    "cqa_add_key('t', '{ab}')": "42702",
    "cqa_add_key('t', '{ctid}')": "0A000",
    "cqa_add_key('t', '{j}')": "42883",
    "cqa_add_key('nope', '{a}')": "42P01",
    "cqa_add_key(4000000000::oid, '{a}')": "42P01",
    "cqa_add_key('t_index', '{a}')": "42809",
    "cqa_add_key('counter', '{last_value}')": "42809",
    "cqa_add_key('pair', '{a}')": "42809",
    "cqa_add_key('pg_class', '{relname}')": "42501",
    "cqa_add_key('information_schema.tables', '{table_name}')": "42501",
    "cqa_add_fd('t', NULL, '{b}')": "22023",
    "cqa_add_fd('t', '{a}', NULL)": "22023",
    "cqa_add_fd('t', '{a}', '{}')": "22023",
    "cqa_add_fd('t', '{a}', '{b,b}')": "42701",
    "cqa_add_fd('t', '{a}', '{j}')": "42883",
    "cqa_add_denial(NULL, 'true')": "22023",
    "cqa_add_denial('t', NULL)": "22023",
    "cqa_add_denial('t x, t y', 'a = 1')": "42702",
    "cqa_add_denial('t', 'a')": "42804",
    "cqa_add_key('t', '{a}', repeat('n', 201))": "22023",
    "cqa_drop_constraint(NULL)": "22023",
    "cqa_drop_constraint('nope', NULL)": "22023",
    "cqa_drop_constraint('nope')": "42704",
    "cqa_drop_constraint('')": "42704",
    "cqa_prefer(NULL, 'a')": "22023",
    "cqa_prefer('t_index', 'a')": "42809",
    "cqa_prefer('t', 'j')": "42883",
    "cqa_prefer('t', '(a, j)')": "42883",
    "cqa_prefer('t', 'c || p')": "42P22",
    "cqa_prefer_majority(NULL)": "22023",
    "cqa_prefer_majority('pg_class')": "42501",
    "_cqa_follow_ddl()": "39P01",
    "_cqa_catalog_changed()": "39P01",
}

BAD_TABLES = {
    "": "22023",
    "-- nothing": "42601",
    "nope": "42P01",
    "t, t": "42712",
    "t x, t x": "42712",
    "t,": "42601",
    "t_index": "42809",
    "pg_class": "42501",
    "t, scratch": "42P16",
    "t x JOIN t y USING (a)": "0A000",
    "(SELECT 1) x": "0A000",
    "generate_series(1, 2)": "0A000",
    "ONLY t": "0A000",
    "t TABLESAMPLE SYSTEM (5)": "0A000",
    "t x (one, two)": "0A000",
    "t WHERE a = 1": "22023",
    "t LIMIT 1": "22023",
    "t FOR UPDATE": "22023",
    "t UNION SELECT": "22023",
    "t; DROP TABLE t": "22023",
}

BAD_EXPRESSIONS = {
    "": "22023",
    "a >": "42601",
    "nope > 1": "42703",
    "x.a > 1": "42P01",
    "a > random()": "22023",
    "at > now()": "22023",
    "at > current_timestamp": "22023",
    "at::text > b": "22023",
    "at || b > b": "22023",
    "lucky(a)": "22023",
    "a IN (SELECT 1)": "0A000",
    "max(a) > 1": "42803",
    "rank() OVER () > 1": "42P20",
    "generate_series(1, a) > 1": "0A000",
    "a > $1": "42P02",
    "tableoid > 0": "0A000",
    "a > 1, a < 5": "22023",
    "a > 1 AS big": "22023",
    "DISTINCT a > 1": "22023",
    "a > 1 FROM t": "22023",
    "a > 1 ORDER BY 1": "22023",
    "a > 1) OR (true": "42601",
    "a > 1 UNION SELECT true": "42601",
    "a > 1; DROP TABLE t": "42601",
}


def test_bad_calls(db):
    db.execute(SCHEMA)
    assert {call: error(db, f"SELECT {call}").sqlstate for call in BAD_CALLS} == BAD_CALLS
    assert stored(db) == {}


def test_bad_lists_of_tables(db):
    db.execute(SCHEMA)
    assert {text: error(db, "SELECT cqa_add_denial(%s, 'true')", text).sqlstate for text in BAD_TABLES} == BAD_TABLES


@pytest.mark.parametrize("function", ["cqa_add_denial", "cqa_prefer"])
def test_bad_expressions(db, function):
    db.execute(SCHEMA)
    call = f"SELECT {function}('t', %s)"
    assert {text: error(db, call, text).sqlstate for text in BAD_EXPRESSIONS} == BAD_EXPRESSIONS


@pytest.mark.parametrize(
    "condition",
    [
        "NULL",
        "x IS DISTINCT FROM y",
        "ROW(x.*) IS NULL",
        "(x.a, x.b) < (y.a, y.b)",
        "x.a BETWEEN SYMMETRIC y.a AND -5",
        "x.a IN (1, 2, y.a) AND x.b NOT IN ('a''b', E'\\\\')",
        "x.b LIKE y.b ESCAPE '!' OR x.b SIMILAR TO 'a|b' OR x.b COLLATE \"C\" < y.b",
        "CASE x.a WHEN y.a THEN true END",
        "nullif(x.a, y.a) = coalesce(x.a, greatest(y.a, 2))",
        "x.tags[1] = ANY (y.tags) OR x.tags[1:2] && ARRAY[y.b]",
        "x.doc->>'k' = y.doc['k']::text",
        "(x.at AT TIME ZONE 'UTC')::date > '2020-01-02' AND x.at - y.at > '1 day 2 hours'",
        "left(str => x.b, n => 1) = trim(BOTH 'x' FROM substring(y.b FROM 2))",
        "x.a\r\n= /* the same */ y.a",
    ],
)
def test_conditions_are_read_back_as_they_were_written(db, condition):
    db.execute("""
        CREATE TABLE t (a int, b text, tags text[], doc jsonb, at timestamptz);
        CREATE FUNCTION "left"(str text, n int) RETURNS text IMMUTABLE RETURN pg_catalog.left(str, n);
    """)
    name = value(db, "SELECT cqa_add_denial('t x, t y', %s)", condition)
    printed = stored(db)[name].removeprefix("t x, t y WHERE ")
    assert value(db, "SELECT cqa_add_denial('t x, t y', %s)", printed) == name


def test_a_column_matches_exactly_before_it_matches_in_any_case(db):
    db.execute('CREATE TABLE t ("Ab" int, "aB" int, "ÉTÉ" int)')
    db.execute("SELECT cqa_add_fd('t', '{aB}', '{été}', 'c')")
    assert stored(db) == {"c": 't ("aB") -> ("ÉTÉ")'}


def test_a_made_up_name_is_cut_as_the_server_cuts_its_own(db):
    table, key = "t" * 60, "é" * 30
    db.execute(f"CREATE TABLE {table} ({key} int UNIQUE)")
    own = value(db, "SELECT conname FROM pg_constraint WHERE conrelid = %s::regclass", table)
    assert value(db, "SELECT cqa_add_key(%s, ARRAY[%s])", table, key) == own


def test_a_literal_keeps_its_value_under_other_settings(db, database):
    db.execute("CREATE TABLE t (id int, day date); INSERT INTO t VALUES (1, '2020-01-20'), (2, '2020-03-01')")
    db.execute("SET DateStyle = 'SQL, DMY'; SELECT cqa_add_denial('t', $$day < '01/02/2020'$$, 'c')")
    with database.connect() as other:
        assert stored(other) == {"c": "t WHERE (day < '2020-02-01'::date)"}
        assert certain(other, "SELECT id FROM t") == [2]


def test_the_search_path_cannot_change_a_meaning(db):
    db.execute("""
        CREATE TABLE t (a int); INSERT INTO t VALUES (-1), (1);
        CREATE FUNCTION bad(int) RETURNS boolean IMMUTABLE RETURN $1 < 0;
        SELECT cqa_add_denial('t', 'bad(a) OR a > 5');
        CREATE SCHEMA early;
        CREATE FUNCTION early.bad(int) RETURNS boolean IMMUTABLE RETURN true;
        CREATE FUNCTION early.yes(int, int) RETURNS boolean IMMUTABLE RETURN true;
        CREATE OPERATOR early.> (FUNCTION = early.yes, LEFTARG = int, RIGHTARG = int);
        SET search_path = early, pg_catalog, public;
    """)
    assert certain(db, "SELECT a FROM t") == [1]


def test_every_kind_of_relation(db):
    db.execute("""
        CREATE TABLE plain (a int);
        CREATE TABLE parted (a int) PARTITION BY LIST (a);
        CREATE VIEW shown AS SELECT 1 AS a;
        CREATE MATERIALIZED VIEW kept AS SELECT 1 AS a WITH NO DATA;
        CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
        CREATE FOREIGN TABLE remote (a int) SERVER nowhere;
    """)
    for name in ["plain", "parted", "shown", "kept", "remote"]:
        db.execute(f"SELECT cqa_add_key('{name}', '{{a}}'), cqa_add_denial('{name}', 'a < 0')")
        db.execute(f"SELECT cqa_prefer('{name}', 'a')")
    assert len(stored(db)) == 15


def test_a_view_over_constrained_tables_is_refused(db):
    db.execute("""
        CREATE TABLE whole (a int) PARTITION BY LIST (a);
        CREATE TABLE part PARTITION OF whole DEFAULT;
        CREATE VIEW inner_view AS SELECT * FROM part;
        CREATE VIEW outer_view AS SELECT 1 AS a WHERE EXISTS (TABLE inner_view);
        SELECT cqa_add_key('whole', '{a}');
    """)
    refusal = error(db, "SELECT cqa_add_key('outer_view', '{a}')")
    assert (refusal.sqlstate, refusal.message_detail) == ("0A000", 'The view reads "part", which has constraints.')


CHANGES = [
    "SELECT cqa_add_key('t', '{b}')",
    "SELECT cqa_add_fd('t', '{a}', '{b}')",
    "SELECT cqa_add_denial('mine, t', 'true')",
    "SELECT cqa_drop_constraint('t_a_key')",
    "SELECT cqa_prefer('t', 'a')",
    "SELECT cqa_prefer('t', NULL)",
    "SELECT cqa_prefer_majority('t')",
]


@pytest.fixture
def owned(db):
    db.execute("""
        CREATE ROLE owner LOGIN; CREATE ROLE member LOGIN IN ROLE owner; CREATE ROLE reader LOGIN;
        CREATE TABLE t (a int, b int); ALTER TABLE t OWNER TO owner;
        CREATE TABLE mine (a int); ALTER TABLE mine OWNER TO reader;
        SELECT cqa_add_key('t', '{a}'), cqa_prefer('t', 'b');
    """)


def test_the_owner_of_any_of_a_denials_tables_can_drop_it(db, database, owned):
    db.execute("SELECT cqa_add_denial('t, mine', 't.a = mine.a', 'shared')")
    with database.connect(user="reader") as reader:
        reader.execute("SELECT cqa_drop_constraint('shared')")
    assert "shared" not in stored(db)


def test_only_the_owner_changes_anything(db, database, owned):
    db.execute("GRANT ALL ON ALL TABLES IN SCHEMA public, _cqa TO reader")
    assert error(db, "TRUNCATE _cqa._cqa_catalog").sqlstate == "42501"
    writes = []
    for table in ("_cqa_catalog", "_cqa._cqa_catalog"):
        writes += [f"DELETE FROM {table}", f"UPDATE {table} SET name = 'x'"]
        writes += ["INSERT INTO " + table + " VALUES ('k', 'key', '{public.t}', '{}', '{b}', '{}', '', '{}')"]
    with database.connect(user="reader") as reader:
        assert {error(reader, statement).sqlstate for statement in CHANGES + writes} == {"42501"}
    db.execute("ALTER TABLE mine OWNER TO owner")
    with database.connect(user="member") as member:
        for statement in CHANGES:
            member.execute(statement)
    assert set(stored(db)) == {"t_b_key", "t_a_fd", "mine_denial", "prefer t"}


def test_a_read_only_transaction_changes_nothing(db, owned):
    db.execute("SET default_transaction_read_only = on")
    assert {error(db, statement).sqlstate for statement in CHANGES} == {"25006"}


def test_the_views_show_what_a_role_owns_or_can_read(db, database, owned):
    db.execute("SELECT cqa_add_denial('mine, t', 'true'), cqa_add_key('mine', '{a}')")
    with database.connect(user="reader") as reader:
        assert set(stored(reader)) == {"mine_a_key"}
        db.execute("GRANT SELECT (b) ON t TO reader")
        assert stored(reader) == stored(db)


def test_every_public_function_and_view_has_a_comment(db):
    members = """
        SELECT name, obj_description(objid, classid::regclass::text)
        FROM pg_depend, pg_describe_object(classid, objid, 0) AS name
        WHERE deptype = 'e' AND name ~ '^(function|view) cqa_'
    """
    described = rows(db, members)
    assert len(described) >= 8
    assert [name for name, comment in described if not comment] == []


def test_tables_lists_each_relation_once(db):
    db.execute("CREATE TABLE r (a int); CREATE TABLE s (a int); SELECT cqa_add_denial('s, r x, r y', 'true')")
    assert column(db, "SELECT tables::text FROM cqa_constraints") == ["{s,r}"]
