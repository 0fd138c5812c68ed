"""Moving bytes about."""

from tabwm_kernels.jit import BYTES_IN, BYTES_OUT, INTS_IN, Bytes, Ints, helper, kernel
from tabwm_kernels.machine import copy_bytes, load_byte, load_word


@helper
def word_at(data: Bytes, at: int) -> int:
    """Eight bytes as a little-endian integer, with zeros for any past the end."""
    if at + 8 <= len(data):
        return load_word(data, at)
    word = 0
    for byte in range(len(data) - at):
        word |= load_byte(data, at + byte) << (8 * byte)
    return word


@kernel(BYTES_IN, INTS_IN, INTS_IN, BYTES_OUT, INTS_IN)
def _copy_ranges(source: Bytes, starts: Ints, lengths: Ints, target: Bytes, places: Ints) -> bool:
    for i in range(len(starts)):
        start, length, at = starts[i], lengths[i], places[i]
        if (start | length | at) < 0 or length > len(source) - start or length > len(target) - at:
            return False
        copy_bytes(source, start, length, target, at)
    return True


def copy_ranges(source: Bytes, starts: Ints, lengths: Ints, target: Bytes, places: Ints) -> None:
    if not _copy_ranges(source, starts, lengths, target, places):
        raise IndexError("a range lies outside its buffer")
