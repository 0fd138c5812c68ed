"""Bit-packed indices come out as they went in, at every width."""

import numpy as np
import pytest

from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.dictionaries import count_uses


def packed(indices, width):
    """A page of one bit-packed run, of fewer than 64 groups of eight."""
    bits = np.pad(indices, (0, -len(indices) % 8))[:, None] >> np.arange(width) & 1
    run = np.packbits(bits.astype(np.uint8), bitorder="little").tobytes()
    return bytes([width, len(bits) // 8 << 1 | 1]) + run


def counted(indices, width, entries, spare):
    """The status, the indices as they were read, and the uses. `spare` bytes follow the page."""
    content = packed(indices, width)
    table = np.zeros((page.PAGE_FIELDS, 2), np.int64)
    table[page.ROLE], table[page.COUNT] = (page.ENTRIES, page.INDICES), (entries, len(indices))
    table[page.SIZE, 1] = len(content)
    data = np.frombuffer(content + b"\xff" * spare, np.uint8)
    read, uses = np.empty(len(indices), np.uint32), np.full(entries, 7, np.uint32)
    return count_uses(data, table, np.arange(2), read, uses), read, uses


@pytest.mark.parametrize("spare", [0, 8])
def test_every_bit_of_every_width(spare):
    for width in range(1, 33):
        indices = np.random.default_rng(width).integers(1 << width, size=203)
        # No dictionary is that large, so the page is refused, but only once it has been read.
        status, read, _ = counted(indices, width, 1, spare)
        assert (status < 0, read.tolist()) == (True, indices.tolist()), width


def test_uses_are_counted_from_zero():
    indices = np.random.default_rng(0).integers(100, size=203)
    status, _, uses = counted(indices, 7, 120, 8)
    assert (status, uses.tolist()) == (0, np.bincount(indices, minlength=120).tolist())
