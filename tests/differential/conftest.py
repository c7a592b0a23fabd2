"""Prints how much the differential test reached, summed over its batches."""

from collections import Counter

import pytest


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    total: Counter[str] = Counter()
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        total.update(dict(report.user_properties).get("tally", {}))
    if total:
        terminalreporter.write_sep("-", "differential test")
        terminalreporter.write_line("; ".join(f"{name}: {count}" for name, count in sorted(total.items())))
