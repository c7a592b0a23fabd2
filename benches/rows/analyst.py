"""An analyst's twenty reports on a shop's data with 1% of duplicate keys, from ../shared/data/analyst_queries.sql."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import psycopg

from benches.measure import Failure
from benches.model import OURS, PLAIN, SERIAL, Case, Dataset, Size, call, sql
from benches.repairs import around_both_repairs, in_both_repairs
from benches.suite_data import columns_of, names_in, range_columns_of
from benches.targets import Result, Target, answers, median_within, none_over, time_within
from harness import ROOT, Connection, Database

_SCRIPT = ROOT.parent / "shared/data/analyst_queries.sql"
_ABSENT = "the analyst's reports are not in ../shared/data"
_TABLES = ("customer", "orders", "event", "staff")
# The number of orders and of events, as the script has it.
_ROWS = 50_000

# The reports that are also run on more rows, by their rows' names: the report, the work, and its columns.
_SCALED = {
    "analyst-running": (
        "running_revenue_by_day",
        "running revenue by day",
        "day date, so_far_min numeric, so_far_max numeric",
    ),
    "analyst-growth": (
        "year_over_year_growth",
        "year-over-year growth",
        "month date, growth_min numeric, growth_max numeric",
    ),
}
# Queries whose ranges are out of reach, each for another reason.
_REFUSED = [
    "SELECT corr(quantity, amount) FROM orders",
    "SELECT status, bit_xor(amount::int) FROM orders GROUP BY 1",
    "SELECT day, sum(sum(amount::float8)) OVER (ORDER BY day) FROM orders GROUP BY 1",
    "SELECT day, sum(sum(amount)) OVER (ORDER BY day ROWS 400 PRECEDING EXCLUDE CURRENT ROW) FROM orders GROUP BY 1",
    "SELECT kind, max(length(visitors)) FROM (SELECT kind, string_agg(id::text, ',' ORDER BY id) AS visitors "
    "FROM event GROUP BY 1) listed GROUP BY 1",
]


@dataclass(frozen=True)
class Report:
    query: str
    has_ranges: bool


def _reports() -> dict[str, Report]:
    found = re.findall(r"^-- name: (\w+)\n(-- ranges\n)?(.*?);$", _SCRIPT.read_text(), re.MULTILINE | re.DOTALL)
    return {name: Report(query, bool(ranges)) for name, ranges, query in found}


def _fill(rows: int, connection: Connection) -> None:
    """The script's tables, and two of their repairs: that of each key's first row, and that of its last."""
    tables = _SCRIPT.read_text().partition("SELECT cqa_add_key")[0]
    connection.execute(tables.replace(f"generate_series(1, {_ROWS})", f"generate_series(1, {rows})"))
    for schema, direction in ("first_rows", "ASC"), ("second_rows", "DESC"):
        connection.execute(f"CREATE SCHEMA {schema}")
        for table in _TABLES:
            kept = f"SELECT DISTINCT ON (id) * FROM public.{table} ORDER BY id, ctid {direction}"
            connection.execute(f"CREATE TABLE {schema}.{table} AS {kept}")


def _dataset(rows: int) -> Dataset:
    keys = [f"cqa_add_key('{table}', 'id')" for table in _TABLES]
    return Dataset(f"analyst {rows}", partial(_fill, rows), keys, absent=None if _SCRIPT.exists() else _ABSENT)


def _case(name: str, work: str, data: Dataset, query: str, range_columns: str | None, columns: str = "") -> Case:
    if range_columns:
        names = names_in(range_columns)
        ours, verify = call(query, range_columns, "cqa_ranges"), partial(around_both_repairs, query, names)
    else:
        ours, verify = call(query, columns), partial(in_both_repairs, query)
    return Case(name, work, data, {OURS: sql(ours), PLAIN: sql(query, exact=False)}, [], verify=verify, plans=SERIAL)


def _parts(data: Dataset, connection: Connection) -> list[Case]:
    parts = []
    for name, report in _reports().items():
        ranges = range_columns_of(connection, report.query) if report.has_ranges else None
        parts.append(_case(name, "", data, report.query, ranges, columns_of(connection, report.query)))
    return parts


def _refusals(database: Database) -> Result:
    """The times of the query whose refusal takes longest."""
    times = []
    with database.connect() as connection:
        connection.execute("SET max_parallel_workers_per_gather = 0")
        for query in _REFUSED:
            started = time.perf_counter()
            connection.execute(query)
            plain, started = time.perf_counter() - started, time.perf_counter()
            try:
                connection.execute("SELECT cqa_ranges(%s)", [query])
            except psycopg.errors.ProgramLimitExceeded:
                times.append((time.perf_counter() - started, plain))
            else:
                raise Failure(f"this is answered: {query}")
    ours, plain = max(times)
    return Result({"serial": {OURS: ours, PLAIN: plain}}, answers=0)


def cases(size: Size) -> Iterator[Case]:
    data = _dataset(size.of(_ROWS))
    targets = [answers(19), median_within(2.5), none_over(20)]
    yield Case("analyst", "an analyst's twenty reports", data, {}, targets, parts=partial(_parts, data))
    soon = Target(
        "within 2 s, or 20 × plain", lambda result, plan, _: result.ours(plan) <= 2 or result.ratio(plan) <= 20
    )
    work = f"the slowest of {len(_REFUSED)} refusals"
    yield Case("analyst-refusals", work, data, {}, [soon], plans=SERIAL, experiment=_refusals)
    for name, (report, work, columns) in _SCALED.items():
        query = _reports()[report].query if _SCRIPT.exists() else ""
        for way, suffix, rows in ("50,000 orders", "", _ROWS), ("500,000 orders", "-500k", 10 * _ROWS):
            case = _case(name + suffix, work, _dataset(size.of(rows)), query, f"{columns}, certain boolean")
            yield replace(case, way=way, targets=[time_within(12, name)] if suffix else [])
