"""The coNP-complete cases: the paper's reductions against brute force on the problems that they come from."""

import random
from collections import Counter
from itertools import product

import pytest

from harness import reductions


def satisfiable(formula):
    variables = max(abs(literal) for clause in formula for literal in clause)
    return any(
        all(any(values[abs(literal) - 1] == (literal > 0) for literal in clause) for clause in formula)
        for values in product([False, True], repeat=variables)
    )


def colourable(graph):
    nodes = max(map(max, graph)) + 1
    return any(all(colours[one] != colours[other] for one, other in graph) for colours in product("rgb", repeat=nodes))


def monotone_sat(rng):
    formula = reductions.random_formula(rng, rng.randint(5, 7), rng.randint(40, 110), monotone=True)
    return reductions.one_key(formula), satisfiable(formula)


def colouring(rng):
    graph = reductions.random_graph(rng, rng.randint(6, 8), rng.randint(8, 15))
    return reductions.two_keys(graph), colourable(graph)


def sat(rng):
    formula = reductions.random_formula(rng, rng.randint(4, 8), rng.randint(15, 50))
    return reductions.one_denial(formula), satisfiable(formula)


@pytest.mark.parametrize("paths", ["", "solver"], ids=["default", "solver"])
@pytest.mark.parametrize("problem", [monotone_sat, colouring, sat])
def test_sentence_is_certain_unless_the_problem_has_a_solution(db, problem, paths):
    db.execute(f"LOAD 'cqa_ext'; SET cqa.debug_paths = '{paths}'")
    outcomes = Counter()
    for seed in range(30):
        reduction, solvable = problem(random.Random(seed))
        reduction.load(db)
        assert db.execute("SELECT cqa_holds(%s)", [reduction.sentence]).fetchone() == (not solvable,), f"seed {seed}"
        outcomes[solvable] += 1
    assert min(outcomes[True], outcomes[False]) >= 5


@pytest.mark.parametrize("problem", [monotone_sat, colouring, sat])
def test_hard_cases_go_to_the_solver(db, problem):
    drawn = (problem(random.Random(seed)) for seed in range(30))
    reduction = next(reduction for reduction, solvable in drawn if not solvable)
    reduction.load(db)
    strategy, details = db.execute("SELECT strategy, details FROM cqa_explain(%s)", [reduction.sentence]).fetchone()
    assert strategy == "hypergraph"
    assert details["solver_calls"] > 0
