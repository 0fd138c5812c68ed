"""Values stay on a step that only some of them lie on, or that float32's rounding hides."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tabwm_fast.model.step import Step
from tests.support import numbers, reasons, widened

ROWS = 4000
random = np.random.default_rng(0)
AMOUNTS, EVEN, SCORE = random.lognormal(6, 1, ROWS), random.random(ROWS), random.normal(size=ROWS)


def onto(step, values):
    per_step, tick, phase = step.numbers
    return (np.rint((values * per_step - phase) / tick) * tick + phase) / per_step


@pytest.mark.parametrize("decimals", [2, None])
@pytest.mark.parametrize(
    ("step", "share"),
    [
        (Step(0), 0.05),
        (Step(0), 0.4),
        (Step(0, 100), 0.2),
        (Step(1), 0.35),
        (Step(2, 25), 0.3),
        (Step(2, 100, 99), 0.15),
    ],
    ids=str,
)
def test_a_minority_stays_on_its_step(key, step, share, decimals):
    others = AMOUNTS if decimals is None else AMOUNTS.round(decimals)
    values = np.where(share > EVEN, onto(step, AMOUNTS), others)
    marked = tw.embed(values, key)
    assert step.holds(marked[share > EVEN], "f8").all()
    assert np.mean(marked[share <= EVEN] != values[share <= EVEN]) > 0.35
    assert tw.detect(marked[:400], key).detected


def test_whole_numbers_stay_whole_in_bound_columns(key):
    net = np.where(EVEN < 0.2, AMOUNTS.round(), AMOUNTS.round(2))
    table = pa.table({"net": net, "gross": net + np.where(SCORE > 0, 0, AMOUNTS[::-1].round())})
    after = numbers(marked := tw.embed(table, key))
    assert (after.net[EVEN < 0.2] % 1 == 0).all()
    assert np.array_equal(after.net[SCORE > 0], after.gross[SCORE > 0])
    assert tw.detect(marked, key).detected


def test_a_step_that_a_series_cannot_keep_is_warned_of():
    values = np.sort(np.where(EVEN < 0.6, onto(Step(2, 5), AMOUNTS), AMOUNTS.round(2)))
    assert any("steps of 0.05, and will leave them" in text for text in tw.fit(values).warnings)


@pytest.mark.parametrize("decimals", [0, 1, 2, 4])
def test_chance_makes_no_step(decimals):
    values = np.random.default_rng(decimals).lognormal(12, 1, (600, 100)).round(decimals)
    plan = tw.fit(values, [str(column) for column in range(100)])
    assert [column.kept_steps for column in plan.columns] == [()] * 100


FEEDS = {
    "widened": widened,
    "printed to six decimals": lambda cents: widened(cents, 6),
    "printed to fifteen digits": lambda cents: np.array(
        [float(f"{x:.15g}") for x in widened(cents)]
    ),
    "in another unit": lambda cents: widened(cents / 100) * 100,
    "only half of it": lambda cents: np.where(EVEN < 0.5, widened(cents), cents),
}


@pytest.mark.parametrize("feed", FEEDS)
def test_prices_that_passed_through_float32_stay_on_their_cent(key, feed):
    cents = (20 + 300 * EVEN[::-1]).round(2)
    marked = tw.embed(values := FEEDS[feed](cents), key)
    assert np.abs(marked - marked.round(2)).max() < 1e-4
    assert np.mean(marked.round(2) != cents) > 0.4
    assert tw.detect(marked[:200].round(2), key).detected
    if feed in ("widened", "printed to six decimals"):  # No moved cell looks different.
        assert np.array_equal(marked, FEEDS[feed](marked.round(2)))
    if feed == "only half of it":
        assert np.array_equal(marked[marked != values], marked[marked != values].round(2))
    assert not tw.detect(values, key).detected


def test_a_csv_file_keeps_its_six_decimals(here, key):
    lines = [f"{price:.6f}" for price in widened((20 + 300 * EVEN).round(2))]
    Path("in.csv").write_text("\n".join(["close", *lines, ""]))
    tw.embed_file("in.csv", "out.csv", key)
    marked = Path("out.csv").read_text().split()[1:]
    assert marked != lines
    assert marked == [f"{widened(round(float(price), 2)):.6f}" for price in marked]


def test_a_cent_over_the_budget_is_taken_only_if_nothing_else_can_be_marked(key):
    close = widened((20 + 15 * EVEN).round(2))
    assert "steps of 0.01" in reasons(tw.fit(pa.table({"close": close, "x": SCORE})))["close"]
    with pytest.warns(tw.TabwmWarning, match="too little else can be marked"):
        marked = tw.embed(close, key)
    assert set(np.rint(100 * (marked - close))) == {-1, 0, 1}
    assert tw.detect(marked.round(2), key).detected


def test_widened_floats_without_a_step_are_marked_as_doubles():
    plan = tw.fit(widened(np.random.default_rng(1).normal(size=(500, 40))))
    assert [column.widened for column in plan.columns] == [False] * 40


def test_equal_prices_stay_equal_if_only_one_column_passed_through_float32(key):
    first = AMOUNTS.round(2)
    second = np.where(SCORE > 0, first, (first + AMOUNTS[::-1]).round(2))
    table = pa.table({"first": widened(first), "second": second})
    after, were_equal = numbers(tw.embed(table, key)), widened(first) == second
    assert np.count_nonzero(after.second[were_equal] != second[were_equal]) > 20
    assert np.array_equal(after.first[were_equal], after.second[were_equal])


def test_a_few_whole_averages_do_not_narrow_the_bins_of_bound_columns():
    widths = []
    for share in (0, 0.04):
        low = np.where(share > EVEN, (100 * AMOUNTS).round(), 100 * AMOUNTS)
        plan = tw.fit(pa.table({"low": low, "high": low + 500 * np.abs(SCORE)}))
        widths.append([(column.group, column.width) for column in plan.columns])
    assert widths[0] == widths[1] == [(1, 20)] * 2
