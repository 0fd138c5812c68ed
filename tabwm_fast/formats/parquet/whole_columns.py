"""Read whole columns of a row group as an Arrow table.

Our own decoder takes the plain numbers and times, in half of pyarrow's time. pyarrow has the rest.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy
from tabwm_fast.arrow.times import is_time
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.decoded import DecodedPages
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.schema import DOUBLE, FLOAT, INT32, INT64
from tabwm_fast.formats.parquet.tasks import ByteRanges, decoded_sizes
from tabwm_fast.job import Job
from tabwm_fast.storage.input import RangeReader
from tabwm_kernels.arrays import Ints

# Decoded bytes: the most of a row group that a task holds at once.
MOST_HELD = 96 << 20
# For a smaller chunk, our decoder's time in Python outweighs its gain.
LEAST_BYTES = 512 << 10
_STORED_SIZES = {INT32: 4, INT64: 8, FLOAT: 4, DOUBLE: 8}


def column_sizes(footer: Footer) -> Ints:
    """For each row group, about the bytes of each top-level column once it is decoded."""
    sizes = decoded_sizes(footer, np.arange(len(footer.size))).reshape(-1, footer.width)
    by_column: Ints = np.add.reduceat(sizes, footer.first_leaves[:-1], axis=1)
    return by_column


def _decoded(file: RangeReader, footer: Footer, job: Job, chunk: int, field: pa.Field) -> Any:
    """The chunk as an array; or None if it is left to pyarrow."""
    kind, size = field.type, _STORED_SIZES.get(int(footer.physical[chunk]), 0)
    is_plain = is_time(kind) or pa.types.is_integer(kind) or pa.types.is_floating(kind)
    if not (is_plain and size == kind.byte_width and footer.direct[chunk]):
        return None
    if footer.uncompressed_size[chunk] < LEAST_BYTES:
        return None
    forms = np.zeros_like(footer.forms)
    forms[chunk % footer.width] = size, field.nullable, 0
    own = np.array([chunk])
    ranges = ByteRanges(own, footer.start[own], footer.size[own], footer.values[own])
    return from_numpy(*DecodedPages(footer, file, ranges, job, forms=forms).as_rows(size), kind)


def read_columns(
    file: RangeReader,
    footer: Footer,
    job: Job,
    group: int,
    fields: dict[int, pa.Field],
    with_pyarrow: Callable[[Sequence[int]], Iterable[pa.RecordBatch]],
) -> pa.Table:
    """`fields` are the columns by position, in the file's order, as `with_pyarrow` reads them."""
    firsts = group * footer.width + footer.first_leaves
    columns = {at: _decoded(file, footer, job, int(firsts[at]), own) for at, own in fields.items()}
    if others := [at for at, column in columns.items() if column is None]:
        batches = list(with_pyarrow(others))
        read = pa.Table.from_batches(batches).columns if batches else [pa.nulls(0)] * len(others)
        columns |= zip(others, read, strict=True)
    if any(len(column) != footer.group_rows[group] for column in columns.values()):
        raise DamagedError("a column is short of rows; copy or export the file again")
    return pa.table(list(columns.values()), [field.name for field in fields.values()])
