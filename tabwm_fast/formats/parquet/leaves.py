"""Which of a Parquet schema's leaves hold numbers, and how each stores them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import pyarrow as pa

from tabwm_fast.arrow.columns import columns_of, leaves_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.schema import Element
from tabwm_fast.formats.parquet.thrift import Values
from tabwm_fast.model.source import Column, NumberType
from tabwm_kernels.method import kinds
from tabwm_kernels.parquet.thrift import I32

MAX_SCHEMA_DEPTH = 100
INT32, INT64, FLOAT, DOUBLE, BYTE_ARRAY, FIXED_BYTES = 1, 2, 4, 5, 6, 7
_OPTIONAL, _REPEATED = 1, 2
_DAMAGED = "its schema is damaged; export it again"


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
    """Without its numbers, a list no longer passes for something that naming would admit."""
    return column._replace(
        number=None, holder=column.holder if column.is_inner else None, is_listed=False
    )


class SchemaTree:
    def __init__(self, elements: Values) -> None:
        fields = Element.TYPE, Element.TYPE_LENGTH, Element.REPETITION, Element.CHILDREN
        self._physical, self._length, repetition, children = (
            elements.field(field, I32).numbers.tolist() for field in fields
        )
        has_type = elements.field(Element.TYPE, I32).present.tolist()
        # Each top-level column's element and first leaf; each leaf's element and highest levels.
        self.tops: list[int] = []
        self._firsts: list[int] = []
        self.nodes: list[tuple[int, int, int]] = []
        # For each group that is open: the children still to come, and its levels.
        groups = [[count, 0, 0] for count in children[:1]]
        for element, count in enumerate(children[1:], 1):
            while groups and groups[-1][0] <= 0:
                groups.pop()
            if not groups:
                raise DamagedError(_DAMAGED)
            if len(groups) > MAX_SCHEMA_DEPTH:
                raise DamagedError(f"its schema nests deeper than the limit of {MAX_SCHEMA_DEPTH}")
            if len(groups) == 1:
                self.tops.append(element)
                self._firsts.append(len(self.nodes))
            parent, own = groups[-1], repetition[element]
            levels = parent[1] + (own in (_OPTIONAL, _REPEATED)), parent[2] + (own == _REPEATED)
            parent[0] -= 1
            groups.append([count, *levels])
            if count == 0 and has_type[element]:
                self.nodes.append((element, *levels))
        if not children or any(group[0] for group in groups):
            raise DamagedError(_DAMAGED)

    def _numbered(self, schema: pa.Schema, columns: list[Column]) -> Iterator[tuple[int, int]]:
        """The position of each column that holds numbers, and its leaf."""
        inner = {column.name: at for at, column in enumerate(columns) if column.holder}
        ends = [*self._firsts[1:], len(self.nodes)]
        for at, (column, first, end) in enumerate(zip(columns, self._firsts, ends, strict=False)):
            own = list(leaves_of(column.name, schema.field(at).type)) if column.holder else [column]
            for number, leaf in enumerate(own, first) if len(own) == end - first else ():
                if leaf.number and (not column.holder or leaf.name in inner):
                    yield inner[leaf.name] if column.holder else at, number

    def read(
        self, schema: pa.Schema, unknown: Collection[int], sorted_leaves: Collection[int]
    ) -> tuple[list[Column], dict[int, Leaf]]:
        """`unknown` has the elements of the columns whose types pyarrow does not know."""
        if len(schema) != len(self.tops):
            raise DamagedError(_DAMAGED)
        stated, leaves = columns_of(schema), {}
        strange = {at for at, element in enumerate(self.tops) if element in unknown}
        holders = {stated[at].holder for at in strange} - {None}
        numbers: dict[int, tuple[NumberType, int]] = {}
        for at, leaf in self._numbered(schema, stated):
            column, (element, *levels) = stated[at], self.nodes[leaf]
            if not column.number or at in strange or column.holder in holders:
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
