"""A statement pays for the conflicts that it meets. Costs are counted in rows, index scans and memory, never timed."""

import pytest

from harness.checks import column, rows, value

REPAIRED = "SELECT cqa_set_mode('repaired')"
WORKERS = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"


def counted(db, query, counter, pattern):
    """A query's first column, and by how much it raises a counter of the relations whose names match."""
    total = f"SELECT sum(pg_stat_get_xact_{counter}(oid)) FROM pg_class WHERE relname ~ '{pattern}'"
    with db.transaction():
        before = value(db, total)
        return column(db, query), value(db, total) - before


def partitioned(db, by, parts):
    db.execute(f"CREATE TABLE event (id int, ref int, day int) PARTITION BY RANGE ({by})")
    for part in range(parts):
        db.execute(
            f"CREATE TABLE event{part} PARTITION OF event FOR VALUES FROM ({part * 500}) TO ({part * 500 + 500})"
        )
    db.execute(f"""
        INSERT INTO event SELECT n, n - (n % 50 = 1)::int, n FROM generate_series(0, {parts * 500 - 1}) n;
        CREATE INDEX ON event (id); CREATE INDEX ON event (ref); ANALYZE event""")


@pytest.mark.parametrize("mode", ["repaired", "certain"])
@pytest.mark.parametrize(("by", "searches"), [("id", 40), ("ref", 1)])
def test_lookup_searches_each_partition_that_can_hold_a_conflict_once(db, mode, by, searches):
    partitioned(db, by, 40)
    db.execute(f"SELECT cqa_add_key('event', '{{ref}}'), cqa_set_mode('{mode}'); SET cqa.max_memory = '8MB'")
    for _ in range(7):
        assert counted(db, "SELECT day FROM event WHERE id = 777", "numscans", "_ref_idx$") == ([777], searches)


def test_denial_over_partitions_is_probed_by_the_values_of_a_row(db):
    partitioned(db, "ref", 40)
    db.execute(
        f"SELECT cqa_add_denial('event a, event b', 'a.ref = b.ref AND a.day + b.id = 2 * a.day + 1'); {REPAIRED}"
    )
    db.execute("SET cqa.debug_paths = probe")
    assert counted(db, "SELECT day FROM event WHERE id = 777", "numscans", "_ref_idx$") == ([777], 2)
    assert column(db, "SELECT day FROM event WHERE id IN (750, 751)") == [750]


def test_plan_of_a_probe_counts_as_memory(db):
    partitioned(db, "id", 40)
    db.execute("SELECT cqa_add_denial('event a, event b', 'a.ref = b.ref AND a.day + b.id = 2 * a.day + 1')")
    db.execute("SET cqa.debug_paths = probe")
    explain = "SELECT details FROM cqa_explain('SELECT day FROM event WHERE id = 777')"
    assert value(db, explain)["peak_memory_bytes"] > 500_000
    db.execute("SET cqa.max_memory = '256kB'")
    assert (value(db, explain)["scanned"], value(db, explain)["certain"]) == (True, 1)


def test_parallel_plan_for_a_few_rows_is_no_reason_to_scan(db):
    db.execute(f"""
        CREATE TABLE t AS SELECT n AS id, n - (n % 50 = 1)::int AS k FROM generate_series(0, 49999) n;
        CREATE INDEX ON t (k); CREATE INDEX ON t (id); ANALYZE t; SELECT cqa_add_key('t', '{{k}}'); {REPAIRED};
        {WORKERS}; SET min_parallel_index_scan_size = 0""")
    query = "SELECT count(*) FROM t WHERE id < 500"
    assert "Gather" in "".join(column(db, f"EXPLAIN {query}"))
    assert counted(db, query, "numscans", "^t$") == ([490], 0)
    assert "Workers Launched: 0" not in "".join(column(db, "EXPLAIN ANALYZE SELECT count(*) FROM t"))


@pytest.mark.parametrize("primary_key", ["PRIMARY KEY", ""])
@pytest.mark.parametrize("index", ["CREATE INDEX ON document (ref)", "SELECT"])
def test_wide_duplicates_are_not_held_in_memory(db, primary_key, index):
    db.execute(f"""
        CREATE TABLE document (ref int, body text, id int {primary_key}); {index};
        INSERT INTO document SELECT n / 2, repeat(md5((n / 2)::text), 2000), n FROM generate_series(2, 101) n;
        SELECT cqa_add_key('document', '{{ref}}'); SET cqa.max_memory = '2MB'; {REPAIRED}""")
    for paths in ("scan", "probe"):
        db.execute(f"SET cqa.debug_paths = {paths}")
        assert column(db, "SELECT id FROM document ORDER BY 1") == list(range(2, 102, 2))


@pytest.mark.parametrize(
    "during",
    [
        "int4range(0, 10)",
        "int4range(n, n + 3000)",
        "int4range(n % 3 * 6, n % 3 * 6 + 10)",
        "CASE WHEN n % 2 = 0 THEN int4range(n, NULL) ELSE int4range(n, n + 1) END",
    ],
)
def test_crowded_slot_is_held_as_groups(db, during):
    db.execute(f"""
        CREATE TABLE booking AS SELECT n AS id, 0 AS room, {during} AS during FROM generate_series(1, 1500) n;
        ALTER TABLE booking ADD PRIMARY KEY (id); SET cqa.max_memory = '8MB';
        SELECT cqa_add_constraint('ALTER TABLE booking ADD EXCLUDE USING gist (room WITH =, during WITH &&)')""")
    pairs = value(db, "SELECT count(*) FROM booking a JOIN booking b ON a.id < b.id AND a.during && b.during")
    assert value(db, "SELECT conflicts FROM cqa_summary()") == pairs > 500_000
    kept = []
    for number, span in rows(db, "SELECT id, during FROM booking ORDER BY id"):
        ends = (span.lower, span.upper or 10**6)
        if all(ends[1] <= lower or upper <= ends[0] for _, (lower, upper) in kept):
            kept.append((number, ends))
    db.execute(REPAIRED)
    assert column(db, "SELECT id FROM booking ORDER BY 1") == [number for number, _ in kept]


@pytest.mark.parametrize(
    ("preference", "winner"),
    [("SELECT", 1), ("SELECT cqa_prefer('account', 'id % 1000')", 999), ("SELECT cqa_prefer('account', 'id')", 20000)],
)
def test_row_of_a_huge_group_needs_only_its_winner(db, preference, winner):
    db.execute(f"""
        CREATE TABLE account (id int PRIMARY KEY, email text); CREATE INDEX ON account (email);
        INSERT INTO account SELECT n, CASE WHEN n <= 20000 THEN '' ELSE n::text END FROM generate_series(1, 60000) n;
        ANALYZE account; SELECT cqa_add_key('account', '{{email}}'); {preference};
        SET cqa.max_memory = '128kB'; {REPAIRED}""")
    found, read = counted(db, "SELECT id FROM account WHERE id = 500", "tuples_returned", "^account(_email_idx)?$")
    assert (found, read < 1000) == ([], True)
    assert column(db, f"SELECT id FROM account WHERE id BETWEEN {winner} - 50 AND {winner}") == [winner]


def test_large_scan_for_a_few_rows_warns_once(database, db):
    db.execute("""
        CREATE TABLE account (id int PRIMARY KEY, email text);
        INSERT INTO account SELECT n, n FROM generate_series(1, 110000) n; ANALYZE account;
        SELECT cqa_add_constraint('CREATE UNIQUE INDEX ON account (lower(email))')""")

    def hints(mode, query):
        heard = []
        with database.connect() as connection:
            connection.add_notice_handler(lambda notice: heard.append(notice.message_hint))
            connection.execute(f"SELECT cqa_set_mode('{mode}'); {query}; {query}")
        return heard

    lookup = "SELECT email FROM account WHERE id = 7"
    hint = "Run CREATE INDEX ON public.account ((lower(email)))."
    assert hints("repaired", lookup) == hints("certain", lookup) == [hint]
    assert hints("repaired", "SELECT count(*) FROM account") == []
    db.execute(hint.removeprefix("Run ").removesuffix("."))
    assert hints("repaired", lookup) == hints("certain", lookup) == []
    db.execute("SELECT cqa_set_mode('certain'); SET max_parallel_workers_per_gather = 0")
    page, read = counted(db, "SELECT id FROM account ORDER BY id LIMIT 100", "tuples_returned", "^account$")
    assert (len(page), read) == (100, 0)
