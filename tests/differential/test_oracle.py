"""The oracle itself: its repairs against the definition, and its reading of results against cases worked by hand."""

from decimal import Decimal
from itertools import combinations

import pytest

from differential.denials import all_of, compare
from differential.dice import Dice
from differential.expected import Expected, Page
from differential.instances import random_instance
from differential.oracle import RESET, Results
from differential.query import Body, Expr, Query, Role, SortKey
from differential.repairs import _ranks, edges, needs, repairs
from differential.schema import ALIASES, COLUMNS, Denial, Dependency, Instance, Rank, Row, Table
from differential.shapes import attacks_are_acyclic
from differential.values import connect


def instance_of(rows, *constraints, preferences=None):
    stored = tuple(Row("r", dict(zip(COLUMNS, (*row, None, None), strict=False))) for row in rows)
    return Instance((Table("r"),), stored, constraints, preferences or {})


def repaired(instance):
    """Each repair as the positions of its rows."""
    return sorted(sorted(map(instance.rows.index, repair)) for repair in repairs(instance))


def test_nulls_and_identical_rows():
    rows = [(1, 1), (1, 1), (1, None), (None, 1), (None, 2)]
    assert repaired(instance_of(rows, Dependency("key", "r", ("a",)))) == [[0, 3, 4], [1, 3, 4], [2, 3, 4]]
    assert repaired(instance_of(rows, Dependency("fd", "r", ("a",), ("b",)))) == [[0, 1, 3, 4], [2, 3, 4]]


def test_a_row_that_violates_alone_excludes_no_other():
    denial = Denial("denial", ("r", "r"), all_of([compare((0, "a"), "=", (1, "b"))]))
    assert repaired(instance_of([(1, 1), (1, 2), (2, 3)], denial)) == [[1], [2]]


def test_a_row_comes_back_when_its_rival_is_beaten():
    keys = Dependency("one", "r", ("a",)), Dependency("two", "r", ("b",))
    rank = {"r": Rank("c", lambda row: row["c"])}
    assert repaired(instance_of([(1, 1, "z"), (1, 2, "y"), (2, 2, "x")], *keys, preferences=rank)) == [[0, 2]]


def test_majority_wins_and_a_tie_stays():
    rows = [(1, 1), (1, 1), (1, 2), (2, 1), (2, 2)]
    instance = instance_of(rows, Dependency("fd", "r", ("a",), ("b",)), preferences={"r": None})
    assert repaired(instance) == [[0, 1, 3], [0, 1, 4]]


def test_repairs_built_by_rank_are_those_of_the_definition():
    """A maximal consistent set, where each dropped row loses to rows that rank at least as high, or has no parent."""
    instances = (random_instance(Dice(f"definition {number}")) for number in range(200))
    small = [instance for instance in instances if len(instance.rows) <= 11]
    assert sum(bool(instance.preferences) for instance in small) >= 10
    assert sum(bool(needs(instance)) for instance in small) >= 8
    for instance in small:
        rows, ranks = instance.rows, _ranks(instance)
        every_edge = [edge for constraint in instance.constraints for edge in edges(instance, constraint)]
        blockers = {
            row: [edge - {row} for edge in every_edge if row in edge and all(ranks[r] >= ranks[row] for r in edge)]
            for row in rows
        }
        subsets = (frozenset(subset) for size in range(len(rows) + 1) for subset in combinations(rows, size))
        needed = needs(instance)
        consistent = [
            kept
            for kept in subsets
            if not any(edge <= kept for edge in every_edge)
            and all(parents & kept for row, parents in needed if row in kept)
        ]
        excused = [
            kept
            for kept in consistent
            if all(
                any(others <= kept for others in blockers[row])
                or any(child is row and not parents & (kept | {row}) for child, parents in needed)
                for row in set(rows) - kept
            )
        ]
        assert set(repairs(instance)) == {kept for kept in excused if not any(kept < other for other in consistent)}


def test_denials_mean_the_same_in_python_and_in_sql(make_database):
    violated = 0
    with connect(make_database(extension=False)) as connection:
        for number in range(150):
            instance = random_instance(Dice(f"denials {number}"))
            denials = [constraint for constraint in instance.constraints if isinstance(constraint, Denial)]
            values = ", ".join(f"({i}, '{row.table}', {row.sql()})" for i, row in enumerate(instance.rows))
            connection.execute(f"{RESET}; CREATE TABLE stored (id int, name text, a int, b int, c text, d numeric)")
            connection.execute(f"INSERT INTO stored VALUES {values}")
            for denial in denials:
                aliases = list(zip(denial.tables, ALIASES, strict=False))
                ids = ", ".join(f"{alias}.id" for _, alias in aliases)
                tables = ", ".join(f"(SELECT * FROM stored WHERE name = '{name}') {alias}" for name, alias in aliases)
                found = connection.execute(f"SELECT {ids} FROM {tables} WHERE {denial.condition.sql}").fetchall()
                found = [edge for edge in found if not denial.distinct_rows or len(set(edge)) == len(edge)]
                assert {frozenset(instance.rows[i] for i in edge) for edge in found} == edges(instance, denial)
                violated += bool(found)
    assert violated >= 30


def expected_from(*outcomes, width=1, **query):
    body = Body("", "", [Expr("", "int")] * width)
    results = Results(["x"] * width, ["integer"] * width, dict(enumerate(outcomes)), None)
    return Expected(Query(body, **query), results)


def test_an_answer_sorts_by_its_first_key_in_any_repair():
    expected = expected_from([(1, 5), (2, 3), (7, 4)], [(1, 2), (2, 3)], order=[SortKey(1)])
    assert expected.certain().example() == [(1,), (2,)]
    assert expected.classified().example() == [(1, True), (2, True), (7, False)]


def test_copies_are_the_first_occurrences():
    expected = expected_from([(1, 1), (1, 6), (1, 7), (2, 5)], [(1, 1), (1, 9), (2, 8)], order=[SortKey(1)])
    assert {tuple(page.example()) for page in expected.in_certain_mode()} == {((1,), (2,), (1,))}


def test_a_missing_group_counts_as_zero_for_totals_only():
    roles = [Role.GROUP, Role.TOTAL, Role.VALUE]
    expected = expected_from([(1, 5, 5), (2, None, None)], [(2, None, None)], width=3, roles=roles)
    assert expected.ranges().example() == [(1, Decimal(0), 5, 5, 5, False), (2, None, None, None, None, True)]


@pytest.mark.parametrize(
    ("actual", "admitted"), [("ab", True), ("ac", True), ("ba", False), ("aa", False), ("ad", False), ("a", False)]
)
def test_only_ties_may_come_in_any_order(actual, admitted):
    page = Page([((1,), ("a",)), ((2,), ("b",)), ((2,), ("c",)), ((3,), ("d",))], limit=2, offset=0)
    assert page.admits([(letter,) for letter in actual]) is admitted


def test_attack_graphs():
    keys = {"r": {"x"}, "s": {"y"}}
    assert attacks_are_acyclic(keys, {"r": {"x", "y"}, "s": {"y", "z"}})
    assert not attacks_are_acyclic(keys, {"r": {"x", "y"}, "s": {"y", "x"}})
    assert not attacks_are_acyclic(keys, {"r": {"x", "z"}, "s": {"y", "z"}})
