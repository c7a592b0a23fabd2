"""TPC-H with its validation parameters: the select-join cores of four queries, and the ranges of four."""

from __future__ import annotations

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from benches import tpch_data
from benches.brute_force import Join, conflict_sizes
from benches.model import Answers, Case, Size, against_plain, ranges_against_plain, rows_of
from benches.rows.aggregates import ranges_by_key
from benches.targets import at_most
from benches.tpch_data import KEYS
from harness import Connection

_LINE = KEYS["lineitem"]
_REVENUE = "l_extendedprice * (1 - l_discount)"

_Q1 = "l_shipdate <= date '1998-09-02'"
_Q1_SUMS = ("l_quantity", "l_extendedprice", _REVENUE, f"{_REVENUE} * (1 + l_tax)")
_Q1_AVERAGES = ("l_quantity", "l_extendedprice", "l_discount")
_Q3_ORDER = "o_orderdate < date '1995-03-15'"
_Q3_LINE = "l_shipdate > date '1995-03-15'"
_Q3 = f"c_mktsegment = 'BUILDING' AND c_custkey = o_custkey AND l_orderkey = o_orderkey AND {_Q3_ORDER} AND {_Q3_LINE}"
_Q5 = """c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey AND c_nationkey = s_nationkey
    AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey AND r_name = 'ASIA'
    AND o_orderdate >= date '1994-01-01' AND o_orderdate < date '1995-01-01'"""
_Q6 = """l_shipdate >= date '1994-01-01' AND l_shipdate < date '1995-01-01'
    AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24"""
_Q10 = """c_custkey = o_custkey AND l_orderkey = o_orderkey AND c_nationkey = n_nationkey AND l_returnflag = 'R'
    AND o_orderdate >= date '1993-10-01' AND o_orderdate < date '1994-01-01'"""
_Q12_LINE = """l_shipmode IN ('MAIL', 'SHIP') AND l_commitdate < l_receiptdate AND l_shipdate < l_commitdate
    AND l_receiptdate >= date '1994-01-01' AND l_receiptdate < date '1995-01-01'"""
_Q12 = f"o_orderkey = l_orderkey AND {_Q12_LINE}"
_URGENT = "o_orderpriority IN ('1-URGENT', '2-HIGH')"

# By query: its columns with their types, its tables and its condition.
_CORES = {
    3: ("l_orderkey int, o_orderdate date, o_shippriority int", "customer orders lineitem", _Q3),
    5: ("n_name bpchar", "customer orders lineitem supplier nation region", _Q5),
    10: (
        "c_custkey int, c_name varchar, c_acctbal numeric, c_phone bpchar, n_name bpchar, c_address varchar, "
        "c_comment varchar",
        "customer orders lineitem nation",
        _Q10,
    ),
    12: ("l_shipmode bpchar", "orders lineitem", _Q12),
}

# An order's group has its lines' revenue if the order and its customer pass, and nothing otherwise.
_Q3_RANGES = f"""
    WITH buyers AS (
        SELECT c_custkey, bool_and(c_mktsegment = 'BUILDING') AS sure FROM customer
        GROUP BY 1 HAVING bool_or(c_mktsegment = 'BUILDING')
    ), heads AS (
        SELECT o_orderkey, o_orderdate, o_shippriority, bool_and(sure) AND count(*) = min(size) AS sure
        FROM (SELECT *, count(*) OVER (PARTITION BY o_orderkey) AS size FROM orders) orders
        JOIN buyers ON c_custkey = o_custkey WHERE {_Q3_ORDER} GROUP BY 1, 2, 3
    ), lines(o_orderkey, low, high, sure) AS (
        {ranges_by_key("lineitem", _LINE, ["l_orderkey"], _Q3_LINE, [_REVENUE])}
    )
    SELECT o_orderkey, CASE WHEN heads.sure THEN low ELSE 0 END, high, o_orderdate, o_shippriority,
           heads.sure AND lines.sure
    FROM heads JOIN lines USING (o_orderkey)"""

_Q12_RANGES = f"""
    WITH heads AS (
        SELECT o_orderkey, bool_and({_URGENT}) AS always, bool_or({_URGENT}) AS ever FROM orders GROUP BY 1
    ), lines(o_orderkey, mode, low, high, sure) AS (
        {ranges_by_key("lineitem", _LINE, ["l_orderkey", "l_shipmode"], _Q12_LINE, ["1"])}
    )
    SELECT mode, sum(low * always::int), sum(high * ever::int), sum(low * (NOT ever)::int),
           sum(high * (NOT always)::int), bool_or(sure)
    FROM heads JOIN lines USING (o_orderkey) GROUP BY 1"""


def _q1_ranges(connection: Connection) -> Answers:
    groups = ["l_returnflag", "l_linestatus"]
    by, columns = ", ".join(groups), ", ".join(_Q1_AVERAGES)
    extremes = ", ".join(f"min({column}) AS low_{column}, max({column}) AS high_{column}" for column in _Q1_AVERAGES)
    connection.execute(f"""
        CREATE TEMP TABLE sizes AS {conflict_sizes("lineitem", _LINE)};
        CREATE TEMP TABLE contested AS SELECT {by}, count(*) = min(size) AS sure, {extremes}
        FROM lineitem JOIN sizes USING ({_LINE}) WHERE {_Q1} GROUP BY {by}, {_LINE};
        CREATE TEMP TABLE clean({by}, size, {columns}) AS
        SELECT {by}, count(*), {", ".join(f"sum({column})" for column in _Q1_AVERAGES)}
        FROM lineitem LEFT JOIN sizes USING ({_LINE}) WHERE {_Q1} AND size IS NULL GROUP BY {by}""")
    rows = connection.execute(ranges_by_key("lineitem", _LINE, groups, _Q1, [*_Q1_SUMS, "1"])).fetchall()
    for row in rows:
        averages = [_average(connection, row[:2], column, end) for column in _Q1_AVERAGES for end in ("low", "high")]
        yield (*row[:-3], *averages, *row[-3:])


def _average(connection: Connection, group: tuple[Any, ...], column: str, end: str) -> Decimal:
    """One end of an average's range: takes the optional values, most extreme first, while they move it that way."""
    here, value = "(l_returnflag, l_linestatus) = (%s, %s)", f"{end}_{column}"
    fixed = f"""SELECT size, {column} FROM clean WHERE {here}
        UNION ALL SELECT 1, {value} FROM contested WHERE sure AND {here}"""
    count, total = connection.execute(f"SELECT sum(size), sum({column}) FROM ({fixed}) t", 2 * group).fetchall()[0]
    count, total = int(count or 0), total or Decimal(0)
    optional = f"SELECT {value} FROM contested WHERE NOT sure AND {here} ORDER BY 1 {'DESC' if end == 'high' else ''}"
    for (next_value,) in connection.execute(optional, group).fetchall():
        if count and (next_value * count > total) != (end == "high"):
            break
        count, total = count + 1, total + next_value
    return Decimal(total / count)


def _bounds(count: int, kind: str) -> str:
    return ", ".join(f"{kind}{n}_min {kind}, {kind}{n}_max {kind}" for n in range(count))


def cases(size: Size) -> Iterator[Case]:
    data = tpch_data.dataset(size)
    for number, (typed, tables, condition) in _CORES.items():
        columns = ", ".join(column.split()[0] for column in typed.split(", "))
        join = Join(columns, {table: table for table in tables.split()}, condition, KEYS)
        work = f"the select-join core of TPC-H query {number}"
        targets = [at_most(1.4 if number == 10 else 1.5)]
        yield Case(f"tpch-core{number}", work, data, against_plain(join.query, typed), targets, join.certain)

    q1 = ", ".join([*(f"sum({term})" for term in _Q1_SUMS), *(f"avg({term})" for term in _Q1_AVERAGES), "count(*)"])
    q12 = ", ".join(f"sum(CASE WHEN {test} THEN 1 ELSE 0 END)" for test in (_URGENT, f"NOT {_URGENT}"))
    for number, query, typed, check in (
        (
            1,
            f"SELECT l_returnflag, l_linestatus, {q1} FROM lineitem WHERE {_Q1} GROUP BY 1, 2 ORDER BY 1, 2",
            f"flag bpchar, status bpchar, {_bounds(7, 'numeric')}, {_bounds(1, 'bigint')}",
            _q1_ranges,
        ),
        (
            3,
            f"""SELECT l_orderkey, sum({_REVENUE}) AS revenue, o_orderdate, o_shippriority
                FROM customer, orders, lineitem WHERE {_Q3} GROUP BY 1, 3, 4 ORDER BY revenue DESC, o_orderdate""",
            f"key int, {_bounds(1, 'numeric')}, day date, priority int",
            rows_of(_Q3_RANGES),
        ),
        (
            6,
            f"SELECT sum(l_extendedprice * l_discount) FROM lineitem WHERE {_Q6}",
            _bounds(1, "numeric"),
            rows_of(ranges_by_key("lineitem", _LINE, [], _Q6, ["l_extendedprice * l_discount"])),
        ),
        (
            12,
            f"SELECT l_shipmode, {q12} FROM orders, lineitem WHERE {_Q12} GROUP BY 1 ORDER BY 1",
            f"mode bpchar, {_bounds(2, 'bigint')}",
            rows_of(_Q12_RANGES),
        ),
    ):
        work = f"the ranges of TPC-H query {number}{', without its `LIMIT`' if number == 3 else ''}"
        targets = [at_most(1.5 if number == 1 else 3)]
        yield Case(f"tpch-ranges{number}", work, data, ranges_against_plain(query, typed), targets, check)
