"""NumPy arrays. Columns are called "0", "1" and so on, or by their fields' names."""

from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, numpy_arrow_type, texts_of, to_numpy
from tabwm_fast.arrow.columns import describe_columns
from tabwm_fast.arrow.edits import cells_at, changed_rows
from tabwm_fast.engines import InMemoryTable
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.drift import SAMPLE
from tabwm_kernels.arrays import Array, Ints


def _views(array: Array) -> list[tuple[str, Array]]:
    array = np.asarray(array) if isinstance(array, np.matrix) else array
    if array.ndim == 1:
        return [(name, array[name]) for name in array.dtype.names or ()] or [("0", array)]
    if array.ndim != 2:
        raise TabwmError(f"an array must have 1 or 2 dimensions, not {array.ndim}; reshape it")
    return [(str(position), view) for position, view in enumerate(array.T)]


def _to_arrow(view: Array) -> pa.Array:
    valid = ~np.ma.getmaskarray(view) if np.ma.is_masked(view) else None
    return from_numpy(np.asarray(view), valid)


def _put_texts(view: Array, rows: Ints, cells: list[bytes]) -> None:
    texts = cells if view.dtype.kind == "S" else [cell.decode() for cell in cells]
    view[rows] = [text.lower() == "true" for text in texts] if view.dtype == bool else texts


class NumpyArray(InMemoryTable):
    def __init__(self, array: Array, job: Job) -> None:
        self._array, self.job, self._views = array, job, _views(array)
        kinds = [numpy_arrow_type(v.dtype) if v.ndim == 1 else None for _, v in self._views]
        name_of = cache(str)  # NumPy is slow to print a type, and most columns share one.
        self.columns = describe_columns([(n, name_of(v.dtype)) for n, v in self._views], kinds)
        self.length = len(array)

    def part(self, position: int, rows: slice) -> pa.Array:
        view = self._views[position][1][rows]
        if self.columns[position].number:
            return _to_arrow(view)
        if view.ndim > 1:
            return pa.nulls(len(view))
        return texts_of(view.astype(str).tolist() if view.dtype.kind == "M" else view.tolist())

    def array(self, position: int) -> pa.Array:
        return _to_arrow(self._views[position][1])

    def every_value(self, position: int) -> pa.Array:
        view = self._views[position][1]
        if view.ndim > 1:  # A structured array's field may hold an array in each row.
            return texts_of([repr(cell) for cell in view.tolist()])
        return self.whole_column(position)

    def sample(self, position: int) -> pa.Array:
        view = self._views[position][1]  # One with a stride would be copied whole.
        return _to_arrow(view[spaced_indices(len(view), SAMPLE)])

    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        marker = keyed.bind(self.columns)
        if marker.drops_rows:
            return self._array[self.kept_rows(marker)]
        result = self._array if inplace else self._array.copy(order="K")
        self._views = _views(result)  # So that `marked_columns` writes into the result.
        if not result.flags.writeable:
            raise TabwmError("the array is read-only; leave out inplace=True")
        for position, marked in self.marked_columns(marker, inplace=True):
            view = self._views[position][1]
            if not self.columns[position].number:
                rows = changed_rows(self.whole_column(position), marked)
                _put_texts(view, rows, cells_at(marked, rows).to_pylist())
                continue
            values = to_numpy(marked, view.dtype.newbyteorder("="))
            if not np.may_share_memory(values, view):
                np.asarray(view)[...] = values
        return result
