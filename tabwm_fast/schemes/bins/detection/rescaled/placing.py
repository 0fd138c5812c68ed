"""Where a column's values lie in a key's green pattern, and the rescaling that this implies."""

import math
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.grid import Grid, ladder_grid, rung_at_most
from tabwm_fast.model.sampling import spread
from tabwm_kernels.jit import Array, Floats, Ints

# Polishing halves the step of the rate in each round, and moves by this share of a bin.
SHIFTS_IN_A_BIN, _STEPS, _MOST_VALUES = 16, np.arange(-4, 5), 2048


class Placing(NamedTuple):
    """The value `anchor` lies `position` bins into the pattern, and a unit holds `rate` bins."""

    anchor: float
    rate: float
    position: float

    def bins(self, values: Floats) -> Ints:
        return np.floor(self.position + (values - self.anchor) * self.rate).astype(np.int64)

    def near(self, values: Floats, reach: float) -> Floats:
        return values[np.abs(values - self.anchor) <= reach]


def leaning(bins: Ints, period: int) -> Array:
    """For each pair: 1 if its second bin holds more, -1 if its first does, and else 0."""
    counts = np.bincount(bins % (2 * period), minlength=2 * period)
    return np.asarray(np.sign(counts[1::2] - counts[0::2]), np.float32)


def green_bins(signs: Array) -> Array:
    return np.stack([signs < 0, signs > 0], axis=1).ravel()


def polished(placing: Placing, values: Floats, green: Array, reach: float, rounds: int) -> Placing:
    """Each round looks twice as far. The rate moves by multiples of 1 / (8 × that reach)."""
    for _ in range(rounds):
        near = placing.near(values, reach := 2 * reach)
        near = near[spread(len(near), _MOST_VALUES)] - placing.anchor
        rates = placing.rate + _STEPS / (8 * reach)
        positions = placing.position + _STEPS / SHIFTS_IN_A_BIN
        bins = np.floor(rates[:, None, None] * near + positions[:, None]).astype(np.int64)
        counts = green[bins % len(green)].sum(axis=2)
        # Of those that do as well, the nearest.
        nearest = counts - (_STEPS[:, None] ** 2 + _STEPS**2) / 64
        row, column = np.unravel_index(nearest.argmax(), counts.shape)
        placing = Placing(placing.anchor, float(rates[row]), float(positions[column]))
    return placing


def nearest_rung(width: float) -> Grid:
    rungs = (ladder_grid(rung_at_most(width) + up) for up in (0, 1))
    return min(rungs, key=lambda grid: abs(math.log(grid.width / width)))


def rescaling(
    placing: Placing, grid: Grid, centres: tuple[float, float] | None
) -> tuple[float, float]:
    """The factor and the offset. The pattern repeats, so the offset has many answers.

    The one taken maps the first of the `centres` nearest to the second, or else is nearest to 0.
    """
    factor = 1 / (placing.rate * grid.width)
    offset = placing.anchor - factor * (grid.origin + placing.position * grid.width)
    before, now = centres or (0.0, 0.0)
    lap = factor * 2 * grid.period * grid.width
    return factor, offset + lap * round((now - factor * before - offset) / lap)
