"""TPC-H and TPC-DS as published. A row has a part for each query."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from benches.model import OURS, PLAIN, SERIAL, Case, Dataset, Size, call, sql
from benches.repairs import around_both_repairs, in_both_repairs, of_the_first_repair
from benches.suite_data import TPCDS, TPCH, Duplicates, Suite, columns_of, names_in, range_columns_of
from benches.targets import Target, answers, median_within, none_over
from harness import Connection

# The queries of TPC-H whose select list has no aggregate.
_WITHOUT_AGGREGATES = (2, 15, 20)

Part = Callable[[Dataset, int, str, Connection], Case | None]


def _part(data: Dataset, number: int, query: str, ours: str) -> Case:
    return Case(f"query {number}", "", data, {OURS: sql(ours), PLAIN: sql(query, exact=False)}, [], plans=SERIAL)


def _answers(verify: Callable[..., None] | None, data: Dataset, number: int, query: str, on: Connection) -> Case:
    part = _part(data, number, query, call(query, columns_of(on, query)))
    return replace(part, verify=verify and partial(verify, query))


def _ranges(data: Dataset, number: int, query: str, connection: Connection) -> Case | None:
    if number in _WITHOUT_AGGREGATES:
        return None
    columns = range_columns_of(connection, query)
    part = _part(data, number, query, call(query, columns, "cqa_ranges"))
    return replace(part, verify=partial(around_both_repairs, query, names_in(columns)))


def _row(name: str, work: str, suite: Suite, data: Dataset, part: Part, targets: Sequence[Target]) -> Case:
    def parts(connection: Connection) -> list[Case]:
        made = (part(data, number, query, connection) for number, query in suite.queries().items())
        return [case for case in made if case]

    return Case(name, work, data, {}, targets, parts=parts)


def cases(size: Size) -> Iterator[Case]:
    tenth = replace(size, scale=size.scale / 10)
    differing, decided = partial(_answers, in_both_repairs), partial(_answers, of_the_first_repair)
    for suffix, scale, at in ("", "0.1", tenth), ("-1", "1", size):
        data, targets = TPCH.dataset(at, Duplicates.DIFFERING), [answers(22), median_within(2), none_over(10)]
        yield _row(f"suite-h{suffix}", f"TPC-H at scale {scale}", TPCH, data, differing, targets)
        yield _row(f"suite-h{suffix}-ranges", "the same by `cqa_ranges`", TPCH, data, _ranges, [answers(19)])
    data = TPCH.dataset(tenth, Duplicates.DIFFERING, with_references=True)
    work = "TPC-H at scale 0.1 with its foreign keys and 0.1% orphans"
    yield _row("suite-h-references", work, TPCH, data, partial(_answers, None), [answers(22)])
    data = TPCDS.dataset(tenth, Duplicates.DIFFERING)
    yield _row("suite-ds", "TPC-DS at scale 0.1", TPCDS, data, differing, [answers(90), median_within(3)])
    for suite, name, label, count in (TPCH, "h", "TPC-H", 22), (TPCDS, "ds", "TPC-DS", 99):
        for kind, note in (Duplicates.RANKED, "a preference decides"), (Duplicates.COPIES, "duplicates are copies"):
            work, targets = f"{label} at scale 0.1, where {note}", [answers(count), median_within(1.25), none_over(3)]
            yield _row(f"suite-{name}-{kind.value}", work, suite, suite.dataset(tenth, kind), decided, targets)


def tracked(size: Size) -> Iterator[Case]:
    tenth, decided = replace(size, scale=size.scale / 10), partial(_answers, of_the_first_repair)
    for suite, name, label in (TPCH, "h", "TPC-H"), (TPCDS, "ds", "TPC-DS"):
        data = suite.dataset(tenth, Duplicates.RANKED)
        calls = [*data.constraints, "cqa_track(name) FROM cqa_constraints"]
        data = replace(data, name=f"tracked {data.name}", constraints=calls)
        work = f"{label} at scale 0.1, where a preference decides, tracked beside a writer"
        targets = [median_within(1.3), none_over(10)]
        row = _row(f"track-suite-{name}", work, suite, data, decided, targets)
        # Any commit ends what a connection remembers of the last statement's conflicts.
        yield replace(row, writer="SELECT pg_current_xact_id()")
