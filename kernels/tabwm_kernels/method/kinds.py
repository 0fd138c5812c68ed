"""Blocks of stored numbers to and from float64, so that every type shares one method.

A null loads as NaN. No value ever moves to zero, so a zero to store means "stay".
"""

import math

import numpy as np

from tabwm_kernels.jit import BYTES_IN, FLOAT, FLOATS_OUT, INT, Array, Bytes, Floats, helper, kernel
from tabwm_kernels.machine import BLOCK, prefetch

FLOAT64, FLOAT32, FLOAT16 = range(3)
INT8, INT16, INT32, INT64, INT128, UINT8, UINT16, UINT32, UINT64 = range(3, 12)
ITEM_SIZES = np.array([8, 4, 2, 1, 2, 4, 8, 16, 1, 2, 4, 8])


@helper
def _load_floats(values: Array, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = values[i]


@helper
def _load_integers(values: Array, unit: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = np.float64(values[i]) / unit


@helper
def _load_wide(words: Array, unit: float, out: Floats) -> None:
    for i in range(len(out)):
        low, high = words[2 * i], words[2 * i + 1]
        out[i] = (np.float64(high - (low >> 63)) * 2.0**64 + np.float64(low)) / unit


@helper
def _load_halves(bits: Array, out: Floats) -> None:
    for i in range(len(out)):
        half = int(np.int64(bits[i]))
        exponent, fraction = (half >> 10) & 31, half & 1023
        size = math.ldexp(float(fraction + (1024 if exponent else 0)), max(exponent, 1) - 25)
        if exponent == 31:
            size = math.nan if fraction else math.inf
        out[i] = -size if bits[i] >> 15 else size


@helper
def _blank_nulls(validity: Bytes, first_bit: int, out: Floats) -> None:
    for start in range(0, len(out), 32):
        group = out[start : start + 32]
        bit = first_bit + start
        word = 0
        for byte in range(((bit & 7) + len(group) + 7) >> 3):
            word |= int(np.int64(validity[(bit >> 3) + byte])) << (8 * byte)
        word >>= bit & 7
        for i in range(len(group)):
            group[i] = group[i] if (word >> i) & 1 else math.nan


@helper
def load_block(
    raw: Bytes, validity: Bytes, first_bit: int, kind: int, unit: float, start: int, out: Floats
) -> None:
    """Fill `out` from cell `start` on. Integers are divided by `unit`, a decimal's 10^scale."""
    size = ITEM_SIZES[kind]
    block = raw[start * size : (start + len(out)) * size]
    if kind == FLOAT64:
        _load_floats(block.view(np.float64), out)
    elif kind == FLOAT32:
        _load_floats(block.view(np.float32), out)
    elif kind == FLOAT16:
        _load_halves(block.view(np.uint16), out)
    elif kind == INT8:
        _load_integers(block.view(np.int8), unit, out)
    elif kind == INT16:
        _load_integers(block.view(np.int16), unit, out)
    elif kind == INT32:
        _load_integers(block.view(np.int32), unit, out)
    elif kind == INT64:
        _load_integers(block.view(np.int64), unit, out)
    elif kind == INT128:
        _load_wide(block.view(np.int64), unit, out)
    elif kind == UINT8:
        _load_integers(block, unit, out)
    elif kind == UINT16:
        _load_integers(block.view(np.uint16), unit, out)
    elif kind == UINT32:
        _load_integers(block.view(np.uint32), unit, out)
    else:
        _load_integers(block.view(np.uint64), unit, out)
    if len(validity):
        _blank_nulls(validity, first_bit + start, out)


@kernel(BYTES_IN, BYTES_IN, INT, INT, FLOAT, INT, FLOATS_OUT)
def load(
    raw: Bytes, validity: Bytes, first_bit: int, kind: int, unit: float, start: int, out: Floats
) -> None:
    load_block(raw, validity, first_bit, kind, unit, start, out)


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
def is_stored_as(value: float, on_step: float, kind: int) -> bool:
    """Arithmetic leaves 0.1 + 0.2 a last digit away from 0.3, and it still counts as 0.3."""
    return abs(as_stored(on_step, kind) - value) <= abs(value) * 2.0**-50


@helper
def share_of(raw: Bytes, kind: int, part: int, parts: int) -> tuple[int, Bytes]:
    """One thread's first cell, and its cells."""
    size = ITEM_SIZES[kind]
    count = len(raw) // size
    start, stop = count * part // parts, count * (part + 1) // parts
    return start, raw[start * size : stop * size]


@helper
def fetch_ahead(raw: Bytes, item_size: int, cell: int) -> None:
    """Ask for eight cells, two blocks on, so that memory works while the CPU does."""
    address = raw.ctypes.data + (cell + 2 * BLOCK) * item_size
    prefetch(address)
    prefetch(address + 4 * item_size)


@helper
def _store_floats(new: Floats, values: Array) -> None:
    for i in range(len(new)):
        values[i] = values.dtype.type(new[i]) if new[i] != 0.0 else values[i]


@helper
def _store_halves(new: Floats, bits: Array) -> None:
    for i in range(len(new)):
        if new[i] != 0.0:
            exponent = max(math.frexp(new[i])[1] + 13, 0)
            significand = int(math.ldexp(abs(new[i]), 24 - exponent))
            bits[i] = (exponent << 10) + significand + (0x8000 if new[i] < 0.0 else 0)


@helper
def _store_integers(new: Floats, per_step: float, stride: int, values: Array) -> None:
    for i in range(len(new)):
        stored = values.dtype.type(np.int64(np.rint(new[i] * per_step)) * stride)
        values[i] = stored if new[i] != 0.0 else values[i]


@helper
def _store_wide(new: Floats, per_step: float, spare_digits: int, words: Array) -> None:
    if spare_digits == 0:
        for i in range(len(new)):
            steps = np.int64(np.rint(new[i] * per_step))
            stay = -np.int64(steps == 0)
            words[2 * i] = steps | (words[2 * i] & stay)
            words[2 * i + 1] = (steps >> 63) | (words[2 * i + 1] & stay)
        return
    for i in range(len(new)):
        steps = np.int64(np.rint(new[i] * per_step))
        if steps:
            # Long multiplication by ten, in two 32-bit digits under a signed 64-bit one.
            low, middle, high = steps & 0xFFFFFFFF, (steps >> 32) & 0xFFFFFFFF, steps >> 63
            for _ in range(spare_digits):
                middle = middle * 10 + (low * 10 >> 32)
                high = high * 10 + (middle >> 32)
                low, middle = low * 10 & 0xFFFFFFFF, middle & 0xFFFFFFFF
            words[2 * i], words[2 * i + 1] = (middle << 32) | low, high


@helper
def store_block(
    new: Floats, per_step: float, spare_digits: int, kind: int, start: int, raw: Bytes
) -> None:
    """Write the non-zero `new` values. A decimal keeps `spare_digits` zeros after the step."""
    size = ITEM_SIZES[kind]
    block = raw[start * size : (start + len(new)) * size]
    if kind == FLOAT64:
        _store_floats(new, block.view(np.float64))
    elif kind == FLOAT32:
        _store_floats(new, block.view(np.float32))
    elif kind == FLOAT16:
        _store_halves(new, block.view(np.uint16))
    elif size == 16:
        _store_wide(new, per_step, spare_digits, block.view(np.int64))
    elif size == 8:  # Two's complement: the same bits serve signed and unsigned types.
        _store_integers(new, per_step, 10**spare_digits, block.view(np.int64))
    elif size == 4:
        _store_integers(new, per_step, 10**spare_digits, block.view(np.int32))
    elif size == 2:
        _store_integers(new, per_step, 1, block.view(np.int16))
    else:
        _store_integers(new, per_step, 1, block)
