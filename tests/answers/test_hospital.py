"""A real dirty table. The expected answers were computed with clingo, and are listed in the data's README."""

from collections import Counter
from itertools import combinations

import pytest
from psycopg.rows import dict_row

from harness import hospital

pytestmark = pytest.mark.skipif(not hospital.FOLDER.exists(), reason=hospital.ABSENT)


@pytest.fixture
def db(db):
    hospital.load(db)
    return db


def certain(db, columns):
    listed = ", ".join(f"{column} text" for column in columns.split(", "))
    return db.execute(f"SELECT * FROM cqa_answers('SELECT {columns} FROM hospital') AS t({listed})").fetchall()


def rows_of(db, relation="hospital"):
    return db.cursor(row_factory=dict_row).execute(f"SELECT * FROM {relation}").fetchall()


def in_conflict(one, other, dependencies):
    return any(
        all(one[column] is not None and one[column] == other[column] for column in left)
        and any(one[column] != other[column] for column in right)
        for left, right in dependencies
    )


@pytest.mark.parametrize(
    ("columns", "plain", "answers"),
    [
        ("state", 4, ["al"]),
        ("city", 72, ["gadsden", "huntsville"]),
        ("hospitalname", 69, ["stringfellow memorial hospital"]),
        ("condition", 28, ["pneumonia", "surgical infection prevention"]),
        ("measurecode", 54, ["scip-vte-2"]),
        ("hospitalname, city", 101, []),
    ],
)
def test_certain_answers(db, columns, plain, answers):
    assert sorted(certain(db, columns)) == [(answer,) for answer in answers]
    # No row violates a dependency alone, so every stored answer is possible.
    assert db.execute(f"SELECT count(*) FROM cqa_classify('SELECT {columns} FROM hospital')").fetchone() == (plain,)


@pytest.mark.parametrize(
    ("columns", "count"), [("hospitalname, city", 43), ("measurecode, condition", 29), ("city", 37), ("condition", 5)]
)
def test_certain_answers_when_the_majority_wins(db, columns, count):
    db.execute("SELECT cqa_prefer_majority('hospital')")
    answers = certain(db, columns)
    assert len(answers) == count
    assert set(answers) <= set(db.execute(f"SELECT {columns} FROM cqa_repair(NULL::hospital)"))


def test_summary_counts_the_violated_groups(db):
    expected = []
    for left, (right,) in hospital.dependencies():
        groups = f"""
            SELECT count(*) AS size FROM hospital WHERE ({", ".join(left)}) IS NOT NULL
            GROUP BY {", ".join(left)} HAVING count(DISTINCT ROW({right})) > 1"""
        expected += db.execute(f"SELECT count(*), coalesce(sum(size), 0), 1000 FROM ({groups}) violated")
    actual = db.execute("SELECT conflicts, rows_in_conflict, total_rows FROM cqa_summary()").fetchall()
    assert len(actual) == 15
    assert sorted(actual) == sorted(expected)


def test_why_birmingham_is_not_certain(db):
    lines = db.execute(
        """SELECT action, row_data FROM cqa_why_not('SELECT city FROM hospital', '{"city": "birmingham"}')"""
    ).fetchall()
    assert 1 <= len(lines) <= 30
    dependencies, stored = hospital.dependencies(), rows_of(db)
    kept = [row for action, row in lines if action == "keep"]
    assert all(row in stored for _, row in lines)
    # Consistent rows extend to a repair, which lacks every row that conflicts with one of them.
    assert not any(in_conflict(one, other, dependencies) for one, other in combinations(kept, 2))
    must_go = [row for row in stored if row["city"] == "birmingham"] + [
        row for action, row in lines if action == "drop"
    ]
    assert all(any(in_conflict(row, rival, dependencies) for rival in kept) for row in must_go)


@pytest.mark.parametrize("majority", [False, True], ids=["plain", "majority"])
def test_repair_is_consistent_and_maximal(db, majority):
    if majority:
        db.execute("SELECT cqa_prefer_majority('hospital')")
    dependencies, kept = hospital.dependencies(), rows_of(db, "cqa_repair(NULL::hospital)")
    stored = rows_of(db)
    assert Counter(map(repr, kept)) <= Counter(map(repr, stored))
    for row in stored:
        assert (row in kept) != any(in_conflict(row, rival, dependencies) for rival in kept)
