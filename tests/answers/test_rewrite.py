"""The SQL that cqa_rewrite prints, its refusals, and when `auto` picks a rewriting."""

import pytest

from harness.checks import error, rows, value

SCHEMA = """
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE DOMAIN temper AS mood;
    CREATE DOMAIN code AS varchar(3) CHECK (VALUE <> '');
    CREATE TABLE "Odd ""one" ("K" temper, class uuid, t1 code, "select" bool, c1 numeric(4, 1), size name, list int[]);
    INSERT INTO "Odd ""one" VALUES
        ('sad', md5('a')::uuid, 'x', true, 1, 'n', '{1}'), ('sad', md5('a')::uuid, 'x', false, 1, 'n', '{1}'),
        ('glad', md5('b')::uuid, 'y', true, 2, 'm', NULL), ('glad', md5('c')::uuid, 'z', true, NULL, 'm', NULL),
        (NULL, NULL, 'w', NULL, 0, 'o', '{}');
    CREATE TABLE r (k int, y int); INSERT INTO r VALUES (NULL, 1), (NULL, 2);
    CREATE TABLE s (z int, y int); INSERT INTO s VALUES (7, 1), (7, 2);
    CREATE TABLE t (m temper NOT NULL, c text COLLATE "C"); INSERT INTO t VALUES ('sad', 'x'), ('glad', 'y');
"""
ODD = '"Odd ""one"'


@pytest.fixture
def both(db, make_database):
    """The same tables in a database with the extension and in one without."""
    with make_database(extension=False).connect() as plain:
        plain.execute(SCHEMA)
        db.execute(SCHEMA)
        db.execute("SELECT cqa_add_key('r', '{k}'), cqa_add_key('s', '{z}'), cqa_add_key('t', '{m}')")
        yield db, plain


def require_same(db, plain, query, *arguments):
    marks = ", %s" * len(arguments)
    text = value(db, f"SELECT cqa_rewrite(%s{marks})", query, *arguments)
    db.execute("SET cqa.strategy = hypergraph")
    expected = rows(db, f"SELECT to_jsonb(cqa_answers(%s{marks}))", query, *arguments)
    db.execute("SET cqa.strategy = rewrite")
    assert rows(db, f"SELECT to_jsonb(cqa_answers(%s{marks}))", query, *arguments) == expected, query
    plain.execute("SET search_path = ''")
    assert rows(plain, f"SELECT to_jsonb(answer) FROM ({text}) answer") == expected, text
    if not arguments:
        shapes = [[(c.name, c.type_display) for c in db.execute(sql).description] for sql in (query, text)]
        assert shapes[0] == shapes[1], text
    return expected


@pytest.mark.parametrize("constraint", ["cqa_add_key(%s, '{K}')", "cqa_add_fd(%s, '{K}', '{class,select}')"])
def test_odd_names_and_types_on_a_server_without_the_extension(both, constraint):
    db, plain = both
    db.execute(f"SELECT {constraint}", [ODD])
    for name in ['"K"', "class", "t1", '"select"', "c1", "size", "list", "class, c1"]:
        assert require_same(db, plain, f"SELECT {name} FROM {ODD} ORDER BY 1 DESC NULLS LAST")
    assert require_same(db, plain, f"SELECT 2 / c1 AS q FROM {ODD} WHERE c1 <> 0")
    assert require_same(db, plain, f"SELECT size FROM {ODD} ORDER BY 1 OFFSET 1 FETCH FIRST 1 ROW WITH TIES")
    assert require_same(db, plain, f"SELECT size FROM {ODD} WHERE t1 <> $1 ORDER BY 1 LIMIT $2", "');--", "2")
    for where, answers in [("c1 = 1", [True]), ("c1 = 2", []), ("c1 = 3", [False])]:
        found = require_same(db, plain, f"SELECT EXISTS (SELECT FROM {ODD} WHERE {where})")
        assert [answer["exists"] for (answer,) in found] == answers


def test_a_join_on_domains_and_across_collations(both):
    db, plain = both
    db.execute("SELECT cqa_add_key(%s, '{K}')", [ODD])
    query = f"""SELECT o.size FROM {ODD} o JOIN t ON t.m::mood = o."K"::mood AND t.c = o.t1"""
    assert require_same(db, plain, query) == [({"size": "n"},)]


def test_a_query_without_constraints_only_loses_its_repeats(both):
    assert len(require_same(*both, f"SELECT size FROM {ODD} ORDER BY 1 LIMIT 2")) == 2


def test_a_key_that_may_be_null_is_named(both):
    db, plain = both
    query = "SELECT r.k FROM r JOIN s USING (y)"
    refusal = error(db, "SELECT cqa_rewrite(%s)", query)
    assert (refusal.sqlstate, 'column "k" of "r"' in refusal.message_primary) == ("0A000", True)
    assert rows(db, "SELECT * FROM cqa_answers(%s) AS t(k int)", query) == [(None,)]
    for connection in both:
        connection.execute("UPDATE r SET k = y; INSERT INTO s VALUES (8, 1); ALTER TABLE r ALTER k SET NOT NULL")
    assert require_same(db, plain, query) == [({"k": 1},)]


@pytest.mark.parametrize(
    ("setup", "query", "reason"),
    [
        ("", "SELECT 1 FROM r JOIN s USING (y)", 'conflicts of "r" and of "s"'),
        ("", "SELECT a.k FROM r a JOIN r b USING (y)", "self-join"),
        ("", "SELECT k FROM r LEFT JOIN s ON z = r.y", "outer join"),
        ("", "SELECT k FROM r JOIN s ON z < r.y", "other than an equality"),
        ("", "SELECT k FROM r ORDER BY y", "ORDER BY"),
        ("", "SELECT count(*) FROM r", "aggregate"),
        ("cqa_add_key('r', '{y}')", "SELECT k FROM r", "more than one"),
        ("cqa_add_denial('r a, r b', 'a.y = b.k + 1')", "SELECT k FROM r", "denial"),
        ("cqa_prefer('r', 'y')", "SELECT k FROM r", "preference"),
    ],
)
def test_a_refusal_says_why(both, setup, query, reason):
    db, _ = both
    db.execute(f"SELECT {setup}")
    refusal = error(db, "SELECT cqa_rewrite(%s)", query)
    assert (refusal.sqlstate, reason in refusal.message_primary) == ("0A000", True), refusal.message_primary


@pytest.mark.parametrize("analyse", ["ANALYZE", ""])
def test_a_join_is_rewritten_only_where_witnesses_abound(db, analyse):
    db.execute(f"""
        CREATE TABLE a AS SELECT n AS k, n % 2 AS y FROM generate_series(1, 2000) n;
        CREATE TABLE b AS SELECT n % 2 AS k, n % 2 * n AS v FROM generate_series(1, 2000) n;
        SELECT cqa_add_key('a', '{{k}}'), cqa_add_key('b', '{{k}}'); {analyse}""")
    explain = "SELECT strategy, details -> 'certain' FROM cqa_explain(%s)"
    assert rows(db, explain, "SELECT v FROM a JOIN b ON a.y = b.k") == [("rewrite", 1)]
    assert rows(db, explain, "SELECT v FROM a JOIN b ON a.k = b.v") == [("hypergraph", 0)]
