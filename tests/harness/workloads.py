"""Calls that take long in one phase each, and a mix of short calls, for the tests and benchmarks of limits."""

from __future__ import annotations

import random
import re
from dataclasses import dataclass
from pathlib import Path

from harness import reductions
from harness.database import Connection


@dataclass(frozen=True)
class Endless:
    """A statement that runs for hours, nearly all in the `phase` that progress reports name."""

    phase: str
    statement: str


_RECURSIVE = (
    "WITH RECURSIVE r(n) AS (SELECT sum(v) FROM keyed WHERE k < 30 UNION (SELECT n / 2 FROM r LIMIT 1)) TABLE r"
)

ENDLESS = {
    "join for a denial": Endless("conflicts", "SELECT cqa_holds('TABLE joined')"),
    "sweep for a denial": Endless("conflicts", "SELECT cqa_conflicts('swept')"),
    "ranks": Endless("ranks", "SELECT cqa_answers('TABLE ranked')"),
    "witnesses": Endless("query", "SELECT cqa_answers('SELECT a.v + b.v + c.v FROM keyed a, keyed b, keyed c')"),
    "repairs": Endless("query", f"SELECT cqa_possible('{_RECURSIVE}')"),
    "solver": Endless("decide", f"SELECT cqa_holds($${reductions.one_key([]).sentence}$$)"),
}

_SLOW_TABLES = """
SET cqa.max_repairs = 2000000000;
CREATE FUNCTION slow(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.2); RETURN $1; END';
CREATE TABLE keyed AS SELECT n / 2 AS k, n % 2 AS v FROM generate_series(0, 19999) n;
CREATE TABLE ranked AS TABLE keyed;
CREATE TABLE joined AS SELECT n AS k FROM generate_series(1, 20000) n;
CREATE TABLE swept AS SELECT n AS a, n AS b, n AS c FROM generate_series(1, 200000) n;
ANALYZE keyed, ranked, joined, swept;
SELECT cqa_add_key('keyed', '{k}'), cqa_add_key('ranked', '{k}'), cqa_prefer('ranked', 'slow(v)'),
       cqa_add_denial('joined x, joined y, joined z', 'x.k + y.k + z.k = 19999 AND x.k * y.k % 1000 = 1'),
       cqa_add_denial('swept x, swept y', 'x.a < y.a AND x.b < y.b AND x.c > y.c');
"""


def load_hard_formula(connection: Connection, variables: int = 1500) -> None:
    """Fills r from a random formula at the threshold of satisfiability, which no solver decides in hours."""
    formula = reductions.random_formula(random.Random(0), variables, variables * 43 // 10, monotone=True)
    reductions.one_key(formula).load(connection)


def load_endless(connection: Connection) -> None:
    """Creates what the statements of `ENDLESS` read."""
    connection.execute(_SLOW_TABLES)
    load_hard_formula(connection)


# 45,000 rows have 10^9 pairs, all of which meet each of the conditions.
PAIRS = "CREATE TABLE t AS SELECT n, n AS m, 1 AS one FROM generate_series(0, 44999) n; ANALYZE t"
BILLION_EDGES = {"joined": "x.n + y.n > 0 AND x.n <> y.n", "swept": "x.n < y.n AND x.m < y.m"}

SHORT_CALLS = """
CREATE TABLE emp (id int, dept text, pay numeric, boss int);
INSERT INTO emp SELECT n / 2, 'd' || n % 3, n * 7 % 10, n / 4 FROM generate_series(1, 12) n;
CREATE INDEX ON emp (id);
CREATE VIEW pairs AS VALUES (1, 1), (1, 2), (2, 3);
SELECT cqa_add_key('emp', '{id}'), cqa_add_denial('emp e, emp b', 'e.boss = b.id AND e.pay > b.pay + 3'),
       cqa_add_key('pairs', '{column1}'), cqa_prefer('pairs', 'column2');
CREATE FUNCTION cancel(int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN pg_cancel_backend(pg_backend_pid()); END';
"""

# {n} makes a text that no cache has seen.
_SUCCEEDING = [
    "SELECT cqa_answers('SELECT dept, pay FROM emp WHERE id <> {n} ORDER BY pay LIMIT 3')",
    "SELECT cqa_holds('SELECT FROM emp a JOIN emp b USING (dept) WHERE a.id = $1', {n} % 6)",
    "SELECT cqa_possible('SELECT id FROM emp EXCEPT SELECT boss FROM emp')",
    "SELECT cqa_classify('SELECT rank() OVER (ORDER BY column2) FROM pairs')",
    """SELECT cqa_why_not('SELECT pay FROM emp', '{{"pay": 4}}')""",
    "SELECT cqa_explain('TABLE pairs')",
    "SELECT cqa_conflicts()",
    "SELECT cqa_repair(NULL::emp)",
    "SELECT cqa_graph('emp'), cqa_summary()",
]
_FAILING = [
    ("SELECT cqa_holds('SELECT nope{n} FROM emp')", "42703"),
    ("SELECT cqa_answers('SELECT pay / (id - 5) FROM emp')", "22012"),
    ("SELECT cqa_answers('SELECT random() FROM emp')", "0A000"),
    ("SELECT cqa_answers('SELECT dept FROM emp, pairs WHERE cancel(id)')", "57014"),
    ("SELECT * FROM cqa_possible('SELECT dept FROM emp ORDER BY pay') AS t(dept int)", "22P02"),
]


def short_call(number: int) -> tuple[str, str]:
    """A statement on the tables of `SHORT_CALLS`, and its SQLSTATE. Every tenth fails or is cancelled."""
    if number % 10 == 9:
        statement, sqlstate = _FAILING[number // 10 % len(_FAILING)]
        return statement.format(n=number), sqlstate
    return _SUCCEEDING[number % 10].format(n=number), "00000"


def process_bytes(connection: Connection, figure: str) -> int:
    """A figure from Linux's status of the connection's backend, such as `RssAnon`."""
    status = Path(f"/proc/{connection.info.backend_pid}/status").read_text()
    return 1024 * int(re.findall(rf"^{figure}:\s*(\d+) kB", status, re.MULTILINE)[0])
