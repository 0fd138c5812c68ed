"""Moving bytes about."""

import numpy as np

from tabwm_kernels.jit import BYTES_IN, BYTES_OUT, INTS_IN, Bytes, Ints, helper, kernel
from tabwm_kernels.machine import load_word


@helper
def word_at(data: Bytes, at: int) -> int:
    """Eight bytes as a little-endian integer, with zeros for any past the end."""
    if at + 8 <= len(data):
        return load_word(data, at)
    word = 0
    for byte in range(len(data) - at):
        word |= int(np.int64(data[at + byte])) << (8 * byte)
    return word


@helper
def copy_bytes(source: Bytes, start: int, length: int, target: Bytes, at: int) -> int:
    """Returns the position in `target` after the copy."""
    read, written = source[start : start + length], target[at : at + length]
    for i in range(length):
        written[i] = read[i]
    return at + length


@kernel(BYTES_IN, INTS_IN, INTS_IN, BYTES_OUT, INTS_IN)
def copy_ranges(source: Bytes, starts: Ints, lengths: Ints, target: Bytes, places: Ints) -> None:
    for i in range(len(starts)):
        start, length, at = starts[i], lengths[i], places[i]
        if min(start, length, at) < 0 or length > min(len(source) - start, len(target) - at):
            raise IndexError("a range lies outside its buffer")
        copy_bytes(source, start, length, target, at)
