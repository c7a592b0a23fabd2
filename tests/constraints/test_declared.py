"""Constraints in PostgreSQL's own words: what is read and refused, and how it is kept."""

import pytest

from harness.checks import certain, column, each_way, error, outcome, rows, stored, value

SCHEMA = """
CREATE TABLE account (id int, email text, tenant int, deleted_at timestamp);
INSERT INTO account VALUES (1, 'a', 1, NULL), (2, 'A', 1, NULL), (3, 'b', NULL, NULL), (4, 'b', NULL, '2020-01-01');
CREATE TABLE stay (id int, guest int, room int, during int4range);
INSERT INTO stay VALUES (1, 1, 1, '[1,3)'), (2, 3, 2, '[1,3)'), (3, 3, 2, '[2,4)'), (4, 3, 3, '[1,9)'), (5, 9, 4, NULL);
"""
LIVE_EMAIL = "CREATE UNIQUE INDEX live ON account (lower(email)) WHERE deleted_at IS NULL"
# One of each kind, with its definition.
ALL_KINDS = {
    LIVE_EMAIL: "account (lower(email)) WHERE (deleted_at IS NULL)",
    "ALTER TABLE account ADD PRIMARY KEY (id)": "account PRIMARY KEY (id)",
    "ALTER TABLE account ADD UNIQUE NULLS NOT DISTINCT (tenant, id)": "account (tenant, id) NULLS NOT DISTINCT",
    "ALTER TABLE account ALTER email SET NOT NULL": "account CHECK (email IS NOT NULL)",
    "ALTER TABLE stay ADD CHECK (room < 100)": "stay CHECK (room < 100)",
    "ALTER TABLE stay ADD EXCLUDE (room WITH =, during WITH &&)": "stay EXCLUDE (room WITH =, during WITH &&)",
    "ALTER TABLE stay ADD FOREIGN KEY (guest) REFERENCES account": "stay (guest) REFERENCES account (id)",
}


def add(db, statement, name=None):
    return value(db, "SELECT cqa_add_constraint(%s, %s)", statement, name)


def answers(db):
    return [certain(db, f"SELECT id FROM {table}") for table in ("account", "stay")]


@pytest.fixture
def tables(db):
    db.execute(SCHEMA)
    return db


@pytest.fixture
def constrained(tables):
    for statement in ALL_KINDS:
        add(tables, statement)
    return tables


@pytest.fixture
def heard(db):
    messages = []
    db.add_notice_handler(lambda notice: messages.append(f"{notice.message_primary} {notice.message_hint or ''}"))
    return messages


def test_each_kind_has_its_name_and_definition_and_nothing_is_run(constrained):
    assert rows(constrained, "SELECT name, kind FROM cqa_constraints ORDER BY name") == [
        ("account_email_not_null", "check"),
        ("account_pkey", "key"),
        ("account_tenant_id_key", "key"),
        ("live", "key"),
        ("stay_guest_fkey", "foreign key"),
        ("stay_room_check", "check"),
        ("stay_room_during_excl", "exclusion"),
    ]
    assert sorted(stored(constrained).values()) == sorted(ALL_KINDS.values())
    made = "SELECT FROM pg_depend WHERE refobjid IN ('account'::regclass, 'stay'::regclass) AND deptype = 'a'"
    assert rows(constrained, made) == []
    for way in each_way(constrained):
        assert answers(constrained) == [[3, 4], [4]], way


@pytest.mark.parametrize(
    ("statement", "name", "ids"),
    [
        (
            '-- CreateIndex\nCREATE UNIQUE INDEX "Account_email_key" ON "account"("email");\n',
            "Account_email_key",
            [1, 2],
        ),
        ('ALTER TABLE "account" ADD CONSTRAINT "a_1f2e_uniq" UNIQUE ("email", "tenant");', "a_1f2e_uniq", [1, 2, 3, 4]),
        ('CREATE UNIQUE INDEX "ci" ON "account" ((LOWER("email")) DESC) WHERE "deleted_at" IS NULL', "ci", [3, 4]),
        ("CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS i ON public.account USING btree (tenant)", "i", [3, 4]),
        (
            "CREATE UNIQUE INDEX ON ONLY account (lower(account.email)) INCLUDE (id) WITH (fillfactor = 70)",
            "account_lower_idx",
            [],
        ),
        ("create unique index on account ((id % 3)) tablespace nowhere /* later */ ;", "account_expr_idx", [2, 3]),
        (
            "ALTER TABLE IF EXISTS ONLY account ADD UNIQUE (tenant) DEFERRABLE INITIALLY DEFERRED",
            "account_tenant_key",
            [3, 4],
        ),
        ("ALTER TABLE account ADD CHECK (id > tenant) NOT VALID", "account_check", [2, 3, 4]),
        ('ALTER TABLE "account" ALTER COLUMN "tenant" SET NOT NULL;', "account_tenant_not_null", [1, 2]),
        (
            'ALTER TABLE "account" ADD CONSTRAINT "fk_rails_1"\nFOREIGN KEY ("id")\n  REFERENCES "stay" ("guest")\n'
            " ON DELETE SET NULL ON UPDATE CASCADE DEFERRABLE INITIALLY DEFERRED",
            "fk_rails_1",
            [1, 3],
        ),
    ],
)
def test_statements_as_migrations_write_them(tables, statement, name, ids):
    assert add(tables, statement) == name
    assert certain(tables, "SELECT id FROM account") == ids


@pytest.mark.parametrize(
    ("statement", "code"),
    [
        ("", "22023"),
        ("DROP TABLE account", "22023"),
        ("CREATE INDEX ON account (id)", "22023"),
        ("ALTER TABLE account ADD COLUMN more int UNIQUE", "42703"),
        ("ALTER TABLE account ADD UNIQUE (id), ADD UNIQUE (email)", "22023"),
        ("UNIQUE (id)", "42601"),
        ("ALTER TABLE nowhere ADD UNIQUE (id)", "42P01"),
        ('ALTER TABLE account ADD UNIQUE ("ID")', "42703"),
        ("ALTER TABLE account ADD UNIQUE (ctid)", "42703"),
        ("ALTER TABLE account ADD UNIQUE USING INDEX other", "42704"),
        ("ALTER TABLE pg_class ADD UNIQUE (relname)", "42501"),
        ("CREATE UNIQUE INDEX ON account ((email::json))", "42704"),
        ("CREATE UNIQUE INDEX ON account (id text_ops)", "42804"),
        ('CREATE UNIQUE INDEX ON account (id COLLATE "C")', "42804"),
        ("CREATE UNIQUE INDEX ON account (random())", "22023"),
        ("CREATE UNIQUE INDEX ON account (max(id))", "42803"),
        ("CREATE UNIQUE INDEX ON account ((xmin::text))", "0A000"),
        ("CREATE UNIQUE INDEX ON account (id) WHERE id IN (SELECT 1)", "0A000"),
        ("CREATE UNIQUE INDEX ON account (id) WHERE id = $1", "42P02"),
        ("ALTER TABLE account ADD CHECK (id)", "42804"),
        ("ALTER TABLE account ADD CHECK (deleted_at < now())", "22023"),
        ("ALTER TABLE stay ADD EXCLUDE (room WITH <)", "42809"),
        ("ALTER TABLE stay ADD EXCLUDE (room WITH +)", "42809"),
        ("ALTER TABLE stay ADD EXCLUDE (room WITH &&)", "42883"),
        ("ALTER TABLE stay ADD FOREIGN KEY (guest) REFERENCES account", "42704"),
        ("ALTER TABLE stay ADD FOREIGN KEY (guest) REFERENCES account (email)", "42804"),
        ("ALTER TABLE stay ADD FOREIGN KEY (guest) REFERENCES account (id, tenant)", "42830"),
        ("ALTER TABLE stay ADD FOREIGN KEY (guest) REFERENCES account (nothing)", "42703"),
        ("ALTER TABLE stay ADD FOREIGN KEY (guest) REFERENCES pg_class_oid_index (oid)", "42809"),
    ],
)
def test_what_is_refused(tables, statement, code):
    refusal = error(tables, "SELECT cqa_add_constraint(%s)", statement)
    assert refusal.sqlstate == code
    assert code != "22023" or "immutable" in refusal.message_primary or "CREATE UNIQUE INDEX" in refusal.message_detail
    assert (stored(tables), value(tables, "SELECT count(*) FROM account")) == ({}, 4)


def test_the_same_constraint_again_is_a_notice(constrained, heard):
    before = stored(constrained)
    assert sorted(add(constrained, statement) for statement in ALL_KINDS) == sorted(before)
    assert (stored(constrained), len(heard)) == (before, len(before))
    assert outcome(constrained, "SELECT cqa_add_constraint('CREATE UNIQUE INDEX live ON account (email)')") == "42710"
    assert add(constrained, "CREATE UNIQUE INDEX live ON account (email)", "mine") == "mine"
    assert value(constrained, "SELECT cqa_add_key('account', '{email}')") == "mine"


def test_renames_are_followed(constrained):
    constrained.execute("""
        ALTER TABLE account RENAME id TO "Nr"; ALTER TABLE account RENAME email TO id;
        ALTER TABLE stay RENAME guest TO g; ALTER TABLE stay RENAME during TO days;
        ALTER TABLE account RENAME deleted_at TO gone; ALTER TABLE account RENAME TO a""")
    definitions = stored(constrained)
    assert definitions["live"] == "a (lower(id)) WHERE (gone IS NULL)"
    assert definitions["stay_guest_fkey"] == 'stay (g) REFERENCES a ("Nr")'
    assert definitions["stay_room_during_excl"] == "stay EXCLUDE (room WITH =, days WITH &&)"
    assert [certain(constrained, query) for query in ('SELECT "Nr" FROM a', "SELECT id FROM stay")] == [[3, 4], [4]]


@pytest.mark.parametrize(
    ("command", "gone"),
    [
        ("ALTER TABLE account DROP deleted_at", {"live"}),
        ("ALTER TABLE account DROP id", {"account_pkey", "account_tenant_id_key", "stay_guest_fkey"}),
        ("ALTER TABLE stay DROP id", set()),
        ("ALTER TABLE stay DROP guest", {"stay_guest_fkey"}),
        ("ALTER TABLE stay DROP room", {"stay_room_check", "stay_room_during_excl"}),
    ],
)
def test_a_constraint_goes_with_its_columns(constrained, command, gone):
    before = set(stored(constrained))
    constrained.execute(command)
    assert before - set(stored(constrained)) == gone


def test_dump_and_restore(constrained, database, make_database):
    constrained.execute("""SELECT cqa_add_fd('account', '{email}', '{deleted_at}', ignore_nulls => true),
        cqa_add_denial('stay a, stay b', 'a.id = b.id', distinct_rows => true)""")
    target = make_database(extension=False)
    target.psql(database.run("pg_dump").stdout)
    with target.connect() as restored:
        assert (stored(restored), answers(restored)) == (stored(constrained), [[3, 4], [4]])


def test_import_takes_what_is_declared_and_not_enforced(tables, heard):
    assert outcome(tables, LIVE_EMAIL.replace("INDEX", "INDEX CONCURRENTLY")) == "23505"
    tables.execute("""
        ALTER TABLE account ADD PRIMARY KEY (id), ADD CHECK (id > 0), ADD CONSTRAINT small CHECK (id < 4) NOT VALID;
        ALTER TABLE stay ADD FOREIGN KEY (guest) REFERENCES account NOT VALID,
            ADD CONSTRAINT small CHECK (id < 9) NOT VALID,
            ADD CONSTRAINT timely CHECK (now() > '2000-01-01') NOT VALID;
        CREATE ROLE other; CREATE TABLE theirs (id int); ALTER TABLE theirs OWNER TO other;
        ALTER TABLE theirs ADD CHECK (id > 0) NOT VALID""")
    assert column(tables, "SELECT cqa_import('account')") == ["live", "small"]
    tables.execute("SET ROLE other")
    assert column(tables, "SELECT cqa_import()") == ["theirs_id_check"]
    assert outcome(tables, "SELECT cqa_import('stay')") == "42501"
    tables.execute("RESET ROLE")
    names = column(tables, "SELECT cqa_import()")
    assert (
        sorted(names)
        == sorted(stored(tables))
        == ["live", "small", "stay_guest_fkey", "stay_id_check", "theirs_id_check"]
    )
    assert sum('"timely" of "stay" is not imported' in message for message in heard) == 1
    assert answers(tables) == [[3], [2, 3, 4]]


@pytest.mark.parametrize(
    ("tables_", "condition", "distinct", "warns"),
    [
        ("account a, account b", "lower(a.email) = lower(b.email)", False, True),
        ("account a, account b", "a.id <= b.id AND a.tenant IS NOT DISTINCT FROM b.tenant AND a.id > 1", False, True),
        ("stay a, stay b", "a.room = b.room AND (a.during && b.during OR a.id < b.id)", False, True),
        ("account a, account b", "lower(a.email) = lower(b.email)", True, False),
        ("account a, account b", "a.email = b.email AND a.id <> b.id", False, False),
        (
            "account a, account b",
            "a.email = b.email AND (a.id < b.id OR a.tenant IS DISTINCT FROM b.tenant)",
            False,
            False,
        ),
        ("account a, account b", "a.tenant = b.id AND a.id > b.id", False, False),
        ("account a, account b", "a.email = b.email AND a.tenant = 1 AND b.tenant = 2", False, False),
        ("account a, stay b", "a.id = b.id", False, False),
    ],
)
def test_a_denial_that_pairs_a_row_with_itself_draws_a_warning(tables, heard, tables_, condition, distinct, warns):
    tables.execute("SELECT cqa_add_denial(%s, %s, distinct_rows => %s)", [tables_, condition, distinct])
    assert ["distinct_rows" in message for message in heard] == [True] * warns


def test_a_partial_index_on_an_expression_serves_the_probes(db):
    db.execute(f"""
        CREATE TABLE account AS SELECT n AS id, 'Mail' || n / 2 AS email, nullif(n % 3, 0) AS deleted_at
        FROM generate_series(1, 20000) n;
        CREATE INDEX ON account (id); ANALYZE account; SELECT cqa_add_constraint('{LIVE_EMAIL}')""")
    explain = "SELECT details FROM cqa_explain('SELECT email FROM account WHERE id = 3000')"
    db.execute("SET cqa.strategy = hypergraph")
    [missing] = value(db, explain)["missing_indexes"]
    db.execute(f"{missing}; ANALYZE account")
    details = value(db, explain)
    assert (details["scanned"], details["probes"], details["missing_indexes"]) == (False, 1, [])


@pytest.mark.parametrize(
    ("constraint", "conflicts"),
    [
        ("cqa_add_constraint('CREATE UNIQUE INDEX ON t (abs(k)) NULLS NOT DISTINCT WHERE id > 0')", 1),
        ("cqa_add_constraint('ALTER TABLE t ADD EXCLUDE (one WITH =, during WITH &&)')", 1),
        ("cqa_add_denial('t a, t b', 'a.during && b.during AND a.id < b.id AND a.k IS NOT DISTINCT FROM b.k')", 1),
        ("cqa_add_denial('t a, t b', 'a.during && b.during AND a.id + b.id > 0', distinct_rows => true)", 1),
        (
            "cqa_add_denial('t a, t b', '(a.at, interval ''1 s'') OVERLAPS (b.at, interval ''1 s'') AND a.id <> b.id')",
            1,
        ),
        ("cqa_add_denial('t a, t b', 'a.at IS NOT DISTINCT FROM b.at AND a.id + b.id = 60001')", 1),
    ],
)
def test_no_rows_are_paired_one_by_one(db, constraint, conflicts):
    """Pairing these 60,000 rows would take minutes."""
    db.execute(f"""
        CREATE TABLE t AS SELECT n AS id, 1 AS one, NULL::int AS k, int4range(m, m + 1) AS during,
            timestamp '2020-01-01' + m * interval '1 s' AS at
        FROM generate_series(1, 60000) n, LATERAL (SELECT n % 59999) AS wrapped(m);
        SELECT {constraint}; SET statement_timeout = '60s'""")
    assert column(db, "SELECT conflicts FROM cqa_summary()") == [conflicts]


def test_the_summary_warns_where_row_security_hides_rows(tables, heard):
    tables.execute("""
        CREATE ROLE steward; ALTER TABLE account OWNER TO steward; SET ROLE steward;
        SELECT cqa_add_key('account', 'email'), cqa_add_key('account', 'id');
        CREATE POLICY few ON account USING (id < 4); ALTER TABLE account ENABLE ROW LEVEL SECURITY""")
    assert (value(tables, "SELECT sum(conflicts) FROM cqa_summary()"), heard) == (1, [])
    tables.execute("ALTER TABLE account FORCE ROW LEVEL SECURITY")
    assert value(tables, "SELECT sum(conflicts) FROM cqa_summary()") == 0
    assert ["BYPASSRLS" in message for message in heard] == [True]


@pytest.mark.parametrize("clean", ["SELECT cqa_clean", "CALL cqa_clean_online"])
def test_a_clean_names_the_way_to_finish_an_invalid_index(tables, heard, clean):
    assert outcome(tables, LIVE_EMAIL.replace("INDEX", "INDEX CONCURRENTLY")) == "23505"
    tables.execute("ALTER TABLE account ADD PRIMARY KEY (id); SELECT cqa_import()")
    tables.execute(f"{clean}('account', 'log', break_ties => true)")
    [advice] = [message for message in heard if "REINDEX" in message]
    tables.execute(advice[advice.index("REINDEX") : -1])
    assert value(tables, "SELECT indisvalid FROM pg_index WHERE indexrelid = 'live'::regclass")
