"""What would lose a row, give it to a stranger, or lend the caller's rights, is refused. What is sound is not."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checks import column, outcome, rows, until, value
from harness.cleaning import ACCOUNTS, clean, contents, undo

CLEAN = "SELECT cqa_clean('account', 'log')"
FOLDED = "CREATE COLLATION folded (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
TRIGGER = (
    "CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'; CREATE TRIGGER nothing"
)


@pytest.fixture
def accounts(db):
    db.execute(f"{ACCOUNTS}; CREATE ROLE other; GRANT CREATE ON SCHEMA public TO other")
    return db


REFUSED = {
    "another role's rule under an empty action": (
        "ALTER TABLE post OWNER TO other; CREATE RULE tell AS ON DELETE TO post DO ALSO NOTIFY gone",
        "42501",
    ),
    "a rule's value that has no parent": (
        """CREATE TABLE state (name text PRIMARY KEY); ALTER TABLE account ADD state text REFERENCES state;
        SELECT cqa_set_losers('one_email', $$email = NULL, state = 'merged'$$)""",
        "23503",
    ),
    "a child that the server finds under its own collation": (
        f"""{FOLDED}; ALTER TABLE account ADD nick text UNIQUE; UPDATE account SET nick = (ARRAY['x', 'y', 'Y'])[id];
        CREATE TABLE fan (nick text COLLATE folded REFERENCES account (nick) ON DELETE SET NULL);
        INSERT INTO fan VALUES ('Y')""",
        "23503",
    ),
    "a cast that cuts a time to another parent's day": (
        """ALTER TABLE account ADD at timestamp UNIQUE;
        UPDATE account SET at = (ARRAY['2020-01-03 12:00', '2020-01-02', '2020-01-03'])[id]::timestamp;
        CREATE TABLE fan (day date REFERENCES account (at)); INSERT INTO fan VALUES ('2020-01-02')""",
        "23503",
    ),
    "a column that a key to another table shares": (
        """CREATE TABLE desk (owner int, number int, PRIMARY KEY (owner, number));
        INSERT INTO desk VALUES (1, 5), (2, 5);
        ALTER TABLE post ADD desk int, ADD FOREIGN KEY (author, desk) REFERENCES desk;
        UPDATE post SET desk = 5 WHERE id = 20""",
        "23503",
    ),
    "a registered key to a generated column": (
        """ALTER TABLE post ADD slot int GENERATED ALWAYS AS (id + author) STORED UNIQUE;
        CREATE TABLE pin AS SELECT 22 AS slot;
        SELECT cqa_add_constraint('ALTER TABLE pin ADD FOREIGN KEY (slot) REFERENCES post (slot)')""",
        "23503",
    ),
    "a value that its domain no longer takes": (
        """CREATE DOMAIN small AS int; ALTER TABLE account ADD size small DEFAULT 9;
        ALTER DOMAIN small ADD CHECK (VALUE < 5) NOT VALID""",
        "23514",
    ),
    "a name that reads back as several functions": (
        "ALTER TABLE account ADD handler regproc DEFAULT 'abs(int)'::regprocedure::oid",
        "42725",
    ),
    "another role's statement trigger under an empty action": (
        f"ALTER TABLE post OWNER TO other; {TRIGGER} AFTER DELETE ON post EXECUTE FUNCTION nothing()",
        "42501",
    ),
    "a trigger on another role's partition": (
        f"""CREATE TABLE fan (idol int REFERENCES account) PARTITION BY LIST (idol);
        CREATE TABLE fans PARTITION OF fan DEFAULT;
        INSERT INTO fan VALUES (2); ALTER TABLE fans OWNER TO other;
        {TRIGGER} AFTER UPDATE ON fans FOR EACH ROW EXECUTE FUNCTION nothing()""",
        "42501",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_as_the_preview_says(accounts, name):
    setup, sqlstate = REFUSED[name]
    if FOLDED in setup and accounts.info.server_version >= 180000:
        pytest.skip("from PostgreSQL 18 on, no foreign key has such columns")
    accounts.execute(setup)
    before = contents(accounts)
    assert "blocked" in column(accounts, "SELECT action FROM cqa_preview('account')")
    assert (outcome(accounts, CLEAN), contents(accounts)) == (sqlstate, before)


def test_a_cascade_is_seen_without_the_servers_statistics(accounts):
    accounts.execute("""
        SET track_counts = off;
        CREATE FUNCTION add() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO post VALUES (21, 2); RETURN OLD; END';
        CREATE TRIGGER add BEFORE DELETE ON account FOR EACH ROW EXECUTE FUNCTION add()""")
    assert outcome(accounts, CLEAN) == "23503"


def test_a_triggers_own_cascade_is_its_own(accounts):
    accounts.execute("""
        CREATE TABLE cache (id int PRIMARY KEY); CREATE TABLE entry (cache int REFERENCES cache ON DELETE CASCADE);
        INSERT INTO cache VALUES (1); INSERT INTO entry VALUES (1);
        CREATE FUNCTION flush() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN DELETE FROM cache; RETURN NULL; END';
        CREATE TRIGGER flush AFTER DELETE ON account EXECUTE FUNCTION flush()""")
    assert (len(clean(accounts)), column(accounts, "TABLE entry")) == (2, [])


def test_composite_values_without_an_equality_are_put_back(accounts):
    accounts.execute("""
        CREATE TYPE tagged AS (tag text, body json); ALTER TABLE account ADD one tagged, ADD many tagged[];
        UPDATE account SET one = ROW('x', '{ "a": 1 }'), many = ARRAY[ROW('y', '[]')::tagged]""")
    before = contents(accounts)
    clean(accounts)
    undo(accounts)
    assert contents(accounts) == before | {"log": []}


@pytest.mark.parametrize(
    ("change", "sqlstate"),
    [
        ("ALTER TYPE plan ADD VALUE 'trial' BEFORE 'free'", "00000"),
        ("ALTER TYPE plan RENAME VALUE 'pro' TO 'old'; ALTER TYPE plan RENAME VALUE 'free' TO 'pro'", "42804"),
        ("ALTER TYPE deal DROP ATTRIBUTE price, ADD ATTRIBUTE months int", "42804"),
    ],
)
def test_an_undo_minds_the_types_inside_a_column(accounts, change, sqlstate):
    accounts.execute("""
        CREATE TYPE plan AS ENUM ('free', 'pro'); CREATE TYPE deal AS (plans plan[], price int);
        ALTER TABLE account ADD deal deal DEFAULT ROW('{pro}', 5)""")
    clean(accounts)
    accounts.execute(change)
    assert outcome(accounts, "SELECT cqa_undo('log')") == sqlstate


def test_an_undo_matches_columns_by_name(accounts):
    clean(accounts)
    accounts.execute("""
        ALTER TABLE post ADD moved int; UPDATE post SET moved = id; ALTER TABLE post DROP id;
        ALTER TABLE post RENAME moved TO id; ALTER TABLE post ADD PRIMARY KEY (id)""")
    undo(accounts)
    assert rows(accounts, "SELECT id, author FROM post ORDER BY id") == [(10, 1), (20, 2), (30, 3)]


def test_the_log_must_last_as_long_as_each_child(db):
    db.execute("""
        CREATE UNLOGGED TABLE account (id int PRIMARY KEY, email text); CREATE TABLE post (author int);
        SELECT cqa_add_key('account', 'email'), cqa_prefer('account', '-id'), cqa_clean('account', 'log'),
               cqa_add_reference('post', 'author', 'account');
        ALTER TABLE log SET UNLOGGED; INSERT INTO account VALUES (1, 'a'), (2, 'a'); INSERT INTO post VALUES (2)""")
    assert outcome(db, CLEAN) == "42809"


def test_only_those_who_may_write_to_the_tables_may_edit_the_log(accounts):
    accounts.execute("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO other")
    clean(accounts)
    rights = "SELECT has_table_privilege('other', 'log', 'SELECT'), has_table_privilege('other', 'log', 'UPDATE')"
    assert rows(accounts, rights) == [(True, False)]
    for grant in ("GRANT UPDATE (relation) ON log TO PUBLIC", "ALTER TABLE log OWNER TO other"):
        with accounts.transaction(force_rollback=True):
            assert outcome(accounts, f"{grant}; SELECT cqa_undo('log')") == "42501"


def test_another_roles_deferred_child_with_a_trigger(accounts):
    accounts.execute(f"""
        ALTER TABLE post ALTER CONSTRAINT post_author_fkey INITIALLY DEFERRED, OWNER TO other;
        {TRIGGER} AFTER UPDATE ON post FOR EACH ROW EXECUTE FUNCTION nothing(); BEGIN""")
    assert (len(clean(accounts)), len(undo(accounts))) == (2, 2)
    accounts.execute("INSERT INTO post VALUES (40, 4); INSERT INTO account VALUES (4, 'd'); COMMIT")


@pytest.mark.parametrize("start", ["INSERT INTO post VALUES (40, 3)", "SELECT FROM post WHERE id = 20 FOR UPDATE"])
@pytest.mark.parametrize("call", [CLEAN, "SELECT cqa_undo('log')"])
def test_it_holds_nothing_while_it_waits(accounts, database, start, call):
    if "undo" in call:
        clean(accounts)
    waits = "SELECT count(*) FROM pg_stat_activity WHERE pid = %s AND wait_event IN ('relation', 'virtualxid')"
    with database.connect() as writer, database.connect() as watcher, ThreadPoolExecutor(1) as pool:
        writer.execute(f"BEGIN; {start}")
        ending = pool.submit(outcome, accounts, call)
        until(lambda: value(watcher, waits, accounts.info.backend_pid))
        writer.execute("SET LOCAL lock_timeout = '5s'; UPDATE account SET email = 'c' WHERE id = 3; COMMIT")
        assert ending.result() == "00000"


def test_lock_timeout_ends_the_wait(accounts, database):
    with database.connect() as writer:
        writer.execute("BEGIN; SELECT FROM post FOR UPDATE")
        assert outcome(accounts, f"SET lock_timeout = '50ms'; {CLEAN}") == "55P03"


def test_a_winner_never_loses_to_its_own_loser(db):
    db.execute("""
        CREATE TABLE account (id int PRIMARY KEY, slug text, parent int REFERENCES account, name text, UNIQUE (parent,
            name));
        INSERT INTO account VALUES (1, 's', NULL, 'S'), (2, 's', NULL, 'S'), (3, 'b', 2, 'B'), (4, 'b', 1, 'B');
        SELECT cqa_set_losers(cqa_add_key('account', 'slug'), 'slug = slug || id', true)""")
    assert outcome(db, "SELECT cqa_clean('account', 'log', true, true)") == "23505"


def test_an_undo_leaves_counts_in_a_tree_right(db):
    db.execute("""
        CREATE TABLE account (id int PRIMARY KEY, name text, parent int REFERENCES account, kids int DEFAULT 0);
        CREATE FUNCTION recount() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
            UPDATE account SET kids = kids - 1 WHERE id = OLD.parent;
            UPDATE account SET kids = kids + 1 WHERE id = NEW.parent; RETURN NULL; END$$;
        CREATE TRIGGER recount AFTER INSERT OR DELETE OR UPDATE OF parent ON account FOR EACH ROW
            EXECUTE FUNCTION recount();
        INSERT INTO account VALUES (1, 'a', NULL), (2, 'a', NULL), (3, 'b', 1), (4, 'b', 2), (5, 'c', 4);
        SELECT cqa_add_key('account', 'name')""")
    before = contents(db)
    clean(db, break_ties=True)
    undo(db)
    assert contents(db) == before | {"log": []}


def test_a_trigger_that_catches_all_errors_does_not_hide_a_busy_row(accounts, database):
    accounts.execute("""
        CREATE TABLE tally AS SELECT 0 AS moves;
        CREATE FUNCTION add() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
            UPDATE tally SET moves = moves + 1; RETURN NULL; EXCEPTION WHEN OTHERS THEN RETURN NULL; END$$;
        CREATE TRIGGER add AFTER UPDATE ON post FOR EACH ROW EXECUTE FUNCTION add()""")
    with database.connect() as writer:
        writer.execute("BEGIN; SELECT FROM tally FOR UPDATE")
        assert outcome(accounts, f"SET LOCAL lock_timeout = '100ms'; {CLEAN}") == "55P03"
        writer.execute("COMMIT")
    clean(accounts)
    assert value(accounts, "TABLE tally") == 1
