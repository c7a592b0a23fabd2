"""cqa_suggest finds planted rules, scores them as the definition of μ⁺ says, and invents none."""

import random
from collections import Counter, defaultdict

import pytest

from harness import hospital
from harness.checks import column, error, outcome, rows, value


def suggested(db, table="t", max_columns=2):
    """The score of each suggestion, by its sides."""
    lines = rows(db, "SELECT lhs, rhs[1], score FROM cqa_suggest(%s, %s)", table, max_columns)
    assert [score for *_, score in lines] == sorted((score for *_, score in lines), reverse=True)
    found = {(" ".join(left), right): score for left, right, score in lines}
    for left, right, _ in lines:
        shorter = [other for other, to, _ in lines if to in (None, right) and set(other) <= set(left)]
        assert shorter == [left]
    return found


def mu(pairs):
    """From the definition, on the pairs of a left and a right side."""
    groups = defaultdict(Counter)
    for left, right in pairs:
        groups[left][right] += 1
    total = len(pairs)
    given = sum(sum(n * n for n in group.values()) / group.total() for group in groups.values()) / total
    alone = sum(n * n for n in Counter(right for _, right in pairs).values()) / total**2
    return 1 - (1 - given) / (1 - alone) * (total - 1) / (total - len(groups))


def load(db, names, data):
    db.execute(f"CREATE TABLE t ({', '.join(f'{name} int' for name in names.split())})")
    with db.cursor().copy("COPY t FROM STDIN") as copy:
        for row in data:
            copy.write_row(row)


# The larger table is sampled.
@pytest.mark.parametrize(("seed", "size"), [(1, 600), (2, 3000), (3, 40000)])
def test_planted_rules_are_found_and_no_others(db, seed, size):
    dice, data = random.Random(seed), []
    for number in range(size):
        zip_code, shop, item = dice.randrange(size // 10), dice.randrange(8), dice.randrange(9)
        city, price = hash((zip_code, seed)) % 40, hash((shop, item, seed)) % 1000
        city, price = (dice.randrange(10**6) if dice.random() < 0.03 else right for right in (city, price))
        email = number if dice.random() > 0.02 else dice.randrange(size)
        flag, noise = int(dice.random() < 0.01), dice.randrange(5)
        data.append((email, None if dice.random() < 0.1 else zip_code, city, shop, item, price, flag, noise, 7, None))
    load(db, "email zip city shop item price flag noise constant empty", data)
    found = suggested(db)
    # A price has only one shop and item, too.
    likely = {sides for sides, score in found.items() if score > 0.5}
    # Where few zip codes share a city, the definition has it the other way round too.
    likely -= {("city", "zip")} if mu([(row[2], row[1]) for row in data if row[1] is not None]) > 0.5 else set()
    assert likely == {("email", None), ("zip", "city"), ("shop item", "price"), ("price", "shop"), ("price", "item")}
    assert found["zip", "city"] == pytest.approx(mu([row[1:3] for row in data if row[1] is not None]))
    assert found["shop item", "price"] == pytest.approx(mu([(row[3:5], row[5]) for row in data]))
    assert found["email", None] == pytest.approx(len({row[0] for row in data}) / size)
    assert ("shop item", "price") not in suggested(db, max_columns=1)

    for statement, in_conflict in rows(db, "SELECT statement, rows_in_conflict FROM cqa_suggest('t')"):
        name = value(db, statement)
        assert rows(db, "SELECT constraint_name, rows_in_conflict FROM cqa_summary('t')") == [(name, in_conflict)]
        db.execute("SELECT cqa_drop_constraint(%s)", [name])


@pytest.mark.parametrize("flights", [100, 2000])
def test_rules_that_hold_without_their_nulls(db, flights):
    """Sources leave values out, and get up to a third of the others wrong."""
    dice, data = random.Random(flights), []
    # The share of a column that is left out, and the share of the rest that is wrong.
    quality = [(0.5, 0), (0.3, 0.15), (0.2, 1 / 3), (0.6, 1 / 3)]
    for flight in range(flights):
        truth = [dice.randrange(1440) for _ in quality]
        for source in range(24):
            told = [
                None if dice.random() < gaps else dice.randrange(1440) if dice.random() < wrong else time
                for time, (gaps, wrong) in zip(truth, quality, strict=True)
            ]
            noise = None if dice.random() < 0.4 else dice.randrange(9)
            data.append((flight, source, *told, None if flight % 3 == 0 else flight % 7, noise))
    load(db, "flight source a b c d terminal noise", data)
    lines = rows(db, "SELECT rhs[1], score, statement, rows_in_conflict FROM cqa_suggest('t') WHERE lhs = '{flight}'")
    ignoring = {right: "ignore_nulls" in statement for right, _, statement, _ in lines}
    assert ignoring == dict.fromkeys("abcd", True) | {"terminal": False}
    assert not {right for _, right in suggested(db)} & {"noise", "source"}
    for right, score, statement, in_conflict in lines:
        if ignoring[right]:
            assert score == pytest.approx(mu(rows(db, f"SELECT flight, {right} FROM t WHERE {right} IS NOT NULL")))
        name = value(db, statement)
        assert value(db, "SELECT rows_in_conflict FROM cqa_summary() WHERE constraint_name = %s", name) == in_conflict


def test_a_key_of_two_columns_and_a_rule_of_three(db):
    dice = random.Random(0)
    drawn = [(n // 5, n % 5, *(dice.randrange(3) for _ in "abc")) for n in [*range(20000), *range(0, 20000, 50)]]
    load(db, "sale line a b c total", [(*row, sum(row[2:]) % 3) for row in drawn])
    assert [sides for sides, score in suggested(db).items() if score > 0.5] == [("sale line", None)]
    assert suggested(db, max_columns=3)["a b c", "total"] == 1


def test_a_batch_that_was_loaded_twice_shows_its_key(db):
    dice = random.Random(0)
    load(db, "id a b c d", 2 * [(n, *(dice.randrange(20) for _ in "abcd")) for n in range(20000)])
    assert suggested(db) == {("id", None): 0.5}


def test_a_weak_rule_gives_way_to_the_exact_one(db):
    dice = random.Random(0)
    drawn = [(dice.randrange(50), dice.random() < 0.2) for _ in range(2000)]
    load(db, "item member price", [(item, int(member), 2 * item - member) for item, member in drawn])
    assert 0.5 < suggested(db, max_columns=1)["item", "price"] < 0.8
    assert {left for left, right in suggested(db) if right == "price"} == {"item member"}


@pytest.mark.skipif(not hospital.FOLDER.exists(), reason=hospital.ABSENT)
def test_the_published_dependencies_of_the_hospital_table(db):
    hospital.load(db)
    found, supported = suggested(db, "hospital"), 0
    for left, (right,) in hospital.dependencies():
        pairs = rows(db, f"SELECT ROW({', '.join(left)})::text, {right} FROM hospital")
        if mu(pairs) >= 0.5:
            supported += 1
            assert any(set(other.split()) <= set(left) for other, to in found if to == right), (left, right)
    assert supported >= 13


def test_values_are_equal_as_their_types_say(db):
    db.execute("""
        CREATE TABLE t AS SELECT round(n % 20, n % 3) AS amount, n % 20 % 7 AS class, '{}'::json AS extra
        FROM generate_series(1, 200) n""")
    assert rows(db, "SELECT lhs, rhs, score, rows_in_conflict FROM cqa_suggest('t')") == [(["amount"], ["class"], 1, 0)]


def test_statements_hold_for_any_name_and_path(db):
    db.execute(r"""
        CREATE SCHEMA "o'dd";
        CREATE VIEW "o'dd"."T 1" AS SELECT n AS "a,""b\", n % 9 AS "null", n % 3 AS "{x'}"
        FROM generate_series(1, 90) n;
        SET search_path = ''""")
    statements = column(db, "SELECT statement FROM public.cqa_suggest(%s)", '"o\'dd"."T 1"')
    for statement in statements:
        db.execute(statement)
    assert sorted(column(db, "SELECT kind FROM public.cqa_constraints")) == ["fd", "key"]


@pytest.mark.parametrize(
    "table", ["()", "(a int)", "AS SELECT 1 AS a, 2 AS b", "AS SELECT 1 FROM generate_series(1, 9)"]
)
def test_a_table_that_shows_nothing(db, table):
    db.execute(f"CREATE TABLE t {table}")
    assert suggested(db, max_columns=2**31 - 1) == {}


def test_bad_arguments_rights_and_limits(db):
    db.execute("""
        CREATE TABLE t AS SELECT n AS id, -n AS secret FROM generate_series(1, 100000) n;
        CREATE SEQUENCE s; CREATE ROLE reader""")
    calls = ["NULL", "'t', 0", "'t', NULL", "'s'", "0"]
    assert [outcome(db, f"SELECT cqa_suggest({call})") for call in calls] == [*["22023"] * 3, "42809", "42P01"]
    db.execute("SET ROLE reader")
    assert outcome(db, "SELECT cqa_suggest('t')") == "42501"
    db.execute("RESET ROLE; GRANT SELECT (id) ON t TO reader; SET ROLE reader")
    assert suggested(db) == {("id", None): 1}
    db.execute("SET cqa.max_memory = '1MB'")
    assert "cqa.max_memory" in error(db, "SELECT cqa_suggest('t')").message_primary


def test_a_long_search_reports_progress_and_can_be_cancelled(db):
    bits = ", ".join(f"hashint4(n * 100 + {bit}) & 1 AS c{bit}" for bit in range(60))
    db.execute(f"CREATE TABLE t AS SELECT {bits} FROM generate_series(1, 2000) n; SET cqa.progress_interval = '10ms'")
    db.add_notice_handler(lambda notice: 'phase "search"' in notice.message_primary and db.pgconn.get_cancel().cancel())
    assert outcome(db, "SELECT cqa_suggest('t', 8)") == "57014"
