"""SipHash-1-3, by Aumasson and Bernstein; and the rows that a hash chooses.

A hash of 0 stands for a null cell.
"""

import numpy as np

from tabwm_kernels.arrays import Ints, reads, writes
from tabwm_kernels.intrinsics import (
    BLOCK,
    CACHE_LINE,
    matches,
    prefer_wide_vectors,
    stack_block,
    trailing_zeros,
)
from tabwm_kernels.jit import helper, kernel, unsigned

State = tuple[int, int, int, int]
NULL = 0
# The byte after a number's eight. UTF-8 never holds these, so no text has a number's bytes.
WHOLE, FRACTION = 0xF8, 0xF9


@helper
def shifted_right(word: int, bits: int) -> int:
    return int(np.int64(unsigned(word) >> unsigned(bits)))


@helper
def wrapped_sum(first: int, second: int) -> int:
    """Modulo 2^64. The compiler may assume that a signed sum never overflows."""
    return int(np.int64(unsigned(first) + unsigned(second)))


@helper
def _rotated(word: int, bits: int) -> int:
    return word << bits | shifted_right(word, 64 - bits)


@helper
def _round(state: State) -> State:
    a, b, c, d = state
    a, c = wrapped_sum(a, b), wrapped_sum(c, d)
    b, d = _rotated(b, 13) ^ a, _rotated(d, 16) ^ c
    a, c = wrapped_sum(_rotated(a, 32), d), wrapped_sum(c, b)
    b, d = _rotated(b, 17) ^ c, _rotated(d, 21) ^ a
    return a, b, _rotated(c, 32), d


@helper
def started(low: int, high: int) -> State:
    """The state for a key, given as its two little-endian words."""
    return (
        low ^ 0x736F6D6570736575,
        high ^ 0x646F72616E646F6D,
        low ^ 0x6C7967656E657261,
        high ^ 0x7465646279746573,
    )


@helper
def with_word(state: State, word: int) -> State:
    a, b, c, d = _round((state[0], state[1], state[2], state[3] ^ word))
    return a ^ word, b, c, d


@helper
def finished(state: State, tail: int, length: int) -> int:
    """The hash of `length` bytes. `tail` has those after the last whole word."""
    a, b, c, d = with_word(state, tail | length << 56)
    a, b, c, d = _round(_round(_round((a, b, c ^ 0xFF, d))))
    return a ^ b ^ c ^ d


@helper
def hash_of_number(state: State, word: int, form: int) -> int:
    return finished(with_word(state, word), form, 9)


@kernel(out=writes("int64"))
def hash_wholes(values: Ints, low: int, high: int, out: Ints) -> None:
    prefer_wide_vectors()
    for i in range(len(values)):
        out[i] = hash_of_number(started(low, high), values[i], WHOLE)


@kernel(cells=reads("int64", 2), out=writes("int64"))
def hash_together(cells: Ints, low: int, high: int, out: Ints) -> None:
    """Hash each row's cell hashes, one after another. `cells[c]` has those of column c."""
    prefer_wide_vectors()
    # A block's states are kept between columns, so that each loop runs on vectors of rows.
    a, b = stack_block(np.int64), stack_block(np.int64)
    c, d, has_null = stack_block(np.int64), stack_block(np.int64), stack_block(np.int64)
    for start in range(0, len(out), BLOCK):
        own = out[start : start + BLOCK]
        for i in range(BLOCK):
            a[i], b[i], c[i], d[i] = started(low, high)
            has_null[i] = 0
        for column in range(len(cells)):
            words = cells[column, start : start + BLOCK]
            for i in range(len(words)):
                a[i], b[i], c[i], d[i] = with_word((a[i], b[i], c[i], d[i]), words[i])
                has_null[i] |= words[i] == NULL
        for i in range(len(own)):
            own[i] = finished((a[i], b[i], c[i], d[i]), 0, 8 * len(cells)) * (1 - has_null[i])


@kernel(rows=writes("int64"))
def choose_rows(hashes: Ints, first: int, count: int, rows: Ints) -> int:
    """List the rows whose hash has one of `count` upper halves from `first` on, and count them."""
    prefer_wide_vectors()
    flags, chosen = stack_block(np.uint8), 0
    for start in range(0, len(hashes), BLOCK):
        own = hashes[start : start + BLOCK]
        for i in range(BLOCK):
            flags[i] = 0
        for i in range(len(own)):
            is_in_range = unsigned(shifted_right(own[i], 32) - first) < unsigned(count)
            flags[i] = is_in_range & (own[i] != NULL)
        for line in range(0, BLOCK, CACHE_LINE):
            found = matches(flags, line, 1)
            while found:
                rows[unsigned(chosen)] = start + line + trailing_zeros(unsigned(found))
                chosen, found = chosen + 1, found & wrapped_sum(found, -1)
    return chosen
