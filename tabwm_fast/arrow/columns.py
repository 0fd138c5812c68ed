"""The columns of an Arrow schema, with the floats that lie inside its lists and structs."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.cells import number_type
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import DOUBLE, Column

_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS) and not isinstance(kind, pa.MapType)


def is_numeral(kind: pa.DataType) -> bool:
    """PostgreSQL's `numeric`, which ADBC hands over as text."""
    is_named = isinstance(kind, pa.OpaqueType) and kind.type_name == "numeric"
    return is_named and kind.storage_type in (pa.string(), pa.large_string(), pa.string_view())


def stored_type(kind: pa.DataType) -> pa.DataType:
    return kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind


def is_nest(kind: pa.DataType) -> bool:
    return is_list(kind := stored_type(kind)) or isinstance(kind, pa.StructType)


def leaves_of(holder: str, kind: pa.DataType) -> Iterator[Column]:
    """Every leaf, in Parquet's order. A struct adds its field to the name, and a list nothing."""

    def walk(name: str, kind: pa.DataType, is_listed: bool, is_open: bool) -> Iterator[Column]:
        if not (stored := stored_type(kind)).num_fields:
            number = number_type(kind) if pa.types.is_floating(kind) else None
            number = DOUBLE if is_numeral(kind) else number
            yield Column(
                name, str(kind), number if is_open else None, None, None, holder, is_listed
            )
        for field in map(stored.field, range(stored.num_fields)):
            own = name if is_list(stored) else f"{name}.{field.name}"
            yield from walk(
                own, field.type, is_listed or is_list(stored), is_open and is_nest(kind)
            )

    return walk(holder, kind, False, True)


def with_leaves(columns: list[Column], kinds: Sequence[pa.DataType | None]) -> list[Column]:
    """A list of floats stands for its own leaf. Other leaves follow the table's columns.

    A leaf is left out if its name could mean something else.
    """
    nests = {
        at: list(leaves_of(column.name, kind))
        for at, (column, kind) in enumerate(zip(columns, kinds, strict=True))
        if not column.number and kind is not None and (is_nest(kind) or is_numeral(kind))
    }
    if not nests:
        return columns
    inner = [leaf for leaves in nests.values() for leaf in leaves if leaf.name != leaf.holder]
    uses, columns = Counter(fold(column.name) for column in columns + inner), list(columns)
    top_uses = Counter(fold(column.name) for column in columns)
    for at, leaves in nests.items():
        holder = columns[at]
        for leaf in leaves if top_uses[fold(holder.name)] == 1 else ():
            if leaf.number and leaf.name == holder.name:
                columns[at] = leaf._replace(type_name=holder.type_name, role=holder.role)
            elif leaf.number and uses[fold(leaf.name)] == 1:
                columns[at] = holder._replace(holder=holder.name)
                columns.append(leaf)
    return columns


def _pandas_index(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError, RecursionError):
        return []


def columns_of(schema: pa.Schema) -> list[Column]:
    index, kinds = _pandas_index(schema), schema.types
    columns = [
        Column(name, str(kind), number_type(kind), "pandas index" if name in index else None)
        for name, kind in zip(schema.names, kinds, strict=True)
    ]
    return with_leaves(columns, kinds)
