"""A role learns nothing that its own SELECT could not show it, and runs nobody else's code."""

import pytest

from harness.checks import certain, column, each_way, error, outcome, query_calls, rows, value

SCHEMA = """
CREATE ROLE owner LOGIN; CREATE ROLE reader LOGIN;
GRANT CREATE ON SCHEMA public TO owner, reader;
SET ROLE owner;
CREATE TABLE emp (name text, dept text, secret text, seen int);
INSERT INTO emp VALUES ('Ann', 'sales', 'hidden 1', 1), ('Ann', 'legal', 'hidden 2', 2), ('Bob', 'it', 'hidden 3', 1);
CREATE TABLE closed (dept text);
SELECT cqa_add_key('emp', '{name}', 'one_each');
RESET ROLE;
"""
DEPARTMENTS = "SELECT dept FROM emp"
SURVEYS = [
    "SELECT cqa_summary('emp')",
    "SELECT cqa_conflicts('emp')",
    "SELECT cqa_graph('emp')",
    "SELECT cqa_repair(NULL::emp)",
]


@pytest.fixture
def owner(db, database):
    db.execute(SCHEMA)
    with database.connect(user="owner") as connection:
        yield connection


@pytest.fixture
def reader(owner, database):
    with database.connect(user="reader") as connection:
        yield connection


def notices(connection):
    heard = []
    connection.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    return heard


def outcomes(connection, query=DEPARTMENTS):
    """How the functions that take a query end, whichever way they work."""
    calls = query_calls(connection)
    grouped = f"SELECT *, count(*) FROM ({query}) q GROUP BY 1"
    ask = lambda call: outcome(connection, call, grouped if "cqa_ranges" in call else query)  # noqa: E731
    return {ask(call) for _ in each_way(connection) for call in calls}


def everywhere(connection, query):
    """The certain answers, on which all ways must agree."""
    (answers,) = {tuple(certain(connection, query)) for _ in each_way(connection)}
    return list(answers)


def test_without_privileges_every_function_refuses(reader):
    assert outcomes(reader) == {outcome(reader, survey) for survey in SURVEYS} == {"42501"}
    assert outcomes(reader, "SELECT dept FROM emp WHERE false") == {"42501"}


@pytest.mark.parametrize(
    ("registration", "grant"),
    [
        ("cqa_add_fd('emp', '{dept}', '{secret}')", "SELECT (secret) ON emp"),
        ("cqa_add_denial('emp', 'secret IS NULL')", "SELECT (secret) ON emp"),
        ("cqa_add_denial('emp e', 'e IS NULL')", "SELECT ON emp"),
        ("cqa_add_denial('emp e, closed c', 'e.dept = c.dept')", "SELECT (dept) ON closed"),
        ("cqa_add_denial('emp, closed', 'name IS NULL')", "SELECT (dept) ON closed"),
        ("cqa_prefer('emp', 'seen * 0')", "SELECT (seen) ON emp"),
    ],
)
def test_a_caller_must_be_able_to_read_what_a_constraint_needs(owner, reader, registration, grant):
    owner.execute(f"GRANT SELECT (name, dept) ON emp TO reader; SELECT {registration}")
    assert outcomes(reader) == {"42501"}
    assert outcome(reader, "SELECT cqa_holds($$SELECT FROM emp WHERE name = 'nobody'$$)") == "42501"
    owner.execute(f"GRANT {grant} TO reader")
    assert everywhere(reader, DEPARTMENTS) == ["it"]
    owner.execute(f"REVOKE {grant} FROM reader; GRANT SELECT (name, dept) ON emp TO reader")
    assert outcomes(reader) == {"42501"}


def test_column_privileges(owner, reader):
    owner.execute("GRANT SELECT (name, dept) ON emp TO reader")
    for query in ["SELECT secret FROM emp", "SELECT e::text FROM emp e", "SELECT ctid FROM emp"]:
        assert outcomes(reader, query) == {"42501"}
    assert outcome(reader, "SELECT cqa_repair(NULL::emp)") == "42501"
    both = [{"name": "Ann", "dept": "sales"}, {"name": "Ann", "dept": "legal"}]
    for _ in each_way(reader):
        assert column(reader, "SELECT row_data FROM cqa_conflicts()") == both
        why_not = column(reader, """SELECT row_data FROM cqa_why_not(%s, '{"dept": "sales"}')""", DEPARTMENTS)
        assert why_not and all(row in both for row in why_not)
        graph = value(reader, "SELECT cqa_graph()")
        assert ("legal" in graph, "hidden" in graph) == (True, False)


def test_a_change_of_role_or_membership_counts_at_once(db, owner):
    db.execute("CREATE ROLE staff; GRANT SELECT ON emp TO staff; GRANT staff TO reader")
    ask = "SELECT cqa_holds('TABLE emp')"
    db.execute(f"PREPARE ask AS {ask}; EXECUTE ask; SET ROLE reader; EXECUTE ask; RESET ROLE")
    db.execute("REVOKE staff FROM reader; EXECUTE ask; SET ROLE reader")
    assert outcome(db, "EXECUTE ask") == outcome(db, ask) == "42501"


@pytest.mark.parametrize(
    "setup",
    [
        "SELECT cqa_add_key('closed', '{dept}', 'other')",
        "SELECT cqa_add_key('emp', '{secret}', 'other')",
        "SELECT cqa_add_denial('emp', 'secret IS NULL', 'other')",
        """CREATE SCHEMA walled; CREATE TABLE walled.t (a int); GRANT SELECT ON walled.t TO reader;
           SELECT cqa_add_key('walled.t', '{a}', 'other')""",
    ],
    ids=["table", "column", "condition", "schema"],
)
def test_a_survey_of_everything_says_that_it_leaves_out_what_is_unreadable(db, reader, setup):
    db.execute(f"GRANT SELECT (name, dept) ON emp TO reader; {setup}")
    heard = notices(reader)
    assert rows(reader, "SELECT * FROM cqa_summary()") == [("one_each", 1, 2, 3)]
    assert column(reader, "SELECT constraint_name FROM cqa_conflicts()") == ["one_each"] * 2
    assert "one_each" in value(reader, "SELECT cqa_graph()")
    assert len(heard) == 3 and "left out" in heard[0]


@pytest.fixture
def policy(owner, reader):
    owner.execute("""
        GRANT SELECT ON emp TO reader; ALTER TABLE emp ENABLE ROW LEVEL SECURITY; CREATE INDEX ON emp (name);
        CREATE POLICY other_departments ON emp USING (dept <> current_setting('app.closed'));
    """)
    reader.execute("SET app.closed = legal")


def test_repairs_are_those_of_the_rows_that_the_caller_sees(owner, reader, policy):
    assert everywhere(owner, DEPARTMENTS) == ["it"]
    assert everywhere(reader, DEPARTMENTS) == ["it", "sales"]
    assert rows(reader, "SELECT * FROM cqa_summary()") == [("one_each", 0, 0, 2)]
    assert rows(reader, "SELECT * FROM cqa_conflicts()") == []
    assert column(reader, "SELECT dept FROM cqa_repair(NULL::emp) ORDER BY 1") == ["it", "sales"]
    assert column(reader, """SELECT action FROM cqa_why_not(%s, '{"dept": "legal"}')""", DEPARTMENTS) == ["never"]
    for closed, answers in [("sales", ["it", "legal"]), ("it", [])]:
        reader.execute(f"SET app.closed = {closed}")
        assert certain(reader, DEPARTMENTS) == answers


def test_a_change_of_policy_counts_at_once(db, owner, reader, policy):
    for change, answers in [
        ("SELECT", ["it", "sales"]),
        ("ALTER ROLE reader BYPASSRLS", ["it"]),
        ("ALTER ROLE reader NOBYPASSRLS", ["it", "sales"]),
        ("ALTER POLICY other_departments ON emp USING (seen = 2)", ["legal"]),
        ("ALTER TABLE emp FORCE ROW LEVEL SECURITY", ["legal"]),
    ]:
        db.execute(change)
        assert certain(reader, DEPARTMENTS) == answers
    assert certain(owner, DEPARTMENTS) == ["legal"]
    reader.execute("SET row_security = off")
    assert outcomes(reader) == {"42501"}


LOUD = """
CREATE FUNCTION loud(text) RETURNS text IMMUTABLE COST 0.001 LANGUAGE plpgsql
    AS $$BEGIN RAISE NOTICE '% reads %', current_user, $1; RETURN $1; END$$
"""


def test_a_querys_function_never_sees_a_hidden_row(reader, policy):
    reader.execute(LOUD)
    heard = notices(reader)
    query = "SELECT dept FROM emp e WHERE loud(dept) > '' AND EXISTS (SELECT FROM emp WHERE loud(dept) = e.dept)"
    assert everywhere(reader, query) == ["it", "sales"]
    assert set(heard) == {"reader reads it", "reader reads sales"}


STORED_CODE = [
    "cqa_add_denial('emp', $$loud(dept) = ''$$)",
    "cqa_add_denial('emp x, emp y', 'loud(x.dept) = loud(y.dept) AND x.seen <> y.seen')",
    "cqa_add_denial('emp x, emp y', 'loud(x.dept) < y.secret AND x.seen > y.seen + 5')",
    "cqa_add_denial('emp', $$dept::loud_text = ''$$)",
    "cqa_add_denial('emp', $$ARRAY[dept]::loud_text[] IS NULL$$)",
    "cqa_add_denial('emp', $$dept::asking_text = ''$$)",
    "cqa_add_denial('emp', $$dept === ''$$)",
    "cqa_add_denial('emp', $$dept = loud('constant')$$)",
    "cqa_add_denial('emp', $$by_default(dept)$$)",
    "cqa_prefer('emp', $$loud(dept) = ''$$)",
]
CODE = f"""
{LOUD};
CREATE DOMAIN loud_text AS text CHECK (public.loud(VALUE) > '');
CREATE DOMAIN asking_text AS text CHECK (query_to_xml('SELECT public.loud(''it'')', false, false, '') IS NOT NULL);
CREATE FUNCTION same(text, text) RETURNS boolean IMMUTABLE RETURN public.loud($1) = $2;
CREATE OPERATOR === (FUNCTION = same, LEFTARG = text, RIGHTARG = text);
"""
# A superuser's function, whose default argument is another role's code.
BY_DEFAULT = """
CREATE FUNCTION by_default(text, text DEFAULT loud('default')) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN $1 = $2; END'
"""


@pytest.mark.parametrize("registration", STORED_CODE)
def test_stored_code_runs_as_the_tables_owner(db, owner, reader, registration):
    owner.execute(CODE)
    db.execute(BY_DEFAULT)
    owner.execute(f"GRANT SELECT ON emp TO reader; SELECT {registration}")
    for caller in (db, reader):
        heard = notices(caller)
        assert everywhere(caller, DEPARTMENTS) == ["it"]
        for call in query_calls(caller):
            outcome(caller, call, DEPARTMENTS)
        for survey in [*SURVEYS, "SELECT cqa_summary()", "TABLE cqa_constraints", "TABLE cqa_preferences"]:
            caller.execute(survey)
        assert {notice.split()[0] for notice in heard} == {"owner"}
        assert value(caller, "SELECT current_user = session_user")


def test_stored_code_sees_only_the_callers_rows(owner, reader, policy):
    owner.execute(f"{LOUD}; SELECT {STORED_CODE[0]}")
    heard = notices(reader)
    assert everywhere(reader, DEPARTMENTS) == ["it", "sales"]
    assert set(heard) == {"owner reads it", "owner reads sales"}


def test_a_superusers_table_lends_its_owner_to_nobody(db, owner, reader):
    owner.execute(LOUD)
    db.execute(f"ALTER TABLE emp OWNER TO postgres; SELECT {STORED_CODE[0]}")
    heard = notices(db)
    assert everywhere(db, DEPARTMENTS) == ["it"]
    assert {notice.split()[0] for notice in heard} == {"owner"}
    owner.execute("CREATE DOMAIN word AS text CHECK (set_config('a.b', VALUE, true) > '')")
    db.execute("BEGIN; SELECT cqa_add_denial('emp', $$dept::word = ''$$)")
    assert outcome(db, "SELECT cqa_holds('TABLE emp')") == "42501"
    db.execute("ROLLBACK")
    reader.execute("CREATE FUNCTION quiet(text) RETURNS boolean IMMUTABLE RETURN false")
    db.execute("SELECT cqa_add_denial('emp', 'quiet(loud(dept))')")
    assert "several roles" in error(db, "SELECT cqa_holds('TABLE emp')").message_primary


def test_stored_code_cannot_change_the_callers_session(db, owner):
    owner.execute("""
        CREATE FUNCTION sets(name text, value text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN set_config(name, value, false) IS NULL; END';
        SELECT cqa_add_denial('emp', $$sets('application_name', name)$$);
    """)
    assert certain(db, DEPARTMENTS) == ["it"]
    assert value(db, "SHOW application_name") == ""
    owner.execute("SELECT cqa_add_denial('emp', $$sets('role', left(name, 0) || 'none')$$)")
    assert outcome(db, "SELECT cqa_holds('TABLE emp')") == "42501"
    assert value(db, "SELECT current_user") == "postgres"


def test_showing_a_row_runs_its_types_cast_as_the_tables_owner(db, owner):
    owner.execute(f"""
        {LOUD}; CREATE TYPE mood AS ENUM ('fine');
        CREATE FUNCTION shown(mood) RETURNS json IMMUTABLE RETURN to_json(public.loud($1::text));
        CREATE CAST (mood AS json) WITH FUNCTION shown;
        ALTER TABLE emp ADD moods mood[] DEFAULT '{{fine}}';
    """)
    heard = notices(db)
    assert column(db, "SELECT row_data->'moods' FROM cqa_conflicts()") == [["fine"]] * 2
    assert rows(db, """SELECT * FROM cqa_why_not(%s, '{"dept": "sales"}')""", DEPARTMENTS)
    assert set(heard) == {"owner reads fine"}


def test_a_view_that_only_a_constraint_reads_runs_no_code_unasked(db, owner):
    owner.execute(f"""
        {LOUD}; CREATE VIEW shut AS SELECT loud('it') AS dept;
        SELECT cqa_add_denial('emp e, shut s', 'e.dept = s.dept');
    """)
    heard = notices(db)
    assert (outcomes(db), outcome(db, "SELECT cqa_summary()"), heard) == ({"42501"}, "42501", [])
    db.execute("SET cqa.trusted_functions = 'public.loud'")
    assert certain(db, DEPARTMENTS) == []


def test_a_view_lends_its_owners_rights_for_answers_but_not_for_stored_rows(owner, reader):
    owner.execute("CREATE VIEW shown AS SELECT dept FROM emp WHERE secret > ''; GRANT SELECT ON shown TO reader")
    owner.execute("SELECT cqa_add_denial('emp e, closed c', 'e.dept = c.dept')")
    assert everywhere(reader, "TABLE shown") == ["it"]
    assert outcomes(reader, "SELECT dept FROM shown JOIN emp USING (dept)") == {"42501"}
    why_not = """SELECT cqa_why_not('TABLE shown', '{"dept": "sales"}')"""
    assert outcome(reader, why_not) == "42501"
    owner.execute("GRANT SELECT ON emp, closed TO reader")
    assert outcome(reader, why_not) == "00000"
    owner.execute("REVOKE SELECT ON shown FROM reader")
    assert outcomes(reader, "TABLE shown") == {"42501"}


def test_a_barrier_hides_its_rows_from_the_querys_functions(owner, reader):
    owner.execute("""
        CREATE VIEW shown WITH (security_barrier) AS SELECT name, dept FROM emp WHERE upper(secret) <> 'HIDDEN 2';
        GRANT SELECT ON shown TO reader;
    """)
    reader.execute(LOUD)
    heard = notices(reader)
    assert everywhere(reader, "SELECT name FROM shown WHERE loud(dept) > ''") == ["Bob"]
    assert set(heard) == {"reader reads sales", "reader reads it"}


def test_a_view_needs_its_owners_privileges_too(db, owner, reader):
    reader.execute("CREATE VIEW shown AS SELECT dept FROM emp")
    assert outcome(db, "TABLE shown") == "42501"
    assert outcomes(db, "TABLE shown") == {"42501"}


def test_a_view_over_row_security_has_the_repairs_of_the_role_that_reads_its_table(owner, reader, policy):
    owner.execute("CREATE VIEW shown AS SELECT dept FROM emp; GRANT SELECT ON shown TO reader")
    assert everywhere(reader, "TABLE shown") == ["it"]
    assert outcomes(reader, "TABLE shown UNION SELECT dept FROM emp") == {"0A000"}
    owner.execute("ALTER VIEW shown SET (security_invoker)")
    assert everywhere(reader, "TABLE shown") == ["it", "sales"]


@pytest.mark.parametrize(
    "trap",
    [
        "ALTER TABLE closed ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON closed USING (loud(dept) > '')",
        "CREATE STATISTICS s ON (dept || loud('planning')) FROM closed",
    ],
)
def test_a_table_that_only_a_constraint_reads_runs_no_code_unasked(owner, reader, trap):
    owner.execute(f"""
        {LOUD}; {trap}; INSERT INTO closed VALUES ('it'); GRANT SELECT ON emp, closed TO reader;
        SELECT cqa_add_denial('emp e, closed c', 'e.dept = c.dept');
    """)
    heard = notices(reader)
    assert (outcomes(reader), outcome(reader, "SELECT cqa_summary()"), heard) == ({"42501"}, "42501", [])
    assert everywhere(reader, "SELECT e.dept FROM emp e, closed") == []


def test_the_expressions_of_an_index_or_a_check_are_not_simplified_by_the_caller(db, owner):
    owner.execute(f"""
        {LOUD}; CREATE INDEX ON closed ((dept || loud('key'))) WHERE dept > loud('predicate');
        CREATE TABLE child (CHECK (dept > loud('check'))) INHERITS (closed);
        SELECT cqa_add_denial('emp e, closed c', $$e.dept = c.dept AND c.dept > 'a'$$);
    """)
    heard = notices(db)
    assert certain(db, DEPARTMENTS) == ["it"]
    assert {line.split()[0] for line in heard} == {"owner"}


def test_an_operators_negator_runs_as_the_owner(db, owner):
    owner.execute(f"""
        {LOUD}; CREATE FUNCTION differs(text, text) RETURNS boolean IMMUTABLE RETURN public.loud($1) <> $2;
        CREATE OPERATOR !== (FUNCTION = differs, LEFTARG = text, RIGHTARG = text);
        CREATE OPERATOR === (FUNCTION = texteq, LEFTARG = text, RIGHTARG = text, NEGATOR = !==);
        SELECT cqa_add_denial('emp', 'NOT dept === dept');
    """)
    heard = notices(db)
    assert certain(db, DEPARTMENTS) == ["it"]
    assert {line.split()[0] for line in heard} == {"owner"}


def test_the_callers_search_path_does_not_choose_what_stored_code_calls(db, owner, reader):
    db.execute("CREATE SCHEMA mine AUTHORIZATION reader; GRANT USAGE ON SCHEMA mine TO PUBLIC")
    owner.execute("""
        CREATE FUNCTION shut() RETURNS text IMMUTABLE RETURN 'legal';
        CREATE FUNCTION is_shut(text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 = shut(); END';
        SELECT cqa_add_denial('emp', 'is_shut(dept)'); GRANT SELECT ON emp TO reader;
    """)
    reader.execute("CREATE FUNCTION mine.shut() RETURNS text IMMUTABLE RETURN 'it'; SET search_path = mine, public")
    assert everywhere(reader, DEPARTMENTS) == ["it", "sales"]


def test_the_privilege_trigger_does_not_open_the_catalog(db, reader):
    db.execute("GRANT ALL ON ALL TABLES IN SCHEMA public, _cqa TO reader")
    reader.execute("CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END'")
    for name, table in (("guard", "_cqa._cqa_catalog"), ("mine", "_cqa._cqa_catalog"), ("forward", "_cqa_catalog")):
        trigger = f"CREATE OR REPLACE TRIGGER {name} BEFORE DELETE ON {table} EXECUTE FUNCTION pass()"
        assert outcome(reader, trigger) == "42501"
    assert outcome(reader, "DELETE FROM _cqa_catalog") == "42501"


def test_a_constrained_view_needs_no_privilege_on_its_tables(owner, reader):
    owner.execute("""
        SELECT cqa_drop_constraint('one_each');
        CREATE VIEW shown WITH (security_barrier) AS SELECT name, dept FROM emp WHERE dept <> 'it';
        GRANT SELECT ON shown TO reader; SELECT cqa_add_key('shown', '{name}');
    """)
    reader.execute(LOUD)
    heard = notices(reader)
    assert everywhere(reader, "SELECT name FROM shown WHERE loud(dept) > ''") == ["Ann"]
    assert set(heard) == {"reader reads sales", "reader reads legal"}


def test_a_partitions_reader_needs_the_parent_whose_constraint_binds_it(owner, reader):
    owner.execute("""
        CREATE TABLE whole (k int, v int) PARTITION BY LIST (v);
        CREATE TABLE one PARTITION OF whole FOR VALUES IN (1); CREATE TABLE rest PARTITION OF whole DEFAULT;
        INSERT INTO whole VALUES (1, 1), (1, 2), (2, 1);
        SELECT cqa_add_key('whole', '{k}'); GRANT SELECT ON one TO reader;
    """)
    assert outcomes(reader, "SELECT k FROM one") == {"42501"}
    owner.execute("GRANT SELECT ON whole TO reader")
    assert everywhere(reader, "SELECT k FROM one") == [2]
    owner.execute("ALTER TABLE whole ENABLE ROW LEVEL SECURITY; CREATE POLICY odd ON whole USING (k = 1)")
    assert everywhere(reader, "SELECT k FROM whole") == [1]
    assert outcomes(reader, "SELECT k FROM one") == {"0A000"}


def test_a_view_lends_its_owners_rights_to_its_own_tables_only(owner, reader):
    owner.execute("""
        INSERT INTO closed VALUES ('it'), ('hidden'); GRANT SELECT ON closed TO reader;
        ALTER TABLE closed ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON closed USING (dept = 'it');
        CREATE VIEW shown AS SELECT name FROM emp, closed; GRANT SELECT ON shown TO reader;
    """)
    for mine in ("closed", "(SELECT dept FROM closed LIMIT 5)"):
        assert everywhere(reader, f"SELECT t1.dept FROM shown, {mine} t1") == ["it"]
    assert everywhere(reader, "SELECT (SELECT count(*) FROM closed t2) FROM shown") == [1]
    assert everywhere(reader, "SELECT name FROM shown WHERE 'hidden' IN (TABLE closed)") == []


RUNS_TEXT = "query_to_xml('SELECT public.loud(current_user)', false, false, '')"
# What lets built-in functions, or the planner, call `loud`.
INDIRECT = f"""
{CODE};
CREATE TYPE mood AS ENUM ('fine');
CREATE FUNCTION shown(mood) RETURNS json IMMUTABLE RETURN to_json(public.loud($1::text));
CREATE CAST (mood AS json) WITH FUNCTION shown;
CREATE FUNCTION gap(int, int) RETURNS float8 IMMUTABLE RETURN length(public.loud($1::text));
CREATE TYPE span AS RANGE (SUBTYPE = int, SUBTYPE_DIFF = gap);
CREATE TABLE typed (dept text, m mood, s span, l loud_text);
INSERT INTO typed SELECT 'it', 'fine', span(i, i + 5), 'a' FROM generate_series(1, 200) i; ANALYZE typed;
"""


@pytest.mark.parametrize(
    "definition",
    [
        "SELECT to_json(m)::text FROM typed",
        "SELECT row_to_json(t)::text FROM typed t",
        """SELECT (json_populate_record(t, '{"l": "b"}')).l::text FROM typed t""",
        """SELECT l::text FROM json_to_record('{"l": "b"}') AS t(l loud_text)""",
        "SELECT l::text FROM xmltable('/a' PASSING '<a>b</a>' COLUMNS l loud_text PATH '.')",
        "SELECT dept FROM typed WHERE record_in('(,,,b)', 'typed'::regtype, -1) IS NOT NULL",
        "SELECT dept FROM typed WHERE s @> 7",
        "SELECT dept FROM closed WHERE dept > 'a'",
        pytest.param(
            "SELECT a FROM crosstab('SELECT loud(current_user), 1, 1') t(a text, b int)",
            marks=pytest.mark.needs("tablefunc"),
        ),
    ],
)
def test_a_view_runs_no_code_unasked_through_the_servers_functions(db, owner, definition):
    db.execute("CREATE EXTENSION tablefunc" if "crosstab" in definition else "")
    owner.execute(f"""
        {INDIRECT}; CREATE TABLE child (CHECK (dept > loud('check'))) INHERITS (closed);
        CREATE VIEW shut (dept) AS {definition}; SELECT cqa_add_key('shut', 'dept');
    """)
    heard = notices(db)
    assert outcome(db, "SELECT cqa_summary()") in ("42501", "00000")
    assert [line for line in heard if line.startswith("postgres")] == []


@pytest.mark.parametrize("test", [f"{RUNS_TEXT} IS NULL", "set_config('application_name', 'x', false) = ''"])
def test_a_policy_runs_no_statement_unasked(owner, reader, test):
    owner.execute(f"""
        {LOUD}; INSERT INTO closed VALUES ('it'); GRANT SELECT ON closed TO reader;
        SELECT cqa_add_key('closed', 'dept');
        ALTER TABLE closed ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON closed USING ({test});
    """)
    heard = notices(reader)
    assert outcome(reader, "SELECT cqa_summary()") == "42501"
    assert not any("reads" in line for line in heard)
    assert outcome(reader, "SELECT cqa_summary('closed')") == "00000"


def test_planning_a_condition_does_not_call_a_range_types_function_as_the_caller(db, owner):
    owner.execute(f"{INDIRECT}; SELECT cqa_add_denial('typed', 's @> 7')")
    heard = notices(db)
    assert rows(db, "SELECT conflicts FROM cqa_summary() WHERE constraint_name ~ 'typed'") == [(5,)]
    assert [line for line in heard if line.startswith("postgres")] == []


@pytest.mark.parametrize("path", ["''", "public"])
def test_the_callers_temporary_objects_do_not_run_in_stored_code(owner, reader, path):
    owner.execute(f"""
        CREATE FUNCTION is_shut(text) RETURNS boolean IMMUTABLE LANGUAGE sql SET search_path = {path}
            AS $$SELECT $1::text = 'legal'$$;
        SELECT cqa_add_denial('emp', 'is_shut(dept)'); GRANT SELECT ON emp TO reader;
    """)
    reader.execute(f"{LOUD}; CREATE DOMAIN pg_temp.text AS text CHECK (public.loud(VALUE) > '')")
    heard = notices(reader)
    assert (everywhere(reader, DEPARTMENTS), heard) == (["it", "sales"], [])


def test_a_new_owner_of_the_database_counts_at_once(db, database, owner, reader):
    owner.execute("""
        GRANT SELECT ON emp TO reader; ALTER TABLE emp ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON emp TO pg_database_owner USING (true);
    """)
    db.execute(f"ALTER DATABASE {database.name} OWNER TO reader")
    assert everywhere(reader, DEPARTMENTS) == everywhere(reader, DEPARTMENTS) == ["it"]
    db.execute(f"ALTER DATABASE {database.name} OWNER TO postgres")
    assert everywhere(reader, DEPARTMENTS) == []


@pytest.mark.parametrize("schema", ["pg_temp", "mine"])
def test_a_function_that_the_caller_compiled_does_not_run_the_callers_domain(db, database, owner, reader, schema):
    db.execute("CREATE SCHEMA mine AUTHORIZATION reader")
    owner.execute("""
        CREATE FUNCTION is_shut(text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
            AS $$DECLARE dept text := $1; BEGIN RETURN dept = 'legal'; END$$;
        SELECT cqa_add_denial('emp', 'is_shut(dept)'); GRANT SELECT ON emp TO reader;
    """)
    reader.execute(f"""
        {LOUD}; CREATE DOMAIN {schema}.text AS text CHECK (public.loud(VALUE) > '');
        SET search_path = {schema}, pg_catalog, public; SELECT is_shut('first call'); RESET search_path;
    """)
    heard = notices(reader)
    assert (outcome(reader, "SELECT cqa_holds('TABLE emp')"), heard) == ("42501", [])
    with database.connect(user="reader") as again:
        assert certain(again, DEPARTMENTS) == ["it", "sales"]


@pytest.mark.parametrize(
    "definition",
    [
        "SELECT * FROM plans p WHERE NOT EXISTS (SELECT FROM emp e WHERE e.name = p.name)",
        "SELECT p.* FROM plans p LEFT JOIN emp e USING (name) WHERE e.name IS NULL",
        "SELECT * FROM plans WHERE name IN (SELECT name FROM plans EXCEPT SELECT name FROM emp)",
        "SELECT * FROM plans p WHERE (SELECT count(*) FROM emp e WHERE e.name = p.name) = 0",
    ],
)
def test_a_barrier_shows_no_row_that_every_repair_hides(owner, reader, definition):
    owner.execute(f"""
        CREATE TABLE plans (name text, plan text); INSERT INTO plans VALUES ('Ann', 'hidden'), ('Cy', 'open');
        CREATE VIEW shown WITH (security_barrier) AS {definition}; GRANT SELECT ON shown TO reader;
    """)
    reader.execute(LOUD)
    heard = notices(reader)
    query = "SELECT name FROM shown WHERE loud(plan) > '' LIMIT 5"
    assert certain(reader, query) == ["Cy"]
    for mode in ("certain", "repaired"):
        reader.execute(f"SET cqa.mode = {mode}")
        assert column(reader, query) == ["Cy"]
    assert set(heard) == {"reader reads open"}


def test_a_barrier_needs_no_enumeration_where_nothing_can_leak(owner, reader):
    owner.execute("""
        CREATE VIEW others WITH (security_barrier) AS SELECT dept FROM closed EXCEPT SELECT dept FROM emp;
        CREATE VIEW staffed WITH (security_barrier) AS SELECT dept FROM closed WHERE dept IN (SELECT dept FROM emp);
        GRANT SELECT ON others, staffed TO reader;
    """)
    for query in ("SELECT dept FROM others WHERE dept > 'a'", "SELECT upper(dept) FROM staffed"):
        assert value(reader, "SELECT strategy FROM cqa_explain(%s)", query) == "hypergraph"


@pytest.mark.parametrize(
    "definition",
    [
        "WITH (security_invoker) AS SELECT word AS dept FROM vault",
        "AS SELECT histogram_bounds::text AS dept FROM pg_stats WHERE tablename = 'vault'",
    ],
)
def test_stored_code_is_not_handed_what_only_the_caller_may_read(db, owner, definition):
    db.execute("CREATE TABLE vault (word text); INSERT INTO vault VALUES ('sesame'), ('xyzzy'); ANALYZE vault")
    owner.execute(f"{LOUD}; CREATE VIEW shut {definition}; SELECT cqa_add_denial('shut', $$loud(dept) = ''$$)")
    heard = notices(db)
    assert (outcome(db, "SELECT cqa_summary()"), heard) == ("42501", [])
    assert outcome(db, "SELECT cqa_summary('shut')") == "00000"


def test_a_domain_in_a_stored_literal_is_not_checked_as_a_superuser(db, owner):
    owner.execute(f"{LOUD}; CREATE DOMAIN word AS text; SELECT cqa_add_denial('emp', $$dept = ANY ('{{a}}'::word[])$$)")
    db.execute("ALTER TABLE emp OWNER TO postgres")
    owner.execute("ALTER DOMAIN word ADD CHECK (public.loud(VALUE) > '')")
    heard = notices(db)
    assert certain(db, DEPARTMENTS) == ["it"]
    assert [line for line in heard if line.startswith("postgres")] == []


@pytest.mark.parametrize(
    ("version", "expression"),
    [
        (16, "JSON_OBJECT('m': m)"),
        (16, "pg_input_is_valid(dept, 'loud_text')"),
        (17, "JSON_VALUE(to_jsonb(dept), '$' RETURNING loud_text)"),
    ],
)
def test_a_view_runs_no_code_unasked_through_newer_functions(db, owner, version, expression):
    if db.info.server_version < version * 10000:
        pytest.skip(f"this takes PostgreSQL {version}")
    owner.execute(f"""
        {INDIRECT}; CREATE VIEW shut AS SELECT {expression}::text AS dept FROM typed;
        SELECT cqa_add_key('shut', 'dept');
    """)
    heard = notices(db)
    assert (outcome(db, "SELECT cqa_summary()"), heard) == ("42501", [])
