"""cqa_enforce and cqa_status: what is refused, in which words, and for whom."""

import sys

import psycopg
import pytest
import sqlalchemy

from harness.checks import column, error, outcome, rows, value

FIELDS = [
    "severity",
    "sqlstate",
    "message_primary",
    "message_detail",
    "message_hint",
    "schema_name",
    "table_name",
    "column_name",
    "datatype_name",
    "constraint_name",
    "context",
]
TABLE = """CREATE TABLE t (id int, "E mail" varchar(90), n int, during int4range, net inet, tags text[], note text)"""
FIRST = "INSERT INTO t VALUES (1, 'a', 1, '[1,5)', '10.0.0.0/8', '{x}', 'first')"
SECOND = "INSERT INTO t VALUES (2, 'a', 1, '[4,6)', '10.1.0.0/16', '{x}', repeat('é', 50))"
NULLS = "INSERT INTO t (id) VALUES (3), (4)"
STATEMENTS = [
    ('ALTER TABLE t ADD CONSTRAINT c UNIQUE (n, "E mail")', SECOND),
    ("ALTER TABLE t ADD CONSTRAINT c UNIQUE (tags)", SECOND),
    ('ALTER TABLE t ADD CONSTRAINT c UNIQUE NULLS NOT DISTINCT ("E mail", n)', NULLS),
    ("ALTER TABLE t ADD CONSTRAINT c PRIMARY KEY (n)", SECOND),
    ('ALTER TABLE t ADD CONSTRAINT c PRIMARY KEY (n, "E mail")', NULLS),
    ('CREATE UNIQUE INDEX c ON t (lower("E mail"), (n + 1), coalesce(n, 0))', SECOND),
    ('CREATE UNIQUE INDEX c ON t ("E mail" COLLATE "POSIX" text_pattern_ops DESC)', SECOND),
    ("CREATE UNIQUE INDEX c ON t (n) WHERE id > 0", SECOND),
    ("CREATE UNIQUE INDEX c ON t ((1 / n)) WHERE n <> 0", f"INSERT INTO t (n) VALUES (0), (0); {SECOND}"),
    ("ALTER TABLE t ADD CONSTRAINT c EXCLUDE USING gist (during WITH &&)", SECOND),
    ("ALTER TABLE t ADD CONSTRAINT c EXCLUDE USING gist (net inet_ops WITH &&, during WITH &&) WHERE (n = 1)", SECOND),
    ("ALTER TABLE t ADD CONSTRAINT c EXCLUDE (n WITH =)", SECOND),
    ("ALTER TABLE t ADD CONSTRAINT c CHECK (id < 2)", SECOND),
    ("ALTER TABLE t ADD CONSTRAINT c CHECK (n IS NOT NULL)", NULLS),
    ("ALTER TABLE t ALTER n SET NOT NULL", "UPDATE t SET n = NULL"),
]
ACCOUNT = """
CREATE TABLE account (id int PRIMARY KEY, email text, visits int DEFAULT 0);
INSERT INTO account VALUES (1, 'a'), (2, 'a'), (3, 'b');
SELECT cqa_enforce(cqa_add_key('account', 'email', 'one_email'));
"""
TAKEN = "INSERT INTO account VALUES (9, 'b')"


def fields(diagnostic):
    return {name: getattr(diagnostic, name) for name in FIELDS}


def both_errors(db, statement, write, then="SELECT"):
    """The errors of PostgreSQL's own constraint and of ours."""
    found = []
    for declare in (statement, f"SELECT cqa_enforce(cqa_add_constraint($${statement}$$))"):
        db.execute(f"DROP TABLE IF EXISTS t; {TABLE}; {FIRST}; {declare}; {then}")
        found.append(fields(error(db, write)))
        db.execute("RESET ROLE")
    return found


def test_each_field_of_the_error_is_the_real_constraints(db):
    for statement, write in STATEMENTS:
        real, ours = both_errors(db, statement, write)
        assert real["sqlstate"].startswith("23")
        assert ours == real, statement
        assert column(db, "SELECT missing_index FROM cqa_status") == [None], statement


def test_the_detail_shows_only_what_the_writer_may_read(db):
    db.execute("CREATE ROLE writer")
    policy = "ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (id > 1); GRANT ALL"
    for grant in ["GRANT INSERT", "GRANT INSERT, SELECT (n)", policy]:
        for statement, write in [pair for pair in STATEMENTS if pair[1] == SECOND and "CHECK" not in pair[0]]:
            real, ours = both_errors(db, statement, write, f"{grant} ON t TO writer; SET ROLE writer")
            assert ours == real, (grant, statement)
    _, ours = both_errors(db, *STATEMENTS[-3], "GRANT INSERT, SELECT (id, n) ON t TO writer; SET ROLE writer")
    assert ours["message_detail"] == "Failing row contains (id, n) = (2, 1)."


def test_dependencies_and_denials_raise_an_exclusion_violation(db):
    db.execute("""
        CREATE TABLE emp (name text, manager text, salary int, zip int, city text);
        INSERT INTO emp VALUES ('boss', NULL, 10, 1, 'x'), ('star', 'boss', 20, 1, 'y');
        SELECT cqa_enforce(cqa_add_denial('emp e, emp m', 'e.manager = m.name AND e.salary > m.salary', 'paid'));
        SELECT cqa_enforce(cqa_add_fd('emp', 'zip', 'city', 'place'))""")
    found = error(db, "INSERT INTO emp VALUES ('new', 'boss', 11)")
    assert (found.sqlstate, found.constraint_name, found.table_name) == ("23P01", "paid", "emp")
    found = error(db, "INSERT INTO emp (zip, city) VALUES (1, 'x')")
    assert found.message_detail == "Key (zip, city)=(1, x) conflicts with existing key (zip, city)=(1, y)."
    db.execute("UPDATE emp SET salary = 30 WHERE name = 'star'; INSERT INTO emp VALUES ('new', 'boss', 9)")
    assert outcome(db, "UPDATE emp SET salary = 8 WHERE name = 'boss'") == "23P01"


def test_orms_raise_their_integrity_error(database):
    database.execute(ACCOUNT)
    engine = sqlalchemy.create_engine("postgresql+psycopg://", creator=lambda: database.connect(autocommit=False))
    with pytest.raises(sqlalchemy.exc.IntegrityError), engine.begin() as connection:
        connection.execute(sqlalchemy.text(TAKEN))
    engine.dispose()
    script = f"""
import django
from django.conf import settings
settings.configure(DATABASES={{"default": {{"ENGINE": "django.db.backends.postgresql", "NAME": "{database.name}"}}}})
django.setup()
from django.db import IntegrityError, models
class Account(models.Model):
    id, email = models.IntegerField(primary_key=True), models.TextField()
    class Meta:
        app_label, db_table = "app", "account"
Account.objects.get(id=2).save()
try:
    Account.objects.create(id=9, email="b")
except IntegrityError as error:
    print(error.__cause__.diag.constraint_name)
"""
    assert database.run(sys.executable, "-c", script).stdout == "one_email\n"


def test_every_kind_of_write_is_checked(db):
    db.execute(ACCOUNT)
    db.execute("""
        CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.email := 'b'; RETURN NEW; END$$;
        CREATE TRIGGER spoil BEFORE UPDATE ON account FOR EACH ROW WHEN (NEW.visits = 7) EXECUTE FUNCTION spoil();
        CREATE VIEW shown AS TABLE account""")
    for write in [
        "UPDATE account SET visits = 7 WHERE id = 1",
        "INSERT INTO shown VALUES (9, 'a')",
        "INSERT INTO account VALUES (1, 'z') ON CONFLICT (id) DO UPDATE SET email = 'b'",
        "MERGE INTO account USING (VALUES (9)) s (n) ON id = n WHEN NOT MATCHED THEN INSERT VALUES (n, 'b')",
        "WITH one AS (INSERT INTO account VALUES (8, 'z')) INSERT INTO account VALUES (9, 'z')",
        "COPY account FROM PROGRAM 'echo 9,b,0' (FORMAT csv)",
        f"SET LOCAL cqa.mode = repaired; SET LOCAL cqa.trust_indexes = off; {TAKEN}",
    ]:
        assert outcome(db, write) == "23505", write
    db.execute(f"WITH gone AS (DELETE FROM account WHERE id = 3) {TAKEN}")
    db.execute("SET session_replication_role = replica; INSERT INTO account VALUES (10, 'b')")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("UPDATE account SET visits = 1 WHERE id = NEW.id", "23505"),
        ("UPDATE account SET id = 1000 WHERE id = NEW.id", "23505"),
        ("UPDATE account SET email = 'free' WHERE id = NEW.id", "00000"),
        ("DELETE FROM account WHERE id = NEW.id", "00000"),
    ],
)
def test_a_row_that_an_earlier_trigger_changes_is_checked_as_it_ends_up(db, change, expected):
    db.execute(f"""
        CREATE TABLE account (id int, email text, visits int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF account FOR VALUES FROM (0) TO (100);
        CREATE TABLE high PARTITION OF account DEFAULT;
        INSERT INTO account VALUES (3, 'b');
        SELECT cqa_enforce(cqa_add_key('account', 'email'));
        CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {change}; RETURN NULL; END$$;
        CREATE TRIGGER "A" AFTER INSERT ON low FOR EACH ROW EXECUTE FUNCTION meddle()""")
    assert outcome(db, TAKEN) == expected
    assert outcome(db, "INSERT INTO account VALUES (10, 'other')") == ("23505" if "free" in change else "00000")


def test_two_changed_rows_cannot_excuse_each_other(db):
    db.execute("""
        CREATE TABLE stay (id int, during int4range, zip int, city text);
        INSERT INTO stay VALUES (1, '[0,1)', 1, 'x'), (2, '[5,6)', 1, 'x');
        SELECT cqa_enforce(cqa_add_constraint('ALTER TABLE stay ADD EXCLUDE USING gist (during WITH &&)'));
        SELECT cqa_enforce(cqa_add_fd('stay', 'zip', 'city'))""")
    assert outcome(db, "UPDATE stay SET during = '[0,6)'") == "23P01"
    assert outcome(db, "UPDATE stay SET city = id") == "23P01"
    assert outcome(db, "UPDATE stay SET city = 'y'") == "00000"


def test_a_write_reads_few_rows_of_a_large_group(db):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, email text, zip int, city text, area int, owner int) WITH (fillfactor = 50);
        INSERT INTO t SELECT n, '', 1, 'x', 1, n FROM generate_series(1, 3000) n;
        SELECT cqa_enforce(cqa_add_constraint('CREATE UNIQUE INDEX ON t (lower(email))'));
        CREATE INDEX ON t (zip, city);
        SELECT cqa_enforce(cqa_add_fd('t', 'zip', 'city')), cqa_enforce(cqa_add_fd('t', 'area', 'owner'))""")
    read = "SELECT seq_tup_read + idx_tup_fetch, n_tup_hot_upd FROM pg_stat_xact_user_tables WHERE relname = 't'"
    with db.transaction():
        (before,) = rows(db, read)
        db.execute("UPDATE t SET id = id WHERE id = 5; UPDATE t SET owner = -1 WHERE id = 2000")
        db.execute("INSERT INTO t VALUES (0, 'new', 1, 'x')")
        (after,) = rows(db, read)
    assert after[0] - before[0] < 10
    assert after[1] - before[1] == 1


def test_a_function_runs_as_the_tables_owner_under_that_roles_search_path(db):
    db.execute("""
        CREATE ROLE owner; CREATE ROLE writer; GRANT CREATE ON SCHEMA public TO owner;
        CREATE SCHEMA writer AUTHORIZATION writer; SET ROLE owner;
        CREATE FUNCTION who() RETURNS text STABLE LANGUAGE sql AS 'SELECT current_user::text';
        CREATE FUNCTION fold(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN $1 || who(); END$$;
        CREATE TABLE t (a text); GRANT ALL ON t TO writer;
        SELECT cqa_enforce(cqa_add_denial('t x', $$fold(x.a) = 'by owner'$$));
        SET ROLE writer; CREATE FUNCTION writer.who() RETURNS text RETURN 'another'""")
    assert outcome(db, "INSERT INTO t VALUES ('by ')") == "23P01"


def test_bad_calls_change_nothing(db):
    db.execute("""
        CREATE ROLE stranger; CREATE TABLE t (a int); CREATE TABLE u (a int); GRANT ALL ON t TO stranger;
        CREATE VIEW v AS SELECT 1 AS a; CREATE MATERIALIZED VIEW m AS SELECT 1 AS a;
        CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w; CREATE FOREIGN TABLE f (a int) SERVER s;
        CREATE TABLE p (a int) PARTITION BY LIST (a); CREATE FOREIGN TABLE pf PARTITION OF p DEFAULT SERVER s;
        SELECT cqa_add_key(name::regclass, 'a', name) FROM unnest('{t,v,m,f,p}'::text[]) name;
        SELECT cqa_add_constraint('ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES u (a)', 'fk')""")
    for function in ("cqa_enforce", "cqa_track"):
        for arguments, expected in [
            ("'nothing'", "42704"),
            ("NULL", "22023"),
            ("'t', NULL", "22023"),
            *[(f"'{name}'", "0A000") for name in "vmfp"],
        ]:
            assert outcome(db, f"SELECT {function}({arguments})") == expected, (function, arguments)
        for arguments in ("'t'", "'t', false"):
            assert outcome(db, f"SET LOCAL ROLE stranger; SELECT {function}({arguments})") == "42501"
        assert outcome(db, f"WITH w AS (INSERT INTO t VALUES (1), (1)) SELECT {function}('t')") == "55006"
        assert outcome(db, f"SET TRANSACTION READ ONLY; SELECT {function}('t')") == "25006"
    found = error(db, "SELECT cqa_enforce('fk')")
    assert (found.sqlstate, "NOT VALID" in found.message_hint) == ("0A000", True)
    assert outcome(db, "SELECT _cqa_watch()") in ("0A000", "39P01")
    assert set(rows(db, "SELECT enforced, tracking FROM cqa_status")) == {(False, "off")}
    assert value(db, "SELECT count(*) FROM pg_trigger WHERE tgname ~ '^CQA'") == 0
    assert value(db, "SELECT count(*) FROM pg_indexes WHERE schemaname = 'public'") == 0


@pytest.mark.parametrize(
    ("declare", "indexes"),
    [
        ("cqa_add_key('t', 'a, b')", ["(a, b)"]),
        ("cqa_add_fd('t', 'a', 'b')", ["(a, b)"]),
        ("cqa_add_fd('t', 'a', 'c')", ["(a)"]),
        ("cqa_add_constraint('CREATE UNIQUE INDEX ON t (lower(c)) WHERE a > 0')", ["(lower(c)) WHERE (a > 0)"]),
        ("cqa_add_constraint('ALTER TABLE t ADD EXCLUDE USING gist (r WITH &&)')", ["USING gist (r)"]),
        ("cqa_add_constraint('ALTER TABLE t ADD EXCLUDE USING gist (a WITH =, r WITH &&)')", ["(a)"]),
        ("cqa_add_denial('t x, t y', 'x.a = y.b AND x.c > y.c')", ["(b)", "(a)"]),
        ("cqa_add_constraint('ALTER TABLE t ADD CHECK (a > 0)')", []),
    ],
)
def test_the_missing_index_can_be_built_first(db, declare, indexes):
    db.execute(f"CREATE TABLE t (a int, b int, c text, r int4range); CREATE INDEX ON t (c, r); SELECT {declare}")
    built = []
    while statement := value(db, "SELECT missing_index FROM cqa_status"):
        assert statement.startswith("CREATE INDEX CONCURRENTLY ")
        db.execute(statement)
        built.append(statement.split(" ON public.t ")[1])
    assert built == indexes
    notices = []
    db.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    db.execute("SELECT cqa_enforce(name) FROM cqa_constraints")
    assert notices == []


def test_the_index_leaves_the_name_free_and_is_not_needed_for_the_truth(db):
    notices = []
    db.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    db.execute(ACCOUNT)
    assert notices == ['built index "account_email_cqa_idx" for constraint "one_email"']
    db.execute("DROP INDEX account_email_cqa_idx")
    assert outcome(db, TAKEN) == "23505"
    assert value(db, "SELECT missing_index FROM cqa_status").endswith("ON public.account (email)")
    db.execute("DELETE FROM account WHERE id = 2; CREATE UNIQUE INDEX one_email ON account (email)")
    assert rows(db, "TABLE cqa_status") == [("one_email", True, "off", None)]


def test_values_too_long_for_an_index_stay_out_of_it(db):
    db.execute("""
        CREATE TABLE t (a int, b text); SELECT cqa_enforce(cqa_add_fd('t', 'a', 'b'));
        INSERT INTO t SELECT 1, string_agg(md5(n::text), '') FROM generate_series(1, 500) n;
        INSERT INTO t TABLE t""")
    assert outcome(db, "INSERT INTO t SELECT a, b || 'x' FROM t") == "23P01"


@pytest.mark.parametrize("quoting", ["off", "on"])
def test_no_error_shows_a_hidden_row(db, quoting):
    db.execute(f"""
        CREATE TABLE s (during int4range); INSERT INTO s VALUES ('[1234,5678)');
        CREATE TABLE n (k int, secret text); INSERT INTO n VALUES (1, '1234x');
        SELECT cqa_enforce(cqa_add_constraint('ALTER TABLE s ADD EXCLUDE USING gist (during WITH &&)'));
        SELECT cqa_enforce(cqa_add_denial('n a, n b', 'a.k = b.k AND (a.secret || b.secret)::int < 0'));
        CREATE ROLE blind_{quoting}; GRANT INSERT ON s, n TO blind_{quoting}; SET quote_all_identifiers = {quoting}""")
    for role in ["NONE", f"blind_{quoting}"]:
        db.execute(f"SET ROLE {role}")
        for write, code in [("s VALUES ('[1,9999)')", "23P01"), ("n VALUES (1, '5')", "22P02")]:
            with pytest.raises(psycopg.Error) as caught:
                db.execute(f"INSERT INTO {write}")
            assert (caught.value.sqlstate, "1234" in str(caught.value)) == (code, role == "NONE")


def test_a_writer_may_quote_all_identifiers(db, database):
    db.execute(ACCOUNT)
    with database.connect() as other:
        other.execute("SET quote_all_identifiers = on")
        assert outcome(other, TAKEN) == "23505"


def test_an_index_on_a_difference_does_not_hide_the_one_on_an_order(db):
    db.execute("""
        CREATE TABLE pair (a int, b int); CREATE INDEX ON pair (a);
        SELECT cqa_enforce(cqa_add_denial('pair x, pair y', 'x.a <> y.a AND x.b < y.b', 'ordered'))""")
    assert rows(db, "SELECT missing_index FROM cqa_status WHERE name = 'ordered'") == [(None,)]
