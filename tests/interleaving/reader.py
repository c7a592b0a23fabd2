"""The first connection: it reads in every way, and judges what it gets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import and_, or_
from random import Random

import psycopg

from differential.schema import literal
from harness import Connection
from harness.checks import WAYS
from interleaving.changes import Changer
from interleaving.model import MARKED, QUERIES, VIEWS, Bag, Catalog, Data, Query, results

MODES = ("certain", "repaired")

# From a query's rows on each repair, the results that are right.
_MEANINGS: Mapping[str, Callable[[list[Bag]], list[Bag]]] = {
    "cqa_answers": lambda bags: [Counter(set(reduce(and_, bags)))],
    "cqa_possible": lambda bags: [Counter(set(reduce(or_, bags)))],
    "certain": lambda bags: [reduce(and_, bags)],
    "repaired": lambda bags: bags,
}


@dataclass
class Read:
    """A query that has been started. `catalogs` are those that were current at any moment since."""

    query: Query
    meaning: str
    snapshot: Data
    # The data as last committed when it started.
    latest: Data
    catalogs: list[Catalog] = field(default_factory=list)
    # Whether a cursor was planned with other partitions than its snapshot's.
    was_moved: bool = False

    def is_left_to_the_server(self) -> bool:
        """To an older snapshot a rewritten table looks empty. The modes need not improve on that for its own rows."""
        rewritten = [t for t in self.query.tables if self.snapshot.rewrites[t] != self.latest.rewrites[t]]
        is_plain = any(not catalog.bearing_on([table]) for catalog in self.catalogs for table in rewritten)
        return is_plain or (self.meaning == "repaired" and bool(rewritten))

    def _may_have_lost_rows(self, table: str) -> bool:
        """Without a row from before the snapshot, nothing tells `VACUUM FULL` from `TRUNCATE`."""
        has_rows = any(table == "item" or b != MARKED for _, b in self.snapshot.rows[table])
        compacted = self.snapshot.compactions[table] != self.latest.compactions[table]
        return self.snapshot.rewrites[table] != self.latest.rewrites[table] or (compacted and not has_rows)

    def outcomes(self) -> Iterator[Bag | str]:
        """Each right result, and each right SQLSTATE."""
        for catalog in self.catalogs:
            needed = catalog.needed_by(self.query.tables)
            moved = "stock" in needed and self.snapshot.attached != self.latest.attached
            if moved or (self.was_moved and "stock" in needed) or any(map(self._may_have_lost_rows, needed)):
                yield "40001"
            if not needed <= catalog.readable:
                yield "42501"
                continue
            # The server takes a table's partitions from the last commit.
            for data in [self.snapshot] + [replace(self.snapshot, attached=self.latest.attached)] * moved:
                yield from map(self.query.page, _MEANINGS[self.meaning](results(self.query, data, catalog)))


class Reader:
    """A role with few rights. `tally` counts the results that the repairs had an effect on."""

    def __init__(self, connection: Connection, changer: Changer, random: Random, log: list[str]) -> None:
        self.connection, self.changer, self.random, self.log = connection, changer, random, log
        self.tally: Counter[str] = Counter()
        self.path, self.mode = "east", MODES[0]
        self.in_transaction = False
        # Set in a transaction that keeps its snapshot.
        self.snapshot: Data | None = None
        self.cursors: dict[str, Read] = {}
        self.prepared: dict[str, str] = {}
        self._run(f"SET search_path = shop, east, public; SELECT cqa_set_mode('{self.mode}')")
        self._run("SET statement_timeout = '60s'")

    def step(self) -> None:
        steps = {
            self.call: 4,
            self.select: 2,
            self.execute: 4,
            self.read_view: 2,
            self.declare: 3 * self.in_transaction,
            self.fetch: 3 * bool(self.cursors),
            self.commit if self.in_transaction else self.begin: 3,
            self.configure: 2,
        }
        self.random.choices(list(steps), list(steps.values()))[0]()

    def note_catalog(self) -> None:
        """A cursor may go by any catalog from its start to its first row."""
        for read in self.cursors.values():
            if self._catalog() not in read.catalogs:
                read.catalogs.append(self._catalog())

    def _catalog(self) -> Catalog:
        return replace(self.changer.catalog, path=self.path)

    def _run(self, statement: str) -> Bag | str:
        self.log.append(f"reader: {statement}")
        try:
            cursor = self.connection.execute(statement, prepare=False)
        except psycopg.Error as error:
            self.log.append(f"        -- {error.sqlstate}: {error}")
            if self.in_transaction and not self.connection.broken:
                self._end("ROLLBACK")
            return error.sqlstate or "no connection"
        return Counter(cursor.fetchall() if cursor.description else [])

    def _start(self, query: Query, meaning: str) -> Read:
        return Read(query, meaning, self.snapshot or self.changer.data, self.changer.data, [self._catalog()])

    def _judge(self, way: str, read: Read, actual: Bag | str) -> None:
        right = list(read.outcomes())
        assert actual in right or (read.is_left_to_the_server() and not isinstance(actual, str)), (
            f"expected one of {right}, got {actual}"
        )
        if isinstance(actual, str):
            self.tally[actual] += 1
        elif results(read.query, read.snapshot, replace(read.catalogs[0], constraints=frozenset())) != results(
            read.query, read.snapshot, read.catalogs[0]
        ):
            self.tally.update([way, read.meaning, *["older snapshot"] * (read.snapshot != self.changer.data)])

    def _call_of(self, query: Query) -> tuple[str, str]:
        function = self.random.choice(["cqa_answers", "cqa_answers", "cqa_possible"])
        columns = ", ".join(f"c{number} int" for number in range(query.width))
        return function, f"SELECT * FROM {function}({literal(query.text)}) AS t({columns})"

    def _any_statement(self, queries: Sequence[Query] = QUERIES) -> tuple[Read, str]:
        query = self.random.choice(queries)
        meaning, text = self._call_of(query) if self.random.random() < 0.25 else (self.mode, query.text)
        return self._start(query, meaning), text

    def call(self) -> None:
        query = self.random.choice(QUERIES)
        function, text = self._call_of(query)
        self._judge("call", self._start(query, function), self._run(text))

    def select(self) -> None:
        query = self.random.choice(QUERIES)
        self._judge("select", self._start(query, self.mode), self._run(query.text))

    def read_view(self) -> None:
        number = self.random.randrange(VIEWS)
        self._read_prepared("view", self._start(QUERIES[number], "cqa_answers"), f"TABLE sure_{number}")

    def execute(self) -> None:
        # The server itself lets a kept plan miss a function that was redefined in the middle of a transaction.
        self._read_prepared("prepared", *self._any_statement(QUERIES[:-2] if self.in_transaction else QUERIES))

    def _read_prepared(self, way: str, read: Read, text: str) -> None:
        if text not in self.prepared:
            self.prepared[text] = f"statement_{len(self.prepared)}"
            assert self._run(f"PREPARE {self.prepared[text]} AS {text}") == Counter()
        self._judge(way, read, self._run(f"EXECUTE {self.prepared[text]}"))

    def declare(self) -> None:
        (read, text), name = self._any_statement(QUERIES[:-2]), f"cursor_{len(self.log)}"
        outcome = self._run(f"DECLARE {name} CURSOR FOR {text}")
        if isinstance(outcome, str):
            self._judge("cursor", read, outcome)
        else:
            self.cursors[name] = read

    def fetch(self) -> None:
        name = self.random.choice(list(self.cursors))
        # A function takes its locks when it is called, so its tables may have changed since the cursor was opened.
        read = self.cursors.pop(name)
        read = replace(read, latest=self.changer.data, was_moved=read.snapshot.attached != read.latest.attached)
        self._judge("cursor", read, self._run(f"FETCH ALL {name}"))

    def begin(self) -> None:
        keeps_snapshot = self.random.random() < 0.6
        self._run(f"BEGIN ISOLATION LEVEL {'REPEATABLE READ' if keeps_snapshot else 'READ COMMITTED'}; SELECT 1")
        self.in_transaction, self.snapshot = True, self.changer.data if keeps_snapshot else None
        # Until the first read, no lock keeps a table from being changed.
        for _ in range(self.random.randrange(4)):
            self.changer.step()

    def commit(self) -> None:
        self._end("COMMIT")

    def _end(self, command: str) -> None:
        self.in_transaction, self.snapshot, self.cursors = False, None, {}
        self._run(command)
        self._run(f"SET search_path = shop, {self.path}, public; SET cqa.mode = {self.mode}")

    def configure(self) -> None:
        self.path, self.mode = self.random.choice(["east", "west"]), self.random.choice(MODES)
        paths = self.random.choice([*(paths for _, paths in WAYS), "tracked, scan", "tracked, probe"])
        self._run(f"SET search_path = shop, {self.path}, public; SET cqa.mode = {self.mode}")
        self._run(f"SET cqa.debug_paths = '{paths}'")
