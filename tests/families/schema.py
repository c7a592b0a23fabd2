"""A random table `t0` with duplicates, and tables that refer to it and to each other.

Every row has a `uid` that nothing changes. A *tame* family has only what the model knows. A *wild* one also has cycles,
keys that share a column, mixed types and collations, heirs, and several owners.
"""

from __future__ import annotations

import random
from dataclasses import dataclass, field
from typing import Any

Row = dict[str, Any]

ACTIONS = ["NO ACTION", "RESTRICT", "CASCADE", "SET NULL", "SET DEFAULT"]
WINNERS_RULE = "n = sum(n), note = cqa_first(note)"


@dataclass
class Key:
    """The column `column` refers to `target` of the table `parent`."""

    column: str
    parent: Table
    target: str
    # 'enforced', 'registered', 'text' or 'array'; the last two are references.
    kind: str
    on_delete: str
    options: str
    # Whether the key also has the column `tenant` on both sides.
    by_tenant: bool
    type: str


@dataclass
class Table:
    name: str
    # 'id', 'a' (which refers to a parent) or None.
    primary_key: str | None = "id"
    keys: list[Key] = field(default_factory=list)
    unique: tuple[str, ...] = ()
    # Whether it has CHECK (a <> b).
    has_check: bool = False
    has_preference: bool = False
    has_rule: bool = False
    # 'plain', 'partitioned' or 'inherited'.
    layout: str = "plain"
    owner: str | None = None
    id_type: str = "int"
    rows: list[Row] = field(default_factory=list)


@dataclass
class Family:
    tables: list[Table]
    is_wild: bool
    break_ties: bool
    cascade: bool
    # None to delete the losers; else whether a rule that keeps them moves their children.
    moves_children: bool | None


def draw(seed: int) -> Family:
    dice = random.Random(seed)
    is_wild = seed % 2 == 1
    tables = [Table(f"t{number}") for number in range(dice.randint(2, 5))]
    for number, table in enumerate(tables):
        table.has_preference, table.has_rule = dice.random() < 0.5, dice.random() < 0.4
        table.layout = dice.choice(["plain"] * 4 + ["partitioned"] + ["inherited"] * is_wild)
        if is_wild:
            table.owner = dice.choice([None, None, "first_owner", "second_owner"])
            table.id_type = dice.choice(["int"] * 5 + ["numeric", "text", "text COLLATE folded"])
        _draw_keys(dice, table, tables[:number], is_wild)
    if dice.random() < 0.3:
        tables[0].keys.append(_key(dice, "a", tables[0], is_wild, ["enforced"]))
    if is_wild and dice.random() < 0.4:
        child = dice.choice(tables[:-1])
        parents = [table for table in tables[tables.index(child) :] if table.primary_key]
        child.keys += [_key(dice, "c", parent, is_wild, ["enforced"]) for parent in parents[-1:]]
    for table in tables:
        _draw_rows(dice, table, tables, is_wild)
    _draw_cycles(dice, tables)
    return Family(tables, is_wild, dice.random() < 0.6, dice.random() < 0.7, dice.choice([None] * 6 + [False, True]))


def _key(dice: random.Random, column: str, parent: Table, is_wild: bool, kinds: list[str]) -> Key:
    kind, by_tenant = dice.choice(kinds), is_wild and parent.primary_key == "id" and dice.random() < 0.2
    target = "code" if parent.layout != "partitioned" and not by_tenant and dice.random() < 0.15 else parent.primary_key
    deferral = dice.choice(["", "", "DEFERRABLE INITIALLY DEFERRED"])
    own_type = {"id": parent.id_type, "code": "int", "a": parent.keys[0].type if parent.keys else "int"}[target or "id"]
    if is_wild and dice.random() < 0.4:
        own_type = dice.choice(
            ["text", "varchar(2)", "text COLLATE folded"]
            if "text" in own_type or "char" in own_type
            else ["int", "int2"]
        )
    options = f"ON UPDATE {dice.choice(ACTIONS)} {deferral}"
    return Key(
        column, parent, target or "id", kind, dice.choice(ACTIONS), options, by_tenant and kind == "enforced", own_type
    )


def _draw_keys(dice: random.Random, table: Table, earlier: list[Table], is_wild: bool) -> None:
    parents = [parent for parent in earlier if parent.primary_key]
    if not parents:
        return
    kinds = ["enforced"] * 6 + ["registered", "text", "array"]
    table.keys.append(_key(dice, "a", dice.choice(parents[-2:]), is_wild, kinds))
    if dice.random() < 0.5:
        table.keys.append(_key(dice, "b", dice.choice([table.keys[0].parent, *parents]), is_wild, kinds))
    plain = [key.column for key in table.keys if key.kind in ("enforced", "registered")]
    table.primary_key = dice.choice(["id"] * 4 + [None] + ["a"] * 2 * ("a" in plain))
    if table.primary_key != "a" and table.layout != "partitioned" and plain:
        table.unique = dice.choice([(), (plain[0], "k"), tuple(plain)])
    is_pair = len(plain) == 2 and len({(key.parent.name, key.target, key.type) for key in table.keys}) == 1
    table.has_check = is_pair and dice.random() < 0.6


def _id(dice: random.Random, table: Table, number: int) -> Any:
    if table.id_type == "numeric":
        return number + dice.choice([0, 0, 0, 0.5])
    if table.id_type == "text":
        return ["a", "A", "b", "B", "ab ", "c", "abc", "d", "e", "f", "g", "h"][number]
    return "abcdefghijkl"[number] if "text" in table.id_type else number + 1


def _refer(dice: random.Random, key: Key, row: Row) -> Any:
    parents = [parent for parent in key.parent.rows if parent[key.target] is not None and not parent["is_heir"]]
    if key.by_tenant:
        parents = [parent for parent in parents if parent["tenant"] == row["tenant"]]
    values = [parent[key.target] for parent in parents]
    if "int" in key.type:
        values = [int(value) for value in values if value == int(value)]
    values = [value for value in values if key.type != "varchar(2)" or len(value) < 3]
    if not values or dice.random() < 0.1:
        return None
    if key.kind == "array":
        return dice.sample(values, min(len(values), dice.randint(1, 3)))
    return str(dice.choice(values)) if key.kind == "text" else dice.choice(values)


def _is_forward(key: Key, table: Table, tables: list[Table]) -> bool:
    return [other.name for other in tables].index(key.parent.name) >= [other.name for other in tables].index(table.name)


def _draw_rows(dice: random.Random, table: Table, tables: list[Table], is_wild: bool) -> None:
    for number in dice.sample(range(12), dice.randint(6, 12)):
        row: Row = {
            "uid": number,
            "id": _id(dice, table, number),
            "tenant": dice.choice([1, 1, 1, 2]) if is_wild else 1,
        }
        row |= {"code": dice.choice([100 + number] * 5 + [None]), "k": dice.randrange(4), "score": dice.randrange(3)}
        row |= {"n": dice.randrange(5), "note": dice.choice([None, f"note {number}"])}
        row["is_heir"] = table.layout == "inherited" and dice.random() < 0.3
        row |= {key.column: None if _is_forward(key, table, tables) else _refer(dice, key, row) for key in table.keys}
        unique = ("a",) if table.primary_key == "a" else table.unique
        is_taken = any(all(_folded(row[name]) == _folded(other[name]) for name in unique) for other in table.rows)
        if table.primary_key == "a" and row["a"] is None:
            continue
        if not (unique and is_taken) and not (table.has_check and _folded(row["a"]) == _folded(row["b"])):
            table.rows.append(row)


def _folded(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _draw_cycles(dice: random.Random, tables: list[Table]) -> None:
    for table in tables:
        for key in (key for key in table.keys if _is_forward(key, table, tables)):
            for row in table.rows:
                row[key.column] = _refer(dice, key, row) if dice.random() < 0.5 else None


def columns(table: Table) -> list[str]:
    return ["uid", "id", "tenant", "code", "k", "score", "n", "note", *(key.column for key in table.keys)]


def create_tables(family: Family) -> str:
    """The tables with their own constraints, as any server takes them."""
    statements = []
    for table in family.tables:
        name = table.name
        parts = [f"uid int NOT NULL, id {table.id_type}, tenant int, code int, k int, score int, n int, note text"]
        parts += [
            f"{key.column} " + {"text": "text", "array": key.type.split()[0] + "[]"}.get(key.kind, key.type)
            for key in table.keys
        ]
        parts += ["twice int GENERATED ALWAYS AS (2 * n) STORED"]
        parts += [f"PRIMARY KEY ({table.primary_key})"] * bool(table.primary_key)
        parts += ["UNIQUE (tenant, id)"] * (table.primary_key == "id") + ["UNIQUE (code)"] * (
            table.layout != "partitioned"
        )
        parts += [f"UNIQUE ({', '.join(table.unique)})"] * bool(table.unique) + ["CHECK (a <> b)"] * table.has_check
        by = f"PARTITION BY HASH ({table.primary_key or 'a'})" if table.layout == "partitioned" else ""
        statements.append(f"CREATE TABLE {name} ({', '.join(parts)}) {by}")
        for part in range(2 * bool(by)):
            statements.append(
                f"CREATE TABLE {name}_{part} PARTITION OF {name} FOR VALUES WITH (MODULUS 2, REMAINDER {part})"
            )
        if table.layout == "inherited":
            statements.append(f"CREATE TABLE {name}_heir (extra text DEFAULT 'own') INHERITS ({name})")
    return ";".join(statements)


def _foreign_key(table: Table, key: Key) -> str:
    tenant = "tenant, " * key.by_tenant
    return (
        f"ALTER TABLE {table.name} ADD FOREIGN KEY ({tenant}{key.column}) REFERENCES {key.parent.name} "
        f"({tenant}{key.target}) ON DELETE {key.on_delete} {key.options}"
    )


def add_foreign_keys(family: Family) -> str:
    enforced = (_foreign_key(table, key) for table in family.tables for key in table.keys if key.kind == "enforced")
    return ";".join(["SELECT", *enforced])


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return "'{" + ",".join(f'"{element}"' for element in value) + "}'"
    return "NULL" if value is None else f"'{value}'"


def insert_rows(family: Family) -> str:
    """One statement, at whose end the foreign keys hold."""
    inserts = []
    for table in family.tables:
        for is_heir in (False, True):
            rows = [
                ", ".join(_literal(row[name]) for name in columns(table))
                for row in table.rows
                if row["is_heir"] == is_heir
            ]
            target = f"{table.name}{'_heir' * is_heir} ({', '.join(columns(table))})"
            inserts += [f"INSERT INTO {target} VALUES ({'), ('.join(rows)})"] * bool(rows)
    return "WITH " + ", ".join(f"i{number} AS ({insert})" for number, insert in enumerate(inserts)) + " SELECT"


def register(family: Family) -> str:
    """What only the extension knows."""
    calls = ["cqa_add_key('t0', '{k}', 'one_k')"]
    if family.moves_children is not None:
        calls.append(f"cqa_set_losers('one_k', 'k = NULL, note = ''lost to '' || kept.uid', {family.moves_children})")
    for table in family.tables:
        calls += [f"cqa_prefer('{table.name}', 'score')"] * table.has_preference
        calls += [f"cqa_set_winners('{table.name}', '{WINNERS_RULE}')"] * table.has_rule
        for key in table.keys:
            if key.kind == "registered":
                calls.append(f"cqa_add_constraint('{_foreign_key(table, key)}')")
            elif key.kind != "enforced":
                calls.append(f"cqa_add_reference('{table.name}', '{key.column}', '{key.parent.name}', '{key.target}')")
    owners = []
    for table in (table for table in family.tables if table.owner):
        parts = {"partitioned": ["", "_0", "_1"], "inherited": ["", "_heir"], "plain": [""]}[table.layout]
        owners += [f"ALTER TABLE {table.name}{part} OWNER TO {table.owner}" for part in parts]
    return ";".join([*(f"SELECT {call}" for call in calls), *owners])
