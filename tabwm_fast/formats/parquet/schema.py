"""pyarrow names a file's types. One that it does not know must not block the other columns."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.formats.parquet.thrift import Values, empty_structs, integers
from tabwm_kernels.parquet.thrift import BINARY, I32, LIST, STRUCT

MAGIC = b"PAR1"


class File:
    SCHEMA, ROWS, ROW_GROUPS, METADATA, CREATED_BY, COLUMN_ORDERS, ENCRYPTION = range(2, 9)


class Element:
    TYPE, TYPE_LENGTH, REPETITION, CHILDREN, CONVERTED_TYPE, LOGICAL_TYPE = 1, 2, 3, 5, 6, 10


def framed(footer: bytes) -> bytes:
    return footer + len(footer).to_bytes(4, "little") + MAGIC


def as_file(root: Values) -> pa.BufferReader:
    return pa.BufferReader(MAGIC + framed(root.encoded()))


def _arrow_schema(root: Values) -> pa.Schema:
    return pq.ParquetFile(as_file(root)).schema_arrow


def _is_readable(root: Values) -> bool:
    try:
        _arrow_schema(root)
    except (pa.ArrowException, OSError):
        return False
    return True


def _without_arrow_schema(root: Values) -> Values:
    """Polars notes its 128-bit integers there. Parquet's own types still describe each column."""
    pairs = root.field(File.METADATA, LIST).items(STRUCT)
    keys = pairs.field(1, BINARY)
    kept = [keys.content(i) != b"ARROW:schema" for i in range(len(keys.starts))]
    return root.edit(File.METADATA, pairs.take(np.array(kept, bool)).as_list())


def _unknown_elements(bare: Values, elements: Values, tops: list[int]) -> Iterator[range]:
    """The elements of each column that pyarrow refuses, even on its own."""
    elements = elements.edit(
        Element.CHILDREN, integers(np.ones(1), I32).placed(np.zeros(1, int), len(elements.starts))
    )
    bare = bare.edit(File.COLUMN_ORDERS, drop=True)
    for own in map(range, tops, [*tops[1:], len(elements.starts)]):
        if not _is_readable(bare.edit(File.SCHEMA, elements.take(np.array([0, *own])).as_list())):
            yield own


def readable_schema(root: Values, tops: list[int]) -> tuple[pa.Schema, Values | None, set[int]]:
    """`tops` has each column's first element.

    If pyarrow refuses the footer, this also returns one that it accepts, and the first elements of
    the columns whose types had to go.
    """
    # Without the row groups, pyarrow has next to nothing to parse.
    no_groups = empty_structs(0).as_list()

    def bare(root: Values) -> Values:
        return root.edit(File.ROW_GROUPS, no_groups).edit(File.ROWS, integers(np.zeros(1)))

    try:
        return _arrow_schema(bare(root)), None, set()
    except (pa.ArrowException, OSError):
        root, unknown = _without_arrow_schema(root), []
    if not _is_readable(bare(root)):
        elements = root.field(File.SCHEMA, LIST).items(STRUCT)
        unknown = list(_unknown_elements(bare(root), elements, tops))
        plain = np.isin(np.arange(len(elements.starts)), [i for own in unknown for i in own])
        elements = elements.edit(Element.CONVERTED_TYPE, drop=plain).edit(
            Element.LOGICAL_TYPE, drop=plain
        )
        root = root.edit(File.SCHEMA, elements.as_list())
    return _arrow_schema(bare(root)), root, {own.start for own in unknown}
