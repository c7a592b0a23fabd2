"""`pgbench -S` in each mode, against connections without the library. A time is that of one transaction."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from psycopg.conninfo import make_conninfo

from benches.measure import Failure
from benches.model import OURS, PLAIN, Answers, Case, Dataset, Program, Size
from benches.targets import at_most
from harness import Connection
from harness.checks import value
from harness.installation import run

_IN_THE_MODE = "-c session_preload_libraries=cqa_ext -c cqa.mode={}"

# A tenth of the accounts get a second balance.
_CONFLICTS = """
    ALTER TABLE pgbench_accounts DROP CONSTRAINT pgbench_accounts_pkey;
    INSERT INTO pgbench_accounts SELECT aid, bid, 1, filler FROM pgbench_accounts WHERE aid % 10 = 0;
    CREATE INDEX ON pgbench_accounts (aid)"""

# The same for 2% of them.
_FEW_CONFLICTS = _CONFLICTS.replace("aid % 10 = 0", "aid % 50 = 10")


def _client(connection: Connection, program: str, options: str) -> Callable[..., str]:
    """Runs one of the server's client programs on the connection's database, and returns its output."""
    path = Path(value(connection, "SELECT setting FROM pg_config WHERE name = 'BINDIR'")) / program
    info, environment = connection.info, os.environ | {"PGOPTIONS": options}
    conninfo = make_conninfo(host=info.host, port=info.port, dbname=info.dbname, user=info.user)
    return lambda *arguments: run(path, *arguments, conninfo, env=environment).stdout


def _dataset(name: str, size: Size, table: str, change: str = "", *more: str) -> Dataset:
    def fill(connection: Connection) -> None:
        _client(connection, "pgbench", "")("--initialize", "--quiet", f"--scale={size.of(10)}")
        connection.execute(change)

    return Dataset(name, fill, [f"cqa_add_key('{table}', '{{aid}}')", *more])


def _pgbench(size: Size, options: str, balances: list[int]) -> Program:
    """`balances` are those that its connections must get for account 10."""
    transactions = size.of(10_000)

    def prepare(connection: Connection) -> Callable[[], Answers]:
        query = "SELECT abalance FROM pgbench_accounts WHERE aid = 10 ORDER BY 1"
        got = _client(connection, "psql", options)("--no-psqlrc", "--tuples-only", "--command", query)
        if [int(balance) for balance in got.split()] != balances:
            raise Failure(f"account 10 has the balances {got.split()}, not {balances}")
        pgbench = _client(connection, "pgbench", options)
        arguments = ["--select-only", "--no-vacuum", f"--transactions={transactions}", f"--random-seed={size.seed}"]
        return lambda: [tuple(re.findall(r"actually processed: (\d+)", pgbench(*arguments)))]

    return Program(prepare, transactions)


def cases(size: Size) -> Iterator[Case]:
    yield Case(
        "pgbench",
        "`pgbench -S` in mode `certain`, with a constraint on another table",
        _dataset("pgbench", size, "pgbench_history"),
        {OURS: _pgbench(size, _IN_THE_MODE.format("certain"), [0]), PLAIN: _pgbench(size, "", [0])},
        [at_most(1.02)],
    )
    yield Case(
        "pgbench-constrained",
        "the same with a key on the accounts, a tenth of which are in conflict",
        _dataset("pgbench-conflicts", size, "pgbench_accounts", _CONFLICTS),
        {OURS: _pgbench(size, _IN_THE_MODE.format("certain"), []), PLAIN: _pgbench(size, "", [0, 1])},
        [at_most(1.5)],
    )
    repaired = _IN_THE_MODE.format("repaired")
    yield Case(
        "pgbench-repaired-other",
        "`pgbench -S` in mode `repaired`, with a constraint on another table",
        _dataset("pgbench", size, "pgbench_history"),
        {OURS: _pgbench(size, repaired, [0]), PLAIN: _pgbench(size, "", [0])},
        [at_most(1.03)],
    )
    highest = "cqa_prefer('pgbench_accounts', 'abalance')"
    for suffix, note, more, balance in (("", "", [], 0), ("-highest", "; the highest balance wins", [highest], 1)):
        yield Case(
            f"pgbench-repaired{suffix}",
            f"the same with a key on the accounts, 2% of which have a second row{note}",
            _dataset(f"pgbench-few{suffix}", size, "pgbench_accounts", _FEW_CONFLICTS, *more),
            {OURS: _pgbench(size, repaired, [balance]), PLAIN: _pgbench(size, "", [0, 1])},
            [at_most(1.5)],
        )
