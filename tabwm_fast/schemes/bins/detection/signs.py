"""Green bits as signs, for the ways that weigh or slide them."""

from collections.abc import Iterator, Sequence

import numpy as np

from tabwm_fast.model.key import Key, green_bytes
from tabwm_kernels.jit import Array

_AT_ONCE = 1 << 20


def signs_of(keys: Sequence[Key], folded_name: str | None, pairs: int) -> Array:
    """A row for each key: 1 where a pair's second bin is green, and -1 where its first is."""
    packed = np.frombuffer(green_bytes(keys, [folded_name], -(-pairs // 8)), np.uint8)
    bits = np.unpackbits(packed.reshape(len(keys), -1), axis=1, count=pairs, bitorder="little")
    return (2 * bits.view(np.int8) - 1).astype(np.float32)


def in_batches(keys: int, numbers_for_each: int) -> Iterator[slice]:
    size = max(1, _AT_ONCE // max(numbers_for_each, 1))
    return (slice(start, start + size) for start in range(0, keys, size))
