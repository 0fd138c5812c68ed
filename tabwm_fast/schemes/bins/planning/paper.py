"""The paper's scheme: its grid, its smoothness filter and its choice of m."""

import hashlib
import math

import numpy as np

from tabwm_fast.model.grid import DEFAULT_M, Grid
from tabwm_kernels.arrays import Floats

_DELTA = 0.01
_SWEEP = range(1000, 5001, 500)
_REPEATS = 5
_MOST_OUTSIDE = 0.10
# Half the width of the band that holds a fair share 99 times in 100, times sqrt(n).
_CHANCE_BAND = 2.576 / 2


def paper_grid(origin: float, width: float, m: int, decimals: int | None) -> Grid:
    """On a step, a bin holds a whole number of steps and its edges fall between two."""
    if decimals is None:
        return Grid(origin, width, m)
    per_step = 10**decimals
    points = max(1, math.floor(width * per_step + 1e-9))
    return Grid((round(origin * per_step) - 0.5) / per_step, points / per_step, m)


def _times_inside(normalised: Floats, m: int, repeats: int, delta: float) -> int:
    """For how many of `repeats` random green lists the green share is within delta of a half."""
    bins = np.floor((normalised - np.floor(normalised)) * 2 * m).astype(np.int64)
    counts = np.bincount(bins % (2 * m), minlength=2 * m)
    stream = hashlib.shake_256(b"tabwm smoothness %d" % m).digest(repeats * m)
    second_is_green = np.frombuffer(stream, np.uint8).reshape(repeats, m) & 1
    green = counts[0::2].sum() + second_is_green @ (counts[1::2] - counts[0::2])
    return int(np.sum(np.abs(green / len(normalised) - 0.5) <= delta))


def choose_m(normalised: Floats, m: int) -> int | None:
    """The m at which the column is smoothest, or None if it is not smooth.

    The paper's sweep applies to its own m; any other m is tried as often, and kept.
    """
    candidates = list(_SWEEP) if m == DEFAULT_M else [m]
    trials = _REPEATS * len(_SWEEP)
    # Below 16,600 values, chance alone would put a smooth column outside the paper's band.
    delta = max(_DELTA, _CHANCE_BAND / math.sqrt(len(normalised)))
    inside = [_times_inside(normalised, c, trials // len(candidates), delta) for c in candidates]
    if trials - sum(inside) > _MOST_OUTSIDE * trials:
        return None
    return candidates[int(np.argmax(inside))]
