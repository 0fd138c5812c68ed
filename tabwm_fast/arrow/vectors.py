"""Lists of numbers that were written into cells of text, as in [0.25, -1.5]."""

import re

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy
from tabwm_fast.arrow.text import Spans

# As Python, NumPy, JSON, PostgreSQL and Spark print one.
_OPENING = re.compile(rb"""[\s"']*(?:array)?[\[{(][\[{(\s]*[-+]?\d*\.\d*(?:[eE][-+]?\d+)?[\s,;]""")
_IS_PARTING = np.isin(np.arange(256), list(b"[]{}(),;\"' \t\r\n"))
_GLANCE_CELLS = 64


def spells_vectors(texts: pa.Array) -> bool:
    cells = Spans.from_arrow(texts[:_GLANCE_CELLS])
    return any(_OPENING.match(cells.text(at)) for at in range(len(cells.starts)))


def vectors_in(texts: pa.Array) -> pa.Array:
    """Large binary cells as lists of floats. A word becomes NaN."""
    data, starts, ends = Spans.from_arrow(texts)
    is_inside = np.concatenate([[False], ~_IS_PARTING[data[starts[0] : ends[-1]]], [False]])
    edges = np.flatnonzero(is_inside[1:] != is_inside[:-1]) + starts[0]
    words = Spans(data, edges[0::2].copy(), edges[1::2].copy())
    bounds = np.append(words.starts.searchsorted(starts), len(words.starts))
    return pa.LargeListArray.from_arrays(from_numpy(bounds), from_numpy(words.numbers(".").values))
