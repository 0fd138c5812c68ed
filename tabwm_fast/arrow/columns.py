"""The columns of an Arrow schema, and the floats inside its lists and structs (its leaves)."""

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import bitmap_of, cells_of, from_numpy, number_type, to_numpy, valid_of
from tabwm_fast.arrow.text import numeral_values
from tabwm_fast.errors import DamagedError
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import DOUBLE, Column
from tabwm_kernels.arrays import Array, Floats, Ints

_LIST_VIEWS = (pa.ListViewType, pa.LargeListViewType)
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, *_LIST_VIEWS)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS) and not isinstance(kind, pa.MapType)


def is_numeral(kind: pa.DataType) -> bool:
    """Whether the type is PostgreSQL's `numeric`, which ADBC hands over as text."""
    is_named = isinstance(kind, pa.OpaqueType) and kind.type_name == "numeric"
    return is_named and kind.storage_type in (pa.string(), pa.large_string(), pa.string_view())


def stored_type(kind: pa.DataType) -> pa.DataType:
    return kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind


def is_nested(kind: pa.DataType) -> bool:
    return is_list(kind := stored_type(kind)) or isinstance(kind, pa.StructType)


def leaves_of(parent: str, kind: pa.DataType) -> Iterator[Column]:
    """Every leaf, in Parquet's order. A struct adds its field to the name, and a list nothing."""

    def walk(name: str, kind: pa.DataType, is_listed: bool, markable: bool) -> Iterator[Column]:
        if not (stored := stored_type(kind)).num_fields:
            number = number_type(kind) if pa.types.is_floating(kind) else None
            number = DOUBLE if is_numeral(kind) else number
            number = number if markable else None
            yield Column(name, str(kind), number, parent=parent, is_listed=is_listed)
        for field in map(stored.field, range(stored.num_fields)):
            own = name if is_list(stored) else f"{name}.{field.name}"
            in_list = is_listed or is_list(stored)
            yield from walk(own, field.type, in_list, markable and is_nested(kind))

    return walk(parent, kind, False, True)


def describe_columns(
    fields: Iterable[tuple[object, object]],
    kinds: Sequence[pa.DataType | None],
    pandas_index: Sequence[Any] = (),
) -> list[Column]:
    """Describe a table's columns. `fields` has their names and native types, `kinds` Arrow's.

    A list of floats counts as one numeric column. A struct's floats are added after the table's
    columns, under dotted names, unless such a name is taken.
    """
    columns = []
    for (name, own_type), kind in zip(fields, kinds, strict=True):
        number = None if kind is None else number_type(kind)
        role = "pandas index" if name in pandas_index else None
        columns.append(Column(str(name), str(own_type), number, role))
    nested = {
        at: list(leaves_of(column.name, kind))
        for at, (column, kind) in enumerate(zip(columns, kinds, strict=True))
        if not column.number and kind is not None and (is_nested(kind) or is_numeral(kind))
    }
    if not nested:
        return columns
    inner = [leaf for leaves in nested.values() for leaf in leaves if leaf.name != leaf.parent]
    uses = Counter(fold(column.name) for column in columns + inner)
    top_uses = Counter(fold(column.name) for column in columns)
    for at, leaves in nested.items():
        parent = columns[at]
        if top_uses[fold(parent.name)] > 1:
            continue
        for leaf in leaves:
            if leaf.number and leaf.name == parent.name:
                columns[at] = leaf._replace(type_name=parent.type_name, role=parent.role)
            elif leaf.number and uses[fold(leaf.name)] == 1:
                columns[at] = parent._replace(parent=parent.name)
                columns.append(leaf)
    return columns


def _pandas_index(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError, RecursionError):
        return []


def columns_of(schema: pa.Schema) -> list[Column]:
    kinds = schema.types
    return describe_columns(zip(schema.names, kinds, strict=True), kinds, _pandas_index(schema))


Change = Callable[[str, pa.Array], pa.Array]


class _Lists(NamedTuple):
    """A list array's layout. `values` is cut to the part in use, since a slice shares the rest."""

    values: pa.Array
    starts: Ints
    sizes: Ints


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
    elif isinstance(kind, _LIST_VIEWS):
        starts, sizes = read(1, count), read(2, count)
    else:
        starts, sizes = (offsets := read(1, count + 1))[:-1], np.diff(offsets)
    low, high = (int(starts.min()), int((starts + sizes).max())) if count else (0, 0)
    # Arrow checks only the first offset and the last.
    if low < 0 or high > len(array.values) or (sizes < 0).any():
        raise DamagedError("a list's offsets are damaged; export it again")
    return _Lists(array.values.slice(low, high - low), starts - low, sizes)


def _storage_of(array: pa.Array) -> pa.Array:
    is_wrapped = isinstance(array, pa.ExtensionArray) and is_nested(array.type)
    return array.storage if is_wrapped else array


def _fields(array: pa.Array, name: str) -> Iterator[tuple[pa.Array, str]]:
    return ((array.field(at), f"{name}.{field.name}") for at, field in enumerate(array.type))


def _is_wanted(leaf: pa.Array, name: str, names: Collection[str]) -> bool:
    return name in names and (pa.types.is_floating(leaf.type) or is_numeral(leaf.type))


def _as_floats(leaf: pa.Array) -> pa.Array:
    return from_numpy(numeral_values(leaf)) if is_numeral(leaf.type) else leaf


def leaf_values(
    array: pa.Array, name: str, names: Collection[str], visible: Array | None = None
) -> Iterator[tuple[str, pa.Array]]:
    """All the values of each named leaf, as flat floats. One that lies under a null is null."""
    array = _storage_of(array)
    if not (is_nested(array.type) or _is_wanted(array, name, names)):
        return
    if array.null_count and (visible is not None or is_nested(array.type)):
        visible = valid_of(array) if visible is None else visible & valid_of(array)
    if isinstance(array.type, pa.StructType):
        for field, own in _fields(array, name):
            yield from leaf_values(field, own, names, visible)
    elif is_list(array.type):
        values, starts, sizes = _lists_of(array)
        if visible is not None or isinstance(array.type, _LIST_VIEWS):
            used, length = slice(None) if visible is None else visible, len(values) + 1
            edges = np.bincount(starts[used], minlength=length)
            edges -= np.bincount((starts + sizes)[used], minlength=length)
            visible = edges.cumsum()[:-1] > 0
        yield from leaf_values(values, name, names, visible)
    elif visible is None or visible.all():
        yield name, _as_floats(array)
    else:
        floats = _as_floats(array)
        yield name, from_numpy(to_numpy(floats, f"f{floats.type.byte_width}"), visible)


def first_leaf_values(
    array: pa.Array, name: str, names: Collection[str], rows: Ints
) -> Iterator[tuple[str, Floats]]:
    """Each named leaf's first value in some rows, with NaN for none. A row of -1 has none."""
    array = _storage_of(array)
    if not (is_nested(array.type) or _is_wanted(array, name, names)):
        return
    # Index -1 reads the appended item, so a row without a value stays without one.
    rows = np.where(np.append(valid_of(array), False)[rows], rows, -1)
    if isinstance(array.type, pa.StructType):
        for field, own in _fields(array, name):
            yield from first_leaf_values(field, own, names, rows)
    elif is_list(array.type):
        values, starts, sizes = _lists_of(array)
        first_items = np.append(np.where(sizes, starts, -1), -1)
        yield from first_leaf_values(values, name, names, first_items[rows])
    else:
        floats, firsts = _as_floats(array), np.full(len(rows), np.nan)
        if number := number_type(floats.type):
            firsts[rows >= 0] = cells_of(floats, number).floats_at(rows[rows >= 0])
        yield name, firsts


def map_leaves(array: pa.Array, name: str, names: Collection[str], change: Change) -> pa.Array:
    """Apply `change` to each named leaf, keeping the nesting and nulls around it."""
    kind = array.type
    if not is_nested(kind):
        return change(name, array) if _is_wanted(array, name, names) else array
    if isinstance(array, pa.ExtensionArray):
        stored = map_leaves(old := array.storage, name, names, change)
        return array if stored is old else pa.ExtensionArray.from_storage(kind, stored)
    places: list[Ints] = []
    if isinstance(kind, pa.StructType):
        inner = list(_fields(array, name))
    else:
        values, starts, sizes = _lists_of(array)
        inner = [(values, name)]
        if isinstance(kind, _LIST_VIEWS):
            places = [starts, sizes]
        elif not isinstance(kind, pa.FixedSizeListType):
            places = [np.append(starts, len(values))]
    children = [map_leaves(child, own, names, change) for child, own in inner]
    if all(new is old for new, (old, _) in zip(children, inner, strict=True)):
        return array
    buffers = [bitmap_of(valid_of(array) if array.null_count else None)]
    buffers += [pa.py_buffer(each.astype(_offset_type(kind))) for each in places]
    return pa.Array.from_buffers(kind, len(array), buffers, array.null_count, children=children)
