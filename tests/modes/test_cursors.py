"""Mode repaired reads one repair from a statement's start to its end, and remembers none for too long."""

import pytest

from harness.checks import column, outcome, value

SCHEMA = """
CREATE FUNCTION half(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 / 2; END';
CREATE TABLE item (id int PRIMARY KEY, k int, other int, x float8);
INSERT INTO item SELECT n, n / 2, n, n / 2 + 0.1 + n % 2 * 1e-15 FROM generate_series(0, 9999) n;
CREATE INDEX item_k ON item (k); ANALYZE item;
SELECT cqa_set_mode('repaired');
"""
KEY = "SELECT cqa_add_key('item', '{k}')"
CURSOR = "BEGIN; DECLARE c CURSOR FOR SELECT id FROM item WHERE id < 6 ORDER BY id; FETCH 1 c"


@pytest.fixture(autouse=True)
def _schema(db):
    db.execute(SCHEMA)


@pytest.mark.parametrize(
    ("constraint", "change"),
    [
        (KEY, "ALTER TABLE item RENAME k TO old; ALTER TABLE item RENAME other TO k"),
        (f"{KEY}, cqa_prefer('item', '-other')", "ALTER TABLE item RENAME other TO another"),
        (
            "SELECT cqa_add_constraint('CREATE UNIQUE INDEX ON item (half(id))')",
            "CREATE OR REPLACE FUNCTION half(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1'",
        ),
    ],
)
def test_cursor_fails_once_its_names_mean_something_else(db, constraint, change):
    db.execute(f"{constraint}; SET cqa.debug_paths = probe")
    db.execute(f"{CURSOR}; {change}")
    assert outcome(db, "FETCH ALL c") == "40001"


@pytest.mark.parametrize(
    "change", ["DROP INDEX item_k", "ALTER TABLE item RENAME TO thing", "CREATE TABLE unrelated ()"]
)
def test_cursor_goes_on_after_a_harmless_change(db, change):
    db.execute(KEY)
    db.execute(f"{CURSOR}; {change}")
    assert column(db, "FETCH ALL c") == [2, 4]


def test_cursor_keeps_the_settings_of_its_start(db):
    db.execute("SELECT cqa_add_constraint('CREATE UNIQUE INDEX ON item ((x::text))'); SET cqa.debug_paths = probe")
    db.execute(f"{CURSOR}; SET extra_float_digits = -3")
    assert column(db, "FETCH ALL c") == [1, 2, 3, 4, 5]
    assert value(db, "SHOW extra_float_digits") == "-3"
    assert column(db, "SELECT id FROM item WHERE id < 6 ORDER BY id") == [0, 2, 4]


@pytest.mark.parametrize(
    ("element", "setting"),
    [
        ("x::text", "extra_float_digits = -3"),
        ("shrunk(id)", "app.divisor = 2"),
    ],
)
def test_nothing_is_remembered_across_a_setting(db, element, setting):
    db.execute("""
        SET app.divisor = 1; SET cqa.debug_paths = scan;
        CREATE FUNCTION shrunk(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS $$BEGIN RETURN $1 / current_setting('app.divisor')::int; END$$""")
    db.execute("SELECT cqa_add_constraint(%s)", [f"CREATE UNIQUE INDEX ON item (({element}))"])
    before = [value(db, "SELECT count(*) FROM item") for _ in range(2)]
    db.execute(f"SET {setting}")
    after = value(db, "SELECT count(*) FROM item")
    assert after == value(db, "SELECT count(*) FROM cqa_repair(NULL::item)")
    assert before[0] == before[1] > after
