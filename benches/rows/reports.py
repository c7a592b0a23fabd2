"""Reports over a million orders of 100,000 customers, of which 2% are stored twice."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benches.model import OURS, PLAIN, SERIAL, Case, Dataset, Size, call, sql
from benches.repairs import DELIVERY, add_repairs, in_both_repairs
from benches.tables import draw, shuffled
from benches.targets import at_most, time_within
from harness import Connection

_NEWEST = "day DESC, id DESC"
_PAIR = "customer int, id int"

# By name: the work, the query and its columns.
_REPORTS = {
    "latest": (
        "each customer's latest order, by `row_number`",
        f"""SELECT customer, id FROM (SELECT *, row_number() OVER (PARTITION BY customer ORDER BY {_NEWEST}) AS n
            FROM orders) numbered WHERE n = 1""",
        _PAIR,
    ),
    "distinct-on": (
        "the same by `DISTINCT ON`",
        f"SELECT DISTINCT ON (customer) customer, id FROM orders ORDER BY customer, {_NEWEST}",
        _PAIR,
    ),
    "lateral": (
        "the same by a lateral `LIMIT 1`",
        f"""SELECT c.id, o.id FROM customers c,
            LATERAL (SELECT id FROM orders WHERE customer = c.id ORDER BY {_NEWEST} LIMIT 1) o""",
        _PAIR,
    ),
    "inner-sum": (
        "customers by an inner sum",
        """SELECT c.id FROM customers c JOIN (SELECT customer, sum(amount) AS total FROM orders GROUP BY 1) o
           ON o.customer = c.id WHERE total > 6000""",
        "id int",
    ),
    "count": (
        "customers by a correlated count",
        "SELECT id FROM customers c WHERE (SELECT count(*) FROM orders WHERE customer = c.id) > 12",
        "id int",
    ),
    "average": (
        "orders above the average",
        "SELECT id FROM orders WHERE amount > (SELECT avg(amount) FROM orders)",
        "id int",
    ),
    "array": (
        "`array_agg` for each customer",
        "SELECT customer, array_agg(id ORDER BY id)::text FROM orders GROUP BY 1",
        "customer int, ids text",
    ),
    "median": (
        "a median for each customer",
        "SELECT customer, percentile_cont(0.5) WITHIN GROUP (ORDER BY amount) FROM orders GROUP BY 1",
        "customer int, median float8",
    ),
    "ranked": (
        "days ranked by their sum",
        "SELECT day, rank() OVER (ORDER BY sum(amount) DESC) FROM orders GROUP BY day",
        "day date, rank bigint",
    ),
    "rollup": (
        "`ROLLUP`",
        "SELECT status, day, sum(amount) FROM orders GROUP BY ROLLUP (status, day)",
        "status int, day date, total numeric",
    ),
}


def _fill(orders: int, seed: int, connection: Connection) -> None:
    """A second row has another amount, half of them another day, and one in ten another customer."""

    def row(is_second: str) -> str:
        def value(column: int, count: int, tenths: int) -> str:
            differs = f"{is_second} AND {draw('n', seed + 10 + column, 10)} < {tenths}"
            return draw(f"CASE WHEN {differs} THEN -n ELSE n END", seed + column, count)

        return f"""({shuffled("n", orders, seed)})::int AS id, {value(1, max(1, orders // 10), 1)} AS customer,
            date '2024-01-01' + {value(2, 365, 5)} AS day, {value(3, 4, 0)} AS status,
            ({value(4, 100_000, 10)} / 100.0)::numeric(10, 2) AS amount"""

    numbers, twice = f"FROM generate_series(1, {orders}) n", f"{draw('n', seed, 50)} = 0"
    connection.execute(f"""
        CREATE TABLE customers AS SELECT id, 1 AS {DELIVERY} FROM generate_series(0, {orders // 10} - 1) id;
        CREATE TABLE orders AS SELECT {row("false")}, (NOT {twice})::int AS {DELIVERY} {numbers}
        UNION ALL SELECT {row("true")}, 2 {numbers} WHERE {twice};
        CREATE INDEX ON customers (id); CREATE INDEX ON orders (id); CREATE INDEX ON orders (customer, {_NEWEST})""")
    add_repairs(connection, ["customers", "orders"])


def cases(size: Size) -> Iterator[Case]:
    for way, suffix, orders in ("a million", "", 1_000_000), ("ten million", "-10m", 10_000_000):
        data = Dataset(f"orders{suffix}", partial(_fill, size.of(orders), size.seed), ["cqa_add_key('orders', 'id')"])
        for name, (work, query, columns) in _REPORTS.items():
            yield Case(
                f"report-{name}{suffix}",
                work,
                data,
                {OURS: sql(call(query, columns)), PLAIN: sql(query, exact=False)},
                [time_within(12, f"report-{name}") if suffix else at_most(4)],
                verify=partial(in_both_repairs, query),
                plans=SERIAL,
                way=way,
            )
