"""cqa_summary of one table, and the ways to spell an answer for cqa_why_not."""

import pytest

from harness.checks import column, error, outcome, rows


def test_summary_of_one_table(db):
    db.execute("""
        CREATE TABLE a (k int) PARTITION BY LIST (k);
        CREATE TABLE a1 PARTITION OF a FOR VALUES IN (1); CREATE TABLE a2 PARTITION OF a DEFAULT;
        INSERT INTO a VALUES (1), (1), (2), (2), (2), (3);
        CREATE TABLE b AS VALUES (1), (1); CREATE TABLE free (); CREATE ROLE reader;
        SELECT cqa_add_key('a', '{k}', 'on_a'), cqa_add_key('b', '{column1}', 'on_b')""")
    assert rows(db, "SELECT * FROM cqa_summary('a')") == [("on_a", 2, 5, 6)]
    assert rows(db, "SELECT * FROM cqa_summary(rel => 'a1')") == [("on_a", 1, 2, 6)]
    assert rows(db, "SELECT * FROM cqa_summary('free')") == []
    assert rows(db, "SELECT * FROM cqa_summary(NULL)") == rows(db, "SELECT * FROM cqa_summary()")
    db.execute("SET ROLE reader")
    assert outcome(db, "SELECT cqa_summary('a')") == "42501"


def test_summary_of_one_table_reads_no_other(db):
    db.execute("""
        CREATE TABLE a AS VALUES (1), (1);
        CREATE VIEW failing AS SELECT 1 / (column1 - 1) AS k FROM (VALUES (1), (2)) v;
        SELECT cqa_add_key('a', '{column1}'), cqa_add_key('failing', '{k}')""")
    assert column(db, "SELECT conflicts FROM cqa_summary('a')") == [1]


@pytest.mark.parametrize(
    ("expression", "spelled", "actions"),
    [
        ("v", '"1"', ["keep", "drop"]),
        ("v", '"3"', ["never"]),
        ("v::numeric(4, 2)", '"1"', ["keep", "drop"]),
        ("v::float8 / 10", '"0.1"', ["keep", "drop"]),
        ("v::text", "1", ["keep", "drop"]),
        ("v = 1", '"t"', ["keep", "drop"]),
        ("timestamp '2026-01-01' + v * interval '1 hour'", '"2026-01-01 01:00"', ["keep", "drop"]),
        ("nullif(v, 1)", "null", ["keep", "drop"]),
        ("to_jsonb(v)", '"1"', ["never"]),
        ("ARRAY[v]", "[1]", ["keep", "drop"]),
    ],
)
def test_why_not_reads_a_value_as_its_column_does(db, expression, spelled, actions):
    db.execute("CREATE TABLE t (k, v) AS VALUES (1, 1), (1, 2); SELECT cqa_add_key('t', '{k}')")
    query, answer = f"SELECT {expression} AS x FROM t", f'{{"x": {spelled}}}'
    assert column(db, "SELECT action FROM cqa_why_not(%s, %s)", query, answer) == actions


def test_why_not_names_the_field_that_does_not_fit(db):
    def refusal(answer):
        return error(db, "SELECT cqa_why_not('SELECT 1 AS a, 2 AS b', %s)", answer)

    assert 'field "B", which is no column' in refusal('{"a": 1, "B": 2}').message_primary
    assert 'lacks the field "b"' in refusal('{"a": 1}').message_primary
    assert 'field "b"' in refusal('{"a": 1, "b": "two"}').context
