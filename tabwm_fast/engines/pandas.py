"""pandas frames and series. Only columns that hold numbers are converted, nested ones too."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from decimal import Decimal
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tabwm_fast.arrow.cells import chunks_of, from_numpy, numpy_arrow_type, texts_of, to_numpy
from tabwm_fast.arrow.columns import describe_columns
from tabwm_fast.arrow.edits import cells_at, changed_rows
from tabwm_fast.engines import InMemoryTable
from tabwm_fast.job import Job
from tabwm_fast.schemes.base import KeyedPlan

_FLOATS, _MOST_SEEN, _MOST_DEEP = (float, np.float32, np.float16), 128, 16
Objects = Sequence[Any] | np.ndarray


def _is_list(cell: object) -> bool:
    return type(cell) in (list, tuple) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def _is_vector(cell: object) -> bool:
    return isinstance(cell, np.ndarray) and cell.ndim == 1 and cell.dtype.kind == "f"


def _list_items(cells: Objects) -> Objects:
    lists = list(filter(_is_list, cells))
    return np.concatenate(lists) if lists and all(map(_is_vector, lists)) else [*chain(*lists)]


def _members(cells: Objects, name: str) -> Objects:
    return [cell.get(name) if isinstance(cell, dict) else None for cell in cells]


def _inferred_type(cells: Objects, depth: int) -> pa.DataType | None:
    """The Arrow type of Python lists and dicts, with only the parts that lead to floats."""
    if sizes := {np.dtype(type(cell)).itemsize for cell in cells if isinstance(cell, _FLOATS)}:
        return pa.from_numpy_dtype(np.dtype(f"f{max(sizes)}"))
    if depth >= _MOST_DEEP:
        return None
    if lists := [cell[:_MOST_SEEN] for cell in cells if _is_list(cell)]:
        inner = _inferred_type(_list_items(lists)[: _MOST_SEEN**2], depth + 1)
        return None if inner is None else pa.large_list(inner)
    keys = dict.fromkeys(key for cell in cells if isinstance(cell, dict) for key in cell)
    names = [key for key in keys if isinstance(key, str) and key.isprintable()][: 8 * _MOST_SEEN]
    fields = {name: _inferred_type(_members(cells, name), depth + 1) for name in names}
    fields = {name: kind for name, kind in fields.items() if kind is not None}
    return pa.struct(fields) if fields else None


def _bounds(cells: Objects) -> np.ndarray:
    return np.cumsum([0, *(len(cell) if _is_list(cell) else 0 for cell in cells)], dtype=np.int64)


def _floats(cells: Objects, kind: pa.DataType) -> np.ndarray:
    if not _is_vector(cells):
        cells = [cell if isinstance(cell, _FLOATS) else np.nan for cell in cells]
    return np.asarray(cells, f"f{kind.byte_width}")


def _floats_to_arrow(cells: Objects, kind: pa.DataType) -> pa.Array:
    if isinstance(kind, pa.StructType):
        children = [_floats_to_arrow(_members(cells, field.name), field.type) for field in kind]
        return pa.StructArray.from_arrays(children, fields=list(kind))
    if isinstance(kind, pa.LargeListType):
        values = _floats_to_arrow(_list_items(cells), kind.value_type)
        return pa.LargeListArray.from_arrays(from_numpy(_bounds(cells)), values)
    values = _floats(cells, kind)
    return from_numpy(values, ~np.isnan(values))


def _as_objects(cells: Objects) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


def _list_like(old: Any, items: Objects) -> Any:
    if not isinstance(old, np.ndarray):
        return type(old)(items)
    if old.dtype == object and old.ndim == 1:
        return _as_objects(items)
    (new := old.copy())[...] = np.asarray(items, old.dtype).reshape(old.shape)
    return new


def _with_floats(cells: Objects, marked: pa.Array) -> Objects:
    """Copy the containers with the marked floats in them. It undoes `_floats_to_arrow`."""
    if isinstance(marked, pa.StructArray):
        records = [copy(cell) if isinstance(cell, dict) else cell for cell in cells]
        for at, name in enumerate(field.name for field in marked.type):
            members = _with_floats(_members(cells, name), marked.field(at))
            for record, member in zip(records, members, strict=True):
                if isinstance(record, dict) and name in record:
                    record[name] = member
        return records
    if isinstance(marked, pa.LargeListArray):
        items = _with_floats(_list_items(cells), marked.values)
        pairs = zip(cells, pairwise(_bounds(cells).tolist()), strict=True)
        return [_list_like(cell, items[a:b]) if b > a else cell for cell, (a, b) in pairs]
    old = _floats(cells, marked.type)
    new = to_numpy(marked, old.dtype)
    has_moved = (new != old) & ~np.isnan(old)
    if _is_vector(cells):
        return np.where(has_moved, new, cells)
    each = zip(cells, new.tolist(), has_moved.tolist(), strict=True)
    return [type(cell)(value) if moved else cell for cell, value, moved in each]


_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_MOST_DIGITS = 38


def _to_arrow(series: pd.Series) -> pa.Array | pa.ChunkedArray:
    if series.dtype == object:
        decimals = pa.array(series, from_pandas=True)
        # The inferred precision fits today's values, and would stop 9.99 from becoming 10.00.
        return decimals.cast(pa.decimal128(_MOST_DIGITS, max(decimals.type.scale, 0)))
    if isinstance(series.dtype, np.dtype):
        return from_numpy(series.to_numpy())
    return series.array.__arrow_array__()


def _arrow_type(series: pd.Series) -> pa.DataType | None:
    """The column's Arrow type, if it holds numbers. For objects, the first few cells decide."""
    if isinstance(series.dtype, pd.ArrowDtype):
        return series.dtype.pyarrow_dtype
    if series.dtype != object:
        return numpy_arrow_type(getattr(series.dtype, "numpy_dtype", series.dtype))
    cells = series.to_numpy()
    first = next((cell for cell in cells if pd.notna(cell) is not False), None)
    if _is_list(first) or isinstance(first, dict):
        filled = (c for c in cells if (_is_list(c) or isinstance(c, dict)) and len(c))
        return _inferred_type(list(islice(filled, _MOST_SEEN)), 0)
    try:
        return _to_arrow(series).type if isinstance(first, Decimal) else None
    except (pa.ArrowException, TypeError):
        return None


def _from_arrow(series: pd.Series, marked: pa.Array | pa.ChunkedArray) -> Any:
    if series.dtype == object:
        pairs = zip(series.array, marked.to_pylist(), strict=True)
        return np.array([old if new is None or new == old else new for old, new in pairs], object)
    if isinstance(series.dtype, np.dtype):
        return to_numpy(marked, series.dtype.newbyteorder("=")).astype(series.dtype, copy=False)
    return series.dtype.__from_arrow__(marked)


def _with_changes(series: pd.Series, old: Any, marked: Any) -> pd.Series:
    """Times or labels in any of pandas' many types. Only the cells that changed are converted."""
    old, marked = (pa.concat_arrays(chunks_of(column)) for column in (old, marked))
    rows, series = changed_rows(old, marked), series.copy()
    cells = cells_at(marked, rows).to_pylist()
    if pa.types.is_large_binary(marked.type) and not isinstance(series.iloc[rows[:1]].max(), bytes):
        cells = [cell.decode() for cell in cells]  # A column of mixed kinds was handed over so.
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.add_categories(sorted({*cells} - {*series.cat.categories}))
    if len(rows):
        series.iloc[rows] = cells
    return series


class PandasFrame(InMemoryTable):
    def __init__(self, frame: pd.DataFrame, job: Job) -> None:
        self._frame, self.job, self.length = frame, job, len(frame)
        self._series = [series for _, series in frame.items()]
        self._kinds = list(map(_arrow_type, self._series))
        self.columns = describe_columns([(s.name, s.dtype) for s in self._series], self._kinds)

    def row_labels(self, most: int) -> list[str]:
        index = self._frame.index[:most]
        levels = (index.get_level_values(level) for level in range(index.nlevels))
        texts = (label for level in levels for label in level if isinstance(label, str))
        return list(dict.fromkeys(texts))

    def _holds_objects(self, position: int) -> bool:
        return bool(self.columns[position].parent and self._series[position].dtype == object)

    def part(self, position: int, rows: slice) -> pa.Array | pa.ChunkedArray:
        series = self._series[position].iloc[rows]
        if self._holds_objects(position):
            return _floats_to_arrow(series.to_numpy(), self._kinds[position])
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError, UnicodeError):  # Of mixed kinds.
            return texts_of(series.tolist())

    def array(self, position: int) -> pa.Array | pa.ChunkedArray:
        if self._holds_objects(position):
            return self.part(position, slice(None))
        return _to_arrow(self._series[position])

    def every_value(self, position: int) -> pa.Array | pa.ChunkedArray:
        if self._holds_objects(position):
            with suppress(pa.ArrowException, TypeError):  # Of mixed kinds, only the floats count.
                return pa.array(self._series[position], from_pandas=True)
        return self.whole_column(position)

    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        marker = keyed.bind(self.columns)
        if marker.drops_rows:
            return self._frame.take(np.flatnonzero(self.kept_rows(marker)))
        result = self._frame if inplace else self._frame.copy(deep=not _COPIES_ON_WRITE)
        for position, marked in self.marked_columns(marker):
            series = self._series[position]
            if self._holds_objects(position):
                result.isetitem(position, _as_objects(_with_floats(series.to_numpy(), marked)))
            elif self.columns[position].number or self.columns[position].parent:
                result.isetitem(position, _from_arrow(series, marked))
            else:
                result.isetitem(
                    position, _with_changes(series, self.whole_column(position), marked)
                )
        return result


class PandasSeries(PandasFrame):
    can_mark_in_place = False

    def __init__(self, series: pd.Series, job: Job) -> None:
        super().__init__(series.to_frame(), job)
        self._name = series.name

    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        return super().marked(keyed, inplace).iloc[:, 0].rename(self._name)
