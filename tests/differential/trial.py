"""What a check works with: a case, its expected results, and a connection to the extension."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from psycopg import Cursor

from differential.cases import Case
from differential.expected import Expected, Page
from differential.schema import COLUMNS, Row, literal
from differential.values import Record, json_keys, normalize, records, show
from harness import Connection

# A row as a user can tell it from others: its table, and its values as they are spelt.
Copy = tuple[str, str]


def copies_of(rows: Iterable[Row]) -> Counter[Copy]:
    return Counter((row.table, show(tuple(row.values[column] for column in COLUMNS))) for row in rows)


def copy_of(relation: str, values: Record) -> Copy:
    """A row that the extension names; a partition stands for its table."""
    return relation.partition("_")[0], show(values)


class Mismatch(Exception):
    """The extension returned something else than the oracle."""


def require(holds: bool, expected: Any, actual: Any) -> None:
    if not holds:
        raise Mismatch(f"expected {show(expected)}\ngot      {show(actual)}")


def require_equal(expected: Any, actual: Any) -> None:
    require(expected == actual, expected, actual)


def require_page(page: Page, actual: list[Record]) -> None:
    require(page.admits(actual), page.example(), actual)


def from_json(names: Sequence[str], answer: Any) -> Record:
    """The values of a jsonb answer, in the order of the columns."""
    keys = json_keys(names)
    answer = dict(zip(COLUMNS, answer, strict=True)) if isinstance(answer, tuple) else answer
    require_equal(sorted(keys), sorted(answer))
    return tuple(normalize(answer[key]) for key in keys)


@dataclass
class Trial:
    """One check of one case under one strategy."""

    case: Case
    expected: Expected
    connection: Connection
    strategy: str
    # Counts what the test has really reached.
    tally: Counter[str]
    # What has been run, for the report of a failure.
    statements: list[str] = field(default_factory=list)

    def execute(self, statement: str) -> Cursor[Record]:
        self.statements.append(statement)
        return self.connection.execute(statement)

    def fetch(self, statement: str) -> list[Record]:
        return records(self.execute(statement))

    def arguments(self) -> list[str]:
        """The values of the query's parameters."""
        typed = self.case.typed_arguments
        return [literal(parameter.value) + f"::{parameter.type}" * typed for parameter in self.case.query.parameters]

    def call(self, function: str, *extra: str) -> str:
        """The text that calls a function on the case's query."""
        return f"{function}({', '.join([f'$q${self.case.query.sql}$q$', *extra, *self.arguments()])})"

    def fetch_records(self, function: str, columns: Sequence[tuple[str, str]]) -> list[Record]:
        """The result of a function that returns SETOF record."""
        names = [name for name, _ in columns]
        # to_jsonb would keep only one of the columns that share a name.
        if self.case.column_list or len(set(names)) < len(names):
            listed = ", ".join(f"{key} {type_}" for key, (_, type_) in zip(json_keys(names), columns, strict=True))
            return self.fetch(f"SELECT * FROM {self.call(function)} AS t({listed})")
        return [from_json(names, answer) for (answer,) in self.fetch(f"SELECT to_jsonb({self.call(function)})")]

    def execute_plain(self, query: str) -> Cursor[Record]:
        """Runs a query as an application would, prepared when it has parameters."""
        if "$1" not in query:
            return self.execute(query)
        self.execute(f"DEALLOCATE ALL; PREPARE query AS {query}")
        return self.execute(f"EXECUTE query({', '.join(self.arguments())})")
