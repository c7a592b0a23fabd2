"""The guides of docs/guides.md that need more than SQL. Each takes its statements from that page."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace

import pytest

from harness import ROOT
from harness.checks import until, value
from harness.installation import run

GUIDES = (ROOT / "docs/guides.md").read_text()
SHOP = ROOT / "tests/clients/shop.py"
# Every third customer has further rows, some of them older, and every fifth purchase was recorded twice.
SHOP_ROWS = """
INSERT INTO shop_customer (email, city, points, created)
SELECT format('user%s@example.org', n), (ARRAY['Bern', 'Graz', 'Lyon'])[(n + copy) / 2 % 3 + 1], n * 7 % 40 + 50 * copy,
       date '2024-01-01' + n * 3 + (n % 4 - 1) * copy * 100
  FROM generate_series(0, 2) copy, generate_series(1, 60) n WHERE copy = 0 OR n % 3 = 0 ORDER BY copy, n;
INSERT INTO shop_purchase (number, customer_id, amount, day)
SELECT n, n * 11 % 80 + 1, n % 60 + copy * 0.5, date '2024-01-01' + n * 2
  FROM generate_series(0, 1) copy, generate_series(1, 150) n WHERE copy = 0 OR n % 5 = 0 ORDER BY copy, n;
GRANT ALL ON ALL TABLES IN SCHEMA public TO shop; GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO shop;
"""
SHOP_CLEANING = """
DELETE FROM shop_customer c USING shop_customer o WHERE o.email = c.email AND (o.created, o.id) < (c.created, c.id);
DELETE FROM shop_purchase p USING shop_purchase o WHERE o.number = p.number AND o.id < p.id;
"""


def block(heading, language):
    """The first block of code under a heading."""
    return re.search(rf"## {heading}\n.*?```{language}\n(.*?)```", GUIDES, re.DOTALL)[1]


def test_django_reads_on_dirty_tables_what_it_reads_on_cleaned_ones(database, make_database):
    def operations(on):
        return json.loads(on.run(sys.executable, SHOP, user="shop").stdout)

    cleaned = make_database(extension=False)
    database.execute("CREATE ROLE shop LOGIN")
    database.run(sys.executable, SHOP, "create")
    database.execute(SHOP_ROWS)
    cleaned.psql(database.run("pg_dump", "--table=shop_*").stdout)
    cleaned.execute(SHOP_CLEANING)
    expected, dirty = operations(cleaned), operations(database)
    assert sum(dirty[name] != expected[name] for name in expected) >= 50

    database.execute(block("Django", "sql"))
    assert operations(database) == expected


@pytest.fixture
def pooled(installation, database):
    """The database behind a PgBouncer that has one connection for each role, and only a Unix socket."""
    program = run(ROOT / "scripts/pgbouncer").stdout.strip()
    if not program:
        pytest.skip("pgbouncer is not installed")
    folder, owner = installation.private_folder(), installation.owner
    (folder / "users").write_text('"shop" ""\n"staff" ""\n')
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n{database.name} = host={database.host} port={database.port}\n"
        f"[pgbouncer]\nunix_socket_dir = {folder}\nlisten_port = {database.port}\nauth_type = trust\n"
        f"auth_file = {folder}/users\npool_mode = transaction\ndefault_pool_size = 1\n"
    )
    user = {"user": owner.pw_uid, "group": owner.pw_gid} if owner else {}
    with subprocess.Popen([program, "--quiet", folder / "pgbouncer.ini"], **user) as pooler:
        until(lambda: pooler.poll() is not None or (folder / f".s.PGSQL.{database.port}").exists())
        yield replace(database, host=str(folder))
        pooler.kill()


def test_pooler_in_transaction_mode(db, pooled):
    db.execute("""
        CREATE TABLE t AS VALUES (1), (1); CREATE ROLE shop LOGIN; CREATE ROLE staff LOGIN; GRANT SELECT ON t TO PUBLIC;
        SELECT cqa_add_key('t', '{column1}'), cqa_set_mode('repaired', 'shop'), cqa_set_mode('off', 'staff')""")
    count = "SELECT count(*) FROM t"
    with ExitStack() as stack:
        shop, one, other = (stack.enter_context(pooled.connect(user=user)) for user in ("shop", "staff", "staff"))
        assert value(one, "SELECT pg_backend_pid()") == value(other, "SELECT pg_backend_pid()")
        assert (value(shop, count), value(one, count)) == (1, 2)
        with one.transaction():
            one.execute("SET LOCAL cqa.mode = repaired")
            assert value(one, count) == 1
        assert value(other, count) == 2
        # What the guide warns of.
        one.execute("SELECT cqa_set_mode('repaired')")
        assert value(other, count) == 1
