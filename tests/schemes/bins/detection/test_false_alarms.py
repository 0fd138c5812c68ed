"""On data made without the key, p <= alpha happens for no more than a share alpha of keys."""

from itertools import product

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tabwm_fast.engines import engine_for
from tabwm_fast.job import Job
from tabwm_fast.schemes.bins.detection.histogram import HistogramDetector
from tabwm_fast.schemes.bins.detection.tallying import tally_numbers
from tests.support import (
    TIED_TABLES,
    bars,
    key_number,
    long_table,
    most_by_chance,
    slow,
    tied_table,
)

KEYS = [key_number(1000 + number) for number in range(2000)]
random = np.random.default_rng(0)
SMOOTH, PRICES = random.normal(size=3000), np.round(random.lognormal(3, 1, 200_000), 2)
TIED = random.choice(np.rint(random.uniform(400, 9000, 60) * 4) / 4, 3000)
AWKWARD = {
    "ties": {"x": PRICES, "y": random.choice([0.99, 4.99, 19.99, 250.5], 200_000)},
    "zeros": {"x": SMOOTH * (random.random(3000) < 0.05), "y": np.zeros(3000)},
    "constants": {"x": SMOOTH} | {f"c{i}": np.full(3000, 1.25) for i in range(30)},
    "duplicated rows": {"x": np.tile(SMOOTH[:60], 500), "y": np.tile(PRICES[:60], 500)},
    "duplicated columns": {f"x{i}": SMOOTH for i in range(12)},
    "columns that share green bits": {" " * i + "xX"[i % 2]: SMOOTH for i in range(12)},
    "one column in several units": {"x": SMOOTH, "X": SMOOTH * 100, " x": SMOOTH / 10},
    "bound columns": bars().to_pydict(),
    "bound and tied": {"low": TIED, "same": TIED, "high": TIED + random.choice([0, 0.25], 3000)},
    "squeezed with another key": tw.embed(bars(), key_number(0)).to_pydict(),
    "bands, tied": long_table(60).take(random.integers(480, size=4000)).to_pydict(),
    "bands of another key": tw.embed(long_table(), key_number(0)).to_pydict(),
    "marked with another key": {"x": tw.embed(pa.table({"x": SMOOTH}), key_number(0))["x"]},
}


def log_p_of_ways(table, plan):
    """With the plan, with the key alone, and under other spellings; and each way's share."""
    ways = [(plan, False, 0.45)] * bool(plan) + [(None, False, 0.45), (None, True, 0.04)]
    for given, other_spellings, share in ways:
        way = HistogramDetector(
            tally_numbers(engine_for(table, Job()), given, "planned"), given, 1, other_spellings
        )
        yield way.log_p(KEYS) if way.has_tests else np.zeros(len(KEYS)), share


def log_p_of_keys(table, plan):
    """The first way's, which must be valid on its own, and the verdict's."""
    ways = list(log_p_of_ways(table, plan))
    paid = np.minimum(np.min([log_p - np.log(share) for log_p, share in ways], axis=0), 0)
    # The quick way to score many keys must be the one that `detect` takes.
    for position in (0, int(np.argmin(paid))):
        detected = tw.detect(table, KEYS[position], plan)
        assert detected.log10_p == pytest.approx(paid[position] / np.log(10))
    return ways[0][0], paid


@pytest.mark.parametrize("mode", ["plan", *slow(["key alone", "plan, renamed"])])
@pytest.mark.parametrize("name", [*TIED_TABLES, *AWKWARD])
def test_alpha_holds(name, mode):
    table = pa.table(AWKWARD[name]) if name in AWKWARD else tied_table(name)
    plan = None if mode == "key alone" else tw.fit(table, m=100)
    if mode == "plan, renamed":
        table = table.rename_columns([f"v{i}" for i in range(table.num_columns)])
    for log_p, alpha in product(log_p_of_keys(table, plan), (0.001, 0.005, 0.05, 0.3)):
        assert np.sum(log_p <= np.log(alpha)) <= most_by_chance(len(KEYS), alpha)


def test_the_innocent_recipients_of_bound_columns():
    plan, names = tw.fit(table := bars()), [f"r{number}" for number in range(2000)]
    leak = tw.embed(table, KEYS[0].for_recipient("guilty"), plan)
    for given in (plan, None):
        detector = HistogramDetector(tw.tally(leak, given), given, len(names))
        log_p = detector.log_p([KEYS[0].for_recipient(n) for n in names])
        for alpha in (0.005, 0.3):
            assert np.sum(log_p <= np.log(alpha)) <= most_by_chance(len(names), alpha)
        assert [a.recipient for a in tw.trace(leak, KEYS[0], [*names, "guilty"], given)] == [
            "guilty"
        ]


def test_the_test_is_not_merely_timid():
    table = pa.table({"x": SMOOTH})
    alarms = np.sum(log_p_of_keys(table, tw.fit(table))[0] <= np.log(0.3))
    # The binomial's steps are under 0.02 wide here.
    assert len(KEYS) - alarms <= most_by_chance(len(KEYS), 1 - 0.28)


@pytest.mark.parametrize("name", ["made up", "california"])
def test_ties_do_fool_the_papers_test_and_it_says_so(name):
    table = tied_table(name)
    counted = tw.tally(table)
    results = [tw.detect(counted, key, alpha=0.005, test="chi2") for key in KEYS[:100]]
    assert sum(result.detected for result in results) > most_by_chance(100, 0.005)
    assert "ties in" in results[0].warnings[0]
    assert not tw.detect(SMOOTH, KEYS[0], test="chi2").warnings
