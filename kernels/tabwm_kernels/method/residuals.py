"""Compare a suspect with the original: match their rows by hash, and add up their differences."""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, Ints, reads, writes
from tabwm_kernels.intrinsics import BLOCK, stack_block
from tabwm_kernels.jit import kernel, unsigned
from tabwm_kernels.method.rule import position_of, slot_of

_FNV_START, _FNV_PRIME, _SPACE = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3), 32


@kernel(out=writes("uint64"))
def hash_texts(data: Bytes, starts: Ints, ends: Ints, out: Array) -> None:
    """FNV-1a of each cell, without the spaces around it."""
    for cell in range(len(starts)):
        start, end, state = starts[cell], ends[cell], _FNV_START
        while start < end and data[start] == _SPACE:
            start += 1
        while start < end and data[end - 1] == _SPACE:
            end -= 1
        for at in range(start, end):
            state = (state ^ np.uint64(data[unsigned(at)])) * _FNV_PRIME
        out[cell] = state


@kernel(
    ordered=reads("uint64"), wanted=reads("uint64"), firsts=writes("int64"), counts=writes("int64")
)
def look_up(
    ordered: Array, buckets: Ints, shift: np.uint64, wanted: Array, firsts: Ints, counts: Ints
) -> None:
    """Where each wanted hash begins among the `ordered` ones, and how often it is there.

    Those whose top bits, after the `shift`, are `b` lie from `buckets[b]` to `buckets[b + 1]`.
    """
    for i in range(len(wanted)):
        bucket = np.int64(wanted[i] >> shift)
        at, end = buckets[bucket], buckets[bucket + 1]
        while at < end and ordered[unsigned(at)] < wanted[i]:
            at += 1
        low, high = at, end
        while low < high:  # A key may repeat very often.
            middle = (low + high) // 2
            if ordered[unsigned(middle)] == wanted[i]:
                low = middle + 1
            else:
                high = middle
        firsts[i], counts[i] = at, low - at


# The variance of a move, in widths squared. A residual fades beyond three deviations.
_OF_A_MOVE, _FADES_FROM = 0.25, 3.0**2
STRETCHES = 32


@kernel(sums=writes("float64", 2))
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
