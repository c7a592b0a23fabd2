"""A seed, and everything that is drawn from it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from differential import shapes
from differential.aggregates import aggregate_query
from differential.dice import Dice
from differential.instances import random_instance
from differential.query import Query
from differential.schema import Instance, Layout

# Creating tables costs more than querying them, so consecutive seeds share an instance.
SEEDS_PER_INSTANCE = 6
CANDIDATES = 6
# The values of cqa.debug_paths; at most one of each line is set.
PATHS = [
    ("scan", "probe"),
    ("hashed", "screened", "correlated"),
    ("search", "solver"),
    ("pairs",),
    ("copy", "statements"),
]

_KINDS: Mapping[str, Callable[[Dice, Instance], Query]] = {
    "tree": shapes.tree,
    "whole_table": shapes.whole_table,
    "enumerated": shapes.enumerated,
    "sentence": shapes.sentence,
    "aggregate": aggregate_query,
    "theorem_1": shapes.ground_sentence,
    "theorem_2": shapes.one_table,
    "key_join": shapes.key_join,
}


@dataclass(frozen=True)
class Case:
    seed: int
    instance: Instance
    query: Query
    paths: tuple[str, ...]
    features: frozenset[str]
    # Whether arguments carry their types, and whether results come through a column list instead of as jsonb.
    typed_arguments: bool
    column_list: bool

    @property
    def constrained_tables(self) -> set[str]:
        """The tables with constraints that the query reads."""
        names = set(re.findall(r"\w+", self.query.sql))
        names.update(table for view in self.instance.views if view.name in names for table in view.tables)
        return {
            table.name
            for table in self.instance.tables
            if self.instance.constraints_on(table.name)
            and (table.name in names or (table.layout is Layout.PARTITIONED and names.intersection(table.parts)))
        }


@lru_cache(maxsize=2)
def _instance(number: int) -> tuple[Instance, frozenset[str]]:
    dice = Dice(f"instance {number}")
    instance = random_instance(dice)
    return replace(instance, tracked=dice.maybe("tracked", 0.3)), frozenset(dice.features)


def _has(case: Case, features: Sequence[str]) -> bool:
    return all((wanted.removeprefix("no-") in case.features) != wanted.startswith("no-") for wanted in features)


def candidates(seed: int, features: Sequence[str] = ()) -> Iterator[Case]:
    """Some queries of one kind on one instance, with all the `features`; `no-NAME` asks for the lack of one.

    Most random queries return the same on every repair. The runner takes the first candidate that does not.
    """
    instance, instance_features = _instance(seed // SEEDS_PER_INSTANCE)
    dice = Dice(f"query {seed}")
    weights = {"tree": 10.0, "whole_table": 0.3, "enumerated": 3, "sentence": 2, "aggregate": 5, "theorem_1": 1.5}
    if "only_keys" in instance_features:
        weights |= {"key_join": 18, "theorem_2": 3}
    elif "one_dependency_each" in instance_features:
        weights |= {"theorem_2": 12}
    elif instance_features & {"declared_keys", "referenced_keys"}:
        weights |= {"key_join": 6, "theorem_2": 10}
    kind = dice.weighted(weights)
    forcing = dice.chance(0.8)
    paths = tuple(dice.choice(line) for line in PATHS if forcing and dice.chance(0.3 * len(line)))
    # No table is so large that its tracking would be used by choice.
    paths += ("tracked",) * instance.tracked
    for _ in range(1 if dice.chance(0.1) or "consistent" in instance_features else CANDIDATES):
        dice.features = {kind, *paths, *instance_features}
        query = _KINDS[kind](dice, instance)
        case = Case(seed, instance, query, paths, frozenset(dice.features), dice.chance(0.5), dice.chance(0.7))
        if _has(case, features):
            yield case


def select_seeds(first: int, count: int, features: Sequence[str]) -> list[int]:
    """The first `count` seeds that have a candidate with all the features."""
    seeds: list[int] = []
    seed = first
    while len(seeds) < count:
        if not features or any(candidates(seed, features)):
            seeds.append(seed)
        seed += 1
        if seed - (seeds[-1] if seeds else first) > 3000:
            raise ValueError(f"no case among 3,000 has the features {', '.join(features)}")
    return seeds
