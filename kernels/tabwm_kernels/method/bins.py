"""The one bin function that embedding and detection share."""

import numpy as np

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
