"""cqa_corrections and cqa_correct, against the vote written again from its definition."""

import random
from collections import Counter, defaultdict
from decimal import Decimal
from fractions import Fraction

import pytest

from harness import hospital
from harness.checks import column, error, outcome, rows, value

COLUMNS = "abcde"
LISTED = """SELECT (row_data -> 'id')::int, column_name, old_value, new_value, votes, total, constraint_names
            FROM cqa_corrections(%s, %s, %s) ORDER BY 1, 2"""


def vote(table, dependencies, min_share, weight=lambda row: 1):
    """The lines of cqa_corrections. A row is a dict, and a dependency is a name, a left and a right side."""
    sides = defaultdict(lambda: defaultdict(list))
    for name, left, right in dependencies:
        for each in right:
            sides[tuple(sorted(left))][each].append(name)
    groups = defaultdict(list)
    for left in sides:
        for row in table:
            groups[left, tuple(row[each] for each in left)].append(row)

    def voters(left, row, on):
        key = tuple(row[each] for each in left)
        return [] if None in key else [other for other in groups[left, key] if other[on] is not None]

    def winner(voting, on):
        votes = Counter()
        for other in voting:
            votes[other[on]] += Fraction(weight(other))
        for candidate, count in votes.items():
            if count >= 2 and count > Fraction(str(min_share)) * votes.total():
                return candidate, count, votes.total()
        return None

    def is_stray(left, row):
        winners = {on: winner(voters(left, row, on), on) for on in sides[left]}
        against = sum(won is not None and row[on] not in (None, won[0]) for on, won in winners.items())
        return len(winners) >= 2 and against > len(winners) / 2

    lines = []
    for row in table:
        mine = [left for left in sides if None not in (row[each] for each in left) and not is_stray(left, row)]
        for on in sorted({on for left in mine for on in sides[left]}):
            deciding = [left for left in mine if on in sides[left]]
            voting = [other for left in deciding for other in voters(left, row, on)]
            if (won := winner(voting, on)) and won[0] != row[on]:
                spellings = Counter(str(other[on]) for other in voting if other[on] == won[0])
                new = min(spellings, key=lambda spelling: (-spellings[spelling], spelling))
                names = sorted(name for left in deciding for name in sides[left][on])
                lines.append((row["id"], on, None if row[on] is None else str(row[on]), new, *won[1:], names))
    return lines


def random_table(dice):
    """Copies of a few rows, some of whose cells are spoilt. Column e has several spellings of each value."""
    originals = [[dice.randrange(3) for _ in COLUMNS] for _ in range(dice.randint(1, 4))]
    table, noise = [], dice.choice([0.05, 0.15, 0.4])
    for number in range(dice.randint(0, 50)):
        cells = [dice.choice([None, 0, 1, 5]) if dice.random() < noise else cell for cell in dice.choice(originals)]
        row = dict(zip(COLUMNS, cells, strict=True)) | {"id": number, "w": dice.choice([0, 0.5, 1, 1, 3])}
        row["d"] = None if row["d"] is None else f"text {row['d']}"
        row["e"] = None if row["e"] is None else Decimal(f"{row['e']}{dice.choice(['', '.0', '.0', '.00'])}")
        table.append(row)
    return table


def load(db, dice, table):
    """Makes the table t, perhaps in partitions, and returns its dependencies."""
    is_split = dice.random() < 0.3
    db.execute(f"""
        DROP TABLE IF EXISTS t, log CASCADE;
        CREATE TABLE t (id int PRIMARY KEY, a int, b int8, c int, d text, e numeric, w float8)
        {"PARTITION BY HASH (id)" * is_split}""")
    for part in range(2 * is_split):
        db.execute(f"CREATE TABLE t{part} PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER {part})")
    with db.cursor().copy("COPY t FROM STDIN") as copy:
        for row in table:
            copy.write_row([row[name] for name in ["id", *COLUMNS, "w"]])
    dependencies = {}
    for _ in range(dice.randint(1, 5)):
        left = dice.sample(COLUMNS, dice.choice([0, 1, 1, 1, 2]))
        right = dice.sample([each for each in COLUMNS if each not in left], dice.randint(1, 3))
        add = "SELECT cqa_add_fd('t', %s::text[], %s::text[], ignore_nulls => %s)"
        name = value(db, add, left, right, dice.random() < 0.3)
        dependencies[name] = (name, left, right)
    return list(dependencies.values())


def cells(db):
    query = "SELECT id, key, value FROM t, json_each_text(to_json(t))"
    return {(number, name): text for number, name, text in rows(db, query)}


def test_random_tables(db, request):
    db.execute("SET synchronous_commit = off; SET client_min_messages = warning")
    first, corrected = request.config.getoption("seed"), 0
    for seed in range(first, first + request.config.getoption("rounds") // 6):
        dice = random.Random(seed)
        table = random_table(dice)
        dependencies = load(db, dice, table)
        share, weight = dice.choice([0.5, 0.6, 0.7, 0.75]), dice.choice([None, "w"])
        expected = vote(table, dependencies, share, lambda row, weight=weight: row.get(weight, 1))
        assert rows(db, LISTED, "t", share, weight) == expected, seed
        corrected += len(expected)

        before, only_where = cells(db), dice.choice([None, "id % 3 > 0"])
        changes = {(number, on): new for number, on, _, new, *_ in expected if only_where is None or number % 3}
        counts = rows(db, "SELECT action, count FROM cqa_correct('t', 'log', %s, %s, %s)", share, weight, only_where)
        assert counts == [("corrected", len({number for number, _ in changes}))] * bool(changes), seed
        assert cells(db) == before | changes, seed
        db.execute("SELECT cqa_undo('log')")
        assert cells(db) == before, seed
    assert corrected > request.config.getoption("rounds") // 2


@pytest.mark.skipif(not hospital.FOLDER.exists(), reason=hospital.ABSENT)
def test_the_hospital_table(db):
    hospital.load(db)
    db.execute("ALTER TABLE hospital ADD id serial")
    table = column(db, "SELECT to_jsonb(h) FROM hospital h ORDER BY id")
    dependencies = rows(db, "SELECT name, columns, dependents FROM _cqa._cqa_catalog")
    expected = vote(table, dependencies, 0.75)
    assert sorted(rows(db, LISTED, "hospital", 0.75, None)) == expected != []


SHOPS = """
    CREATE TABLE shop (id int PRIMARY KEY, zip int, city text, size int GENERATED ALWAYS AS (length(city)) STORED);
    INSERT INTO shop SELECT n, 1, CASE n WHEN 9 THEN 'Olso!' ELSE 'Oslo' END FROM generate_series(1, 9) n;
    SELECT cqa_add_fd('shop', 'zip', 'city', 'one_city');
"""
TYPO = [(9, "city", "Olso!", "Oslo", 8, 9, ["one_city"])]


def listed(db, table="shop"):
    return rows(db, LISTED, table, 0.75, None)


def test_generated_and_referenced_columns_are_not_set(db):
    db.execute(SHOPS + "SELECT cqa_add_fd('shop', '', 'size'); CREATE TABLE visit (city text)")
    assert listed(db) == TYPO
    for refer in (
        "SELECT cqa_add_reference('visit', 'city', 'shop', 'city')",
        "SELECT cqa_add_constraint('ALTER TABLE visit ADD FOREIGN KEY (city) REFERENCES shop (city)')",
        "CREATE UNIQUE INDEX ON shop (id, city); ALTER TABLE visit ADD id int, "
        "ADD FOREIGN KEY (id, city) REFERENCES shop (id, city)",
    ):
        with db.transaction(force_rollback=True):
            db.execute(refer)
            assert listed(db) == []


def test_a_view_and_a_partition(db):
    db.execute(f"""{SHOPS}
        CREATE TABLE whole (LIKE shop) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF whole FOR VALUES FROM (0) TO (9); CREATE TABLE high PARTITION OF whole DEFAULT;
        INSERT INTO whole TABLE shop; SELECT cqa_drop_constraint('one_city');
        CREATE VIEW seen AS TABLE shop; SELECT cqa_add_fd('seen', 'zip', 'city', 'one_city')""")
    assert (listed(db, "seen"), listed(db)) == (TYPO, [])
    db.execute("DROP VIEW seen; SELECT cqa_add_fd('whole', 'zip', 'city', 'one_city')")
    assert (listed(db, "low"), listed(db, "high")) == ([], TYPO)
    db.execute("SELECT cqa_add_fd('low', 'zip', 'size')")
    assert outcome(db, "SELECT cqa_corrections('whole')") == "0A000"


@pytest.mark.parametrize(
    ("constraint", "code"),
    [
        ("ALTER TABLE shop ADD CHECK (id < 9 OR city <> 'Oslo')", "23514"),
        ("CREATE UNIQUE INDEX ON shop (city) WHERE id > 7", "23505"),
        ("SELECT cqa_enforce(cqa_add_constraint('CREATE UNIQUE INDEX ON shop (city) WHERE id > 7'))", "23505"),
        ("ALTER TABLE shop ADD EXCLUDE (city WITH =) WHERE (id > 7)", "23P01"),
        ("SELECT cqa_enforce(cqa_add_denial('shop a, shop b', 'a.id = 9 AND b.id = 1 AND a.city = b.city'))", "23P01"),
        (
            "CREATE TABLE town (name text UNIQUE); INSERT INTO town VALUES ('Olso!'); "
            "ALTER TABLE shop ADD FOREIGN KEY (city) REFERENCES town (name) NOT VALID",
            "23503",
        ),
    ],
)
def test_a_correction_that_breaks_an_enforced_constraint_fails(db, constraint, code):
    db.execute(SHOPS + constraint)
    refusal = error(db, "SELECT cqa_correct('shop', 'log')")
    assert refusal.sqlstate == code
    assert "Os" in refusal.message_detail or "Olso!" in refusal.message_detail
    assert listed(db) == TYPO


def test_the_dependency_may_be_enforced_and_the_caller_must_be_the_owner(db):
    db.execute(SHOPS + "SELECT cqa_enforce('one_city'); CREATE ROLE writer; GRANT ALL ON shop TO writer")
    assert outcome(db, "SET ROLE writer; SELECT cqa_correct('shop', 'log')") == "42501"
    assert outcome(db, "SELECT cqa_correct('shop', 'log', only_where => 'city')") == "42804"
    assert rows(db, "SELECT action, count FROM cqa_correct('shop', 'log')") == [("corrected", 1)]
    assert rows(db, "SELECT DISTINCT city, size FROM shop") == [("Oslo", 4)]
    assert rows(db, "SELECT action, count FROM cqa_undo('log')") == [("reverted", 1)]
    assert listed(db) == TYPO


BAD_ARGUMENTS = {
    "NULL": "22023",
    "'shop', 0.49": "22023",
    "'shop', 1.01": "22023",
    "'shop', 'NaN'": "22023",
    "'shop', NULL": "22023",
    "'shop', weight => '5 - id'": "22023",
    "'shop', weight => 'nullif(id, 3)'": "22023",
    "'shop', weight => $$'NaN'$$": "22023",
    "'shop', weight => 'random()'": "22023",
    "'shop', weight => '1 FROM shop'": "22023",
    "'shop', weight => 'city'": "42804",
    "'shop', weight => 'sum(id)'": "42803",
    "'shop_pkey'": "42809",
}


def test_bad_arguments_rights_and_limits(db):
    db.execute(SHOPS + "CREATE ROLE reader; GRANT SELECT (id, zip) ON shop TO reader")
    assert {text: outcome(db, f"SELECT cqa_corrections({text})") for text in BAD_ARGUMENTS} == BAD_ARGUMENTS
    assert outcome(db, "SET ROLE reader; SELECT cqa_corrections('shop')") == "42501"
    db.execute("GRANT SELECT (city) ON shop TO reader; SET ROLE reader")
    assert value(db, "SELECT row_data FROM cqa_corrections('shop')") == {"id": 9, "zip": 1, "city": "Olso!"}
    db.execute("RESET ROLE; INSERT INTO shop SELECT n, n, n FROM generate_series(10, 50000) n")
    assert listed(db) == TYPO
    assert outcome(db, "SET cqa.max_memory = '1MB'; SELECT cqa_corrections('shop')") == "54000"
