"""Cleaning random families of tables in every way. Any family is cleaned and logged in full, or not at all."""

import random
from collections import Counter

import psycopg
import pytest

from families import model, schema
from harness.checks import column, outcome, rows

SHARDS = 4
SETUP = """
DROP SCHEMA IF EXISTS family CASCADE; CREATE SCHEMA family; GRANT ALL ON SCHEMA family TO PUBLIC;
SET search_path = family, public; SET client_min_messages = error; SET statement_timeout = '1min'
"""


def stored(db):
    """By table, the rows that it holds itself, as text."""
    tables = """SELECT relname FROM pg_class WHERE relnamespace = 'family'::regnamespace
                AND relkind = 'r' AND relname ~ '^t[0-9](_.|_heir)?$'"""
    union = " UNION ALL ".join(f"SELECT '{name}', ROW(t.*)::text FROM ONLY {name} t" for name in column(db, tables))
    return Counter((name.removesuffix("_0").removesuffix("_1"), row) for name, row in rows(db, union))


def replayed(db, before):
    """The rows that the log says are there."""
    now = before.copy()
    for table, old, new in rows(db, "SELECT relation::text, old_row, new_row FROM log ORDER BY step"):
        assert now[table, old] > 0, (table, old)
        now[table, old] -= 1
        now[table, new] += new is not None
    return +now


def as_modelled(db, family):
    found = {}
    for table in family.tables:
        names = schema.columns(table)
        lines = rows(db, f"SELECT {', '.join(names)} FROM {table.name} ORDER BY uid")
        found[table.name] = [dict(zip(names, line, strict=True)) | {"is_heir": False} for line in lines]
    return found


def parents(db, family):
    """For each row and enforced key, the value of `k` that its parent had in t0, or else the parent's uid."""
    found = {}
    for table in family.tables:
        for key in (key for key in table.keys if key.kind == "enforced" and key.parent.name == "t0"):
            tenant = " AND p.tenant = c.tenant" * key.by_tenant
            collation = {"text": ' COLLATE "C"', "text COLLATE folded": " COLLATE folded"}.get(key.parent.id_type, "")
            equal = f"p.{key.target}{collation * (key.target == 'id')} = c.{key.column}{tenant}"
            holds = "ONLY" * (table.layout == "inherited"), "ONLY" * (key.parent.layout == "inherited")
            query = f"SELECT c.uid, p.uid FROM {holds[0]} {table.name} c JOIN {holds[1]} t0 p ON {equal}"
            k = {row["uid"]: row["k"] for row in key.parent.rows}
            found |= {(table.name, key.column, child): k[parent] for child, parent in rows(db, query)}
    return found


def attempt(db, statement):
    """The lines of a statement, or the SQLSTATE of its error."""
    try:
        return sorted(rows(db, statement))
    except psycopg.Error as error:
        assert error.sqlstate[:2] in ("22", "23", "0A", "42"), error
        return error.sqlstate


def check_family(db, bare, family, dice, tally):
    options = f"break_ties => {family.break_ties}, cascade => {family.cascade}"
    db.execute(f"{SETUP}; {schema.create_tables(family)}")
    if outcome(db, f"{schema.add_foreign_keys(family)}; {schema.register(family)}") != "00000":
        assert family.is_wild
        return
    script = attempt(db, f"SELECT cqa_migration('t0', {options})")
    if outcome(db, schema.insert_rows(family)) != "00000":
        assert family.is_wild
        return
    before, old_parents = stored(db), parents(db, family)
    preview = attempt(
        db, f"SELECT relation::text, action, count FROM cqa_preview('t0', {options}) WHERE action <> 'warning'"
    )
    lines = attempt(db, f"SELECT relation::text, action, count FROM cqa_clean('t0', 'log', {options})")
    is_refused, after = isinstance(lines, str), stored(db)
    tally["refused" if is_refused else "cleaned"] += 1
    if not family.is_wild:
        check_model(db, family, is_refused, tally)
    if is_refused:
        assert after == before
        assert {line[1] for line in preview} == {"blocked"}, lines
    else:
        tally.update(
            {action for _, action, _ in lines}
            | {"merged children" for table, action, _ in lines if action == "deleted" and table != "t0"}
        )
        assert preview == lines
        assert replayed(db, before) == after
        assert all(old_parents[child] == k for child, k in parents(db, family).items())
        if family.break_ties:
            with db.transaction(force_rollback=True):
                db.execute("CREATE TABLE flat AS TABLE t0; CREATE UNIQUE INDEX ON flat (k)")
        conflicts = column(db, "SELECT DISTINCT conflict FROM log ORDER BY 1")
        for conflict in dice.sample(conflicts, len(conflicts)):
            db.execute("SELECT cqa_undo('log', ARRAY[%s::bigint])", [conflict])
        assert (stored(db), column(db, "TABLE log")) == (before, [])
    if not isinstance(script, str):
        check_migration(bare, family, script[0][0], None if is_refused else after)
        tally["migrated"] += 1
    if not is_refused:
        check_online(db, f"{options}, batch_size => {dice.choice([1, 1000])}", before, after, tally)


def check_model(db, family, is_refused, tally):
    try:
        expected = model.cleaned(family)
    except model.RefusedError:
        expected = None
    except NotImplementedError:
        return
    assert (None if is_refused else as_modelled(db, family)) == expected
    tally["modelled"] += 1


def check_migration(bare, family, script, expected):
    bare.execute(f"{SETUP}; {schema.create_tables(family)}; {schema.add_foreign_keys(family)}")
    bare.execute(schema.insert_rows(family))
    if expected is None:
        assert outcome(bare, script)[:2] in ("22", "23")
    else:
        bare.execute(script)
        assert stored(bare) == expected


def check_online(db, options, before, expected, tally):
    if (ending := outcome(db, f"CALL cqa_clean_online('t0', 'log', {options})")) != "0A000":
        assert (ending, stored(db)) == ("00000", expected)
        assert replayed(db, before) == expected
        db.execute("SELECT cqa_undo('log')")
        assert stored(db) == before
        tally["online"] += 1


def check_seeds(db, make_database, seeds):
    folded = "CREATE COLLATION public.folded (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
    db.execute(f"{folded}; CREATE ROLE first_owner; CREATE ROLE second_owner")
    tally = Counter()
    with make_database(extension=False).connect() as bare:
        bare.execute(folded)
        for seed in seeds:
            try:
                check_family(db, bare, schema.draw(seed), random.Random(seed), tally)
            except Exception as error:
                error.add_note(f"To repeat it: --seed {seed} --families {SHARDS} -k 'random_families and 0'")
                raise
    return tally


def test_families_that_are_seldom_drawn(db, make_database):
    """Keys taken over within a cycle, children under a wider collation, keys that move their own table's or circle, and
    previews that go on past a detour, an obstacle or a winner in an heir."""
    tally = check_seeds(db, make_database, [24, 109, 195, 355, 473, 607, 705, 961, 971, 1593, 1983])
    # PostgreSQL 18 refuses the foreign keys of four, for their collations.
    assert (tally["cleaned"], tally["refused"]) == ((5, 6) if db.info.server_version < 180000 else (4, 3))


@pytest.mark.parametrize("shard", range(SHARDS))
def test_random_families(db, make_database, request, shard):
    first, count = request.config.getoption("--seed"), request.config.getoption("--families")
    seeds = range(first + shard * count // SHARDS, first + (shard + 1) * count // SHARDS)
    tally = check_seeds(db, make_database, seeds)
    if count >= 80:
        wanted = ["cleaned", "refused", "modelled", "migrated", "online", "repointed", "merged", "merged children"]
        assert all(tally[name] for name in wanted), tally
        assert tally["cleaned"] >= count // SHARDS // 4, tally
