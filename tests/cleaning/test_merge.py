"""Rules, references, cascade, cqa_merge, cqa_preview and the undo of single conflicts."""

import pytest

from harness.checks import column, error, outcome, rows, value
from harness.cleaning import ACCOUNTS, contents, undo


@pytest.fixture
def accounts(db):
    db.execute(ACCOUNTS)
    return db


def lines(db, call):
    return rows(db, f"SELECT relation::text, action, count FROM {call}")


def cleaned(db, options=""):
    """The lines of a clean, which the preview has foretold and an undo takes back."""
    before = contents(db)
    preview = [line for line in lines(db, f"cqa_preview('account'{options})") if line[1] != "warning"]
    assert contents(db) == before
    done = lines(db, f"cqa_clean('account', 'log'{options})")
    assert preview == done
    with db.transaction(force_rollback=True):
        undo(db)
        assert contents(db) == before | {"log": []}
    return done


def warnings(db):
    heard = []
    db.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    return heard


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        ", true",
        ", 'true'",
        ", true, true",
        ", true, true, 'true'",
        ", break_ties => true",
        ", cascade => true",
        ", only_where => 'id > 0'",
        ", true, only_where => NULL",
    ],
)
def test_every_form_of_the_call_finds_one_function(accounts, arguments):
    assert len(lines(accounts, f"cqa_clean('account', 'log'::text{arguments})")) == 2


def test_the_winners_rule_takes_its_members_in_order_and_sees_the_moved_children(accounts):
    accounts.execute("""
        ALTER TABLE account ADD phone text, ADD trail text, ADD posts int, ADD UNIQUE (phone);
        INSERT INTO account VALUES (5, 'a', '555', 'e'), (4, 'a', '444', 'd'); INSERT INTO post VALUES (50, 5);
        SELECT cqa_set_winners('account', $$phone = cqa_first(phone), trail = string_agg(id::text, '<'),
                                            posts = (SELECT count(*) FROM post WHERE author = account.id)$$)""")
    assert cleaned(accounts) == [("account", "deleted", 3), ("post", "repointed", 2), ("account", "merged", 1)]
    assert rows(accounts, "SELECT phone, trail, posts FROM account WHERE id = 1") == [("444", "1<2<4<5", 3)]
    assert column(accounts, "SELECT DISTINCT conflict FROM log") == [1]


def test_a_winner_whose_values_stay_is_not_updated(accounts):
    accounts.execute("SELECT cqa_set_winners('account', 'email = min(email)')")
    assert cleaned(accounts) == [("account", "deleted", 1), ("post", "repointed", 1)]


@pytest.mark.parametrize(("move", "author"), [(False, 2), (True, 1)])
def test_a_loser_with_a_rule_stays(accounts, move, author):
    accounts.execute(f"""
        ALTER TABLE account ADD merged_into int REFERENCES account;
        SELECT cqa_set_losers('one_email', $$email = email || id, merged_into = kept.id$$, {move})""")
    assert cleaned(accounts) == [("post", "repointed", 1)] * move + [("account", "amended", 1)]
    assert rows(accounts, "TABLE account ORDER BY id") == [(1, "a", None), (2, "a2", 1), (3, "b", None)]
    assert value(accounts, "SELECT author FROM post WHERE id = 20") == author


def test_constraints_without_a_rule_come_first(accounts):
    accounts.execute("""
        ALTER TABLE account ADD token int; UPDATE account SET token = 7 WHERE id > 1;
        INSERT INTO account VALUES (4, 'c', 7);
        SELECT cqa_set_losers(cqa_add_key('account', 'token'), 'token = NULL')""")
    assert cleaned(accounts) == [("account", "deleted", 1), ("post", "repointed", 1), ("account", "amended", 1)]
    assert rows(accounts, "SELECT id, token FROM account ORDER BY id") == [(1, None), (3, 7), (4, None)]


@pytest.mark.parametrize(
    ("constraint", "rule", "sqlstate"),
    [
        ("'one_email'", "id = id + 10", "23505"),
        ("'one_email'", "email = ''b''", "23505"),
        ("cqa_add_constraint('ALTER TABLE account ADD CHECK (id < 3)')", "email = NULL", "23514"),
        ("cqa_add_constraint('ALTER TABLE account ADD FOREIGN KEY (id) REFERENCES post')", "email = NULL", "23503"),
    ],
)
def test_an_amended_row_must_satisfy_its_constraint(accounts, constraint, rule, sqlstate):
    accounts.execute("ALTER TABLE post DROP author")
    accounts.execute(f"SELECT cqa_set_losers({constraint}, '{rule}')")
    before = contents(accounts)
    assert outcome(accounts, "SELECT cqa_clean('account', 'log')") == sqlstate
    assert contents(accounts) == before


def test_a_rule_runs_as_the_tables_owner(accounts):
    accounts.execute("""
        CREATE ROLE owner; ALTER TABLE account OWNER TO owner; CREATE TABLE secret AS SELECT 'hidden' AS word;
        SELECT cqa_set_winners('account', 'email = current_user')""")
    cleaned(accounts)
    assert value(accounts, "SELECT email FROM account WHERE id = 1") == "owner"


def test_a_preferred_child_takes_the_key_of_the_one_that_it_displaces(accounts):
    accounts.execute("""
        CREATE TABLE profile (account int PRIMARY KEY REFERENCES account, score int);
        CREATE TABLE photo (id int, profile int REFERENCES profile ON DELETE CASCADE);
        INSERT INTO profile VALUES (1, 1), (2, 9); INSERT INTO photo VALUES (1, 1), (2, 2);
        SELECT cqa_prefer('profile', 'score')""")
    assert ("profile", "deleted", 1) in cleaned(accounts, ", cascade => true")
    assert (rows(accounts, "TABLE profile"), rows(accounts, "TABLE photo ORDER BY id")) == ([(1, 9)], [(1, 1), (2, 1)])


def test_folders_merge_as_deep_as_they_collide(db):
    db.execute("""
        CREATE TABLE account (id int PRIMARY KEY, email text, parent int REFERENCES account ON DELETE CASCADE,
                              name text, UNIQUE (parent, name));
        INSERT INTO account VALUES (1, 'a', NULL, 'top'), (101, 'a', NULL, 'top');
        INSERT INTO account SELECT n + side, NULL, n + side - 1, 'sub' FROM generate_series(2, 9) n,
            unnest('{0,100}'::int[]) side;
        INSERT INTO account VALUES (200, NULL, 109, 'leaf');
        SELECT cqa_add_key('account', 'email'), cqa_prefer_first('account', 'id')""")
    assert cleaned(db, ", cascade => true") == [("account", "deleted", 9), ("account", "repointed", 1)]
    assert value(db, "SELECT parent FROM account WHERE id = 200") == 9


@pytest.mark.parametrize(
    ("index", "remaining"),
    [
        ("(author, lower(tag))", [10, 21, 30]),
        ("(author, lower(tag)) NULLS NOT DISTINCT", [10, 30]),
        ("(author) WHERE tag IS NOT NULL", [10, 21, 30]),
    ],
)
def test_collisions_under_any_unique_index(accounts, index, remaining):
    accounts.execute(f"""
        ALTER TABLE post ADD tag text; UPDATE post SET tag = CASE id WHEN 10 THEN 'x' WHEN 20 THEN 'X' END;
        INSERT INTO post VALUES (21, 2, NULL), (11, 1, NULL); CREATE UNIQUE INDEX ON post {index}""")
    cleaned(accounts, ", cascade => true")
    assert column(accounts, "SELECT id FROM post WHERE id <> 11 ORDER BY id") == remaining


def test_a_key_under_cqa_enforce_merges_and_a_registered_one_warns(accounts):
    heard = warnings(accounts)
    accounts.execute("SELECT cqa_add_key('post', 'author', 'one_post')")
    with accounts.transaction(force_rollback=True):
        cleaned(accounts, ", cascade => true")
    assert heard == ['changed rows of "post" violate constraint "one_post"']
    accounts.execute("SELECT cqa_enforce('one_post'), cqa_enforce('one_email')")
    assert outcome(accounts, "SELECT cqa_clean('account', 'log')") == "23505"
    assert sorted(cleaned(accounts, ", cascade => true")) == [("account", "deleted", 1), ("post", "deleted", 1)]


def test_only_where_chooses_among_the_losers(accounts):
    accounts.execute("INSERT INTO account VALUES (4, 'b'), (5, 'a')")
    assert cleaned(accounts, ", only_where => $$email = 'a' AND id > 2$$") == [("account", "deleted", 1)]
    assert column(accounts, "SELECT id FROM account ORDER BY id") == [1, 2, 3, 4]
    for text, sqlstate in [("missing", "42703"), ("id", "42804"), ("true; DROP TABLE post", "42601")]:
        assert outcome(accounts, f"SELECT cqa_preview('account', only_where => '{text}')") == sqlstate


def test_the_preview_names_every_obstacle_and_the_placeholder(accounts):
    accounts.execute("""
        CREATE ROLE owner; ALTER TABLE account OWNER TO owner; GRANT SELECT ON post TO owner;
        ALTER TABLE post ADD UNIQUE (author), ADD CHECK (id = 10 * author);
        INSERT INTO account SELECT n, '' FROM generate_series(100, 149) n;
        SET ROLE owner; SET default_transaction_read_only = on""")
    found = rows(accounts, "SELECT action, count, detail FROM cqa_preview('account')")
    assert [line[:2] for line in found] == [("blocked", 1)] * 3 + [("warning", 50)]
    for (_, _, detail), words in zip(
        found, ["owner of table post", "post_check", "post_author_key", "only_where"], strict=True
    ):
        assert words in detail


def test_the_preview_holds_up_no_writer(accounts, database):
    accounts.execute("BEGIN; SELECT cqa_preview('account')")
    with database.connect() as other:
        assert (
            outcome(other, "SET lock_timeout = '1s'; UPDATE post SET id = id + 1; UPDATE account SET email = 'c'")
            == "00000"
        )


def test_merge_follows_chains(accounts):
    accounts.execute("SELECT cqa_drop_constraint('one_email'), cqa_set_winners('account', 'email = max(email)')")
    merged = lines(accounts, "cqa_merge('account', $$VALUES (3, 2), (2, 1), (3, 2)$$, 'log')")
    assert merged == [("account", "deleted", 2), ("post", "repointed", 2), ("account", "merged", 1)]
    assert (rows(accounts, "TABLE account"), column(accounts, "SELECT DISTINCT author FROM post")) == ([(1, "b")], [1])


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ("VALUES (1, 2), (2, 1)", "cycle"),
        ("VALUES (1, 1)", "cycle"),
        ("VALUES (1, 9)", "no row"),
        ("VALUES (1.5, 3)", "no row"),
        ("VALUES (NULL::int, 1)", "no row"),
        ("VALUES (1, 2), (1, 3)", "two winners"),
        ("VALUES (1)", "2 columns"),
        ("VALUES (true, false)", "type boolean"),
    ],
)
def test_merge_refuses_bad_pairs(accounts, pairs, words):
    found = error(accounts, f"SELECT cqa_merge('account', '{pairs}', 'log')")
    assert (found.sqlstate, words in found.message_primary) == ("22023", True)


STAMP = """
ALTER TABLE account ADD created timestamptz, ADD updated timestamptz;
ALTER TABLE post ADD updated timestamptz, ADD state text;
UPDATE account SET created = '2020-01-01';
CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
    NEW.updated := clock_timestamp(); IF TG_OP = 'INSERT' THEN NEW.created := now(); END IF; RETURN NEW; END$$;
CREATE TRIGGER stamp BEFORE INSERT OR UPDATE ON account FOR EACH ROW EXECUTE FUNCTION stamp();
CREATE TRIGGER stamp BEFORE UPDATE ON post FOR EACH ROW EXECUTE FUNCTION stamp()
"""


def test_one_conflict_is_undone_past_stamps_and_later_writes(accounts):
    accounts.execute(f"INSERT INTO account VALUES (4, 'b'); INSERT INTO post VALUES (40, 4); {STAMP}")
    accounts.execute("SELECT cqa_clean('account', 'log'); UPDATE post SET state = 'read'")
    conflict = value(accounts, "SELECT conflict FROM log WHERE old_row LIKE '(4,%%'")
    assert lines(accounts, f"cqa_undo('log', '{{{conflict}}}')") == [
        ("account", "restored", 1),
        ("post", "repointed", 1),
    ]
    assert rows(accounts, "SELECT id, created = '2020-01-01' FROM account ORDER BY id") == [
        (1, True),
        (3, True),
        (4, True),
    ]
    assert rows(accounts, "SELECT author, state FROM post ORDER BY id") == [(n, "read") for n in (1, 1, 3, 4)]
    assert value(accounts, "SELECT count(*) FROM log") == 2


OLD_LOG = """
CREATE TABLE log (step bigint NOT NULL, logged_at timestamptz NOT NULL, relation regclass NOT NULL,
    action text NOT NULL,
                  old_row text NOT NULL, new_row text, columns text NOT NULL);
INSERT INTO log VALUES (1, now(), 'post', 'repointed', '(20,2)', '(20,1)', 'id integer, author integer'),
                       (2, now(), 'account', 'deleted', '(2,a)', NULL, 'id integer, email text');
UPDATE post SET author = 1 WHERE id = 20; DELETE FROM account WHERE id = 2
"""


@pytest.mark.parametrize("appends", [False, True])
def test_a_log_of_0_2_0_is_undone_and_appended_to(accounts, appends):
    accounts.execute("INSERT INTO account VALUES (4, 'b')")
    before = contents(accounts)
    accounts.execute(OLD_LOG)
    if appends:
        assert lines(accounts, "cqa_clean('account', 'log')") == [("account", "deleted", 1)]
        assert rows(accounts, "SELECT step, conflict FROM log ORDER BY step") == [(1, None), (2, None), (3, 1)]
    undo(accounts)
    assert contents(accounts) == before | {"log": []}
