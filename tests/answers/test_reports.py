"""Windows, nested aggregates, ratios and the like, against each repair and at sizes that no list could reach."""

import itertools
import random
import re
from collections import Counter, defaultdict
from decimal import Decimal

import pytest

from harness.checks import error, rows, value

# Each has one result on each repair, whatever the plan.
REPORTS = [
    "SELECT id, amount FROM (SELECT *, row_number() OVER (PARTITION BY buyer ORDER BY day DESC, id) n "
    "FROM sale) s WHERE n = 1",
    "SELECT DISTINCT ON (buyer) buyer, id FROM sale ORDER BY buyer, amount DESC, id",
    "SELECT b.id, s.amount FROM buyer b, LATERAL (SELECT amount FROM sale "
    "WHERE buyer = b.id ORDER BY day, id LIMIT 1) s",
    "SELECT id FROM buyer WHERE id IN (SELECT buyer FROM sale GROUP BY 1 HAVING sum(amount) > 200)",
    "SELECT id FROM buyer b WHERE (SELECT count(*) FROM sale WHERE buyer = b.id) >= 4",
    "SELECT id FROM sale WHERE amount > (SELECT avg(amount) FROM sale WHERE day < 4)",
    "SELECT id FROM sale WHERE amount::float8 / 3 > (SELECT avg(amount::float8 / 3) FROM sale)",
    "SELECT id FROM sale s WHERE amount >= 1.2 * (SELECT avg(amount) FROM sale WHERE day = s.day)",
    "SELECT id FROM sale WHERE amount = (SELECT max(amount) FROM sale WHERE amount < 60)",
    "SELECT buyer, array_agg(day ORDER BY id), percentile_cont(0.5) WITHIN GROUP (ORDER BY amount) "
    "FROM sale GROUP BY 1",
    "SELECT day, rank() OVER (ORDER BY sum(amount) DESC) FROM sale GROUP BY day",
    "SELECT buyer FROM (SELECT buyer FROM sale GROUP BY 1 ORDER BY sum(amount) DESC, 1 LIMIT 3 OFFSET 1) top",
    "SELECT id, amount - lag(amount) OVER (ORDER BY id), sum(day) OVER (ORDER BY id ROWS 2 PRECEDING) FROM sale",
    "SELECT id, sum(day) OVER (ORDER BY amount DESC RANGE BETWEEN 7.5 PRECEDING AND 4 FOLLOWING) FROM sale",
    "SELECT id, count(*) OVER (ORDER BY date '2020-01-01' + id RANGE interval '3 days' PRECEDING) FROM sale "
    "WHERE day > 1",
    "SELECT id, sum(day) OVER (ORDER BY id / 3 GROUPS BETWEEN 2 PRECEDING AND 1 FOLLOWING) FROM sale WHERE buyer > 3",
    "SELECT to_jsonb(s)::text FROM (SELECT DISTINCT ON (buyer) * FROM sale ORDER BY buyer, day, id) s",
    "SELECT buyer, json_agg(sale ORDER BY id)::text FROM sale GROUP BY 1",
    "SELECT b::text, row_to_json(s)::text, s IS NULL FROM buyer b LEFT JOIN "
    "(SELECT buyer, sum(amount) FROM sale WHERE day = 1 GROUP BY 1) s(who, total) ON who = id",
    "SELECT id, percent_rank() OVER w, cume_dist() OVER w FROM sale WINDOW w AS (PARTITION BY day ORDER BY amount)",
    "SELECT id, ntile(4) OVER (PARTITION BY day ORDER BY amount DESC, id), ntile(7) OVER (ORDER BY id) FROM sale",
    "SELECT buyer, cume_dist() OVER (ORDER BY sum(amount) DESC NULLS LAST) FROM sale GROUP BY 1",
    "SELECT id, dense_rank() OVER (ORDER BY day) FROM sale",
    "SELECT round(avg(amount) / 10) FROM (SELECT amount FROM sale) s UNION SELECT count(*) / 10 FROM sale",
    "SELECT b.region, s.total > 150 FROM buyer b LEFT JOIN (SELECT buyer, sum(amount) total "
    "FROM sale GROUP BY 1) s ON buyer = id",
    "SELECT id FROM buyer WHERE id NOT IN (SELECT nullif(count(*), 1) FROM sale GROUP BY day)",
    "SELECT id, (SELECT region FROM buyer WHERE id = s.buyer) FROM sale s",
    "SELECT buyer FROM sale GROUP BY 1 HAVING sum(amount) > (SELECT 0.13 * sum(amount) FROM sale)",
    "SELECT buyer FROM (SELECT buyer, sum(sum(amount)) OVER (ORDER BY sum(amount) DESC, buyer) "
    "/ sum(sum(amount)) OVER () AS share FROM sale GROUP BY 1) s WHERE share <= 0.8",
    "SELECT id, avg(amount) OVER w, stddev(amount) OVER w, var_pop(day) OVER w, max(amount) OVER w FROM sale "
    "WINDOW w AS (ORDER BY day DESC, id ROWS BETWEEN 3 PRECEDING AND 1 FOLLOWING)",
    "SELECT id, lead(amount, 2, -1) OVER w, nth_value(day, 3) OVER w, last_value(buyer) OVER w FROM sale "
    "WINDOW w AS (ORDER BY amount, id ROWS BETWEEN 4 PRECEDING AND 1 PRECEDING)",
    "SELECT id, sum(amount) OVER (ORDER BY id ROWS 2 PRECEDING EXCLUDE CURRENT ROW), "
    "string_agg(day::text, '') FILTER (WHERE buyer > 2) OVER (ORDER BY id ROWS 3 PRECEDING) FROM sale",
    "SELECT id, count(*) OVER (ORDER BY timestamp '2023-03-27' + id * interval '11 hours' + day * interval '1 minute' "
    "RANGE BETWEEN interval '1 month -29 days' PRECEDING AND interval '1 month -28 days' FOLLOWING) FROM sale",
    "SELECT id FROM (SELECT id, (amount - avg(amount) OVER ()) / stddev(amount) OVER () AS z FROM sale) s "
    "WHERE abs(z) > 1.2",
    "SELECT id FROM sale WHERE amount > (SELECT percentile_cont(0.3) WITHIN GROUP (ORDER BY amount DESC) FROM sale)",
    "SELECT round(corr(day, amount)::numeric, 1), stddev(amount::float8) > 22, regr_slope(amount, id) > 0 FROM sale",
    "WITH RECURSIVE r AS (SELECT id, 0 AS depth FROM sale WHERE id < 3 UNION ALL "
    "SELECT s.id, depth + 1 FROM r JOIN sale s ON s.buyer = r.id AND s.id > r.id) "
    "SELECT depth, count(*) FROM r GROUP BY 1",
    "WITH RECURSIVE r(n) AS (VALUES (9) UNION SELECT buyer + day FROM r JOIN sale ON id IN (n, 2 * n)) TABLE r",
]

# Each with its number of columns that name the group, and whether each other column is a total.
RANGES = [
    (
        "SELECT buyer, sum(sum(amount)) OVER w, avg(count(*)) OVER (w ROWS 2 PRECEDING), "
        "round(100 * (sum(amount) / nullif(lag(sum(amount)) OVER w, 0) - 1), 1) FROM sale GROUP BY 1 "
        "WINDOW w AS (ORDER BY buyer)",
        1,
        [0, 0, 0],
    ),
    ("SELECT day, sum(sum(amount)) OVER (ORDER BY sum(amount) DESC, day) FROM sale GROUP BY 1", 1, [0]),
    ("SELECT day, count(*) OVER (PARTITION BY count(*)), greatest(sum(amount), 300) FROM sale GROUP BY 1", 1, [0, 0]),
    (
        "SELECT day % 2, percentile_cont(0.4) WITHIN GROUP (ORDER BY amount), stddev(amount), "
        "percentile_disc(0.9) WITHIN GROUP (ORDER BY amount DESC) FROM sale GROUP BY 1",
        1,
        [0, 0, 0],
    ),
    (
        "SELECT region, day, sum(amount), avg(amount) FROM sale JOIN buyer b ON b.id = buyer GROUP BY ROLLUP (1, 2)",
        2,
        [1, 0],
    ),
    ("SELECT day % 2, 100 * sum(amount) FILTER (WHERE buyer < 4) / sum(amount) FROM sale GROUP BY 1", 1, [0]),
    ("SELECT n, count(*) FROM (SELECT count(*) n FROM sale GROUP BY buyer) s GROUP BY n", 1, [1]),
    (
        "SELECT max(total), avg(total), sum(total) FROM (SELECT sum(amount) total FROM sale GROUP BY day) s",
        0,
        [0, 0, 1],
    ),
    (
        "SELECT day % 2, count(*), sum(amount) FROM sale WHERE amount > (SELECT avg(amount) FROM sale) GROUP BY 1",
        1,
        [1, 1],
    ),
    ("SELECT day, sum(amount) - 40 * count(*), rank() OVER (ORDER BY sum(amount)) FROM sale GROUP BY 1", 1, [0, 0]),
    (
        "SELECT * FROM (SELECT day, sum(amount) s, min(id) FROM sale GROUP BY 1 ORDER BY 2, 1 LIMIT 3) q WHERE s > 150",
        1,
        [1, 0],
    ),
]

PATHS = ["", "bounds", "bounds,search", "bounds,solver", "circuit,probe"]


def draw(seed):
    """For each table, each key's one or two rows."""
    dice = random.Random(seed)

    def sale(number):
        amount = None if dice.random() < 0.05 else Decimal(dice.randint(100, 900)) / 10
        return number, dice.randint(1, 8), dice.randint(1, 5), amount

    twice = dice.sample(range(30), 5)
    sales = [[sale(number) for _ in range(1 + (number in twice))] for number in range(30)]
    buyers = [[(number, dice.choice("nsw")) for _ in range(1 + (number == 2))] for number in range(1, 10)]
    return {"sale": sales, "buyer": buyers}


def load(db, schema, tables):
    for name, table in tables.items():
        db.execute(f"DELETE FROM {schema}.{name}")
        with db.cursor().copy(f"COPY {schema}.{name} FROM STDIN") as copy:
            for row in table:
                copy.write_row(row)


def hashable(result):
    return [tuple(tuple(cell) if isinstance(cell, list) else cell for cell in row) for row in result]


def on_each_repair(db, keys, queries):
    """Each query's results on copies of the tables that have no constraints."""
    results = defaultdict(list)
    with db.transaction():
        db.execute("SET LOCAL search_path = plain")
        for sales, buyers in itertools.product(*(itertools.product(*keys[name]) for name in ("sale", "buyer"))):
            load(db, "plain", {"sale": sales, "buyer": buyers})
            for query in queries:
                results[query].append(hashable(rows(db, query)))
    return results


def call(db, function, query, types):
    listed = ", ".join(f"c{number} {type_}" for number, type_ in enumerate(types))
    return Counter(hashable(rows(db, f"SELECT * FROM {function}($q${query}$q$) AS t({listed})")))


def types_of(db, query):
    return [column.type_display for column in db.execute(f"SELECT * FROM ({query}) q LIMIT 0").description]


def expected_ranges(results, width, totals):
    for group in {row[:width] for result in results for row in result}:
        found = [next((row[width:] for row in result if row[:width] == group), None) for result in results]
        ends = []
        for column, is_total in enumerate(totals):
            values = [row and row[column] for row in found]
            given = [each for each in values if each is not None]
            given += [0] * bool(is_total and given and None in values)
            ends += [min(given, default=None), max(given, default=None)]
        yield (*group, *ends, None not in found)


@pytest.mark.parametrize("seed", range(3))
def test_reports_agree_with_each_repair(db, seed):
    keys = draw(seed)
    db.execute("CREATE SCHEMA plain")
    for schema in ("public", "plain"):
        db.execute(f"CREATE TABLE {schema}.sale (id int, buyer int, day int, amount numeric)")
        db.execute(f"CREATE TABLE {schema}.buyer (id int, region text)")
    load(db, "public", {name: [row for key in table for row in key] for name, table in keys.items()})
    db.execute("SELECT cqa_add_key('sale', '{id}'), cqa_add_key('buyer', '{id}')")
    results = on_each_repair(db, keys, [*REPORTS, *(query for query, *_ in RANGES)])
    for paths in PATHS:
        db.execute(f"SET cqa.debug_paths = '{paths}'")
        for query in REPORTS:
            sets, types = [set(result) for result in results[query]], types_of(db, query)
            assert call(db, "cqa_answers", query, types) == Counter(set.intersection(*sets)), (paths, query)
            assert call(db, "cqa_possible", query, types) == Counter(set.union(*sets)), (paths, query)
            assert value(db, "SELECT details ? 'settled' FROM cqa_explain(%s)", query), (paths, query)
        for query, width, totals in RANGES:
            types = types_of(db, query)
            types = [*types[:width], *(type_ for type_ in types[width:] for _ in range(2)), "boolean"]
            expected = Counter(expected_ranges(results[query], width, totals))
            assert call(db, "cqa_ranges", query, types) == expected, (paths, query)


@pytest.fixture
def shop(db):
    """3,000 sales of 1 to 100 on 10 days; the 300 of up to 10 are also stored with one more."""
    db.execute("""
        CREATE TABLE sale AS SELECT n AS id, n / 3 AS buyer, n / 300 AS day, n % 100 + 1 AS amount, 1 AS loaded
        FROM generate_series(0, 2999) n;
        INSERT INTO sale SELECT id, buyer, day, amount + 1, 2 FROM sale WHERE amount <= 10;
        ANALYZE sale; SELECT cqa_add_key('sale', '{id}')""")
    return db


def details(db, query):
    return value(db, "SELECT details FROM cqa_explain(%s)", query)


def test_bounds_settle_a_comparison_with_an_average(shop):
    found = details(shop, "SELECT id FROM sale WHERE amount > (SELECT avg(amount) FROM sale)")
    assert (found["certain"], found["settled"]["by_buckets"], found["settled"]["cases_tried"]) == (1500, 1500, 0)


@pytest.mark.parametrize("unit", ["ROWS", "RANGE", "GROUPS"])
def test_a_moving_sum_depends_on_its_frame_alone(shop, unit):
    """In each hundred, ten sales are in conflict, and two more have one of those in their frame."""
    query = f"SELECT id, sum(amount) OVER (ORDER BY id {unit} 2 PRECEDING) FROM sale"
    assert details(shop, query)["certain"] == 30 * 88


@pytest.mark.parametrize(
    ("query", "conflicts", "answers"),
    [
        ("SELECT DISTINCT ON (buyer) buyer, amount FROM sale ORDER BY buyer, id DESC", 100, 2),
        ("SELECT day, sum(amount) FROM sale WHERE day < 2 GROUP BY ROLLUP (day)", 60, 2),
        ("SELECT day, percentile_disc(0.5) WITHIN GROUP (ORDER BY buyer) FROM sale GROUP BY day", 0, None),
    ],
)
def test_blame_needs_no_list_of_the_repairs(shop, query, conflicts, answers):
    assert rows(shop, "SELECT count(*) / 2, max(answers) FROM cqa_blame(%s)", query) == [(conflicts, answers)]
    shop.execute(
        "DELETE FROM sale WHERE loaded = 2 AND id IN (SELECT (row_data -> 'id')::int FROM cqa_blame(%s))", [query]
    )
    assert value(shop, "SELECT bool_and(certain) FROM cqa_classify(%s)", query)


def test_whole_rows_and_ranks_need_no_list_of_the_repairs(shop):
    shop.execute("ALTER TABLE sale DROP loaded")
    assert details(shop, "SELECT buyer, jsonb_agg(sale ORDER BY id) FROM sale GROUP BY 1")["certain"] == 880
    assert details(shop, "SELECT id, rank() OVER (ORDER BY id) FROM sale WHERE sale IS NOT NULL")["certain"] == 3000
    assert details(shop, "SELECT id, dense_rank() OVER (ORDER BY amount DESC) FROM sale")["certain"] == 2700
    assert details(shop, "SELECT id, ntile(4) OVER (ORDER BY amount, id) FROM sale")["certain"] == 3000
    assert details(shop, "SELECT id, cume_dist() OVER (ORDER BY amount) FROM sale")["certain"] == 2700


def test_samples_refute_sums(shop):
    found = details(shop, "SELECT day, sum(amount), stddev(amount) FROM sale GROUP BY ROLLUP (day)")
    assert (found["certain"], found["settled"]["by_samples"]) == (0, 11)


def test_samples_refute_what_no_circuit_follows(shop):
    query = """WITH RECURSIVE r(n) AS (SELECT sum(amount) FROM sale UNION SELECT n + 1000 FROM r WHERE n < 160000)
        CYCLE n SET is_cycle USING path SELECT min(n) FROM r"""
    assert details(shop, query)["settled"]["by_samples"] == 1


def test_ranges_of_a_ratio_and_a_rollup(shop):
    query = "SELECT day, sum(amount), round(sum(amount)::numeric / sum(id), 6) FROM sale GROUP BY ROLLUP (day)"
    found = call(shop, "cqa_ranges", query, ["int", "bigint", "bigint", "numeric", "numeric", "boolean"])
    assert (None, 151500, 151800, Decimal("0.033678"), Decimal("0.033745"), True) in found
    assert len(found) == 11


def test_ranges_of_rows_that_pass_an_average_in_some_repairs(shop):
    """The average is between 50.5 and 50.6. Two of three more rows lie between."""
    shop.execute("""
        ALTER TABLE sale ALTER amount TYPE numeric;
        INSERT INTO sale VALUES (-1, 0, 0, 50.45, 1), (-2, 0, 0, 50.52, 1), (-3, 0, 0, 50.58, 1)""")
    query = "SELECT count(*), sum(amount) FROM sale WHERE day = 0 AND amount > (SELECT avg(amount) FROM sale)"
    found = call(shop, "cqa_ranges", query, ["bigint", "bigint", "numeric", "numeric", "boolean"])
    assert found == {(150, 152, 11325, Decimal("11426.10"), True): 1}


def test_rows_that_the_query_cannot_tell_apart_are_one_choice(shop):
    shop.execute("SET cqa.max_repairs = 1")
    query = "SELECT day, percentile_disc(0.5) WITHIN GROUP (ORDER BY buyer), count(*) FROM sale GROUP BY day"
    for strategy in ("auto", "enumerate"):
        shop.execute(f"SET cqa.strategy = {strategy}; SET cqa.debug_paths = 'scan'")
        found = details(shop, query)
        assert (found["certain"], found["repairs"]) == (10, 1)
    assert error(shop, "SELECT cqa_answers(%s)", query.replace("buyer", "loaded")).sqlstate == "54000"


def test_a_preference_leaves_one_repair(shop):
    shop.execute("SELECT cqa_prefer('sale', 'loaded'); SET cqa.max_repairs = 1")
    query = "SELECT round(avg(total)) FROM (SELECT sum(amount) AS total FROM sale GROUP BY day) s"
    assert call(shop, "cqa_answers", query, ["numeric"]) == {(15180,): 1}


@pytest.mark.parametrize(
    "wrapper",
    [
        "SELECT * FROM ({}) q",
        "WITH q AS ({}) SELECT day, total FROM q ORDER BY total",
        "SELECT * FROM (SELECT * FROM ({}) q) r ORDER BY day DESC LIMIT 10",
        "SELECT * FROM ({}) q WHERE total > 0",
        "TABLE totals",
    ],
)
def test_wrapping_a_report_changes_nothing(shop, wrapper):
    query = "SELECT day, sum(amount) AS total FROM sale GROUP BY day"
    shop.execute(f"CREATE VIEW totals AS {query}")
    found = call(shop, "cqa_ranges", wrapper.format(query), ["int", "bigint", "bigint", "boolean"])
    assert found == {(day, 15150, 15180, True): 1 for day in range(10)}
    assert not call(shop, "cqa_answers", wrapper.format(query), ["int", "bigint"])


def test_an_error_counts_only_if_a_repair_has_it(shop):
    lookup = "SELECT id, (SELECT day FROM sale WHERE {} = s.id) FROM sale s"
    assert error(shop, lookup.format("id")).sqlstate == "21000"
    assert details(shop, lookup.format("id"))["certain"] == 3000
    assert error(shop, "SELECT cqa_answers(%s)", lookup.format("buyer")).sqlstate == "21000"
    share = "SELECT * FROM (SELECT buyer, 1 / (sum(amount) - {}) FROM sale GROUP BY 1 OFFSET 0) q WHERE buyer = 0"
    assert error(shop, "SELECT cqa_answers(%s)", share.format(7)).sqlstate == "22012"
    assert details(shop, share.format(-100))["certain"] == 1


def test_a_refusal_names_the_construct_the_conflicts_and_the_ways_out(shop):
    shop.execute("SET cqa.max_repairs = 50")
    query = "SELECT day, bit_or(amount) FROM sale WHERE day <= {} GROUP BY ROLLUP (day) ORDER BY day"
    refusal = error(shop, "SELECT cqa_answers(%s)", query.format(0))
    assert refusal.sqlstate == "54000" and "ROLLUP" in refusal.message_primary
    assert re.search(r'the answer \((0|NULL), 127\).*30 in "sale" under "sale_id_key"', refusal.message_detail)
    assert "preference" in refusal.message_hint and "mode repaired" in refusal.message_hint


def test_answers_beyond_the_page_are_not_decided(shop):
    shop.execute("SET cqa.max_repairs = 50; INSERT INTO sale VALUES (-1, -1, -1, 5, 1)")
    query = "SELECT day, bit_or(amount) FROM sale GROUP BY day ORDER BY day LIMIT 1"
    assert call(shop, "cqa_answers", query, ["int", "int"]) == {(-1, 5): 1}


def test_mode_certain_returns_a_report(shop):
    shop.execute("SELECT cqa_set_mode('certain'); SET cqa.on_uncertain = omit")
    latest = "SELECT DISTINCT ON (buyer) amount FROM sale ORDER BY buyer, id DESC"
    assert Counter(rows(shop, latest)) == {(amount,): 10 for amount in range(11, 101)}


@pytest.mark.parametrize("type_", ["real", "float8"])
@pytest.mark.parametrize("function", ["sum", "avg"])
def test_floats_are_compared_as_the_server_rounds_them(db, type_, function):
    """The two large values cancel, and the server loses the small ones that come between them."""
    db.execute(f"""
        CREATE TABLE r (k int, v {type_}); INSERT INTO r VALUES (1, 1e17), (2, 1), (2, 2), (3, 1), (3, 3), (4, -1e17);
        SELECT cqa_add_key('r', '{{k}}')""")
    assert value(db, f"SELECT cqa_truth('SELECT {function}(v) > 0.25 FROM r')") is False
    assert call(db, "cqa_answers", f"SELECT {function}(v) FROM r", ["float8"]) == {(0.0,): 1}
    assert not call(db, "cqa_possible", f"SELECT 1 FROM r HAVING {function}(v) > 0.25", ["int"])


def test_floats_that_many_repairs_may_tip_are_refused(db):
    db.execute("""
        CREATE TABLE r AS SELECT k, v FROM generate_series(1, 40) k, unnest('{0.1,0.2}'::float8[]) v ORDER BY k, v;
        SELECT cqa_add_key('r', '{k}'); SET cqa.max_repairs = 100""")
    for clear, truth in (("> 3.9", True), ("> 6", None), ("> 8.1", False)):
        assert value(db, f"SELECT cqa_truth('SELECT sum(v) {clear} FROM r')") is truth
    refusal = error(
        db, "SELECT cqa_truth('SELECT sum(v) > 6.00000001 AND sum(v) < 6.05 OR sum(v) = 6.0000000000001 FROM r')"
    )
    assert refusal.sqlstate == "0A000" and "numeric" in refusal.message_hint
