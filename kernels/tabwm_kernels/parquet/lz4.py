"""The size of what a bare LZ4 block holds, which the block does not state. It is untrusted."""

import numpy as np

from tabwm_kernels.jit import BYTES_IN, Bytes, helper, kernel


@helper
def _length(data: Bytes, at: int, nibble: int) -> tuple[int, int]:
    """A length of 15 goes on in the bytes that follow. Returns it, and the position after them."""
    length, more = nibble, 255 * (nibble == 15)
    while more == 255:
        if at >= len(data):
            return 0, len(data) + 1
        more = int(np.int64(data[at]))
        length, at = length + more, at + 1
    return length, at


@kernel(BYTES_IN)
def decoded_size(data: Bytes) -> int:
    """-1 if this is no block."""
    at = size = 0
    while at < len(data):
        token = int(np.int64(data[at]))
        literals, at = _length(data, at + 1, token >> 4)
        at, size = at + literals, size + literals
        if at == len(data):  # The last sequence has no match.
            return size
        match, at = _length(data, at + 2, token & 15)
        size += match + 4
    return -1
