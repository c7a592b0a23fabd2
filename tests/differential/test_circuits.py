"""Circuits against the oracle. A forced path builds one for any query, and lets none of its errors pass unseen."""

import json
from contextlib import closing
from dataclasses import replace

import pytest

from differential.analyses import analysis_query
from differential.cases import CANDIDATES, candidates
from differential.checks import QUERY_CHECKS
from differential.dice import Dice
from differential.repairs import leads_back
from differential.reports import report_query
from differential.runner import Runner
from differential.test_differential import listed, report
from differential.trial import Trial

# For each case of the main test, so many are run here.
SHARE = 0.4
BATCH = 120
PATHS = [("circuit", "bounds", "bounds"), ("search", "solver", ""), ("scan", "probe", ""), ("copy", "", "", "")]


def pytest_generate_tests(metafunc):
    first, count = metafunc.config.getoption("seed"), max(1, round(metafunc.config.getoption("cases") * SHARE))
    batches = [range(start, min(start + BATCH, first + count)) for start in range(first, first + count, BATCH)]
    metafunc.parametrize("seeds", batches, ids=lambda batch: f"{batch[0]}-{batch[-1]}")


def forced(seed):
    """For a third of the seeds each: the main test's candidates, reports on the same instance, and analyses of it."""
    dice = Dice(f"circuit {seed}")
    paths = tuple(filter(None, map(dice.choice, PATHS)))
    cases = [replace(case, paths=paths) for case in candidates(seed)]
    if seed % 3 == 0:
        yield from cases
        return
    for _ in range(CANDIDATES):
        dice.features = set()
        query = (report_query if seed % 3 == 1 else analysis_query)(dice, cases[0].instance)
        yield replace(cases[0], query=query, features=frozenset(dice.features | {"scalar_subquery", "enumerated"}))


class Counting(Runner):
    """Notes whether a circuit gave the answers, and what settled its candidates."""

    def _attempt(self, name, trial: Trial):
        failure = super()._attempt(name, trial)
        # The forced path raises what would otherwise pass the query on to enumeration.
        if failure and failure.kind == "54000" and "many possible values" in failure.message:
            self.tally["circuits given up"] += name == "answers"
            return None
        if name == "answers" and failure is None and trial.expected.contested and not leads_back(trial.case.instance):
            [(reason, details)] = trial.fetch(f"SELECT reason, details::text FROM {trial.call('cqa_explain')}")
            settled = json.loads(details).get("settled")
            construct = reason.partition("because of ")[2].partition(".")[0]
            self.tally["circuits" if settled else f"no circuit: {construct}"] += 1
            self.tally.update(f"circuits {step}" for step, count in (settled or {}).items() if count)
        return failure


def test_circuits_agree_with_oracle(seeds, make_database, request):
    checks = listed(request.config, "checks") or list(QUERY_CHECKS)
    with closing(Counting(make_database(), make_database(extension=False))) as runner:
        failures = [failure for seed in seeds for failure in runner.run(forced(seed), checks, ["enumerate"])]
        tally = runner.tally.copy()
        request.node.user_properties.append(("tally", {key: tally[key] for key in tally if "circuit" in key}))
        if failures:
            pytest.fail(report(runner, failures), pytrace=False)
    assert tally["circuits given up"] <= 1
    if len(seeds) == BATCH and "answers" in checks:
        assert tally["circuits"] >= 0.85 * tally["answers under enumerate"] >= BATCH / 4
        assert tally["circuits by_search"] >= 3
        assert tally["circuits solver_calls"] >= 1
