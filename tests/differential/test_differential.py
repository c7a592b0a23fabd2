"""Every function, strategy and fast path against the oracle, in batches of seeds."""

from collections import Counter
from contextlib import closing

import pytest

from differential.cases import PATHS, candidates, select_seeds
from differential.checks import OTHER_CHECKS, QUERY_CHECKS
from differential.runner import CHECKS, Runner

BATCH = 300
SCRIPTS_SHOWN = 4

# What a whole batch must reach. Each figure is far enough below the average that no batch misses it by chance.
AT_LEAST = {
    "cases": BATCH - 10,
    "cases where repairs differ": 140,
    "auto chose rewrite": 3,
    "auto chose hypergraph": 80,
    "auto chose enumerate": 8,
    "solver called": 5,
    "absences explained": 100,
    "repaired by workers": 8,
    "scanned by workers": 8,
    "cursors across a change": 40,
    "path tracked": 10,
    "pushed filter": 40,
    "pushed page": 40,
    **{f"{check} under {strategy}": 12 for check in QUERY_CHECKS for strategy in ("auto", "hypergraph", "enumerate")},
    **{f"{check} under auto": 2 for check in OTHER_CHECKS},
    **{f"path {path}": 15 for line in PATHS for path in line},
}


def listed(config, option):
    return [word for word in config.getoption(option).split(",") if word]


def pytest_generate_tests(metafunc):
    if "seeds" not in metafunc.fixturenames:
        return
    config = metafunc.config
    seeds = select_seeds(config.getoption("seed"), config.getoption("cases"), listed(config, "features"))
    batches = [seeds[start : start + BATCH] for start in range(0, len(seeds), BATCH)]
    metafunc.parametrize("seeds", batches, ids=lambda batch: f"{batch[0]}-{batch[-1]}")


def report(runner, failures):
    """A script for the shortest query of each kind of failure, wrong results first, and a line for each seed."""
    failures.sort(key=lambda failure: (failure.kind != "wrong", len(failure.case.query.sql)))
    kinds, seeds = {}, {}
    for failure in failures:
        if seeds.setdefault(failure.case.seed, failure) is failure:
            kinds.setdefault((failure.kind, failure.check), failure)
    scripts = [runner.shrink(failure).script() for failure in list(kinds.values())[:SCRIPTS_SHOWN]]
    counts = Counter(f"{failure.check} under {failure.strategy} ({failure.kind})" for failure in failures)
    totals = "; ".join(f"{name}: {count}" for name, count in counts.most_common())
    return "\n".join(
        [f"{len(seeds)} cases failed. {totals}\n", *scripts, *(f.headline()[:200] for f in seeds.values())]
    )


def test_extension_agrees_with_oracle(seeds, make_database, request):
    checks, features = listed(request.config, "checks"), listed(request.config, "features")
    assert set(checks) <= set(CHECKS), f"the checks are {', '.join(CHECKS)}"
    with closing(Runner(make_database(), make_database(extension=False))) as runner:
        failures = [failure for seed in seeds for failure in runner.run(candidates(seed, features), checks or CHECKS)]
        tally = dict(runner.tally)
        request.node.user_properties.append(("tally", tally))
        if failures:
            pytest.fail(report(runner, failures), pytrace=False)
    if len(seeds) == BATCH and not checks and not features:
        assert {name: tally.get(name, 0) for name, least in AT_LEAST.items() if tally.get(name, 0) < least} == {}


@pytest.mark.parametrize("shape", ["theorem_2", "key_join"])
def test_rewriting_agrees_with_oracle(shape, make_database, request):
    """Few random queries have a rewriting, so here all do. A third must have answers that differ between repairs."""
    features, count = [shape, "rewritable", "no-consistent"], max(40, request.config.getoption("cases") // 10)
    seeds = select_seeds(request.config.getoption("seed"), count, features)
    with closing(Runner(make_database(), make_database(extension=False))) as runner:
        checks, strategies = ["answers", "rewrite"], ["auto", "rewrite"]
        failures = [failure for seed in seeds for failure in runner.run(candidates(seed, features), checks, strategies)]
        if failures:
            pytest.fail(report(runner, failures), pytrace=False)
        assert min(runner.tally["answers under rewrite"], runner.tally["rewrite under auto"]) >= count // 3


def test_omissions_beyond_a_page_are_not_reported(make_database, request):
    """Few random queries have a page that ends before the first uncertain row, so here all have a page."""
    first, failures = request.config.getoption("seed"), []
    with closing(Runner(make_database(), make_database(extension=False))) as runner:
        for seed in range(first, first + max(2 * BATCH, request.config.getoption("cases") // 10)):
            failures += runner.run((case for case in candidates(seed) if case.query.limit), ["on_uncertain"])
        if failures:
            pytest.fail(report(runner, failures), pytrace=False)
        assert runner.tally["omissions beyond the page"] >= 10
