"""How much each green bit adds to a value's expected move."""

from functools import cache
from itertools import product

import numpy as np

from tabwm_kernels.jit import Floats

# A move depends on the bits of this many pairs on either side.
REACH = 2
# With more steps to a bin, values are as good as continuous.
_MOST_POINTS = 16


def _move(point: int, points: int, green: list[int], is_squeezed: bool) -> float:
    """In widths. `point` counts steps from the start of pair 0, and `green` lists bins."""

    def target_of(place: int) -> int:
        own = place // points
        apart = {g: abs(2 * place + 1 - (2 * g + 1) * points) for g in green}
        return min(green, key=lambda g: (apart[g], g // 2 != own // 2))

    target, place = target_of(point), (point + 0.5) / points
    if not is_squeezed:
        return 0.0 if target == point // points else target + 0.5 - place
    nearby = range((target - 1) * points, (target + 2) * points)
    catchment = [other for other in nearby if target_of(other) == target]
    landing = int((catchment.index(point) + 0.5) / len(catchment) * points)
    return target + (landing + 0.5) / points - place


@cache
def _coefficients(points: int, is_squeezed: bool) -> Floats:
    pairs = range(-REACH, REACH + 1)
    bits = np.array(list(product((0, 1), repeat=len(pairs))))
    greens = (bits + 2 * np.array(pairs)).tolist()
    moves = np.array(
        [[_move(point, points, g, is_squeezed) for point in range(2 * points)] for g in greens]
    )
    by_point = (2 * bits - 1).T @ moves / len(bits)
    return np.asarray(by_point.repeat(2, axis=1).reshape(len(pairs), 4, -1).mean(axis=2))


def coefficients(width: float, step: float, is_squeezed: bool) -> Floats:
    """Row k is for the bit of the pair `k - REACH` further on. Each half bin has a column."""
    points = min(max(width / step, 1), _MOST_POINTS) if step else _MOST_POINTS
    return _coefficients(round(points), is_squeezed)
