"""Take, replace and leave out some rows of Arrow arrays, whatever their layout."""

from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import bitmap_of, from_numpy, to_numpy, valid_of
from tabwm_kernels.arrays import Array, Ints

_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def as_mask(flags: Array) -> pa.Array:
    return pa.Array.from_buffers(pa.bool_(), len(flags), [None, bitmap_of(flags)])


def cells_at(array: pa.Array, rows: Ints) -> pa.Array:
    """Some cells. Views, which Arrow cannot take from, become plain text."""
    if pa.types.is_dictionary(array.type):
        indices = array.indices.take(from_numpy(rows))
        return array.dictionary.cast(_without_views(array.type.value_type)).take(indices)
    return array.cast(_without_views(array.type)).take(from_numpy(rows))


def _without_views(kind: pa.DataType) -> pa.DataType:
    return _WITHOUT_VIEWS.get(kind, kind)


def _as_type(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_large_binary(cells.type) and not pa.types.is_large_binary(kind):
        cells = cells.view(pa.large_string())  # Arrow parses booleans and numbers from strings.
    return cells.cast(kind)


def with_labels(array: pa.Array, labels: pa.Array) -> pa.Array:
    """A dictionary array that has these labels too. All batches of a file gain the same ones."""
    import pyarrow.compute as pc

    entries = array.dictionary.cast(plain := _without_views(array.type.value_type))
    labels = _as_type(labels, plain)
    if not len(missing := labels.filter(pc.invert(pc.is_in(labels, entries)))):
        return array
    entries = pa.concat_arrays([entries, missing]).cast(array.type.value_type)
    return pa.DictionaryArray.from_arrays(array.indices, entries, ordered=array.type.ordered)


def with_cells(array: pa.Array, rows: Ints, cells: pa.Array) -> pa.Array:
    """A copy in which `cells` stand in these rows. The rows are in order, and none is null."""
    kind = array.type
    if not len(rows):
        return array
    if pa.types.is_dictionary(kind):
        import pyarrow.compute as pc

        plain = _without_views(kind.value_type)
        array = with_labels(array, (cells := _as_type(cells, plain)).unique())
        indices = with_cells(array.indices, rows, pc.index_in(cells, array.dictionary.cast(plain)))
        return pa.DictionaryArray.from_arrays(indices, array.dictionary, ordered=kind.ordered)
    cells = _as_type(cells, _without_views(kind))
    if pa.types.is_decimal(kind) or (pa.types.is_primitive(kind) and kind.bit_width >= 8):
        stored = to_numpy(array, item := f"V{kind.byte_width}").copy()
        stored[rows] = to_numpy(cells, item)
        return from_numpy(stored, valid_of(array) if array.null_count else None, kind)
    order = np.arange(len(array))
    order[rows] = len(array) + np.arange(len(rows))
    return pa.concat_arrays([array.cast(cells.type), cells]).take(from_numpy(order)).cast(kind)


def _rows_of(array: pa.Array, kept: Array) -> pa.Array:
    """The cells for which `kept` is true, in the array's own type."""
    try:
        return array.cast(_without_views(array.type)).filter(as_mask(kept)).cast(array.type)
    except pa.ArrowNotImplementedError:  # Such as views inside a list.
        edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
        return pa.concat_arrays([array[:0], *(array[start:stop] for start, stop in edges.tolist())])


def with_rows(data: Any, kept: Array) -> Any:
    """A table or a record batch with only the rows for which `kept` is true."""

    def of_column(column: Any) -> Any:
        if isinstance(column, pa.Array):
            return _rows_of(column, kept)
        flags = np.split(kept, np.cumsum(list(map(len, column.chunks))))
        return pa.chunked_array(list(map(_rows_of, column.chunks, flags)), column.type)

    return type(data).from_arrays(list(map(of_column, data.columns)), schema=data.schema)


def changed_rows(old: pa.Array, new: pa.Array) -> Ints:
    """The rows in which two flat arrays of one type differ. Nulls are passed over."""
    import pyarrow.compute as pc

    if old is new:
        return np.empty(0, np.int64)
    every = np.arange(len(old))
    differ = pc.not_equal(cells_at(old, every), cells_at(new, every))
    return np.flatnonzero(to_numpy(differ.cast(pa.uint8()), bool) & valid_of(differ))
