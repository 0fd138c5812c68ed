"""Times, places, ticks and whole numbers are marked as what they are, or not at all."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.support import numbers, reasons

ROWS = 3000
random = np.random.default_rng(0)
SCORE, EVEN = random.normal(size=ROWS), random.random(ROWS)


def marked_beside_a_score(key, **columns):
    plan = tw.fit(table := pa.table(columns | {"score": SCORE}))
    assert plan.warnings == ()
    return plan, tw.embed(table, key, plan)


TIMES = {
    "createdAt": np.round(1.7e9 + EVEN * 3e7, 3),
    "event_ts": 1.6e12 + EVEN * 1e11,
    "birth_date": -9e8 + EVEN * 1.8e9,
    "pickup": 1.7e9 + EVEN * 1e6,
    "Year": 1950 + EVEN * 70,
    "x": 1800 + np.arange(ROWS) / 12,
    "order_date": np.round(43000 + EVEN * 2000, 5),
    "day": 17000 + EVEN * 3000,
    "MJD": 58000 + EVEN * 900,
    "obs": 2458000 + EVEN * 900,
    "day_of_year": EVEN * 365,
    "time": np.arange(ROWS) * 0.0173,
}
MEASURES = {
    "revenue": 1.7e9 + EVEN * 3e7,
    "market_cap": random.lognormal(21, 0.1, ROWS),
    "response_time": random.lognormal(5, 1, ROWS),
    "lap_time": random.normal(90, 3, ROWS),
    "years": EVEN * 40,
    "close": 1900 + EVEN * 150,
    "sales_to_date": random.lognormal(9, 1, ROWS),
    "cost_per_year": 1900 + EVEN * 150,
    "lat_ms": random.lognormal(2, 0.4, ROWS),
    "long_term_rate": EVEN * 9,
    "M3Long": random.normal(0, 40, ROWS),
    "platelets": EVEN * 80,
    "latitude_band_area": EVEN * 9000,
}


@pytest.mark.parametrize("name", TIMES)
def test_a_time_is_marked_only_when_named(key, name):
    plan, _ = marked_beside_a_score(key, **{name: TIMES[name]})
    assert "dates or times" in reasons(plan)[name]
    assert [column.name for column in tw.fit(pa.table({name: TIMES[name]}), name).columns] == [name]


@pytest.mark.parametrize("name", MEASURES)
def test_what_only_sounds_or_looks_like_a_time_or_a_place(key, name):
    plan, _ = marked_beside_a_score(key, **{name: MEASURES[name]})
    assert plan.columns[0].name == name
    assert plan.columns[0].max_move > plan.columns[0].scale / 2600


@pytest.mark.parametrize("m", [1000, 10])
@pytest.mark.parametrize(
    "names",
    [
        ("lat", "long"),
        ("decimalLatitude", "decimalLongitude"),
        ("INTPTLAT", "INTPTLONG"),
        ("y_coord", "x_coord"),
    ],
)
def test_places_move_by_a_metre(key, names, m):
    table = pa.table(dict(zip(names, (EVEN * 120 - 60, np.round(SCORE * 30, 6)), strict=True)))
    marked = tw.embed(table, key, tw.fit(table, m=m))
    for name in names:
        assert 0 < np.abs(vars(numbers(marked))[name] - table[name].to_numpy()).max() <= 1e-5
    assert tw.detect(marked.slice(0, 200), key).detected


def test_places_on_a_map_move_by_a_metre_unless_the_move_is_set():
    table = pa.table({"easting": np.round(4e5 + EVEN * 2e5, 2)})
    assert 0.4 < tw.fit(table).columns[0].max_move <= 1
    assert tw.fit(table, max_shift={"easting": 50}).columns[0].max_move > 20


@pytest.mark.parametrize("values", [np.round(EVEN * 80, 4), (EVEN * 80).astype("f4")])
def test_places_too_coarse_for_that_stay_even_with_one_step(values):
    plan = tw.fit(pa.table({"lat": values, "score": SCORE}), one_step=True)
    assert "coordinates" in reasons(plan)["lat"]


@pytest.mark.parametrize(("name", "values"), [("lat", 32 + EVEN * 9), ("year", 2000 + EVEN * 9)])
def test_one_step_is_not_proposed_for_what_it_leaves_alone(name, values):
    table = pa.table({name: values.round(2), "score": SCORE})
    assert name in reasons(tw.fit(table, one_step=True))
    assert "--one-step" not in reasons(tw.fit(table))[name]


@pytest.mark.parametrize(
    ("tick", "phase", "spread", "dtype"),
    [
        (tick, phase, spread, dtype)
        for tick, phase in [(0.25, 0), (0.05, 0), (1 / 32, 0), (0.005, 0), (2.5, 0), (1, 0.99)]
        for spread in (1500, 12_000, 200_000)
        for dtype in ("f8", "f4", "decimal")
        # A float32 has too few digits left to hold the cents of the largest.
        if not (dtype == "f4" and spread > 12_000 and phase)
    ],
)
def test_values_stay_on_their_tick(key, tick, phase, spread, dtype):
    ticks = np.rint(spread * (0.2 + EVEN * 3.5))
    values = np.round(ticks * tick + phase, 5)
    if dtype == "decimal":
        cells = pa.array([Decimal(f"{value:.5f}") for value in values], pa.decimal128(14, 6))
    else:
        cells = pa.array(values.astype(dtype))
    plan, marked = marked_beside_a_score(key, price=cells)
    moved = (numbers(marked).price - phase) / tick
    assert np.abs(moved - np.rint(moved)).max() < (0.07 if dtype == "f4" else 1e-6)
    assert 1 <= np.abs(np.rint(moved) - ticks).max() <= spread / 950
    for given in (None, plan):
        leak = pa.table({"price": numbers(marked).price[:300]})
        assert tw.detect(leak, key, given).detected


def test_a_tick_is_found_in_another_unit(key):
    plan, marked = marked_beside_a_score(key, price=np.rint(EVEN * 5000) / 4)
    assert plan.columns[0].width == 0.25
    for given in (None, plan):
        assert tw.detect(pa.table({"price": numbers(marked).price * 100}), key, given).detected


def test_a_reading_may_leave_a_tick_that_is_over_the_budget(key):
    values = np.rint(EVEN * 1500) / 2000
    plan, _ = marked_beside_a_score(key, weight=values, price=values[::-1].copy())
    assert [column.name for column in plan.columns] == ["weight", "score"]


@pytest.mark.parametrize("scale", [30, 1500, 1e6])
@pytest.mark.parametrize(("decimals", "share"), [(0, 0.6), (0, 0.95), (2, 0.9)])
def test_cells_keep_the_step_that_most_of_them_have(key, scale, decimals, share):
    values = scale * (1 + 3.5 * EVEN) / 10**decimals
    usual = random.random(ROWS) < share
    values = np.where(usual, values.round(decimals), values)
    _, marked = marked_beside_a_score(key, amount=values)
    after = numbers(marked).amount
    assert np.array_equal(after == after.round(decimals), usual)
    assert (after != values)[usual].any() == (scale > 1000)
    assert tw.detect(marked.select(["amount"]), key).detected


def test_even_cents_of_a_product_are_no_step():
    totals = np.random.default_rng(1).integers(1, [[51], [10**5]], (2, 50_000)).prod(axis=0) / 100
    assert tw.fit(pa.table({"total": totals})).columns[0].kept_steps == ()


# Release d84aeae marked each of these. Every rule above would leave it without a column.
LAST_RESORTS = {
    "created": (TIMES["createdAt"], 0.001),
    "event_ts": (TIMES["event_ts"], 1000),
    "lat": (np.round(EVEN * 80, 4), 1e-4),
    "longitude": ((EVEN * 170).astype("f4"), 1e-4),
    "price": (np.rint(400 + EVEN * 800) / 4, 0.25),
    "share": (np.rint(1 + EVEN * 62) / 64, 1e-6),
}


@pytest.mark.parametrize("name", LAST_RESORTS)
def test_a_rule_is_bent_a_little_rather_than_refuse_the_table(key, name):
    values, most = LAST_RESORTS[name]
    with pytest.warns(tw.TabwmWarning, match=f"{name}' is marked because too little else"):
        marked = tw.embed(pa.table({name: values}), key)
    moves = np.abs(marked[name].to_numpy().astype(float) - values)
    assert 0 < moves.max() <= most * 1.001
    assert (moves <= 0.01 * np.abs(values)).all()
    assert tw.detect(marked, key).detected


def test_a_set_move_outranks_a_tick():
    plan = tw.fit(pa.table({"price": LAST_RESORTS["price"][0]}), max_shift={"price": 0.1})
    assert plan.columns[0].max_move <= 0.1
    assert "leave the steps of 0.25" in plan.warnings[0]


FRAMES = np.concatenate([np.arange(length) for length in (700, 400, 1000, 900)])
MINUTES = random.integers(1440, size=ROWS)
KEPT_AS_THEY_ARE = {
    "timestamp": (FRAMES / 30).astype("f4"),
    "time_s": (FRAMES + 0.3 * EVEN) / 30,
    "start_time": MINUTES / 60,
    "EventTime": MINUTES / 1440,
    "departure_time": 24 * EVEN,
    "member_id": (1000 + 9e4 * EVEN).round(2),
    "time": (24 * EVEN).round(4),
    "caseid": (1000 + 9e4 * EVEN).round(1),
    "hhpn": (1000 + 9e4 * EVEN).round() + (1 + MINUTES % 6) / 100,
    "overs": MINUTES + MINUTES[::-1] % 6 / 10,
}


@pytest.mark.parametrize("name", KEPT_AS_THEY_ARE)
def test_times_of_day_and_keys_with_a_fraction(key, name):
    plan, _ = marked_beside_a_score(key, **{name: KEPT_AS_THEY_ARE[name]})
    assert any(kind in reasons(plan)[name] for kind in ("dates or times", "ids or codes"))


@pytest.mark.parametrize(
    ("names", "x", "y", "most"),
    [
        (("POINT_X", "POINT_Y"), EVEN * 30 - 15, SCORE * 5, 1e-5),
        (("POINTX", "POINTY"), EVEN * 30 - 15, SCORE * 5, 1e-5),
        (("first", "second"), EVEN * 50 - 120, 37 + SCORE * 5, 1e-5),
        (("X", "Y"), EVEN * 50 - 120, 37 + SCORE * 5, 1e-5),
        (("stop_x", "stop_y"), EVEN * 350 - 175, SCORE * 20, 1e-5),
        (("centroidX", "centroidY"), 3e5 + EVEN * 4e5, 5e6 + SCORE * 1e5, 1),
        (("x", "y"), 3e5 + EVEN * 4e5, 5e6 + SCORE * 1e5, 1),
    ],
)
def test_two_axes_whose_values_are_places(names, x, y, most):
    plan = tw.fit(pa.table(dict(zip(names, (x.round(7), y.round(7)), strict=True))))
    assert [0.3 * most < column.max_move <= most for column in plan.columns] == [True, True]


@pytest.mark.parametrize(
    "columns",
    [
        {"x": SCORE * 9, "y": EVEN * 60},
        {"acc_x": SCORE, "acc_y": 20 + EVEN, "acc_z": SCORE[::-1] + 9},
        {"air": (20 + SCORE * 3).round(6), "damp": (40 + EVEN * 30).round(6)},
        {"gaze_x": EVEN * 1920, "gaze_y": 500 + SCORE * 100},
    ],
)
def test_axes_that_are_no_places(columns):
    for column in tw.fit(pa.table(columns)).columns:
        assert column.max_move > column.scale / 2600


@pytest.mark.filterwarnings("ignore:overflow")
def test_values_too_far_apart_for_a_histogram_are_planned():
    values = np.random.default_rng(0).uniform(-1, 1, 2000) * 1e308
    for scheme in ("ladder", "rows"):
        plan = tw.fit(pa.table({"id": np.arange(2000), "x": values}), scheme=scheme)
        assert "x" in [column.name for column in (*plan.columns, *plan.skipped)]
