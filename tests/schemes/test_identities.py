"""Each sum, product or set of shares that marking will break is announced, with a way out."""

import shlex

import numpy as np
import pandas as pd
import pytest

import tabwm_fast as tw
from tests.support import TABLES, real_table

ROWS = 3000
random = np.random.default_rng(0)
A, B, C, OTHER = np.round(random.lognormal(5, 1, (4, ROWS)), 2)
UNITS, RATE = random.integers(1, 30, ROWS), random.integers(0, 30, ROWS) / 100
SHARES = random.dirichlet(np.ones(5), ROWS)
RARE, FAULTY = random.random((2, ROWS)) < [[0.004], [0.03]]
# Each table, and the formula that it must be warned of.
CASES = {
    "total = net + fee": {"net": A, "fee": B, "total": A + B},
    "sales = profit + cost": {"sales": A, "profit": A - B, "cost": B},
    "d = a + b + c": {"d": (A + B + C).astype("f4"), "a": A.astype("f4"), "b": B, "c": C},
    "faulty = a + b": {"a": A, "b": B, "faulty": A + B + FAULTY * C},
    "due = fare + tip + toll": {"fare": A, "tip": B, "toll": RARE * C, "due": A + B + RARE * C},
    "sparse = a + b": {"a": np.where(RATE < 0.2, np.nan, A), "b": B, "sparse": A + B},
    "cost = price + units": {"price": A, "units": UNITS, "cost": A + UNITS},
    "total = price × units": {"price": A, "units": UNITS, "total": np.round(A * UNITS, 2)},
    "speed × hours": {"km": A, "speed": A / B, "hours": B},
    "= 1.19 × net": {"net": A, "gross": np.round(A * 1.19, 2)},
    "(1 - discount)": {
        "price": A,
        "units": UNITS,
        "discount": RATE,
        "due": np.round(A * UNITS * (1 - RATE), 2),
    },
    "height^2": {"weight": A, "height": B, "bmi": A / B**2},
    "a + b + c + d + e = 1;": dict(zip("abcde", SHARES.T, strict=True)),
    "a + b + c + d + e = 100;": dict(zip("abcde", np.round(100 * SHARES.T, 2), strict=True)),
    "balance = the previous balance + amount": {
        "amount": A - B,
        "balance": np.cumsum(A - B).round(2),
    },
    "cancel in pairs": {"amount": np.stack([A, -A], axis=1).ravel()[:ROWS]},
}


@pytest.mark.parametrize("formula", CASES)
def test_it_is_announced_once_and_the_option_keeps_it(key, formula):
    frame = pd.DataFrame(CASES[formula]).assign(other=OTHER, id=np.arange(ROWS))
    (warning,) = tw.fit(frame).warnings
    assert formula in warning
    assert all(name in warning for name in CASES[formula])
    assert "other" not in warning
    *_, flag, names = shlex.split(warning.rpartition("add ")[2])
    assert flag == "--exclude"
    plan = tw.fit(frame, exclude=names)
    assert plan.warnings == ()
    columns = list(CASES[formula])
    assert tw.embed(frame, key, plan)[columns].equals(frame[columns])


def test_identities_that_share_a_column_share_a_warning():
    frame = pd.DataFrame({"net": A, "vat": B, "gross": A + B, "post": C, "due": A + B + C})
    first, second = tw.fit(frame.assign(x=OTHER, y=OTHER * UNITS, n=UNITS)).warnings
    assert "gross = net + vat and due = gross + post" in first
    assert second.endswith("--exclude x,y")


@pytest.mark.parametrize("with_total", [False, True])
def test_a_sum_of_very_many_columns(with_total):
    own = np.random.default_rng(1)
    parts = own.lognormal(size=(400, 150)) if with_total else own.dirichlet(np.ones(150), 400)
    total = [parts.sum(axis=1)] * with_total
    (warning,) = tw.fit(
        np.column_stack([own.random((400, 7)), parts, *total, own.random(400)])
    ).warnings
    assert warning.endswith("--exclude " + ",".join(map(str, range(7, 157 + with_total))))


def test_an_identity_in_a_wide_table():
    values = np.random.default_rng(2).lognormal(size=(300, 400))
    values[:, 310] = values[:, 300] * values[:, 305]
    (warning,) = tw.fit(values).warnings
    assert "310 = 300 × 305" in warning


@pytest.mark.parametrize("rows", [12, 40, 3000])
@pytest.mark.parametrize("noise", [1e-3, 0.05, 10])
def test_columns_that_merely_go_together_get_no_warning(rows, noise):
    own = np.random.default_rng(rows)
    values = 1e4 * (5 + own.normal(size=(rows, 1)) + noise * own.normal(size=(rows, 25)))
    assert not [w for w in tw.fit(values.round(2)).warnings if "will break" in w]


@pytest.mark.parametrize("name", TABLES)
def test_these_real_tables_have_none(name):
    assert tw.fit(real_table(name)).warnings == ()


def close_columns(kind, seed):
    random = np.random.default_rng(seed)
    if kind == "bars":
        chance = (0.02, 0.1, 0.33)[seed % 3]
        moves = random.choice([-1, 0, 1], (ROWS, 4), p=[chance, 1 - 2 * chance, chance])
        ticks = 9000 + 20 * np.arange(ROWS)[:, None] // 100 + moves.cumsum(axis=1)
        return np.stack([ticks[:, 0], ticks.max(axis=1), ticks.min(axis=1), ticks[:, 3]], 1) / 100
    room = 21 + 3 * np.sin(np.arange(ROWS) / 200)[:, None]
    probes = (
        room + random.normal(0, 0.2, 4) + random.normal(0, (0.01, 0.03, 0.06)[seed % 3], (ROWS, 4))
    )
    return probes.round(1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["bars", "probes"])
def test_columns_that_only_lie_close_together_obey_nothing(kind, seed):
    plan = tw.fit(close_columns(kind, seed), one_step=True)
    assert plan.columns
    assert [warning for warning in plan.warnings if "will break" in warning] == []


def test_close_columns_may_still_obey_something():
    bid = (90 + 20 * SHARES[:, 0]).round(2)
    ask = (bid + 0.01 * (5 + UNITS % 5)).round(2)
    frames = {
        "mid": pd.DataFrame({"bid": bid, "ask": ask, "mid": (bid + ask) / 2}),
        "273.15": pd.DataFrame({"celsius": A, "kelvin": (A + 273.15).round(1)}),
    }
    for word, frame in frames.items():
        warnings = tw.fit(frame, one_step=True).warnings
        assert any("will break" in warning and word[:3] in warning for warning in warnings)
