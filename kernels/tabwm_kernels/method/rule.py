"""The bin that a value lies in, and the numbers that say how one column is marked."""

import numpy as np

from tabwm_kernels.arrays import Floats
from tabwm_kernels.jit import helper

# Below this, float64 arithmetic on bin and step numbers is exact, with bits to spare.
EXACT = 2.0**50


@helper
def position_of(value: float, origin: float, width: float) -> float:
    """The value's distance from the origin, in widths. Its floor is the bin."""
    return (value - origin) * (1.0 / width)


@helper
def low_bits(whole: float) -> int:
    """Adding 1.5 * 2^52 leaves a whole number in the low bits of the float."""
    return int(np.float64(whole + 1.5 * 2.0**52).view(np.int64))


@helper
def slot_of(value: float, index: float, bins: int, floor: float) -> int:
    """Bin `index` modulo `bins`; or `bins` for NaN, up to the floor, or too far to be exact."""
    usable = (abs(value) > floor) & (abs(index) < EXACT)
    if bins & (bins - 1):
        index -= np.floor((index + 0.5) * (1.0 / bins)) * bins
    slot = low_bits(index) & (0xFFFFFFFF if bins & (bins - 1) else bins - 1)
    return int(slot) if usable else bins


# Positions in a rule. Step number k is the value (k * TICK + PHASE) / PER_STEP. POINTS is the
# number of steps in a bin, or 0 for a column without a step. FIRST_POINT is the lowest in bin 0.
ORIGIN, WIDTH, POINTS, FIRST_POINT, PER_STEP, TICK, PHASE, SPARE_DIGITS = range(8)
# REACH is the largest size that the stored type holds.
MAX_MOVE, FLOOR, MINIMUM, MAXIMUM, REACH = range(8, 13)
# The squeeze alone: its group's narrowest float type, and how far that may round a value.
GROUP_KIND, ROUNDING = range(13, 15)
# The redraw alone: whether a value beyond the range moves only towards it; the size at which a band
# ends; and the range beyond which a whole number is a code.
INWARD, CEILING, CODES_BELOW, CODES_ABOVE = range(15, 19)
# New values are rounded as this kind stores them, and then to multiples of 1 / PRINTED, if not 0.
# An old value lies on a kept step if it is within this share of itself.
ROUNDS_AS, PRINTED, ON_STEP_WITHIN = range(19, 22)
# The rule ends in KEPT_COUNT kept steps, of three numbers each, and then the redraw's spikes.
KEPT_COUNT, KEPT = range(22, 24)


@helper
def step_number(value: float, per_step: float, tick: float, phase: float) -> float:
    return float(np.rint(value * (per_step / tick) - phase / tick))


@helper
def storing(rule: Floats, kind: int) -> tuple[int, float, int]:
    return kind, rule[PER_STEP], int(rule[SPARE_DIGITS])


@helper
def kept_step(rule: Floats, number: int) -> tuple[float, float, float]:
    at = KEPT + 3 * number
    return rule[at], rule[at + 1], rule[at + 2]
