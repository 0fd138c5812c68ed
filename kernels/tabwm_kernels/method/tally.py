"""The detect kernel: a histogram of the bins. It needs no key."""

import numpy as np
from numba import carray

from tabwm_kernels.jit import (
    BYTES_IN,
    FLOAT,
    FLOATS_IN,
    INT,
    Bytes,
    Floats,
    Ints,
    kernel,
    writes,
)
from tabwm_kernels.machine import BLOCK, stack_block
from tabwm_kernels.method.bins import position_of, slot_of
from tabwm_kernels.method.kinds import ITEM_SIZES, fetch_ahead, load_block

SIGNATURE = (BYTES_IN, BYTES_IN, INT, INT, FLOAT, FLOATS_IN, FLOATS_IN, writes(INT, 2))


@kernel(*SIGNATURE)
def tally_serial(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    origins: Floats,
    widths: Floats,
    counts: Ints,
) -> None:
    """Add the cells to one row of `counts` per grid. A row's last entry is scrap."""
    values = carray(stack_block(np.float64), BLOCK)
    slots = carray(stack_block(np.uint32), BLOCK)
    item_size = ITEM_SIZES[kind]
    count, bins = len(raw) // item_size, counts.shape[1] - 1
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        load_block(raw, validity, first_bit, kind, unit, start, values[:size])
        values[size:] = 0.0
        for grid in range(len(widths)):
            origin, width = origins[grid], widths[grid]
            for i in range(BLOCK):
                index = np.floor(position_of(values[i], origin, width))
                slots[i] = slot_of(values[i], index, bins, 0.0)
            for group in range(BLOCK // 8):
                fetch_ahead(raw, item_size, start + 8 * group)
                for i in range(8):
                    counts[grid, slots[8 * group + i]] += 1
