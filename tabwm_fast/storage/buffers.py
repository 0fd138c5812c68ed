"""Buffers to read and decode into."""

import numpy as np
import pyarrow as pa

from tabwm_kernels.arrays import Bytes

_POOLED_FROM = 1 << 16


def allocate(size: int) -> Bytes:
    """Bytes from Arrow's pool, which reuses large blocks where malloc would fault in new pages."""
    if size < _POOLED_FROM:
        return np.empty(size, np.uint8)
    return np.frombuffer(pa.allocate_buffer(size), np.uint8)


def duplicate(content: Bytes) -> Bytes:
    (copy := allocate(len(content)))[:] = content
    return copy
