"""A Parquet schema: which of its leaf columns hold numbers, and how each stores them.

pyarrow names the types. A type that it does not know must not block the other columns.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.arrow.columns import columns_of, leaves_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.thrift import ThriftValues, integers
from tabwm_fast.model.source import Column, NumberType
from tabwm_fast.storage.input import allocate
from tabwm_kernels.arrays import Array, Bytes
from tabwm_kernels.method import kinds
from tabwm_kernels.method.cells import NO_NULLS, ONCE_EACH, Cells
from tabwm_kernels.parquet.pages import narrow_big_endian, widen_big_endian
from tabwm_kernels.parquet.thrift import BINARY, I32, LIST, STRUCT

MAGIC = b"PAR1"


class FileMeta:
    SCHEMA, ROWS, ROW_GROUPS, METADATA, CREATED_BY, COLUMN_ORDERS, ENCRYPTION = range(2, 9)


class SchemaElement:
    TYPE, TYPE_LENGTH, REPETITION, CHILDREN, CONVERTED_TYPE, LOGICAL_TYPE = 1, 2, 3, 5, 6, 10
    # With a decimal's scale and precision: all that says what the stored values mean.
    MEANING = CONVERTED_TYPE, 7, 8, LOGICAL_TYPE


def framed(footer: bytes) -> bytes:
    return footer + len(footer).to_bytes(4, "little") + MAGIC


def as_file(root: ThriftValues) -> pa.BufferReader:
    return pa.BufferReader(MAGIC + framed(root.encoded()))


def _arrow_schema(root: ThriftValues) -> pa.Schema:
    return pq.ParquetFile(as_file(root)).schema_arrow


def _is_readable(root: ThriftValues) -> bool:
    try:
        _arrow_schema(root)
    except (pa.ArrowException, OSError):
        return False
    return True


def without_arrow_schema(root: ThriftValues) -> ThriftValues:
    """Drop Arrow's copy of the schema, where Polars puts types that pyarrow refuses."""
    pairs = root.field(FileMeta.METADATA, LIST).items(STRUCT)
    if not len(pairs.starts):
        return root
    keys = pairs.field(1, BINARY)
    kept = [keys.content(i) != b"ARROW:schema" for i in range(len(keys.starts))]
    return root.edit(FileMeta.METADATA, pairs.take(np.array(kept, bool)).as_list())


def _unknown_elements(
    bare: ThriftValues, elements: ThriftValues, tops: list[int]
) -> Iterator[range]:
    """The elements of each column that pyarrow refuses, even on its own."""
    one_child = integers(np.ones(1), I32).placed(np.zeros(1, int), len(elements.starts))
    elements = elements.edit(SchemaElement.CHILDREN, one_child)
    bare = bare.edit(FileMeta.COLUMN_ORDERS, drop=True)
    for own in map(range, tops, [*tops[1:], len(elements.starts)]):
        root_and_column = elements.take(np.array([0, *own])).as_list()
        if not _is_readable(bare.edit(FileMeta.SCHEMA, root_and_column)):
            yield own


def readable_schema(
    root: ThriftValues, tops: list[int]
) -> tuple[pa.Schema, ThriftValues | None, set[int]]:
    """The Arrow schema of a footer without row groups. `tops` has each column's first element.

    If pyarrow refuses the footer, this also returns one that it accepts, and the first elements of
    the columns whose logical types had to be dropped.
    """

    def bare(root: ThriftValues) -> ThriftValues:
        return root.edit(FileMeta.ROWS, integers(np.zeros(1)))

    try:
        return _arrow_schema(bare(root)), None, set()
    except (pa.ArrowException, OSError):
        root, unknown = without_arrow_schema(root), []
    if not _is_readable(bare(root)):
        elements = root.field(FileMeta.SCHEMA, LIST).items(STRUCT)
        unknown = list(_unknown_elements(bare(root), elements, tops))
        plain = np.isin(np.arange(len(elements.starts)), [i for own in unknown for i in own])
        elements = elements.edit(SchemaElement.CONVERTED_TYPE, drop=plain)
        elements = elements.edit(SchemaElement.LOGICAL_TYPE, drop=plain)
        root = root.edit(FileMeta.SCHEMA, elements.as_list())
    return _arrow_schema(bare(root)), root, {own.start for own in unknown}


MAX_SCHEMA_DEPTH = 100
INT32, INT64, INT96, FLOAT, DOUBLE, BYTE_ARRAY, FIXED_BYTES = range(1, 8)
_OPTIONAL, _REPEATED = 1, 2
_BAD_SCHEMA = "its schema is damaged; export it again"


class Leaf(NamedTuple):
    """A numeric column or leaf. `number` describes its values once they are out of the pages."""

    name: str
    position: int
    physical: int
    stored_size: int
    # Its highest levels. A value at the highest definition level is not null.
    definition: int
    repetition: int
    is_nested: bool
    number: NumberType

    @property
    def is_big_endian(self) -> bool:
        return self.number.kind == kinds.INT128


def _physical_form(physical: int, length: int, number: NumberType) -> tuple[int, int] | None:
    """The stored size of a value, and the kernels' kind for it."""
    unsigned = number.kind >= kinds.UINT8
    if number.kind == kinds.FLOAT16:
        return (2, kinds.FLOAT16) if (physical, length) == (FIXED_BYTES, 2) else None
    if number.is_float:
        return {FLOAT: (4, kinds.FLOAT32), DOUBLE: (8, kinds.FLOAT64)}.get(physical)
    return {
        INT32: (4, kinds.UINT32 if unsigned else kinds.INT32),
        INT64: (8, kinds.UINT64 if unsigned else kinds.INT64),
        BYTE_ARRAY: (16, kinds.INT128),
        FIXED_BYTES: (length, kinds.INT128) if 0 < length < 128 else None,
    }.get(physical)


def as_unreadable(column: Column) -> Column:
    """The column as one without numbers, so that no message advises naming it."""
    parent = column.parent if column.is_inner else None
    return column._replace(number=None, parent=parent, is_listed=False)


class SchemaTree:
    def __init__(self, elements: ThriftValues) -> None:
        def each(field: int) -> list[int]:
            return list(elements.field(field, I32).numbers.tolist())

        self._physical, self._length = each(SchemaElement.TYPE), each(SchemaElement.TYPE_LENGTH)
        repetition, children = each(SchemaElement.REPETITION), each(SchemaElement.CHILDREN)
        has_type = elements.field(SchemaElement.TYPE, I32).present.tolist()
        # Each top-level column's element and first leaf; each leaf's element and highest levels.
        self.tops: list[int] = []
        self.firsts: list[int] = []
        self.nodes: list[tuple[int, int, int]] = []
        # For each group that is open: the children still to come, and its levels.
        groups = [[count, 0, 0] for count in children[:1]]
        for element, count in enumerate(children[1:], 1):
            while groups and groups[-1][0] <= 0:
                groups.pop()
            if not groups:
                raise DamagedError(_BAD_SCHEMA)
            if len(groups) > MAX_SCHEMA_DEPTH:
                raise DamagedError(f"its schema nests deeper than the limit of {MAX_SCHEMA_DEPTH}")
            if len(groups) == 1:
                self.tops.append(element)
                self.firsts.append(len(self.nodes))
            parent, own = groups[-1], repetition[element]
            levels = parent[1] + (own in (_OPTIONAL, _REPEATED)), parent[2] + (own == _REPEATED)
            parent[0] -= 1
            groups.append([count, *levels])
            if count == 0 and has_type[element]:
                self.nodes.append((element, *levels))
        if not children or any(group[0] for group in groups):
            raise DamagedError(_BAD_SCHEMA)

    def _numbered(self, schema: pa.Schema, columns: list[Column]) -> Iterator[tuple[int, int]]:
        """The position of each column that holds numbers, and its leaf."""
        inner = {column.name: at for at, column in enumerate(columns) if column.parent}
        ends = [*self.firsts[1:], len(self.nodes)]
        for at, (column, first, end) in enumerate(zip(columns, self.firsts, ends, strict=False)):
            own = list(leaves_of(column.name, schema.field(at).type)) if column.parent else [column]
            if len(own) != end - first:
                continue
            for number, leaf in enumerate(own, first):
                if leaf.number and (not column.parent or leaf.name in inner):
                    yield inner[leaf.name] if column.parent else at, number

    def read(
        self, schema: pa.Schema, unknown: Collection[int], sorted_leaves: Collection[int]
    ) -> tuple[list[Column], dict[int, Leaf]]:
        """`unknown` has the elements of the columns whose types pyarrow does not know."""
        if len(schema) != len(self.tops):
            raise DamagedError(_BAD_SCHEMA)
        stated, leaves = columns_of(schema), {}
        strange = {at for at, element in enumerate(self.tops) if element in unknown}
        parents = {stated[at].parent for at in strange} - {None}
        numbers: dict[int, tuple[NumberType, int]] = {}
        for at, leaf in self._numbered(schema, stated):
            column, (element, *levels) = stated[at], self.nodes[leaf]
            if not column.number or at in strange or column.parent in parents:
                continue
            form = _physical_form(self._physical[element], self._length[element], column.number)
            if form and bool(levels[1]) == column.is_listed:
                numbers[at] = (number := column.number._replace(kind=form[1])), leaf
                layout = self._physical[element], form[0], levels[0], levels[1], column.is_nested
                leaves[leaf] = Leaf(column.name, at, *layout, number)
        columns = []
        for at, column in enumerate(stated):
            own, leaf = numbers.get(at) or (None, -1)
            type_name = "unknown" if at in strange else column.type_name
            role = "sort" if leaf in sorted_leaves else column.role
            column = column._replace(type_name=type_name, number=own, role=role)
            columns.append(column if own or not stated[at].number else as_unreadable(column))
        return columns, leaves


def cells_from_stored(stored: Bytes, leaf: Leaf, uses: Array = ONCE_EACH) -> Cells:
    raw = stored
    if leaf.is_big_endian:
        raw = allocate(len(stored) // leaf.stored_size * 16)
        widen_big_endian(stored, leaf.stored_size, raw)
    return Cells(raw, NO_NULLS, 0, leaf.number.kind, leaf.number.unit, uses)


def stored_form(raw: Bytes, leaf: Leaf) -> Bytes:
    """The stored form of cells, one to a row."""
    if not leaf.is_big_endian:
        return raw.reshape(-1, leaf.stored_size)
    stored = allocate(len(raw) // 16 * leaf.stored_size)
    narrow_big_endian(raw, leaf.stored_size, stored)
    return stored.reshape(-1, leaf.stored_size)
