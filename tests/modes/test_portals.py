"""An open cursor holds its tables, and a cached plan gives what a new one would."""

import pytest

from harness.checks import column, outcome

SCHEMA = """
CREATE TABLE item (id int, label text); INSERT INTO item VALUES (1, '10'), (2, '20'), (2, '30');
CREATE TABLE part (id int, label text) PARTITION BY LIST (id); CREATE TABLE rest PARTITION OF part DEFAULT;
INSERT INTO part TABLE item;
CREATE TABLE banned (id int); INSERT INTO banned VALUES (2);
CREATE VIEW plain AS TABLE item;
SELECT cqa_create_view('sure', 'TABLE item'), cqa_create_view('fixed', 'TABLE item', 'repaired');
"""
KEYS = "SELECT cqa_add_key('item', '{id}'), cqa_add_key('part', '{id}')"
READS = [
    ("certain", "item", ["10"]),
    ("certain", "plain", ["10"]),
    ("certain", "part", ["10"]),
    ("repaired", "item", ["10", "20"]),
    ("repaired", "part", ["10", "20"]),
    ("off", "sure", ["10"]),
    ("off", "fixed", ["10", "20"]),
]


@pytest.fixture
def other(db, database):
    db.execute(SCHEMA)
    with database.connect() as connection:
        connection.execute("SET lock_timeout = 1")
        yield connection


def test_cursor_keeps_its_tables_from_changing(db, other):
    db.execute(f"{KEYS}; SELECT cqa_add_denial('item i, banned b', 'i.id = b.id + 5')")
    for mode, source, labels in READS:
        changes = ["TRUNCATE rest"] if source == "part" else ["TRUNCATE item", "TRUNCATE banned", "DROP TABLE banned"]
        changes += ["ALTER TABLE part ALTER label TYPE int USING 0"] * (source == "part")
        with db.transaction():
            db.execute(f"SET cqa.mode = {mode}; DECLARE c CURSOR FOR SELECT label FROM {source} ORDER BY 1")
            db.execute("SET cqa.mode = off")
            for change in changes:
                assert outcome(other, change) == "55P03", (mode, source, change)
                with db.transaction(force_rollback=True):
                    assert outcome(db, change) == "55006", (mode, source, change)
            assert column(db, "FETCH ALL c") == labels
            db.execute("CLOSE c")
            with db.transaction(force_rollback=True):
                db.execute(changes[0])


@pytest.mark.parametrize("way", ["EXECUTE", "protocol", "procedure"])
def test_cached_plan_sees_a_key_that_is_committed_in_its_transaction(db, other, way):
    def labels(query):
        if way == "procedure":
            return db.execute("CALL labels(NULL)", prepare=False).fetchone()[0]
        cursor = db.execute(query, prepare=True) if way == "protocol" else db.execute("EXECUTE labels", prepare=False)
        return [label for (label,) in cursor]

    for mode, source, expected in READS:
        query = f"SELECT label FROM {source} ORDER BY 1"
        db.execute(f"""
            SET cqa.mode = {mode}; PREPARE labels AS {query};
            CREATE OR REPLACE PROCEDURE labels(INOUT labels text[]) LANGUAGE plpgsql
                AS 'DECLARE one text; BEGIN FOR one IN {query} LOOP labels := labels || one; END LOOP; END'""")
        with db.transaction():
            assert labels(query) == labels(query) == ["10", "20", "30"]
            other.execute(KEYS)
            assert labels(query) == expected, (mode, source)
            other.execute("SELECT cqa_drop_constraint(name) FROM cqa_constraints")
            assert labels(query) == ["10", "20", "30"], (mode, source)
        db.execute("DEALLOCATE labels")


def test_unnamed_statement_that_is_bound_again_is_refused_and_not_answered_wrongly(db, other):
    db.execute("SET cqa.mode = certain; BEGIN")
    db.pgconn.prepare(b"", b"TABLE item")
    assert db.pgconn.exec_prepared(b"", []).ntuples == 3
    other.execute(KEYS)
    assert db.pgconn.exec_prepared(b"", []).error_field(ord("C")) == b"40001"
