"""What a clean leaves of a tame family, worked out from the manual alone."""

from __future__ import annotations

from collections import defaultdict
from copy import deepcopy
from typing import Any

from families.schema import Family, Key, Row, Table


class RefusedError(Exception):
    """The clean must fail."""


class _Fates:
    """The rows of one table by `uid`: as they were, as they come to be, and who takes the place of those that lose."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.old = {row["uid"]: row for row in table.rows}
        self.new = deepcopy(self.old)
        self.winner: dict[int, int | None] = {}
        self.deleted: set[int] = set()

    def merit(self, uid: int, moves: bool = False) -> tuple[Any, ...]:
        row, key = self.old[uid], self.table.primary_key
        # Without a primary key, the row's text decides, which starts with its uid.
        return (-row["score"] * self.table.has_preference, moves, row[key] if key else f"{uid},")

    def lose(self, uid: int, winner: int | None) -> None:
        self.winner[uid] = winner
        self.deleted.add(uid)


def cleaned(family: Family) -> dict[str, list[Row]]:
    """The rows of each table after the clean."""
    fates = {table.name: _Fates(table) for table in family.tables}
    _decide(family, fates["t0"])
    for table in family.tables:
        _follow(family, fates, fates[table.name])
    for own in fates.values():
        _merge_winners(own)
    return {
        name: [row for uid, row in sorted(own.new.items()) if uid not in own.deleted] for name, own in fates.items()
    }


def _decide(family: Family, root: _Fates) -> None:
    groups = defaultdict(list)
    for uid, row in root.old.items():
        groups[row["k"]].append(uid)
    for group in groups.values():
        winner, *others = sorted(group, key=root.merit)
        for uid in (uid for uid in others if family.break_ties or root.merit(uid)[0] > root.merit(winner)[0]):
            if family.moves_children is None:
                root.lose(uid, winner)
                continue
            root.new[uid] |= {"k": None, "note": f"lost to {winner}"}
            if family.moves_children:
                root.winner[uid] = winner


def _successor(parent: _Fates, key: Key, value: Any) -> tuple[Any, int | None]:
    """What takes the place of a referenced value, None if nothing does, and the uid of the row that had it."""
    for uid, row in parent.old.items():
        if str(row[key.target]) == str(value):
            heir = parent.winner.get(uid, uid)
            return (None if heir is None else parent.new[heir][key.target]), uid
    return value, None


def _follow_key(family: Family, parent: _Fates, key: Key, value: Any) -> tuple[Any, str | None]:
    """A child's new value, and what else is to happen to it."""
    new, holder = _successor(parent, key, value)
    if str(new) == str(value):
        return value, None
    if holder not in parent.winner and not family.cascade:
        return value, "refused"
    if new is not None:
        return (str(new) if key.kind == "text" else new), "repointed"
    if key.kind != "enforced":
        return value, None
    if not family.cascade or holder not in parent.deleted or key.on_delete in ("NO ACTION", "RESTRICT"):
        return value, "refused"
    return (value, "deleted") if key.on_delete == "CASCADE" else (None, None)


def _follow(family: Family, fates: dict[str, _Fates], own: _Fates) -> None:
    table, repointed, refused = own.table, set(), set()
    for uid, row in own.new.items():
        for key in (key for key in table.keys if row[key.column] is not None):
            values = row[key.column] if key.kind == "array" else [row[key.column]]
            results = [_follow_key(family, fates[key.parent.name], key, value) for value in values]
            row[key.column] = list(dict.fromkeys(new for new, _ in results)) if key.kind == "array" else results[0][0]
            happenings = {happening for _, happening in results}
            repointed |= {uid} if "repointed" in happenings else set()
            refused |= {uid} if "refused" in happenings else set()
            if "deleted" in happenings and uid not in own.deleted:
                if uid in own.winner.values():
                    raise NotImplementedError("a winner that goes with its own parent")
                own.lose(uid, None)
    for uid in sorted(repointed - own.deleted):
        if table.has_check and own.new[uid]["a"] is not None and own.new[uid]["a"] == own.new[uid]["b"]:
            _require(family.cascade)
            own.lose(uid, None)
    _merge_collisions(family, own, repointed)
    _require(not refused - own.deleted)
    _require(table.primary_key != "a" or all(own.new[uid]["a"] is not None for uid in own.new.keys() - own.deleted))


def _merge_collisions(family: Family, own: _Fates, repointed: set[int]) -> None:
    unique = ("a",) if own.table.primary_key == "a" else own.table.unique
    groups = defaultdict(list)
    for uid in own.new.keys() - own.deleted:
        values = tuple(own.new[uid][name] for name in unique)
        if unique and None not in values:
            groups[values].append(uid)
    for group in groups.values():
        winner, *losers = sorted(group, key=lambda uid: own.merit(uid, uid in repointed))
        for uid in losers:
            _require(family.cascade)
            own.lose(uid, winner)


def _merge_winners(own: _Fates) -> None:
    for winner in {uid for uid in own.winner.values() if uid is not None and own.table.has_rule}:
        losers = sorted((uid for uid, other in own.winner.items() if other == winner), key=own.merit)
        members = [own.old[uid] for uid in [winner, *losers]]
        notes = (row["note"] for row in members if row["note"] is not None)
        own.new[winner] |= {"n": sum(row["n"] for row in members), "note": next(notes, None)}


def _require(condition: bool) -> None:
    if not condition:
        raise RefusedError
