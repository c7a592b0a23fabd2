"""A bad query or argument gets a clear error from every function, and the connection lives."""

import pytest

from harness.checks import certain, error, outcome, query_calls, rows, value

SCHEMA = """
CREATE TABLE person (name text, city text, age int);
INSERT INTO person VALUES ('Ann', 'Rome', 30), ('Ann', 'Oslo', 30), ('Bob', 'Rome', 300);
SELECT cqa_add_key('person', '{name}');
CREATE FUNCTION heads() RETURNS bigint STABLE RETURN (SELECT count(*) FROM person);
CREATE VIEW lucky AS SELECT * FROM person WHERE random() < 2;
"""

# Each with its SQLSTATE, and words that its message must have.
BAD_QUERIES = {
    None: ("22023", '"query" must not be NULL'),
    "": ("22023", "empty"),
    " \r\n-- nothing\n;": ("22023", "empty"),
    "person": ("42601", "syntax error"),
    "SELECT 'open": ("42601", "unterminated"),
    "SELECT name FROM persn": ("42P01", '"persn"'),
    "SELECT nme FROM person": ("42703", '"nme"'),
    "SELECT name FROM person WHERE age": ("42804", "must be type boolean"),
    "SELECT name FROM person WHERE age > random()": ("0A000", "volatile function random"),
    "TABLE lucky": ("0A000", "volatile function random"),
    "SELECT count(*) FROM person WHERE age > heads()": ("0A000", "heads"),
    "SELECT table_to_xml('person', true, true, '')": ("0A000", "table_to_xml"),
    "SELECT cqa_holds('TABLE person')": ("0A000", "cqa_holds"),
    "TABLE person; TABLE person": ("22023", "single statement"),
    "TABLE person; DROP TABLE person": ("22023", "single statement"),
    "UPDATE person SET age = 1 RETURNING name": ("0A000", "UPDATE"),
    "DELETE FROM person": ("0A000", "DELETE"),
    "EXPLAIN ANALYZE TABLE person": ("0A000", "EXPLAIN"),
    "COMMIT": ("0A000", "COMMIT"),
    "SELECT name INTO other FROM person UNION SELECT ''": ("0A000", "SELECT INTO"),
    "WITH gone AS (DELETE FROM person RETURNING name) TABLE gone": ("0A000", "data-modifying"),
    "SELECT FROM (SELECT FROM person FOR SHARE) locked": ("0A000", "FOR SHARE"),
    "SELECT name FROM person TABLESAMPLE BERNOULLI (50)": ("0A000", "TABLESAMPLE"),
    "SELECT name FROM person WHERE age = $2": ("42P18", "$1"),
}


@pytest.fixture(autouse=True)
def _schema(db):
    db.execute(SCHEMA)


def test_each_function_refuses_each_bad_query(db):
    calls = query_calls(db)
    assert len(calls) >= 7
    for call in calls:
        for query, (sqlstate, words) in BAD_QUERIES.items():
            failure = error(db, call, query)
            assert (failure.sqlstate, words in failure.message_primary) == (sqlstate, True), (call, query)
    assert certain(db, "SELECT age FROM person") == [30, 300]


def test_the_servers_error_keeps_its_hint_and_points_into_the_query(db):
    failure = error(db, "SELECT cqa_holds(%s)", "SELECT 'é', nme FROM person")
    assert (failure.internal_query, failure.internal_position) == ("SELECT 'é', nme FROM person", "13")
    assert failure.statement_position is None
    assert "person.name" in failure.message_hint


def test_an_error_while_running_passes_through_whole(db):
    db.execute("""
        CREATE FUNCTION picky(int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
            AS $$BEGIN RAISE 'no' USING ERRCODE = 'U1234', DETAIL = 'Because.', COLUMN = 'age'; END$$
    """)
    plain = error(db, "SELECT FROM person WHERE picky(age)")
    failure = error(db, "SELECT cqa_holds('SELECT FROM person WHERE picky(age)')")
    assert (failure.sqlstate, failure.message_detail, failure.column_name) == ("U1234", "Because.", "age")
    assert failure.context == plain.context


@pytest.mark.parametrize("function", ["cqa_answers", "cqa_possible"])
@pytest.mark.parametrize("columns", ["name text", "a text, b int, c int", "name text, age point"])
def test_a_column_list_that_does_not_fit_is_told_the_right_one(db, function, columns):
    call = f"""SELECT * FROM {function}('SELECT name AS "Name", age FROM person ORDER BY 1')"""
    failure = error(db, f"{call} AS t({columns})")
    assert (failure.sqlstate, failure.message_hint) == ("42804", 'Use AS t("Name" text, age integer).')
    assert rows(db, f"{call} {failure.message_hint[4:-1]}") == [("Ann", 30), ("Bob", 300)]


def test_a_column_list_casts_but_never_cuts(db):
    call = "SELECT * FROM cqa_answers('SELECT name, age FROM person ORDER BY 1') AS t"
    db.execute("CREATE DOMAIN young AS int CHECK (VALUE < 100)")
    assert rows(db, f"{call}(name varchar(3), age text)") == [("Ann", "30"), ("Bob", "300")]
    assert outcome(db, f"{call}(name varchar(2), age int)") == "22001"
    assert outcome(db, f"{call}(name text, age young)") == "23514"
    assert outcome(db, f"{call}(name int, age int)") == "22P02"


BAD_CALLS = {
    "cqa_holds('SELECT $1::int')": "22023",
    "cqa_holds('SELECT 1', 1)": "22023",
    "cqa_holds('SELECT $1::int', 'one')": "22P02",
    "cqa_holds('SELECT $1::int', point(1, 2))": "42804",
    "cqa_holds('SELECT $1::positive', 0)": "23514",
    "cqa_holds('SELECT $1::positive', NULL)": "23502",
    "cqa_holds('SELECT $1::int', VARIADIC NULL::text[])": "22023",
    "cqa_holds('SELECT $1::pg_node_tree', 'x')": "0A000",
    "cqa_answers('TABLE person LIMIT $1', -1)": "2201W",
    "cqa_answers('TABLE person OFFSET -1')": "2201X",
    "cqa_why_not('SELECT name FROM person', '[]')": "22023",
    "cqa_why_not('SELECT name FROM person', '{\"nme\": \"Ann\"}')": "22023",
    "cqa_conflicts(4000000000::oid)": "42P01",
    "cqa_conflicts('pg_class_oid_index')": "42809",
    "cqa_graph('person', 0)": "22023",
    "cqa_graph('person', NULL)": "22023",
    "cqa_repair(1)": "22023",
    "cqa_repair(ROW(1))": "22023",
    "set_config('cqa.strategy', 'fastest', false)": "22023",
    "set_config('cqa.max_memory', '0', false)": "22023",
    "set_config('cqa.max_memroy', '1GB', false)": "42602",
}


def test_bad_arguments(db):
    db.execute("CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 0)")
    assert {call: outcome(db, f"SELECT {call}") for call in BAD_CALLS} == BAD_CALLS


@pytest.mark.parametrize(
    "query",
    [
        "sElEcT AGE fRoM PeRsOn;",
        "-- ages\r\nSELECT age -- all; of them\r\nFROM person\r\n;\r\n",
        "/* a /* nested; */ comment */ SELECT\tage FROM person -- no line end",
        ";; (SELECT age FROM person) ;; -- done",
        'SELECT U&"\\0061ge" FROM person WHERE name <> $x$;\'$1$x$',
    ],
)
def test_a_query_may_be_written_in_any_way(db, query):
    assert certain(db, query) == [30, 300]


INTERNAL_CALLS = [
    "_cqa_row('person'::regclass, '(0,1)')",
    "_cqa_kept('person'::regclass, '(0,1)')",
    "_cqa_and(1, 2)",
    "_cqa_or(1, 2)",
    "_cqa_not(1)",
    "_cqa_any(1)",
    "_cqa_cases(1)",
    "_cqa_copies('{1}', '{2}', true)",
    "_cqa_index(true, 1, 'key'::text)",
    "_cqa_find(0, 'key'::text)",
    "_cqa_spelled(false)",
]


def test_internal_functions_refuse_a_user(db):
    assert {outcome(db, f"SELECT {call}") for call in INTERNAL_CALLS} == {"55000"}


@pytest.mark.parametrize("strategy", ["hypergraph", "enumerate"])
def test_internal_functions_refuse_bad_values_inside_a_call(db, strategy):
    db.execute(f"SET cqa.strategy = {strategy}; SET cqa.trusted_functions = '*'")
    for call in ["_cqa_not(-1)", "_cqa_or(4000000000, 1)", "_cqa_find(7, name)", "_cqa_copies('{99999}', NULL, NULL)"]:
        assert outcome(db, "SELECT cqa_classify(%s)", f"SELECT {call} FROM person") == "55000", call
    assert value(db, "SELECT cqa_holds('TABLE person')")
