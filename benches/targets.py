"""The figures of a run, and the targets that they are held to."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

# The settings under which every row runs.
PLANS: Mapping[str, Mapping[str, str]] = {"serial": {"max_parallel_workers_per_gather": "0"}, "defaults": {}}


@dataclass
class Result:
    """One row's figures. In each mapping the extension comes first."""

    # By plan, then by contender. Contenders that did not finish are left out.
    seconds: dict[str, dict[str, float]] = field(default_factory=dict)
    # The peak of each SQL contender's private memory under a serial plan.
    megabytes: dict[str, float] = field(default_factory=dict)
    # The temporary files that each writes under a serial plan, in megabytes, if it writes any.
    spilled: dict[str, float] = field(default_factory=dict)
    answers: int | None = None
    # Why there are no figures.
    note: str | None = None
    # For a row of many queries: the ratio of each that was answered, and the reason of each other.
    parts: dict[str, float] = field(default_factory=dict)
    unanswered: dict[str, str] = field(default_factory=dict)
    # What an experiment has measured besides times, by name.
    figures: dict[str, float] = field(default_factory=dict)

    def median(self) -> float:
        return statistics.median(self.parts.values())

    def ours(self, plan: str) -> float:
        return next(iter(self.seconds[plan].values()))

    def ratio(self, plan: str) -> float:
        """The extension's time over that of the second contender."""
        return self.ours(plan) / list(self.seconds[plan].values())[1]


Results = Mapping[str, Result]


@dataclass(frozen=True)
class Target:
    """`holds` takes the row's result, a plan and all results. It raises `LookupError` when a figure is missing."""

    text: str
    holds: Callable[[Result, str, Results], bool]


def at_most(factor: float, contender: str = "plain") -> Target:
    return Target(
        f"≤ {factor:g} × {contender}",
        lambda result, plan, _: result.ours(plan) <= factor * result.seconds[plan][contender],
    )


def faster(factor: float, label: str, *contenders: str) -> Target:
    """Against the quickest of `contenders`, or else the one called `label`."""

    def holds(result: Result, plan: str, _: Results) -> bool:
        return factor * result.ours(plan) <= min(result.seconds[plan][name] for name in contenders or [label])

    text = f"faster than {label}" if factor == 1 else f"≥ {factor:g} × faster than {label}"
    return Target(text, holds)


def under(seconds: float) -> Target:
    text = f"under {seconds:g} s" if seconds >= 1 else f"under {1000 * seconds:g} ms"
    return Target(text, lambda result, plan, _: result.ours(plan) < seconds)


def under_memory(megabytes: int) -> Target:
    return Target(f"under {megabytes} MB", lambda result, *_: list(result.megabytes.values())[0] < megabytes)


def time_within(factor: float, row: str) -> Target:
    return Target(
        f"≤ {factor:g} × the time of `{row}`",
        lambda result, plan, results: result.ours(plan) <= factor * results[row].ours(plan),
    )


def ratio_within(factor: float, row: str) -> Target:
    return Target(
        f"≤ {factor:g} × the ratio of `{row}`",
        lambda result, plan, results: result.ratio(plan) <= factor * results[row].ratio(plan),
    )


def answers(count: int) -> Target:
    return Target(f"{count} answered", lambda result, *_: len(result.parts) >= count)


def median_within(factor: float) -> Target:
    return Target(f"median ≤ {factor:g}", lambda result, *_: result.median() <= factor)


def none_over(factor: float) -> Target:
    return Target(f"none over {factor:g}", lambda result, *_: max(result.parts.values()) <= factor)
