"""`make demo` and `make psql`, on the scripts in examples/."""

import sys

from harness import ROOT
from harness.installation import run


def test_demo_tells_its_story(assert_output):
    assert_output(run(sys.executable, "-m", "harness", "demo").stdout, ROOT / "examples/demo.out")


def test_psql_opens_the_examples():
    script = "\\pset tuples_only\nSELECT string_agg(name, ' ' ORDER BY name) FROM cqa_constraints;"
    output = run(sys.executable, "-m", "harness", "psql", input=script).stdout
    assert "one_address one_email one_row_per_order paid_below_manager" in output
