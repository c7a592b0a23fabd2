"""Random writes under random constraints, against the oracle's violations."""

from collections import Counter
from dataclasses import replace
from functools import partial

import psycopg
import pytest

from differential.dice import Dice
from differential.instances import TABLES, random_instance
from differential.oracle import RESET
from differential.repairs import edges
from differential.schema import COLUMNS, ForeignKey, Layout, Row, constant
from harness.checks import column, rows

STEPS = 30
BATCH = 30
SWITCHES = ("DISABLE", "ENABLE")


def pytest_generate_tests(metafunc):
    first = metafunc.config.getoption("seed")
    seeds = range(first, first + max(1, metafunc.config.getoption("rounds") // 10))
    batches = [seeds[start : start + BATCH] for start in range(0, len(seeds), BATCH)]
    metafunc.parametrize("seeds", batches, ids=lambda batch: f"{batch[0]}-{batch[-1]}")


class Tables:
    """A random instance in ordinary or partitioned tables, and its rows by their ids."""

    def __init__(self, db, dice):
        drawn = random_instance(dice)
        layouts = {Layout.MATERIALIZED: Layout.PLAIN, Layout.UNION_VIEW: Layout.PARTITIONED}
        tables = [
            replace(table, layout=layouts.get(table.layout, table.layout), not_null=frozenset(), indexes=())
            for table in drawn.tables
        ]
        self.instance = replace(drawn, tables=tuple(tables), views=(), preferences={})
        self.dice, self.db, self.script, self.last_id = dice, db, [], 0
        self.run(RESET, "SET search_path = trial, public")
        for table in tables:
            self.run(*table.statements([]), f"ALTER TABLE {table.name} ADD id int")
        self.run(*(constraint.sql() for constraint in drawn.constraints))
        self.rows = {}
        for row in drawn.rows:
            self.apply(*self.insert(row.table, [row.values]))

    def run(self, *statements):
        self.script += statements
        self.db.execute(";".join(statements))

    def apply(self, statement, after):
        self.run(statement)
        self.rows = after

    def value(self, name):
        return None if self.dice.chance(0.12) else self.dice.value(name)

    def insert(self, table, values):
        added = {self.last_id + number: Row(table, each) for number, each in enumerate(values, 1)}
        self.last_id += len(values)
        listed = ", ".join(f"({row.sql()}, {key})" for key, row in added.items())
        return f"INSERT INTO {table} (a, b, c, d, id) VALUES {listed}", self.rows | added

    def write(self):
        """A statement, and the rows that it would leave."""
        dice = self.dice
        table = dice.choice([name for constraint in self.instance.constraints for name in constraint.tables])
        own = [key for key, row in self.rows.items() if row.table == table]
        count, kind = dice.choice([1, 1, 1, 2, 3]), dice.weighted({"insert": 3, "update": 6, "delete": len(own) / 5})
        if kind == "insert" or not own:
            return self.insert(table, [{name: self.value(name) for name in COLUMNS} for _ in range(count)])
        chosen = dice.sample(own, min(count, len(own)))
        where = f"WHERE id IN ({', '.join(map(str, chosen))})"
        if kind == "delete":
            return f"DELETE FROM {table} {where}", {key: row for key, row in self.rows.items() if key not in chosen}
        names = dice.sample(COLUMNS, dice.choice([1, 1, 2]))
        changed = {key: Row(table, {**self.rows[key].values, **{n: self.value(n) for n in names}}) for key in chosen}

        def assignment(name):
            arms = " ".join(f"WHEN {key} THEN {constant(row.values[name])}" for key, row in changed.items())
            return f"{name} = CASE id {arms} ELSE {name} END"

        return f"UPDATE {table} SET {', '.join(map(assignment, names))} {where}", self.rows | changed

    def violations(self, state, constraint):
        """Each as a set of ids."""
        keys = {row: key for key, row in state.items()}
        found = edges(replace(self.instance, rows=tuple(state.values())), constraint)
        return {frozenset(keys[row] for row in edge) for edge in found}

    def drop_some_indexes(self):
        indexes = "SELECT oid::regclass::text FROM pg_class WHERE relname ~ 'cqa_idx' AND NOT relispartition ORDER BY 1"
        for index in column(self.db, indexes):
            if self.dice.chance(0.15):
                self.run(f"DROP INDEX {index}")


def enforce(db, seed, tally):
    tables = Tables(db, Dice(f"enforce {seed}"))
    constraints = {c.name: c for c in tables.instance.constraints if not isinstance(c, ForeignKey)}
    constraints = {
        name: constraints[name] for name in column(db, "SELECT name FROM cqa_constraints") if name in constraints
    }
    tables.run("SELECT", *(f"SELECT cqa_enforce('{name}')" for name in constraints))
    assert rows(db, "SELECT * FROM cqa_status WHERE enforced AND missing_index IS NOT NULL") == [], story(tables)
    tables.drop_some_indexes()
    for _ in range(STEPS):
        statement, after = tables.write()
        old = {name: tables.violations(tables.rows, c) for name, c in constraints.items()}
        new = {name: tables.violations(after, c) for name, c in constraints.items()}
        changed = {key for key, row in after.items() if tables.rows.get(key) is not row}
        broken = {name for name in constraints if new[name] - old[name]}
        # Two changed rows of one old violation may be refused.
        doubtful = {name for name in constraints if any(len(edge & changed) > 1 for edge in new[name])}
        try:
            tables.apply(statement, after)
        except psycopg.IntegrityError as refusal:
            name = refusal.diag.constraint_name
            assert (broken | doubtful) & ({name} if name else set(constraints)), f"refused by {name}\n" + story(tables)
            tally[refusal.sqlstate] += 1
        else:
            assert not broken, f"let through by {broken}\n" + story(tables)
            tally["kept in an old violation"] += any(edge & changed for found in new.values() for edge in found)


def story(tables):
    return "".join(f"{statement};\n" for statement in tables.script)


def play(db, seeds, game, at_least):
    tally = Counter()
    for seed in seeds:
        try:
            game(db, seed, tally)
        except (AssertionError, psycopg.Error) as wrong:
            pytest.fail(f"seed {seed}: {wrong}", pytrace=False)
    if len(seeds) == BATCH:
        assert {name: tally[name] for name, least in at_least.items() if tally[name] < least} == {}


def test_the_oracle_agrees_with_each_refusal_and_each_acceptance(db, seeds):
    play(db, seeds, enforce, {"23505": 20, "23P01": 20, "kept in an old violation": 20})


def certain_ids(connection, settings):
    """Each table's certain rows and those of mode repaired, or the code of a refusal."""
    found = {}
    connection.execute(f"SET search_path = trial, public; {settings}")
    for table in TABLES:
        try:
            with connection.transaction():
                certain = column(connection, f"SELECT * FROM cqa_answers('SELECT id FROM {table}') AS a(id int)")
                connection.execute("SET LOCAL cqa.mode = repaired")
                found[table] = set(certain), set(column(connection, f"SELECT id FROM {table}"))
                connection.execute("SET LOCAL cqa.mode = off")
        except psycopg.errors.FeatureNotSupported as refusal:
            found[table] = refusal.sqlstate
    return found


def compare(connection, tables, state, tally):
    """Under foreign keys the truth is a scan's, since the oracle could not list the repairs of so many rows."""
    paths = tables.dice.choice(["tracked, scan", "tracked, probe"])
    forced = f"SET cqa.strategy = hypergraph; SET cqa.trust_indexes = on; SET cqa.debug_paths = '{paths}'"
    tracked = certain_ids(connection, forced)
    scanned = certain_ids(connection, "SET cqa.trust_indexes = off; SET cqa.debug_paths = scan")
    assert tracked == scanned, f"under {paths}: {tracked} for {scanned}\n" + story(tables)
    constraints = tables.instance.constraints
    violations = {edge for constraint in constraints for edge in tables.violations(state, constraint)}
    if not any(isinstance(constraint, ForeignKey) for constraint in constraints):
        doubtful = {key for edge in violations if not any(other < edge for other in violations) for key in edge}
        assert set().union(*(certain for certain, _ in tracked.values())) == set(state) - doubtful, story(tables)
    tally.update(column(connection, "SELECT tracking FROM cqa_status") if violations else [])


def track(database, db, seed, tally):
    dice = Dice(f"track {seed}")
    tables, renew = Tables(db, dice), "SELECT cqa_track(name) FROM cqa_constraints"
    tables.run(renew)
    with database.connect() as old:
        old.execute("LOAD 'cqa_ext'")
        earlier = None
        for step in range(1, STEPS + 1):
            statement, after = tables.write()
            match dice.weighted({"write": 20, "roll back": 3, "replica": 2, "unseen": 0.5, "renew": 1, "vacuum": 1}):
                case "write":
                    tables.apply(statement, after)
                case "roll back":
                    tables.run("BEGIN", statement, "ROLLBACK")
                case "replica":
                    tables.apply(f"SET LOCAL session_replication_role = replica; {statement}", after)
                case "unseen":
                    off, on = ("".join(f"ALTER TABLE {t} {verb} TRIGGER ALL;" for t in TABLES) for verb in SWITCHES)
                    tables.apply(f"{off} {statement}; {on}", after)
                case "renew":
                    tables.run(renew)
                case "vacuum":
                    tables.run(f"VACUUM {', '.join(TABLES)}, _cqa.suspects")
            if step == STEPS // 3:
                old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
                earlier = tables.rows
            if step % (STEPS // 3) == 0:
                compare(db, tables, tables.rows, tally)
        compare(old, tables, earlier, tally)


def test_tracking_finds_what_the_oracle_does(database, db, seeds):
    db.execute("LOAD 'cqa_ext'")
    play(db, seeds, partial(track, database), {"on": 70, "stale": 5})
