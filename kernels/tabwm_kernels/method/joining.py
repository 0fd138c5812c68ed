"""Match the rows of two tables by the hashes of their keys."""

import numpy as np
from numba import types

from tabwm_kernels.jit import (
    BYTES_IN,
    INTS_IN,
    INTS_OUT,
    Array,
    Bytes,
    Ints,
    kernel,
    reads,
    unsigned,
    writes,
)

_FNV_START, _FNV_PRIME, _SPACE = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3), 32
HASHES = reads(types.uint64)


@kernel(BYTES_IN, INTS_IN, INTS_IN, writes(types.uint64))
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


@kernel(HASHES, INTS_IN, types.uint64, HASHES, INTS_OUT, INTS_OUT)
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
