"""What cqa_blame leaves out, and that settling what it lists is enough. tests/differential checks the rest."""

import random

import pytest

from harness.checks import column, each_way, outcome, rows, value


@pytest.fixture
def db(db):
    db.execute("""
        CREATE TABLE customer (id int, city text, seen int);
        INSERT INTO customer VALUES (1, 'York', 1), (1, 'Hull', 1), (2, 'Bath', 1), (2, 'Bath', 2), (3, 'Ely', 1),
                                    (3, 'Rye', 2), (4, 'Ely', 1);
        CREATE TABLE sale (id int, customer int, amount int);
        INSERT INTO sale VALUES (10, 1, 5), (11, 1, 6), (12, 1, 7), (20, 2, 8), (20, 2, 9), (30, 3, 1), (40, 4, 2),
                                (40, 4, 3);
        SELECT cqa_add_key('customer', '{id}'), cqa_add_key('sale', '{id}')""")
    return db


def blamed(db, query, *arguments):
    """For each conflict, the id of its rows and the number of answers that it reaches."""
    call = f"cqa_blame({', '.join(['%s'] * (1 + len(arguments)))})"
    return rows(
        db,
        f"SELECT min((row_data -> 'id')::int), min(answers) FROM {call} GROUP BY conflict ORDER BY conflict",
        query,
        *arguments,
    )


JOIN = "customer c JOIN sale s ON s.customer = c.id"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT id FROM customer", []),
        ("SELECT city FROM customer", [(1, 2), (3, 1)]),
        (f"SELECT s.id, city FROM {JOIN}", [(1, 6), (3, 2)]),
        # The rows of customer 2 differ in a column that is read, but not in a way that matters.
        (f"SELECT amount, city FROM {JOIN} WHERE c.id = 2 AND seen > 0", [(20, 2)]),
        (
            "SELECT amount FROM sale s WHERE NOT EXISTS (SELECT FROM customer c WHERE c.id = s.customer AND seen > 5)",
            [(20, 2), (40, 2)],
        ),
        (f"SELECT city, sum(amount) FROM {JOIN} WHERE seen > 0 GROUP BY city", [(1, 2), (3, 2), (20, 1), (40, 1)]),
        (f"SELECT count(*) FROM {JOIN}", []),
        ("SELECT max(amount) FROM sale", [(20, 1)]),
        ("SELECT city, rank() OVER (ORDER BY city) FROM customer WHERE id < 3", [(1, 2)]),
        ("SELECT string_agg(city, '' ORDER BY city) FROM customer WHERE id < 3", [(1, 1)]),
    ],
)
def test_only_conflicts_that_matter_are_listed(db, query, expected):
    for way in each_way(db):
        if "hypergraph" not in way or outcome(db, "SELECT cqa_blame(%s)", query) != "0A000":
            assert blamed(db, query) == expected, way


def test_a_conflict_that_a_preference_decides_is_left_out(db):
    db.execute("SELECT cqa_prefer('customer', 'seen')")
    assert blamed(db, "SELECT id, city FROM customer") == [(1, 2)]
    assert blamed(db, "SELECT city FROM customer WHERE id > $1", "1") == []


def test_a_tie_is_blamed_for_the_rows_that_it_decides_but_not_for_those_above_it(db):
    db.execute("""
        CREATE TABLE t (id, x, y, rank) AS VALUES (1, 1, 1, 9), (2, 1, 2, 9), (3, 3, 2, 5), (4, 3, 4, 5);
        SELECT cqa_add_key('t', '{x}'), cqa_add_key('t', '{y}'), cqa_prefer('t', 'rank')""")
    assert blamed(db, "SELECT id FROM t WHERE id = 1") == [(1, 1)]
    assert blamed(db, "SELECT id FROM t") == [(1, 4), (3, 2)]


def test_a_query_without_constraints_blames_nothing(db):
    assert blamed(db, "VALUES (1)") == []


@pytest.mark.parametrize("seed", range(4))
def test_settling_the_blamed_conflicts_in_any_way_leaves_no_uncertain_answer(db, seed):
    dice = random.Random(seed)
    db.execute("TRUNCATE customer, sale; ALTER TABLE customer ADD line serial; ALTER TABLE sale ADD line serial")
    for table, count, draw in [
        ("customer", 150, lambda: (dice.randrange(120), f"c{dice.randrange(20)}", dice.randrange(3))),
        ("sale", 300, lambda: (dice.randrange(1000), dice.randrange(120), dice.randrange(5))),
    ]:
        db.cursor().executemany(f"INSERT INTO {table} VALUES (%s, %s, %s)", [draw() for _ in range(count)])
    for query in [
        f"SELECT city FROM {JOIN} WHERE amount > 3",
        f"SELECT city, sum(amount) FROM {JOIN} WHERE seen = 1 GROUP BY city",
        "SELECT id FROM customer WHERE seen = 0 EXCEPT SELECT customer FROM sale WHERE amount > 2",
    ]:
        with db.transaction(force_rollback=True):
            listed = (
                "SELECT relation::text, array_agg((row_data -> 'line')::int) FROM cqa_blame(%s) GROUP BY conflict, 1"
            )
            conflicts = rows(db, listed, query)
            assert 0 < len(conflicts) < value(db, "SELECT sum(conflicts) FROM cqa_summary()")
            for table, lines in conflicts:
                db.execute(f"DELETE FROM {table} WHERE line = ANY (%s) AND line <> %s", [lines, dice.choice(lines)])
            assert set(column(db, "SELECT certain FROM cqa_classify(%s)", query)) == {True}
            assert rows(db, listed, query) == []


def test_a_group_is_whole_where_nulls_are_ignored(db):
    db.execute("""
        CREATE TABLE n (k int, a int, b int); SELECT cqa_add_fd('n', 'k', 'a, b', ignore_nulls => true);
        INSERT INTO n VALUES (1, 1, NULL), (1, 2, NULL), (1, NULL, 3), (1, NULL, 4), (1, NULL, NULL), (2, 5, 5)""")
    assert rows(db, "SELECT answers, conflict, count(*) FROM cqa_blame('TABLE n') GROUP BY 1, 2") == [(4, 1, 5)]
    assert rows(db, "SELECT action, count FROM cqa_clean('n', 'log')") == [("undecided", 4)]
