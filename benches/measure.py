"""Runs one row: first for its answers and memory, then for its times."""

from __future__ import annotations

import re
import statistics
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from pathlib import Path
from typing import Any

import psycopg

from benches.model import OURS, PLAIN, Answers, Case, Program, Statements
from benches.targets import PLANS, Result
from harness import Connection, Database

# Averages are compared to this many decimal places.
_PLACES = 10
# Unsupported, over a limit, and out of time.
_REFUSALS = ("0A000", "54000", "57014")


class Failure(Exception):
    """A contender failed, or gave other answers than the rest."""


@dataclass(frozen=True)
class Method:
    """How times are taken."""

    plans: tuple[str, ...]
    # For every contender's connection.
    settings: Mapping[str, str]
    # A contender runs this often, or until it has used `budget` seconds; its time is the median.
    runs: int
    budget: float
    # Whether to count the backend's processor time, which other work on the machine disturbs less.
    cpu: bool


class Session:
    """A contender in SQL, on a connection of its own."""

    def __init__(self, connection: Connection, contender: Statements, settings: Mapping[str, str]) -> None:
        self.connection = connection
        self.batch = [(text.encode(), [value.encode() for value in values]) for text, values in contender.batch]
        self.contender = contender
        self.process = Path(f"/proc/{connection.info.backend_pid}")
        for name, value in {**settings, **contender.settings}.items():
            connection.execute("SELECT set_config(%s, %s, false)", [name, value])

    def answers(self) -> Answers:
        """The rows of one run, each after the number of its statement if there are several."""
        if self.contender.outcome:
            self.run()
            yield from self.connection.execute(self.contender.outcome).fetchall()
            return
        cursor = psycopg.RawCursor(self.connection)
        for number, (text, values) in enumerate(self.contender.batch):
            rows = cursor.execute(text, values or None, prepare=False)
            yield from rows.fetchall() if len(self.batch) == 1 else ((number, *row) for row in rows)

    def run(self) -> None:
        """Sends the statements through libpq, which receives every row. Python converts none."""
        if self.contender.outcome:
            self.connection.execute("BEGIN")
        for text, values in self.batch:
            result = self.connection.pgconn.exec_params(text, values)
            if result.status not in (psycopg.pq.ExecStatus.TUPLES_OK, psycopg.pq.ExecStatus.COMMAND_OK):
                raise psycopg.errors.error_from_result(result)

    def take_back(self) -> None:
        """Leaves the tables as they were before a run that changed them."""
        if self.contender.outcome:
            self.connection.execute("ROLLBACK")
            self.connection.execute("VACUUM")

    @contextmanager
    def temporary_files(self) -> Iterator[list[int]]:
        """Collects the size of each temporary file that the backend writes meanwhile."""
        sizes: list[int] = []

        def note(message: psycopg.errors.Diagnostic) -> None:
            sizes.extend(map(int, re.findall(r"^temporary file: .* size (\d+)$", message.message_primary or "")))

        self.connection.add_notice_handler(note)
        self.connection.execute("SET log_temp_files = 0; SET client_min_messages = log")
        yield sizes
        self.connection.execute("RESET log_temp_files; RESET client_min_messages")

    def cpu_seconds(self) -> float:
        return int((self.process / "schedstat").read_text().split()[0]) / 1e9

    def peak_megabytes(self) -> float | None:
        """The backend's peak resident memory, without shared buffers and program text. Only Linux tells."""
        if not self.process.exists():
            return None
        lines = (line.split() for line in (self.process / "status").read_text().splitlines())
        kilobytes = {words[0]: int(words[1]) for words in lines if words[-1] == "kB"}
        return (kilobytes["VmHWM:"] - kilobytes["RssShmem:"] - kilobytes["RssFile:"]) / 1024


def bag(answers: Answers) -> Counter[tuple[Any, ...]]:
    """The rows, with their decimals rounded."""
    rows = list(answers)
    if any(isinstance(value, Decimal) for row in rows[:100] for value in row):
        with localcontext(prec=100):
            rows = [tuple(round(cell, _PLACES) if isinstance(cell, Decimal) else cell for cell in row) for row in rows]
    return Counter(rows)


class _Referee:
    """Holds every contender to the first answers that it was shown."""

    def __init__(self) -> None:
        self.first: tuple[str, Counter[tuple[Any, ...]]] | None = None

    def show(self, name: str, answers: Answers) -> None:
        got = bag(answers)
        self.first = self.first or (name, got)
        other, expected = self.first
        if got.items() != expected.items():
            extra, lacking = list(got - expected), list(expected - got)
            raise Failure(f"{name} and {other} disagree: only the first has {extra[:3]}, the second {lacking[:3]}")


@dataclass
class _Timer:
    run: Callable[[], object]
    clock: Callable[[], float]
    problems: int
    times: list[float]
    # Is called after each run, untimed.
    take_back: Callable[[], None] = lambda: None

    def lap(self, method: Method) -> None:
        if len(self.times) < method.runs and sum(self.times) < method.budget:
            started = self.clock()
            self.run()
            self.times.append(self.clock() - started)
            self.take_back()

    def median(self) -> float:
        return statistics.median(self.times) / self.problems


@contextmanager
def _writing(database: Database, statement: str) -> Iterator[None]:
    """Commits a statement 20 times a second."""
    stop = threading.Event()

    def write() -> None:
        with database.connect() as connection:
            while not stop.wait(0.05):
                connection.execute(statement)

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            yield
        finally:
            stop.set()
        writer.result()


def measure(case: Case, database: Database, method: Method) -> Result:
    """Raises `Failure` unless all contenders that should agree do."""
    try:
        if case.experiment:
            return case.experiment(database)
        with _writing(database, case.writer) if case.writer else nullcontext():
            return (_measure_parts if case.parts else _measure)(case, database, method)
    except psycopg.Error as error:
        if case.may_time_out and isinstance(error, psycopg.errors.QueryCanceled):
            return Result(note="ended at `statement_timeout`")
        raise Failure(str(error)) from error


def _measure_parts(case: Case, database: Database, method: Method) -> Result:
    with database.connect() as connection:
        parts = case.parts(connection) if case.parts else []
    totals = {OURS: 0.0, PLAIN: 0.0}
    result = Result({"serial": totals}, answers=0)
    for part in parts:
        try:
            figures = _measure(part, database, replace(method, budget=method.budget / 10))
        except Failure as failure:
            raise Failure(f"{part.name}: {failure}") from failure
        except psycopg.Error as error:
            if error.sqlstate not in _REFUSALS:
                raise Failure(f"{part.name}: {error}") from error
            said = result.unanswered[part.name] = f"`{error.sqlstate}`, {error.diag.message_primary}"
            said += f". {error.diag.message_detail}" if error.diag.message_detail else ""
        else:
            result.parts[part.name] = round(figures.ratio("serial"), 3)
            result.answers = (result.answers or 0) + (figures.answers or 0)
            totals |= {name: totals[name] + time for name, time in figures.seconds["serial"].items()}
            said = f"{figures.answers} answers in {figures.ours('serial'):.3f} s, {result.parts[part.name]} × plain"
        print(f"    {part.name}: {said}", file=sys.stderr, flush=True)
    return result


def _measure(case: Case, database: Database, method: Method) -> Result:
    result, referee, outside = Result(), _Referee(), {}
    plans = [plan for plan in method.plans if plan in case.plans] or method.plans
    for plan in plans:
        with ExitStack() as stack:
            timers = {}
            for name, contender in case.contenders.items():
                if isinstance(contender, Program):
                    if name not in outside:
                        outside[name] = _program(name, contender, database, method, referee)
                    timers[name] = outside[name]
                    continue
                session = Session(
                    stack.enter_context(database.connect()), contender, {**PLANS[plan], **method.settings}
                )
                clock = session.cpu_seconds if method.cpu else time.perf_counter
                timers[name] = _Timer(session.run, clock, len(contender.batch), [], session.take_back)
                # The first run warms the caches. Other plans are checked for the extension alone.
                with session.temporary_files() as sizes:
                    if contender.exact and (plan == plans[0] or len(timers) == 1):
                        referee.show(name, session.answers())
                    elif plan == plans[0]:
                        session.run()
                session.take_back()
                if plan == "serial" and sizes:
                    result.spilled[name] = sum(sizes) / 2**20
                if plan == "serial" and (megabytes := session.peak_megabytes()) is not None:
                    result.megabytes[name] = megabytes
            # Taking turns spreads a disturbance over all contenders.
            for _ in range(method.runs):
                for name, timer in list(timers.items()):
                    try:
                        timer.lap(method)
                    except psycopg.errors.QueryCanceled:
                        if name != PLAIN:
                            raise
                        del timers[name]
            result.seconds[plan] = {name: timer.median() for name, timer in timers.items()}
    if case.check or case.verify:
        with database.connect() as connection:
            connection.execute("SET work_mem = '512MB'; SET jit = off")
            if case.check:
                referee.show("the check", case.check(connection))
            if case.verify and referee.first:
                case.verify(connection, list(referee.first[1].elements()))
    result.answers = referee.first[1].total() if referee.first else None
    return result


def _program(name: str, program: Program, database: Database, method: Method, referee: _Referee) -> _Timer:
    with database.connect() as connection:
        solve = program.prepare(connection)
    clock = time.process_time if method.cpu else time.perf_counter
    return _Timer(lambda: referee.show(name, solve()), clock, program.problems, [])
