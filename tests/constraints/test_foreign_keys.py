"""Foreign keys: rights, cycles, scale and what is shown. `differential` has their meaning."""

import pytest

from harness.checks import certain, column, each_way, error, outcome, rows, value

# Accounts 2 and 3 exclude each other, and account 9 is missing.
SCHEMA = """
CREATE ROLE owner; CREATE ROLE clerk; GRANT CREATE ON SCHEMA public TO owner, clerk;
SET ROLE owner;
CREATE TABLE account (id int, email text);
INSERT INTO account VALUES (1, 'a'), (2, 'b'), (3, 'b');
SET ROLE clerk;
CREATE TABLE sale (id int, buyer int);
INSERT INTO sale VALUES (10, 1), (20, 2), (30, 9), (40, NULL);
RESET ROLE;
"""
REFERS = "SELECT cqa_add_constraint('ALTER TABLE sale ADD FOREIGN KEY (buyer) REFERENCES account (id)', 'bought_by')"
ONE_EMAIL = "SELECT cqa_add_key('account', '{email}', 'one_email')"
SALES = "SELECT id FROM sale"


@pytest.fixture
def shop(db):
    db.execute(f"{SCHEMA}; {REFERS}; {ONE_EMAIL}")
    return db


def explained(db, query):
    return value(db, "SELECT details FROM cqa_explain(%s)", query)


def test_a_query_on_the_parents_ignores_the_children(shop):
    shop.execute("SET ROLE owner")
    assert explained(shop, "SELECT id FROM account")["constraints"] == ["one_email"]
    shop.execute("SELECT cqa_drop_constraint('one_email')")
    assert value(shop, "SELECT strategy FROM cqa_explain('TABLE account')") == "plain"


def test_it_takes_the_child_and_the_right_to_read_the_parent(db):
    db.execute(f"{SCHEMA}; SET ROLE owner")
    assert outcome(db, REFERS) == "42501"
    db.execute("GRANT SELECT (email) ON account TO clerk; SET ROLE clerk")
    assert outcome(db, REFERS) == "42501"
    db.execute(f"SET ROLE owner; GRANT SELECT (id) ON account TO clerk; SET ROLE clerk; {REFERS}")
    for way in each_way(db):
        assert certain(db, SALES) == [10, 20, 40], way
    db.execute("SET ROLE owner")
    assert outcome(db, "SELECT cqa_drop_constraint('bought_by')") == "42501"
    db.execute("REVOKE SELECT (id) ON account FROM clerk; SET ROLE clerk")
    assert outcome(db, "SELECT cqa_holds(%s)", SALES) == "42501"


def test_a_parent_that_row_security_hides_is_no_parent(shop):
    shop.execute("""
        ALTER TABLE account ENABLE ROW LEVEL SECURITY; CREATE POLICY some_rows ON account USING (id = 2);
        GRANT SELECT ON account TO clerk; SET ROLE clerk""")
    for way in each_way(shop):
        assert certain(shop, SALES) == [20, 40], way


def test_it_asks_for_no_ranks(shop):
    shop.execute("SELECT cqa_prefer('account', '-id')")
    assert certain(shop, SALES) == [10, 20, 40]
    shop.execute("SELECT cqa_add_key('sale', '{buyer}'), cqa_prefer_majority('sale'), cqa_prefer('account', 'id')")
    assert certain(shop, SALES) == [10, 40] == column(shop, "SELECT id FROM cqa_repair(NULL::sale) ORDER BY 1")


def test_the_parent_may_be_a_view_without_constraints(db):
    db.execute(f"{SCHEMA}; ALTER TABLE account RENAME TO stored; CREATE VIEW account AS TABLE stored; {REFERS}")
    for way in each_way(db):
        assert certain(db, "SELECT s.id || email FROM sale s, account a WHERE a.id = buyer") == ["10a", "20b"], way
    db.execute("SELECT cqa_add_key('stored', '{email}')")
    assert outcome(db, "SELECT cqa_holds(%s)", SALES) == "0A000"


def test_what_is_shown(shop):
    assert rows(shop, "SELECT * FROM cqa_summary() ORDER BY 1") == [("bought_by", 1, 1, 7), ("one_email", 1, 2, 3)]
    assert column(shop, "SELECT row_data FROM cqa_conflicts('sale')") == [{"id": 30, "buyer": 9}]
    why = "SELECT action, row_data -> 'id', constraint_name FROM cqa_why_not(%s, '{\"id\": 20}')"
    assert rows(shop, why, SALES) == [("keep", 3, None), ("drop", 2, "one_email"), ("drop", 20, "bought_by")]
    graph = value(shop, "SELECT cqa_graph('sale')")
    assert graph.count("dir=forward") == 1 and "id: 20" in graph and "id: 3\\" in graph and "id: 10" not in graph


def test_a_rewriting_exists_where_the_parents_always_leave_one(shop):
    assert "foreign key" in error(shop, "SELECT cqa_rewrite(%s)", SALES).message_primary
    shop.execute("SELECT cqa_drop_constraint('one_email'), cqa_add_key('account', '{id}')")
    shop.execute("INSERT INTO account VALUES (2, 'c')")
    assert sorted(column(shop, value(shop, "SELECT cqa_rewrite(%s)", SALES))) == [10, 20, 40]


@pytest.fixture
def staff(db):
    db.execute("""
        CREATE TABLE emp (id int, boss int, email text);
        SELECT cqa_add_constraint('ALTER TABLE emp ADD FOREIGN KEY (boss) REFERENCES emp (id)', 'reports_to'),
               cqa_add_key('emp', '{email}'), cqa_add_key('emp', '{id}')""")
    return db


@pytest.mark.parametrize(
    ("values", "sure", "possible"),
    [
        ("(1, 1, 'a'), (2, 2, 'a'), (3, 1, 'b')", [], [1, 2, 3]),
        ("(1, 2, 'a'), (2, 1, 'b'), (3, 4, 'c'), (4, 9, 'd')", [1, 2], [1, 2]),
        ("(1, 2, 'a'), (1, 2, 'b'), (2, 1, 'c')", [1, 2], [1, 2]),
        ("(1, NULL, 'a'), (2, 1, 'a'), (3, 2, 'b')", [1], [1]),
    ],
    ids=["own parent", "cycle without a conflict", "cycle through copies of one key", "rival of its parent"],
)
def test_cycles_that_are_decided(staff, values, sure, possible):
    staff.execute(f"INSERT INTO emp VALUES {values}")
    for way in each_way(staff):
        assert certain(staff, "SELECT id FROM emp") == sure, way
        assert column(staff, "SELECT * FROM cqa_possible('SELECT id FROM emp ORDER BY 1') AS t(id int)") == possible


@pytest.mark.parametrize(
    "setup",
    [
        "INSERT INTO emp VALUES (1, 2, 'a'), (2, 1, 'b'), (3, NULL, 'a')",
        "INSERT INTO emp VALUES (1, 2, 'a'), (2, NULL, 'a'); SELECT cqa_prefer('emp', '-id')",
    ],
)
def test_a_cycle_that_is_refused_names_the_constraint_and_a_row(staff, setup):
    staff.execute(setup)
    for _ in each_way(staff):
        refusal = error(staff, "SELECT cqa_answers('SELECT id FROM emp')")
        assert refusal.sqlstate == "0A000" and '"reports_to"' in refusal.message_primary
        assert '"boss": 2' in refusal.message_detail
    assert value(staff, "SELECT sum(conflicts) FROM cqa_summary()") == 1


@pytest.mark.parametrize("path", ["scan", "probe"])
def test_a_deep_chain(staff, path):
    staff.execute(f"""
        INSERT INTO emp SELECT n, nullif(n - 1, 0), greatest(n, 1) FROM generate_series(1, 8000) n;
        INSERT INTO emp VALUES (0, NULL, '1');
        CREATE INDEX ON emp (id); CREATE INDEX ON emp (email); ANALYZE emp;
        SET cqa.debug_paths = {path}; SET max_stack_depth = '200kB'""")
    assert value(staff, "SELECT cqa_truth('SELECT FROM emp WHERE id = 8000')") is None
    assert value(staff, "SELECT cqa_holds('SELECT FROM emp WHERE id IN (0, 8000)')") is True


def test_a_lookup_probes_its_parents_and_clean_children_get_no_number(db):
    db.execute(f"""
        CREATE TABLE account AS SELECT n % 19000 AS id FROM generate_series(1, 20000) n;
        CREATE TABLE sale AS SELECT n AS id, n % 19001 AS buyer FROM generate_series(1, 20000) n;
        CREATE INDEX ON account (id); CREATE INDEX ON sale (id); ANALYZE;
        {REFERS}; SELECT cqa_add_key('account', '{{id}}'); SET cqa.strategy = hypergraph""")
    details = explained(db, f"{SALES} WHERE id = 5")
    assert (details["certain"], details["scanned"]) == (1, False)
    details = explained(db, SALES)
    assert (details["certain"], details["rows_in_conflict"]) == (19999, 2000 + 1)
