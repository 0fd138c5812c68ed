"""Find the grid of a rescaled column: from the gaps between its values, or by trying a key."""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, writes
from tabwm_kernels.intrinsics import stack_block
from tabwm_kernels.jit import kernel, unsigned

# How much likelier marking makes two neighbours in one bin, and in both bins of one pair.
# Neither is as extreme as in clean data, which would let one stray value rule a grid out.
_TOGETHER, _SPLIT = 1.8, 0.2
# Dense values fill a bin to its edges, where a grid that is a little off must not be blamed.
_EDGE = 1 / 32


@kernel(out=writes("float64", 2))
def weigh_gaps(lows: Floats, highs: Floats, rates: Floats, out: Array) -> None:
    """Set `out` to each grid's log likelihood ratio, without the stretch that suits it least.

    That stretch may be the one under the floor, which is never marked. Row i is for `rates[i]`
    pairs of bins to the unit. Its columns, at most `BLOCK`, are for evenly spread phases.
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


# Values are added up so many at a time. A byte holds the count of at most 255.
AT_ONCE = 8


@kernel(counts=writes("uint8"), out=writes("int64", 2))
def slide(values: Floats, rates: Floats, green: Bytes, counts: Bytes, out: Array) -> None:
    """Set `out[i]` to the most green values at `rates[i]` bins to the unit, and their shift.

    `green` has a 0 or 1 for each half bin of two periods, and `counts` has room for one period.
    """
    period = len(counts)
    for row in range(len(rates)):
        for shift in range(period):
            counts[shift] = 0
        rate = 2 * rates[row]
        for at in range(0, len(values) - AT_ONCE + 1, AT_ONCE):
            a = unsigned(int(np.floor(values[at] * rate)) % period)
            b = unsigned(int(np.floor(values[at + 1] * rate)) % period)
            c = unsigned(int(np.floor(values[at + 2] * rate)) % period)
            d = unsigned(int(np.floor(values[at + 3] * rate)) % period)
            e = unsigned(int(np.floor(values[at + 4] * rate)) % period)
            f = unsigned(int(np.floor(values[at + 5] * rate)) % period)
            g = unsigned(int(np.floor(values[at + 6] * rate)) % period)
            h = unsigned(int(np.floor(values[at + 7] * rate)) % period)
            for shift in range(period):
                s = unsigned(shift)
                early = green[a + s] + green[b + s] + green[c + s] + green[d + s]
                counts[s] += early + green[e + s] + green[f + s] + green[g + s] + green[h + s]
        most = np.uint8(0)
        for shift in range(period):
            most = max(most, counts[unsigned(shift)])
        best = 0
        while counts[unsigned(best)] != most:
            best += 1
        out[row, 0], out[row, 1] = most, best
