"""The three reductions of Chomicki and Marcinkowski, which show that certain answers are coNP-complete.

Each turns a formula or a graph into a table r(a, b, c), constraints and a sentence. The sentence is false in some
repair exactly when the formula is satisfiable, or the graph has a colouring with three colours.
"""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations, product

from harness.database import Connection

# Variables count from 1; a negative number is a negated variable.
Formula = Sequence[Sequence[int]]
Graph = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Reduction:
    """`constraints` are the calls that register them."""

    rows: Sequence[tuple[str, str, str]]
    constraints: Sequence[str]
    sentence: str

    def load(self, connection: Connection) -> None:
        """Creates the table r, in place of any earlier one, and registers its constraints."""
        connection.execute("DROP TABLE IF EXISTS r; CREATE TABLE r (a text, b text, c text)")
        with connection.cursor().copy("COPY r FROM STDIN") as copy:
            for row in self.rows:
                copy.write_row(row)
        connection.execute("ANALYZE r")
        for constraint in self.constraints:
            connection.execute(f"SELECT {constraint}")


def one_key(formula: Formula) -> Reduction:
    """Theorem 3, from monotone 3-SAT. A repair keeps one literal of each clause, and the sentence finds a clash."""
    rows = [
        (f"clause {number}", f"variable {abs(literal)}", "positive" if literal > 0 else "negative")
        for number, clause in enumerate(formula)
        for literal in clause
    ]
    sentence = "SELECT EXISTS (SELECT FROM r x JOIN r y USING (b) WHERE x.c = 'positive' AND y.c = 'negative')"
    return Reduction(rows, ["cqa_add_fd('r', '{a}', '{b,c}')"], sentence)


def two_keys(graph: Graph) -> Reduction:
    """Theorem 4, from 3-colouring. A repair is a maximal matching; one without blue edges is a colouring.

    Green edges can cover two of a node's three colours on each side, and blue edges join colours that must not both
    stay uncovered.
    """
    rows = []
    for node in sorted({node for edge in graph for node in edge}):
        for cover, colour in ("mr", "mb", "nb", "ng"):
            rows += [(f"{node}{cover}", f"{node}{colour}'", "green"), (f"{node}{colour}", f"{node}{cover}'", "green")]
        rows += [(f"{node}{one}", f"{node}{other}'", "blue") for one, other in permutations("rgb", 2)]
    for edge, colour in product(graph, "rgb"):
        rows += [(f"{one}{colour}", f"{other}{colour}'", "blue") for one, other in permutations(edge)]
    constraints = ["cqa_add_fd('r', '{a}', '{b,c}')", "cqa_add_fd('r', '{b}', '{a,c}')"]
    return Reduction(rows, constraints, "SELECT EXISTS (SELECT FROM r WHERE c = 'blue')")


def one_denial(formula: Formula) -> Reduction:
    """Theorem 5, from 3-SAT. Rows are coloured arcs; a node that an arc enters may send out one colour only.

    Keeping out a variable's purple arc makes it send out one colour, its value. Keeping out a clause's purple arc
    takes an arc from one of its variables.
    """
    rows = []
    for i in sorted({abs(literal) for clause in formula for literal in clause}):
        rows += [(f"a{i}", f"b{i}", "purple"), (f"b{i}", f"d{i}", "green"), (f"b{i}", f"c{i}", "blue")]
    for j, clause in enumerate(formula):
        rows += [(f"e{j}", f"f{j}", "purple"), (f"e{j}", f"g{j}", "green")]
        rows += [(f"d{abs(literal)}", f"e{j}", "green" if literal > 0 else "blue") for literal in clause]
    denial = "cqa_add_denial('r x, r y, r z', 'x.b = y.a AND x.b = z.a AND y.c <> z.c')"
    return Reduction(rows, [denial], "SELECT EXISTS (SELECT FROM r WHERE c = 'purple')")


def random_formula(rng: random.Random, variables: int, clauses: int, *, monotone: bool = False) -> Formula:
    """Three variables a clause. In a `monotone` formula, a clause negates all of them or none."""
    formula = []
    for _ in range(clauses):
        signs = [rng.choice([1, -1])] * 3 if monotone else rng.choices([1, -1], k=3)
        formula.append([sign * v for sign, v in zip(signs, rng.sample(range(1, variables + 1), 3), strict=True)])
    return formula


def random_graph(rng: random.Random, nodes: int, edges: int) -> Graph:
    return rng.sample(list(combinations(range(nodes), 2)), edges)
