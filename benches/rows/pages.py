"""Pages and lookups, by `cqa_answers`, in mode `certain` and through a view. A time is that of one statement."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from benches.measure import Failure
from benches.model import DEFAULTS, OURS, PLAIN, Answers, Case, Dataset, Size, Statements, call
from benches.tables import Tables
from benches.targets import Target, at_most, ratio_within
from harness import Connection

# Each view, with the query that it stands for and its certain answers in plain SQL. Every reference has a match.
_VIEWS: Mapping[str, tuple[str, str]] = {
    "items": ("SELECT k, a FROM r", "SELECT k, min(a) AS a FROM r GROUP BY k HAVING min(a) = max(a)"),
    "changes": (
        "SELECT k, updated_at FROM r",
        "SELECT k, min(updated_at) AS updated_at FROM r GROUP BY k HAVING count(*) = 1",
    ),
    "joined": (
        "SELECT r.k, s.a FROM r JOIN s ON r.fk = s.k",
        "SELECT r.k, min(s.a) AS a FROM r JOIN s ON r.fk = s.k GROUP BY r.k HAVING min(s.a) = max(s.a)",
    ),
}
_IN_THE_MODE = {"cqa.mode": "certain"}

# Each connection then loads the library, without which the mode has no effect.
_LOAD = "cqa_set_mode('off', current_user::regrole)"

# The lengths of the pages in the sweep.
SWEEP = [2**power for power in range(21)]


@dataclass(frozen=True)
class _Work:
    """A query over one of the views, which it calls `{}`."""

    name: str
    work: str
    query: str
    factor: float
    view: str = "items"
    columns: str = "k int, a int"
    repeats: int = 100


def _dataset(size: Size) -> Dataset:
    views = [f"cqa_create_view('{name}', '{query}')" for name, (query, _) in _VIEWS.items()]
    tables = Tables(size, dirty=0.04).dataset("pages", [*views, _LOAD])

    def fill(connection: Connection) -> None:
        tables.fill(connection)
        connection.execute("CREATE INDEX ON r (updated_at)")

    return replace(tables, fill=fill)


def _check(work: _Work) -> Callable[[Connection], Answers]:
    def rows(connection: Connection) -> Answers:
        found = connection.execute(work.query.format(f"({_VIEWS[work.view][1]})")).fetchall()
        return found if work.repeats == 1 else [(number, *row) for number in range(work.repeats) for row in found]

    return rows


def _case(dataset: Dataset, work: _Work, way: str, targets: Sequence[Target]) -> Case:
    query = work.query.format(f"({_VIEWS[work.view][0]})")
    text = {"": call(query, work.columns), "mode": query, "view": work.query.format(work.view)}[way]
    contenders = {
        OURS: Statements([(text, ())] * work.repeats, _IN_THE_MODE if way == "mode" else {}),
        PLAIN: Statements([(query, ())] * work.repeats, exact=False),
    }
    label = {"": "`cqa_answers`", "mode": "mode `certain`", "view": "a view"}[way]
    name = f"{work.name}-{way}".strip("-")
    return Case(name, work.work, dataset, contenders, targets, _check(work), plans=DEFAULTS, way=label)


def _works(size: Size) -> Iterator[_Work]:
    middle, by_key = size.of(500_000), "SELECT * FROM {} v ORDER BY k"
    yield _Work("page-20", "`ORDER BY k LIMIT 20`", f"{by_key} LIMIT 20", 3)
    yield _Work("page-100", "`LIMIT 100`", f"{by_key} LIMIT 100", 5)
    yield _Work("page-1000", "`LIMIT 1000`", f"{by_key} LIMIT 1000", 5)
    yield _Work("page-offset", "`LIMIT 20 OFFSET 200`", f"{by_key} LIMIT 20 OFFSET 200", 5)
    yield _Work("page-descending", "`ORDER BY k DESC LIMIT 100`", f"{by_key} DESC LIMIT 100", 5)
    newest = "SELECT * FROM {} v ORDER BY updated_at DESC LIMIT 100"
    yield _Work("page-other", "100 rows by another column", newest, 5, "changes", "k int, updated_at timestamp")
    after = f"SELECT * FROM {{}} v WHERE k > {middle} ORDER BY k LIMIT 100"
    yield _Work("page-after", "100 rows after a key", after, 5)
    yield _Work("page-join", "100 rows of a join", f"{by_key} LIMIT 100", 5, "joined")
    yield _Work("page-unindexed", "20 rows, sorted without an index", "SELECT * FROM {} v ORDER BY a, k LIMIT 20", 3,
                repeats=1)  # fmt: skip
    yield _Work("page-key", "`WHERE k = 77`", "SELECT * FROM {} v WHERE k = 77", 3)
    keys = ", ".join(f"({size.of(90_000) * number})" for number in range(10))
    ten = f"SELECT v.* FROM (VALUES {keys}) asked(k) JOIN {{}} v USING (k)"
    yield _Work("page-keys", "joined to ten keys", ten, 3)
    yield _Work("page-ends", "`min` and `max`", "SELECT min(k), max(k) FROM {} v", 3, columns="low int, high int")
    yield _Work("page-exists", "`EXISTS`", "SELECT EXISTS (SELECT FROM {} v WHERE k > 77)", 3, columns="found boolean")


def _any_twenty(repeats: int, connection: Connection, answers: Answers) -> None:
    """Without an order, any twenty certain answers are right."""
    certain = set(connection.execute(_VIEWS["items"][1]))
    if len({row for row in answers if row[1:] in certain}) != 20 * repeats:
        raise Failure("a page does not hold twenty certain answers")


def cases(size: Size) -> Iterator[Case]:
    dataset = _dataset(size)
    for work in _works(size):
        yield from (_case(dataset, work, way, [at_most(work.factor)]) for way in ("", "mode", "view"))
    work = _Work("page-any", "`LIMIT 20` without an order", "SELECT * FROM {} v LIMIT 20", 3)
    for way in ("", "mode", "view"):
        yield replace(_case(dataset, work, way, [at_most(3)]), check=None, verify=partial(_any_twenty, work.repeats))


def sweep(size: Size) -> Iterator[Case]:
    dataset = _dataset(size)
    for limit in SWEEP:
        query = f"SELECT * FROM {{}} v ORDER BY k LIMIT {limit}"
        work = _Work(f"sweep-{limit}", f"`LIMIT {limit}`", query, 5, repeats=max(1, min(100, 2**15 // limit)))
        steps = [ratio_within(2, f"sweep-{limit // 2}")] if limit > 1 else []
        yield _case(dataset, work, "", [at_most(5), *steps])
