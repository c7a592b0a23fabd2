"""Seeded random choices, which remember the features of what was drawn."""

from __future__ import annotations

import random
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import TypeVar

from differential.schema import Value

T = TypeVar("T")

# Few values, so that rows collide and joins match. Equal numerics come in several spellings.
DOMAINS: Mapping[str, Sequence[Value]] = {
    "a": [Decimal(n) for n in (1, 1, 2, 2, 3)],
    "b": [Decimal(n) for n in (1, 1, 1, 2, 2, 2, 3, 3, 0, -2)],
    "c": ["x", "x", "y", "y", "z"],
    "d": [Decimal(n) for n in ("1.0", "1.00", "1", "2", "2.0", "2.5", "2.50", "-1.25")],
}


class Dice(random.Random):
    """A feature is a name by which cases can be selected and counted."""

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self.features: set[str] = set()

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def weighted(self, weights: Mapping[T, float]) -> T:
        return self.choices(list(weights), list(weights.values()))[0]

    def feature(self, weights: Mapping[str, float]) -> str:
        """A weighted choice that is remembered as a feature."""
        choice = self.weighted(weights)
        self.features.add(choice)
        return choice

    def maybe(self, feature: str, probability: float) -> bool:
        """A chance that, when it comes true, is remembered as a feature."""
        if not self.chance(probability):
            return False
        self.features.add(feature)
        return True

    def value(self, column: str) -> Value:
        """A value of the column, never NULL."""
        return self.choice(DOMAINS[column])
