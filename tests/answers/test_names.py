"""An expression means what PostgreSQL's one analysis of it meant, whatever is created or hidden later."""

import pytest

from harness.checks import certain, column, each_way, error, outcome, value

SCHEMA = """
CREATE ROLE reader LOGIN;
CREATE TABLE item (id int, price int); INSERT INTO item VALUES (1, 10), (2, 20), (3, 30), (3, 31);
SELECT cqa_add_key('item', 'id');
GRANT SELECT ON item TO reader; GRANT CREATE ON SCHEMA public TO reader;
"""
IDS = "SELECT id FROM item"


@pytest.fixture
def reader(db, database):
    db.execute(SCHEMA)
    with database.connect(user="reader") as connection:
        yield connection


def everywhere(connection, query):
    (answers,) = {tuple(certain(connection, query)) for _ in each_way(connection)}
    return list(answers)


GENERAL = """
CREATE FUNCTION high(anyelement) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 > 15; END';
CREATE FUNCTION over(x int, bound int DEFAULT 15) RETURNS boolean IMMUTABLE RETURN x > bound;
CREATE FUNCTION exceeds(anyelement, int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 > $2; END';
CREATE OPERATOR >>> (FUNCTION = exceeds, LEFTARG = anyelement, RIGHTARG = int);
"""
LATER = """
CREATE FUNCTION high(int) RETURNS text IMMUTABLE RETURN 'no';
CREATE FUNCTION over(x int) RETURNS boolean IMMUTABLE RETURN false;
CREATE FUNCTION over(x int, bound int, step int DEFAULT 0) RETURNS boolean IMMUTABLE RETURN false;
CREATE OPERATOR >>> (FUNCTION = int4lt, LEFTARG = int, RIGHTARG = int);
"""
CONDITIONS = [
    "high(price)",
    "over(price)",
    "price >>> 15",
    "over(x => price)",
    "over(bound => 15, x => price)",
    "price >>> ALL (ARRAY[5, 15])",
]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_later_overload_takes_over_no_condition_rank_or_view(db, reader, make_database, database, condition):
    db.execute(f"""
        {GENERAL}; CREATE VIEW dear AS SELECT id FROM item WHERE {condition};
        CREATE TABLE denied AS TABLE item; SELECT cqa_add_denial('denied', '{condition}');
        CREATE TABLE ranked AS SELECT 1 AS id, price FROM item WHERE id < 3;
        SELECT cqa_add_key('ranked', 'id'), cqa_prefer('ranked', '{condition}'); {LATER}
    """)
    assert everywhere(db, "TABLE dear") == [2, 3]
    db.execute("DROP VIEW dear; ALTER TABLE denied RENAME id TO number; ALTER FUNCTION exceeds RENAME TO passes")
    restored = make_database(extension=False)
    restored.psql(database.run("pg_dump").stdout)
    with restored.connect() as copy:
        for connection in (db, copy):
            assert everywhere(connection, "SELECT number FROM denied") == [1]
            assert everywhere(connection, "SELECT price FROM ranked") == [20]


def test_a_name_that_cannot_be_held_to_its_function_is_an_error(db, reader):
    db.execute("""
        CREATE FUNCTION high(x anyelement) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN x > 15; END';
        CREATE VIEW dear AS SELECT id FROM item WHERE high(price);
        CREATE TABLE denied AS TABLE item; SELECT cqa_add_denial('denied', 'high(x => price)');
        CREATE FUNCTION high(x int) RETURNS boolean IMMUTABLE RETURN false;
        UPDATE _cqa_catalog SET callees = '{public.high(gone)}' WHERE kind = 'denial';
    """)
    assert "now stand for other functions" in error(db, "SELECT cqa_answers('TABLE denied')").message_primary
    assert "now stands for another" in error(db, "SELECT cqa_rewrite('TABLE dear')").message_primary


def test_an_overload_of_our_own_functions_is_never_called(db, reader):
    reader.execute("""
        CREATE FUNCTION _cqa_and(bigint, bigint) RETURNS bigint STABLE RETURN 1;
        CREATE FUNCTION _cqa_find(bigint, int) RETURNS bigint STABLE RETURN 1;
    """)
    query = "SELECT id FROM item i WHERE EXISTS (SELECT FROM item a JOIN item b USING (id) WHERE a.id = i.id"
    assert everywhere(db, f"{query} AND a.price < 31)") == [1, 2]


def test_a_reader_needs_no_usage_on_what_a_view_or_a_column_names(db, reader):
    db.execute("""
        CREATE SCHEMA closed; CREATE COLLATION closed.bytes (locale = 'C'); CREATE TYPE closed.mood AS ENUM ('a', 'b');
        CREATE DOMAIN closed.word AS text COLLATE closed.bytes NOT NULL;
        CREATE FUNCTION closed.twice(int) RETURNS int IMMUTABLE RETURN 2 * $1;
        CREATE TABLE closed.t (mood closed.mood, word closed.word, n int); SELECT cqa_add_key('closed.t', 'mood, word');
        INSERT INTO closed.t VALUES ('a', 'x', 1), ('a', 'x', 2), ('b', 'y', 3);
        CREATE VIEW open WITH (security_invoker) AS SELECT mood, word, closed.twice(n) AS n FROM closed.t;
        GRANT SELECT ON closed.t, open TO reader;
    """)
    assert everywhere(reader, "SELECT n FROM open") == [6]
    assert everywhere(
        reader, "SELECT a.word FROM open a FULL JOIN open b USING (mood) UNION SELECT word FROM open"
    ) == [
        "x",
        "y",
    ]


def test_stored_values_are_not_checked_against_their_domain_again(db):
    db.execute("""
        CREATE DOMAIN amount AS int; CREATE TABLE t (id int, price amount);
        INSERT INTO t VALUES (1, -10), (2, 20), (2, 30);
        ALTER DOMAIN amount ADD CHECK (VALUE > 0) NOT VALID; SELECT cqa_add_key('t', 'id');
    """)
    for query in ["SELECT price FROM t", "SELECT price FROM t UNION SELECT price FROM t", "SELECT (t).price FROM t"]:
        assert everywhere(db, query) == [-10], query
    db.execute("SELECT cqa_prefer('t', 'price')")
    assert everywhere(db, "SELECT price FROM t") == [-10, 30]


def test_a_function_body_is_read_under_the_search_path_of_each_call(db, reader):
    db.execute("""
        CREATE SCHEMA east; CREATE FUNCTION east.rate() RETURNS int IMMUTABLE RETURN 1;
        CREATE SCHEMA west; CREATE FUNCTION west.rate() RETURNS int IMMUTABLE RETURN 2;
        SET search_path = public, east;
        CREATE FUNCTION taxed(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * rate()';
    """)
    for way in each_way(db):
        for path, expected in [("east", [10, 20]), ("east", [10, 20]), ("west", [20, 40])]:
            db.execute(f"SET search_path = public, {path}")
            assert certain(db, "SELECT taxed(price) FROM item") == expected, way


def test_a_literal_is_read_once_under_the_callers_settings(db, reader):
    db.execute("SET DateStyle = 'SQL, DMY'; SET extra_float_digits = -10")
    assert everywhere(db, "SELECT extract(month FROM '01/02/2024'::date) + id FROM item") == [3, 4, 5]
    assert everywhere(db, f"{IDS} WHERE '0.1234567890123'::float8 * id = '0.1234567890123'") == [1]


STABLE = """
CREATE TABLE rate AS SELECT 2 AS factor;
CREATE FUNCTION scaled(int) RETURNS int STABLE PARALLEL SAFE RETURN $1 * (SELECT factor FROM rate);
CREATE FUNCTION total() RETURNS bigint STABLE PARALLEL SAFE RETURN (SELECT count(*) FROM item);
CREATE FUNCTION around(int) RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN $1 + total(); END';
CREATE FUNCTION items() RETURNS SETOF item STABLE PARALLEL SAFE LANGUAGE sql AS 'TABLE item';
SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
SET parallel_leader_participation = off;
"""


def test_a_stable_function_may_read_anything_but_a_constrained_table(db, reader):
    db.execute(STABLE)
    assert everywhere(db, "SELECT scaled(price) FROM item") == [20, 40]
    for query in ["SELECT around(id) FROM item", "SELECT total()", "SELECT i.id FROM items() i, item"]:
        assert {outcome(db, "SELECT cqa_answers(%s)", query) for _ in each_way(db)} == {"0A000"}, query
        assert "cqa.trusted_functions" in error(db, "SELECT cqa_rewrite(%s)", query).message_hint
    assert value(db, "SELECT total()") == 4
    db.execute("SET cqa.trusted_functions = around")
    assert everywhere(db, "SELECT around(scaled(id)) FROM item") == [6, 8, 10]
    assert outcome(db, "SELECT cqa_answers('SELECT around(id) + total() FROM item')") == "0A000"
    assert column(db, "SELECT cqa_holds('SELECT around(0) = 4')") == [True]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT careful()",
        "SELECT twice_as_careful()",
        "SELECT to_jsonb(m) FROM moods",
        "SELECT json_agg(t)::text FROM moods t",
    ],
)
def test_a_stable_function_cannot_read_a_constrained_table_unseen(db, reader, query):
    db.execute("""
        CREATE FUNCTION careful() RETURNS bigint STABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN (SELECT count(*) FROM item); EXCEPTION WHEN OTHERS THEN RETURN -1; END';
        CREATE FUNCTION twice_as_careful() RETURNS bigint STABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN careful(); EXCEPTION WHEN OTHERS THEN RETURN -2; END';
        CREATE FUNCTION harmless() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
        CREATE TYPE mood AS ENUM ('fine'); CREATE TABLE moods AS SELECT 'fine'::mood AS m;
        CREATE FUNCTION shown(mood) RETURNS json STABLE RETURN to_json((SELECT count(*) FROM item));
        CREATE CAST (mood AS json) WITH FUNCTION shown;
    """)
    assert "reads the constrained table" in error(db, "SELECT cqa_answers(%s)", query).message_primary
    assert certain(db, "SELECT harmless()") == [1]
