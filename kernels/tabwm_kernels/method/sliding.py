"""Slide some values along a key's green pattern, at many widths, and keep each best fit."""

import numpy as np

from tabwm_kernels.jit import (
    BYTES_IN,
    BYTES_OUT,
    FLOATS_IN,
    INT,
    Array,
    Bytes,
    Floats,
    kernel,
    unsigned,
    writes,
)

# Values are added up so many at a time. A byte holds the count of at most 255.
AT_ONCE = 8


@kernel(FLOATS_IN, FLOATS_IN, BYTES_IN, BYTES_OUT, writes(INT, 2))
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
