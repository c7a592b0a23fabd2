"""Results as text, as the tables of docs/performance.md, and as its plot."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict

from benches.model import OURS, PLAIN, Case
from benches.targets import Result, Results, Target
from harness import ROOT

PAGE = ROOT / "docs/performance.md"
FIGURES = PAGE.with_suffix(".json")
PLOT = PAGE.with_suffix(".svg")


def duration(seconds: float) -> str:
    unit, factor = ("s", 1) if seconds >= 0.9995 else ("ms", 1e3) if seconds >= 0.0009995 else ("µs", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def verdict(target: Target, result: Result, results: Results) -> str:
    try:
        missed = [plan for plan in result.seconds if not target.holds(result, plan, results)]
    except LookupError:
        return "not measured"
    if not result.seconds:
        return "not measured"
    return "met" if not missed else "missed" if len(missed) == len(result.seconds) else f"missed ({missed[0]})"


def _times(result: Result, plan: str) -> list[str]:
    """Each contender's time; after the first, with the extension's time over it."""
    (_, ours), *others = result.seconds[plan].items()
    unfinished = sorted({name for times in result.seconds.values() for name in times} - set(result.seconds[plan]))
    return [
        duration(ours),
        *(f"{name} {duration(time)} ({ours / time:#.3g} ×)" for name, time in others),
        *(f"{name} did not finish" for name in unfinished),
    ]


def _memory(result: Result, name: str) -> str:
    spilled = f" + {result.spilled[name]:.0f} on disk" if name in result.spilled else ""
    return f"{result.megabytes[name]:.0f}{spilled}"


def _of_parts(result: Result) -> str:
    worst, total = max(result.parts, key=result.parts.__getitem__), len(result.parts) + len(result.unanswered)
    return f"{len(result.parts)} of {total}; median {result.median():.2f}, at most {result.parts[worst]:.1f} ({worst})"


def _figures(result: Result) -> list[str]:
    return [f"{name}: {figure:.0f}" for name, figure in result.figures.items()]


def lines(case: Case, results: Results) -> str:
    """One row, for the terminal."""
    result = results[case.name]
    memory = ", ".join(f"{name} {_memory(result, name)}" for name in result.megabytes)
    details = [result.note or f"{result.answers:,} answers; peak MB: {memory or 'unknown'}"]
    details += [f"{plan + ':':9} {', '.join(_times(result, plan))}" for plan in result.seconds]
    details += [_of_parts(result)] if result.parts else []
    details += [f"{part} is not answered: {reason}" for part, reason in result.unanswered.items()]
    details += _figures(result)
    details += [f"{target.text}: {verdict(target, result, results)}" for target in case.targets]
    return "\n    ".join([f"{case.name}: {case.work}", *details])


def _ratios(case: Case, result: Result) -> str:
    if result.note or result.parts:
        return result.note or _of_parts(result)
    if result.figures:
        [(plan, times)] = result.seconds.items()
        return "; ".join([f"{result.ratio(plan):.3g} × {list(times)[1]}", *_figures(result)])
    others = [name for name in list(case.contenders)[1:2] if name != PLAIN]
    ratios = [f"{result.ratio(plan):.3g}" if len(times) > 1 else "–" for plan, times in result.seconds.items()]
    return " × ".join([" / ".join(ratios), *others]) if len(case.contenders) > 1 else ""


def _table(cases: Sequence[Case], results: Results) -> str:
    """A line for each work, and a column for each way to do it."""
    ways = list(dict.fromkeys(case.way for case in cases))
    rows = [["Row", "Work", "Time", *(way or "× plain" for way in ways)], ["---"] * (3 + len(ways))]
    for first in (case for case in cases if case.way == ways[0]):
        alike = [case for case in cases if case is first or (case.way != ways[0] and case.work == first.work)]
        result = results[first.name]
        time = duration(result.ours(next(iter(result.seconds)))) if result.seconds else ""
        rows.append([f"`{first.name}`", first.work, time, *(_ratios(case, results[case.name]) for case in alike)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _plot(cases: Sequence[Case], results: Results) -> str:
    """Draws the sweep of `LIMIT`, and says what its greatest ratio and step are."""
    import matplotlib
    from matplotlib.figure import Figure

    times = {int(case.name.partition("-")[2]): results[case.name].seconds["defaults"] for case in cases}
    matplotlib.rcParams.update({"svg.hashsalt": "cqa_ext", "svg.fonttype": "none", "font.size": 9})
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, label, colour in (OURS, "cqa_answers", "#1f5f8b"), (PLAIN, "the plain query", "#999999"):
        axes.loglog(list(times), [1e3 * time[name] for time in times.values()], ".-", color=colour, label=label)
    axes.set(xlabel="LIMIT", ylabel="milliseconds")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(PLOT, metadata={"Date": None, "Creator": None})
    ratios = [time[OURS] / time[PLAIN] for time in times.values()]
    step = max(after / before for before, after in zip(ratios, ratios[1:], strict=False))
    return (
        f"![The time of a page over its length]({PLOT.name})\n\nThe ratio stays between {min(ratios):.1f} and "
        f"{max(ratios):.1f}, and grows by at most {step:.2f} × when the page doubles."
    )


def recorded() -> dict[str, Result]:
    """The figures of the last `--write` of each row."""
    stored = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    return {name: Result(**figures) for name, figures in stored.items()}


def write(kinds: Mapping[str, Sequence[Case]], measured: Results, machine: str) -> None:
    """Records the rows that were measured, and rewrites the page and its plot. The other rows keep their figures.

    In the page, `<!-- kind -->` stands for all rows of a kind, and `<!-- kind: name name -->` for some of them.
    """
    results = recorded() | dict(measured)
    kinds = {kind: [case for case in cases if case.name in results] for kind, cases in kinds.items()}
    names = [case.name for cases in kinds.values() for case in cases]
    rows = (f" {json.dumps(name)}: {json.dumps(asdict(results[name]))}" for name in names)
    FIGURES.write_text("{\n" + ",\n".join(rows) + "\n}\n")

    def part(kind: str, chosen: Sequence[str]) -> str:
        if kind == "machine":
            return machine
        cases = kinds.get(kind, [])
        works = {case.work for case in cases if case.name in chosen}
        cases = [case for case in cases if not chosen or case.work in works]
        return (_plot if kind == "sweep" else _table)(cases, results) if cases else ""

    def rewritten(found: re.Match[str]) -> str:
        kind, _, chosen = found[1].partition(":")
        return f"<!-- {found[1]} -->\n{part(kind, chosen.split())}\n<!-- end -->"

    PAGE.write_text(re.sub(r"(?s)<!-- ([\w: -]+?) -->.*?<!-- end -->", rewritten, PAGE.read_text()))
