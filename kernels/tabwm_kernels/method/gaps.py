"""Weigh where a grid may lie, from the gaps between neighbouring values. It needs no key."""

import numpy as np

from tabwm_kernels.jit import FLOAT, FLOATS_IN, Array, Floats, kernel, writes
from tabwm_kernels.machine import BLOCK, stack_block

# How much likelier marking makes two neighbours in one bin, and in both bins of one pair.
# Neither is as extreme as in clean data, which would let one stray value rule a grid out.
_TOGETHER, _SPLIT = 1.8, 0.2
# Dense values fill a bin to its edges, where a grid that is a little off must not be blamed.
_EDGE = 1 / 32
MOST_PHASES = BLOCK


@kernel(FLOATS_IN, FLOATS_IN, FLOATS_IN, writes(FLOAT, 2))
def weigh_gaps(lows: Floats, highs: Floats, rates: Floats, out: Array) -> None:
    """Set `out` to each grid's log likelihood ratio, without the stretch that suits it least.

    That stretch may be the one under the floor, which is never marked. Row i is for `rates[i]`
    pairs of bins to the unit, and its columns are for evenly spread phases.
    """
    phases, together, split = out.shape[1], np.log(_TOGETHER), np.log(_SPLIT)
    ending, worst = stack_block(np.float64), stack_block(np.float64)
    for row in range(len(rates)):
        total = out[row]
        for phase in range(phases):
            total[phase] = ending[phase] = worst[phase] = 0.0
        for gap in range(len(lows)):
            start, length = lows[gap] * rates[row], (highs[gap] - lows[gap]) * rates[row]
            start -= np.floor(start)
            first, last = max(0.0, 0.5 - length) + _EDGE, min(0.5, 1 - length) - _EDGE
            in_one_bin, in_both = max(1 - 2 * length, 0.0), max(last - first, 0.0)
            by_chance = np.log(1 + (_TOGETHER - 1) * in_one_bin + (_SPLIT - 1) * in_both)
            for phase in range(phases):
                low = start - phase * (1 / phases)
                low += low < 0.0
                is_together = np.floor(2 * low) == np.floor(2 * (low + length))
                is_split = (low > first) & (low < last)
                weight = together * is_together + split * is_split - by_chance
                total[phase] += weight
                ending[phase] = min(ending[phase] + weight, 0.0)
                worst[phase] = min(worst[phase], ending[phase])
        for phase in range(phases):
            total[phase] -= worst[phase]
