"""A pasted constraint has a conflict exactly where PostgreSQL's own statement fails."""

import itertools

import pytest

from harness.checks import certain, column, each_way, outcome, value

LONG = "x" * 63
TEXTS = ["a", "A", "a ", LONG, LONG + "y"]
NUMBERS = ["1", "0.1", "16777216", "16777217", "1.4"]
TIMES = ["2024-03-01", "2024-03-01 00:00:01"]
# Types of a parent, each with the operator class of its index; types of a child; and the values to try in both.
FAMILIES = [
    (
        ["text", "text bpchar_ops", "varchar(70) varchar_pattern_ops", "char(70)", "name", "citext", "citext text_ops"],
        ["text", "varchar(70)", "char(70)", "name", "citext"],
        TEXTS,
    ),
    (
        ["int", "int8", "numeric", "float4", "float8", "int oid_ops"],
        ["int", "int8", "numeric", "float4", "float8"],
        NUMBERS,
    ),
    (["date", "timestamp", "timestamptz"], ["date", "timestamp", "timestamptz"], TIMES),
]


@pytest.mark.needs("citext")
@pytest.mark.parametrize(("parents", "children", "values"), FAMILIES, ids=["texts", "numbers", "times"])
def test_a_foreign_key_finds_the_parents_that_postgresql_does(db, parents, children, values):
    db.execute("""
        CREATE EXTENSION citext; SET synchronous_commit = off;
        CREATE FUNCTION admitted() RETURNS SETOF int LANGUAGE plpgsql AS $$
        DECLARE line record;
        BEGIN
            FOR line IN TABLE child LOOP
                BEGIN INSERT INTO checked VALUES (line.k); RETURN NEXT line.id;
                EXCEPTION WHEN foreign_key_violation THEN END;
            END LOOP;
        END $$""")
    source, compared = "numeric" if values is NUMBERS else "text", 0
    for parent, child in itertools.product(parents, children):
        kind, _, operator_class = parent.partition(" ")
        db.execute(f"""
            DROP TABLE IF EXISTS parent, child, checked;
            CREATE TABLE parent (k {kind}); CREATE UNIQUE INDEX ON parent (k {operator_class});
            CREATE TABLE child (id serial, k {child}); CREATE TABLE checked (k {child})""")
        if outcome(db, "ALTER TABLE checked ADD FOREIGN KEY (k) REFERENCES parent (k)") != "00000":
            continue
        db.execute(f"INSERT INTO child (k) SELECT unnest(%s::{source}[])::{child}", [values])
        db.execute(f"INSERT INTO parent SELECT unnest(%s::{source}[])::{kind} ON CONFLICT DO NOTHING", [values[::3]])
        db.execute("SELECT cqa_add_constraint('ALTER TABLE child ADD FOREIGN KEY (k) REFERENCES parent (k)')")
        expected = column(db, "SELECT admitted()")
        for way in each_way(db):
            assert certain(db, "SELECT id FROM child") == expected, (parent, child, way)
        compared += 1
    assert compared > len(parents) * len(children) / 2


@pytest.mark.needs("citext")
@pytest.mark.parametrize("is_built", [True, False])
def test_a_parent_that_loses_under_its_type_takes_its_children_under_the_class(db, is_built):
    index = "CREATE UNIQUE INDEX ON tag (name text_ops)"
    db.execute(f"""
        CREATE EXTENSION citext; CREATE TABLE tag (name citext); CREATE TABLE post (id int, tag citext);
        INSERT INTO tag VALUES ('sql'), ('SQL'), ('c'); INSERT INTO post VALUES (1, 'sql'), (2, 'c'), (3, 'C');
        {index if is_built else f"SELECT cqa_add_constraint('{index}')"};
        SELECT cqa_add_constraint('CREATE UNIQUE INDEX ON tag (name) WHERE name IS NOT NULL');
        SELECT cqa_add_constraint('ALTER TABLE post ADD FOREIGN KEY (tag) REFERENCES tag (name)')""")
    for way in each_way(db):
        assert certain(db, "SELECT id FROM post") == [2], way
    if is_built:
        db.execute("SELECT cqa_drop_constraint('tag_name_idx'), cqa_add_key('tag', 'name')")
        for way in each_way(db):
            assert certain(db, "SELECT id FROM post") == [2], way


def test_a_class_that_is_no_types_own_is_refused(db):
    db.execute("""
        CREATE TYPE amount AS (n numeric); CREATE TABLE parent (k amount); CREATE TABLE child (k amount);
        CREATE UNIQUE INDEX ON parent (k record_image_ops)""")
    key = "ALTER TABLE child ADD FOREIGN KEY (k) REFERENCES parent (k)"
    assert outcome(db, "SELECT cqa_add_constraint(%s)", key) == "0A000"


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE item ADD PRIMARY KEY (a, b)",
        "ALTER TABLE item ADD UNIQUE NULLS NOT DISTINCT (a, b)",
        "ALTER TABLE item ALTER b SET NOT NULL",
        "ALTER TABLE item ADD CHECK (a IS NOT NULL) NO INHERIT",
        "CREATE UNIQUE INDEX ON item (a)",
    ],
)
def test_heirs_are_bound_as_postgresql_binds_them(db, statement):
    db.execute("""
        CREATE TABLE item (a int, b int); CREATE TABLE heir () INHERITS (item); CREATE TABLE last () INHERITS (heir);
        INSERT INTO item VALUES (1, 1)""")
    db.execute("SELECT cqa_add_constraint(%s)", [statement])
    for table, row in itertools.product(["item", "heir", "last"], ["(1, 1)", "(2, 2)", "(NULL, 2)", "(2, NULL)"]):
        db.execute(f"BEGIN; INSERT INTO {table} VALUES {row}")
        is_clean = value(db, "SELECT count(*) FROM cqa_repair(NULL::item)") == 2
        assert is_clean == (outcome(db, statement) == "00000"), (table, row)
        db.execute("ROLLBACK")
