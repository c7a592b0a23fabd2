"""What people type in their first minutes: lists of columns, names, and orders of preference."""

import pytest

from harness.checks import certain, each_way, error, rows, stored, value

SCHEMA = """
CREATE TABLE "Our Account" (
    id int, tenant int, "E-mail" text, "First Name" text, "a,b" int, verified boolean, made date);
INSERT INTO "Our Account" (id, tenant, verified, made) VALUES
    (1, 1, false, '2020-01-01'), (2, 1, true, '2022-01-01'), (3, 1, true, '2021-01-01'), (4, 1, NULL, NULL);
CREATE VIEW t AS TABLE "Our Account";
"""
LISTS = {
    "tenant": "tenant",
    " Tenant ,  e-mail ": 'tenant, "E-mail"',
    '("E-mail", tenant)': '"E-mail", tenant',
    '{tenant,"First Name"}': 'tenant, "First Name"',
    "first name, id,": '"First Name", id',
    '["id", "tenant"]': "id, tenant",
    "'id', `tenant`": "id, tenant",
    't.id, public.T."E-mail"': 'id, "E-mail"',
    "a,b": '"a,b"',
    '"a,b",\r\n\tid': '"a,b", id',
}


@pytest.fixture
def heard(db):
    db.execute(SCHEMA)
    lines = []
    db.add_notice_handler(lambda notice: lines.append(notice.message_primary))
    return lines


def test_lists_of_columns(db, heard):
    for typed, columns in LISTS.items():
        name = value(db, "SELECT cqa_add_key('t', %s, 'The Key')", typed)
        assert stored(db) == {name: f"t ({columns})"}, typed
        assert value(db, """SELECT cqa_drop_constraint(' "the key" ')""")
    for sides in ["'tenant', 'id, made'", "ARRAY['tenant'], 'id, made'", "'tenant', ARRAY['id', ' Made']"]:
        db.execute(f"SELECT cqa_add_fd('t', {sides})")
        assert stored(db) == {"t_tenant_fd": "t (tenant) -> (id, made)"}
    assert value(db, "SELECT cqa_add_fd('t', '', 'id')") == "t_fd"
    assert not value(db, "SELECT cqa_drop_constraint('T_FD', if_exists => true)")
    assert error(db, "SELECT cqa_add_key('t', 'tenant id')").sqlstate == "42703"
    assert error(db, "SELECT cqa_add_key('t', '')").sqlstate == "22023"
    assert "cqa_add_constraint" in error(db, "SELECT cqa_add_key('t', 'lower(id)')").message_hint


@pytest.mark.parametrize(
    "order",
    [
        "made",
        "made DESC",
        "verified DESC, made",
        "verified DESC NULLS LAST, made DESC",
        "verified NULLS FIRST, id",
        'made IS NULL, ("E-mail" COLLATE "C") ASC, -id',
    ],
)
def test_the_row_that_sorts_first_wins(db, heard, order):
    db.execute("SELECT cqa_add_key('t', 'tenant'), cqa_prefer_first('t', %s)", [order])
    first = value(db, f"SELECT id FROM t ORDER BY {order} LIMIT 1")
    db.execute("ALTER VIEW t RENAME made TO created")
    assert {tuple(certain(db, "SELECT id FROM t")) for _ in each_way(db)} == {(first,)}
    [(kind, shown)] = rows(db, "SELECT kind, rank FROM cqa_preferences")
    assert (kind, value(db, f"SELECT id FROM t ORDER BY {shown} LIMIT 1")) == ("order", first)


def test_ties_stay_uncertain_and_linked_tables_need_the_same_directions(db, heard):
    db.execute("""
        SELECT cqa_add_key('t', 'tenant'), cqa_prefer_first('t', 'verified DESC NULLS LAST');
        CREATE TABLE u AS SELECT 1 AS tenant, false AS verified;
    """)
    assert rows(db, "SELECT * FROM cqa_possible('SELECT id FROM t ORDER BY id') AS t(id int)") == [(2,), (3,)]
    db.execute("SELECT cqa_add_denial('t, u', 't.tenant = u.tenant')")
    for preference in ["cqa_prefer_first('u', 'verified')", "cqa_prefer('u', 'verified')"]:
        db.execute(f"SELECT {preference}")
        assert "cannot be compared" in error(db, "SELECT cqa_holds('TABLE u')").message_primary
    db.execute("SELECT cqa_prefer_first('u', 'verified DESC NULLS LAST')")
    assert (certain(db, "SELECT verified FROM t"), certain(db, "SELECT tenant FROM u")) == ([True], [])
    db.execute("SELECT cqa_prefer_first('u', NULL), cqa_prefer('t', NULL)")
    assert rows(db, "TABLE cqa_preferences") == []


def test_bad_orders(db, heard):
    bad = {"id LIMIT 1": "22023", "id USING <": "22023", "t.*": "22023", "random()": "22023", "nope": "42703"}
    bad |= {"": "42601", "to_json(id)": "22023", "point(id, id)": "42883", "max(id)": "42803"}
    assert {order: error(db, "SELECT cqa_prefer_first('t', %s)", order).sqlstate for order in bad} == bad


def test_a_constant_rank_draws_a_warning(db, heard):
    db.execute("SELECT cqa_prefer('t', 'made'), cqa_prefer('t', $$'made'$$), cqa_prefer_first('t', '1 DESC')")
    assert heard == ["the rank is the same for every row", "the order is the same for every row"]


def test_a_drop_says_which_constraints_went(db, heard):
    db.execute("""
        CREATE TABLE u (a int, b int);
        SELECT cqa_add_key('u', 'a'), cqa_add_key('u', 'b'), cqa_prefer_first('u', 'a, b DESC');
        ALTER TABLE u DROP b;
    """)
    assert heard == ['cqa_ext drops the preference of "u" too', 'cqa_ext drops constraint "u_b_key" on "u" too']
    db.execute("DROP TABLE u")
    assert heard[2:] == ['cqa_ext drops constraint "u_a_key" on "u" too']
