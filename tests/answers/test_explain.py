"""cqa_explain names the method that answered, those that could not, and the tree that it worked on."""

import pytest

from harness.checks import value

SCHEMA = """
CREATE TABLE emp (id int, name text, dept int, pay int); CREATE TABLE dept (id int, name text);
INSERT INTO emp VALUES (1, 'ann', 1, 10), (1, 'ann', 1, 20), (2, 'bob', 2, 30);
INSERT INTO dept VALUES (1, 'toys'), (1, 'tools'), (2, 'books');
CREATE TABLE free (id int); SELECT cqa_add_key('emp', '{id}'), cqa_add_key('dept', '{id}');
"""


@pytest.fixture(autouse=True)
def _schema(db):
    db.execute(SCHEMA)


def details(db, query):
    return value(db, "SELECT details || jsonb_build_object('strategy', strategy) FROM cqa_explain(%s)", query)


@pytest.mark.parametrize(
    ("forced", "query", "strategy", "method"),
    [
        ("auto", "TABLE free", "plain", "plain"),
        ("rewrite", "SELECT name FROM emp", "rewrite", "rewriting"),
        ("auto", "SELECT a.name FROM emp a JOIN emp b ON a.pay < b.pay", "hypergraph", "lineage"),
        ("auto", "SELECT name, rank() OVER (ORDER BY name) FROM emp", "enumerate", "one_repair"),
        ("auto", "SELECT name, rank() OVER (ORDER BY pay) FROM emp", "enumerate", "circuit"),
        ("enumerate", "SELECT pay FROM emp", "enumerate", "each_repair"),
    ],
)
def test_method(db, forced, query, strategy, method):
    db.execute(f"SET cqa.strategy = {forced}")
    found = details(db, query)
    assert (found["strategy"], found["method"]) == (strategy, method)


def test_methods_that_were_tried(db):
    assert details(db, "SELECT name, rank() OVER (ORDER BY pay) FROM emp")["tried"] == [
        {"method": "lineage", "obstacle": "window function rank"},
        {"method": "one_repair"},
    ]


def test_tree_of_rows(db):
    query = "SELECT upper(name) FROM emp WHERE pay > 5 AND NOT EXISTS (SELECT FROM dept WHERE id = emp.dept)"
    assert details(db, query)["tree"] == [
        "Return c0",
        "  Compute c0 = upper(name)",
        "    Filter",
        "      And",
        "        (pay > 5)",
        "        Not",
        "          Exists",
        "            Filter (id = dept)",
        "              Repaired table dept (id)",
        "      Repaired table emp (name, dept, pay)",
    ]


def test_tree_of_groups(db):
    assert details(db, "SELECT dept, sum(pay) FROM emp GROUP BY dept HAVING count(*) > 0")["tree"] == [
        "Return c1, c3 having (c2 > (0)::bigint)",
        "  Group by (c1): c2 = count(*), c3 = sum(c5)",
        "    Compute c1 = dept, c5 = pay",
        "      Repaired table emp (dept, pay)",
    ]


def test_tree_of_a_circuit(db):
    query = "SELECT name, rank() OVER (ORDER BY pay) FROM emp WHERE pay < (SELECT max(pay) FROM emp)"
    assert details(db, query)["tree"] == [
        "Return $5, $6",
        "  Window $6 = rank() within () in the order of ($1)",
        "    Filter ($1 < $4)",
        "      Repaired table emp ($5 = name, $1 = pay)",
        "$4 = the one $3",
        "  Group by (): $3 = max($2)",
        "    Repaired table emp ($2 = pay)",
    ]
