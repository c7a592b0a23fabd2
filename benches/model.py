"""What a benchmark is made of: data, contenders that must agree, and targets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from benches.targets import PLANS, Result, Target
from harness import Connection, Database

Answers = Iterable[tuple[Any, ...]]

# The names of the contenders that most rows have.
OURS = "cqa_ext"
PLAIN = "plain"

# For rows that run under one of the `PLANS` only.
SERIAL = ("serial",)
DEFAULTS = ("defaults",)


@dataclass(frozen=True)
class Size:
    """What data is generated from."""

    scale: float
    seed: int

    def of(self, count: int) -> int:
        """A count that is given for scale 1."""
        return max(1, round(count * self.scale))


@dataclass(frozen=True)
class Dataset:
    """A database. `fill` makes its tables, without the extension; `constraints` are the calls that register them."""

    name: str
    fill: Callable[[Connection], None]
    constraints: Sequence[str] = ()
    # Why it cannot be made on this machine.
    absent: str | None = None
    # Whether `fill` needs the extension, so that the data cannot be kept between runs.
    fleeting: bool = False


@dataclass(frozen=True)
class Statements:
    """A contender in SQL. One run sends each statement with its parameters; the time is that of the mean statement."""

    batch: Sequence[tuple[str, Sequence[str]]]
    settings: Mapping[str, str] = field(default_factory=dict)
    # Whether its rows must be the right answers. Those of the plain query are not.
    exact: bool = True
    # For statements that change rows: the query that gives their answers afterwards. Each run is then rolled back.
    outcome: str | None = None


@dataclass(frozen=True)
class Program:
    """A contender outside the server. `prepare` exports the data, untimed, and returns what is timed."""

    prepare: Callable[[Connection], Callable[[], Answers]]
    # The number of problems that one run solves; the time is that of the mean one.
    problems: int = 1


@dataclass(frozen=True)
class Case:
    """One row of the results. The first contender is the extension, and the second is what it is compared with."""

    name: str
    work: str
    dataset: Dataset
    contenders: Mapping[str, Statements | Program]
    targets: Sequence[Target]
    # Finds the right answers without the extension, where no contender does. It is not timed.
    check: Callable[[Connection], Answers] | None = None
    # Whether running into `statement_timeout` is a result, and not a failure.
    may_time_out: bool = False
    # Where the right answers cannot be listed: raises `Failure` on answers that it finds wrong.
    verify: Callable[[Connection, Answers], None] | None = None
    plans: Sequence[str] = tuple(PLANS)
    # Rows with the same `work` share a line of the table, where each way has a column.
    way: str = ""
    # A statement that another connection commits 20 times a second meanwhile. It must not change the answers.
    writer: str | None = None
    # In place of contenders: makes the rows that this one sums up. A refusal or a time-out of one is a result.
    parts: Callable[[Connection], Sequence[Case]] | None = None
    # In place of contenders: measures work that commits, once, on copies of the database.
    experiment: Callable[[Database], Result] | None = None


def sql(text: str, *, exact: bool = True, settings: Mapping[str, str] | None = None) -> Statements:
    """The contender that runs one statement."""
    return Statements([(text, ())], settings or {}, exact)


def distinct(query: str) -> str:
    """A query that starts with SELECT, as a set."""
    return query.replace("SELECT", "SELECT DISTINCT", 1)


def call(query: str, columns: str, function: str = "cqa_answers", arguments: str = "") -> str:
    """The statement that passes a query to one of the extension's functions."""
    return f"SELECT * FROM {function}($q${query}$q${arguments}) AS t({columns})"


def against_plain(query: str, columns: str) -> dict[str, Statements | Program]:
    """The certain answers and the plain ones."""
    return {OURS: sql(call(query, columns)), PLAIN: sql(distinct(query), exact=False)}


def ranges_against_plain(query: str, columns: str) -> dict[str, Statements | Program]:
    """The ranges of an aggregate query and its plain result."""
    return {OURS: sql(call(query, f"{columns}, certain boolean", "cqa_ranges")), PLAIN: sql(query, exact=False)}


def rows_of(query: str) -> Callable[[Connection], Answers]:
    """The check that is one statement."""
    return lambda connection: connection.execute(query).fetchall()
