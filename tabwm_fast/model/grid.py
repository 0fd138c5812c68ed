"""Grids of bins, and the ladder: a fixed list of widths, so that the key alone finds a grid."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

LADDER_PERIOD = 4096
MAX_PERIOD = 1_000_000
DEFAULT_M = 1000
# Widths stay where their reciprocals and multiples are ordinary floats.
MIN_WIDTH, MAX_WIDTH = 1e-290, 1e290

# An irrational offset keeps decimal values off the bins' edges.
_OFFSET = math.sqrt(2) - 1


class Grid(NamedTuple):
    origin: float
    width: float
    period: int


@cache
def rung_width(rung: int) -> float:
    """The ladder's widths are {1, 2, 5} x 10^k; rung 0 is 1."""
    return float(f"{(1, 2, 5)[rung % 3]}e{rung // 3}")


def rung_at_most(width: float) -> int:
    width = min(max(width, MIN_WIDTH), MAX_WIDTH)
    rung = math.floor(3 * math.log10(width)) + 1
    while rung_width(rung) > width:
        rung -= 1
    return rung


def grid_of_width(width: float) -> Grid:
    """The ladder scheme's grid. Its width is a rung, or else one tick such as 0.25."""
    return Grid(-_OFFSET * width, width, LADDER_PERIOD)


def ladder_grid(rung: int) -> Grid:
    return grid_of_width(rung_width(rung))


def is_ladder_grid(grid: Grid) -> bool:
    return grid == grid_of_width(grid.width)


def in_other_unit(width: float, power: int) -> float:
    """The width times 10^power, computed in decimal so that no rounding error is added."""
    digits, exponent = f"{width:.14e}".split("e")
    return float(f"{digits}e{int(exponent) + power}")


def is_change_of_unit(decades: Any) -> Any:
    """For the log10 of a ratio of widths: whether a change of unit could explain that ratio."""
    return abs(decades - np.rint(decades)) <= 1e-9
