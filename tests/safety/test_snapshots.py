"""What the catalogs say need not be true of an older snapshot, nor of a corrupt index."""

import os

import psycopg
import pytest

from harness.checks import certain, each_way, outcome, rows, value
from harness.installation import run

SCHEMA = """
CREATE TABLE item (id int, price int); INSERT INTO item VALUES (NULL, 10), (NULL, 20), (1, 30), (2, 40), (2, 50);
CREATE TABLE banned (price int) PARTITION BY LIST (price);
CREATE TABLE banned_some PARTITION OF banned FOR VALUES IN (20);
CREATE TABLE banned_rest PARTITION OF banned FOR VALUES IN (0);
INSERT INTO banned VALUES (20), (0);
SELECT cqa_add_key('item', 'id');
"""
DENIAL = "SELECT cqa_add_denial('item i, banned b', 'i.price = b.price')"
PRICES = "SELECT price FROM item"


@pytest.fixture
def other(db, database):
    db.execute(SCHEMA)
    with database.connect() as connection:
        yield connection


def begin(db):
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")


@pytest.mark.parametrize("in_own_transaction", [False, True])
def test_not_null_and_uniqueness_newer_than_the_snapshot_are_not_believed(db, other, in_own_transaction):
    assert certain(db, PRICES) == [10, 20, 30]
    begin(db)
    other.execute("DELETE FROM item WHERE id IS NULL OR price = 50")
    (db if in_own_transaction else other).execute("ALTER TABLE item ADD PRIMARY KEY (id)")
    for way in each_way(db):
        assert certain(db, PRICES) == [10, 20, 30], way
        assert certain(db, "SELECT b.price / 100 FROM item a JOIN item b USING (id) WHERE id = 2") == [0], way
    db.execute("COMMIT")
    assert certain(db, PRICES) == [30, 40]


@pytest.mark.parametrize(
    "change",
    [
        "VACUUM FULL",
        "CLUSTER item USING item_price_idx",
        "ALTER SCHEMA public RENAME TO shop",
        "GRANT ALL ON item TO PUBLIC",
    ],
)
def test_a_change_that_keeps_the_rows_keeps_the_answers(db, other, change):
    db.execute(f"{DENIAL}; CREATE INDEX ON item (price); SET search_path = public, shop")
    begin(db)
    other.execute("UPDATE item SET price = 0 WHERE id = 1")
    other.execute(change)
    assert [certain(db, PRICES) for _ in each_way(db)][-3:] == [[10, 30]] * 3


@pytest.mark.parametrize(
    "changes",
    [
        ["TRUNCATE banned"],
        ["TRUNCATE banned_some", "INSERT INTO banned VALUES (20)", "VACUUM FULL ANALYZE banned"],
        ["TRUNCATE banned_some", "ANALYZE banned"],
        ["DROP TABLE banned_some"],
        [f"CREATE TABLE fresh AS TABLE banned; DROP TABLE banned; ALTER TABLE fresh RENAME TO banned; {DENIAL}"],
    ],
    ids=["truncated", "refilled", "analysed", "partition dropped", "swapped"],
)
def test_a_table_whose_rows_are_gone_does_not_pass_for_empty(db, other, changes):
    db.execute(DENIAL)
    begin(db)
    for change in changes:
        other.execute(change)
    assert outcome(db, "SELECT cqa_answers(%s)", PRICES) == "40001"
    db.execute("ROLLBACK")
    assert outcome(db, "SELECT cqa_answers(%s)", PRICES) == "00000"


def test_duplicates_under_a_unique_index(database):
    database.execute("""
        CREATE TABLE account (name text NOT NULL, plan text); CREATE UNIQUE INDEX account_name ON account (name);
        INSERT INTO account SELECT n, 'free' FROM generate_series(1, 3000) n; ANALYZE account;
        SELECT cqa_add_key('account', 'name');
        UPDATE pg_index SET indisready = false WHERE indexrelid = 'account_name'::regclass;
    """)
    database.execute("INSERT INTO account VALUES ('7', 'paid')")
    database.execute("UPDATE pg_index SET indisready = true WHERE indexrelid = 'account_name'::regclass")
    with database.connect() as db:
        heard = []
        db.add_notice_handler(lambda notice: heard.append(notice.message_primary))
        assert rows(db, "SELECT conflicts, rows_in_conflict FROM cqa_summary()") == [(1, 2)]
        assert value(db, "SELECT count(*) FROM cqa_repair(NULL::account)") == 3000
        assert len(heard) == 2 and all('"account_name"' in line and "cqa.trust_indexes" in line for line in heard)
        lookup = "SELECT plan FROM account WHERE name = '7'"
        assert certain(db, lookup) == ["free"]
        db.execute("SET cqa.trust_indexes = off")
        for way in each_way(db):
            assert certain(db, lookup) == [], way
            assert value(db, "SELECT count(*) FROM cqa_possible(%s) AS t(plan text)", lookup) == 2, way


AUDITOR = r"""
#include "postgres.h"
#include "executor/executor.h"
#include "utils/lsyscache.h"
PG_MODULE_MAGIC;
void _PG_init(void);
#if PG_VERSION_NUM < 160000
static bool audit(List *entries, bool raises)
#else
static bool audit(List *entries, List *permissions, bool raises)
#endif
{
    ListCell *cell;
    foreach (cell, entries)
        if (((RangeTblEntry *) lfirst(cell))->rtekind == RTE_RELATION)
            elog(NOTICE, "%s", get_rel_name(((RangeTblEntry *) lfirst(cell))->relid));
    return true;
}
void _PG_init(void) { ExecutorCheckPerms_hook = audit; }
"""


def test_a_permission_hook_sees_each_table_that_a_call_reads(db, installation):
    pg_headers = run(os.environ["PG_CONFIG"], "--includedir-server").stdout.strip()
    library = installation.folder / "auditor.so"
    run("cc", "-shared", "-fPIC", f"-I{pg_headers}", "-x", "c", "-", "-o", library, input=AUDITOR)
    db.execute(f"""
        CREATE TABLE whole (k int, v int); CREATE TABLE part () INHERITS (whole);
        INSERT INTO part VALUES (1, 1), (1, 2);
        CREATE TABLE far AS SELECT 1 AS k, 1 AS v; CREATE INDEX ON far (k);
        SELECT cqa_add_key('whole', 'k'), cqa_add_key('far', 'k'), cqa_add_denial('part p, far f', 'p.v = f.v');
        LOAD '{library}';
    """)
    heard = set()
    db.add_notice_handler(lambda notice: heard.add(notice.message_primary))
    for way in each_way(db):
        heard.clear()
        assert certain(db, "SELECT v FROM part") == []
        assert heard >= {"whole", "part", "far"}, way


def test_a_primary_key_newer_than_the_snapshot_merges_no_groups(db, other):
    db.execute("CREATE TABLE tag (id int, label text); INSERT INTO tag VALUES (1, 'a'), (1, 'b'), (2, 'c')")
    db.execute("SELECT cqa_add_key('tag', 'id')")
    begin(db)
    other.execute("DELETE FROM tag WHERE label = 'b'; ALTER TABLE tag ADD PRIMARY KEY (id)")
    for way in each_way(db):
        for source in ("tag", "(SELECT DISTINCT id, label FROM tag) t", "(SELECT id, label FROM tag GROUP BY 1, 2) t"):
            assert certain(db, f"SELECT label FROM {source}") == ["c"], (way, source)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("DELETE FROM item WHERE id IS NULL; ALTER TABLE item ALTER id SET NOT NULL", "[10, 20, 30]"),
        ("TRUNCATE item", "40001"),
        ("ALTER TABLE item ALTER price TYPE bigint", "40001"),
    ],
)
def test_a_cursor_is_older_than_its_own_transactions_changes(db, other, change, expected):
    db.execute(f"BEGIN; DECLARE c CURSOR FOR SELECT to_jsonb(cqa_answers('{PRICES}'))->'price' ORDER BY 1; {change}")
    try:
        found = str([price for (price,) in rows(db, "FETCH ALL c")])
    except psycopg.Error as raised:
        found = raised.sqlstate
    assert found == expected


def test_ones_own_change_does_not_hide_that_the_rows_are_gone(db, other):
    begin(db)
    other.execute("TRUNCATE item")
    db.execute("GRANT SELECT ON item TO PUBLIC")
    assert outcome(db, "SELECT cqa_answers(%s)", PRICES) == "40001"


def test_looking_at_a_table_counts_the_rows_that_its_index_lacks(database):
    database.execute("""
        CREATE TABLE account (name int UNIQUE); INSERT INTO account SELECT generate_series(1, 100);
        SELECT cqa_add_key('account', 'name');
        UPDATE pg_index SET indisready = false WHERE indrelid = 'account'::regclass;
    """)
    database.execute("INSERT INTO account VALUES (7), (0)")
    database.execute("UPDATE pg_index SET indisready = true WHERE indrelid = 'account'::regclass")
    with database.connect() as db:
        db.execute("SET enable_seqscan = off")
        assert value(db, "SELECT count(*) FROM account") == 100
        assert value(db, "SELECT rows_in_conflict FROM cqa_suggest('account')") == 2
        assert rows(db, "SELECT rows_in_conflict, total_rows FROM cqa_summary()") == [(2, 102)]


def test_a_rewriting_misses_no_dropped_partition(db, other):
    db.execute("SELECT cqa_add_fd('banned', '{}', 'price')")
    begin(db)
    other.execute("DROP TABLE banned_some")
    assert outcome(db, "SELECT cqa_answers('TABLE banned')") == "40001"
