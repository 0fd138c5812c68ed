"""What one task hands to the writer."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tabwm_fast.formats.parquet.statistics import Extremes
from tabwm_fast.schemes.bins.marking import Counts
from tabwm_kernels.jit import Ints

# Rows of a table of blocks. A block is a page, or with the kind COPIED any run of a chunk's bytes.
CHUNK, SIZE, UNCOMPRESSED_SIZE, ROWS, KIND = range(5)
COPIED = -1


@dataclass
class Written:
    bytes_read: int = 0
    buffers: list[Any] = field(default_factory=list)
    blocks: Ints = field(default_factory=lambda: np.empty((5, 0), np.int64))
    counts: dict[str, Counts] = field(default_factory=dict)
    # Each with the number of a leaf that is stored as its cells are.
    extremes: list[tuple[int, Extremes]] = field(default_factory=list)
