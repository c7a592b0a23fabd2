"""The dbt guide, run by dbt itself. That takes an environment of its own and some time, so `make test-long` runs it."""

import os
import re

import pytest

from harness import ROOT
from harness.checks import column, rows
from harness.installation import run

GUIDE = re.search(r"## dbt\n(.*?)\n## ", (ROOT / "docs/guides.md").read_text(), re.DOTALL)[1]
PROJECT = "name: shop\nprofile: shop\nflags:\n  send_anonymous_usage_stats: false\n"


@pytest.mark.skipif(not os.environ.get("CQA_TEST_DBT"), reason="set CQA_TEST_DBT=1 to run dbt")
def test_three_runs_of_dbt(db, database, tmp_path):
    dbt = f"{run(ROOT / 'scripts/venv', 'tests/clients/requirements-dbt.txt').stdout.strip()}/bin/dbt"
    table, view = re.findall(r"```jinja\n(.*?)```", GUIDE, re.DOTALL)
    target = f"type: postgres, host: {database.host}, port: {database.port}, dbname: {database.name}, schema: public"
    (tmp_path / "profiles.yml").write_text(
        f"shop: {{target: test, outputs: {{test: {{{target}, user: builder, password: ''}}}}}}"
    )
    (tmp_path / "dbt_project.yml").write_text(PROJECT)
    models = tmp_path / "models"
    models.mkdir()
    (models / "customer.sql").write_text(table)
    (models / "clean_customer.sql").write_text(view)
    (models / "report.sql").write_text("SELECT email, updated_at FROM {{ ref('clean_customer') }}")
    (models / "frozen.sql").write_text("{{ config(materialized='table') }} SELECT * FROM {{ ref('report') }}")
    db.execute("""
        CREATE ROLE builder LOGIN; CREATE ROLE dashboard; GRANT CREATE ON SCHEMA public TO builder;
        CREATE TABLE raw_customer (email, updated_at, city) AS VALUES ('a', 0, 'Bern');
        GRANT SELECT ON raw_customer TO builder""")
    for build, change in enumerate(["", "ALTER TABLE raw_customer DROP city", "ALTER TABLE raw_customer ADD n int"], 1):
        db.execute(f"{change}; INSERT INTO raw_customer VALUES ('a', {build})")
        run(dbt, "run", "--no-version-check", cwd=tmp_path, env=os.environ | {"DO_NOT_TRACK": "1"})
        assert rows(db, "TABLE report UNION ALL TABLE frozen") == [("a", build)] * 2
        assert column(db, "SELECT tables::text FROM cqa_constraints") == ["{customer}"]
        db.execute("SET ROLE dashboard")
        assert column(db, "SELECT updated_at FROM clean_customer") == [build]
        db.execute("RESET ROLE")
