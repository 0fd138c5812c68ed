"""Blocks of stored numbers to and from float64, so that every type shares one method.

A null loads as NaN. No value ever moves to zero, so a zero to store means "stay".
"""

import math

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats
from tabwm_kernels.intrinsics import (
    BLOCK,
    either,
    items_at,
    load_byte,
    prefer_wide_vectors,
    prefetch,
    stack_block,
)
from tabwm_kernels.jit import helper, routine, unsigned

FLOAT64, FLOAT32, FLOAT16 = range(3)
INT8, INT16, INT32, INT64, INT128, UINT8, UINT16, UINT32, UINT64 = range(3, 12)
ITEM_SIZES = np.array([8, 4, 2, 1, 2, 4, 8, 16, 1, 2, 4, 8])
# A block's cells are numbered in a byte.
assert BLOCK <= 256


@helper
def _load(values: Array, out: Floats) -> None:
    for i in range(len(values)):
        out[i] = values[i]


@helper
def _load_wide(words: Array, out: Floats) -> None:
    for i in range(len(words) >> 1):
        low, high = words[2 * i], words[2 * i + 1]
        out[i] = np.float64(high - (low >> 63)) * 2.0**64 + np.float64(low)


@helper
def _load_rare(raw: Bytes, at: int, count: int, kind: int, out: Floats) -> None:
    """One slow loop serves the kinds that are seldom marked, and is quick to compile."""
    size = ITEM_SIZES[kind]
    for i in range(count):
        word = 0
        for byte in range(size):
            word |= load_byte(raw, at + i * size + byte) << (8 * byte)
        if kind == FLOAT16:
            exponent, fraction = (word >> 10) & 31, word & 1023
            value = np.float64((fraction + 1024) << exponent if exponent else 2 * fraction) / 2**25
            value = value if exponent < 31 else np.float64(math.nan if fraction else math.inf)
            out[i] = -value if word >> 15 else value
        elif kind >= UINT8:
            out[i] = np.float64(np.uint64(word))
        else:
            out[i] = np.float64(word << (64 - 8 * size) >> (64 - 8 * size))


@helper
def _blank_nulls(validity: Bytes, first_bit: int, count: int, out: Floats) -> None:
    for start in range(0, count, 32):
        bit, word = first_bit + start, 0
        for byte in range(((bit & 7) + min(count - start, 32) + 7) >> 3):
            word |= load_byte(validity, (bit >> 3) + byte) << (8 * byte)
        word >>= bit & 7
        for i in range(32):
            out[unsigned(start + i)] = either((word >> i) & 1, out[unsigned(start + i)], math.nan)


@routine
def load_block(
    raw: Bytes, validity: Bytes, first_bit: int, kind: int, unit: float, start: int, out: Floats
) -> int:
    """Fill `out` from cell `start` on, and then with zeros. Returns the number of cells.

    Integers are divided by `unit`, a decimal's 10^scale.
    """
    prefer_wide_vectors()
    at = start * ITEM_SIZES[kind]
    count = min(BLOCK, (len(raw) - at) // ITEM_SIZES[kind])
    if kind == FLOAT64:
        _load(items_at(raw, at, count, np.float64), out)
    elif kind == FLOAT32:
        _load(items_at(raw, at, count, np.float32), out)
    elif kind == INT32:
        _load(items_at(raw, at, count, np.int32), out)
    elif kind == INT64:
        _load(items_at(raw, at, count, np.int64), out)
    elif kind == INT128:
        _load_wide(items_at(raw, at, 2 * count, np.int64), out)
    else:
        _load_rare(raw, at, count, kind, out)
    for i in range(count, BLOCK):
        out[unsigned(i)] = 0.0
    if unit != 1.0:
        for i in range(BLOCK):
            out[i] /= unit
    if len(validity):
        _blank_nulls(validity, first_bit + start, count, out)
    return int(count)


@helper
def as_stored(value: float, kind: int) -> float:
    if kind == FLOAT32:
        return float(np.float64(np.float32(value)))
    if kind == FLOAT16:
        # Adding a number this much larger drops all but float16's 11 significant bits.
        binade = np.int64(np.float64(value).view(np.int64) & (0x7FF << 52)).view(np.float64)
        shift = max(float(binade), 2.0**-14) * (1.5 * 2.0**42)
        return (value + shift) - shift
    return value


@helper
def round_block(kind: int, printed: float, values: Floats) -> None:
    """Round as this kind stores values; then to multiples of 1 / `printed`, unless that is 0."""
    if kind == FLOAT32:
        for i in range(BLOCK):
            values[i] = np.float32(values[i])
    elif kind == FLOAT16:
        for i in range(BLOCK):
            values[i] = as_stored(values[i], FLOAT16)
    if printed:
        for i in range(BLOCK):
            values[i] = np.rint(values[i] * printed) / printed


@helper
def fetch_ahead(raw: Bytes, item_size: int, cell: int) -> None:
    """Ask for eight cells, two blocks on, so that memory works while the CPU does."""
    prefetch(raw, (cell + 2 * BLOCK) * item_size)
    prefetch(raw, (cell + 2 * BLOCK + 4) * item_size)


@helper
def look_up(table: Array, halves: Array, raw: Bytes, size: int, start: int, out: Array) -> None:
    """This loop waits on the table, so it also asks for the cells that come next."""
    for group in range(BLOCK // 8):
        fetch_ahead(raw, size, start + 8 * group)
        for i in range(8):
            out[unsigned(8 * group + i)] = table[halves[unsigned(8 * group + i)]]


@helper
def _store_floats(new: Floats, values: Array) -> int:
    stored = 0
    for i in range(len(values)):
        values[i] = either(new[i] != 0.0, new[i], values[i])
        stored += new[i] != 0.0
    return stored


@helper
def _half_bits(value: float) -> int:
    binade = max(int(np.float64(abs(value)).view(np.int64) >> 52) - 1009, 0)
    significand = np.int64(abs(value) * 2**24) >> binade
    return int((binade << 10) + significand + (0x8000 if value < 0.0 else 0))


@helper
def _store_whole(word: int, spare_digits: int, size: int, raw: Bytes, at: int) -> None:
    """Two's complement: the same bits serve signed and unsigned types."""
    high = word >> 63
    for _ in range(spare_digits):
        # Long multiplication by ten, in two 32-bit digits under a signed 64-bit one.
        middle = (word >> 32 & 0xFFFFFFFF) * 10 + ((word & 0xFFFFFFFF) * 10 >> 32)
        word, high = word * 10, high * 10 + (middle >> 32)
    if size >= 8:
        items_at(raw, at + size - 8, 1, np.int64)[0] = high
        items_at(raw, at, 1, np.int64)[0] = word
    elif size == 4:
        items_at(raw, at, 1, np.int32)[0] = word
    else:
        raw[unsigned(at + size - 1)], raw[unsigned(at)] = word >> 8, word


@routine
def store_block(
    new: Floats, uses: Array, rule: tuple[int, float, int], raw: Bytes, start: int
) -> int:
    """Write the non-zero values to the block at cell `start`. Returns the rows that they stand for.

    `rule` has the kind, its steps to a unit, and the zeros that a decimal keeps after its step.
    """
    prefer_wide_vectors()
    kind, per_step, spare_digits = rule
    size, rows = ITEM_SIZES[kind], 0
    at, length = start * size, min(BLOCK, len(raw) // size - start)
    if kind == FLOAT64:
        rows = _store_floats(new, items_at(raw, at, length, np.float64))
    elif kind == FLOAT32:
        rows = _store_floats(new, items_at(raw, at, length, np.float32))
    else:
        # Gathered first, since which cells move cannot be predicted.
        cells = stack_block(np.uint8)
        for i in range(length):
            cells[unsigned(rows)] = i
            rows += new[i] != 0.0
        for i in range(rows):
            value = new[cells[i]]
            word = _half_bits(value) if kind == FLOAT16 else int(np.rint(value * per_step))
            _store_whole(word, spare_digits, size, raw, at + int(np.intp(cells[i])) * size)
    if len(uses):
        rows = 0
        for i in range(length):
            rows += uses[i] * (new[i] != 0.0)
    return rows
