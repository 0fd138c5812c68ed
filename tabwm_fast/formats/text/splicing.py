"""Put moved values into a block's text, each written like its neighbours."""

import numpy as np

from tabwm_fast.arrow.spans import Numbers, Spans
from tabwm_fast.storage.memory import allocate
from tabwm_kernels.jit import Bytes, Floats
from tabwm_kernels.text import numerals, restyle


def spliced(cells: Spans, old: Numbers, new: Floats, marks: str, delimiter: str) -> Bytes:
    """The cells are those of some columns in the text's order, with a decimal mark for each."""
    shape = len(marks), len(new) // len(marks)
    described = old.described.reshape(*shape, numerals.FIELDS)
    styles = np.zeros((len(marks), restyle.STYLE_FIELDS), np.int64)
    restyle.find_styles(cells.data, described, np.frombuffer(marks.encode(), np.uint8), styles)
    spans = cells.starts.reshape(shape), cells.ends.reshape(shape)
    values = old.values.reshape(shape), new.reshape(shape)
    room = len(cells.data) + 4 * len(new) + 4096
    while True:
        out = allocate(room)
        size = restyle.splice(cells.data, *spans, described, styles, *values, ord(delimiter), out)
        if size >= 0:
            return out[:size]
        room *= 2
