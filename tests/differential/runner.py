"""Runs every check of a case under every strategy, and reports a failure as a short SQL script."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import psycopg

from differential.cases import Case
from differential.checks import OTHER_CHECKS, QUERY_CHECKS, applies, depends_on_digits
from differential.expected import Expected
from differential.oracle import RESET, Oracle
from differential.repairs import leads_back
from differential.schema import Instance
from differential.trial import Mismatch, Trial
from differential.values import connect
from harness import Database

STRATEGIES = ("auto", "rewrite", "hypergraph", "enumerate")
CHECKS = {**QUERY_CHECKS, **OTHER_CHECKS}


@dataclass(frozen=True)
class Failure:
    case: Case
    check: str
    strategy: str
    # "wrong" for a wrong result; else the error's SQLSTATE, or "crash".
    kind: str
    message: str
    statements: list[str]

    def headline(self) -> str:
        return f"seed {self.case.seed}: {self.check} under {self.strategy}: {self.kind}: {self.message.splitlines()[0]}"

    def script(self) -> str:
        """SQL that shows the failure in any database."""
        setup = ["CREATE EXTENSION IF NOT EXISTS cqa_ext", RESET, "SET search_path = trial, public", "LOAD 'cqa_ext'"]
        statements = [*setup, *self.case.instance.statements(), _settings(self.case, self.strategy), *self.statements]
        comments = [
            f"seed {self.case.seed}: {self.check} under {self.strategy}",
            *self.message.splitlines(),
            *(f"after the setup, writer {writer}: {text}" for writer, text in self.case.instance.rewriting()),
        ]
        return "".join(f"-- {line}\n" for line in comments) + "".join(f"{statement};\n" for statement in statements)


def _settings(case: Case, strategy: str) -> str:
    return f"SET cqa.strategy = '{strategy}'; SET cqa.debug_paths = '{','.join(case.paths)}'"


def _may_refuse(case: Case, check: str, strategy: str) -> bool:
    if check == "rewrite":
        strategy = "rewrite"
    if strategy == "auto":
        return False
    if not case.constrained_tables:
        return True
    return strategy != "enumerate" and check not in case.query.promised.get(strategy, ())


def _smaller(case: Case) -> Iterator[Case]:
    """Cases with one thing less, which keep every promise that was made for the query."""
    instance = case.instance
    for path in case.paths:
        yield replace(case, paths=tuple(other for other in case.paths if other != path))
    changes = [replace(instance, preferences={})] if instance.preferences else []
    for table in instance.tables:
        if len(instance.rows_of(table.name)) > 1:
            changes.append(replace(instance, rows=tuple(row for row in instance.rows if row.table != table.name)))
    # A lookup by key relies on its key, and preferences on which tables are linked.
    if "scalar_subquery" not in case.features and not instance.preferences and "rewrite" not in case.query.promised:
        for gone in instance.constraints:
            changes.append(replace(instance, constraints=tuple(c for c in instance.constraints if c is not gone)))
    changes += [
        replace(instance, rows=tuple(row for row in instance.rows if row is not gone)) for gone in instance.rows
    ]
    yield from (replace(case, instance=changed) for changed in changes)


class Runner:
    """`database` has the extension, and `plain_database` does not."""

    def __init__(self, database: Database, plain_database: Database) -> None:
        self.databases = database, plain_database
        self.tally: Counter[str] = Counter()
        self._connect()

    def _connect(self) -> None:
        self.connection = connect(self.databases[0])
        # A hang becomes a failure with a script.
        self.connection.execute("LOAD 'cqa_ext'; SET statement_timeout = '60s'")
        self.oracle = Oracle(self.databases[1])
        self.loaded: Instance | None = None

    def close(self) -> None:
        self.connection.close()
        self.oracle.connection.close()

    def _recover(self) -> None:
        """A crash ends every connection, and the server takes a moment to come back."""
        self.close()
        for _ in range(120):
            time.sleep(0.5)
            try:
                return self._connect()
            except psycopg.OperationalError:
                continue
        self._connect()

    def _attempt(self, name: str, trial: Trial) -> Failure | None:
        case, strategy = trial.case, trial.strategy
        try:
            CHECKS[name](trial)
        except Mismatch as mismatch:
            return Failure(case, name, strategy, "wrong", str(mismatch), trial.statements)
        except psycopg.Error as error:
            if error.sqlstate == "0A000" and "back into" in str(error) and leads_back(case.instance):
                self.tally["cycles refused"] += 1
                return None
            if error.sqlstate == "0A000" and (
                _may_refuse(case, name, strategy) or (strategy == "hypergraph" and depends_on_digits(str(error)))
            ):
                return None
            kind = "crash" if self.connection.broken else str(error.sqlstate)
            return Failure(case, name, strategy, kind, str(error), trial.statements)
        # Only a result that differs between repairs shows that a strategy or path did any work.
        if trial.expected.contested:
            self.tally[f"{name} under {strategy}"] += 1
            if (name, strategy) == ("answers", "hypergraph"):
                self.tally.update(f"path {path}" for path in case.paths)
        return None

    def _load(self, instance: Instance) -> None:
        self.connection.execute(";".join([RESET, *instance.statements()]))
        if steps := instance.rewriting():
            with self.databases[0].connect() as other:
                other.execute("SET search_path = trial, public")
                for writer, statement in steps:
                    (other if writer else self.connection).execute(statement)
        self.loaded = instance

    def _choose(self, candidates: Iterable[Case]) -> tuple[Case, Expected] | None:
        chosen = None
        for case in candidates:
            try:
                chosen = case, Expected(case.query, self.oracle.results(case))
            except psycopg.errors.FeatureNotSupported:
                # PostgreSQL cannot plan every full join.
                continue
            if chosen[1].telling:
                break
        return chosen

    def run(
        self, candidates: Iterable[Case], checks: Collection[str], strategies: Collection[str] = STRATEGIES
    ) -> list[Failure]:
        """Checks the first candidate on whose result the repairs have an effect, or else the last."""
        chosen = self._choose(candidates)
        if chosen is None:
            return []
        case, expected = chosen
        self.tally["cases"] += 1
        self.tally["cases where repairs differ"] += expected.contested
        if case.instance is not self.loaded:
            self._load(case.instance)

        failures: list[Failure] = []
        for strategy in strategies:
            self.connection.execute(_settings(case, strategy))
            for name in checks:
                trial = Trial(case, expected, self.connection, strategy, self.tally)
                if (name in QUERY_CHECKS or strategy == "auto") and applies(name, trial):
                    failures += filter(None, [self._attempt(name, trial)])
                if self.connection.broken:
                    self._recover()
                    return failures
        return failures

    def shrink(self, failure: Failure) -> Failure:
        """The same failure, with as few rows, constraints and forced paths as removing one at a time leaves."""
        while failure.kind not in ("crash", "57014"):
            again = (
                f for case in _smaller(failure.case) for f in self.run([case], [failure.check], [failure.strategy])
            )
            smaller = next((other for other in again if other.kind == failure.kind), None)
            if smaller is None:
                break
            failure = smaller
        return failure
