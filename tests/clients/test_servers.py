"""A coordinator with the extension, and two shards without it."""

import re
from contextlib import ExitStack

import pytest

from harness import Cluster
from harness.checks import certain, column, each_way, error, rows, value

pytestmark = [pytest.mark.needs("postgres_fdw"), pytest.mark.xdist_group("servers")]

# Stock is sharded by its key, and customers by region, so that Brown's conflict spans the shards.
DATA = {
    "east": """
        INSERT INTO customer VALUES ('Brown', 'Amherst', 'east', 1), ('Green', 'Clarence', 'east', 1),
                                    ('White', 'Buffalo', 'east', 1);
        INSERT INTO stock VALUES (1, 'tea', 5), (1, 'tea', 6), (2, 'jam', 1), (2, 'oil', 1);
        -- Rows that give no answer, as the planner sends no work to a shard that has only a few.
        INSERT INTO stock SELECT -n / 2, 'x' || n % 2, 0 FROM generate_series(2, 3001) n""",
    "west": """
        INSERT INTO customer VALUES ('Brown', 'Seattle', 'west', 2), ('Grey', 'Portland', 'west', 1),
                                    ('White', 'Buffalo', 'west', 1);
        INSERT INTO stock VALUES (101, 'rye', 7), (102, 'oat', 0), (102, 'oat', 9)""",
}
CUSTOMER, STOCK = "(name text, city text, region text, version int)", "(id int, item text, amount int)"


@pytest.fixture(scope="module")
def shards(installation):
    with ExitStack() as stack:
        started = {name: stack.enter_context(Cluster.create(installation)) for name in DATA}
        for name, shard in started.items():
            shard.database().execute(f"CREATE TABLE customer {CUSTOMER}; CREATE TABLE stock {STOCK}; {DATA[name]}")
        yield started


@pytest.fixture
def coordinator(db, shards):
    db.execute(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE TABLE customer {CUSTOMER} PARTITION BY LIST (region);
        CREATE TABLE stock {STOCK} PARTITION BY RANGE (id)""")
    for ids, (name, shard) in zip(("(MINVALUE) TO (100)", "(100) TO (200)"), shards.items(), strict=True):
        db.execute(f"""
            CREATE SERVER {name} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{shard.host}', dbname 'postgres');
            CREATE USER MAPPING FOR PUBLIC SERVER {name} OPTIONS (user 'postgres');
            CREATE FOREIGN TABLE customer_{name} PARTITION OF customer FOR VALUES IN ('{name}')
                SERVER {name} OPTIONS (table_name 'customer');
            CREATE FOREIGN TABLE stock_{name} PARTITION OF stock FOR VALUES FROM {ids}
                SERVER {name} OPTIONS (table_name 'stock');
            CREATE FOREIGN TABLE source_{name} {CUSTOMER} SERVER {name} OPTIONS (table_name 'customer')""")
    db.execute("""
        CREATE VIEW source AS TABLE source_east UNION ALL TABLE source_west;
        SELECT cqa_add_fd('customer', '{name}', '{city}'), cqa_add_fd('source', '{name}', '{city}'),
               cqa_add_key('stock', '{id}')""")
    return db


def each_strategy(connection):
    yield from each_way(connection)
    connection.execute("SET cqa.strategy = rewrite")
    yield "rewrite"
    connection.execute("RESET cqa.strategy")


@pytest.mark.parametrize("table", ["customer", "source"])
def test_conflict_spans_the_shards(coordinator, table):
    conflict = "SELECT row_data ->> 'region' FROM cqa_conflicts(%s) WHERE row_data ->> 'name' = 'Brown' ORDER BY 1"
    assert column(coordinator, conflict, table) == ["east", "west"]
    for way in each_strategy(coordinator):
        assert certain(coordinator, f"SELECT city FROM {table}") == ["Buffalo", "Clarence", "Portland"], way
        # The filter prunes the western shard, whose rows still count.
        assert certain(coordinator, f"SELECT name FROM {table} WHERE region = 'east'") == ["Green", "White"], way
    coordinator.execute("SELECT cqa_set_mode('certain')")
    assert column(coordinator, f"SELECT city FROM {table} ORDER BY 1") == ["Buffalo", "Buffalo", "Clarence", "Portland"]
    coordinator.execute("SELECT cqa_prefer(%s, 'version')", [table])
    assert column(coordinator, f"SELECT city FROM {table} WHERE name = %s", "Brown") == ["Seattle"]


def test_one_shard_is_bound_by_its_parent_but_not_by_a_view(coordinator):
    for way in each_way(coordinator):
        assert certain(coordinator, "SELECT city FROM customer_east") == ["Buffalo", "Clarence"], way
        assert certain(coordinator, "SELECT city FROM source_east") == ["Amherst", "Buffalo", "Clarence"], way


def test_denial_between_servers_and_a_local_partition(coordinator):
    coordinator.execute("""
        SELECT cqa_drop_constraint('source_name_fd');
        SELECT cqa_add_denial('source_east e, source_west w', 'e.name = w.name AND e.version < w.version');
        CREATE TABLE customer_here PARTITION OF customer DEFAULT;
        INSERT INTO customer VALUES ('Grey', 'Lockport', 'here', 1), ('Black', 'Lockport', 'here', 1)""")
    for way in each_way(coordinator):
        assert certain(coordinator, "SELECT name FROM source_west") == ["Grey", "White"], way
    for way in each_strategy(coordinator):
        assert certain(coordinator, "SELECT city FROM customer") == ["Buffalo", "Clarence", "Lockport"], way


def test_grouping_runs_on_the_shards(coordinator):
    coordinator.execute("SET enable_partitionwise_aggregate = on")
    rewriting = value(coordinator, "SELECT cqa_rewrite(%s)", "SELECT id, item FROM stock WHERE amount > 0")
    plan = "\n".join(column(coordinator, f"EXPLAIN (VERBOSE) {rewriting}"))
    assert len(re.findall(r"Remote SQL: SELECT .* FROM public.stock .*GROUP BY .*HAVING", plan)) == 2, plan
    assert sorted(rows(coordinator, rewriting)) == [(1, "tea"), (101, "rye")]


@pytest.mark.parametrize("analysed", [False, True])
@pytest.mark.parametrize(
    ("constraint", "query", "arguments", "expected"),
    [
        ("key('stock', '{id}')", "SELECT item FROM stock", [], ["oat", "rye", "tea"]),
        ("key('stock', '{id}')", "SELECT item FROM stock WHERE amount > $1 AND item <> $2", ["0", "rye"], ["tea"]),
        ("key('stock', '{id}')", "SELECT amount * 2 FROM stock WHERE item LIKE '%e%' OR id = 2", [], [2, 14]),
        ("fd('stock', '{item,id}', '{amount}')", "SELECT amount FROM stock WHERE amount > 0", [], [1, 7]),
    ],
)
def test_cqa_answers_sends_the_grouping_by_itself(
    coordinator, shards, constraint, query, arguments, expected, analysed
):
    coordinator.execute(f"""
        SELECT cqa_drop_constraint('stock_id_key'), cqa_add_{constraint};
        ALTER SERVER east OPTIONS (options '-c log_statement=all');
        {"ANALYZE stock" * analysed}""")
    start = shards["east"].log_file.stat().st_size
    answers = column(coordinator, f"SELECT to_jsonb(cqa_answers(%s{', %s' * len(arguments)}))", query, *arguments)
    assert sorted(only for answer in answers for only in answer.values()) == expected
    sent = re.findall(r"SELECT .* FROM public.stock.*", shards["east"].log(start))
    assert any("GROUP BY" in statement for statement in sent), sent
    assert all("GROUP BY" in statement or "IS NULL" in statement for statement in sent), sent


def test_shard_that_is_down_is_an_error(coordinator, shards):
    # These name only eastern rows, whose conflicts may lie in the west.
    query = "SELECT city FROM customer WHERE region = 'east'"
    coordinator.execute("SELECT cqa_create_view('eastern', %s)", [query])
    assert sorted(column(coordinator, "TABLE eastern")) == ["Buffalo", "Clarence"]

    def assert_fails(statement, *parameters):
        failure = error(coordinator, statement, *parameters)
        assert (failure.sqlstate, failure.message_primary) == ("08001", 'could not connect to server "west"')

    shards["west"].stop()
    try:
        for _ in each_strategy(coordinator):
            assert_fails("SELECT cqa_answers(%s)", query)
            assert_fails("SELECT cqa_answers('SELECT city FROM source')")
        assert_fails("TABLE eastern")
        assert_fails("SELECT * FROM cqa_summary()")
        coordinator.execute("SELECT cqa_set_mode('certain')")
        assert_fails(query)
    finally:
        shards["west"].start()
    assert column(coordinator, f"{query} ORDER BY 1") == ["Buffalo", "Clarence"]


def test_call_sees_one_snapshot_of_each_shard(coordinator, shards):
    east = shards["east"].database()
    with coordinator.transaction():
        assert certain(coordinator, "SELECT item FROM stock WHERE id > 0") == ["oat", "rye", "tea"]
        east.execute("INSERT INTO stock VALUES (1, 'new', 1)")
        try:
            for way in each_strategy(coordinator):
                assert certain(coordinator, "SELECT item FROM stock WHERE id > 0") == ["oat", "rye", "tea"], way
        finally:
            east.execute("DELETE FROM stock WHERE item = 'new'")


def test_dump_of_foreign_rows_has_them_all(coordinator, database):
    coordinator.execute("SELECT cqa_set_mode('certain', 'postgres')")
    dump = database.run(
        "pg_dump", "--include-foreign-data=*", "--table=customer_*", env={"PGAPPNAME": "nightly"}
    ).stdout
    assert "Amherst" in dump and "Seattle" in dump


def test_declared_constraints_span_the_shards(coordinator):
    coordinator.execute("""
        CREATE TABLE visit (id int, city text);
        INSERT INTO visit VALUES (1, 'Buffalo'), (2, 'Seattle'), (3, 'Paris'), (4, 'Portland'), (5, 'Clarence');
        SELECT cqa_add_constraint('ALTER TABLE visit ADD FOREIGN KEY (city) REFERENCES customer (city)'),
               cqa_add_constraint('CREATE UNIQUE INDEX ON customer (left(name, 3)) WHERE name LIKE ''G%'''),
               cqa_add_constraint('ALTER TABLE stock ADD CHECK (item <> ''oil'')'),
               cqa_add_constraint('ALTER TABLE stock ADD EXCLUDE USING gist (int4range(id, id + amount) WITH &&)')""")
    visits = "SELECT (answer -> 'id')::int, certain FROM cqa_classify('SELECT id FROM visit ORDER BY 1')"
    for way in each_way(coordinator):
        assert rows(coordinator, visits) == [(1, True), (2, False), (4, False), (5, False)], way
    broken = "SELECT conflicts FROM cqa_summary('stock') WHERE constraint_name ~ 'check|excl' ORDER BY 1"
    assert column(coordinator, broken) == [1, 7]
