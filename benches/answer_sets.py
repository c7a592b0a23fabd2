"""Repairs as the stable models of a logic program, for clingo. Each program derives `keep(Row)`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import clingo

# `side(Dependency, Row, Left, Right)` gives the rows. Classes exclude each other, so no pair of rows is grounded.
DEPENDENCIES = """
    chosen(F, L, R) :- keep(I), side(F, I, L, R).
    class(F, L, R) :- side(F, _, L, R).
    beaten(F, L, R) :- class(F, L, R), chosen(F, L, S), S != R.
    out(I) :- side(F, I, L, R), beaten(F, L, R).
    keep(I) :- row(I), not out(I).
"""

# The denial of Theorem 5, over `r(Row, A, B, C)`: a node that an arc enters sends out one colour only.
ONE_COLOUR = """
    { keep(I) } :- row(I).
    entered(N) :- keep(I), r(I, _, N, _).
    sends(N, C) :- keep(I), r(I, N, _, C).
    mixed(N) :- sends(N, C), sends(N, D), C < D.
    :- entered(N), mixed(N).
    blocked(I) :- r(I, _, N, _), mixed(N).
    blocked(I) :- r(I, N, _, C), entered(N), sends(N, D), C != D.
    :- row(I), not keep(I), not blocked(I).
"""


class Facts:
    """A table as facts, with a number for each value."""

    def __init__(self, rows: Sequence[dict[str, Any]]) -> None:
        self.rows = rows
        self.values: list[Any] = []
        self._numbers: dict[Hashable, int] = {}
        self.text = f"row(0..{len(rows) - 1}).\n"

    def number(self, value: Hashable) -> int:
        if value not in self._numbers:
            self._numbers[value] = len(self.values)
            self.values.append(value)
        return self._numbers[value]

    def add(self, predicate: str, *columns: Sequence[str]) -> None:
        """Adds `predicate(Row, ...)`, with one further argument for each list of columns."""
        for index, row in enumerate(self.rows):
            values = ",".join(str(self.number(tuple(row[name] for name in names))) for names in columns)
            self.text += f"{predicate}({index},{values}).\n"

    def add_dependencies(self, dependencies: Sequence[tuple[Sequence[str], Sequence[str]]]) -> None:
        """Adds `side`, and the program that it is for."""
        for number, sides in enumerate(dependencies):
            for index, row in enumerate(self.rows):
                left, right = (tuple(row[name] for name in side) for side in sides)
                if None not in left:
                    self.text += f"side({number},{index},{self.number(left)},{self.number(right)}).\n"
        self.text += DEPENDENCIES


def _ground(program: str, *options: str) -> clingo.Control:
    control = clingo.Control(["--warn=none", *options])
    control.add(program)
    control.ground()
    return control


def consequences(program: str, mode: str = "cautious") -> list[int]:
    """The numbers N for which `answer(N)` is in every model, or in some if `mode` is `brave`."""
    last: list[clingo.Symbol] = []

    def remember(model: clingo.Model) -> None:
        last[:] = model.symbols(shown=True)

    _ground(f"{program} #show answer/1.", f"--enum-mode={mode}", "--models=0").solve(on_model=remember)
    return [symbol.arguments[0].number for symbol in last]


def least_cost(program: str) -> int:
    """The proven optimum of a program with one `#minimize`."""
    costs = []
    _ground(program, "--opt-strategy=usc").solve(on_model=lambda model: costs.append(sum(model.cost)))
    return costs[-1]
