"""cqa_clean_online beside writers, and cqa_migration through the tools that run it."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import psycopg
import pytest
import sqlalchemy

from harness.checks import column, error, outcome, rows, value
from harness.cleaning import ACCOUNTS, contents, undo

ONLINE = "CALL cqa_clean_online('account', 'log')"


@pytest.fixture
def accounts(db):
    db.execute(ACCOUNTS)
    return db


def messages(db):
    heard = []
    db.add_notice_handler(lambda notice: heard.append((notice.severity, notice.message_primary)))
    return heard


@pytest.mark.parametrize(
    ("setup", "call", "sqlstate"),
    [
        ("BEGIN", ONLINE, "25001"),
        ("SELECT", "CALL cqa_clean_online('account', 'log', batch_size => 0)", "22023"),
        ("SELECT cqa_prefer_majority('account')", ONLINE, "0A000"),
        ("ALTER TABLE account ADD boss int REFERENCES account; SELECT cqa_add_key('account', 'boss')", ONLINE, "0A000"),
        ("ALTER TABLE post ADD UNIQUE (author)", ONLINE, "23505"),
    ],
)
def test_refusals(accounts, setup, call, sqlstate):
    accounts.execute(setup)
    assert outcome(accounts, call) == sqlstate


@pytest.mark.parametrize(
    "setup", ["SET default_transaction_isolation = serializable", "SELECT cqa_set_mode('repaired')"]
)
def test_it_works_whatever_the_session_reads(accounts, setup):
    accounts.execute(setup)
    accounts.execute(f"DO $$BEGIN {ONLINE}; END$$")
    accounts.execute("RESET ALL")
    assert column(accounts, "SELECT author FROM post ORDER BY id") == [1, 1, 3]


def test_it_warns_first_of_what_nothing_enforces(accounts):
    accounts.execute(
        "CREATE TABLE tag AS SELECT 2 AS id; SELECT cqa_add_reference('tag', 'id', 'account', name => 'tagged')"
    )
    heard = messages(accounts)
    accounts.execute(ONLINE)
    assert (heard[0], value(accounts, "TABLE tag")) == (("WARNING", 'nothing enforces reference "tagged" of "tag"'), 1)


@pytest.mark.parametrize(
    "other_constraint", ["SELECT", "SELECT cqa_add_constraint('ALTER TABLE account ADD CHECK (id > 0)')"]
)
@pytest.mark.parametrize(
    "hold",
    [
        "UPDATE account SET email = 'a' WHERE id = 1",
        "SELECT FROM post WHERE id = 20 FOR SHARE",
        "INSERT INTO post VALUES (21, 2)",
    ],
)
def test_a_busy_conflict_is_left_whole_and_reported(accounts, database, hold, other_constraint):
    accounts.execute(f"INSERT INTO account VALUES (4, 'b'); {other_constraint}; SET lock_timeout = '100ms'")
    heard = messages(accounts)
    with database.connect() as writer:
        writer.execute(f"BEGIN; {hold}")
        accounts.execute(ONLINE)
        assert heard[-1] == ("WARNING", 'conflicts of "account" are left, as their rows stayed locked: 1')
        assert column(accounts, "SELECT old_row FROM log") == ["(4,b)"]
        writer.execute("COMMIT")
    accounts.execute(ONLINE)
    assert set(column(accounts, "SELECT author FROM post")) == {1, 3}


@pytest.mark.parametrize("cascade", [False, True])
def test_a_link_is_judged_once_both_its_ends_have_moved(db, cascade):
    db.execute("""
        CREATE TABLE account (id int PRIMARY KEY, email text);
        INSERT INTO account VALUES (1, 'z'), (2, 'a'), (3, 'z'), (4, 'a');
        CREATE TABLE friend (a int REFERENCES account, b int REFERENCES account, CHECK (a < b));
        INSERT INTO friend VALUES (3, 4);
        SELECT cqa_add_key('account', 'email')""")
    db.execute(f"CALL cqa_clean_online('account', 'log', true, {cascade}, batch_size => 1)")
    assert (rows(db, "TABLE friend"), value(db, "SELECT count(*) FROM account")) == ([(1, 2)], 2)


def test_a_huge_group_goes_in_parts_under_one_number(db):
    db.execute("""
        CREATE TABLE account AS SELECT 'a' AS email, n % 2 AS kind FROM generate_series(1, 12000) n;
        SELECT cqa_add_key('account', 'email'); SET cqa.max_memory = '8MB'""")
    db.execute(ONLINE)
    assert sorted(rows(db, "TABLE account")) == [("a", 0), ("a", 1)]
    assert undo(db) == [("account", "restored", 11998)]


def write(database, stop, seed):
    """Signs up, posts and visits. Returns how many posts and visits were committed."""
    dice, posts, visits = random.Random(seed), 0, 0
    with database.connect() as db:
        while not stop.is_set():
            account = dice.randrange(1, 700)
            try:
                with db.transaction():
                    if dice.random() < 0.2:
                        db.execute("INSERT INTO account (email, visits) VALUES (%s, 0)", [f"User{dice.randrange(400)}"])
                    db.execute("INSERT INTO post (author) VALUES (%s)", [account])
                    updated = db.execute("UPDATE account SET visits = visits + 1 WHERE id = %s", [account]).rowcount
                posts, visits = posts + 1, visits + updated
            except (psycopg.errors.UniqueViolation, psycopg.errors.ForeignKeyViolation):
                pass
            time.sleep(0.002)
    return posts, visits


@pytest.mark.parametrize("deferral", ["", "INITIALLY DEFERRED"])
def test_from_the_failed_index_to_a_valid_one_under_writers(db, database, request, deferral):
    index = "CREATE UNIQUE INDEX CONCURRENTLY one_email ON account (lower(email))"
    db.execute(f"""
        CREATE TABLE account (id serial PRIMARY KEY, email text, visits int);
        CREATE TABLE post (id serial PRIMARY KEY, author int REFERENCES account ON DELETE CASCADE {deferral});
        CREATE INDEX ON post (author);
        INSERT INTO account (email, visits) SELECT 'user' || n % 200, 1 FROM generate_series(1, 600) n;
        INSERT INTO post (author) SELECT id FROM account;
        SELECT cqa_add_constraint('{index}'), cqa_prefer_first('account', 'id'),
               cqa_set_winners('account', 'visits = sum(visits)');
        SELECT cqa_enforce('one_email')""")
    dice, stop = random.Random(request.config.getoption("--seed")), Event()
    call = "CALL cqa_clean_online('account', 'log', batch_size => 20)"

    def clean_and_kill():
        with database.connect() as cleaner, ThreadPoolExecutor(1) as pool:
            pid, ending = cleaner.info.backend_pid, pool.submit(outcome, cleaner, call)
            time.sleep(dice.uniform(0.02, 0.2))
            db.execute(f"SELECT pg_{dice.choice(['cancel', 'terminate'])}_backend({pid})")
            assert ending.result() in ("00000", "57014", "57P01")

    with ThreadPoolExecutor(4) as pool, database.connect() as second:
        writers = [pool.submit(write, database, stop, seed) for seed in range(3)]
        try:
            for _ in range(4):
                clean_and_kill()
            other_call = pool.submit(outcome, second, call.replace("'log'", "'second_log'"))
            db.execute(call)
            assert other_call.result() == "00000"
            db.execute(index.replace("one_email", "real_email"))
        finally:
            stop.set()
        posts, visits = map(sum, zip(*(writer.result() for writer in writers), strict=True))
    assert rows(db, "SELECT (SELECT count(*) FROM post), sum(visits) FROM account") == [(600 + posts, 600 + visits)]
    logged = "SELECT (old_row::account).id FROM (TABLE log UNION ALL TABLE second_log) l WHERE action = 'deleted'"
    assert sorted(column(db, logged)) == list(range(201, 601))


ODD = """
CREATE SCHEMA "100% :odd";
CREATE TABLE "100% :odd"."it's $$ a
""table" (id int PRIMARY KEY, "e:mail" text, "%s" text, tags text[], t int, gone bool);
CREATE TABLE "select" ("a\\b" int REFERENCES "100% :odd"."it's $$ a
""table" INITIALLY DEFERRED, UNIQUE ("a\\b"));
"""
ODD_TABLE = '"100% :odd"."it\'s $$ a\n""table"'
ODD_ROWS = f"""
INSERT INTO {ODD_TABLE} VALUES (1, 'a', NULL, NULL, 1, false),
    (2, 'A', 'x', '{{p,q}}', 2, false), (3, 'a', 'y', NULL, 3, true);
INSERT INTO "select" VALUES (1), (2)
"""


@pytest.mark.parametrize("tool", ["psql", "one text", "sqlalchemy"])
def test_a_migration_keeps_odd_names_and_texts(db, make_database, tool):
    db.execute(ODD)
    db.execute(
        "SELECT cqa_add_constraint(%s)", [f'CREATE UNIQUE INDEX "a:b" ON {ODD_TABLE} (lower("e:mail")) WHERE NOT gone']
    )
    rule = """ "%s" = cqa_first("%s") || ' 5% :name $$ \\ ', tags = (cqa_first(tags))[:1], t = max(t)"""
    db.execute("SELECT cqa_set_winners(%s, %s)", [ODD_TABLE, rule])
    script = value(db, "SELECT cqa_migration(%s, true, true)", ODD_TABLE)
    assert "%" not in script
    db.execute(ODD_ROWS)
    db.execute("SELECT cqa_clean(%s, 'log', true, true)", [ODD_TABLE])
    bare = make_database(extension=False)
    with bare.connect() as other:
        other.execute(ODD + ODD_ROWS)
        if tool == "psql":
            bare.psql(script)
        elif tool == "one text":
            other.execute(script)
        else:
            engine = sqlalchemy.create_engine("postgresql+psycopg://", creator=lambda: bare.connect(autocommit=False))
            with engine.begin() as connection:
                connection.execute(sqlalchemy.text(script))
            engine.dispose()
        expected, found = contents(db), contents(other)
    assert {name: found[name] for name in expected if name != "log"} == {
        name: expected[name] for name in expected if name != "log"
    }
    assert sum(len(found[name]) for name in found if "_before_" in name) == 3


@pytest.mark.parametrize(
    ("setup", "words"),
    [
        ("SELECT cqa_add_key('account', 'id')", "2 constraints"),
        ("SELECT cqa_prefer_majority('account')", "majority"),
        ("CREATE TABLE heir () INHERITS (account)", "other rows"),
        ("SELECT cqa_set_winners('account', 'id = max(id)')", "refers to"),
    ],
)
def test_a_migration_says_what_it_does_not_cover(accounts, setup, words):
    accounts.execute(setup)
    found = error(accounts, "SELECT cqa_migration('account')")
    assert (found.sqlstate, words in found.message_detail) == ("0A000", True)


@pytest.mark.parametrize(
    ("setup", "sqlstate"),
    [
        (
            """CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
            CREATE TRIGGER keep BEFORE UPDATE ON post FOR EACH ROW EXECUTE FUNCTION keep()""",
            "23503",
        ),
        ("ALTER TABLE post ADD UNIQUE (author)", "23505"),
        ('ALTER TABLE post RENAME CONSTRAINT post_author_fkey TO "x""\nDELETE FROM post; --"', "00000"),
    ],
)
def test_a_migration_loses_no_child(accounts, setup, sqlstate):
    accounts.execute(setup)
    assert outcome(accounts, value(accounts, "SELECT cqa_migration('account')")) == sqlstate
    assert value(accounts, "SELECT count(*) FROM post") == 3


def test_a_migrations_rules_see_what_those_of_a_clean_see(accounts):
    accounts.execute("""
        ALTER TABLE account ADD inviter int REFERENCES account, ADD posts int;
        INSERT INTO account VALUES (4, 'b'); UPDATE account SET inviter = 4 WHERE id = 2;
        SELECT cqa_set_winners('account', 'inviter = cqa_first(inviter)'),
               cqa_set_losers('one_email', 'email = NULL,
                              posts = (SELECT count(*) FROM post WHERE author = account.id)', true)""")
    found = []
    for statement in ("SELECT cqa_clean('account', 'log')", value(accounts, "SELECT cqa_migration('account')")):
        with accounts.transaction(force_rollback=True):
            accounts.execute(statement)
            found.append(rows(accounts, "TABLE account ORDER BY id"))
    assert found == [[(1, "a", 3, None), (2, None, 3, 1), (3, "b", None, None), (4, None, None, 0)]] * 2


@pytest.mark.parametrize(
    "children",
    [
        "CREATE TABLE fan (idol int UNIQUE REFERENCES account (rank)); INSERT INTO fan VALUES (2), (3)",
        """CREATE TABLE desk (owner int, place int, PRIMARY KEY (owner, place)); INSERT INTO desk VALUES (1, 5), (2, 5);
        CREATE TABLE fan (idol int REFERENCES account, desk int, UNIQUE (idol, desk),
                          FOREIGN KEY (idol, desk) REFERENCES desk);
        INSERT INTO fan VALUES (1, 5), (2, 5)""",
    ],
)
def test_no_child_is_merged_with_a_strangers(accounts, children):
    accounts.execute("ALTER TABLE account ADD rank numeric UNIQUE")
    accounts.execute(f"UPDATE account SET rank = CASE id WHEN 1 THEN 2.5 ELSE id END; {children}")
    script = value(accounts, "SELECT cqa_migration('account', cascade => true)")
    for statement in ("SELECT cqa_clean('account', 'log', cascade => true)", script):
        assert outcome(accounts, statement)[:2] == "23"


@pytest.mark.parametrize("mode", ["repaired", "certain"])
def test_a_migration_sees_the_stored_rows_in_any_mode(accounts, mode):
    script = value(accounts, "SELECT cqa_migration('account')")
    accounts.execute(f"SET cqa.mode = {mode}")
    accounts.execute(script)
    assert value(accounts, "SHOW cqa.mode") == mode
    accounts.execute("RESET cqa.mode")
    assert column(accounts, "SELECT id FROM account ORDER BY 1") == [1, 3]


@pytest.mark.parametrize("constraint", ["cqa_add_key('pet', 'name')", "cqa_add_fd('pet', 'name', 'id')"])
def test_ties_that_stay_are_told(db, constraint):
    db.execute("CREATE TABLE pet (id int PRIMARY KEY, name text); INSERT INTO pet VALUES (1, 'Rex'), (2, 'Rex')")
    db.execute(f"SELECT {constraint}")
    heard, undecided = messages(db), ("NOTICE", 'some conflicts of "pet" are undecided')
    db.execute("CALL cqa_clean_online('pet', 'log')")
    assert heard.count(undecided) == 1
    db.execute("CALL cqa_clean_online('pet', 'log', break_ties => true)")
    assert (heard.count(undecided), column(db, "SELECT id FROM pet")) == (1, [1])


def test_a_registered_key_that_the_server_enforces_too_draws_no_warning(accounts):
    accounts.execute("CREATE TABLE fan (idol int); ALTER TABLE fan ADD FOREIGN KEY (idol) REFERENCES account NOT VALID")
    assert value(accounts, "SELECT count(*) FROM cqa_import()") == 1
    heard = messages(accounts)
    accounts.execute(ONLINE)
    assert {severity for severity, _ in heard} == {"NOTICE"}


def test_batches_keep_no_memory(lone_db):
    lone_db.execute("""
        CREATE TABLE pair AS SELECT n / 2 AS k FROM generate_series(0, 899) n;
        CREATE TABLE used (batch serial, bytes bigint);
        CREATE FUNCTION measure() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
            INSERT INTO used (bytes) SELECT sum(used_bytes) FROM pg_backend_memory_contexts; RETURN NULL; END';
        CREATE TRIGGER measure AFTER DELETE ON pair EXECUTE FUNCTION measure();
        SELECT cqa_add_key('pair', 'k')""")
    lone_db.execute("CALL cqa_clean_online('pair', 'pair_log', batch_size => 1)")
    sizes = column(lone_db, "SELECT bytes FROM used ORDER BY batch")
    assert len(sizes) == 450
    # Each stretch is longer than a cache takes to fill and be emptied.
    assert min(sizes[300:]) - min(sizes[150:300]) < 100_000, sizes[::15]
