"""What each function must return, read off the results of the query on every repair."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

from differential.oracle import Results
from differential.query import Query, Role, SortKey
from differential.repairs import RowSet
from differential.values import Record

# Compares as ORDER BY does.
Position = tuple[Any, ...]


def _position(value: Any, key: SortKey) -> Position:
    if value is None:
        return (-1 if key.nulls_first else 1,)
    if not key.descending:
        return (0, value)
    # The closing 1 puts a string after those that it is a prefix of.
    return (0, *(-ord(letter) for letter in value), 1) if isinstance(value, str) else (0, -value)


@dataclass(frozen=True)
class Page:
    """Records, each with its position in the order, of which LIMIT and OFFSET show some."""

    entries: Sequence[tuple[Position, Record]]
    limit: int | None
    offset: int

    def _shown(self) -> list[tuple[Position, Record]]:
        return sorted(self.entries, key=lambda entry: entry[0])[self.offset :][: self.limit]

    def example(self) -> list[Record]:
        """One of the right results."""
        return [record for _, record in self._shown()]

    def admits(self, actual: Sequence[Record]) -> bool:
        """Whether `actual` is the page for some way of breaking ties."""
        positions = [position for position, _ in self._shown()]
        return len(actual) == len(positions) and Counter(zip(positions, actual, strict=True)) <= Counter(self.entries)


class Expected:
    def __init__(self, query: Query, results: Results) -> None:
        self.query = query
        self.results = results
        self.names = results.names[: query.width]
        self.types = results.types[: query.width]
        self.outcomes = list({id(rows): rows for rows in results.by_repair.values()}.values())
        self.counts = [Counter(row[: query.width] for row in rows) for rows in self.outcomes]

    def _page(self, entries: Sequence[tuple[Position, Record]]) -> Page:
        return Page(entries, self.query.limit, self.query.offset)

    def place(self, row: Record) -> Position:
        return tuple(_position(row[key.column], key) for key in self.query.order)

    @property
    def contested(self) -> bool:
        """Whether the result differs between repairs."""
        return any(counts != self.counts[0] for counts in self.counts)

    @property
    def telling(self) -> bool:
        """Whether the repairs matter to the result: it differs between them, or the only one changes it."""
        if len(self.results.by_repair) > 1:
            return self.contested
        return Counter(self.outcomes[0]) != Counter(self.results.stored or [])

    @cached_property
    def first_places(self) -> dict[Record, Position]:
        """Each possible answer, with the first sort key that it has in any repair."""
        places: dict[Record, Position] = {}
        for rows in self.outcomes:
            for row in rows:
                answer, place = row[: self.query.width], self.place(row)
                places[answer] = min(place, places.get(answer, place))
        return places

    def is_certain(self, answer: Record) -> bool:
        return all(answer in counts for counts in self.counts)

    def certain(self) -> Page:
        return self._page([(place, answer) for answer, place in self.first_places.items() if self.is_certain(answer)])

    def possible(self) -> Page:
        return self._page([(place, answer) for answer, place in self.first_places.items()])

    def classified(self) -> Page:
        return self._page([(place, (*answer, self.is_certain(answer))) for answer, place in self.first_places.items()])

    def repairs_with(self, answer: Record) -> set[RowSet]:
        width = self.query.width
        return {repair for repair, rows in self.results.by_repair.items() if any(row[:width] == answer for row in rows)}

    def truth(self) -> bool | None:
        """True or false when all repairs agree. Each repair is paged by itself."""
        pages = [self._page([(self.place(row), row) for row in rows]).example() for rows in self.outcomes]
        values = {any(row[0] for row in page) if self.types == ["boolean"] else bool(page) for page in pages}
        return values.pop() if len(values) == 1 else None

    def occurrences(self, identity: Callable[[Record], Hashable]) -> list[Record]:
        """The multiset union of the results: each row as often as the repair that has it most often."""
        union: Counter[Hashable] = Counter()
        rows_by_identity: dict[Hashable, Record] = {}
        for rows in self.outcomes:
            union |= Counter(map(identity, rows))
            rows_by_identity |= {identity(row): row for row in rows}
        return [rows_by_identity[element] for element in union.elements()]

    def _copies(self, identity: Callable[[Record], Hashable]) -> Page:
        places = defaultdict(list)
        for row in self.occurrences(identity):
            places[row[: self.query.width]].append(self.place(row))
        least = {answer: min(counts[answer] for counts in self.counts) for answer in places}
        return self._page([(place, answer) for answer in places for place in sorted(places[answer])[: least[answer]]])

    def identities(self) -> list[Callable[[Record], Hashable]]:
        """Occurrences in two repairs that differ only in spelling may count as one or as two."""
        width = self.query.width
        shown = [*range(width), *(key.column for key in self.query.order)]
        return [
            lambda row: (row[:width], self.place(row)),
            lambda row: (repr(row[:width]), self.place(row)),
            lambda row: repr([row[column] for column in shown]),
        ]

    def in_certain_mode(self) -> list[Page]:
        """The right pages."""
        return [self._copies(identity) for identity in self.identities()]

    def spellings(self) -> Counter[str]:
        """How often mode `certain` may at most return each spelling of an answer."""
        return Counter(repr(row[: self.query.width]) for row in self.occurrences(repr))

    def _bounds(self, role: Role, values: Sequence[Any], in_every_repair: bool) -> Record:
        if role is Role.GROUP:
            return (values[0],)
        given = [value for value in values if value is not None]
        if role is Role.TOTAL and given and (len(given) < len(values) or not in_every_repair):
            given.append(Decimal(0))
        return (min(given), max(given)) if given else (None, None)

    def ranges(self) -> Page:
        roles = self.query.roles
        groups = defaultdict(list)
        for rows in self.outcomes:
            for row in rows:
                groups[tuple(value for value, role in zip(row, roles, strict=True) if role is Role.GROUP)].append(row)
        entries = []
        for rows in groups.values():
            certain = len(rows) == len(self.outcomes)
            bounds = [self._bounds(role, [row[i] for row in rows], certain) for i, role in enumerate(roles)]
            place = tuple(_position(bound, key) for key in self.query.order for bound in bounds[key.column])
            entries.append((place, (*(bound for column in bounds[: self.query.width] for bound in column), certain)))
        return self._page(entries)

    def range_columns(self) -> list[tuple[str, str]]:
        """The names and types of the result of cqa_ranges."""
        columns = [
            (name + suffix, type_)
            for name, type_, role in zip(self.names, self.types, self.query.roles, strict=False)
            for suffix in ([""] if role is Role.GROUP else ["_min", "_max"])
        ]
        return [*columns, ("certain", "boolean")]
