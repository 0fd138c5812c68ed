"""What planning and detection ask of a column: its range, and the steps that it is on."""

import math

import numpy as np

from tabwm_kernels.jit import (
    BYTES_IN,
    FLOAT,
    FLOATS_IN,
    INT,
    INTS_IN,
    INTS_OUT,
    Array,
    Bytes,
    Floats,
    Ints,
    helper,
    kernel,
    reads,
    writes,
)
from tabwm_kernels.machine import BLOCK, either, stack_block
from tabwm_kernels.method.kinds import ITEM_SIZES, as_stored, fetch_ahead, load_block
from tabwm_kernels.method.rule import CELLS


@kernel(BYTES_IN, *CELLS[1:], INTS_IN, writes(FLOAT, 2))
def find_ranges(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    edges: Ints,
    out: Floats,
) -> None:
    """Of the cells between each two edges: the number of finite ones, the least, the greatest."""
    values, lows, highs = stack_block(np.float64), stack_block(np.float64), stack_block(np.float64)
    item_size = ITEM_SIZES[kind]
    for run in range(len(out)):
        finite, low, high, own = 0, math.inf, -math.inf, raw[: edges[run + 1] * item_size]
        for i in range(BLOCK):
            lows[i], highs[i] = low, high
        for start in range(edges[run], edges[run + 1], BLOCK):
            for ahead in range(start, start + BLOCK, 8):
                fetch_ahead(raw, item_size, ahead)
            for i in range(load_block(own, validity, first_bit, kind, unit, start, values)):
                is_finite = abs(values[i]) < math.inf
                lows[i] = either(is_finite & (values[i] < lows[i]), values[i], lows[i])
                highs[i] = either(is_finite & (values[i] > highs[i]), values[i], highs[i])
                finite += is_finite
        for i in range(BLOCK):
            low, high = min(low, lows[i]), max(high, highs[i])
        out[run, 0], out[run, 1], out[run, 2] = finite, low, high


@helper
def count_on_step(values: Floats, per_step: float, tick: float, phase: float, kind: int) -> int:
    count = 0
    for i in range(len(values)):
        digits = np.rint((values[i] * per_step - phase) * (1.0 / tick)) * tick + phase
        # Arithmetic leaves 0.1 + 0.2 a last digit away from 0.3.
        tolerance = abs(values[i]) * 2.0**-50 if abs(digits) < 2.0**40 else 0.0
        count += abs(as_stored(digits / per_step, kind) - values[i]) <= tolerance
    return count


@kernel(FLOATS_IN, reads(FLOAT, 2), INT, INTS_OUT, brief=True)
def count_on_steps(values: Floats, steps: Floats, kind: int, counts: Ints) -> None:
    """How many values lie on each step. A row of `steps` is its 10^decimals, tick and phase."""
    for i in range(len(steps)):
        counts[i] = count_on_step(values, steps[i, 0], steps[i, 1], steps[i, 2], kind)
