"""Results as text, as the table of docs/performance.md, and as its plot."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import asdict

from benches.model import PLAIN, Case
from benches.targets import PLANS, Result, Results, Target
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
    return "met" if not missed else "**missed**" if len(missed) == len(result.seconds) else f"**missed** ({missed[0]})"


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


def lines(case: Case, results: Results) -> str:
    """One row, for the terminal."""
    result = results[case.name]
    memory = ", ".join(f"{name} {_memory(result, name)}" for name in result.megabytes)
    details = [result.note or f"{result.answers:,} answers; peak MB: {memory or 'unknown'}"]
    details += [f"{plan + ':':9} {', '.join(_times(result, plan))}" for plan in result.seconds]
    details += [f"{target.text}: {verdict(target, result, results).replace('*', '')}" for target in case.targets]
    return "\n    ".join([f"{case.name}: {case.work}", *details])


def _table(cases: Sequence[Case], results: Results) -> str:
    rows = [["Row", "Work", "Serial plans", "Defaults", "Peak MB", "Target"], ["---"] * 6]
    for case in cases:
        result = results[case.name]
        times = [result.note or "<br>".join(_times(result, plan)) for plan in PLANS]
        memory = "<br>".join(_memory(result, name) for name in result.megabytes)
        targets = "<br>".join(f"{target.text}: {verdict(target, result, results)}" for target in case.targets)
        rows.append([f"`{case.name}`", case.work, *times, memory, targets])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _plot(cases: Sequence[Case], results: Results) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    shown = [case for case in cases if list(case.contenders)[1:2] == [PLAIN] and results[case.name].seconds]
    matplotlib.rcParams.update({"svg.hashsalt": "cqa_ext", "svg.fonttype": "none", "font.size": 9})
    figure = Figure(figsize=(7.5, 1.2 + 0.26 * len(shown)), layout="constrained")
    axes = figure.subplots()
    for offset, plan, colour, ink in zip((-0.2, 0.2), PLANS, ("#1f5f8b", "#9cc3de"), ("white", "black"), strict=True):
        figures = enumerate(results[case.name] for case in shown)
        ratios = {row + offset: result.ratio(plan) for row, result in figures if PLAIN in result.seconds[plan]}
        axes.barh(list(ratios), list(ratios.values()), 0.4, color=colour, label=plan)
        for place, ratio in ratios.items():
            axes.text(0.06, place, f"{ratio:.2f}", color=ink, fontsize=6.5, verticalalignment="center_baseline")
    limits = [(target.ratio, row) for row, case in enumerate(shown) for target in case.targets if target.ratio]
    axes.scatter([x for x, _ in limits], [y for _, y in limits], 170, "#c0392b", marker="|", label="target", zorder=3)
    axes.axvline(1, color="grey", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(shown)), [case.name for case in shown])
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.set_xlabel("time of the exact result ÷ time of the plain query")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


def write(cases: Sequence[Case], measured: Results, machine: str) -> None:
    """Puts the rows that were measured into the page and its plot. The other rows keep their figures."""
    stored = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    results = {name: Result(**figures) for name, figures in stored.items()} | dict(measured)
    cases = [case for case in cases if case.name in results]
    rows = (f" {json.dumps(case.name)}: {json.dumps(asdict(results[case.name]))}" for case in cases)
    FIGURES.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    generated = f"\n{machine}\n\n{_table(cases, results)}\n"
    PAGE.write_text(re.sub(r"(?s)(?<=<!-- results -->).*(?=<!-- end -->)", lambda _: generated, PAGE.read_text()))
    _plot(cases, results)
