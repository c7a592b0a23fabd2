"""Indexes spare a call its scans, and never change its answers."""

import pytest

from harness.checks import certain, rows

TABLE = """
    CREATE TABLE t AS SELECT n AS k, n AS v FROM generate_series(1, 20000) n;
    SELECT cqa_add_key('t', '{k}', 'c'); ANALYZE t;
"""
LOOKUP = "SELECT a.v FROM t a JOIN t b ON b.k = a.v WHERE a.k = 7"


def explain(db, query):
    [(strategy, reason, details)] = rows(db, "SELECT * FROM cqa_explain(%s)", query)
    return details | {"strategy": strategy, "reason": reason}


def test_a_missing_index_is_named_and_then_probed(db):
    db.execute(f"{TABLE} INSERT INTO t VALUES (7, 8), (9, 1)")
    before = explain(db, LOOKUP)
    assert (before["scanned"], before["missing_indexes"]) == (True, ["CREATE INDEX ON public.t (k)"])
    assert before["missing_indexes"][0] in before["reason"]
    db.execute(before["missing_indexes"][0])
    after = explain(db, LOOKUP)
    assert (after["scanned"], after["missing_indexes"], after["rows_in_conflict"]) == (False, [], 2)
    assert explain(db, "SELECT a.v FROM t a JOIN t b ON b.k = a.v")["rows_in_conflict"] == 4


def test_a_unique_index_leaves_nothing_to_do(db):
    db.execute(f"{TABLE} CREATE UNIQUE INDEX ON t (k)")
    found = explain(db, LOOKUP)
    assert (found["strategy"], found["enforced_by_index"], found["scanned"]) == ("plain", ["c"], False)
    db.execute("DROP INDEX t_k_idx; INSERT INTO t VALUES (7, 8)")
    assert certain(db, LOOKUP) == []


@pytest.mark.parametrize(
    "index",
    [
        "CREATE UNIQUE INDEX ON u (k) WHERE v = 1",
        "CREATE UNIQUE INDEX ON u (k, v)",
        "CREATE UNIQUE INDEX ON u ((k::text))",
        "ALTER TABLE u ADD UNIQUE (k) DEFERRABLE INITIALLY DEFERRED",
    ],
)
def test_a_unique_index_that_allows_conflicts_is_not_believed(db, index):
    db.execute(f"CREATE TABLE u (k numeric, v int); SELECT cqa_add_key('u', '{{k}}'); {index}")
    with db.transaction(force_rollback=True):
        db.execute("INSERT INTO u VALUES (1.0, 1), (1.00, 2), (2, 3)")
        assert certain(db, "SELECT v FROM u") == [3]


def test_a_unique_index_does_not_cover_a_tables_children(db):
    db.execute("""
        CREATE TABLE u (k int PRIMARY KEY, v int); CREATE TABLE child (PRIMARY KEY (k)) INHERITS (u);
        INSERT INTO u VALUES (1, 1), (2, 3); INSERT INTO child VALUES (1, 2); SELECT cqa_add_key('u', '{k}')""")
    assert certain(db, "SELECT v FROM u") == certain(db, "SELECT v FROM ONLY u") == [3]


@pytest.mark.parametrize(
    ("constraint", "index", "is_enforced"),
    [
        ("(lower(email))", "(lower(email))", True),
        ("(email) WHERE NOT deleted", "(email) WHERE NOT deleted", True),
        ("(lower(email), id) WHERE NOT deleted AND id > 5", "(lower(email)) WHERE id > 0", True),
        ("(email) NULLS NOT DISTINCT", "(email) NULLS NOT DISTINCT", True),
        ("(email) NULLS NOT DISTINCT", "(email)", False),
        ("(lower(email))", "(upper(email))", False),
        ("(lower(email))", "(lower(email), id)", False),
        ("(lower(email))", "(lower(email)) WHERE NOT deleted", False),
        ("(email) WHERE id > 0", "(email) WHERE id > 5", False),
        ("(email COLLATE loose)", "(email)", False),
    ],
)
def test_a_unique_index_on_expressions_or_on_some_rows(db, constraint, index, is_enforced):
    db.execute(f"""
        CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE u (id int, email varchar(20), deleted boolean); INSERT INTO u VALUES (7, 'a', false);
        SELECT cqa_add_constraint('CREATE UNIQUE INDEX c ON u {constraint}'); CREATE UNIQUE INDEX made ON u {index}""")
    assert explain(db, "TABLE u")["enforced_by_index"] == ["c"] * is_enforced
    db.execute("SELECT cqa_set_mode('repaired')")
    with db.transaction():
        scans = "SELECT pg_stat_get_xact_numscans('u'::regclass) + pg_stat_get_xact_numscans('made'::regclass)"
        (before,), _, (after,) = (rows(db, query)[0] for query in (scans, "TABLE u", scans))
    assert (after - before == 1) == is_enforced


@pytest.mark.parametrize("elements", ["(c)", "((a + 1), c DESC)"])
def test_probe_finds_the_nulls_that_are_not_distinct(db, elements):
    db.execute(f"""
        CREATE TABLE u (id, a, c) AS VALUES (1, 1, NULL), (2, 1, NULL), (3, 1, 'x'); CREATE INDEX ON u {elements};
        SELECT cqa_add_constraint('CREATE UNIQUE INDEX ON u {elements} NULLS NOT DISTINCT');
        SET cqa.debug_paths = probe; SET cqa.strategy = hypergraph""")
    assert certain(db, "SELECT id FROM u") == [3]
    db.execute("SELECT cqa_set_mode('repaired')")
    assert rows(db, "SELECT id FROM u ORDER BY 1") == [(1,), (3,)]
