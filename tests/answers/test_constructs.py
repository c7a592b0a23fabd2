"""Queries that the differential test does not draw, each against the server's own result on every repair."""

import pytest

from harness.checks import column, each_way, error, rows, value
from harness.keyed import each_repair

SCHEMA = """
CREATE TABLE r (k int, a int, b int, s text COLLATE "POSIX");
INSERT INTO r VALUES (1, 10, 2, '7'), (1, 4, 0, 'x'), (2, 5, 0, 'B'), (3, 6, 2, 'a'),
    (3, 6, NULL, 'a'), (4, NULL, 3, '1');
CREATE TABLE plain AS SELECT a, b, s FROM r;
CREATE DOMAIN euro AS numeric;
SELECT cqa_add_key('r', '{k}');
"""

WITH_LINEAGE = [
    # What the query guards against an error is not evaluated.
    "SELECT k, sum(a / b) FILTER (WHERE b <> 0) FROM r GROUP BY k",
    "SELECT count(DISTINCT s::int) FILTER (WHERE s ~ '^[0-9]+$') FROM r",
    "SELECT max((a / b IN (SELECT k FROM r))::int) FILTER (WHERE b > 0) FROM r",
    "SELECT k FROM r WHERE CASE WHEN b = 0 THEN false ELSE a / b IN (SELECT k FROM r) END",
    "SELECT k, CASE b WHEN 0 THEN NULL WHEN 3 THEN true ELSE EXISTS (SELECT FROM r WHERE k > o.a / o.b) END FROM r o",
    "SELECT k, CASE WHEN k IN (SELECT b FROM r) THEN 0 WHEN b <> 0 THEN (a / b IN (SELECT k FROM r))::int END FROM r",
    "SELECT k FROM r GROUP BY k HAVING max(b) > 0 AND 100 / max(b) > 1",
    "SELECT k, 100 / max(b), 100 / max(b) > 40 FROM r GROUP BY k HAVING max(b) > 0",
    # Collations.
    """SELECT s FROM r EXCEPT SELECT 'c' COLLATE "C" """,
    """SELECT * FROM (SELECT s FROM r UNION SELECT 'c' COLLATE "C") z WHERE s < 'b'""",
    """SELECT * FROM (SELECT s COLLATE "C" AS t FROM r) z WHERE t < 'b' COLLATE "POSIX" """,
    # An output name that is also an input name, in a subquery that goes through as text.
    """SELECT k, z.* FROM r JOIN (SELECT DISTINCT ON (p.b) 1 AS b, p.b AS c FROM plain p ORDER BY p.b) z ON c = r.b""",
    "SELECT k, z.* FROM r JOIN (SELECT b AS c, -(1.0::numeric), -(2::int) FROM plain GROUP BY 1, 2, 3) z ON c = b",
    "SELECT k FROM r WHERE ((k IN (SELECT b FROM r))::int, b) IN (SELECT 0, b FROM plain)",
    "SELECT ROW(k, to_json(a))::text, x::text FROM r, LATERAL (SELECT k AS n, to_json(k)) x",
    "SELECT k FROM r WHERE (a, b) NOT IN (SELECT a + 1, b FROM r WHERE k > 1)",
    "SELECT k FROM r WHERE (k, a, b) NOT IN (SELECT k, a, b + 1 FROM r)",
    "SELECT k FROM r o WHERE NOT EXISTS (SELECT FROM r i WHERE i.b = o.b AND i.k <> o.k)",
    # Columns and paging that make no difference.
    "SELECT a FROM (SELECT a, rank() OVER (ORDER BY b), (SELECT max(b) FROM r), 1 / b FROM r) z",
    "SELECT a FROM (SELECT a FROM r LIMIT ALL OFFSET 0) z WHERE EXISTS (SELECT FROM r WHERE b = 0 LIMIT 1 OFFSET 0)",
    "SELECT b FROM r GROUP BY b HAVING count(*) IN (2, 3) OR sum(a) NOT IN (4, 5, NULL)",
    "SELECT -sum(a), sum(a)::money, sum(a::money)::numeric, sum(a::money) / 2, sum(a)::euro FROM r",
]


@pytest.mark.parametrize("query", WITH_LINEAGE)
def test_answers_are_those_of_the_repairs(db, query):
    db.execute(SCHEMA)
    results = [set(column(db, f"SELECT q::text FROM ({query}) q")) for _ in each_repair(db, "r", "k")]
    for way in each_way(db):
        found = [set(column(db, f"SELECT {function}(%s)::text", query)) for function in ("cqa_answers", "cqa_possible")]
        assert found == [set.intersection(*results), set.union(*results)], way


def test_a_record_without_equality_is_compared_as_text(db):
    db.execute(SCHEMA)
    for _ in each_way(db):
        found = column(db, "SELECT cqa_answers('SELECT ROW(k, ROW(to_json(a))) FROM r WHERE k < 4')::text")
        assert sorted(found) == ['("(2,""(5)"")")', '("(3,""(6)"")")']


def test_the_whole_row_of_a_copy_has_no_dropped_column(db):
    db.execute("CREATE TABLE t (gone int, k int); ALTER TABLE t DROP gone; INSERT INTO t VALUES (1)")
    db.execute("SELECT cqa_add_key('t', '{k}')")
    for way in each_way(db):
        assert value(db, "SELECT cqa_holds('SELECT FROM t WHERE t IS NOT NULL')"), way


def test_the_rewriting_keeps_an_input_name_apart_from_an_output_name(db):
    db.execute(SCHEMA)
    query = "SELECT DISTINCT ON (p.b) 1 AS b, p.b AS c FROM plain p ORDER BY p.b"
    assert rows(db, value(db, "SELECT cqa_rewrite(%s)", query)) == rows(db, query)


def test_an_error_in_a_condition_names_its_constraint(db):
    db.execute(f"{SCHEMA} SELECT cqa_add_denial('r', 's::int > 9', 'small')")
    for way in each_way(db):
        assert 'constraint "small"' in error(db, "SELECT cqa_answers('TABLE r')").context, way
