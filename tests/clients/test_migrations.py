"""What real tools print for a migration that fails, pasted as it is; and what they see of the extension."""

import re
import subprocess
import sys
import textwrap

import pytest

from harness import ROOT
from harness.checks import column, error, rows, stored, value

GUIDES = (ROOT / "docs/guides.md").read_text()
ACCOUNTS = """
CREATE TABLE account (id int PRIMARY KEY, email varchar(50), team int);
INSERT INTO account VALUES (1, 'a', NULL), (2, 'a', 9);
"""


def pasted(db, text):
    """The number of conflicts of each constraint that a text registers. Nothing stays."""
    with db.transaction(force_rollback=True):
        db.execute("SELECT cqa_add_constraints(%s)", [text])
        return dict(rows(db, "SELECT constraint_name, conflicts FROM cqa_summary()"))


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text))


def django_migration(after, *operations):
    return f"""
        from django.db import migrations, models
        from django.db.models.functions import Lower
        class Migration(migrations.Migration):
            dependencies = {[("shop", after)] if after else []}
            operations = [{", ".join(f"migrations.{operation}" for operation in operations)}]"""


DJANGO_SETTINGS = """
    import os
    DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}}
    INSTALLED_APPS = ["shop"]
    DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
"""
DJANGO_MIGRATIONS = {
    "shop/migrations/__init__.py": "",
    "shop/migrations/0001.py": django_migration(
        None,
        "CreateModel('account', [('id', models.AutoField(primary_key=True)),"
        " ('email', models.CharField(max_length=50)),"
        " ('team', models.IntegerField(null=True))], options={'db_table': 'account'})",
    ),
    "shop/migrations/0002.py": django_migration(
        "0001", "AlterField('account', 'email', models.CharField(max_length=80, unique=True))"
    ),
    "shop/migrations/0003.py": django_migration(
        "0002",
        "AddConstraint('account', models.UniqueConstraint(Lower('email'), name='live', condition=models.Q(id__gt=0)))",
        "AlterField('account', 'team', models.IntegerField(default=0), preserve_default=False)",
    ),
}


@pytest.fixture
def python(database, tmp_path):
    """Runs Python in an empty folder, where Django finds `settings.py`."""
    write(tmp_path, {"settings.py": DJANGO_SETTINGS, "shop/__init__.py": ""})
    environment = {"DJANGO_SETTINGS_MODULE": "settings", "DJANGO_COLORS": "dark"}
    return lambda *words, **options: database.run(sys.executable, *words, cwd=tmp_path, env=environment, **options)


def test_django(db, python, tmp_path):
    write(tmp_path, DJANGO_MIGRATIONS)
    db.execute(ACCOUNTS)
    first = python("-m", "django", "sqlmigrate", "shop", "0002", "--force-color").stdout
    second = python("-m", "django", "sqlmigrate", "shop", "0003").stdout
    failure = python("-m", "django", "migrate", "--fake-initial", check=False)
    traceback = failure.stdout + failure.stderr
    assert "\x1b[" in first and "IntegrityError" in traceback
    assert list(pasted(db, first).values()) == [1]
    assert pasted(db, traceback + first + traceback) == pasted(db, first)
    assert pasted(db, second) == {"live": 1, "account_team_not_null": 1}
    assert "sqlmigrate" in error(db, "SELECT cqa_add_constraint(%s)", traceback).message_hint


ALEMBIC = {
    "alembic.ini": """
        [alembic]
        script_location = .""",
    "env.py": """
        import logging
        import sqlalchemy as sa
        from alembic import context
        logging.basicConfig(level=logging.INFO, format="%(levelname)-5.5s [%(name)s] %(message)s")
        models, url = sa.MetaData(), "postgresql+psycopg://"
        columns = [sa.Column("email", sa.String(50)), sa.Column("team", sa.Integer)]
        sa.Table("account", models, sa.Column("id", sa.Integer, primary_key=True), *columns)
        if context.is_offline_mode():
            context.configure(url=url, literal_binds=True, dialect_opts={"paramstyle": "named"})
        else:
            context.configure(connection=sa.create_engine(url).connect(), target_metadata=models)
        with context.begin_transaction():
            context.run_migrations()""",
    "script.py.mako": "revision, down_revision = ${repr(up_revision)}, None\ndef upgrade():\n    ${upgrades}\n",
    "versions/.keep": "",
}
ALEMBIC_MIGRATION = """
    import sqlalchemy as sa
    from alembic import op
    revision, down_revision = "one", None
    def upgrade():
        op.create_index("one", "account", ["email"], unique=True, postgresql_where=sa.text("email LIKE 'a%'"))
        op.alter_column("account", "team", nullable=False)"""


def test_alembic(db, python, tmp_path):
    write(tmp_path, ALEMBIC | {"versions/one.py": ALEMBIC_MIGRATION})
    db.execute(ACCOUNTS)
    offline = python("-m", "alembic", "upgrade", "head", "--sql")
    assert pasted(db, offline.stderr + offline.stdout) == {"one": 1, "account_team_not_null": 1}
    db.execute("SELECT cqa_add_constraint(%s)", [python("-m", "alembic", "upgrade", "head", check=False).stderr])
    assert stored(db)["one"].endswith("~~ 'a%'::text)")


def test_tools_that_read_the_schema_see_nothing_of_ours(db, python, tmp_path):
    write(tmp_path, ALEMBIC)
    db.execute(f"""{ACCOUNTS} CREATE INDEX by_email ON account (email);
        SELECT cqa_add_key('account', 'email', 'one'), cqa_set_winners('account', 'team = max(team)');
        SELECT cqa_enforce('one'), cqa_track('one')""")
    python("-m", "alembic", "revision", "--autogenerate", "--rev-id", "drift")
    # The models lack the user's own index, which shows that the comparison is made.
    [revision] = (tmp_path / "versions").glob("*.py")
    assert re.findall(r"op\.(drop_\w+|create_\w+|a\w+_column)", revision.read_text()) == ["drop_index"]
    models = python("-m", "django", "inspectdb").stdout
    assert re.findall(r"db_table = '(.*)'", models) == ["account", "alembic_version"]


def test_pg_restore(db, database, make_database, tmp_path):
    source = make_database(extension=False)
    source.execute(ACCOUNTS + "UPDATE account SET email = id; CREATE UNIQUE INDEX one ON account (lower(email))")
    source.run("pg_dump", "--format=custom", "--file", tmp_path / "dump")
    for section in ("pre-data", "data", "data", "post-data"):
        restore = database.run("pg_restore", "--section", section, "-d", database.name, tmp_path / "dump", check=False)
    assert pasted(db, restore.stderr) == {"account_pkey": 2, "one": 2}
    assert pasted(db, source.run("pg_dump").stdout) == {"account_pkey": 2, "one": 2}


def test_psql_and_the_servers_log(db, database, cluster, tmp_path):
    db.execute(ACCOUNTS)
    script = tmp_path / "up.sql"
    script.write_text("BEGIN;\nCREATE INDEX ON account (team);\nALTER TABLE account\n  ADD UNIQUE (email);\nCOMMIT;\n")
    start = cluster.log_file.stat().st_size
    for options in (["--echo-queries"], ["--echo-all", "--set=VERBOSITY=verbose"], ["--echo-errors"]):
        printed = database.run("psql", "--no-psqlrc", *options, "--file", script, stderr=subprocess.STDOUT).stdout
        assert pasted(db, printed) == {"account_email_key": 1}, printed
    assert pasted(db, cluster.log(start)) == {"account_email_key": 1}


DJANGO_MODELS = """
    from django.db import models
    class Customer(models.Model):
        email = models.TextField()
    class Order(models.Model):
        customer, number = models.ForeignKey(Customer, models.CASCADE), models.IntegerField()
    class Line(models.Model):
        order = models.ForeignKey(Order, models.CASCADE)
"""
DJANGO_STEPS = """
import django
django.setup()
from django.db import IntegrityError, connection
from shop.models import *
{helper}
with connection.schema_editor() as editor:
    for model in (Customer, Order, Line):
        editor.create_model(model)
connection.cursor().execute('''
    INSERT INTO shop_customer VALUES (1, 'a'), (2, 'b'), (3, 'b');
    INSERT INTO shop_order (customer_id, number) VALUES (1, 7), (1, 7);
    SELECT cqa_add_key('shop_order', 'number');
    SELECT cqa_add_key('shop_customer', 'email'), cqa_prefer('shop_customer', 'id');
    SET cqa.mode = certain''')
customer = Customer.objects.get(email="a")
for step, mode in (
    (lambda: Customer(id=1).delete(), "off"),
    (lambda: Customer.objects.update_or_create(email="b"), "repaired"),
):
    try:
        step()
    except (IntegrityError, Customer.MultipleObjectsReturned) as failure:
        print(type(failure).__name__)
    with transaction.atomic():
        with cqa_mode(mode):
            step()
        print(connection.cursor().execute("SHOW cqa.mode").fetchone()[0])
"""


def test_the_guides_way_past_hidden_duplicates_in_django(db, python, tmp_path):
    write(tmp_path, {"shop/models.py": DJANGO_MODELS})
    helper = re.search(r"```python\n(.*?)\n\n\nwith ", GUIDES, re.DOTALL)[1]
    printed = python("-c", DJANGO_STEPS.format(helper=helper)).stdout
    assert printed.split() == ["IntegrityError", "certain", "MultipleObjectsReturned", "certain"]
    assert (column(db, "SELECT id FROM shop_customer ORDER BY 1"), value(db, "SELECT count(*) FROM shop_order")) == (
        [2, 3],
        0,
    )
