"""Reach the numbers inside lists and structs, by the names that `columns` gives them."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import bitmap_of, cells_of, from_numpy, number_type, to_numpy, valid_of
from tabwm_fast.arrow.columns import is_list, is_nest, is_numeral
from tabwm_fast.arrow.numerals import numeral_values
from tabwm_fast.errors import DamagedError
from tabwm_kernels.jit import Array, Floats, Ints

Change = Callable[[str, pa.Array], pa.Array]


class _Lists(NamedTuple):
    """Only the stretch of values that an array's lists use, since a slice shares all the rest."""

    values: pa.Array
    starts: Ints
    sizes: Ints


def _is_view(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListViewType | pa.LargeListViewType)


def _offset_type(kind: pa.DataType) -> str:
    return "i8" if isinstance(kind, pa.LargeListType | pa.LargeListViewType) else "i4"


def _lists_of(array: pa.Array) -> _Lists:
    kind, count, first = array.type, len(array), array.offset

    def read(buffer: int, length: int) -> Ints:
        numbers = np.frombuffer(array.buffers()[buffer] or b"", _offset_type(kind))
        return numbers[first : first + length].astype(np.int64)

    if isinstance(kind, pa.FixedSizeListType):
        starts = np.arange(first, first + count) * kind.list_size
        sizes = np.full(count, kind.list_size)
    elif _is_view(kind):
        starts, sizes = read(1, count), read(2, count)
    else:
        starts, sizes = (offsets := read(1, count + 1))[:-1], np.diff(offsets)
    low, high = (int(starts.min()), int((starts + sizes).max())) if count else (0, 0)
    # Arrow checks only the first offset and the last.
    if low < 0 or high > len(array.values) or (sizes < 0).any():
        raise DamagedError("a list's offsets are damaged; export it again")
    return _Lists(array.values.slice(low, high - low), starts - low, sizes)


def _stored(array: pa.Array) -> pa.Array:
    return array.storage if isinstance(array, pa.ExtensionArray) and is_nest(array.type) else array


def _fields(array: pa.Array, name: str) -> Iterator[tuple[pa.Array, str]]:
    return ((array.field(at), f"{name}.{field.name}") for at, field in enumerate(array.type))


def _is_wanted(leaf: pa.Array, name: str, names: Collection[str]) -> bool:
    return name in names and (pa.types.is_floating(leaf.type) or is_numeral(leaf.type))


def _as_floats(leaf: pa.Array) -> pa.Array:
    return from_numpy(numeral_values(leaf)) if is_numeral(leaf.type) else leaf


def values_in(
    array: pa.Array, name: str, names: Collection[str], shown: Array | None = None
) -> Iterator[tuple[str, pa.Array]]:
    """All the values of each named leaf, as flat floats. One that lies under a null is null."""
    array = _stored(array)
    if not (is_nest(array.type) or _is_wanted(array, name, names)):
        return
    if array.null_count and (shown is not None or is_nest(array.type)):
        shown = valid_of(array) if shown is None else shown & valid_of(array)
    if isinstance(array.type, pa.StructType):
        for field, own in _fields(array, name):
            yield from values_in(field, own, names, shown)
    elif is_list(array.type):
        values, starts, sizes = _lists_of(array)
        if shown is not None or _is_view(array.type):
            used, length = slice(None) if shown is None else shown, len(values) + 1
            edges = np.bincount(starts[used], minlength=length)
            edges -= np.bincount((starts + sizes)[used], minlength=length)
            shown = edges.cumsum()[:-1] > 0
        yield from values_in(values, name, names, shown)
    elif shown is None or shown.all():
        yield name, _as_floats(array)
    else:
        floats = _as_floats(array)
        yield name, from_numpy(to_numpy(floats, f"f{floats.type.byte_width}"), shown)


def firsts_in(
    array: pa.Array, name: str, names: Collection[str], rows: Ints
) -> Iterator[tuple[str, Floats]]:
    """Each named leaf's first value in some rows, with NaN for none. A row of -1 has none."""
    array = _stored(array)
    if not (is_nest(array.type) or _is_wanted(array, name, names)):
        return
    # What is appended answers for -1.
    rows = np.where(np.append(valid_of(array), False)[rows], rows, -1)
    if isinstance(array.type, pa.StructType):
        for field, own in _fields(array, name):
            yield from firsts_in(field, own, names, rows)
    elif is_list(array.type):
        values, starts, sizes = _lists_of(array)
        yield from firsts_in(values, name, names, np.append(np.where(sizes, starts, -1), -1)[rows])
    else:
        floats, firsts = _as_floats(array), np.full(len(rows), np.nan)
        if number := number_type(floats.type):
            firsts[rows >= 0] = cells_of(floats, number).floats_at(rows[rows >= 0])
        yield name, firsts


def changed(array: pa.Array, name: str, names: Collection[str], change: Change) -> pa.Array:
    """The same nesting and nulls around changed leaves. The array itself, if none is new."""
    kind = array.type
    if not is_nest(kind):
        return change(name, array) if _is_wanted(array, name, names) else array
    if isinstance(array, pa.ExtensionArray):
        stored = changed(old := array.storage, name, names, change)
        return array if stored is old else pa.ExtensionArray.from_storage(kind, stored)
    places: list[Ints] = []
    if isinstance(kind, pa.StructType):
        inner = list(_fields(array, name))
    else:
        values, starts, sizes = _lists_of(array)
        inner = [(values, name)]
        if not isinstance(kind, pa.FixedSizeListType):
            places = [starts, sizes] if _is_view(kind) else [np.append(starts, len(values))]
    children = [changed(child, own, names, change) for child, own in inner]
    if all(new is old for new, (old, _) in zip(children, inner, strict=True)):
        return array
    buffers = [bitmap_of(valid_of(array) if array.null_count else None)]
    buffers += [pa.py_buffer(each.astype(_offset_type(kind))) for each in places]
    return pa.Array.from_buffers(kind, len(array), buffers, array.null_count, children=children)
