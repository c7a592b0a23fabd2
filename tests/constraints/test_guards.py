"""A constraint's condition is evaluated as PostgreSQL evaluates it: no part before its guard."""

import pytest

from harness.checks import certain, column, each_way, value

SCHEMA = """
CREATE EXTENSION btree_gist;
CREATE FUNCTION is_number(text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN $1 ~ '^[0-9]+$'; END$$;
CREATE FUNCTION is_small(text) RETURNS boolean IMMUTABLE LANGUAGE sql AS 'SELECT is_number($1) AND $1::int < 3';
CREATE TABLE t (id int PRIMARY KEY, room int, kind text, v text);
INSERT INTO t
    VALUES (1, 1, 'int', '5'), (2, 1, 'word', 'abc'), (3, 1, 'int', '05'), (4, 1, 'int', '0'), (5, 1, NULL, 'x');
CREATE INDEX ON t (room);
"""
EXCLUDE = "ALTER TABLE t ADD EXCLUDE USING gist (room WITH =, int4range(v::int, v::int + 2) WITH &&)"


@pytest.mark.parametrize(
    ("statement", "answers", "repair"),
    [
        ("ALTER TABLE t ADD CHECK (NOT is_number(v) OR v::int > 0)", [1, 2, 3, 5], [1, 2, 3, 5]),
        ("ALTER TABLE t ADD CHECK (NOT is_small(v))", [1, 2, 3, 5], [1, 2, 3, 5]),
        ("CREATE UNIQUE INDEX ON t (room, (v::int)) WHERE is_number(v)", [2, 4, 5], [1, 2, 4, 5]),
        ("CREATE UNIQUE INDEX ON t (room) WHERE is_number(v) AND v::int > 0", [2, 4, 5], [1, 2, 4, 5]),
        ("CREATE UNIQUE INDEX ON t (room) WHERE kind = 'int' AND v::int > 0", [2, 4, 5], [1, 2, 4, 5]),
        (f"{EXCLUDE} WHERE (is_number(v))", [2, 4, 5], [1, 2, 4, 5]),
        (f"{EXCLUDE} WHERE (is_number(v) AND v::int > 0)", [2, 4, 5], [1, 2, 4, 5]),
    ],
)
def test_no_part_runs_before_its_guard(db, statement, answers, repair):
    db.execute(f"{SCHEMA} SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off")
    db.execute("SELECT cqa_add_constraint(%s)", [statement])
    assert value(db, "SELECT conflicts FROM cqa_summary()") == 1
    for way in each_way(db):
        assert certain(db, "SELECT id FROM t") == answers, way
    db.execute("SELECT cqa_set_mode('repaired')")
    for paths in ("scan", "probe", "probe, statements", "probe, pairs"):
        db.execute(f"SET cqa.debug_paths = '{paths}'")
        assert column(db, "SELECT id FROM t ORDER BY 1") == repair, paths
