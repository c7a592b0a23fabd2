"""Upgrading any released version gives what a new installation gives. See sql/upgrade/README.md."""

import json
import shutil
import tomllib

import pytest

from harness import ROOT, Cluster, Installation
from harness.checks import certain, column, error, rows, stored

VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
RELEASED = {script.stem.split("--")[1]: script for script in sorted(ROOT.glob("sql/released/*.sql"))}
UPGRADES = sorted(ROOT.glob("sql/upgrade/*.sql"))

USER_DATA = """
    CREATE TABLE emp (name text, dept text, salary int, manager text, seen int);
    INSERT INTO emp VALUES ('Adams', 'sales', 90, NULL, 1), ('Adams', 'legal', 90, NULL, 2),
                           ('Baker', 'legal', 50, 'Adams', 1), ('Clark', 'legal', 60, 'Baker', 1);
    SELECT cqa_add_key('emp', '{name}'), cqa_add_fd('emp', '{manager}', '{dept}'), cqa_prefer('emp', 'seen'),
           cqa_add_denial('emp e, emp m', 'e.manager = m.name AND e.salary > m.salary');
    SELECT cqa_create_view('certain_emp', 'SELECT name, dept FROM emp');
"""
USER_STATE = [
    "SELECT name, kind, tables::text, definition FROM cqa_constraints ORDER BY name",
    "SELECT relation::text, kind, rank FROM cqa_preferences",
    "TABLE certain_emp",
]

# Each member of the extension, with all that a script can set about it.
OBJECTS = """
    SELECT pg_describe_object(classid, objid, 0), concat_ws(' | ',
        (SELECT description FROM pg_description WHERE (classoid, objoid, objsubid) = (classid, objid, 0)),
        (SELECT concat_ws(' ', CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END, proacl)
           FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
        (SELECT concat_ws(' ', relkind, relacl, reloptions, relrowsecurity, pg_get_viewdef(c.oid),
                (SELECT e.extcondition[array_position(e.extconfig, c.oid)] || ' dumped'),
                ARRAY(SELECT concat_ws(' ', attname, format_type(atttypid, atttypmod), attnotnull, attacl,
                                       pg_get_expr(adbin, adrelid))
                        FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
                       WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
                ARRAY(SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = c.oid ORDER BY 1),
                ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = c.oid ORDER BY 1),
                ARRAY(SELECT pg_get_triggerdef(oid) FROM pg_trigger
                       WHERE tgrelid = c.oid AND NOT tgisinternal ORDER BY 1),
                ARRAY(SELECT concat_ws(' ', polname, polcmd, pg_get_expr(polqual, polrelid),
                                       pg_get_expr(polwithcheck, polrelid))
                        FROM pg_policy WHERE polrelid = c.oid ORDER BY 1))
           FROM pg_class c WHERE (c.tableoid, c.oid) = (classid, objid)),
        (SELECT concat_ws(' ', typtype, typacl,
                ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
                ARRAY(SELECT attname || ' ' || format_type(atttypid, atttypmod) FROM pg_attribute
                       WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
                ARRAY(SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE contypid = t.oid ORDER BY 1))
           FROM pg_type t WHERE (t.tableoid, t.oid) = (classid, objid)),
        (SELECT concat_ws(' ', nspacl) FROM pg_namespace WHERE (tableoid, oid) = (classid, objid)),
        (SELECT concat_ws(' ', evtevent, evtfoid::regproc, evtenabled, evttags)
           FROM pg_event_trigger WHERE (tableoid, oid) = (classid, objid)))
    FROM pg_depend JOIN pg_extension e ON (refclassid, refobjid) = (e.tableoid, e.oid)
    WHERE extname = 'cqa_ext' AND deptype = 'e'
"""


@pytest.fixture
def own_cluster():
    """A cluster of an installation to which the test may add scripts."""
    with Installation.stage() as installation, Cluster.create(installation) as cluster:
        yield cluster


def state(cluster, first, last):
    """The extension's objects and a user's data, in a database that began with one version and went to another."""
    with cluster.create_database(extension=False).connect() as connection:
        connection.execute(f"CREATE EXTENSION cqa_ext VERSION '{first}'")
        connection.execute(USER_DATA)
        connection.execute(f"ALTER EXTENSION cqa_ext UPDATE TO '{last}'")
        return dict(connection.execute(OBJECTS).fetchall()) | {q: connection.execute(q).fetchall() for q in USER_STATE}


def differences(cluster, old, new):
    """The names of what differs between an upgraded database and a new one."""
    upgraded, fresh = state(cluster, old, new), state(cluster, new, new)
    assert upgraded["TABLE certain_emp"] == [("Adams", "legal")]
    return sorted(name for name in upgraded | fresh if upgraded.get(name) != fresh.get(name))


def test_the_version_is_the_same_everywhere(db):
    meta = json.loads((ROOT / "META.json").read_text())
    assert meta["version"] == meta["provides"]["cqa_ext"]["version"] == VERSION
    assert db.execute("SELECT extversion FROM pg_extension WHERE extname = 'cqa_ext'").fetchone() == (VERSION,)


def test_released_versions_upgrade_to_this_one(own_cluster):
    extension_dir = own_cluster.installation.extension_dir
    if VERSION in RELEASED:
        installed = (extension_dir / RELEASED[VERSION].name).read_text()
        assert installed == RELEASED[VERSION].read_text(), "sql/install has changed since the release"
    for script in RELEASED.values():
        shutil.copy(script, extension_dir)
    for old in sorted({*RELEASED, VERSION}):
        assert differences(own_cluster, old, VERSION) == [], f"upgrading {old}"

    # Those upgrades have run every script.
    with own_cluster.database().connect() as connection:
        paths = "SELECT path FROM pg_extension_update_paths('cqa_ext') WHERE source = ANY (%s) AND target = %s"
        taken = [f"--{path}--" for (path,) in connection.execute(paths, [list(RELEASED), VERSION])]
    for script in UPGRADES:
        assert any(f"{script.stem.removeprefix('cqa_ext')}--" in path for path in taken), f"nothing runs {script.name}"
        assert (ROOT / "sql" / script.name).resolve() == script, f"cargo pgrx would leave out {script.name}"


@pytest.mark.parametrize(
    ("upgrade", "missed"),
    [
        ("CREATE FUNCTION cqa_new() RETURNS int IMMUTABLE RETURN 1;", []),
        ("CREATE FUNCTION cqa_new() RETURNS int VOLATILE RETURN 1;", ["function cqa_new()"]),
        ("", ["function cqa_new()"]),
    ],
    ids=["complete", "different", "forgotten"],
)
def test_an_incomplete_upgrade_script_is_noticed(own_cluster, upgrade, missed):
    extension_dir = own_cluster.installation.extension_dir
    current = (extension_dir / f"cqa_ext--{VERSION}.sql").read_text()
    (extension_dir / "cqa_ext--next.sql").write_text(
        f"{current}CREATE FUNCTION cqa_new() RETURNS int IMMUTABLE RETURN 1;"
    )
    (extension_dir / f"cqa_ext--{VERSION}--next.sql").write_text(upgrade)
    assert differences(own_cluster, VERSION, "next") == missed


DUMPS = {dump.stem: dump.read_text() for dump in ROOT.glob("tests/dumps/*.sql")}


def restored(cluster, version, dump="0.1.0"):
    """A database with this version of the extension, and all that an old version's dump holds."""
    shutil.copy(RELEASED[dump], cluster.installation.extension_dir)
    database = cluster.create_database(extension=False)
    database.execute(f"CREATE EXTENSION cqa_ext VERSION '{version}'")
    database.psql(DUMPS[dump])
    return database


@pytest.mark.parametrize(("version", "upgrade"), [("0.1.0", False), ("0.1.0", True), (VERSION, False)])
def test_what_0_1_0_stored_opens_whole(own_cluster, version, upgrade):
    with restored(own_cluster, version).connect() as db:
        if upgrade:
            db.execute("ALTER EXTENSION cqa_ext UPDATE")
        # What the library of 0.1.0 returned.
        assert rows(db, "TABLE certain_emp") == [("Adams", "legal")]
        assert rows(db, "TABLE certain_votes") == [(1, 1)]
        assert rows(db, "SELECT name, dept FROM chosen ORDER BY 1") == [("Adams", "legal"), ("Baker", "legal")]
        assert rows(db, "TABLE summary") == [
            ("capped", 1, 1, 5),
            ("emp_denial", 1, 2, 5),
            ("emp_manager_fd", 0, 0, 5),
            ("emp_name_key", 1, 2, 5),
            ("votes_a_fd", 2, 5, 5),
        ]
        db.execute("CREATE FUNCTION too_high(int) RETURNS boolean IMMUTABLE RETURN false")
        assert rows(db, "SELECT conflicts FROM summary WHERE constraint_name = 'capped'") == [(1,)]


OWN_TABLES = "SELECT relname::text FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind = 'r'"


@pytest.mark.parametrize(("version", "upgrade"), [("0.2.0", False), ("0.2.0", True), (VERSION, False)])
def test_what_0_2_0_stored_opens_whole(own_cluster, version, upgrade):
    with restored(own_cluster, version, dump="0.2.0").connect() as db:
        if upgrade:
            db.execute("ALTER EXTENSION cqa_ext UPDATE")
        assert ("_cqa_catalog" in column(db, OWN_TABLES)) == (version == "0.2.0" and not upgrade)
        # What the library of 0.2.0 returned.
        assert sorted(column(db, "TABLE live")) == [2, 3, 4]
        assert sorted(column(db, "TABLE sure")) == [10, 11]
        assert rows(db, "TABLE summary") == [
            ("stay_guest_fkey", 1, 1, 6),
            ("stay_room_during_excl", 1, 2, 3),
            ("stay_room_fd", 0, 0, 3),
        ]
        assert rows(db, "SELECT action, count FROM cqa_undo('account_log') ORDER BY 1") == [
            ("repointed", 1),
            ("restored", 1),
        ]
        assert rows(db, "SELECT id, buyer FROM sale ORDER BY id") == [(10, 1), (11, 2), (12, 3)]
        assert column(db, "TABLE proposed") == [1]
        db.execute("""
            ALTER TABLE account RENAME email TO mail; SELECT cqa_drop_constraint('stay_room_fd');
            SELECT cqa_add_constraint('ALTER TABLE stay ALTER floor SET NOT NULL', 'has_floor')""")
        assert stored(db)["one_email"] == "account (lower(mail)) WHERE (gone IS NULL)"
        assert rows(db, "SELECT conflicts FROM summary WHERE constraint_name = 'has_floor'") == [(1,)]


@pytest.mark.parametrize("version", DUMPS)
def test_an_old_dump_restores_with_triggers_off(make_database, version):
    usual, replica = make_database(extension=False), make_database(extension=False)
    usual.psql(DUMPS[version])
    still_off = "DO $$ BEGIN ASSERT current_setting('session_replication_role') = 'replica'; END $$"
    replica.psql(f"BEGIN; SET session_replication_role = replica;\n{DUMPS[version]}\n{still_off}; COMMIT")
    with usual.connect() as one, replica.connect() as other:
        assert len(stored(one)) == 7
        assert stored(other) == stored(one)


def test_a_schema_that_only_has_our_name_is_not_read(own_cluster):
    with restored(own_cluster, "0.2.0", dump="0.2.0").connect() as db:
        db.execute(
            "CREATE SCHEMA _cqa; CREATE TABLE _cqa._cqa_catalog (a int); INSERT INTO _cqa._cqa_catalog VALUES (1)"
        )
        assert len(stored(db)) == 7


def test_the_new_library_serves_the_old_version(own_cluster):
    with restored(own_cluster, "0.1.0").connect() as db:
        db.execute("""
            CREATE TABLE t (k int, v int, w int); INSERT INTO t VALUES (1, 1, 1), (1, 2, 2), (2, 3, 3), (3, -1, 0);
            SELECT cqa_add_key('t', '{k}'), cqa_add_denial('t a', 'a.v < 0'), cqa_prefer('t', 'w');
            SELECT cqa_create_view('sure', 'SELECT k, v FROM t'); ALTER TABLE t RENAME w TO seen""")
        assert certain(db, "SELECT v FROM t") == [2, 3]
        assert column(db, "SELECT v FROM sure ORDER BY k LIMIT 1") == [2]
        db.execute("SET cqa.mode = certain")
        assert rows(db, "SELECT sum(v) FROM t") == [(5,)]
        db.execute("SET cqa.mode = repaired")
        assert "ALTER EXTENSION" in error(db, "TABLE t").message_hint
        db.execute("RESET cqa.mode; DROP TABLE t CASCADE")
        assert len(rows(db, "TABLE cqa_constraints")) == 5


def test_new_forms_of_a_function_get_its_privileges(own_cluster):
    database, target = restored(own_cluster, "0.1.0"), own_cluster.create_database(extension=False)
    database.execute("""
        CREATE ROLE steward; CREATE ROLE guest;
        REVOKE ALL ON FUNCTION cqa_add_key, cqa_summary FROM PUBLIC; GRANT EXECUTE ON FUNCTION cqa_add_key TO steward;
        ALTER EXTENSION cqa_ext UPDATE""")
    target.psql(database.run("pg_dump").stdout)
    allowed = """SELECT DISTINCT proname::text, rolname::text, has_function_privilege(r.oid, p.oid, 'EXECUTE')
        FROM pg_proc p, pg_roles r
        WHERE proname IN ('cqa_add_key', 'cqa_add_fd', 'cqa_summary') AND rolname IN ('steward', 'guest')"""
    for each in (database, target):
        with each.connect() as db:
            assert sorted(rows(db, allowed)) == [
                ("cqa_add_fd", "guest", True),
                ("cqa_add_fd", "steward", True),
                ("cqa_add_key", "guest", False),
                ("cqa_add_key", "steward", True),
                ("cqa_summary", "guest", False),
                ("cqa_summary", "steward", False),
            ]


def test_a_foreign_key_joins_the_constraints_of_an_upgraded_database(own_cluster):
    shutil.copy(RELEASED["0.1.0"], own_cluster.installation.extension_dir)
    with own_cluster.create_database(extension=False).connect() as connection:
        connection.execute(f"CREATE EXTENSION cqa_ext VERSION '0.1.0'; {USER_DATA}; ALTER EXTENSION cqa_ext UPDATE")
        connection.execute("""
            CREATE TABLE desk AS VALUES ('sales'), ('legal');
            SELECT cqa_add_constraint('ALTER TABLE desk ADD FOREIGN KEY (column1) REFERENCES emp (dept)')""")
        assert connection.execute("SELECT * FROM cqa_possible('TABLE desk') AS t(d text)").fetchall() == [("legal",)]
