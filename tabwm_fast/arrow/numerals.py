"""PostgreSQL's `numeric` as ADBC gives it: text, which is marked as a CSV file's is."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import bitmap_of, valid_of
from tabwm_fast.arrow.text import Spans, spliced
from tabwm_fast.storage.buffers import duplicate
from tabwm_kernels.jit import Floats
from tabwm_kernels.method.cells import Cells

_PARTING = 0xFF  # No UTF-8 holds this byte.


def _spans(array: pa.Array) -> Spans:
    array.storage.validate(full=True)  # Kernels trust the offsets.
    cells = Spans.from_arrow(array.storage.cast(pa.large_binary()))
    return cells._replace(ends=np.where(valid_of(array), cells.ends, cells.starts))


def numeral_values(array: pa.Array) -> Floats:
    """NaN stands for all that is no number."""
    return _spans(array).numbers(".").values if len(array) else np.empty(0)


def respelled(array: pa.Array, move: Callable[[Cells], object]) -> pa.Array:
    """Values that `move` changes are written like their neighbours. The rest keep their text."""
    if not len(array):
        return array
    packed = Spans.from_arrow(_spans(array).to_arrow())
    shifts = np.arange(len(array))
    text = np.insert(packed.data, packed.ends, _PARTING)
    cells = Spans(text, packed.starts + shifts, packed.ends + shifts)
    old = cells.numbers(".")
    move(Cells(new := duplicate(old.values.view(np.uint8))))
    text = spliced(cells, old, new.view(np.float64), ".", "\t")
    bounds = np.append(0, np.flatnonzero(text == _PARTING) - shifts)
    buffers = [bitmap_of(valid_of(array)), *map(pa.py_buffer, (bounds, text[text != _PARTING]))]
    stored = pa.Array.from_buffers(pa.large_string(), len(array), buffers)
    return pa.ExtensionArray.from_storage(array.type, stored.cast(array.type.storage_type))
