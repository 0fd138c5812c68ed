"""The kernels on 50 million values, against the least that any code could do with them."""

from functools import partial

import numba
import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from bench.data import SCALE
from tabwm_fast.arrow.cells import cells_of, from_numpy
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.job import available_threads
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.marker import keyed_plan
from tabwm_kernels.method import dispatch

COUNT, LOOP_COUNT = int(5e7 * SCALE), 100_000


def decimals(values):
    cents = np.rint(values * 1e5).astype(np.int64)
    words = np.stack([cents, cents >> 63], axis=1)
    return pa.Array.from_buffers(pa.decimal128(15, 2), len(values), [None, pa.py_buffer(words)])


KINDS = {
    "float64": lambda values: from_numpy(values.copy()),
    "float32": lambda values: from_numpy(values.astype(np.float32)),
    "stepped floats": lambda values: from_numpy(np.round(values * 1000, 2)),
    "decimal64": lambda values: from_numpy(
        np.rint(values * 1e5).astype(np.int64), None, pa.decimal64(15, 2)
    ),
    "decimal128": decimals,
    "nulls": lambda values: from_numpy(
        values.copy(), np.random.default_rng(1).random(len(values)) > 0.1
    ),
}


@numba.njit(parallel=True)
def multiply(values):
    for i in numba.prange(len(values)):
        values[i] *= 1.0000001


@numba.njit(parallel=True, fastmath=True)
def add_up(values):
    total = 0.0
    for i in numba.prange(len(values)):
        total += values[i]
    return total


def in_numpy(values, green, width, random):
    position = values / width
    index = np.floor(position).astype(np.int64)
    red = np.flatnonzero(~green[index % len(green)])
    side = np.where(position[red] - index[red] < 0.5, -1, 1)
    side = np.where(green[(index[red] + side) % len(green)], side, -side)
    values[red] = (index[red] + side + random.random(len(red))) * width


def in_a_loop(values, green, width, random):
    for i, value in enumerate(values):
        index = int(value // width)
        if not green[index % len(green)]:
            side = -1 if value / width - index < 0.5 else 1
            side = side if green[(index + side) % len(green)] else -side
            values[i] = (index + side + random.random()) * width


@pytest.fixture(scope="module")
def values():
    return np.random.default_rng(0).standard_normal(COUNT)


def rule_and_cells(array, key, is_bound):
    table = pa.table(dict.fromkeys("xy" if is_bound else "x", array))
    plan = tw.fit(table, together=[["x", "y"]] * is_bound)
    rule = keyed_plan(key, plan, DriftMonitor()).bind(columns_of(table.schema)).cell_rules()[0]
    return rule, cells_of(array, rule.number)


def on_fresh(benchmark, work, buffer, count, rounds=15):
    """Marked values would not move again, so each round starts from the unmarked ones."""
    unmarked = buffer.copy()
    benchmark.extra_info["values"] = count
    benchmark.pedantic(
        work, setup=lambda: np.copyto(buffer, unmarked), rounds=rounds, warmup_rounds=1
    )


@pytest.mark.parametrize("name", ["sum", "multiply"])
def test_floor(benchmark, values, name):
    numba.set_num_threads(available_threads())
    own, peer = values.copy(), add_up if name == "sum" else multiply
    on_fresh(benchmark, lambda: peer(own), own, COUNT)


@pytest.mark.parametrize("name", ["embed", "squeeze", "tally"])
@pytest.mark.parametrize("kind", KINDS)
def test_kernel(benchmark, values, key, kind, name):
    rule, cells = rule_and_cells(KINDS[kind](values), key, is_bound=name == "squeeze")
    origin, width, period = rule.planned.grid
    threads, grid = available_threads(), (np.array([origin]), np.array([width]), period)
    work = {
        "embed": lambda: rule.apply(cells, threads),
        "squeeze": lambda: rule.apply(cells, threads),
        "tally": lambda: dispatch.tally(cells, *grid, threads),
    }
    on_fresh(benchmark, work[name], cells.raw, COUNT)


@pytest.mark.parametrize("name", ["NumPy", "loop"])
def test_plain(benchmark, values, name):
    """Neither checks the rules on what a move may do."""
    peer, count = (in_numpy, COUNT // 10) if name == "NumPy" else (in_a_loop, LOOP_COUNT)
    random, own = np.random.default_rng(0), values[:count].copy()
    second = random.random(1000) < 0.5
    green = np.stack([~second, second], axis=1).ravel()
    on_fresh(benchmark, lambda: peer(own, green, 0.0005, random), own, len(own), rounds=3)


@pytest.mark.parametrize("given", ["plan", "no plan"])
def test_in_place(beside, values, key, given):
    numba.set_num_threads(available_threads())
    own, plan = values.copy(), tw.fit(values) if given == "plan" else None
    fresh = partial(np.copyto, own, values)
    beside(lambda: tw.embed(own, key, plan, inplace=True), lambda: multiply(own), 15, fresh, fresh)
