"""The command line of `make bench`."""

from __future__ import annotations

import argparse
import os
import platform
import re
import sys
from fnmatch import fnmatch
from pathlib import Path

from benches import report, rows
from benches.measure import Failure, Method, measure
from benches.model import Size
from benches.server import cluster_in, database_for
from benches.targets import PLANS, Result
from harness import Cluster, Database


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make bench BENCH=", description="Times cqa_ext beside other ways.")
    add = parser.add_argument
    add("rows", nargs="*", default=["*"], help="names of rows, with * as a wildcard (default: all)")
    add("--list", action="store_true", help="name the rows, and run none")
    add("--show", action="store_true", help="print the recorded figures with their targets, and run nothing")
    add("--scale", type=float, default=1, help="multiplies the sizes of generated tables (default: 1)")
    add("--seed", type=int, default=1, help="of the generated data (default: 1)")
    add("--data", type=Path, metavar="FOLDER", help="keep the data here; the server's user must be able to enter it")
    add("--plans", choices=list(PLANS), help="run under these settings only")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting for every contender")
    add("--runs", type=int, default=5, help="the most timed runs of a contender (default: 5)")
    add("--budget", type=float, default=10, help="seconds after which a contender gets no more runs (default: 10)")
    add("--cpu", action="store_true", help="count the backend's processor time, under serial plans (Linux)")
    add("--write", action="store_true", help="put the results into docs/performance.md and its plot")
    arguments = parser.parse_args()
    if arguments.scale <= 0 or arguments.runs < 1 or arguments.budget <= 0:
        parser.error("--scale, --runs and --budget must be above zero")
    if not all("=" in setting for setting in arguments.set):
        parser.error("--set takes NAME=VALUE")
    if arguments.write and (arguments.scale != 1 or arguments.plans or arguments.set or arguments.cpu):
        parser.error("--write records the documented method: no --scale, --plans, --set or --cpu")
    return arguments


def machine(cluster: Cluster) -> str:
    described = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    server = " ".join(cluster.installation.config("--version").split()[:2])
    processor = model[1] if model else platform.machine()
    return f"Measured on {os.cpu_count()} cores of {processor} with {memory:.0f} GB, {platform.system()}, {server}."


def main() -> int:
    arguments = parse_arguments()
    size = Size(arguments.scale, arguments.seed)
    kinds = rows.by_kind(size)
    cases = [case for of_kind in kinds.values() for case in of_kind]
    for pattern in arguments.rows:
        if not any(fnmatch(case.name, pattern) for case in cases):
            sys.exit(f"no row is called {pattern}; --list names them")
    chosen = [case for case in cases if any(fnmatch(case.name, pattern) for pattern in arguments.rows)]
    if arguments.list:
        print("\n".join(f"{case.name:22} {case.work}" for case in chosen))
        return 0
    if arguments.show:
        recorded = report.recorded()
        print("\n".join(report.lines(case, recorded) for case in chosen if case.name in recorded))
        return 0

    plans = ("serial",) if arguments.cpu else (arguments.plans,) if arguments.plans else tuple(PLANS)
    settings = {"statement_timeout": "120s"} | dict(setting.split("=", 1) for setting in arguments.set)
    method = Method(plans, settings, arguments.runs, arguments.budget, arguments.cpu)
    results: dict[str, Result] = {}
    databases: dict[str, Database] = {}
    failed = []
    with cluster_in(arguments.data) as cluster:
        for case in chosen:
            if case.dataset.absent:
                print(f"{case.name}: skipped, as {case.dataset.absent}")
                continue
            if case.dataset.name not in databases:
                databases[case.dataset.name] = database_for(cluster, case.dataset, size)
            try:
                results[case.name] = measure(case, databases[case.dataset.name], method)
            except Failure as failure:
                failed.append(case.name)
                results[case.name] = Result(note="failed")
                print(f"{case.name}: FAILED: {failure}", flush=True)
            else:
                print(report.lines(case, results), flush=True)
        if arguments.write:
            report.write(kinds, results, machine(cluster))
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
