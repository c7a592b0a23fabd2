"""Random reads between random changes, in batches of seeds."""

from collections import Counter
from random import Random

import pytest

from interleaving.changes import Changer
from interleaving.reader import MODES, Reader

STEPS = 250
BATCH = 12
# Of --rounds, as the campaign counts them.
ROUNDS_PER_SEED = 25
# What a whole batch must reach: results that the repairs had an effect on, errors, and changes that went through.
AT_LEAST = {
    **dict.fromkeys(["call", "select", "prepared", "view", "older snapshot", *MODES], 25),
    **{"cursor": 5, "race": 20, "40001": 1, "42501": 5},
    **dict.fromkeys(["constrain", "enforce", "truncate", "retype", "compact", "swap", "rename", "detach", "track"], 5),
}


def pytest_generate_tests(metafunc):
    first = metafunc.config.getoption("seed")
    seeds = range(first, first + max(1, metafunc.config.getoption("rounds") // ROUNDS_PER_SEED))
    batches = [seeds[start : start + BATCH] for start in range(0, len(seeds), BATCH)]
    metafunc.parametrize("seeds", batches, ids=lambda batch: f"{batch[0]}-{batch[-1]}")


def play(database, seed, log):
    random = Random(seed)
    with database.connect() as other, database.connect() as rival, database.connect(user="reader") as connection:
        changer = Changer(other, rival, random, log)
        reader = Reader(connection, changer, random, log)
        for _ in range(STEPS):
            (changer if random.random() < 0.3 else reader).step()
            reader.note_catalog()
    return reader.tally + changer.done


def test_reads_agree_with_the_model(seeds, database):
    database.execute("CREATE ROLE reader LOGIN")
    tally, failures = Counter(), []
    for seed in seeds:
        log = []
        try:
            tally += play(database, seed, log)
        except AssertionError as wrong:
            failures.append("\n".join([f"seed {seed}: {wrong}; it ended with", *log[-14:]]))
    if failures:
        pytest.fail("\n\n".join(failures), pytrace=False)
    if len(seeds) == BATCH:
        assert {name: tally[name] for name, least in AT_LEAST.items() if tally[name] < least} == {}
