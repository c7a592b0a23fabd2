"""Newest wins, beside the SQL that people write for it."""

from __future__ import annotations

from collections.abc import Iterator

from benches.model import OURS, PLAIN, Case, Size, call, sql
from benches.tables import Tables
from benches.targets import at_most


def cases(size: Size) -> Iterator[Case]:
    data = Tables(size, "r").dataset("newest", ["cqa_prefer('r', 'updated_at')"])
    for name, work, ours, columns in (
        ("newest", "newest wins", call("SELECT k, a, b FROM r", "k int, a int, b int"), "k, a, b"),
        ("repair", "`cqa_repair` when newest wins", "SELECT * FROM cqa_repair(NULL::r)", "*"),
    ):
        plain = sql(f"SELECT DISTINCT ON (k) {columns} FROM r ORDER BY k, updated_at DESC")
        yield Case(name, f"{work}; plain is `DISTINCT ON`", data, {OURS: sql(ours), PLAIN: plain}, [at_most(1.5)])
