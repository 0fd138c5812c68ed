"""Small Parquet files of one schema and one writer are read as one, which spares Python's time."""

from collections.abc import Sequence
from contextlib import closing
from itertools import groupby

import numpy as np
import pyarrow.parquet as pq

from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.footer import footer_length, read_roots
from tabwm_fast.formats.parquet.schema import MAGIC, File, as_file
from tabwm_fast.job import FileVersions
from tabwm_fast.storage.input import Input
from tabwm_fast.storage.joined import Excerpt, Joined
from tabwm_fast.storage.location import Location
from tabwm_kernels.parquet.thrift import BINARY, LIST

_SHARED = (File.SCHEMA, LIST), (File.CREATED_BY, BINARY), (File.COLUMN_ORDERS, LIST)


def excerpt_of(location: Location, whole: bool, versions: FileVersions) -> Excerpt:
    """The whole file, or else its footer."""
    with closing(Input(location, versions)) as file:
        size = file.size
        head = tail = file.read(0, size if whole else min(size, len(MAGIC)))
        if size < 12 or head[: len(MAGIC)].tobytes() != MAGIC:
            raise DamagedError("it is not Parquet")
        if not whole:
            length = footer_length((last := file.read(size - 8, 8)).tobytes(), size)
            tail = np.append(file.read(size - 8 - length, length), last)
        file.check_unchanged()
    return Excerpt(location, versions, size, tail)


def alike_runs(files: Sequence[Excerpt]) -> list[slice]:
    """The runs of neighbours that can be joined."""
    roots, _ = read_roots(Joined(files))
    shared, notes = [roots.field(*each) for each in _SHARED], roots.field(File.METADATA, LIST)
    known: dict[tuple[bytes, bytes], object] = {}

    def signature(number: int) -> object:
        own = [field.encoded(number) for field in shared]
        # The writer's notes bear on the columns, but may differ in other ways: pandas counts rows.
        if (noted := (own[0], notes.encoded(number))) not in known:
            file = pq.ParquetFile(as_file(roots.take(slice(number, number + 1))))
            known[noted] = columns_of(file.schema_arrow)
        return own, known[noted]

    runs = [list(run) for _, run in groupby(range(len(files)), signature)]
    return [slice(run[0], run[-1] + 1) for run in runs]
