"""Merging duplicates that have children: at once, in a preview, as a migration, and online beside writers."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from threading import Event
from typing import Any

from benches.measure import Failure, Session
from benches.model import DEFAULTS, OURS, SERIAL, Case, Dataset, Size, Statements, sql
from benches.tables import draw, shuffled
from benches.targets import Result, Target, at_most, time_within
from harness import Connection, Database

_CHILDREN = ("post", "login", "membership", "profile")
_OUTCOME = (
    "SELECT count(*), sum(id), sum(id::numeric * visits), "
    + ", ".join(f"(SELECT ROW(count(*), sum(id::numeric * account))::text FROM {child})" for child in _CHILDREN)
    + " FROM account"
)
_CLEAN = "SELECT * FROM cqa_clean('account', 'log', cascade => true)"
_WRITERS = 4


def _accounts(size: Size, rows: int, percent: int) -> Dataset:
    """Accounts with four child tables of as many rows. Those of `membership` and `profile` collide."""
    count, salt = size.of(rows), 1000 * size.seed
    person = f"{shuffled('n', count, salt)} % {count - count * percent // 100}"

    def fill(connection: Connection) -> None:
        numbers = f"FROM generate_series(1, {count}) n"
        connection.execute(f"""
            CREATE TABLE account AS SELECT n AS id, left(md5(({person})::text), 16) || '@example.com' AS email,
                                           {draw("n", salt + 1, 9)}::int + 1 AS visits {numbers};
            CREATE TABLE post AS SELECT n AS id, 1 + {draw("n", salt + 2, count)}::int AS account, md5(n::text)
                AS title {numbers};
            CREATE TABLE login AS SELECT n AS id, 1 + {draw("n", salt + 3, count)}::int AS account {numbers};
            CREATE TABLE membership AS SELECT n AS id, n AS account, {draw("n", salt + 4, 4)}::int AS team {numbers};
            CREATE TABLE profile AS SELECT n AS id, n AS account, 'about ' || n AS bio {numbers};
            ALTER TABLE account ADD PRIMARY KEY (id); CREATE INDEX ON account (email);
            CREATE INDEX ON post (account); CREATE INDEX ON login (account);
            ALTER TABLE membership ADD UNIQUE (account, team); ALTER TABLE profile ADD UNIQUE (account);
            CREATE TABLE account_backup (LIKE account)""")
        for child in _CHILDREN:
            connection.execute(f"""
                ALTER TABLE {child} ADD PRIMARY KEY (id), ADD FOREIGN KEY (account) REFERENCES account;
                CREATE TABLE {child}_backup (LIKE {child})""")

    calls = ["cqa_add_key('account', '{email}', 'one_email')", "cqa_prefer_first('account', 'id')"]
    return Dataset(f"merging{rows}-{percent}", fill, [*calls, "cqa_set_winners('account', 'visits = sum(visits)')"])


def _by_hand() -> str:
    """Each colliding child loses to the winner's own, or else to the one with the lowest id."""
    statements = [
        """CREATE TEMPORARY TABLE loser AS SELECT id, winner, visits FROM account JOIN (SELECT email, min(id) AS winner
           FROM account GROUP BY email HAVING count(*) > 1) repeated USING (email) WHERE id <> winner""",
        "ANALYZE loser",
    ]
    for child, key in (("membership", ", team"), ("profile", "")):
        statements.append(f"""
            WITH member AS (SELECT id, winner FROM loser UNION SELECT winner, winner FROM loser),
            ranked AS (SELECT c.id, row_number() OVER (PARTITION BY winner{key} ORDER BY account <> winner, c.id)
                AS place
                       FROM {child} c JOIN member ON member.id = account),
            gone AS (DELETE FROM {child} c USING ranked r WHERE r.id = c.id AND place > 1 RETURNING c.*)
            INSERT INTO {child}_backup TABLE gone""")
    for child in _CHILDREN:
        statements.append(f"""
            WITH moved AS (UPDATE {child} c SET account = winner FROM loser, {child} old
                           WHERE old.account = loser.id AND c.ctid = old.ctid RETURNING old.*)
            INSERT INTO {child}_backup TABLE moved""")
    statements.append("""
        WITH gone AS (DELETE FROM account a USING loser WHERE a.id = loser.id RETURNING a.*),
        summed AS (UPDATE account a SET visits = a.visits + more
                   FROM (SELECT winner, sum(visits) AS more FROM loser GROUP BY 1) s WHERE a.id = winner
                   RETURNING a.id, a.email, a.visits - more)
        INSERT INTO account_backup TABLE gone UNION ALL TABLE summed""")
    return ";".join(statements)


def _script(text: str, settings: dict[str, str] | None = None) -> Statements:
    """The contender that runs the statements of a text, which is given as SQL."""
    setting = "SELECT set_config('bench.script', " + text + ", true)"
    run = "DO $run$ BEGIN EXECUTE current_setting('bench.script'); END $run$"
    return Statements([(setting, ()), (run, ())], settings or {}, outcome=_OUTCOME)


def _at_once(size: Size) -> Iterator[Case]:
    data, ours = _accounts(size, 1_000_000, 2), Statements([(_CLEAN, ())], outcome=_OUTCOME)
    by_hand = _script(f"$sql${_by_hand()}$sql$", {"work_mem": "256MB"})
    work = (
        "`cqa_clean` of 2% duplicates among a million accounts, with a rule and four children, beside hand-written SQL"
    )
    yield Case("merge", work, data, {OURS: ours, "by hand": by_hand}, [at_most(1.3, "by hand")], plans=DEFAULTS)
    large = _accounts(size, 10_000_000, 2)
    contenders = {OURS: ours, "by hand": by_hand}
    yield Case("merge-10m", "`merge` of ten million", large, contenders, [time_within(12, "merge")], plans=DEFAULTS)
    preview = sql("SELECT relation, action, count FROM cqa_preview('account', cascade => true)")
    counts = Statements([(_CLEAN, ())], outcome="SELECT relation, action, count(*) FROM log GROUP BY 1, 2")
    contenders = {OURS: preview, "cqa_clean": counts}
    yield Case("preview", "`cqa_preview` of `merge`", data, contenders, [at_most(1, "cqa_clean")], plans=DEFAULTS)
    contenders = {OURS: _script("cqa_migration('account', cascade => true)"), "cqa_clean": ours}
    work = "the script of `cqa_migration` for `merge`"
    yield Case("migration", work, data, contenders, [at_most(1.5, "cqa_clean")], plans=DEFAULTS)


@contextmanager
def _copy_of(database: Database) -> Iterator[Database]:
    drop = "DROP DATABASE IF EXISTS scratch"
    with replace(database, name="postgres").connect() as connection:
        connection.execute(drop)
        connection.execute(f'CREATE DATABASE scratch TEMPLATE "{database.name}" STRATEGY file_copy')
        yield replace(database, name="scratch")
        connection.execute(drop)


def _write(database: Database, stop: Event, seed: int, count: int) -> list[float]:
    """Counts visits and adds logins, as an application does. Returns how long each transaction took."""
    dice, times = random.Random(seed), []
    with database.connect() as connection:
        while not stop.is_set():
            account, started = dice.randint(1, count), time.perf_counter()
            connection.execute(
                "WITH seen AS (UPDATE account SET visits = visits + 1 WHERE id = %s RETURNING id) "
                "INSERT INTO login SELECT -nextval('logins'), id FROM seen",
                [account],
            )
            times.append(time.perf_counter() - started)
    return times


def _beside_writers(database: Database, count: int, body: Callable[[], Any]) -> tuple[float, list[float]]:
    """How long `body` takes, and each transaction of the writers meanwhile."""
    stop = Event()
    with ThreadPoolExecutor(_WRITERS) as pool:
        writers = [pool.submit(_write, database, stop, seed, count) for seed in range(_WRITERS)]
        started = time.perf_counter()
        try:
            body()
        finally:
            stop.set()
        return time.perf_counter() - started, [seconds for writer in writers for seconds in writer.result()]


def _online(database: Database) -> Result:
    # The writers change `visits` and `login` alike, so these are the same however their work falls.
    outcome = """SELECT count(*), sum(id), sum(visits) - (SELECT count(*) FROM login),
                        (SELECT sum(id::numeric * account) FROM post), (SELECT sum(id) FROM membership) FROM account"""
    with _copy_of(database) as copy, copy.connect() as connection:
        connection.execute("CREATE SEQUENCE logins")
        [(count,)] = connection.execute("SELECT max(id) FROM account").fetchall()
        started = time.perf_counter()
        connection.execute(_CLEAN)
        at_once, expected = time.perf_counter() - started, connection.execute(outcome).fetchall()
    with _copy_of(database) as copy, copy.connect() as connection:
        connection.execute("CREATE SEQUENCE logins")
        quiet, alone = _beside_writers(copy, count, lambda: time.sleep(5))
        call = "CALL cqa_clean_online('account', 'log', cascade => true)"
        online, writes = _beside_writers(copy, count, lambda: connection.execute(call))
        if connection.execute(outcome).fetchall() != expected:
            raise Failure("the online clean has left other rows than cqa_clean")
    figures = {
        "longest write, ms": 1000 * max(writes),
        "% of throughput": 100 * len(writes) / online / (len(alone) / quiet),
    }
    return Result({"defaults": {OURS: online, "cqa_clean": at_once}}, answers=1, figures=figures)


def _copies(size: Size, rows: int) -> Dataset:
    count = size.of(rows)
    pairs = max(1, count // 100)

    def fill(connection: Connection) -> None:
        connection.execute(
            f"CREATE TABLE link AS SELECT n % {pairs} / 5 AS a, n % {pairs} AS b FROM generate_series(1, {count}) n"
        )

    return Dataset(f"copies{rows}", fill, ["cqa_add_key('link', '{a,b}')"])


def _online_copies(database: Database) -> Result:
    with _copy_of(database) as copy, copy.connect() as connection:
        with copy.connect() as other:
            expected = other.execute("SELECT count(*) FROM (SELECT DISTINCT a, b FROM link) pairs").fetchall()
        session, started = Session(connection, sql("CALL cqa_clean_online('link', 'log')"), {}), time.perf_counter()
        session.run()
        seconds, megabytes = time.perf_counter() - started, session.peak_megabytes()
        if connection.execute("SELECT count(*) FROM link").fetchall() != expected:
            raise Failure("the online clean has not left one row of each pair")
    return Result({"serial": {OURS: seconds}}, {OURS: megabytes} if megabytes else {}, answers=1)


def cases(size: Size) -> Iterator[Case]:
    yield from _at_once(size)
    targets = [
        at_most(2, "cqa_clean"),
        Target("no write over 200 ms", lambda result, *_: result.figures["longest write, ms"] <= 200),
        Target("≥ 60% of the writers' throughput", lambda result, *_: result.figures["% of throughput"] >= 60),
    ]
    work = f"`cqa_clean_online` of 10% duplicates beside {_WRITERS} writers, and `cqa_clean` alone"
    yield Case("online", work, _accounts(size, 1_000_000, 10), {}, targets, plans=DEFAULTS, experiment=_online)
    work = "`cqa_clean_online` of two million rows, 99% copies"
    yield Case("online-copies", work, _copies(size, 2_000_000), {}, [], plans=SERIAL, experiment=_online_copies)
    flat = Target(
        "≤ 1.2 × its memory",
        lambda result, _, results: result.megabytes[OURS] <= 1.2 * results["online-copies"].megabytes[OURS],
    )
    work, targets = "`online-copies` of twenty million", [time_within(11, "online-copies"), flat]
    yield Case(
        "online-copies-20m", work, _copies(size, 20_000_000), {}, targets, plans=SERIAL, experiment=_online_copies
    )
