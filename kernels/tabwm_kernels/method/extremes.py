"""The smallest and largest stored value in each run of cells, exactly, for a file's statistics.

Each value becomes an integer that sorts as it does, since integer comparisons vectorise and floats'
do not. A run that has nothing but NaN gives NaN.
"""

from typing import Any

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Ints, reads, writes
from tabwm_kernels.intrinsics import (
    either,
    items_at,
    load_word,
    prefer_wide_vectors,
    store_word,
    word_at,
)
from tabwm_kernels.jit import helper, kernel, routine
from tabwm_kernels.method.kinds import FLOAT16, INT128, ITEM_SIZES, UINT8

_LOWEST, _HIGHEST = -(1 << 63), (1 << 63) - 1
# The bits of infinity in each float type, at the top of a word.
_INFINITIES = np.array([0x7FF << 52, 0xFF << 55, 0x1F << 58])


@helper
def _sortable(word: Any, magnitude: Any, sign: Any) -> Any:
    """Applied twice, this gives the word back.

    `magnitude` has all bits but the sign for a float, and `sign` that bit for an unsigned integer.
    """
    return word ^ sign ^ (magnitude if word < 0 else 0)


@helper
def _scan(words: Array, shift: int, masks: Any, dtype: Any) -> tuple[int, int]:
    """The vectorised loop. It works in words of `dtype`, which are `shift` bits short of 64."""
    magnitude, sign, infinity = (
        dtype(masks[0] >> shift),
        dtype(masks[1] >> shift),
        dtype(masks[2] >> shift),
    )
    low = top = dtype(_HIGHEST >> shift)
    high = bottom = dtype(_LOWEST >> shift)
    for i in range(len(words)):
        key = dtype(_sortable(words[i], magnitude, sign))
        is_number = dtype(words[i] & magnitude) <= infinity
        low = min(low, either(is_number, key, top))
        high = max(high, either(is_number, key, bottom))
    return int(np.int64(low)) << shift, int(np.int64(high)) << shift


@routine
def _scan_any(raw: Bytes, size: int, uses: Array, masks: Any) -> tuple[int, int, int, int]:
    """The slow loop, for any size and for unused entries. It also gives 128 bits' low words."""
    low = low_rest = _HIGHEST
    high = high_rest = _LOWEST
    for i in range(len(raw) // size):
        word = (
            load_word(raw, 16 * i + 8) if size == 16 else word_at(raw, i * size) << (64 - 8 * size)
        )
        rest = load_word(raw, 16 * i) ^ _LOWEST if size == 16 else 0
        if word & masks[0] > masks[2] or (len(uses) and not uses[i]):
            continue
        key = _sortable(word, masks[0], masks[1])
        if key < low or (key == low and rest < low_rest):
            low, low_rest = key, rest
        if key > high or (key == high and rest > high_rest):
            high, high_rest = key, rest
    return low, low_rest, high, high_rest


@routine
def _store(key: int, rest: int, size: int, masks: Any, out: Bytes) -> None:
    word = _sortable(key, masks[0], masks[1])
    if size == 16:
        store_word(out, 0, rest ^ _LOWEST)
        store_word(out, 8, word)
    else:
        for byte in range(size):
            out[byte] = word >> 8 * (8 - size + byte)


@helper
def _count_unused(uses: Array) -> int:
    unused = np.uint32(0)
    for i in range(len(uses)):
        unused = np.uint32(unused + (uses[i] == 0))
    return int(unused)


@kernel(
    uses=reads("uint32"), smallest=writes("uint8"), largest=writes("uint8"), used=writes("int64")
)
def find_extremes(
    raw: Bytes,
    starts: Ints,
    edges: Ints,
    kind: int,
    uses: Array,
    smallest: Bytes,
    largest: Bytes,
    used: Ints,
) -> None:
    """The first arguments are those of `CellRuns`. Only cells in use count; `used` has how many."""
    prefer_wide_vectors()
    size, is_float = ITEM_SIZES[kind], kind <= FLOAT16
    infinity = _INFINITIES[kind] if is_float else 0
    masks = _HIGHEST if is_float else 0, _LOWEST if kind >= UINT8 else 0, infinity
    for run in range(len(starts)):
        count, low_rest, high_rest = edges[run + 1] - edges[run], 0, 0
        used[run] = count - _count_unused(uses[edges[run] : edges[run + 1]])
        if used[run] < count or size < 4 or kind == INT128:
            own = raw[starts[run] : starts[run] + count * size]
            low, low_rest, high, high_rest = _scan_any(own, size, uses[edges[run] :], masks)
        elif size == 8:
            low, high = _scan(items_at(raw, starts[run], count, np.int64), 0, masks, np.int64)
        else:
            low, high = _scan(items_at(raw, starts[run], count, np.int32), 32, masks, np.int32)
        _store(low, low_rest, size, masks, smallest[run * size :])
        _store(high, high_rest, size, masks, largest[run * size :])
