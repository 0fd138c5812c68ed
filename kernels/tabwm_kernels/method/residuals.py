"""Add up how a suspect differs from the original, by where each original value lies."""

import numpy as np

from tabwm_kernels.jit import FLOAT, FLOATS_IN, Array, Floats, kernel, unsigned, writes
from tabwm_kernels.machine import BLOCK, stack_block
from tabwm_kernels.method.bins import position_of, slot_of

# The variance of a move, in widths squared. A residual fades beyond three deviations.
_OF_A_MOVE, _FADES_FROM = 0.25, 3.0**2
STRETCHES = 32


@kernel(FLOATS_IN, FLOATS_IN, FLOAT, FLOAT, *[FLOATS_IN] * 5, writes(FLOAT, 2))
def add_residuals(
    original: Floats,
    suspect: Floats,
    factor: float,
    offset: float,
    starts: Floats,
    noise: Floats,
    origins: Floats,
    widths: Floats,
    floors: Floats,
    sums: Array,
) -> None:
    """`sums` has a row for each grid: an entry for each half bin, and one of scrap.

    A residual is divided by its variance. `noise` has a deviation for each of the `STRETCHES`
    stretches of values, which begin at `starts`.
    """
    values, residuals = stack_block(np.float64), stack_block(np.float64)
    deviations, weighed = stack_block(np.float64), stack_block(np.float64)
    slots, half_bins = stack_block(np.uint32), sums.shape[1] - 1
    for start in range(0, len(original), BLOCK):
        size = min(BLOCK, len(original) - start)
        for i in range(size):
            values[i] = value = original[unsigned(start + i)]
            residuals[i] = (suspect[unsigned(start + i)] - offset) / factor - value
            stretch, step = 0, STRETCHES // 2
            while step:
                stretch += step * (starts[unsigned(stretch + step)] <= value)
                step //= 2
            deviations[i] = noise[unsigned(stretch)]
        for grid in range(len(widths)):
            origin, width, floor, own = origins[grid], widths[grid], floors[grid], sums[grid]
            per_width = 1.0 / width
            for i in range(size):
                residual, deviation = residuals[i] * per_width, deviations[i] * per_width
                variance = deviation * deviation + _OF_A_MOVE
                excess = residual * residual * (1 / _FADES_FROM)
                weight = residual * variance / (variance * variance + excess * excess)
                weighed[i] = weight if abs(weight) < np.inf else 0.0
                index = np.floor(position_of(values[i], origin, width / 2))
                slots[i] = slot_of(values[i], index, half_bins, floor)
            for i in range(size):
                own[slots[i]] += weighed[i]
