"""PostgreSQL as the judge: a pasted statement succeeds on each repair, and fails when any dropped row is added."""

import psycopg
import pytest

from differential.declared import random_declared, random_foreign_keys
from differential.dice import Dice
from differential.schema import COLUMNS, constant
from harness.checks import column, each_way, rows

pytestmark = pytest.mark.needs("btree_gist", "citext")


def succeeds(db, tables, statements, kept):
    """Whether PostgreSQL takes the statements when only the rows with these ids are there."""
    try:
        with db.transaction(force_rollback=True):
            db.execute("".join(f"DELETE FROM {table} WHERE id <> ALL ('{{{str(kept)[1:-1]}}}');" for table in tables))
            db.execute(";".join(statements))
    except psycopg.IntegrityError:
        return False
    return True


def judge(db, tables, statements, *, ways=("auto",)):
    """Returns how many rows the repairs drop in all."""
    for statement in statements:
        db.execute("SELECT cqa_add_constraint(%s)", [statement])
    ids = f"SELECT ARRAY({' UNION ALL '.join(f'SELECT id FROM {table}' for table in tables)} ORDER BY 1)"
    [stored] = column(db, ids)
    found = column(db, "SELECT * FROM cqa_possible(%s) AS t(ids int[])", ids)
    expected = {row: all(row in repair for repair in found) for repair in found for row in repair}
    for way in ways:
        classified = "SELECT (answer -> 'id')::int, certain FROM cqa_classify('SELECT id FROM ' || %s)"
        assert dict(line for table in tables for line in rows(db, classified, table)) == expected, (statements, way)
    dropped = 0
    for repair in found[:12]:
        assert succeeds(db, tables, statements, repair), (statements, repair)
        for extra in set(stored) - set(repair):
            assert not succeeds(db, tables, statements, [*repair, extra]), (statements, repair, extra)
            dropped += 1
    return dropped


def fill(db, dice, tables, count):
    db.execute("DROP TABLE IF EXISTS r, s, t; CREATE SEQUENCE IF NOT EXISTS ids")
    for table in tables:
        values = (
            ", ".join("NULL" if dice.chance(0.1) else constant(dice.value(c)) for c in COLUMNS) for _ in range(count)
        )
        db.execute(f"CREATE TABLE {table} (a int, b int, c text, d numeric, id int DEFAULT nextval('ids'))")
        db.execute(f"INSERT INTO {table} VALUES ({'), ('.join(values)})")


def seeds(request):
    first = request.config.getoption("seed")
    return range(first, first + request.config.getoption("cases") // 15)


def test_random_constraints_on_one_table(db, request):
    db.execute("CREATE EXTENSION btree_gist")
    dropped = 0
    for seed in seeds(request):
        dice = Dice(f"judged {seed}")
        fill(db, dice, "r", 5)
        drawn = {random_declared(dice, "", "r").statement for _ in range(dice.choice([1, 1, 2]))}
        # A table has at most one primary key.
        dropped += judge(db, "r", sorted(drawn)[: 1 if all("PRIMARY" in text for text in drawn) else 2])
    assert dropped > len(seeds(request))


def test_random_foreign_keys(db, request):
    dropped = 0
    for seed in seeds(request)[::2]:
        dice = Dice(f"judged references {seed}")
        fill(db, dice, "rst", 3)
        keys = random_foreign_keys(dice, "rst")
        unique = sorted({f"ALTER TABLE {key.parent} ADD UNIQUE ({', '.join(key.referenced)})" for key in keys})
        try:
            dropped += judge(db, "rst", [*unique, *(key.statement for key in keys)])
        except psycopg.errors.FeatureNotSupported as error:
            assert "back into" in str(error) and {"self_reference", "reference_cycle"} & dice.features
    assert dropped > len(seeds(request))


TYPES = """
    CREATE EXTENSION citext; CREATE EXTENSION btree_gist;
    CREATE TYPE pair AS (x int, y numeric); CREATE TYPE mood AS ENUM ('low', 'high'); CREATE DOMAIN moody AS mood;
    CREATE TYPE words AS RANGE (subtype = text, collation = "C", subtype_opclass = text_pattern_ops);
    CREATE TYPE floats AS RANGE (subtype = float8);
"""
UNIQUE = "CREATE UNIQUE INDEX ON t (v)"
OVERLAP = "ALTER TABLE t ADD EXCLUDE USING gist (v WITH &&)"
PAIRS = ["(1,1.0)", "(1,1.00)", "(,)", "(,)", None, None]


@pytest.mark.parametrize(
    ("kind", "values", "statement"),
    [
        ("citext", ["a", "A", "a", None, None], UNIQUE),
        ("citext", ["a", "A", "a"], "CREATE UNIQUE INDEX ON t (v text_ops)"),
        ("citext", ["a", "A", None, None], f"{UNIQUE} NULLS NOT DISTINCT"),
        ("varchar(3)", ["a", "a ", "a"], "CREATE UNIQUE INDEX ON t (v varchar_pattern_ops DESC NULLS LAST)"),
        ("varchar(3)", ["a", "a ", "b"], "CREATE UNIQUE INDEX ON t (v bpchar_ops)"),
        ("float8", ["0", "-0", "NaN", "NaN", None, None], f"{UNIQUE} NULLS NOT DISTINCT"),
        ("int[]", ["{}", "{NULL}", "{NULL}", None, None], f"{UNIQUE} NULLS NOT DISTINCT"),
        ("moody", ["low", "low", "high", None, None], f"{UNIQUE} NULLS NOT DISTINCT"),
        ("pair", PAIRS, f"{UNIQUE} NULLS NOT DISTINCT"),
        ("pair", PAIRS, f"{UNIQUE} WHERE id > 0"),
        ("pair", PAIRS, "CREATE UNIQUE INDEX ON t (v record_image_ops)"),
        ("pair", PAIRS, "ALTER TABLE t ADD PRIMARY KEY (v)"),
        ("pair", PAIRS, "ALTER TABLE t ALTER v SET NOT NULL"),
        ("pair", PAIRS, "ALTER TABLE t ADD CHECK (v IS NOT NULL)"),
        ("text", ["1", "01", "x", "x"], "CREATE UNIQUE INDEX ON t ((v::int)) WHERE v <> 'x'"),
        ("jsonb", ['{"k": 1}', '{"k": 1.0, "m": 2}', "{}", "{}"], "CREATE UNIQUE INDEX ON t ((v -> 'k'))"),
        ("int", ["1", "2", "0", "0"], "CREATE UNIQUE INDEX ON t ((true)) WHERE v > 0"),
        (
            "tstzrange",
            ["[2020-01-01,infinity)", "[infinity,)", "[infinity,infinity]", "empty", "(,2020-01-01]"],
            OVERLAP,
        ),
        ("int8range", ["(,-9223372036854775807)", "[-9223372036854775808,0)", "[0,)", None], OVERLAP),
        ("floats", ["[0,1)", "[-1,-0]", "(1,NaN]", "[NaN,)", "[1,1]"], OVERLAP),
        ("words", ["[B,a)", "[a,b)", "[Z,Z]", "(,B)"], OVERLAP),
        ("int4multirange", ["{[1,2),[5,6)}", "{[3,4)}", "{[5,9)}", "{}"], OVERLAP),
        ("circle", ["<(0,0),1>", "<(1,1),1>", "<(9,9),1>"], OVERLAP),
        ("int4range", ["[1,2)", "[2,3)", "[4,5)"], "ALTER TABLE t ADD EXCLUDE USING gist (v WITH -|-)"),
    ],
)
def test_each_type_compares_as_in_the_index(db, kind, values, statement):
    db.execute(f"{TYPES}; CREATE TABLE t (id serial, v {kind})")
    for value in values:
        db.execute("INSERT INTO t (v) VALUES (%s)", [value])
    assert judge(db, "t", [statement], ways=each_way(db))


def test_a_collation_in_the_index_decides(db):
    try:
        db.execute("CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
    except psycopg.errors.FeatureNotSupported:
        pytest.skip("this server has no ICU")
    db.execute("CREATE TABLE t (id serial, v text); INSERT INTO t (v) VALUES ('a'), ('A'), ('b')")
    assert judge(db, "t", ["CREATE UNIQUE INDEX ON t (v COLLATE loose)"], ways=each_way(db)) == 2


@pytest.mark.parametrize(
    ("child", "parent", "referring", "referenced"),
    [
        ("bigint", "smallint", ["1", "65537", "4294967297"], ["1", "1"]),
        ("int", "numeric(2, 1)", ["1", "2", "100"], ["1.0", "2.1"]),
        ("float8", "float4", ["0.5", "0.1", "NaN", "1e300"], ["0.5", "0.1", "NaN"]),
        ("int", "float4", ["16777217", "3"], ["16777216"]),
        ("text", "varchar(1)", ["a", "ab", "a "], ["a"]),
        ("text", "char(2)", ["a", "a  ", "b"], ["a"]),
        ("char(2)", "text", ["a", "b"], ["a", "b "]),
        ("citext", "citext", ["A", "b"], ["a"]),
        ("citext", "text", ["A", "a"], ["a"]),
        ("timestamp", "date", ["2020-01-01", "2020-01-01 00:00:01"], ["2020-01-01"]),
        ("mood", "mood", ["low", "high"], ["low"]),
        ("pair", "pair", ["(1,1.0)", "(2,)", "(3,1)", None], ["(1,1.00)", "(2,)"]),
    ],
)
def test_a_child_and_its_parent_compare_as_in_a_foreign_key(db, child, parent, referring, referenced):
    db.execute(f"{TYPES}; CREATE TABLE r (id serial, v {parent})")
    db.execute(f"CREATE TABLE s (id int DEFAULT nextval('r_id_seq'), v {child})")
    for table, values in ("r", referenced), ("s", referring):
        for value in values:
            db.execute(f"INSERT INTO {table} (v) VALUES (%s)", [value])
    statements = ["ALTER TABLE r ADD UNIQUE (v)", "ALTER TABLE s ADD FOREIGN KEY (v) REFERENCES r (v)"]
    assert judge(db, "rs", statements, ways=each_way(db))


@pytest.mark.parametrize(
    ("statements", "dropped"),
    [
        (["CREATE UNIQUE INDEX ON t (v)"], 2),
        (["CREATE UNIQUE INDEX ON t (abs(v))"], 2),
        (["ALTER TABLE t ADD CHECK (v <> 1)"], 3),
        (["ALTER TABLE t ADD CHECK (v <> 1) NO INHERIT"], 2),
        (["ALTER TABLE t ALTER v SET NOT NULL"], 1),
        (["ALTER TABLE ONLY t ALTER v SET NOT NULL"], 0),
        (["ALTER TABLE t ADD UNIQUE (id)", "ALTER TABLE t ADD FOREIGN KEY (next) REFERENCES t (id)"], 1),
    ],
)
def test_a_table_that_inherits_is_bound_as_postgresql_binds_it(db, statements, dropped):
    db.execute("""
        CREATE TABLE t (id int, v int, next int); CREATE TABLE heir () INHERITS (t);
        INSERT INTO t VALUES (1, 1, 1), (2, 1, 3); INSERT INTO heir VALUES (3, 1, 9), (4, NULL, 9)""")
    assert judge(db, "t", statements, ways=each_way(db)) == dropped
