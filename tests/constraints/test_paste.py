"""Whole migrations, and what tools print around them. tests/clients/test_migrations.py runs the tools themselves."""

import random

import psycopg
import pytest

from harness.checks import column, error, rows, stored, value

SCHEMA = """
CREATE TABLE team (id int PRIMARY KEY);
CREATE TABLE account (id int, email varchar(50), team int, price numeric(6, 2), note text);
INSERT INTO account VALUES (1, 'a', 9, 1, ''), (1, 'a', NULL, -1, '');
"""
UNIQUE = "ALTER TABLE account ADD CONSTRAINT one UNIQUE (email)"
PARTIAL = "CREATE UNIQUE INDEX one ON account (email)\nWHERE note LIKE 'x%'"
PARTIAL_DEFINITION = {"one": "account ((email)::text) WHERE (note ~~ 'x%'::text)"}
ERROR = 'ERROR:  could not create unique index "one"\nDETAIL:  Key (email)=(a) is duplicated.\n'
LOG = "2025-03-01 10:00:00.123 UTC [77] app@shop "


@pytest.fixture(autouse=True)
def _schema(db):
    db.execute(SCHEMA)


@pytest.fixture
def heard(db):
    notices = []
    db.add_notice_handler(lambda notice: notices.append((notice.message_primary, notice.message_hint)))
    return notices


def registered(db, text):
    """What a text registers, or the SQLSTATE of its refusal. Nothing stays."""
    try:
        with db.transaction(force_rollback=True):
            names = column(db, "SELECT cqa_add_constraints(%s)", text)
            assert sorted(names) == sorted(stored(db))
            return stored(db)
    except psycopg.Error as refusal:
        assert refusal.sqlstate, refusal
        return refusal.sqlstate


def prefixed(prefix, text):
    return "".join(f"{prefix}{line}\n" for line in text.splitlines())


# How each tool prints a statement, which has no semicolon, with its error.
WRAPPINGS = {
    "error after": lambda sql: f"{sql}\n{ERROR}",
    "error before": lambda sql: f"{ERROR}{sql};",
    "prompts": lambda sql: "shop=# BEGIN;\nBEGIN\nshop=*# " + sql.replace("\n", "\nshop-*# ") + f";\n{ERROR}shop=!# ",
    "one prompt": lambda sql: f"shop=> \\timing\nTiming is on.\nshop=> {sql};\n{ERROR}Time: 2.1 ms\n",
    "echo": lambda sql: f"CREATE INDEX ON account (id);\nCREATE INDEX\n{sql};\npsql:up.sql:2: {ERROR}",
    "log": lambda sql: prefixed(LOG, ERROR) + f"{LOG}STATEMENT:  " + sql.replace("\n", "\n\t") + f"\n{LOG}LOG:  done",
    "container": lambda sql: prefixed("db-1  | ", WRAPPINGS["log"](sql)),
    "pg_restore": lambda sql: (
        f"pg_restore: error: could not execute query: {ERROR}Command was: {sql};\n\n\n"
        "pg_restore: warning: errors ignored on restore: 1"
    ),
    "Django's log": lambda sql: f"(0.002) {sql}; args=None; alias=default\n(0.000) ROLLBACK; args=None; alias=default",
    "SQLAlchemy": lambda sql: (
        "sqlalchemy.exc.IntegrityError: (psycopg2.errors.UniqueViolation) "
        f"{ERROR[8:]}\n[SQL: {sql.replace('%', '%%')}]\n(Background on this error at: https://sqlalche.me/e/20/gkpj)"
    ),
    "Rails": lambda sql: (
        "== 2025 AddOne: migrating ====\n-- add_index(:account, :email, {:unique=>true})\n"
        "rails aborted!\nStandardError: An error has occurred, this and all later migrations canceled:\n\n"
        + f"PG::UniqueViolation: {ERROR}: {sql}\n/app/db/migrate/2025_add_one.rb:3:in `change'\nCaused by:\n"
        * 2
    ),
    "Rails' log": lambda sql: (
        "  \x1b[1m\x1b[36mTRANSACTION (0.1ms)\x1b[0m  \x1b[1m\x1b[35mBEGIN\x1b[0m\n"
        '  Account Load (0.2ms)  SELECT * FROM "account" LIMIT $1  [["LIMIT", 1]]\n'
        f"  \x1b[1m\x1b[35m (1.4ms)\x1b[0m  \x1b[1m\x1b[35m{sql}\x1b[0m\n  ↳ db/migrate/2025_add_one.rb:3:in `change'"
    ),
    "Rails' progress": lambda sql: (
        "   (0.4ms)  SELECT pg_try_advisory_lock(49)\nMigrating to AddOne (2025)\n"
        f"D, [2025-03-01T10:00:00.4 #7] DEBUG -- :    (7.5ms)  {sql}\n   -> 0.0012s\n"
        "I, [2025-03-01T10:00:00.5 #7]  INFO -- : x"
    ),
    "Prisma": lambda sql: (
        "Applying migration `2025_one`\nError: P3018\n\nA migration failed to apply.\n\n"
        f"Migration name: 2025_one\n\nDatabase error code: 23505\n\nDatabase error:\n{ERROR.replace(':  ', ': ')}\n"
        f"/*\n  Warnings:\n\n  - A unique constraint will be added.\n\n*/\n-- CreateIndex\n{sql};\n"
    ),
    "Flyway": lambda sql: (
        "ERROR: Migration V2__one.sql failed\n------------\nSQL State  : 23505\nError Code : 0\n"
        'Message    : ERROR: could not create unique index "one"\n  Detail: Key (email)=(a) is duplicated.\n'
        f"Location   : sql/V2__one.sql (/app/sql/V2__one.sql)\nLine       : 1\nStatement  : {sql}\n\nCaused by: …"
    ),
    "a dump": lambda sql: (
        "\\restrict abc\nCOPY public.account (note) FROM stdin;\n"
        f"ALTER TABLE account ADD CHECK (false);\nit's\n\\.\n\n{sql};\n\\unrestrict abc"
    ),
}
TERMINALS = [
    lambda text: text,
    lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    lambda text: "".join(f"\x1b[31m{line}\x1b[0m\r" for line in text.split("\n")),
]


def test_the_statement_is_found_in_each_wrapping(db):
    for (tool, wrap), terminal in ((each, terminal) for each in WRAPPINGS.items() for terminal in TERMINALS):
        assert registered(db, terminal(wrap(PARTIAL))) == PARTIAL_DEFINITION, tool
    entry = value(db, "SELECT json_build_object('statement', %s::text)::text", PARTIAL)
    assert registered(db, '{"timestamp":"2025",' + entry[1:]) == PARTIAL_DEFINITION


EMAIL = {"one": "account (email)"}
MIGRATIONS = {
    f"BEGIN; DELETE FROM account; {UNIQUE}; CREATE INDEX ON account (id); COMMIT": EMAIL,
    "ALTER TABLE account DROP CONSTRAINT one, ADD CONSTRAINT one UNIQUE (email), ALTER team SET NOT NULL": EMAIL
    | {"account_team_not_null": "account CHECK (team IS NOT NULL)"},
    "CREATE UNIQUE INDEX i ON account (id); ALTER TABLE account ADD CONSTRAINT k PRIMARY KEY USING INDEX i": {
        "k": "account PRIMARY KEY (id)"
    },
    "ALTER TABLE account ADD CHECK (id > 0) NOT VALID; ALTER TABLE account VALIDATE CONSTRAINT account_id_check": {
        "account_id_check": "account CHECK (id > 0)"
    },
    f"{UNIQUE}; ALTER TABLE team ADD CONSTRAINT one CHECK (id > 0)": EMAIL | {"team_id_check": "team CHECK (id > 0)"},
    f"ALTER TABLE account ALTER email TYPE text, ADD more int NOT NULL DEFAULT 0; {UNIQUE}": EMAIL,
    f"CREATE TABLE fresh (a int UNIQUE); ALTER TABLE fresh ADD CHECK (a > 0); {UNIQUE}": EMAIL,
    f"ALTER TABLE IF EXISTS nowhere ADD UNIQUE (a); DO 'BEGIN PERFORM 1 / 0; END'; {UNIQUE}": EMAIL,
    "ALTER TABLE account ADD COLUMN email text CONSTRAINT one UNIQUE": EMAIL,
    f"SET search_path = pg_catalog; {UNIQUE}": "42P01",
    f"SELECT set_config('search_path', '', false); {UNIQUE.replace('account', 'public.account')}": EMAIL,
    f"{UNIQUE}; ALTER TABLE account ADD CHECK (nope)": "42703",
    f"{UNIQUE}; ALTER DOMAIN d SET NOT NULL": "0A000",
    f"{UNIQUE};\nALTR TABLE account ADD CHECK (id > 0);\n{ERROR}": "42601",
    PARTIAL.replace("\n", "\nNOTICE:  hello\n"): "42601",
    f"{UNIQUE} {ERROR}": "42601",
    f"[SQL: {PARTIAL.replace('%', '%%')}]": "42601",
    f"(psycopg2.Error)\n[SQL: {UNIQUE}": "42601",
    f"ERROR:  no\nDETAIL:  Key (note)=(x) is duplicated.\n{UNIQUE};\n) is duplicated.": "22023",
}


def test_migrations(db):
    assert {text: registered(db, text) for text in MIGRATIONS} == MIGRATIONS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ALTER TABLE account ADD more int; CREATE UNIQUE INDEX ON account (abs(more))", 'added column "more"'),
        ("ALTER TABLE account ADD more int NOT NULL", 'added column "more"'),
        ("ALTER TABLE account ADD more int REFERENCES team", "a migration of its own"),
        (f"ALTER TABLE account DROP email, ADD email text; {UNIQUE}", 'replaced column "email"'),
        (f"ALTER TABLE account RENAME note TO email; {UNIQUE}", 'its name to column "email"'),
        (f"ALTER TABLE team RENAME TO account; {UNIQUE}", 'its name to table "account"'),
        ("ALTER TABLE account ALTER price TYPE numeric(6, 0), ADD UNIQUE (price)", 'the type of column "price"'),
        (f"ALTER TABLE account ALTER email TYPE citext; {UNIQUE}", 'the type of column "email"'),
        ("CREATE TABLE p (id int); ALTER TABLE account ADD FOREIGN KEY (id) REFERENCES p", 'created table "p"'),
        (f"DO $$ BEGIN {UNIQUE}; END $$", "without the block"),
        (
            f'{ERROR}CONTEXT:  SQL statement "{PARTIAL}"\nPL/pgSQL function inline_code_block line 1',
            "without the block",
        ),
        (ERROR, "STATEMENT"),
        (f"django.db.utils.IntegrityError: {ERROR[8:]}", "sqlmigrate"),
        (f"Error: P3018\nDatabase error:\n{ERROR}", "migration.sql"),
        ("REINDEX TABLE account", "REINDEX INDEX"),
        ("ALTER TABLE account VALIDATE CONSTRAINT gone", "ADD CONSTRAINT too"),
        ("add_index :account, :email", "Paste the SQL"),
        (f"{UNIQUE}, ADD CHECK (id > 0)", "cqa_add_constraints()"),
    ],
)
def test_a_refusal_says_what_to_paste(db, text, words):
    refusal = error(db, "SELECT cqa_add_constraint(%s)", text)
    assert words in f"{refusal.message_primary} {refusal.message_hint}"


def test_a_name_stands_for_what_exists(db):
    error(db, "CREATE UNIQUE INDEX CONCURRENTLY one ON account (email)")
    db.execute("""
        ALTER TABLE account ADD CONSTRAINT member FOREIGN KEY (team) REFERENCES team NOT VALID;
        CREATE INDEX plain ON account (id)""")
    assert registered(db, "REINDEX INDEX CONCURRENTLY one; REINDEX INDEX plain") == EMAIL
    assert registered(db, "REINDEX INDEX team_pkey") == {"team_pkey": "team PRIMARY KEY (id)"}
    assert registered(db, "ALTER TABLE account ADD CONSTRAINT k UNIQUE USING INDEX one") == {"k": "account (email)"}
    assert registered(db, "ALTER TABLE account ADD UNIQUE USING INDEX plain") == "42809"
    assert registered(db, "ALTER TABLE team ADD UNIQUE USING INDEX one") == "42704"
    assert registered(db, "REINDEX INDEX team") == "42809"
    assert registered(db, "ALTER TABLE account VALIDATE CONSTRAINT member") == {
        "member": "account (team) REFERENCES team (id)"
    }


def test_one_notice_tells_what_is_skipped(db, heard):
    assert value(db, "SELECT cqa_add_constraint(%s)", f"BEGIN; DROP TABLE team; {UNIQUE}; {UNIQUE}; COMMIT") == "one"
    assert [message.split(" statements")[0] for message, _ in heard] == ["skipping 3"]


def test_on_delete_set_null_names_the_rule_that_keeps_orphans(db, heard):
    key = "ALTER TABLE account ADD FOREIGN KEY (team) REFERENCES team ON DELETE SET NULL"
    db.execute("SELECT cqa_add_constraint(%s)", [key])
    [(_, hint)] = heard
    db.execute(hint.removeprefix("To keep them, run ").removesuffix("."))
    assert rows(db, "SELECT name, definition FROM cqa_rules") == [("account_team_fkey", "team = NULL::integer")]


def test_ten_megabytes(db):
    size = 10_000_000
    assert registered(db, "SELECT 1 /*" + "x" * size + f"*/; {UNIQUE}") == EMAIL
    assert registered(db, ERROR * (size // len(ERROR))) == "42601"
    assert registered(db, "SELECT " + "(" * size) == "42601"
    assert registered(db, "".join(f"ALTER TABLE team ADD CHECK (id > {n});" for n in range(2000))) == "54000"


# Text that looks like a tool's, or like a constraint, for places where it is neither.
DECOY = "ALTER TABLE account ADD CONSTRAINT decoy CHECK (id < 0);"
BAIT = [DECOY, ERROR, "shop=# ", "]", ";", "; args=", "%", "Command was: ", "\n", "\n\n", "--", "(", "\\", "COMMIT\n"]
SCRAPS = [*BAIT[1:], "'", '"', "$$", "/*", "*/", "\x1b[", "\ufeff", "é", "[SQL: ", "STATEMENT:  ", "\r", "\t", "\\.\n"]


def random_statement(dice):
    """A statement without its semicolon, whose quotes and comments hold bait."""
    bait = "x" + "".join(dice.choices(BAIT, k=dice.randrange(5))) + "x"
    quoted = dice.choice([f"'{bait}'", f"$q${bait}$q$", "E'\\'" + bait.replace("\\", "\\\\") + "'"])
    words = dice.choice(
        [
            ["CREATE UNIQUE INDEX", "ON account (email)", "NULLS NOT DISTINCT", "WHERE note <>", quoted, "AND id > 0"],
            ["ALTER TABLE", "account ADD CHECK (", f"note <> {quoted}", ")"],
            ["ALTER TABLE", "account", "ALTER team", "SET NOT NULL"],
            ["UPDATE account", "SET note =", quoted],
            ["SELECT", f"nextval('ran'), {quoted}"],
        ]
    )
    gaps = [" ", " ", "\n", "\n\n  ", f" /* {bait} */ ", f" -- {DECOY}\n"]
    return words[0] + "".join(dice.choice(gaps) + word for word in words[1:])


def test_random_texts_register_what_they_declare_or_nothing(db, request):
    db.execute("CREATE SEQUENCE ran; SET client_min_messages = error; SET escape_string_warning = off")
    first, rounds, answered = request.config.getoption("seed"), request.config.getoption("rounds"), 0
    for seed in range(first, first + rounds):
        dice = random.Random(seed)
        sql = ";\n".join(random_statement(dice) for _ in range(dice.randint(1, 3)))
        text = dice.choice(list(WRAPPINGS.values()))(sql)
        declared, found = registered(db, sql), registered(db, dice.choice(TERMINALS)(text))
        assert found == declared or found in ("42601", "22023"), (seed, text)
        answered += found == declared
        # A damaged text may declare anything, but must not do more than register it.
        for _ in range(dice.randint(1, 4)):
            at = dice.randrange(len(text))
            text = text[:at] + dice.choice(["", *SCRAPS]) + text[at + dice.choice([0, 0, 1, 30]) :] + " "
        assert registered(db, text) not in ("XX000", "58000"), (seed, text)
    assert answered > 0.9 * rounds
    assert not value(db, "SELECT is_called FROM ran")
