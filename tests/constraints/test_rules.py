"""Rules are checked, owned, renamed, dropped and restored as constraints are. tests/cleaning has their effect."""

import pytest

from harness.checks import error, outcome, rows, value

SCHEMA = """
    CREATE TYPE place AS (city text, zip int);
    CREATE TABLE account (id int PRIMARY KEY, email varchar(5), visits int NOT NULL DEFAULT 7, tags text[], home place,
                          parent int, twice int GENERATED ALWAYS AS (id * 2) STORED);
    CREATE TABLE sale (buyer int, amount int, kind text, subject text, fans int[], names text[], day date);
    CREATE VIEW seen AS TABLE account;
    SELECT cqa_add_key('account', 'email', 'one_email');
"""
RULES = """
    SELECT cqa_set_winners('account', 'visits = (SELECT sum(amount) FROM sale WHERE buyer = account.id) + min(visits)');
    SELECT cqa_set_losers('one_email', 'email = NULL, parent = kept.id', move_children => true);
    SELECT cqa_add_reference('sale', 'subject', 'account', condition => $$kind = 'Account'$$);
"""


@pytest.fixture(autouse=True)
def _schema(db):
    db.execute(SCHEMA)


def listed(db):
    """Each rule's definition by its kind, on one line."""
    return {kind: " ".join(text.split()) for kind, text in rows(db, "SELECT kind, definition FROM cqa_rules")}


def test_the_view_lists_them(db):
    db.execute(RULES)
    assert rows(db, "SELECT name, kind, relation::text FROM cqa_rules") == [
        (None, "winners", "account"),
        ("one_email", "losers", "account"),
        ("sale_subject_ref", "reference", "sale"),
    ]
    assert listed(db) == {
        "winners": "visits = (( SELECT sum(sale.amount) AS sum FROM public.sale WHERE (sale.buyer = account.id))"
        " + min(visits))",
        "losers": "email = NULL::character varying, parent = kept.id MOVE CHILDREN",
        "reference": "(subject) REFERENCES account (id) WHERE (kind = 'Account'::text)",
    }
    assert value(db, "SELECT count(*) FROM cqa_constraints") == 1
    assert value(db, "SELECT count(*) FROM cqa_preferences") == 0


def test_they_are_replaced_and_removed(db):
    db.execute(RULES + RULES + "SELECT cqa_prefer('account', 'id'), cqa_set_winners('account', 'visits = 1')")
    assert value(db, "SELECT count(*) FROM cqa_rules") == 3
    assert listed(db)["winners"] == "visits = 1"
    db.execute("SELECT cqa_set_winners('account', NULL), cqa_set_losers('one_email', NULL)")
    assert outcome(db, "SELECT cqa_add_reference('sale', 'buyer', 'account', name => 'sale_subject_ref')") == "42710"
    assert value(db, "SELECT cqa_add_reference('sale', 'subject', 'account')") == "sale_subject_ref1"
    assert value(db, "SELECT cqa_drop_reference('sale_subject_ref') AND cqa_drop_reference('sale_subject_ref1')")
    assert not value(db, "SELECT cqa_drop_reference('sale_subject_ref', if_exists => true)")
    assert listed(db) == {}
    assert value(db, "SELECT count(*) FROM cqa_preferences, cqa_constraints") == 1


LISTS = [
    "visits = DEFAULT",
    "(visits, email) = (1, 'a') -- both",
    "(visits, email) = (SELECT amount, kind FROM sale WHERE buyer = id LIMIT 1)",
    "tags[1] = email, home.city = 'Rome'",
    "tags = ARRAY[to_jsonb(account)::text, now()::text, random()::text];",
    "visits = (WITH s AS (TABLE sale) SELECT count(*) FROM s, unnest(fans) f JOIN account a ON a.id = f)",
]
WINNERS_LISTS = [
    "email = cqa_first(email ORDER BY id DESC) FILTER (WHERE visits > 0), visits = count(*)",
    "tags = array_agg(DISTINCT email), visits = mode() WITHIN GROUP (ORDER BY visits)",
    "visits = (SELECT max(amount) FROM sale WHERE buyer = min(account.id))",
    "tags = (SELECT array_agg(DISTINCT tag) FROM unnest(cqa_first(tags)) tag)",
]


def test_each_form_of_a_list_reads_back_as_itself(db):
    winners = [("winners", "account", text) for text in LISTS + WINNERS_LISTS]
    for kind, subject, text in winners + [("losers", "one_email", text) for text in LISTS]:
        db.execute(f"SELECT cqa_set_{kind}('{subject}', %s)", [text])
        first = listed(db)[kind]
        db.execute(f"SELECT cqa_set_{kind}('{subject}', %s)", [first])
        assert listed(db)[kind] == first


BAD_LISTS = {
    "": "42601",
    "visits": "42601",
    "visits = 1 WHERE id = 1": "22023",
    "visits = 1 FROM sale": "22023",
    "visits = 1 RETURNING *": "22023",
    "visits = 1; DROP TABLE sale": "22023",
    "nope = 1": "42703",
    "visits = nope": "42703",
    "visits = 1, visits = 2": "42601",
    "visits = now()": "42804",
    "visits = 'many'": "22P02",
    "visits = NULL": "23502",
    "visits = 1 / 0": "22012",
    "email = 'too long'": "22001",
    "twice = 1": "428C9",
    "visits = $1": "42P02",
    "visits = rank() OVER ()": "42P20",
    "visits = generate_series(1, 2)": "0A000",
    "visits = grouping(id)": "42803",
    "tags = ARRAY[ctid::text]": "0A000",
    "(visits, parent) = (1, 2, 3)": "42601",
    "(visits, parent) = (SELECT 1, 2, 3)": "42601",
    "(visits, parent) = (SELECT 1, random())": "0A000",
    "visits = (WITH gone AS (DELETE FROM sale RETURNING 1) TABLE gone)": "0A000",
    "visits = (SELECT 1 FROM scratch)": "42P16",
}
BAD_CALLS = {
    "cqa_set_winners(NULL, 'visits = 1')": "22023",
    "cqa_set_winners('seen', 'visits = 1')": "42809",
    "cqa_set_winners('account', 'visits = kept.id')": "42P01",
    "cqa_set_winners('account', 'visits = percentile_disc(id) WITHIN GROUP (ORDER BY id)')": "42803",
    "cqa_set_losers('one_email', 'visits = sum(id)')": "42803",
    "cqa_set_losers('nope', 'visits = 1')": "42704",
    "cqa_set_losers('one_email', 'visits = 1', NULL)": "22023",
    "cqa_set_losers(cqa_add_denial('account, sale', 'id = amount'), 'visits = 1')": "0A000",
    "cqa_add_reference('sale', 'day', 'account')": "42804",
    "cqa_add_reference('sale', '', 'account')": "22023",
    "cqa_add_reference('sale', 'buyer, amount', 'account')": "42830",
    "cqa_add_reference('sale', 'fans, names', 'account', 'id, email')": "0A000",
    "cqa_add_reference('account', 'parent', 'sale')": "42704",
    "cqa_add_reference('sale', 'buyer', 'seen', 'id')": "42809",
    "cqa_add_reference('sale', 'buyer', 'account', condition => 'amount')": "42804",
    "cqa_add_reference('sale', 'buyer', 'account', condition => 'random() > 0')": "22023",
    "cqa_add_reference('sale', 'buyer', 'account', condition => 'true; SELECT 1')": "42601",
    "cqa_add_reference('sale', 'buyer', 'account', name => '')": "22023",
    "cqa_drop_reference('one_email')": "42704",
}


def test_a_bad_rule_fails_when_it_is_set(db):
    db.execute("CREATE TEMPORARY TABLE scratch ()")
    for call in ("cqa_set_winners('account', %s)", "cqa_set_losers('one_email', %s)"):
        assert {text: outcome(db, f"SELECT {call}", text) for text in BAD_LISTS} == BAD_LISTS
    assert {call: outcome(db, f"SELECT {call}") for call in BAD_CALLS} == BAD_CALLS
    assert listed(db) == {}


def test_a_reference_takes_keys_texts_and_arrays(db):
    for name in ("buyer", "subject", "fans", "names"):
        assert value(db, "SELECT cqa_add_reference('sale', %s, 'account')", name) == f"sale_{name}_ref"
    db.execute("SELECT cqa_add_reference('sale', 'buyer', 'account', condition => 'kind IN (SELECT email FROM seen)')")


def test_they_follow_renames(db):
    db.execute(RULES)
    before = listed(db)
    db.execute("""
        ALTER TABLE account RENAME visits TO calls; ALTER TABLE account RENAME id TO num;
        ALTER TABLE sale RENAME amount TO total; ALTER TABLE sale RENAME subject TO about;
        ALTER TABLE sale RENAME kind TO sort; ALTER TABLE sale RENAME TO deal; ALTER TABLE account RENAME TO person""")
    names = {"visits": "calls", "id": "num", "amount": "total", "subject": "about", "kind": "sort", "sale": "deal"}
    for old, new in (names | {"account": "person"}).items():
        before = {kind: text.replace(old, new) for kind, text in before.items()}
    assert listed(db) == before


def test_a_table_may_be_called_kept(db):
    db.execute("SELECT cqa_set_losers('one_email', 'parent = kept.id - id'); ALTER TABLE account RENAME TO kept")
    assert listed(db) == {"losers": "parent = (kept.id - loser.id)"}
    db.execute("ALTER TABLE kept RENAME TO person")
    assert listed(db) == {"losers": "parent = (kept.id - person.id)"}


@pytest.mark.parametrize(
    ("statement", "left"),
    [
        ("SELECT cqa_drop_constraint('one_email'), cqa_add_key('account', 'id', 'one_email')", "reference winners"),
        ("ALTER TABLE account DROP email CASCADE", "reference winners"),
        ("ALTER TABLE account DROP parent CASCADE", "reference winners"),
        ("ALTER TABLE account DROP visits CASCADE", "losers reference"),
        ("ALTER TABLE sale DROP amount", "losers reference"),
        ("ALTER TABLE sale DROP kind", "losers winners"),
        ("ALTER TABLE sale DROP subject", "losers winners"),
        ("ALTER TABLE sale ADD visits int; ALTER TABLE sale DROP visits", "losers reference winners"),
        ("DROP TABLE sale", "losers"),
        ("DROP TABLE account CASCADE", ""),
    ],
)
def test_they_go_with_what_they_name(db, statement, left):
    db.execute(RULES + statement)
    assert " ".join(sorted(listed(db))) == left
    assert value(db, "SELECT count(*) FROM _cqa._cqa_catalog WHERE kind <> 'key'") == len(left.split())


def test_they_are_the_owners_and_have_the_owners_rights(db, database):
    db.execute(RULES + "CREATE ROLE guest LOGIN; CREATE ROLE steward; GRANT SELECT ON account TO guest")
    with database.connect(user="guest") as guest:
        for statement in [*RULES.strip().splitlines(), "SELECT cqa_drop_reference('sale_subject_ref')"]:
            assert outcome(guest, statement) == "42501"
        assert list(listed(guest)) == ["losers"]
    db.execute("""
        ALTER TABLE account OWNER TO steward;
        CREATE FUNCTION secret() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
        REVOKE ALL ON FUNCTION secret FROM PUBLIC""")
    for text in ("visits = (SELECT max(amount) FROM sale)", "visits = secret()"):
        assert error(db, "SELECT cqa_set_winners('account', %s)", text).sqlstate == "42501"


def test_they_survive_a_dump(db, database, make_database):
    db.execute(RULES)
    target = make_database(extension=False)
    target.psql(database.run("pg_dump").stdout)
    with target.connect() as restored:
        assert listed(restored) == listed(db)
        restored.execute("ALTER TABLE sale RENAME amount TO total")
        assert "sum(sale.total)" in listed(restored)["winners"]


def test_cqa_first_skips_null(db):
    values = "(VALUES (1, NULL::int[]), (2, '{5}'), (3, '{6,7}')) v (n, a)"
    first = (
        f"SELECT cqa_first(a ORDER BY n), cqa_first(a ORDER BY n DESC), cqa_first(a) FILTER (WHERE n = 1) FROM {values}"
    )
    assert rows(db, first) == [([5], [6, 7], None)]
