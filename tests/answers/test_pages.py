"""Pages of tables too large for the oracle: each must be a slice of all the answers, and read little."""

import psycopg
import pytest

from harness.checks import column, rows, value

# Keys below 300 come twice, far apart, and every third of them as an identical copy.
TABLE = """
CREATE TABLE t (id int, k int, v int, tag text);
INSERT INTO t SELECT n, n, n % 7, 'tag' || n % 400 FROM generate_series(1, 3000) n;
INSERT INTO t SELECT 3000 + n, n, CASE WHEN n % 3 = 0 THEN n % 7 ELSE 7 END, 'tag' || n % 400
  FROM generate_series(1, 299) n;
CREATE INDEX ON t (k); CREATE INDEX ON t (id); ANALYZE t;
SELECT cqa_add_key('t', 'k');
"""
QUERIES = [
    "SELECT k, v FROM t ORDER BY k",
    "SELECT k, v FROM t ORDER BY k DESC",
    "SELECT k, v FROM t ORDER BY id",
    "SELECT tag, v FROM t ORDER BY id",
    "SELECT v, k FROM t ORDER BY v, k",
    "SELECT a.k, b.v FROM t a JOIN t b ON b.k = a.k + 1 ORDER BY a.k, b.v",
    "SELECT k FROM t a WHERE NOT EXISTS (SELECT FROM t b WHERE b.k = a.k + 3 AND b.v = 7) ORDER BY k",
]
PAGES = [(1, 0), (20, 0), (20, 90), (500, 0), (10, 2790), (5000, 0)]


@pytest.fixture
def db(db):
    db.execute(TABLE + "SET cqa.on_uncertain = omit")
    return db


@pytest.mark.parametrize("query", QUERIES)
def test_a_page_is_a_slice_of_the_whole(db, query):
    ways = ["SELECT to_jsonb(cqa_answers($${}$$))", "SELECT to_jsonb(cqa_possible($${}$$))"]
    for way in [*ways, "SELECT * FROM cqa_classify($${}$$)", "{}"]:
        db.execute(f"SET cqa.mode = {'certain' if way == '{}' else 'off'}")
        whole = rows(db, way.format(query))
        assert len(whole) > 500
        for limit, offset in PAGES:
            page = rows(db, way.format(f"{query} LIMIT {limit} OFFSET {offset}"))
            assert page == whole[offset : offset + limit], (way, limit, offset)


def test_a_long_tie_gives_certain_rows_and_all_of_them_on_request(db):
    whole = rows(db, "SELECT * FROM cqa_answers('SELECT v, k FROM t') AS a(v int, k int)")
    page = "SELECT * FROM cqa_answers('SELECT v, k FROM t {}') AS a(v int, k int)"
    for ending in ("LIMIT 30", "ORDER BY v LIMIT 30"):
        assert len(set(rows(db, page.format(ending))) & set(whole)) == 30
    tied = rows(db, page.format("ORDER BY v FETCH FIRST 1 ROW WITH TIES"))
    assert sorted(tied) == sorted(row for row in whole if row[0] == 0)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT k FROM t ORDER BY k DESC LIMIT 2", [3000, 2999]),
        ("SELECT k FROM t WHERE id > 290 ORDER BY id LIMIT 2", [291, 292]),
        ("SELECT k FROM t WHERE k > 1000 ORDER BY k LIMIT 2 OFFSET 5", [1006, 1007]),
        ("SELECT min(k) FROM t", [1]),
        ("SELECT max(k) FROM t", [3000]),
    ],
)
def test_a_page_does_not_read_the_table(db, query, expected):
    db.execute("INSERT INTO t SELECT n + 9000, NULL, 0 FROM generate_series(1, 20000) n; ANALYZE t")
    query = query.replace("ORDER BY k DESC", "WHERE k > 0 ORDER BY k DESC")
    scans = "SELECT pg_stat_get_xact_numscans('t'::regclass)"
    with db.transaction():
        before = value(db, scans)
        assert column(db, f"SELECT * FROM cqa_answers('{query}') AS a(k int)") == expected
        assert value(db, scans) == before


def test_explain_gives_the_index_for_a_page(db):
    missing = "SELECT details -> 'missing_indexes' FROM cqa_explain(%s)"
    assert value(db, missing, "SELECT k FROM t ORDER BY tag DESC, v LIMIT 5") == [
        "CREATE INDEX ON public.t (tag DESC, v)"
    ]
    assert value(db, missing, "SELECT k FROM t ORDER BY tag") == []
    assert value(db, missing, "SELECT k FROM t ORDER BY id LIMIT 5") == []


CURSORS = [
    ("certain", "SELECT k, v FROM t ORDER BY k"),
    ("certain", "SELECT tag FROM t ORDER BY id"),
    ("certain", "SELECT v, k FROM t"),
    ("off", "SELECT k, v FROM sure ORDER BY k"),
    ("off", "SELECT v, k FROM sure"),
]


@pytest.fixture
def large(db):
    db.execute("INSERT INTO t SELECT n, n, n % 7, 'tag' FROM generate_series(4000, 60000) n; ANALYZE t")
    db.execute("SELECT cqa_create_view('sure', 'SELECT k, v FROM t')")
    return db


def rows_read(db):
    return value(db, "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 't'")


@pytest.mark.parametrize(("mode", "query"), CURSORS)
def test_a_cursor_gives_its_first_rows_before_it_reads_the_rest(large, mode, query):
    large.execute(f"SET cqa.mode = {mode}; SET work_mem = '64kB'")
    whole = rows(large, query)
    with large.transaction():
        before = rows_read(large)
        large.execute(f"DECLARE c SCROLL CURSOR FOR {query}")
        found = rows(large, "FETCH 10 c")
        assert rows_read(large) - before < 10000
        assert rows(large, "FETCH BACKWARD 3 c") == found[8:5:-1]
        large.execute("MOVE ABSOLUTE 10 c")
        while more := rows(large, "FETCH 7000 c"):
            found += more
    assert found == whole if "ORDER BY" in query else sorted(found) == sorted(whole)


def test_a_limit_above_a_filter_that_stays_outside_the_view_stops_early(large):
    with large.transaction():
        before = rows_read(large)
        assert column(large, "SELECT k FROM sure WHERE random() < 2 ORDER BY k LIMIT 3") == [3, 6, 9]
        assert rows_read(large) - before < 10000


@pytest.mark.parametrize("change", ["SELECT cqa_add_key('t', 'tag')", "SET TimeZone = 'Asia/Tokyo'"])
def test_a_cursor_never_mixes_two_answers(large, change):
    large.execute("SET cqa.mode = certain; SET TimeZone = 'UTC'")
    with pytest.raises(psycopg.errors.SerializationFailure, match="changed under a cursor"), large.transaction():
        large.execute("DECLARE c CURSOR FOR SELECT k, to_timestamp(k)::text FROM t ORDER BY k; FETCH 1 c")
        large.execute(change)
        large.execute("FETCH ALL c")


@pytest.mark.parametrize("way", ["SELECT * FROM cqa_answers($${}$$) AS a(v int)", "{}"])
def test_lookups_by_literal_keys_share_a_statement_and_not_its_answers(db, way):
    db.execute("""
        CREATE TABLE pair AS SELECT tag::varchar, k::bigint, v FROM t; UPDATE pair SET tag = 'o''' || tag;
        CREATE INDEX ON pair (k); ANALYZE pair; SELECT cqa_add_key('pair', 'tag, k')""")
    db.execute(f"SET cqa.mode = {'certain' if way == '{}' else 'off'}")
    for key in [*range(295, 305), -1, 5000000000]:
        expected = [key % 7] * (0 < key <= 3000 and (key >= 300 or key % 3 == 0))
        for lookup in [
            f"t WHERE k = {key}",
            f"t WHERE 'é' <> tag AND '{key}'::bigint = k AND k = {key} AND v < 8",
            f"pair WHERE tag = 'o''tag{key % 400}' AND k = {key}",
            f"pair WHERE tag = E'o\\'tag{key % 400}' AND k = {key}",
        ]:
            assert column(db, way.format(f"SELECT v FROM {lookup}")) == expected, lookup


@pytest.mark.parametrize("declared", ['name COLLATE "POSIX"', 'name COLLATE "default"', 'label COLLATE "C"', "label"])
def test_answers_in_doubt_are_looked_up_under_their_own_collation(db, declared):
    db.execute(f"""
        CREATE DOMAIN label AS name COLLATE "POSIX"; CREATE TABLE named (id int, k int, shown {declared});
        INSERT INTO named
            SELECT n, CASE WHEN n % 5 < 2 THEN n - n % 5 ELSE n END, 'n' || n FROM generate_series(1, 300) n;
        SELECT cqa_add_key('named', '{{k}}'), cqa_set_mode('certain')""")
    page = db.execute("SELECT shown::name FROM named ORDER BY id LIMIT 5").fetchall()
    assert page == db.execute("SELECT shown FROM named ORDER BY id LIMIT 5").fetchall()
    assert [shown for (shown,) in page] == ["n1", "n2", "n3", "n4", "n7"]
