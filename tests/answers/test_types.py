"""Equality is each type's own, and text in any encoding and names in any script arrive unchanged."""

from itertools import product

import pytest

from harness.checks import certain, column, each_way, error, outcome, rows, stored, value

TYPES = """
CREATE TYPE mood AS ENUM ('low', 'high');
CREATE TYPE pair AS (n numeric, s text);
CREATE DOMAIN amount AS numeric;
CREATE DOMAIN feeling AS mood;
CREATE DOMAIN amounts AS amount[];
CREATE FUNCTION noise(seed int) RETURNS text IMMUTABLE
    RETURN (SELECT string_agg(md5((seed * 1000 + n)::text), '') FROM generate_series(1, 300) n);
"""
CASELESS = "CREATE COLLATION caseless (PROVIDER = icu, LOCALE = 'und-u-ks-level2', DETERMINISTIC = false)"

# For each type, classes of equal values; `=` separates the spellings of one.
VALUES = {
    "numeric": ["1 = 1.0 = 1.00", "0 = 0.00", "-1", "10000 = 1e4", "0.0001", "'NaN' = 'nan'", "'inf'", "'-inf'"],
    "decimal": ["1e300 = 1e300 + 0.0", "1e-300", "-1e-300", "1.5 = round(1.5, 100)", "10000 = round(10000, 70)"],
    "real": ["0 = '-0'", "'NaN' = -'NaN'::real", "'inf'", "1.5", "-1.5"],
    "float8": ["0 = '-0'", "'NaN' = -'NaN'::float8", "'inf'", "'-inf'", "5e-324"],
    "smallint": ["-1 = -1", "255", "-32768 + 1", "0"],
    "bigint": ["-1 = -1", "4294967295", "4294967296", "0"],
    "money": ["1 = 1.001", "-1"],
    "char(4)": ["'a' = 'a  '", "' a'", "'' = ' '"],
    "bpchar": ["'a' = 'a  '", "E'a\\t'", "'' = ' '"],
    "varchar": ["'a' = 'a'", "'a '", "''", "'A'"],
    "name": ["'a' = 'a'", "repeat('x', 63) = repeat('x', 70)"],
    "text": ["noise(1) = noise(1)", "noise(1) || '.'", "repeat('a', 9000) = repeat('aa', 4500)", "repeat('a', 255)"],
    "bytea": ["'\\x00' = '\\000'", "'\\x0000'", "''", "noise(2) = noise(2)"],
    "interval": ["'1 day' = '24 hours'", "'1 month' = '30 days' = '720 hours'", "'0' = '1 day -24 hours'"],
    "timestamptz": ["'2020-01-01 12:00+00' = '2020-01-01 13:00+01'", "'infinity'"],
    "timetz": ["'12:00+00' = '12:00+00'", "'13:00+01'"],
    "uuid": ["md5('a') = upper(md5('a'))", "md5('b')"],
    "inet": ["'10.0.0.1' = '10.0.0.1/32'", "'10.0.0.1/8'"],
    "jsonb": ["""'{"a": 1, "b": [2]}' = '{"b": [2.0], "a": 1.00}'""", "'[1]'", "'1' = '1.0'", "'null'"],
    "int[]": ["'{1,NULL}' = ARRAY[1, NULL]", "'[0:1]={1,NULL}'", "'{{1,NULL}}'", "'{}'"],
    "numeric[]": ["'{1.0}' = '{1.00}'", "'{1,1}'"],
    "text[]": ["ARRAY[noise(3)] = ARRAY[noise(3)]", "ARRAY[noise(4)]"],
    "numrange": ["'[1.0,2)' = '[1,2.00)'", "'[1,2]'", "'empty' = '(1,1)'"],
    "pair": ["'(1.0,a)' = '(1,a)'", "'(,)' = '(,)'", "'(1,)'"],
    "mood": ["'low' = 'low'", "'high'"],
    "feeling": ["'low' = 'low'", "'high'"],
    "amount": ["1.0 = 1", "2"],
    "amounts": ["'{1.0}' = '{1}'", "'{2}'"],
    # These sort but do not hash.
    "varbit": ["'1' = '1'", "'10'", "''"],
    "tsvector": ["'a b' = 'b a'", "'a:1 b'"],
    "money[]": ["'{1}' = '{1.00}'", "'{2}'"],
    # This hashes but does not sort.
    "xid": ["'1' = '1'", "'2'"],
    "citext": ["'abc' = 'ABC' = 'aBc'", "'abc '", "noise(5) = upper(noise(5))"],
    "citext[]": ["'{a}' = '{A}'", "'{b}'"],
    "text COLLATE caseless": ["'abc' = 'ABC'", "U&'\\00E9' = U&'e\\0301' = 'É'", "'e'"],
    "char(4) COLLATE caseless": ["'a' = 'A '", "'b'"],
    "text[] COLLATE caseless": ["'{a}' = '{A}'", "'{b}'"],
}


def load(db, type_):
    """Fills t with each spelling, and returns the number of spellings in each class."""
    cast = type_.split(" COLLATE")[0]
    classes = [spellings.split(" = ") for spellings in VALUES[type_]]
    db.execute(f"DROP TABLE IF EXISTS t; CREATE TABLE t (id serial, class int, one int DEFAULT 1, x {type_})")
    for number, spellings in enumerate(classes):
        for spelling in spellings:
            db.execute(f"INSERT INTO t (class, x) VALUES ({number}, ({spelling})::{cast})")
    assert value(db, "SELECT count(*) FROM (SELECT DISTINCT x FROM t) d") == len(classes), type_
    return [len(spellings) for spellings in classes]


def assert_own_equality(db, type_):
    sizes = load(db, type_)
    single, every = [n for n, size in enumerate(sizes) if size == 1], list(range(len(sizes)))
    alone = column(db, "SELECT id FROM t WHERE class = ANY (%s) ORDER BY 1", single)
    ids = list(range(1, sum(sizes) + 1))
    # A domain over an enum has no operator that SQL can find.
    x, y = ("x.x::mood", "y.x::mood") if type_ == "feeling" else ("x.x", "y.x")
    for constraint, query, expected in [
        ("cqa_add_key('t', '{x}', 'c')", "SELECT id FROM t", alone),
        ("cqa_add_key('t', '{x}', 'c')", "SELECT class FROM t", every),
        ("cqa_add_fd('t', '{class}', '{x}', 'c')", "SELECT id FROM t", ids),
        ("cqa_add_fd('t', '{one}', '{x}', 'c')", "SELECT id FROM t", []),
        (f"cqa_add_denial('t x, t y', '{x} = {y} AND x.id <> y.id', 'c')", "SELECT id FROM t", alone),
        (f"cqa_add_denial('t x, t y', '{x} = {y} AND x.id < y.id + 0', 'c')", "SELECT id FROM t", alone),
        (
            "cqa_add_key('t', '{class}', 'c')",
            f"SELECT id FROM t x WHERE NOT EXISTS (SELECT FROM t y WHERE {x} = {y} AND y.id <> x.id + 0)",
            alone,
        ),
        (
            "cqa_add_key('t', '{class}', 'c')",
            f"SELECT class FROM t x WHERE {x} IN (SELECT {y} FROM t y)",
            every,
        ),
    ]:
        db.execute(f"SELECT cqa_drop_constraint('c', true), {constraint}")
        for way in each_way(db):
            assert certain(db, query) == expected, (type_, constraint, query, way)
    # Each repair has one spelling of each class, and they are all the same answer.
    answers = (
        f"SELECT count(*), count(DISTINCT class) FROM cqa_answers('SELECT class, x FROM t') a(class int, x {type_})"
    )
    for way in each_way(db):
        assert rows(db, answers) == [(len(sizes), len(sizes))], (type_, way)
    repaired = "SELECT count(*) FROM cqa_repair(NULL::t) r JOIN t ON r::text = t::text"
    assert value(db, repaired) == len(sizes), type_


def test_built_in_types(db):
    db.execute(TYPES)
    for type_ in VALUES:
        if "citext" not in type_ and "caseless" not in type_:
            assert_own_equality(db, type_)


# Each has the engine keep, compare or compute values of the column's type.
CARRYING = [
    "SELECT x FROM t ORDER BY x DESC LIMIT 100",
    "SELECT x FROM (SELECT x FROM t ORDER BY x DESC, id LIMIT 3) top",
    "SELECT min(x) AS low, max(x) AS high FROM t",
    "SELECT g, count(DISTINCT x) AS n FROM t GROUP BY g",
    "SELECT x, count(*) AS n FROM t GROUP BY ROLLUP (x)",
    "SELECT g FROM t GROUP BY g HAVING sum(x) >= avg(x) OR sum(x) IS NOT NULL",
    "SELECT id FROM t WHERE x = (SELECT max(x) FROM t)",
    "SELECT id FROM t a WHERE x >= ALL (SELECT x FROM t b WHERE b.g > a.g)",
    "SELECT DISTINCT ON (x) x, g FROM t ORDER BY x, g",
    "SELECT g, rank() OVER (ORDER BY x) AS place, lag(x) OVER (ORDER BY g) AS before FROM t",
    "SELECT g, count(*) OVER (ORDER BY x RANGE 1 PRECEDING) AS n FROM t",
    "SELECT g, count(*) OVER (ORDER BY x RANGE '1 day' PRECEDING) AS n FROM t",
    "SELECT g, array_agg(x ORDER BY id) AS list FROM t GROUP BY g",
    "SELECT coalesce((SELECT x FROM t b WHERE b.id = a.id + 1), x) AS next FROM t a",
    "SELECT CASE x WHEN (SELECT x FROM t WHERE g = 0) THEN NULL ELSE x END AS other FROM t",
    "SELECT x FROM t EXCEPT ALL SELECT x FROM t WHERE id = 1",
]


@pytest.mark.parametrize("type_", [name for name in VALUES if "citext" not in name and "caseless" not in name])
def test_values_pass_through_every_strategy(db, type_):
    db.execute(TYPES)
    load(db, type_)
    db.execute("INSERT INTO t (x) SELECT x FROM t; ALTER TABLE t ADD g int")
    db.execute("UPDATE t SET g = CASE WHEN id <= 4 THEN id % 2 ELSE id END; SELECT cqa_add_key('t', '{g}')")
    columns = """
        SELECT string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' ORDER BY attnum)
        FROM pg_attribute WHERE attrelid = 'shape'::regclass
    """
    # Many types lack an order, a sum or an array.
    shape = "DROP VIEW IF EXISTS shape; CREATE VIEW shape AS {}; TABLE shape".format
    queries = [query for query in CARRYING if outcome(db, shape(query)) == "00000"]
    assert len(queries) >= 3
    for query in queries:
        db.execute(shape(query))
        got = f"SELECT * FROM cqa_answers($q${query}$q$) a({value(db, columns)})"
        expected = " INTERSECT ".join(
            f"(WITH t AS (SELECT * FROM t WHERE id NOT IN {dropped}) {query})" for dropped in product((1, 3), (2, 4))
        )
        difference = f"(({got}) EXCEPT ({expected})) UNION ALL (({expected}) EXCEPT ({got}))"
        for strategy, paths in [("auto", ""), ("enumerate", ""), ("enumerate", "circuit"), ("enumerate", "bounds")]:
            db.execute(f"SET cqa.strategy = {strategy}; SET cqa.debug_paths = '{paths}'")
            assert rows(db, f"SELECT d::text FROM ({difference}) d") == [], (query, strategy, paths)


@pytest.mark.needs("citext")
def test_citext(db):
    db.execute(f"{TYPES}; CREATE SCHEMA lib; CREATE EXTENSION citext SCHEMA lib; SET search_path = public, lib")
    assert_own_equality(db, "citext[]")
    assert_own_equality(db, "citext")
    # Without its schema on the path, `=` would be that of text.
    db.execute("SELECT cqa_drop_constraint('c'), cqa_add_key('t', '{x}'); RESET search_path")
    for way in each_way(db):
        assert certain(db, "SELECT id FROM t") == [4], way


def test_nondeterministic_collations(db):
    if not value(db, "SELECT EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i' AND collname LIKE '%icu')"):
        pytest.skip("this server has no ICU")
    db.execute(f"{TYPES}; {CASELESS}")
    for type_ in VALUES:
        if "caseless" in type_:
            assert_own_equality(db, type_)


def test_many_values_of_a_type_that_does_not_hash(db):
    db.execute("""
        CREATE TABLE t AS SELECT n, (n * 7919 % 3000)::bit(16) AS x FROM generate_series(1, 5000) n;
        SELECT cqa_add_key('t', '{x}');
    """)
    assert certain(db, "SELECT n FROM t") == list(range(2001, 3001))


def test_a_compressed_value_equals_its_plain_copy(db):
    db.execute("CREATE TABLE t (id int, x text); SELECT cqa_add_key('t', '{x}')")
    for storage in ["PLAIN", "MAIN", "EXTERNAL"]:
        db.execute(f"ALTER TABLE t ALTER x SET STORAGE {storage}; INSERT INTO t VALUES (1, repeat('ab', 3000))")
    assert value(db, "SELECT count(DISTINCT pg_column_size(x)) FROM t") == 3
    assert rows(db, "SELECT conflicts, rows_in_conflict FROM cqa_summary()") == [(1, 3)]
    for way in each_way(db):
        assert certain(db, "SELECT x FROM t") == ["ab" * 3000], way


def test_an_answer_without_equality_is_compared_as_text(db):
    db.execute("""
        CREATE TABLE t (k int, j json, p point);
        INSERT INTO t VALUES (1, '[1]', '(1,2)'), (1, '[1]', '(1,2.0)'), (2, '[2]', '(3,4)'), (2, '[ 2]', '(3,5)');
        SELECT cqa_add_key('t', '{k}');
    """)
    for way in each_way(db):
        assert certain(db, "SELECT j FROM t") == [[1]], way
        assert certain(db, "SELECT ARRAY[p] FROM t") == [["(1,2)"]], way


def test_a_row_type_that_neither_sorts_nor_hashes_has_no_equality(db):
    db.execute("""
        CREATE TYPE mixed AS (hashes xid, sorts bit);
        CREATE TABLE t (k int, m mixed);
        INSERT INTO t VALUES (1, '(1,1)'), (1, '(1,1)'), (2, '(2,1)'), (2, '(2,0)');
        SELECT cqa_add_key('t', '{k}');
    """)
    assert error(db, "SELECT cqa_add_key('t', '{m}')").sqlstate == "42883"
    for way in each_way(db):
        assert certain(db, "SELECT m FROM t") == [{"hashes": "1", "sorts": "1"}], way
        assert certain(db, "SELECT ARRAY[m] FROM t") == [[{"hashes": "1", "sorts": "1"}]], way


NAMED = """
CREATE SCHEMA "{0} s"; CREATE EXTENSION cqa_ext SCHEMA "{0} s"; CREATE SCHEMA "{0}.d";
SET search_path = "{0} s", "{0}.d";
CREATE TABLE "{0}.d"."T ""{0}" ("{0} k" text, "v'{0}$1" text, "select" int);
INSERT INTO "T ""{0}" VALUES ('{0}', '{0}1', 1), ('{0}', '{0}2', 2), ('b', repeat('{0}', 30), 1), ('c', '{0}!', 1);
SELECT cqa_add_key('"T ""{0}"', ARRAY['{0} k'], '{0} key'),
       cqa_add_denial('"T ""{0}" "{0}"', $d$"{0}"."v'{0}$1" = '{0}!'$d$, '{0} denial');
"""


@pytest.mark.parametrize(
    ("encoding", "client", "word"),
    [
        ("UTF8", "UTF8", "Ünï 表🙂"),
        ("LATIN1", "UTF8", "Éÿ\u00a0ß"),
        ("EUC_JP", "UTF8", "表示"),
        ("WIN1251", "UTF8", "Имя"),
        ("SQL_ASCII", "UTF8", "à表"),
    ],
)
def test_names_and_text_in_each_encoding(make_database, encoding, client, word):
    database = make_database(extension=False, options=f"ENCODING '{encoding}'")
    with database.connect(client_encoding=client) as db:
        db.execute(NAMED.format(word))
        table, key, other = f'"T ""{word}"', f"{word} k", f"v'{word}$1"
        query = f"""SELECT "{other}" FROM {table} WHERE "{key}" <> '{word}?'"""
        assert stored(db)[f"{word} key"] == f'{table} ("{key}")'
        for way in each_way(db):
            assert certain(db, query) == [word * 30], way
            assert value(db, "SELECT cqa_holds(%s, %s)", f'SELECT FROM {table} WHERE "{key}" = $1', word), way
        why_not = "SELECT row_data->>%s, constraint_name FROM cqa_why_not(%s, jsonb_build_object(%s::text, %s::text))"
        assert (f"{word}1", f"{word} key") in rows(db, why_not, other, query, other, f"{word}1")
        assert set(column(db, "SELECT row_data->>%s FROM cqa_conflicts()", key)) == {word, "c"}
        assert f"{word} key" in value(db, "SELECT details->'constraints' FROM cqa_explain(%s)", query)
        db.execute("SELECT cqa_prefer(%s, %s)", [table, f'"{other}"'])
        assert column(db, f'SELECT "{other}" FROM cqa_repair(NULL::{table}) WHERE "select" = 2') == [f"{word}2"]
        db.execute(f"INSERT INTO {table} VALUES ('b', 'x' || repeat('{word}', 30), 1)")
        assert f"{word} key" in value(db, "SELECT cqa_graph()")
        assert word in error(db, "SELECT cqa_add_key(%s, ARRAY[%s])", table, word).message_primary
        assert word in error(db, "SELECT cqa_holds(%s)", f'TABLE "{word}"').message_primary
        assert key in error(db, "SELECT * FROM cqa_answers(%s) AS t(a int)", f"TABLE {table}").message_hint


def test_bytes_that_are_no_text_survive_in_sql_ascii(make_database):
    with make_database(options="ENCODING 'SQL_ASCII'").connect() as db:
        db.execute(b"""
            CREATE TABLE t ("k\xff" text); INSERT INTO t VALUES ('\xfe'), ('\xfd'), ('\xc3');
            SELECT cqa_add_denial('t', $$"k\xff" = '\xfe'$$, '\x80');
        """)
        found = db.execute(b"SELECT * FROM cqa_answers($$TABLE t EXCEPT SELECT '\xc3'$$) AS t(k text)")
        assert found.fetchall() == [(b"\xfd",)]
        assert column(db, "SELECT name FROM cqa_constraints") == [b"\x80"]


def test_objects_earlier_on_the_path_do_not_reach_our_statements(db):
    db.execute("""
        CREATE TABLE t (k int, v int); INSERT INTO t VALUES (1, 1), (1, 2), (2, 3); CREATE INDEX ON t (k);
        SELECT cqa_add_key('t', '{k}');
        CREATE SCHEMA early;
        CREATE FUNCTION early.no(int, int) RETURNS boolean IMMUTABLE RETURN false;
        CREATE OPERATOR early.= (FUNCTION = early.no, LEFTARG = int, RIGHTARG = int);
        CREATE FUNCTION early._cqa_kept(oid, tid) RETURNS boolean RETURN true;
        CREATE FUNCTION early._cqa_row(oid, tid) RETURNS bigint RETURN 0;
        CREATE TEMPORARY TABLE t (k int, v int); CREATE TEMPORARY TABLE cqa_copy_0 (k int);
        CREATE DOMAIN pg_temp.oid AS text; CREATE DOMAIN early.int4 AS text;
        SET search_path = early, pg_temp, public, pg_catalog;
    """)
    for way in each_way(db):
        assert certain(db, "SELECT v FROM public.t EXCEPT SELECT k FROM public.t WHERE v < 0") == [3], way
        assert certain(db, "SELECT v FROM public.t WHERE k = 2") == [], way
