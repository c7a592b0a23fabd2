"""The other connections: they change rows, tables, constraints, functions and rights, and the model with them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from random import Random

import psycopg

from differential.schema import literal
from harness import Connection
from interleaving.model import CONSTRAINTS, MARKED, QUERIES, TABLES, VIEWS, Catalog, Data, Pair

MAX_ROWS = 6
_SWITCHES = ("DISABLE", "ENABLE")

_DROP_VIEWS = f"DROP VIEW {', '.join(f'sure_{number}' for number in range(VIEWS))}"
_CREATE_VIEWS = "; ".join(
    f"SELECT cqa_create_view('sure_{number}', {literal(query.text)}); GRANT SELECT ON sure_{number} TO reader"
    for number, query in enumerate(QUERIES[:VIEWS])
)
_POLICY = f"CREATE POLICY unmarked ON item USING (b <> {MARKED})"
_SETUP = f"""
    DROP SCHEMA IF EXISTS shop, east, west CASCADE;
    CREATE SCHEMA shop; CREATE SCHEMA east; CREATE SCHEMA west; GRANT USAGE ON SCHEMA shop, east, west TO reader;
    SET search_path = shop, east, public;
    CREATE TABLE item (a int, b int NOT NULL); {_POLICY};
    CREATE TABLE stock (a int, b int NOT NULL) PARTITION BY LIST (b);
    CREATE TABLE stock_marked PARTITION OF stock FOR VALUES IN ({MARKED});
    CREATE TABLE stock_rest PARTITION OF stock FOR VALUES IN (0, 1, 3);
    GRANT SELECT ON item, stock TO reader;
    CREATE FUNCTION east.rate(bigint) RETURNS int IMMUTABLE RETURN $1 * 2;
    CREATE FUNCTION west.rate(bigint) RETURNS int IMMUTABLE RETURN $1 * 3;
    CREATE FUNCTION taxed(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT rate($1)';
    {_CREATE_VIEWS}"""


class Changer:
    """A change that must wait for the reader, or that the rows do not allow, is left undone."""

    def __init__(self, connection: Connection, rival: Connection, random: Random, log: list[str]) -> None:
        self.connection, self.rival, self.random, self.log = connection, rival, random, log
        rival.execute("SET search_path = shop, east, public; SET lock_timeout = '2ms'")
        self.data, self.catalog = Data(dict.fromkeys(TABLES, ())), Catalog()
        self.done: Counter[str] = Counter()
        connection.execute(f"RESET lock_timeout; {_SETUP}; SET lock_timeout = '2ms'")
        for change in [self.insert] * 4 + [self.constrain] * 2:
            change()

    def step(self) -> None:
        changes: dict[Callable[[], bool], float] = {
            self.insert: 6,
            self.race: 3,
            self.delete: 2,
            self.constrain: 5,
            self.prefer: 1,
            self.index: 2,
            self.enforce: 1.5,
            self.relax: 2,
            self.truncate: 0.7,
            self.retype: 1,
            self.compact: 1,
            self.swap: 1,
            self.rename: 1,
            self.detach: 1.5,
            self.grant: 2,
            self.secure: 1,
            self.redefine: 1.5,
            self.track: 4,
        }
        [change] = self.random.choices(list(changes), list(changes.values()))
        self.done[change.__name__] += change()

    def _try(self, *statements: str) -> bool:
        text = "; ".join(statements)
        try:
            self.connection.execute(text)
        except (psycopg.errors.LockNotAvailable, psycopg.IntegrityError):
            return False
        self.log.append(f"other:  {text}")
        return True

    def _change_rows(self, table: str, rows: Iterable[Pair], *statements: str, rewrites: bool = False) -> bool:
        if done := self._try(*statements):
            count = self.data.rewrites + Counter([table] * rewrites)
            self.data = replace(self.data, rows={**self.data.rows, table: tuple(rows)}, rewrites=count)
        return done

    def _change_catalog(self, changed: Catalog, *statements: str) -> bool:
        if done := self._try(*statements):
            self.catalog = changed
        return done

    def _parts(self, table: str) -> Sequence[str]:
        return ["item"] if table == "item" else ["stock_marked", "stock_rest"]

    def insert(self) -> bool:
        table = min(TABLES, key=lambda table: len(self.data.rows[table]) + self.random.random())
        room = min(2, MAX_ROWS - len(self.data.rows[table]))
        rows = [(self.random.choice([None, 1, 1, 2, 2, 3]), self.random.randrange(4)) for _ in range(room)]
        inserts = [f"INSERT INTO {self._parts(table)[-(b != MARKED)]} VALUES ({literal(a)}, {b})" for a, b in rows]
        if self.random.random() < 0.15:
            switches = [[f"ALTER TABLE {part} {verb} TRIGGER ALL" for part in self._parts(table)] for verb in _SWITCHES]
            inserts = [*switches[0], *inserts, *switches[1]]
        return bool(rows) and self._change_rows(table, [*self.data.rows[table], *rows], *inserts)

    def race(self) -> bool:
        """Replaces a key's rows by two, whose writers cannot see each other's. One may roll back."""
        table, key, commits = self.random.choice(TABLES), self.random.randrange(1, 4), self.random.random() < 0.8
        kept = [row for row in self.data.rows[table] if row[0] != key]
        deletes = [f"DELETE FROM {part} WHERE a = {key}" for part in self._parts(table)]
        pruning = "SELECT cqa_track(name) FROM cqa_status WHERE tracking = 'on'"
        if len(kept) + 2 > MAX_ROWS or not self._change_rows(table, kept, *deletes, pruning):
            return False
        first, second = (f"INSERT INTO {self._parts(table)[-1]} VALUES ({key}, {b})" for b in (0, 1))
        try:
            with self.rival.transaction(force_rollback=not commits):
                self.rival.execute(first)
                self.log.append(f"rival:  {first}, and {'COMMIT' if commits else 'ROLLBACK'} after the next")
                if self._change_rows(table, [*kept, (key, 1)], second):
                    kept.append((key, 1))
        except psycopg.errors.LockNotAvailable:
            return False
        self.data = replace(self.data, rows={**self.data.rows, table: (*kept, *[(key, 0)] * commits)})
        return True

    def delete(self) -> bool:
        table, value = self.random.choice(TABLES), self.random.randrange(4)
        deletes = (f"DELETE FROM {part} WHERE b = {value}" for part in self._parts(table))
        return self._change_rows(table, (row for row in self.data.rows[table] if row[1] != value), *deletes)

    def constrain(self) -> bool:
        present = self.catalog.constraints
        [constraint] = self.random.choices(CONSTRAINTS, [3 - 2 * (c in present) for c in CONSTRAINTS])
        statement = f"SELECT cqa_drop_constraint('{constraint.name}')" if constraint in present else constraint.sql()
        return self._change_catalog(replace(self.catalog, constraints=present ^ {constraint}), statement)

    def track(self) -> bool:
        """Turns tracking on, or renews it; seldom off."""
        return self._try(f"SELECT cqa_track(name, {self.random.random() < 0.85}) FROM cqa_constraints")

    def prefer(self) -> bool:
        rank = literal(None if self.catalog.preferring else "b")
        changed = replace(self.catalog, preferring=not self.catalog.preferring)
        return self._change_catalog(changed, *(f"SELECT cqa_prefer('{table}', {rank})" for table in TABLES))

    def index(self) -> bool:
        table, column = self.random.choice(TABLES), self.random.choice("aab")
        create = f"CREATE INDEX IF NOT EXISTS {table}_{column} ON {table} ({column})"
        return self._try(self.random.choice([create, create, f"DROP INDEX IF EXISTS {table}_{column}", "ANALYZE item"]))

    def enforce(self) -> bool:
        """Removes the rows that break a rule, and declares it. An older snapshot still has those rows."""
        rows = self.data.rows["item"]
        if self.random.random() < 0.5:
            kept = [row for row in rows if row[0] is not None]
            statements = "DELETE FROM item WHERE a IS NULL", "ALTER TABLE item ALTER a SET NOT NULL"
        else:
            kept = [row for row in rows if row[0] is None or sum(other[0] == row[0] for other in rows) == 1]
            statements = (
                "DELETE FROM item WHERE a IN (SELECT a FROM item GROUP BY a HAVING count(*) > 1)",
                "CREATE UNIQUE INDEX IF NOT EXISTS item_unique ON item (a)",
            )
        return self._change_rows("item", kept, *statements)

    def relax(self) -> bool:
        return self._try("DROP INDEX IF EXISTS item_unique", "ALTER TABLE item ALTER a DROP NOT NULL")

    def truncate(self) -> bool:
        table = self.random.choice(TABLES)
        return self._change_rows(table, [], f"TRUNCATE {', '.join(self._parts(table))}", rewrites=True)

    def retype(self) -> bool:
        retype = f"ALTER TABLE item ALTER b TYPE {self.random.choice(['smallint', 'int', 'bigint'])} USING b + 0"
        statements = _DROP_VIEWS, "DROP POLICY unmarked ON item", retype, _POLICY, _CREATE_VIEWS
        return self._change_rows("item", self.data.rows["item"], *statements, rewrites=True)

    def compact(self) -> bool:
        """Moves the rows, but keeps all that a snapshot can see."""
        table = self.random.choice(TABLES)
        if done := self._try(f"VACUUM FULL {self._parts(table)[-1]}"):
            self.data = replace(self.data, compactions=self.data.compactions + Counter([table]))
        return done

    def swap(self) -> bool:
        """Replaces `item` by a copy, as dbt does."""
        catalog = self.catalog
        return self._change_rows(
            "item",
            self.data.rows["item"],
            f"{_DROP_VIEWS}; CREATE TABLE fresh AS TABLE item; DROP TABLE item; ALTER TABLE fresh RENAME TO item",
            f"{_POLICY}; {_CREATE_VIEWS}",
            *(c.sql() for c in CONSTRAINTS if c in catalog.constraints and "item" in c.tables),
            *["SELECT cqa_prefer('item', 'b')"] * catalog.preferring,
            *["GRANT SELECT ON item TO reader"] * ("item" in catalog.readable),
            *["ALTER TABLE item ENABLE ROW LEVEL SECURITY"] * catalog.row_security,
            rewrites=True,
        )

    def rename(self) -> bool:
        """Only the names of the schemas of `rate` stay exchanged."""
        kind = self.random.choice(["TABLE item RENAME a", "TABLE stock RENAME b", "SCHEMA shop", "SCHEMA east"])
        if kind == "SCHEMA east":
            rates = {"east": self.catalog.rates["west"], "west": self.catalog.rates["east"]}
            names = ("east", "away"), ("west", "east"), ("away", "west")
            renames = (f"ALTER SCHEMA {old} RENAME TO {new}" for old, new in names)
            return self._change_catalog(replace(self.catalog, rates=rates), *renames)
        if kind == "SCHEMA shop":
            return self._try("ALTER SCHEMA shop RENAME TO away", "ALTER SCHEMA away RENAME TO shop")
        return self._try(f"ALTER {kind} TO away", f"ALTER {kind[:-1]} away TO {kind[-1]}")

    def detach(self) -> bool:
        attach = f"ALTER TABLE stock ATTACH PARTITION stock_marked FOR VALUES IN ({MARKED})"
        if done := self._try("ALTER TABLE stock DETACH PARTITION stock_marked" if self.data.attached else attach):
            self.data = replace(self.data, attached=not self.data.attached)
        return done

    def grant(self) -> bool:
        readable = self.catalog.readable
        if readable != set(TABLES) or self.random.random() < 0.6:
            changed = replace(self.catalog, readable=frozenset(TABLES))
            return self._change_catalog(changed, "GRANT SELECT ON item, stock TO reader")
        table = self.random.choice(TABLES)
        changed = replace(self.catalog, readable=readable - {table})
        return self._change_catalog(changed, f"REVOKE SELECT ON {table} FROM reader")

    def secure(self) -> bool:
        changed = replace(self.catalog, row_security=not self.catalog.row_security)
        verb = "ENABLE" if changed.row_security else "DISABLE"
        return self._change_catalog(changed, f"ALTER TABLE item {verb} ROW LEVEL SECURITY")

    def redefine(self) -> bool:
        schema, rate = self.random.choice(["east", "west"]), self.random.randrange(2, 9)
        changed = replace(self.catalog, rates={**self.catalog.rates, schema: rate})
        function = f"CREATE OR REPLACE FUNCTION {schema}.rate(bigint) RETURNS int IMMUTABLE RETURN $1 * {rate}"
        return self._change_catalog(changed, function)
