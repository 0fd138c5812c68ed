"""What planning and detection ask of a column's sample: its spikes, and the steps that it is on."""

import numpy as np

from tabwm_kernels.jit import (
    FLOAT,
    FLOATS_IN,
    FLOATS_OUT,
    INT,
    INTS_OUT,
    Floats,
    Ints,
    helper,
    kernel,
    reads,
)
from tabwm_kernels.method.kinds import as_stored


@helper
def _end_of_run(ordered: Floats, start: int) -> int:
    stop = start + 1
    while stop < len(ordered) and ordered[stop] == ordered[start]:
        stop += 1
    return stop


@kernel(FLOATS_IN, INTS_OUT, FLOATS_OUT)
def split_off_spikes(
    ordered: Floats, runs_of_length: Ints, out: Floats
) -> tuple[int, int, int, float]:
    """Fill `out` with the other values, and from its end with the spikes.

    A spike is far more common than the usual value, and is 1% of the column or its extreme.
    Returns the numbers of other values, spikes and distinct values, and the chance of a tie.
    `runs_of_length` is scratch: zeros, one more than there are values.
    """
    total = len(ordered)
    distinct = non_zero = ties = start = 0
    while start < total:
        count = _end_of_run(ordered, start) - start
        runs_of_length[count] += 1
        if ordered[start] != 0.0:
            non_zero, ties = non_zero + count, ties + count * (count - 1)
        distinct, start = distinct + 1, start + count
    usual = shorter = 0
    while distinct and shorter <= (distinct - 1) // 2:
        usual += 1
        shorter += runs_of_length[usual]
    others = spikes = start = 0
    while start < total:
        stop = _end_of_run(ordered, start)
        count = stop - start
        notable = count >= total / 100 or start == 0 or stop == total
        if count >= 5 and ((notable and count >= 5 * usual) or count > 0.6 * total):
            spikes += 1
            out[total - spikes] = ordered[start]
        else:
            for i in range(count):
                out[others + i] = ordered[start + i]
            others += count
        start = stop
    return others, spikes, distinct, ties / max(float(non_zero) ** 2, 1.0)


@helper
def _count_on_step(values: Floats, per_step: float, tick: float, phase: float, kind: int) -> int:
    count = 0
    for i in range(len(values)):
        digits = np.rint((values[i] * per_step - phase) * (1.0 / tick)) * tick + phase
        # Arithmetic leaves 0.1 + 0.2 a last digit away from 0.3.
        tolerance = abs(values[i]) * 2.0**-50 if abs(digits) < 2.0**40 else 0.0
        count += abs(as_stored(digits / per_step, kind) - values[i]) <= tolerance
    return count


@kernel(FLOATS_IN, reads(FLOAT, 2), INT, INTS_OUT)
def count_on_steps(values: Floats, steps: Floats, kind: int, counts: Ints) -> None:
    """How many values lie on each step. A row of `steps` is its 10^decimals, tick and phase."""
    for i in range(len(steps)):
        counts[i] = _count_on_step(values, steps[i, 0], steps[i, 1], steps[i, 2], kind)
