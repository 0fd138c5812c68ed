"""Round moved doubles to their column's significant digits."""

from fractions import Fraction

import numpy as np

from tabwm_kernels.arrays import Array, Floats, reads, writes
from tabwm_kernels.jit import helper, kernel
from tabwm_kernels.method.rule import position_of

_REACH = 290
_EXACT_POWERS = [Fraction(10) ** exponent for exponent in range(-_REACH, _REACH + 1)]
# Each power of ten as the nearest double, and what that leaves over.
POWERS = np.array([(float(p), float(p - Fraction(float(p)))) for p in _EXACT_POWERS])


@helper
def _halves(value: float) -> tuple[float, float]:
    scaled = value * (2.0**27 + 1.0)
    high = scaled - (scaled - value)
    return high, value - high


@helper
def _decimal(whole: float, exponent: int, powers: Floats) -> float:
    """The double that `whole` × 10^exponent is read as, by Dekker's exact product."""
    power, rest = powers[_REACH + exponent, 0], powers[_REACH + exponent, 1]
    product, (a, b), (c, d) = whole * power, _halves(whole), _halves(power)
    return float(product + (a * c - product + a * d + b * c + b * d + whole * rest))


@helper
def _neighbours(size: float, digits: int, powers: Floats) -> tuple[float, float]:
    """The nearest values of so many digits, below and above."""
    binary = int(np.float64(size).view(np.int64) >> 52) - 1023
    decade = (binary * 78913) >> 18  # Times log10(2): right, or one too low.
    if abs(decade) > _REACH - 20:
        return size, size
    decade += size >= powers[_REACH + decade + 1, 0]
    exponent = decade - digits + 1
    whole = np.rint(size * powers[_REACH - exponent, 0])
    nearest = _decimal(whole, exponent, powers)
    other = _decimal(whole + np.sign(size - nearest), exponent, powers)
    return min(nearest, other), max(nearest, other)


@helper
def _clears(before: float, after: float, max_move: float, barriers: Floats) -> bool:
    floor, ceiling, minimum, maximum = barriers[0], barriers[1], barriers[2], barriers[3]
    clear = (abs(after - before) <= max_move) & (abs(after) > floor) & (abs(after) <= ceiling)
    clear &= ((before < minimum) == (after < minimum)) & ((before > maximum) == (after > maximum))
    for spike in range(4, len(barriers)):
        clear &= after != barriers[spike]
    return bool(clear)


@kernel(afters=writes("float64"), uses=reads("uint32"), powers=reads("float64", 2))
def keep_digits(
    befores: Floats,
    afters: Floats,
    uses: Array,
    digits: int,
    is_bound: int,
    origin: float,
    width: float,
    max_move: float,
    barriers: Floats,
    powers: Floats,
) -> tuple[int, int]:
    """Returns how many cells are back at their old value, and how many left their green bin.

    `barriers` holds the floor, the ceiling, the minimum, the maximum and the spikes.
    """
    unmoved = unmarked = 0
    for i in range(len(afters)):
        before, after = befores[i], afters[i]
        if not abs(after - before) > 0.0:
            continue
        size, green = abs(after), np.floor(position_of(after, origin, width))
        below, above = _neighbours(size, digits, powers)
        if is_bound:
            # Rounding back towards the old value never decreases, so order still survives.
            back = max(below, abs(before)) if size > abs(before) else min(above, abs(before))
            result = np.copysign(back, after)
        else:
            result, nearer = before, size - below < above - size
            for choice in (above, below) if nearer else (below, above):
                choice = np.copysign(choice, after)
                is_green = np.floor(position_of(choice, origin, width)) == green
                if is_green and _clears(before, choice, max_move, barriers):
                    result = choice
        afters[i] = result
        times = uses[i] if len(uses) else 1
        unmoved += times * (result == before)
        unmarked += times * (np.floor(position_of(result, origin, width)) != green)
    return unmoved, unmarked
