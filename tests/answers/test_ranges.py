"""Aggregates over the types and expressions that the differential test does not draw."""

import pytest

from harness.checks import column, error, rows, value
from harness.keyed import each_repair

# Six values each; rows 1 to 3 and rows 4 and 5 share a key. Floats add up without rounding.
VALUES = {
    "smallint": ["-32768", "32767", "3", "NULL", "-7", "32767"],
    "bigint": ["9223372036854775807", "-9223372036854775808", "1", "9223372036854775806", "0", "9007199254740993"],
    "numeric": ["0.1", "0.20000000000000000000000000000000000000000001", "1e40", "-1e40", "12345.678", "0.00005"],
    "numeric(10, 2)": ["10000.00", "0.01", "-9999.99", "0", "100000", "1.50"],
    "decimal": ["'NaN'", "'Infinity'", "2", "'-Infinity'", "3", "4"],
    "dec": ["'Infinity'", "1", "NULL", "2", "NULL", "NULL"],
    "real": ["0.5", "-1.25", "1024", "3", "NULL", "0.125"],
    "float8": ["1e15", "-0.5", "0.25", "'NaN'", "-0.0", "7"],
    "double precision": ["0.5", "1.5", "2.5", "'-Infinity'", "4", "NULL"],
    "money": ["1.10", "-2.25", "1000", "0.01", "NULL", "5"],
    "interval": ["'1 mon'", "'31 days'", "'-3 hours'", "'1 year 2 days'", "'0.000006 s'", "'36 hours'"],
    "text": ["'b'", "'B'", "''", "'é'", "NULL", "'c'"],
    "date": ["'2026-01-31'", "'infinity'", "'1999-12-31'", "'2026-02-01'", "NULL", "'2000-01-01'"],
    "int[]": ["'{1,2}'", "'{1}'", "'{}'", "'{0,9}'", "NULL", "'{1,1}'"],
}
UNSUMMED = {"text": {"sum", "avg"}, "date": {"sum", "avg"}, "int[]": {"sum", "avg"}, "money": {"avg"}}


def load(db, type_):
    values = ", ".join(f"({k}, {v})" for k, v in zip([1, 1, 1, 2, 2, 3], VALUES[type_], strict=True))
    db.execute(f"DROP TABLE IF EXISTS r; CREATE TABLE r (k int, v {type_}); INSERT INTO r VALUES {values}")
    db.execute("SELECT cqa_add_key('r', '{k}'); SET cqa.strategy = hypergraph")


def require_range(db, expression, total=False):
    query = f"SELECT {expression} AS x FROM r"
    type_ = value(db, f"SELECT pg_typeof(x)::text FROM ({query}) q")
    seen = [value(db, f"SELECT x::text FROM ({query}) q") for _ in each_repair(db, "r", "k")]
    ends = f"SELECT min(x::{type_}), max(x::{type_}) FROM unnest(%s::text[]) x"
    bounds = f"cqa_ranges(%s) AS t(lo {type_}, hi {type_}, certain bool)"
    given = [x or "0" for x in seen] if total and any(seen) else seen
    same = f"SELECT (lo, hi) IS NOT DISTINCT FROM (a, b), lo::text, hi::text FROM {bounds}, ({ends}) e(a, b)"
    [(agrees, *found)] = rows(db, same, query, given)
    assert agrees, (expression, type_, found, seen)
    return seen


def require_truth(db, condition):
    query = f"SELECT {condition} FROM r"
    seen = {value(db, query) is True for _ in each_repair(db, "r", "k")}
    assert value(db, "SELECT cqa_truth(%s)", query) == (seen.pop() if len(seen) == 1 else None), condition


@pytest.mark.parametrize("type_", VALUES)
def test_bounds_and_thresholds_of_each_type(db, type_):
    load(db, type_)
    require_range(db, "count(DISTINCT v)")
    for function in sorted({"sum", "avg", "min", "max"} - UNSUMMED.get(type_, set())):
        db.execute("SET cqa.strategy = hypergraph")
        seen = require_range(db, f"{function}(v)", total=function == "sum")
        if (function, type_) in {("avg", "interval"), ("avg", "numeric")}:
            db.execute("RESET cqa.strategy")
        for bound in filter(None, set(seen)):
            for test in ("<", "=", ">="):
                require_truth(db, f"{function}(v) {test} '{bound}'")
        require_truth(db, f"{function}(v) IS NULL")


def test_one_mean_that_is_rounded_in_two_ways_is_two_answers(db):
    """3.50 / 3 gets twenty decimal places, and 7.00 / 6 gets sixteen."""
    db.execute("""
        CREATE TABLE r (k int, class int, v numeric);
        INSERT INTO r VALUES (1, 1, 1.00), (1, 1, 1.00), (1, 1, 1.50);
        INSERT INTO r SELECT k, 2, v FROM r, generate_series(1, 2);
        SELECT cqa_add_fd('r', '{k}', '{class}')""")
    both = column(db, "SELECT avg(v) FROM r GROUP BY class ORDER BY 1")
    assert both[0] != both[1]
    assert rows(db, "SELECT cqa_answers('SELECT avg(v) FROM r')") == []
    assert column(db, "SELECT * FROM cqa_possible('SELECT avg(v) FROM r ORDER BY 1') AS t(v numeric)") == both
    assert value(db, "SELECT cqa_truth('SELECT avg(v) <= $1 FROM r', %s)", both[0]) is None


def test_an_average_of_many_values_is_seen_to_vary_however_it_is_rounded(db):
    db.execute("""
        CREATE TABLE r AS SELECT n / 2 AS k, 10000 + n % 7 / 1000000.0 AS v FROM generate_series(0, 20001) n;
        SELECT cqa_add_key('r', '{k}')""")
    assert rows(db, "SELECT cqa_answers('SELECT avg(v) FROM r')") == []
    assert value(db, "SELECT cqa_holds('SELECT avg(v) > 10000.000001 FROM r')")


@pytest.mark.parametrize(
    ("type_", "expressions"),
    [
        ("smallint", ["sum(v) / 100", "1 - 2 * sum(v)", "count(v) * -1.5", "min(v) % 5", "(max(v) - 3)::text"]),
        ("smallint", ["sum(DISTINCT v) + 0", "avg(DISTINCT v)", "round(avg(v), -2)", "avg(v)::real"]),
        ("dec", ["coalesce(sum(v), 100)", "-1 * sum(v)", "coalesce(min(v), -1)"]),
        ("decimal", ["0 - sum(v)", "0 * avg(v)", "5 - max(v)"]),
        ("date", ["to_char(min(v), 'DD')", "max(v)::timestamp", "min(v) - date '2000-01-01'"]),
    ],
)
def test_expressions_over_one_aggregate_need_no_enumeration(db, type_, expressions):
    load(db, type_)
    for expression in expressions:
        for bound in filter(None, set(require_range(db, expression))):
            require_truth(db, f"{expression} <= '{bound}'")


def test_comparisons_across_types_and_with_subqueries(db):
    load(db, "real")
    db.execute("CREATE TABLE goal AS SELECT -1.125 AS amount")
    for condition in [
        "sum(v) > -2",
        "-1.125 < sum(v)",
        "sum(v) >= (SELECT amount FROM goal)",
        "sum(v) BETWEEN -2 AND 1028",
        "bool_or(v > 1000) OR min(v) < 1",
        "count(v) > 1.5",
        "sum(v) > NULL",
    ]:
        require_truth(db, condition)


def test_other_expressions_need_no_list_of_the_repairs(db):
    load(db, "smallint")
    db.execute("SET cqa.strategy = auto; SET cqa.max_repairs = 5")
    others = ["max(v) - min(v)::int", "stddev(v)", "sum(v) % 7", "1000000 / sum(v)", "sum(v) * 'Infinity'::float8"]
    for expression in others:
        require_range(db, expression)


@pytest.fixture
def sales(db):
    """2^2000 repairs. Each region's 1000 orders are of 10 or 11; one order is in the east, or nowhere."""
    db.execute("""
        CREATE TABLE sale AS
        SELECT n AS id, CASE WHEN n <= 1000 THEN 'north' ELSE 'south' END AS region, amount
        FROM generate_series(1, 2000) n, generate_series(10, 11) amount
        UNION ALL VALUES (0, 'east', 5), (0, NULL, NULL);
        SELECT cqa_add_key('sale', '{id}')""")
    return db


def ranges(db, query, *arguments):
    call = f"SELECT to_jsonb(cqa_ranges(%s{', %s' * len(arguments)}))"
    return column(db, call, query, *arguments)


def test_ranges_with_parameters_order_and_paging(sales):
    query = "SELECT region, sum(amount) AS pay FROM sale GROUP BY 1 HAVING count(*) >= $1 ORDER BY pay, 1 DESC LIMIT $2"
    assert ranges(sales, query, 1, 2) == [
        {"region": "east", "pay_min": 0, "pay_max": 5, "certain": False},
        {"region": "south", "pay_min": 10000, "pay_max": 11000, "certain": True},
    ]
    assert ranges(sales, "SELECT sum(amount) FROM sale WHERE region IS NULL") == [
        {"sum_min": None, "sum_max": None, "certain": True}
    ]


def test_answers_of_aggregates_on_many_repairs(sales):
    def answers(query):
        return [tuple(row.values()) for row in column(sales, "SELECT to_json(cqa_answers(%s))", query)]

    assert answers("SELECT region FROM sale GROUP BY 1 HAVING count(*) > 3 ORDER BY 1") == [("north",), ("south",)]
    assert answers("SELECT count(*) FROM sale") == [(2001,)]
    assert answers("SELECT sum(amount) FROM sale") == []
    assert answers("SELECT count(*) FROM sale GROUP BY region ORDER BY 1") == [(1,), (1000,)]
    assert answers("SELECT region FROM sale GROUP BY 1 ORDER BY sum(id * amount) DESC LIMIT 1") == [("south",)]
    truths = [value(sales, f"SELECT cqa_truth('SELECT sum(amount) > {n} FROM sale')") for n in (19999, 20000, 22005)]
    assert truths == [True, None, False]
    assert error(sales, "SELECT cqa_possible('SELECT sum(amount) FROM sale')").sqlstate == "54000"


def test_grouping_sets_keep_a_null_key_apart_from_the_total(sales):
    query = "SELECT region, count(*) AS n FROM sale WHERE id <= 1 GROUP BY ROLLUP (region) ORDER BY 1, 2"
    assert [(r["region"], r["n_min"], r["n_max"], r["certain"]) for r in ranges(sales, query)] == [
        ("east", 0, 1, False),
        ("north", 1, 1, True),
        (None, 0, 1, False),
        (None, 2, 2, True),
    ]


@pytest.mark.parametrize(
    ("query", "sqlstate"),
    [
        ("SELECT region FROM sale", "22023"),
        ("SELECT DISTINCT count(*) FROM sale GROUP BY region", "0A000"),
        ("SELECT count(*), generate_series(1, 2) FROM sale", "0A000"),
        ("SELECT (SELECT max(amount) FROM sale), count(*) FROM sale", "0A000"),
        ("SELECT json_agg(amount) FROM sale", "0A000"),
        ("SELECT sum((9e16 + amount)::numeric::money) FROM sale", "22003"),
    ],
)
def test_what_has_no_range_is_refused(sales, query, sqlstate):
    assert error(sales, "SELECT cqa_ranges(%s)", query).sqlstate == sqlstate


def test_an_average_with_long_scales_is_compared_far_from_its_rounding(db):
    db.execute("""
        CREATE TABLE r AS SELECT n % 20 AS k, n * n * 7 AS cents FROM generate_series(1, 40) n;
        SELECT cqa_add_key('r', '{k}')""")
    truths = [value(db, f"SELECT cqa_truth('SELECT avg(cents / 100.0) > {n} FROM r')") for n in (1, 30, 70)]
    assert truths == [True, None, False]


def test_floats_are_added_by_the_server_where_their_rounding_decides(db):
    """Ten times 0.1 is just above 1, and the server's sum is just below."""
    db.execute("""
        CREATE TABLE r AS SELECT n % 10 AS k, 0.1::float8 AS v FROM generate_series(1, 12) n;
        SELECT cqa_add_key('r', '{k}')""")
    for condition in ["sum(v) < 1", "sum(v) = 1", "avg(v) < 0.1", "sum(v) > 0.9"]:
        require_truth(db, condition)
    assert rows(db, "SELECT * FROM cqa_answers('SELECT sum(v) FROM r') AS t(v float8)") == [(0.9999999999999999,)]
    db.execute("SET cqa.max_repairs = 1")
    for condition in ["sum(v) < 1", "sum(v) > 0.9"]:
        require_truth(db, condition)


def test_a_group_that_may_fail_having_needs_no_least_sum(db):
    db.execute("""
        CREATE TABLE r AS SELECT n % 100 AS k, n * n * 7 % 10007 / 3.0 AS v FROM generate_series(1, 200) n;
        SELECT cqa_add_key('r', '{k}'); SET statement_timeout = '1min'""")
    most = value(db, "SELECT sum(v) FROM (SELECT max(v) AS v FROM r GROUP BY k) keys")
    query = "SELECT sum(v) FROM r HAVING sum(v) > 170000"
    assert rows(db, "SELECT * FROM cqa_ranges(%s) AS t(a numeric, b numeric, c bool)", query) == [(0, most, False)]


def test_a_cast_applies_to_the_bounds(sales):
    query = "SELECT sum(amount)::money::numeric AS pay FROM sale WHERE region = 'east' GROUP BY region"
    assert ranges(sales, query) == [{"pay_min": 0, "pay_max": 5, "certain": False}]
