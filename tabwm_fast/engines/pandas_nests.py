"""The floats in a pandas column of arrays, lists and dictionaries. All else in it stays."""

from collections.abc import Sequence
from copy import copy
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, to_numpy

_FLOATS, _MOST_SEEN, _MOST_DEEP = (float, np.float32, np.float16), 128, 16
Objects = Sequence[Any] | np.ndarray


def _is_list(cell: object) -> bool:
    return type(cell) in (list, tuple) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def _is_vector(cell: object) -> bool:
    return isinstance(cell, np.ndarray) and cell.ndim == 1 and cell.dtype.kind == "f"


def _items(cells: Objects) -> Objects:
    lists = list(filter(_is_list, cells))
    return np.concatenate(lists) if lists and all(map(_is_vector, lists)) else [*chain(*lists)]


def _members(cells: Objects, name: str) -> Objects:
    return [cell.get(name) if isinstance(cell, dict) else None for cell in cells]


def _type(cells: Objects, depth: int) -> pa.DataType | None:
    """With only the parts that lead to floats."""
    if sizes := {np.dtype(type(cell)).itemsize for cell in cells if isinstance(cell, _FLOATS)}:
        return pa.from_numpy_dtype(np.dtype(f"f{max(sizes)}"))
    if depth >= _MOST_DEEP:
        return None
    if lists := [cell[:_MOST_SEEN] for cell in cells if _is_list(cell)]:
        inner = _type(_items(lists)[: _MOST_SEEN**2], depth + 1)
        return None if inner is None else pa.large_list(inner)
    keys = dict.fromkeys(key for cell in cells if isinstance(cell, dict) for key in cell)
    names = [key for key in keys if isinstance(key, str) and key.isprintable()][: 8 * _MOST_SEEN]
    fields = {name: _type(_members(cells, name), depth + 1) for name in names}
    fields = {name: kind for name, kind in fields.items() if kind is not None}
    return pa.struct(fields) if fields else None


def type_of(series: pd.Series) -> pa.DataType | None:
    """Objects are judged by the first ones that are not empty."""
    if isinstance(series.dtype, pd.ArrowDtype):
        return series.dtype.pyarrow_dtype
    cells = series.to_numpy() if series.dtype == object else ()
    present = (cell for cell in cells if pd.notna(cell) is not False)
    if not (_is_list(first := next(present, None)) or isinstance(first, dict)):
        return None
    filled = (cell for cell in cells if (_is_list(cell) or isinstance(cell, dict)) and len(cell))
    return _type(list(islice(filled, _MOST_SEEN)), 0)


def _bounds(cells: Objects) -> np.ndarray:
    return np.cumsum([0, *(len(cell) if _is_list(cell) else 0 for cell in cells)], dtype=np.int64)


def _floats(cells: Objects, kind: pa.DataType) -> np.ndarray:
    if not _is_vector(cells):
        cells = [cell if isinstance(cell, _FLOATS) else np.nan for cell in cells]
    return np.asarray(cells, f"f{kind.byte_width}")


def floats_in(cells: Objects, kind: pa.DataType) -> pa.Array:
    if isinstance(kind, pa.StructType):
        children = [floats_in(_members(cells, field.name), field.type) for field in kind]
        return pa.StructArray.from_arrays(children, fields=list(kind))
    if isinstance(kind, pa.LargeListType):
        values = floats_in(_items(cells), kind.value_type)
        return pa.LargeListArray.from_arrays(from_numpy(_bounds(cells)), values)
    values = _floats(cells, kind)
    return from_numpy(values, ~np.isnan(values))


def as_objects(cells: Objects) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


def _list_like(old: Any, items: Objects) -> Any:
    if not isinstance(old, np.ndarray):
        return type(old)(items)
    if old.dtype == object and old.ndim == 1:
        return as_objects(items)
    (new := old.copy())[...] = np.asarray(items, old.dtype).reshape(old.shape)
    return new


def with_floats(cells: Objects, marked: pa.Array) -> Objects:
    """New containers of the old kinds. `marked` has the shape that `floats_in` gave."""
    if isinstance(marked, pa.StructArray):
        records = [copy(cell) if isinstance(cell, dict) else cell for cell in cells]
        for at, name in enumerate(field.name for field in marked.type):
            members = with_floats(_members(cells, name), marked.field(at))
            for record, member in zip(records, members, strict=True):
                if isinstance(record, dict) and name in record:
                    record[name] = member
        return records
    if isinstance(marked, pa.LargeListArray):
        items, spans = with_floats(_items(cells), marked.values), pairwise(_bounds(cells).tolist())
        pairs = zip(cells, spans, strict=True)
        return [_list_like(cell, items[a:b]) if b > a else cell for cell, (a, b) in pairs]
    old = _floats(cells, marked.type)
    new = to_numpy(marked, old.dtype)
    has_moved = (new != old) & ~np.isnan(old)
    if _is_vector(cells):
        return np.where(has_moved, new, cells)
    each = zip(cells, new.tolist(), has_moved.tolist(), strict=True)
    return [type(cell)(value) if moved else cell for cell, value, moved in each]
