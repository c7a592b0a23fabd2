"""Queries on a certain view beside the same on its table. 2% of the keys have a second row."""

from __future__ import annotations

import random
from collections.abc import Iterator

from benches.model import OURS, PLAIN, Case, Dataset, Size, Statements
from benches.rows.repaired import Batch, answers_on, two_in_a_hundred, with_primary_keys
from benches.targets import at_most

_STATEMENTS = 300
_VIEW = "SELECT k, a, b FROM r"
_CERTAIN = "SELECT k, min(a) AS a, min(b) AS b FROM r GROUP BY k HAVING min(a) = max(a) AND min(b) = max(b)"


def _case(name: str, work: str, data: Dataset, batch: Batch) -> Case:
    plain = [(text.replace("sure", "r"), values) for text, values in batch]
    contenders = {OURS: Statements(batch), PLAIN: Statements(plain, exact=False)}
    return Case(name, work, data, contenders, [at_most(3)], lambda on: answers_on({"sure": _CERTAIN}, batch, on))


def cases(size: Size) -> Iterator[Case]:
    tables, dice = two_in_a_hundred(size), random.Random(size.seed)
    data = with_primary_keys(tables, "views", [f"cqa_create_view('sure', '{_VIEW}')"])

    def key() -> str:
        return str(dice.randrange(tables.keys))

    def ten_keys() -> str:
        return ", ".join(f"({key()})" for _ in range(10))

    for name, work, query in (
        ("lookup", "a lookup by key", lambda: f"SELECT k, a, b FROM sure WHERE k = {key()}"),
        ("join", "a join to ten keys", lambda: f"SELECT k, a, b FROM (VALUES {ten_keys()}) t(n) JOIN sure ON k = n"),
        ("page", "the first 20 rows by key", lambda: "SELECT k, a, b FROM sure ORDER BY k LIMIT 20"),
        ("next", "20 rows after a key", lambda: f"SELECT k, a, b FROM sure WHERE k > {key()} ORDER BY k LIMIT 20"),
        ("max", "the greatest key", lambda: "SELECT max(k) FROM sure"),
        ("exists", "`EXISTS`", lambda: "SELECT EXISTS (SELECT FROM sure)"),
    ):
        yield _case(f"view-{name}", f"a certain view: {work}", data, [(query(), ()) for _ in range(_STATEMENTS)])
