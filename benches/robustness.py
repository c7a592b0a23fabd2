"""How soon a cancel acts, how soon a billion edges are refused, and whether a connection's memory stays flat.

scripts/run release python -m benches.robustness [cancel] [edges] [memory]
"""

from __future__ import annotations

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benches.server import cluster_in
from harness import Connection, Database, workloads
from harness.checks import outcome
from harness.workloads import process_bytes

MOMENTS = 12
CALLS = 100_000

_LARGE_TABLES = """
CREATE TABLE big AS SELECT n * 9 / 10 AS k, n AS v, md5(n::text) AS s FROM generate_series(1, 1000000) n;
CREATE TABLE chain AS SELECT n, n / 2 AS a, (n + 1) / 2 AS b FROM generate_series(1, 1000000) n;
ANALYZE big, chain;
SELECT cqa_add_key('big', '{k}'), cqa_add_key('chain', '{a}'), cqa_add_key('chain', '{b}');
"""
# These go through every phase, so the moments of their cancels are spread over their whole time.
_LARGE_CALLS = {
    "sorted answers": "cqa_answers('SELECT s FROM big ORDER BY s')",
    "negation": "cqa_possible('SELECT v FROM big EXCEPT SELECT k FROM big')",
    "ranges": "cqa_ranges('SELECT k % 1000, sum(v) FROM big GROUP BY 1')",
    "one large component": "cqa_answers('SELECT a FROM chain')",
    "one repair": "cqa_repair(NULL::chain)",
    "conflicts": "cqa_conflicts('chain')",
    "graph": "cqa_graph('chain')",
    "window": "cqa_answers('SELECT v, rank() OVER (PARTITION BY v % 1000 ORDER BY k) FROM big')",
    "rollup": "cqa_ranges('SELECT k % 10, k % 7, sum(v) FROM big GROUP BY ROLLUP (1, 2)')",
    "blame": "cqa_blame('SELECT DISTINCT ON (v / 10) v FROM big ORDER BY v / 10, s')",
    "suggest": "cqa_suggest('big')",
}


def _cpu_seconds(connection: Connection) -> float:
    return int(Path(f"/proc/{connection.info.backend_pid}/schedstat").read_text().split()[0]) / 1e9


def _worst_cancel(connection: Connection, statement: str, seconds: float) -> str:
    """The longest wait from a cancel to its error: by the clock, and in the backend's processor time."""
    waits = []
    with ThreadPoolExecutor(1) as pool:
        for moment in range(MOMENTS):
            ending = pool.submit(outcome, connection, statement)
            time.sleep(seconds * (moment + 0.5) / MOMENTS)
            clock, cpu = time.perf_counter(), _cpu_seconds(connection)
            connection.cancel_safe()
            if ending.result() == "57014":
                waits.append((time.perf_counter() - clock, _cpu_seconds(connection) - cpu))
    by_clock, by_cpu = (1000 * max(column) for column in zip(*waits, strict=True))
    return f"{len(waits)} cancels, the slowest in {by_clock:.0f} ms ({by_cpu:.0f} ms of processor time)"


def cancel(database: Database) -> None:
    with database.connect() as connection:
        workloads.load_endless(connection)
        for name, work in workloads.ENDLESS.items():
            print(f"{name}: {_worst_cancel(connection, work.statement, 1.5)}", flush=True)
        connection.execute(_LARGE_TABLES)
        for name, call in _LARGE_CALLS.items():
            statement, started = f"SELECT count(result) FROM (SELECT {call} AS result) called", time.perf_counter()
            connection.execute(statement)
            seconds = time.perf_counter() - started
            print(f"{name}, {seconds:.1f} s in all: {_worst_cancel(connection, statement, seconds)}", flush=True)


def edges(database: Database) -> None:
    database.execute(workloads.PAIRS)
    for name, condition in workloads.BILLION_EDGES.items():
        with database.connect() as connection:
            connection.execute(
                "SELECT cqa_drop_constraint('c', true), cqa_add_denial('t x, t y', %s, 'c')", [condition]
            )
            started = time.perf_counter()
            ending = outcome(connection, "SELECT cqa_answers('TABLE t')")
            seconds, peak = time.perf_counter() - started, process_bytes(connection, "VmHWM") >> 20
            print(f"10^9 edges, {name}: {ending} after {seconds:.1f} s, with {peak} MB resident at most", flush=True)


def memory(database: Database) -> None:
    with database.connect() as connection:
        connection.execute(workloads.SHORT_CALLS)
        for number in range(CALLS):
            statement, sqlstate = workloads.short_call(number)
            if (ending := outcome(connection, statement)) != sqlstate:
                sys.exit(f"{statement} ended with {ending}")
            if (number + 1) % (CALLS // 10) == 0:
                print(f"after {number + 1} calls: {process_bytes(connection, 'RssAnon') >> 10} kB", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (cancel, edges, memory)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    with cluster_in(None) as cluster:
        for name in sys.argv[1:] or parts:
            parts[name](cluster.create_database())


if __name__ == "__main__":
    main()
