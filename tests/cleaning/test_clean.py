"""cqa_dropped, cqa_clean and cqa_undo with children, odd tables and odd values. tests/differential checks the rest."""

import random

import pytest

from harness.checks import column, error, outcome, rows, value
from harness.cleaning import ACCOUNTS, clean, contents, undo


@pytest.fixture
def accounts(db):
    db.execute(ACCOUNTS)
    return db


def refused(db, statement="SELECT cqa_clean('account', 'log')"):
    """The error of a call, which must change nothing."""
    before = contents(db)
    found = error(db, statement)
    assert contents(db) == before
    return found


def test_children_are_repointed_and_all_is_put_back(accounts):
    db, before = accounts, contents(accounts)
    assert rows(db, "SELECT (dropped).id, (kept).id, constraint_name, certain FROM cqa_dropped(NULL::account)") == [
        (2, 1, "one_email", True)
    ]
    assert clean(db) == [("account", "deleted", 1), ("post", "repointed", 1)]
    assert rows(db, "TABLE post ORDER BY 1") == [(10, 1), (20, 1), (30, 3)]
    assert rows(db, "SELECT step, relation::text, action, old_row, new_row FROM log") == [
        (1, "post", "repointed", "(20,2)", "(20,1)"),
        (2, "account", "deleted", "(2,a)", None),
    ]
    assert clean(db) == []
    db.execute("CREATE UNIQUE INDEX at_last ON account (email)")
    found = refused(db, "SELECT cqa_undo('log')")
    assert (found.sqlstate, found.constraint_name) == ("23505", "at_last")
    assert "Drop the constraint" in found.message_hint
    db.execute("DROP INDEX at_last")
    assert undo(db) == [("account", "restored", 1), ("post", "repointed", 1)]
    assert contents(db) == before | {"log": []}
    assert undo(db) == []


ACTIONS = ["", "ON DELETE CASCADE ON UPDATE CASCADE", "ON DELETE SET NULL", "ON DELETE RESTRICT", "INITIALLY DEFERRED"]


@pytest.mark.parametrize("seed", range(15))
def test_random_families(db, seed):
    """Two cleans into one log, of a table that refers to itself and has children with two keys or without a key."""
    dice = random.Random(seed)

    def refer(table, column):
        statement = f"ALTER TABLE {table} ADD FOREIGN KEY ({column}) REFERENCES account {dice.choice(ACTIONS)}"
        db.execute(statement if dice.random() < 0.6 else f"SELECT cqa_add_constraint('{statement}')")

    def partitioned(table, by):
        parts = "".join(
            f"CREATE TABLE {table}_{n} PARTITION OF {table} FOR VALUES WITH (MODULUS 2, REMAINDER {n});" for n in (0, 1)
        )
        return dice.choice([";", f"PARTITION BY HASH ({by}); {parts}"])

    db.execute(f"""
        CREATE TABLE account (id int PRIMARY KEY, email int, rank int, sponsor int) {partitioned("account", "id")}
        CREATE TABLE message (id int, sender bigint, receiver int2) {partitioned("message", "sender")}
        CREATE TABLE visit (account int);
        SELECT cqa_add_key('account', '{{email}}'), cqa_prefer('account', 'rank')""")

    def anyone():
        return dice.choice([None, *range(30)])

    accounts = [(n, dice.randrange(15), dice.randrange(3), anyone()) for n in range(30)]
    db.execute(f"INSERT INTO account VALUES {str(accounts)[1:-1]}".replace("None", "NULL"))
    db.cursor().executemany("INSERT INTO message VALUES (%s, %s, %s)", [(n, anyone(), anyone()) for n in range(40)])
    db.cursor().executemany("INSERT INTO visit VALUES (%s)", [(anyone(),) for _ in range(60)])
    before, repair = contents(db), rows(db, "SELECT * FROM cqa_repair(NULL::account) ORDER BY id")
    # A registered key of a table to itself would change its repairs.
    db.execute(f"ALTER TABLE account ADD FOREIGN KEY (sponsor) REFERENCES account {dice.choice(ACTIONS)}")
    for child in ["message sender", "message receiver", "visit account"]:
        refer(*child.split())
    by_email = {email: number for number, email, *_ in repair}
    winner = {None: None} | {number: by_email[email] for number, email, *_ in accounts}
    messages, visits = rows(db, "TABLE message ORDER BY id"), column(db, "TABLE visit")

    assert clean(db)[-1][1] == "undecided"
    assert "undecided" not in str(clean(db, break_ties=True))
    assert rows(db, "TABLE account ORDER BY id") == [(*row, winner[sponsor]) for *row, sponsor in repair]
    assert rows(db, "TABLE message ORDER BY id") == [(n, winner[one], winner[other]) for n, one, other in messages]
    assert sorted(column(db, "TABLE visit"), key=str) == sorted((winner[visit] for visit in visits), key=str)
    with db.transaction(force_rollback=True):
        db.execute("CREATE TABLE flat AS TABLE account; ALTER TABLE flat ADD UNIQUE (email)")
    undo(db)
    assert contents(db) == before | {"log": []}


ODD_VALUES = {
    "json": """'{ "b":1,   "a" : [1.50, "\\u00e9"], "b": 2 }'""",
    "float8": "0.1::float8 + 0.2",
    "float4[]": "'{-0, 1e-45, NaN, -Infinity, 16777216}'",
    "numeric": "'1.5000'",
    "int[]": "'[-2:-1][5:6]={{1,NULL},{3,4}}'",
    "text": """'a "b", (c) \\ ''' || chr(10)""",
    "text[]": """ARRAY['NULL', NULL, '', ' ']""",
    "varchar": "''",
    "char(5)": "'ab'",
    "bytea": "(SELECT string_agg(sha256(n::text::bytea), '') FROM generate_series(1, 20000) n)",
    "timestamptz": "'1850-02-03 04:05:06.789+00'",
    "date": "'0044-03-04 BC'",
    "interval": "'-1 year +2 days -00:00:03'",
    "money": "1234.56",
    "tstzrange": "'[2020-01-02,infinity)'",
    "regclass": "'elsewhere.shadow'",
    "point": "'(0.1,1e300)'",
    "pair": "ROW(NULL, NULL)",
    "mood": "'low'",
    "filled": "7",
    "xml": """'<?xml version="1.0"?>  <a/>text'""",
}
SETTINGS = [
    "SET extra_float_digits = -5; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard;"
    "SET bytea_output = escape;"
    "SET TimeZone = 'Asia/Kolkata'; SET search_path = elsewhere, public; SET standard_conforming_strings = off",
    "SET DateStyle = 'Postgres, MDY'; SET IntervalStyle = iso_8601; SET array_nulls = off; SET xmloption = document",
]


def test_undo_is_exact_for_any_type_and_setting_and_after_a_dump(db, database, make_database):
    odd = {
        ty: literal for ty, literal in ODD_VALUES.items() if ty != "xml" or outcome(db, "SELECT 'a'::xml") == "00000"
    }
    columns = ", ".join(f'"c {number}" {ty}' for number, ty in enumerate(odd))
    names, values = ", ".join(f'"c {number}"' for number in range(len(odd))), ", ".join(odd.values())
    db.execute(f"""
        CREATE SCHEMA elsewhere; CREATE TABLE elsewhere.shadow ();
        CREATE TYPE pair AS (a int, b text); CREATE TYPE mood AS ENUM ('low'); CREATE DOMAIN filled AS int NOT NULL;
        CREATE TABLE account (gone int, id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, email text DEFAULT 'a',
                              twice int GENERATED ALWAYS AS (2 * id) STORED, {columns});
        ALTER TABLE account DROP gone;
        CREATE TABLE post (id int GENERATED ALWAYS AS IDENTITY, t int REFERENCES account,
                           o int GENERATED ALWAYS AS (-t) STORED, {columns});
        INSERT INTO account ({names}) VALUES ({values}), ({values});
        INSERT INTO post (t, {names}) VALUES (2, {values});
        SELECT cqa_add_key('account', '{{email}}')""")
    # A dump itself loses the declaration of an xml value, but not from the log.
    exact = f"""SELECT "c {len(odd) - 1}"::text FROM account WHERE id = 2"""
    before, last = contents(db), value(db, exact)
    db.execute(SETTINGS[0])
    assert clean(db, log="public.log", break_ties=True) == [("account", "deleted", 1), ("post", "repointed", 1)]
    db.execute("RESET ALL")
    db.execute(f"BEGIN; {SETTINGS[1]}")
    assert undo(db) == [("account", "restored", 1), ("post", "repointed", 1)]
    db.execute("RESET ALL")
    assert (contents(db), value(db, exact)) == (before | {"log": []}, last)
    db.execute("ROLLBACK")

    db.execute(f"""SELECT cqa_undo('log'); ALTER TABLE post DROP "c {len(odd) - 1}" """)
    before = contents(db)
    clean(db, break_ties=True)
    restored = make_database(extension=False)
    restored.psql(database.run("pg_dump").stdout)
    with restored.connect() as other:
        undo(other)
        assert (contents(other), value(other, exact)) == (before, last)


def test_partitions_and_inheritance(db):
    db.execute("""
        CREATE TABLE account (id int, email text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF account FOR VALUES FROM (0) TO (10);
        CREATE TABLE high (email text, id int); ALTER TABLE account ATTACH PARTITION high DEFAULT;
        ALTER TABLE account ADD PRIMARY KEY (id);
        CREATE TABLE post (author int REFERENCES account ON DELETE CASCADE);
        INSERT INTO account VALUES (1, 'a'), (2, 'a'), (11, 'a'); INSERT INTO post VALUES (2), (11);
        CREATE TABLE animal (name text); CREATE TABLE dog (breed text) INHERITS (animal);
        INSERT INTO dog VALUES ('Rex', 'pug'), ('Rex', 'lab'), ('Rex', 'lab');
        SELECT cqa_add_key('account', '{email}'), cqa_prefer('account', '-id'), cqa_add_key('animal', '{name}')""")
    before = contents(db)
    assert clean(db, "high") == [("high", "deleted", 1), ("post", "repointed", 1)]
    assert column(db, "TABLE post ORDER BY 1") == [1, 2]
    assert clean(db, "animal") == [("animal", "deleted", 1), ("animal", "undecided", 2)]
    assert column(db, "SELECT breed FROM dog ORDER BY 1") == ["lab", "pug"]
    assert undo(db) == [("dog", "restored", 1), ("high", "restored", 1), ("post", "repointed", 1)]
    assert contents(db) == before | {"log": []}


def test_a_key_of_several_columns_may_share_one_with_the_grandchildren(db):
    db.execute("""
        CREATE TABLE account (tenant int, id int, email text, PRIMARY KEY (tenant, id));
        CREATE TABLE post (tenant int, id int, author int, PRIMARY KEY (tenant, id),
                           FOREIGN KEY (tenant, author) REFERENCES account);
        CREATE TABLE comment (tenant int, post int, FOREIGN KEY (tenant, post) REFERENCES post ON UPDATE CASCADE);
        INSERT INTO account VALUES (1, 1, 'a'), (1, 2, 'a'), (2, 2, 'a');
        INSERT INTO post VALUES (1, 1, 2), (2, 2, 2); INSERT INTO comment VALUES (1, 1), (2, 2);
        SELECT cqa_add_key('account', '{tenant,email}')""")
    assert clean(db, break_ties=True) == [("account", "deleted", 1), ("post", "repointed", 1)]
    assert rows(db, "TABLE post ORDER BY 1") == [(1, 1, 1), (2, 2, 2)]
    db.execute("SELECT cqa_add_key('account', '{email}')")
    found = refused(db, "SELECT cqa_clean('account', 'log', true)")
    assert found.sqlstate == "23503"
    assert "comment_tenant_post_fkey" in found.message_primary
    assert "(2,2)" in found.message_detail


@pytest.mark.parametrize(
    ("setup", "sqlstate", "constraint", "row"),
    [
        ("SELECT cqa_add_denial('account a', 'a.id = 3')", "23503", "post_author_fkey", "(30,3)"),
        ("ALTER TABLE post ADD CONSTRAINT once UNIQUE (author)", "23505", "once", "(author)=(1)"),
        ("ALTER TABLE post ADD CONSTRAINT once UNIQUE (author) INITIALLY DEFERRED", "23505", "once", "(author)=(1)"),
        ("ALTER TABLE post ADD CONSTRAINT tied CHECK (id = 10 * author)", "23514", "tied", "(20, 1)"),
        (
            "ALTER TABLE account ADD nick text UNIQUE; UPDATE account SET nick = 'two' WHERE id = 2;"
            "CREATE TABLE fan (nick text REFERENCES account (nick) ON DELETE SET NULL); INSERT INTO fan VALUES ('two')",
            "23503",
            "fan_nick_fkey",
            "(two)",
        ),
    ],
)
def test_a_child_that_cannot_be_repointed_ends_the_call(accounts, setup, sqlstate, constraint, row):
    accounts.execute(setup)
    # Outside a transaction, a deferred constraint would end the call's own.
    accounts.execute("BEGIN")
    assert outcome(accounts, "SELECT cqa_clean('account', 'log')") == sqlstate
    accounts.execute("ROLLBACK")
    found = refused(accounts)
    assert f'"{constraint}"' in found.message_primary
    assert row in found.message_detail
    assert "call again" in found.message_hint


def test_deferred_constraints_stay_deferred(accounts):
    accounts.execute("ALTER TABLE post ADD CONSTRAINT once UNIQUE (id, author) INITIALLY DEFERRED")
    accounts.execute("ALTER TABLE post DROP CONSTRAINT post_pkey; BEGIN")
    clean(accounts)
    accounts.execute("INSERT INTO post VALUES (20, 1)")
    assert outcome(accounts, "COMMIT") == "23505"


@pytest.mark.parametrize("action", ["CASCADE", "NO ACTION"])
def test_duplicates_under_a_corrupt_index_cascade_nowhere(db, action):
    db.execute(f"""
        CREATE TABLE account (id int CONSTRAINT broken PRIMARY KEY, seen int); INSERT INTO account VALUES (1, 2);
        CREATE TABLE post (author int REFERENCES account ON DELETE {action}); INSERT INTO post VALUES (1);
        UPDATE pg_index SET indisready = false WHERE indexrelid = 'broken'::regclass""")
    db.execute("INSERT INTO account VALUES (1, 1)")
    db.execute("UPDATE pg_index SET indisready = true WHERE indexrelid = 'broken'::regclass")
    db.execute("SELECT cqa_add_key('account', '{id}'), cqa_prefer('account', 'seen')")
    if action == "CASCADE":
        assert refused(db).sqlstate == "23503"
    else:
        assert clean(db) == [("account", "deleted", 1)]
    assert value(db, "TABLE post") == 1


def add_trigger(db, when, body):
    db.execute(f"""
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {body}; RETURN coalesce(NEW, OLD); END$$;
        CREATE TRIGGER fire {when} FOR EACH ROW WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION fire()""")


@pytest.mark.parametrize(
    ("when", "body", "sqlstate"),
    [
        ("BEFORE DELETE ON account", "RETURN NULL", "27000"),
        ("BEFORE UPDATE ON post", "RETURN NULL", "27000"),
        ("BEFORE UPDATE ON post", "NEW.author = 3", "27000"),
        ("BEFORE UPDATE ON post", "NEW.id = 21", "27000"),
        ("AFTER UPDATE ON post", "UPDATE post SET id = 21 WHERE id = 20", "27000"),
        ("AFTER UPDATE ON post", "DELETE FROM account WHERE id = 2", "27000"),
        ("AFTER UPDATE ON post", "INSERT INTO post VALUES (21, 2)", "23503"),
        ("AFTER DELETE ON account", "RAISE division_by_zero", "22012"),
    ],
)
def test_a_trigger_that_interferes_ends_the_call(accounts, when, body, sqlstate):
    add_trigger(accounts, when, body)
    assert refused(accounts).sqlstate == sqlstate


@pytest.mark.parametrize(
    ("when", "body"),
    [
        ("BEFORE INSERT ON account", "RETURN NULL"),
        ("BEFORE INSERT ON account", "NEW.email = 'new'"),
        ("AFTER INSERT ON account", "UPDATE account SET email = 'new' WHERE id = 2"),
        ("BEFORE UPDATE ON post", "NEW.id = 21"),
    ],
)
def test_a_trigger_that_interferes_ends_an_undo(accounts, when, body):
    clean(accounts)
    add_trigger(accounts, when, body)
    assert refused(accounts, "SELECT cqa_undo('log')").sqlstate == "27000"


def test_triggers_fire_under_the_callers_settings(accounts):
    accounts.execute("""
        ALTER TABLE account ADD posts int DEFAULT 1; CREATE SCHEMA audit; CREATE TABLE audit.trail (line text);
        SET search_path = public, audit; SET DateStyle = German""")
    count = "UPDATE account SET posts = posts + (id = NEW.author)::int - (id = OLD.author)::int"
    add_trigger(accounts, "AFTER UPDATE ON post", f"{count}; INSERT INTO trail VALUES (date '2026-01-02')")
    before = contents(accounts)
    assert clean(accounts) == [("account", "deleted", 1), ("post", "repointed", 1)]
    assert rows(accounts, "SELECT id, posts FROM account ORDER BY 1") == [(1, 2), (3, 1)]
    undo(accounts)
    assert contents(accounts) == before | {"log": [], "trail": ["(02.01.2026)"] * 2}


@pytest.mark.parametrize("rule", ["DELETE TO account DO INSTEAD NOTHING", "UPDATE TO post DO ALSO DELETE FROM post"])
def test_a_rule_is_refused(accounts, rule):
    accounts.execute(f"CREATE RULE soft AS ON {rule}")
    assert refused(accounts).sqlstate == "0A000"


@pytest.mark.parametrize(
    ("change", "sqlstate"),
    [
        ("ALTER TABLE account ADD extra int", "42804"),
        ("ALTER TABLE account RENAME email TO mail", "42804"),
        ("ALTER TABLE post ALTER id TYPE bigint", "42804"),
        ("DROP TABLE post", "42P01"),
        ("UPDATE post SET id = 21 WHERE id = 20", "55000"),
        ("UPDATE post SET author = 3 WHERE id = 20", "55000"),
        ("DELETE FROM post WHERE id = 20", "55000"),
        ("INSERT INTO account VALUES (2, 'new')", "23505"),
        ("UPDATE log SET step = 1", "22023"),
        ("UPDATE log SET action = 'lost'", "22023"),
        ("UPDATE log SET old_row = 'junk'", "22P02"),
        ("UPDATE log SET relation = 'pg_class'", "42809"),
    ],
)
def test_an_undo_that_cannot_be_exact_loses_nothing(accounts, change, sqlstate):
    clean(accounts)
    accounts.execute(change)
    assert refused(accounts, "SELECT cqa_undo('log')").sqlstate == sqlstate


def test_undo_follows_renames_and_leaves_newer_rows_alone(accounts):
    clean(accounts)
    accounts.execute("ALTER TABLE post RENAME TO story; INSERT INTO story VALUES (40, 1)")
    accounts.execute("VACUUM FULL story")
    undo(accounts)
    assert rows(accounts, "TABLE story ORDER BY 1") == [(10, 1), (20, 2), (30, 3), (40, 1)]


@pytest.mark.parametrize(
    ("call", "sqlstate"),
    [
        ("cqa_clean(NULL, 'log')", "22023"),
        ("cqa_clean('account', NULL)", "22023"),
        ("cqa_clean('account', 'log', NULL)", "22023"),
        ("cqa_clean(0, 'log')", "42P01"),
        ("cqa_clean('account', '')", "42602"),
        ("cqa_clean('account', 'x; DROP TABLE post')", "42602"),
        ("cqa_clean('account', 'nowhere.log')", "3F000"),
        ("cqa_clean('account', 'pg_temp.log')", "42809"),
        ("cqa_clean('account', 'account')", "42809"),
        ("cqa_clean('account', 'post')", "42809"),
        ("cqa_clean('account', 'seen')", "42809"),
        ("cqa_clean('seen', 'log')", "42809"),
        ("cqa_clean('copied', 'log')", "42809"),
        ("cqa_clean('pg_class', 'log')", "42809"),
        ("cqa_undo(NULL)", "22023"),
        ("cqa_undo('post')", "42809"),
        ("cqa_dropped(1)", "22023"),
        ("cqa_dropped(NULL::seen)", "22023"),
    ],
)
def test_bad_arguments(accounts, call, sqlstate):
    accounts.execute("CREATE VIEW seen AS TABLE account; CREATE MATERIALIZED VIEW copied AS TABLE account")
    assert refused(accounts, f"SELECT {call}").sqlstate == sqlstate


def test_a_read_only_transaction_can_look_but_not_clean(accounts):
    clean(accounts, "post")
    accounts.execute("SET default_transaction_read_only = on")
    assert value(accounts, "SELECT count(*) FROM cqa_dropped(NULL::account)") == 1
    assert refused(accounts).sqlstate == refused(accounts, "SELECT cqa_undo('log')").sqlstate == "25006"


@pytest.mark.parametrize("mode", ["certain", "repaired"])
def test_a_mode_hides_no_row_from_it(accounts, mode):
    accounts.execute("INSERT INTO post VALUES (21, 2); SELECT cqa_add_key('post', '{author}')")
    before = contents(accounts)
    accounts.execute("SELECT cqa_set_mode(%s)", [mode])
    assert clean(accounts) == [("account", "deleted", 1), ("post", "repointed", 2)]
    undo(accounts)
    accounts.execute("RESET cqa.mode")
    assert contents(accounts) == before | {"log": []}


@pytest.fixture
def owned(accounts):
    accounts.execute("""
        CREATE ROLE owner; CREATE ROLE other; GRANT CREATE ON SCHEMA public TO owner, other;
        ALTER TABLE account OWNER TO owner; ALTER TABLE post OWNER TO owner; GRANT ALL ON account, post TO other""")
    return accounts


@pytest.mark.parametrize(
    ("setup", "role"),
    [
        ("SELECT", "other"),
        ("ALTER TABLE post OWNER TO other", "owner"),
        ("ALTER TABLE post OWNER TO other; GRANT ALL ON post TO owner", "owner"),
        ("ALTER TABLE account ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY", "owner"),
        ("ALTER TABLE post ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY", "owner"),
        ("CREATE TABLE t (); SELECT cqa_clean('t', 'log'); ALTER TABLE log OWNER TO other", "NONE"),
    ],
)
def test_rights(owned, setup, role):
    owned.execute(setup)
    assert refused(owned, f"SET ROLE {role}; SELECT cqa_clean('account', 'log')").sqlstate == "42501"


def test_an_owner_needs_no_more_and_keeps_the_log_to_itself(owned):
    owned.execute("ALTER TABLE account ENABLE ROW LEVEL SECURITY; SET ROLE owner")
    assert clean(owned) == [("account", "deleted", 1), ("post", "repointed", 1)]
    owned.execute("GRANT ALL ON log TO other; SET ROLE other")
    assert outcome(owned, "SELECT cqa_undo('log')") == "42501"
    owned.execute("SET ROLE owner")
    assert undo(owned) == [("account", "restored", 1), ("post", "repointed", 1)]


def test_the_triggers_of_another_roles_child_run_as_that_role(owned):
    heard = []
    owned.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    owned.execute("ALTER TABLE post OWNER TO other")
    add_trigger(owned, "BEFORE UPDATE ON post", "RAISE NOTICE '%', current_user")
    clean(owned)
    undo(owned)
    assert heard == ["other", "other"]


def test_another_roles_child_runs_no_code_when_it_is_read(owned):
    owned.execute("""
        ALTER TABLE post OWNER TO other; SET ROLE other;
        CREATE FUNCTION trap() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE division_by_zero; END';
        CREATE STATISTICS s ON (id + trap()) FROM post; RESET ROLE""")
    assert error(owned, "SELECT cqa_clean('account', 'log')").sqlstate == "42501"


def test_a_publication_of_all_tables_does_not_stop_an_undo(accounts):
    accounts.execute("CREATE PUBLICATION everything FOR ALL TABLES")
    clean(accounts)
    assert len(undo(accounts)) == 2


def test_tables_without_columns_and_with_the_most(db):
    columns = ", ".join(f"c{number} bool" for number in range(1599))
    db.execute(f"""
        CREATE TABLE bare (); INSERT INTO bare SELECT FROM generate_series(1, 2);
        SELECT cqa_add_denial('bare b', 'true');
        CREATE TABLE account (id int PRIMARY KEY, {columns}); INSERT INTO account VALUES (1, true), (2, true);
        CREATE TABLE post (author int REFERENCES account, {columns}); INSERT INTO post VALUES (2);
        SELECT cqa_add_key('account', '{{c0}}')""")
    before = contents(db)
    assert clean(db, "bare") == [("bare", "deleted", 2)]
    assert clean(db, break_ties=True) == [("account", "deleted", 1), ("post", "repointed", 1)]
    undo(db)
    assert contents(db) == before | {"log": []}


@pytest.mark.needs("citext")
@pytest.mark.parametrize(
    ("parent", "child", "values"),
    [
        ("citext", "citext", ("a", "b", "B")),
        ('text COLLATE "C"', 'varchar(3) COLLATE "POSIX"', ("a", "b", "b")),
        ("numeric", "int", ("1.00", "2.0", "2")),
        ("positive", "bigint", ("1", "2", "2")),
        ("int[]", "int[]", ("{1}", "{2}", "{2}")),
        ("mood", "mood", ("low", "high", "high")),
    ],
)
def test_a_child_is_found_by_its_foreign_keys_own_equality(db, parent, child, values):
    winner, loser, referring = values
    db.execute(f"""
        CREATE SCHEMA far; CREATE EXTENSION citext SCHEMA far; SET search_path = public, far;
        CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 0); CREATE TYPE mood AS ENUM ('low', 'high');
        CREATE TABLE account (id {parent} PRIMARY KEY, email text DEFAULT 'a');
        CREATE TABLE post (author {child} REFERENCES account ON DELETE CASCADE);
        INSERT INTO account VALUES ('{winner}'), ('{loser}'); INSERT INTO post VALUES ('{referring}');
        SELECT cqa_add_key('account', '{{email}}'); RESET search_path""")
    before = contents(db)
    assert clean(db, break_ties=True) == [("account", "deleted", 1), ("post", "repointed", 1)]
    assert value(db, "SELECT author::text FROM post") == winner.removesuffix(".00")
    undo(db)
    assert contents(db) == before | {"log": []}


def test_a_value_that_does_not_fit_the_child_is_not_cut(db):
    db.execute("""
        CREATE TABLE account (id text PRIMARY KEY, email text);
        INSERT INTO account VALUES ('ab', 'a'), ('c', 'a'), ('a', 'z');
        CREATE TABLE post (author varchar(1) REFERENCES account); INSERT INTO post VALUES ('c');
        SELECT cqa_add_key('account', '{email}'), cqa_prefer_first('account', 'id')""")
    assert refused(db).sqlstate == "22001"


def test_a_large_child_without_an_index_draws_a_warning(db):
    heard = []
    db.add_notice_handler(lambda notice: heard.append(notice.message_hint))
    db.execute("""
        CREATE TABLE account (id int PRIMARY KEY, email int); CREATE TABLE post (author int REFERENCES account);
        INSERT INTO account SELECT n, n / 2 FROM generate_series(1, 4000) n; INSERT INTO post VALUES (1); ANALYZE post;
        UPDATE pg_class SET reltuples = 1e6 WHERE relname = 'post'; SELECT cqa_add_key('account', '{email}')""")
    clean(db, break_ties=True)
    assert heard == ["Cancel, and run CREATE INDEX ON public.post (author)."]


def notices(db):
    heard = []
    db.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    return heard


def test_a_registered_foreign_key_moves_a_child_only_when_its_last_parent_goes(db):
    db.execute("""
        CREATE TABLE account (email text, seen int); CREATE TABLE post (author varchar);
        INSERT INTO account VALUES ('a', 1), ('A', 2), ('A', 3), ('b', 1), ('b', 2), ('c', -1);
        INSERT INTO post VALUES ('a'), ('A'), ('b'), ('c'), ('never');
        CREATE MATERIALIZED VIEW copied AS TABLE post;
        SELECT cqa_add_constraint('CREATE UNIQUE INDEX ON account (lower(email))'), cqa_prefer_first('account', 'seen'),
               cqa_add_constraint('ALTER TABLE account ADD CHECK (seen > 0)'),
               cqa_add_constraint('ALTER TABLE post ADD FOREIGN KEY (author) REFERENCES account (email)'),
               cqa_add_constraint('ALTER TABLE copied ADD FOREIGN KEY (author) REFERENCES account (email)')""")
    before, heard = contents(db), notices(db)
    assert clean(db) == [("account", "deleted", 4), ("post", "repointed", 1)]
    assert heard == ['rows of "copied" are not repointed', 'rows of "post" are left without a parent']
    assert column(db, "TABLE post ORDER BY 1") == ["a", "a", "b", "c", "never"]
    assert clean(db, "post") == [("post", "deleted", 2)]
    db.execute("""
        BEGIN; ALTER TABLE account ADD UNIQUE (email);
        ALTER TABLE post ADD FOREIGN KEY (author) REFERENCES account (email); ROLLBACK""")
    undo(db)
    assert contents(db) == before | {"log": []}


def test_cleaning_the_children_first_draws_a_warning(accounts):
    accounts.execute("""
        ALTER TABLE post DROP CONSTRAINT post_author_fkey;
        SELECT cqa_add_constraint('ALTER TABLE post ADD FOREIGN KEY (author) REFERENCES account')""")
    heard = notices(accounts)
    assert clean(accounts, "post") == [("post", "deleted", 1)]
    assert heard == ["some rows are deleted only because the repair drops their parents"]


def test_the_descendants_of_a_duplicate_are_repointed_and_those_of_an_orphan_deleted(db):
    db.execute("""
        CREATE TABLE account (id int PRIMARY KEY, email text, boss int);
        INSERT INTO account VALUES (1, 'a', NULL), (2, 'a', NULL), (3, 'b', 2), (4, 'c', 3), (5, 'd', 99), (6, 'e', 5),
                                   (7, 'b', 2);
        SELECT cqa_add_key('account', '{email}'), cqa_prefer_first('account', 'id'),
               cqa_add_constraint('ALTER TABLE account ADD FOREIGN KEY (boss) REFERENCES account')""")
    before = contents(db)
    assert clean(db) == [("account", "deleted", 3), ("account", "repointed", 2)]
    assert clean(db) == [("account", "deleted", 1)]
    assert rows(db, "SELECT id, boss FROM account ORDER BY 1") == [(1, None), (3, 1), (4, 3)]
    undo(db)
    assert contents(db) == before | {"log": []}


def test_a_child_whose_parents_have_different_winners_gets_none_of_them(db):
    db.execute("""
        CREATE TABLE account (id, email) AS VALUES (1, 'a'), (9, 'a'), (2, 'b'), (9, 'b');
        CREATE TABLE post (author) AS VALUES (9);
        SELECT cqa_add_key('account', '{email}'), cqa_prefer_first('account', 'id'),
               cqa_add_constraint('ALTER TABLE post ADD FOREIGN KEY (author) REFERENCES account (id)')""")
    heard = notices(db)
    assert (clean(db), value(db, "TABLE post")) == ([("account", "deleted", 2)], 9)
    assert heard == ['rows of "post" are left without a parent']
