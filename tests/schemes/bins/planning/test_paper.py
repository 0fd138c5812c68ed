"""The paper's scheme, its tests and its bounds."""

import itertools
import math

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize, spatial, stats

import tabwm_fast as tw
from tabwm_fast import bounds
from tabwm_fast.schemes.bins.planning import paper
from tests.reference import Reference, bin_of
from tests.support import key_number, most_by_chance


def gaussian(rows, columns, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, columns))


def raw_plan(values, m):
    return tw.fit(values, range(values.shape[1]), m=m, scheme="paper-raw")


def test_the_worked_example():
    """With m = 5 and these five green intervals, 0.21 is redrawn from [0.3, 0.4]."""
    plan = raw_plan(3 * gaussian(100, 1), 5)
    assert plan.columns[0].grid == (0.0, 0.1, 5)
    green = [0, 3, 4, 7, 9]
    key = next(
        key
        for key in map(key_number, itertools.count())
        if all(map(Reference(key, plan.columns[0]).is_green, green))
    )
    values = np.array([0.21, 0.05, 0.35, 0.45, 0.75, 0.95, 0.12, 0.58, 0.62, 0.88, 2.21, -0.79])
    marked = tw.embed(values, key, plan)
    assert np.floor(marked * 10).tolist() == [3, 0, 3, 4, 7, 9, 0, 4, 7, 9, 23, -7]
    assert marked[1:6].tolist() == values[1:6].tolist()


@pytest.mark.parametrize("m", [1, 2, 7, 1000])
def test_algorithm_1_redraws_uniformly_from_the_nearest_green_interval(key, m):
    values = 1000 + 50 * gaussian(4000, 1)
    (planned,) = (plan := raw_plan(values, m)).columns
    marked, slow, offsets = tw.embed(values, key, plan), Reference(key, planned), []
    for old, new in zip(values[:, 0].tolist(), marked[:, 0].tolist(), strict=True):
        own = bin_of(old, planned)
        nearby = filter(slow.is_green, range(own - 4, own + 5))
        nearest = min(nearby, key=lambda index: abs(old * 2 * m - index - 0.5))
        at_the_edge = min(old - planned.minimum, planned.maximum - old) < 1 / m
        assert bin_of(new, planned) == nearest or at_the_edge
        assert (new == old) == (nearest == own) or at_the_edge
        offsets += [new * 2 * m % 1] * (new != old)
    assert stats.kstest(offsets, "uniform").pvalue > 1e-6


def test_columns_are_normalised_and_have_their_own_green_lists(key):
    values = np.repeat(40 + 7 * gaussian(5000, 1), 2, axis=1)
    plan = tw.fit(values, [0, 1], m=300, scheme="paper")
    assert plan.columns[0].grid == pytest.approx((values.mean(), values.std() / 600, 300))
    marked = tw.embed(values, key, plan)
    assert np.mean(marked[:, 0] != marked[:, 1]) > 0.5
    assert np.abs(marked - values).max() <= values.std() * bounds.max_move(300)
    assert tw.detect(marked, key, plan).detected
    assert not tw.detect(marked, key).detected


def test_the_filter_drops_spiky_columns_and_chooses_m():
    smooth = gaussian(40_000, 1)[:, 0]
    spiky = np.where(np.arange(40_000) % 4, smooth, np.round(smooth) + 0.123456789)
    plan = tw.fit(pa.table({"smooth": smooth, "spiky": spiky}), scheme="paper")
    assert [column.name for column in plan.columns] == ["smooth"]
    assert plan.columns[0].period in range(1000, 5001, 500)
    assert "smoothness filter" in plan.skipped[0].reason


@pytest.mark.parametrize(
    ("inside", "chosen"),
    [([5] * 9, 1000), ([4, 4, 5, 5, 5, 5, 5, 4, 4], 2000), ([4, 4, 5, 5, 5, 5, 4, 4, 4], None)],
)
def test_the_filters_constants(monkeypatch, inside, chosen):
    """Four misses in 45 are under 10%, and five are over."""
    calls = []
    monkeypatch.setattr(
        paper, "_times_inside", lambda _, *rest: calls.append(rest) or inside[len(calls) - 1]
    )
    assert paper.choose_m(np.zeros(20_000), 1000) == chosen
    assert calls == [(m, 5, 0.01) for m in range(1000, 5001, 500)]


def test_the_binomial_and_chi2_tests_follow_the_papers_formulas(key):
    plan = raw_plan(values := gaussian(400, 6), 1000)
    result = tw.detect(values, key, plan, test="chi2")
    green = [
        sum(Reference(key, planned).is_green(bin_of(x, planned)) for x in column)
        for planned, column in zip(plan.columns, values.T.tolist(), strict=True)
    ]
    statistic = sum((2 * math.sqrt(400) * (count / 400 - 0.5)) ** 2 for count in green)
    assert result.chi2 == pytest.approx(statistic)
    assert result.log10_p == pytest.approx(math.log10(stats.chi2.sf(statistic, 6)))
    binomial = [math.log10(stats.binom.sf(count - 1, 400, 0.5)) for count in green]
    assert [column.binomial_log10_p for column in result.columns] == pytest.approx(binomial)
    assert result.exact_log10_p == tw.detect(values, key, plan).log10_p


@pytest.mark.parametrize("m", [3, 50, 1000])
def test_the_fidelity_bounds_hold_and_the_first_is_tight(key, m):
    values = 100 + 10 * gaussian(300, 40)
    marked = tw.embed(values, key, raw_plan(values, m))
    assert 0.9 * bounds.max_move(m) < np.abs(marked - values).max() <= bounds.max_move(m)
    for order in (1, 2):
        costs = spatial.distance.cdist(values, marked) ** order
        distance = costs[optimize.linear_sum_assignment(costs)].mean() ** (1 / order)
        assert 0 < distance <= bounds.wasserstein(m, 40)


def turned_red(marked, key, plan, counts):
    """Move the first cells of each column to the other bin of their pair."""
    attacked = marked.copy()
    for column, planned, count in zip(attacked.T, plan.columns, counts, strict=True):
        partner = np.floor(column[:count] / planned.width).astype(int) ^ 1
        column[:count] = (partner + 0.5) * planned.width
    return tw.detect(attacked, key, plan, alpha=0.05, test="chi2").detected


def test_the_least_number_of_flips(key):
    rows, columns, random = 500, 8, np.random.default_rng(1)
    plan = raw_plan(3 * gaussian(20_000, columns), 1000)
    marked = tw.embed(gaussian(rows, columns, seed=1), key, plan)
    least = bounds.least_flips(rows, columns)
    for _ in range(30):
        assert turned_red(
            marked, key, plan, random.multinomial(int(least), [1 / columns] * columns)
        )
    assert turned_red(marked, key, plan, [int(least / columns)] * columns)
    assert not turned_red(marked, key, plan, [math.ceil(least / columns)] * columns)


@pytest.mark.slow
def test_the_robustness_theorem(key):
    rows, columns, trials, random = 100, 5, 300, np.random.default_rng(2)
    plan = raw_plan(3 * gaussian(20_000, columns), 1000)
    marked = tw.embed(gaussian(rows, columns, seed=2), key, plan)
    cells, chance = bounds.attack_bound(rows, columns)
    root = math.sqrt(rows * columns)
    assert chance == pytest.approx(1 - math.exp(-(root - math.sqrt(stats.chi2.isf(0.05, 5))) / 2))

    def erased(count):
        hit = random.permutation(rows * columns).reshape(rows, columns) < count
        attacked = marked + hit * random.normal(0, 0.1, marked.shape)
        return not tw.detect(attacked, key, plan, alpha=0.05, test="chi2").detected

    assert sum(erased(int(cells)) for _ in range(trials)) <= most_by_chance(trials, 1 - chance)
    assert sum(not erased(rows * columns) for _ in range(100)) <= most_by_chance(100, 0.05)
