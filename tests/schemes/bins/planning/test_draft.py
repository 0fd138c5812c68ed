"""Columns that a mark would harm are left alone, and where a rule must bend, the least harmful."""

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.support import groups, key_number, numbers, reasons

ROWS = 4000
random = np.random.default_rng(0)
SCORE, EVEN = random.normal(size=ROWS), random.random(ROWS)
BID = (20 + 900 * EVEN).round(2)
BOOK = {"bid": BID, "ask": (BID + 0.01 * random.integers(1, 4, ROWS)).round(2)}
SCALES = {f"q{number}": random.integers(1, 12, ROWS) / 7 for number in range(30)}
GRID = {"lon": np.arange(ROWS) % 80 / 4 + 0.125, "lat": np.arange(ROWS) // 80 / 4 + 45.125}
SPEED = {"speed": random.gamma(4, 1.3, ROWS).round(2)}
TIME = {"created": (1.7e9 + 3e7 * EVEN).round(3)}


def names(plan):
    return [column.name for column in plan.columns]


@pytest.mark.parametrize("one_step", [False, True])
def test_a_bid_stays_under_its_ask_if_another_column_gives_proof(one_step):
    plan = tw.fit(pa.table(BOOK | {"last": BID, "score": SCORE}), one_step=one_step)
    assert (names(plan), plan.warnings) == (["score"], ())
    assert "'bid' and 'ask' equal in about" in reasons(plan)["ask"].replace("last", "bid")


@pytest.mark.parametrize("options", [{}, {"max_shift": {"bid": 0.01, "ask": 0.01}}])
def test_or_else_the_warning_has_the_share_of_ties(options):
    (warning,) = (plan := tw.fit(table := pa.table(BOOK), **options)).warnings
    copies = [numbers(tw.embed(table, key_number(number), plan)) for number in range(5)]
    share = np.mean([copy.bid == copy.ask for copy in copies])
    stated = int(warning.split("'bid' and 'ask' equal in about ")[1].split("%")[0]) / 100
    # Four standard deviations of the mean of 20,000 rows, and the rounding to a percent.
    assert share == pytest.approx(stated, abs=4 * np.sqrt(0.2 * 0.8 / (5 * ROWS)) + 0.005)
    assert all((copy.bid <= copy.ask).all() for copy in copies)


def test_a_wide_spread_is_marked_without_a_word():
    book = {"bid": BID, "ask": (BID + 0.01 * random.integers(5, 40, ROWS)).round(2)}
    plan = tw.fit(pa.table(book | {"score": SCORE}))
    assert (groups(plan), plan.warnings) == ([["bid", "ask"]], ())


@pytest.mark.parametrize("one_step", [False, True])
@pytest.mark.parametrize("levels", [np.arange(7) / 6, np.arange(1, 11) / 10, np.log([2, 3, 5, 8])])
def test_a_scale_would_add_nothing(levels, one_step):
    table = pa.table({"answer": random.choice(levels, ROWS), "score": SCORE})
    reason = reasons(tw.fit(table, one_step=one_step))["answer"]
    assert f"only {len(levels)} different values" in reason
    assert "--one-step" not in reason
    assert "answer" in names(tw.fit(table, ["answer", "score"], one_step=True))


def test_the_few_values_of_a_tiny_table_are_no_scale():
    plan = tw.fit(random.normal(size=(10, 40)))
    assert len(plan.columns) == 40
    assert not any("different values" in warning for warning in plan.warnings)


@pytest.mark.parametrize(
    ("columns", "bent"),
    [
        (BOOK | SCALES | GRID | TIME, ["bid", "ask"]),
        (SPEED | SCALES | GRID | TIME, ["speed"]),
        (SCALES | GRID | TIME, list(SCALES)),
        (GRID | TIME, list(GRID)),
        (TIME, ["created"]),
    ],
    ids=["ties", "one step", "scales", "coordinates", "times"],
)
def test_the_least_harmful_rule_bends(key, columns, bent):
    plan = tw.fit(table := pa.table(columns))
    assert names(plan) == bent
    assert all(any(repr(name) in warning for warning in plan.warnings) for name in bent)
    assert tw.detect(tw.embed(table, key, plan), key).detected


def test_one_step_is_taken_unasked_only_to_spare_something_worse():
    assert names(tw.fit(pa.table(SPEED))) == []
    coarser = {"gust": random.gamma(4, 2, ROWS).round(1)}
    (planned,) = tw.fit(pa.table(coarser | SPEED | GRID)).columns
    assert (planned.name, planned.max_move) == ("speed", 0.01)


def test_the_smallest_move_is_one_that_float32_can_make(key):
    values = (6000 * EVEN**0.5).round(4)
    values[: ROWS // 5] = (500 * EVEN[: ROWS // 5]).round(4)
    plan = tw.fit(table := pa.table({"member_id": values.astype("f4")}))
    after = numbers(tw.embed(table, key, plan)).member_id
    # Half are red. A bin is as wide as the type's spacing, so under half of those round out of it.
    assert np.mean((after != values.astype("f4"))[values > 3000]) > 0.25
