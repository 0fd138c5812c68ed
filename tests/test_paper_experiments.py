"""A quick, seeded subset of `python -m bench.paper`."""

import numpy as np
import pytest
from scipy import stats

from bench.paper import synthetic
from tests.support import most_by_chance


def test_fidelity():
    before, after = synthetic.densities()
    assert 0 < stats.wasserstein_distance(before, after) <= np.abs(after - before).max() <= 0.001
    plain, marked = synthetic.correlations(2000, 50)
    # Moves of at most 0.001 sigma turn each column by at most 0.001 radians.
    assert 0 < np.abs(marked - plain).max() <= 0.002
    assert plain[10, 11] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "columns"), [(10, 10), (100, 10), (100, 100)])
def test_detection_rate_and_specificity(rows, columns):
    trials = 40
    found = synthetic.detection(rows, columns, trials)
    for rate, specificity, auc in found[(0, 0), "all"].values():
        assert rate == auc == 1
        assert round(trials * (1 - specificity)) <= most_by_chance(trials, synthetic.ALPHA)
    # One marked column adds its number of rows to the others' chi-squared.
    expected = stats.chi2.sf(stats.chi2.isf(synthetic.ALPHA, columns) - rows, columns - 1)
    low, high = stats.binom.interval(1 - 1e-6, trials, expected)
    assert low <= round(trials * found[(0, 0), "one"]["chi2"][0]) <= high


@pytest.mark.slow
def test_the_noise_attack():
    found = synthetic.detection(5000, 100, 3, [(10, 0.75), (10, 0.95), (10, 1.0)])
    for test in synthetic.TESTS:
        assert found[(10, 0.75), "one"][test][0] == found[(10, 0.95), "all"][test][0] == 1
        assert found[(10, 1.0), "all"][test][0] <= most_by_chance(3, synthetic.ALPHA) / 3 < 1


def test_the_listings_wider_bins_give_the_papers_distance(monkeypatch):
    distances = []
    for m in (1000, 500):
        monkeypatch.setattr(synthetic, "M", m)
        distances.append(round(stats.wasserstein_distance(*synthetic.densities(20_000)), 4))
    assert distances == [0.0002, 0.0004]


def test_the_listings_wider_bins_survive_a_deviation_but_not_a_variance_of_a_thousandth(
    monkeypatch,
):
    monkeypatch.setattr(synthetic, "M", 500)
    trials, as_deviation, as_variance = 3, (0.001**2, 1.0), (0.001, 1.0)
    found = synthetic.detection(20_000, 2, trials, [as_deviation, as_variance])
    assert found[as_deviation, "one"]["chi2"].rate == 1
    most = most_by_chance(trials, synthetic.ALPHA) / trials
    assert found[as_variance, "one"]["chi2"].rate <= most < 1
