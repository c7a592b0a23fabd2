"""Running totals, percentiles, deviations and trees, over more repairs than could be listed."""

import random
import statistics
from decimal import Decimal

import pytest

from harness.checks import error, rows, value


@pytest.fixture
def shop(db):
    """On each of 60 days, ten sales of the day's number and more. Each is also stored with one more."""
    db.execute("""
        CREATE TABLE sale AS SELECT n AS id, n / 10 AS day, (n / 10 + n % 10 + more)::numeric(10, 2) AS amount, more
        FROM generate_series(0, 599) n, generate_series(0, 1) more;
        SELECT cqa_add_key('sale', '{id}')""")
    return db


def least_total(day):
    return 10 * day + 45


def ranges(db, query, type_="numeric"):
    return rows(db, f"SELECT * FROM cqa_ranges(%s) AS t(key int, low {type_}, high {type_}, certain bool)", query)


def certain(db, query):
    return sorted(key for (key,) in rows(db, "SELECT * FROM cqa_answers(%s) AS t(key int)", query))


@pytest.mark.parametrize(("frame", "back"), [("", 60), ("ROWS 6 PRECEDING", 6), ("RANGE 20 PRECEDING", 20)])
def test_a_sum_over_a_frame_has_the_range_of_its_days(shop, frame, back):
    found = ranges(shop, f"SELECT day, sum(sum(amount)) OVER (ORDER BY day {frame}) FROM sale GROUP BY 1 ORDER BY 1")
    frames = [range(max(0, day - back), day + 1) for day in range(60)]
    lows = [sum(map(least_total, days)) for days in frames]
    assert found == [(day, lows[day], lows[day] + 10 * len(frames[day]), True) for day in range(60)]


def test_sales_that_may_move_to_the_next_day_do_not_tie_the_days_together(db):
    db.execute("""
        CREATE TABLE sale AS SELECT n AS id, n / 3 + later AS day, 10 AS amount
        FROM generate_series(0, 1499) n, generate_series(0, 1) later WHERE later = 0 OR n % 3 > 0;
        SELECT cqa_add_key('sale', '{id}'); SET cqa.max_repairs = 1""")
    found = ranges(
        db, "SELECT day, sum(sum(amount)) OVER (ORDER BY day) FROM sale WHERE day < 500 GROUP BY 1 ORDER BY 1"
    )
    assert found == [(day, 30 * day + 10, 30 * day + 30, True) for day in range(500)]


def test_growth_ranges_from_the_least_over_the_most(shop):
    growth = "round(100 * (sum(amount) / nullif(lag(sum(amount), 7) OVER (ORDER BY day), 0) - 1), 1)"
    found = ranges(shop, f"SELECT day, {growth} FROM sale GROUP BY 1 ORDER BY 1")

    def percent(now, before):
        return (100 * (Decimal(now) / before - 1)).quantize(Decimal("0.1"), "ROUND_HALF_UP")

    assert found[6] == (6, None, None, True)
    for day in range(7, 60):
        now, before = least_total(day), least_total(day - 7)
        assert found[day] == (day, percent(now, before + 10), percent(now + 10, before), True)


def test_the_days_that_make_half_the_revenue(shop):
    """Days 59 to 43 make at most 9,605 of 20,570, with day 42 at most 10,080 of 20,580, and with day 41 over half."""
    share = "sum(sum(amount)) OVER (ORDER BY sum(amount) DESC, day DESC) / sum(sum(amount)) OVER ()"
    query = f"SELECT day FROM (SELECT day, {share} AS share FROM sale GROUP BY 1) s WHERE share <= 0.5"
    assert certain(shop, query) == list(range(42, 60))


def test_lag_passes_over_rows_that_may_be_absent(shop):
    query = "SELECT id FROM (SELECT id, lag(day, 10) OVER (ORDER BY id) = day - 1 AS follows FROM sale) s WHERE follows"
    assert certain(shop, query) == list(range(10, 600))
    assert value(shop, "SELECT cqa_truth(%s)", query.replace("FROM sale", "FROM sale WHERE more = 0")) is None


def test_a_median_ranges_over_values_and_over_absent_rows(shop):
    amounts = sorted(n // 10 + n % 10 for n in range(600))
    median = "SELECT 0, percentile_cont(0.5) WITHIN GROUP (ORDER BY amount) FROM sale"
    middle = statistics.median(amounts)
    assert ranges(shop, median, "float8") == [(0, middle, middle + 1, True)]
    # The first 200 sales may each be left out.
    sure, optional = ([n // 10 + n % 10 for n in ids] for ids in (range(200, 600), range(200)))
    low = min(statistics.median(sure + sorted(optional)[:count]) for count in range(201))
    high = statistics.median(amount + 1 for amount in sure)
    assert ranges(shop, f"{median} WHERE id >= 200 OR more = 0", "float8") == [(0, low, high, True)]


@pytest.mark.parametrize("type_", ["numeric", "float8"])
def test_bounds_settle_a_distance_from_the_mean(shop, type_):
    shop.execute(
        "INSERT INTO sale VALUES (-1, 0, 200, 0), (-2, 0, -120, 0), (-2, 0, -130, 1), (-3, 0, 300, 0), (-3, 0, 30, 1)"
    )
    z = f"(amount::{type_} - avg(amount::{type_}) OVER ()) / stddev(amount::{type_}) OVER ()"
    assert certain(shop, f"SELECT id FROM (SELECT id, {z} AS z FROM sale) s WHERE abs(z) > 3") == [-2, -1]
    assert value(shop, "SELECT cqa_truth('SELECT corr(id, amount) > 0.5 FROM sale')") is True


def test_a_chain_of_duplicates_is_followed_once(db):
    db.execute("""
        CREATE TABLE staff AS SELECT id, nullif(id - 1, 0) AS boss, pay
        FROM generate_series(1, 200) id, generate_series(1, 2) pay;
        INSERT INTO staff VALUES (151, 10, 0); SELECT cqa_add_key('staff', '{id}')""")
    chart = """WITH RECURSIVE chart AS (SELECT id, 1 AS depth FROM staff WHERE boss IS NULL
        UNION {} SELECT s.id, depth + 1 FROM staff s JOIN chart c ON s.boss = c.id) """
    for kind in ("ALL", ""):
        assert certain(db, chart.format(kind) + "SELECT id FROM chart WHERE depth = id") == list(range(1, 151))
        assert ranges(db, chart.format(kind) + "SELECT 0, max(depth) FROM chart", "int") == [(0, 150, 200, True)]


def test_a_cycle_that_no_repair_has_ends(db):
    """Node 1 follows node 0 or node 2, and so the walk never comes back to it."""
    db.execute("""
        CREATE TABLE link (node int, after int); INSERT INTO link VALUES (1, 0), (1, 12);
        INSERT INTO link SELECT n, n - 1 FROM generate_series(2, 12) n, generate_series(1, 3);
        SELECT cqa_add_key('link', '{node}'); SET cqa.debug_paths = 'circuit'""")
    walk = """WITH RECURSIVE w(n) AS (VALUES (0) UNION ALL SELECT node FROM w JOIN link ON after = n)
        SELECT 0, count(*) FROM w"""
    assert ranges(db, walk, "bigint") == [(0, 1, 13, True)]


def test_a_window_in_an_uncertain_partition_leaves_a_group_one_row(shop):
    query = "SELECT day, count(*) OVER (PARTITION BY min(more)) FROM sale WHERE id IN (0, 10) GROUP BY 1 ORDER BY 1"
    assert ranges(shop, query, "bigint") == [(0, 1, 2, True), (1, 1, 2, True)]


def test_a_guard_keeps_a_call_from_values_that_it_does_not_take(shop):
    total = "(SELECT sum(2 * more - 1) AS total FROM sale WHERE id < 12) s"
    assert value(shop, f"SELECT cqa_truth('SELECT CASE WHEN total > 0 THEN ln(total) ELSE 0 END >= 0 FROM {total}')")
    shop.execute("SET cqa.max_repairs = 1000")
    assert value(shop, f"SELECT cqa_truth('SELECT FROM {total} WHERE total > 0 AND sqrt(total) > 100')") is False
    assert error(shop, f"SELECT cqa_possible('SELECT ln(total) FROM {total} WHERE total > -3')").sqlstate == "2201E"


def test_the_sums_of_few_repairs_are_listed_by_trying_each(shop):
    query = "SELECT sum(amount * (id + 1)) FROM sale WHERE id < 9"
    least = sum(n * (n + 1) for n in range(9))
    found = rows(shop, "SELECT * FROM cqa_possible(%s) AS t(total numeric) ORDER BY 1", query)
    assert found == [(least + more,) for more in range(46)]


def test_the_solver_settles_what_case_splits_do_not(db):
    """Eight guests have seven rooms to choose from, so two share one."""
    db.execute("""
        CREATE TABLE stay AS SELECT guest, room FROM generate_series(1, 8) guest, generate_series(1, 7) room;
        SELECT cqa_add_key('stay', '{guest}'); SET cqa.max_repairs = 8000""")
    query = "SELECT max(guests) > 1 FROM (SELECT count(*) AS guests FROM stay GROUP BY room) rooms"
    details = value(db, "SELECT details FROM cqa_explain(%s)", query)
    assert value(db, "SELECT cqa_holds(%s)", query) and details["settled"]["solver_calls"] > 0


def test_a_refusal_names_only_the_constraints_that_are_broken(shop):
    shop.execute("SELECT cqa_add_fd('sale', 'id', 'day', 'unbroken'); SET cqa.max_repairs = 50")
    refusal = error(shop, "SELECT cqa_ranges('SELECT bit_xor(amount::int) FROM sale')")
    assert refusal.sqlstate == "54000" and '600 in "sale" under "sale_id_key".' in refusal.message_detail


def test_sums_and_quotients_are_spelled_as_the_server_spells_them(db):
    dice = random.Random(1)
    numbers = [
        f"{dice.randint(-(10**digits), 10**digits)}e{dice.randint(-70, 5)}" for digits in range(40) for _ in range(4)
    ]
    db.execute("CREATE TABLE n AS SELECT * FROM unnest(%s::numeric[]) WITH ORDINALITY u(x, id)", [[*numbers, "0.00"]])
    window = "OVER (ORDER BY id ROWS 1 PRECEDING)"
    same_bytes = "record_image_eq(ROW(sum(x) OVER (ORDER BY id ROWS CURRENT ROW)), ROW(x))"
    calls = [same_bytes, *(f"{function}(x) {window}" for function in ("avg", "stddev", "var_pop"))]
    query = f"SELECT id, {', '.join(f'({call})::text' for call in calls)} FROM n"
    wanted = rows(db, f"{query} ORDER BY 1")
    db.execute("SELECT cqa_add_key('n', '{id}'); SET cqa.debug_paths = 'circuit'")
    assert (
        rows(db, "SELECT * FROM cqa_answers(%s) AS t(id int, a text, b text, c text, d text) ORDER BY 1", query)
        == wanted
    )
