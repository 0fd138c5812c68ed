"""pyarrow names a file's types. One that it does not know must not block the other columns."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.formats.parquet.thrift import Values, empty_structs, integers
from tabwm_kernels.parquet.thrift import BINARY, I32, LIST, STRUCT

MAGIC = b"PAR1"
_SCHEMA, _ROWS, _ROW_GROUPS, _METADATA, _COLUMN_ORDERS = 2, 3, 4, 5, 7
_CHILDREN, _CONVERTED_TYPE, _LOGICAL_TYPE = 5, 6, 10


def framed(footer: bytes) -> bytes:
    return footer + len(footer).to_bytes(4, "little") + MAGIC


def _as_list(items: Values) -> Values:
    return items.grouped(np.array([len(items.starts)]))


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
    pairs = root.field(_METADATA, LIST).items(STRUCT)
    keys = pairs.field(1, BINARY)
    kept = [keys.content(i) != b"ARROW:schema" for i in range(len(keys.starts))]
    return root.edit(_METADATA, _as_list(pairs.take(np.array(kept, bool))))


def _unknown_elements(bare: Values, elements: Values, tops: list[int]) -> Iterator[range]:
    """The elements of each column that pyarrow refuses, even on its own."""
    elements = elements.edit(
        _CHILDREN, integers(np.ones(1), I32).placed(np.zeros(1, int), len(elements.starts))
    )
    bare = bare.edit(_COLUMN_ORDERS, drop=True)
    for own in map(range, tops, [*tops[1:], len(elements.starts)]):
        if not _is_readable(bare.edit(_SCHEMA, _as_list(elements.take(np.array([0, *own]))))):
            yield own


def readable_schema(root: Values, tops: list[int]) -> tuple[pa.Schema, Values | None, set[int]]:
    """`tops` has each column's first element.

    If pyarrow refuses the footer, this also returns one that it accepts, and the first elements of
    the columns whose types had to go.
    """
    # Without the row groups, pyarrow has next to nothing to parse.
    no_groups = _as_list(empty_structs(0))

    def bare(root: Values) -> Values:
        return root.edit(_ROW_GROUPS, no_groups).edit(_ROWS, integers(np.zeros(1)))

    try:
        return _arrow_schema(bare(root)), None, set()
    except (pa.ArrowException, OSError):
        root, unknown = _without_arrow_schema(root), []
    if not _is_readable(bare(root)):
        elements = root.field(_SCHEMA, LIST).items(STRUCT)
        unknown = list(_unknown_elements(bare(root), elements, tops))
        plain = np.isin(np.arange(len(elements.starts)), [i for own in unknown for i in own])
        elements = elements.edit(_CONVERTED_TYPE, drop=plain).edit(_LOGICAL_TYPE, drop=plain)
        root = root.edit(_SCHEMA, _as_list(elements))
    return _arrow_schema(bare(root)), root, {own.start for own in unknown}
