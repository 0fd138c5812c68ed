"""What is searched for loose numbers: all of a text, or a bounded sample of a table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import ColumnSource, flat_columns, head_of
from tabwm_fast.arrow.cells import floats_of
from tabwm_fast.arrow.numbers import first_batch_of_text, may_hold_text, plain_array
from tabwm_fast.arrow.text import TextCells
from tabwm_fast.errors import DamagedError, TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.opening import (
    explain_read_errors,
    is_binary_table,
    open_bytes,
    starts_as_binary_table,
)
from tabwm_fast.job import SILENT, Job
from tabwm_fast.model.csv_options import CsvOptions, as_reading
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.model.source import CellSource, Column, Source
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.listing import files_by_kind
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.stream import ByteStream
from tabwm_kernels.arrays import Floats

Chunks = Iterator[bytes | memoryview]


class _SampleSize(NamedTuple):
    values: int
    # Of its text.
    rows: int
    columns: int
    bytes: int


_SMALL_CELLS = 1 << 19
_OF_SMALL = _SampleSize(values=1 << 17, rows=1 << 17, columns=4096, bytes=4 << 20)
_OF_LARGE = _SampleSize(values=1 << 14, rows=1024, columns=32, bytes=128 << 10)
_FEWEST_POOLED, _MOST_POOLED = 16, 4096
# The bytes that are scanned of a large table in text, or of all the text files of a dataset.
_HEAD_BYTES = 512 << 10
# Of a dataset: the kinds of file that are sampled, the text files of each, and their least bytes.
_MOST_KINDS, _MOST_FILES, _LEAST_BYTES = 64, 64, 64 << 10


class LooseSource(NamedTuple):
    name: str
    chunks: Callable[[], Chunks]
    # For a table: the values of its numeric columns, and the names of its columns.
    values: Floats = np.empty(0)
    column_names: Sequence[str] = ()
    # It is a sample of a large table, on which little time may be spent.
    is_of_large_table: bool = False


def _chunks_of_file(location: Location, job: Job, csv: CsvOptions) -> Chunks:
    from tabwm_fast.formats.text.encoding import DecodedText

    with ExitStack() as resources:
        stream = open_bytes(location, job, resources)
        with explain_read_errors(location, stream):
            yield from DecodedText(stream, job.progress, csv).chunks


def whole_text(name: str, location: Location, job: Job, csv: CsvOptions) -> LooseSource:
    return LooseSource(name, partial(_chunks_of_file, location, job, csv))


def _head_of_text(stream: ByteStream, csv: CsvOptions) -> tuple[bytes, bool]:
    """Its first bytes, and whether they are all. They were kept on opening, so a pipe will do."""
    from tabwm_fast.formats.text.encoding import DecodedText

    reading = as_reading(csv, on_cut_short=lambda _: None)
    with suppress(DamagedError, OSError, EOFError):  # The table's own reader has said so.
        chunks = iter(DecodedText(stream.head_alone(), SILENT, reading).chunks)
        head = bytes(next(chunks, b""))
        return head, stream.size <= len(stream.head) and not next(chunks, b"")
    return b"", False


def _head_of_file(location: Location, job: Job, csv: CsvOptions, size: int) -> bytes:
    with ExitStack() as resources:
        return _head_of_text(open_bytes(location, job, resources), csv)[0][:size] + b"\n"


def _known_rows(table: Source) -> int | None:
    if isinstance(table, Dataset):
        return sum(entry.size for entry in table.listing.tables) // (4 * len(table.columns) + 1)
    if isinstance(table, ColumnSource):
        return table.length
    return table.stated_rows if isinstance(table, TableFile) else None


def _columns_to_pool(most: int, columns: Sequence[Column]) -> list[str]:
    """Some of those with fractions; or else of any numbers."""
    numbers = {column.name: column.number for column in columns if column.number}
    names = [name for name, number in numbers.items() if number.has_fractions] or list(numbers)
    return [names[at] for at in spaced_indices(len(names), most).tolist()]


def _pooled_values(table: Source, rows: int, size: _SampleSize) -> Floats:
    choose = partial(
        _columns_to_pool, min(max(size.values // max(rows, 1), _FEWEST_POOLED), _MOST_POOLED)
    )
    if not (names := choose(table.columns)):
        return np.empty(0)
    each = size.values // len(names)
    if isinstance(table, CellSource | Dataset):
        samples = [profile.sample for profile in table.quick_sample(choose, each).values()]
    else:  # On a cluster, a sample from all the rows would take a pass over them.
        batches = head_of(table.rows(names, head_only=True), len, each)
        columns = (array for batch in batches for _, array in flat_columns(batch, names))
        samples = [floats_of(array[:each]) for array in columns]
    return np.concatenate([np.empty(0), *samples])


def _first_cells(array: pa.Array, most_bytes: int) -> list[bytes]:
    if not (len(array) and pa.types.is_large_binary((array := plain_array(array)).type)):
        return []
    _, starts, ends = TextCells.from_arrow(array)
    cells = array[: int(ends.searchsorted(starts[0] + most_bytes)) + 1].to_pylist()
    return [cell[:most_bytes] for cell in cells if cell]


def _text_cells(table: Source, size: _SampleSize) -> bytes:
    """Each text column's name, and then its first distinct cells, each on a line."""
    names = [column.name for column in table.columns if may_hold_text(column)][: size.columns]
    if not names:
        return b""
    is_large = size is _OF_LARGE
    batches = first_batch_of_text(table) if is_large else table.first_rows(names, names, size.rows)
    cells: dict[str, dict[bytes, None]] = {name: {} for name in names}
    room = dict.fromkeys(names, size.bytes // len(names))
    for batch in head_of(batches, len, size.rows):
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            if room.get(name, 0) > 0:
                own = _first_cells(array[: size.rows], room[name])
                cells[name].update(dict.fromkeys(own))
                room[name] -= sum(map(len, own))
    columns = ((b"\n" + name.encode(errors="replace"), *own) for name, own in cells.items())
    return b"\n".join(line for column in columns for line in column)


def _first_batch_rows(table: Source) -> int:
    """A stand-in for the number of rows, where counting them would take a pass."""
    names = [column.name for column in table.columns[:1]]
    return sum(map(len, head_of(table.rows(names, head_only=True), len, _SMALL_CELLS)))


def _sample_of_cells(name: str, table: Source) -> LooseSource:
    rows = _known_rows(table)
    rows = _first_batch_rows(table) if rows is None else rows
    size = _OF_SMALL if rows * len(table.columns) <= _SMALL_CELLS else _OF_LARGE
    values, text = _pooled_values(table, rows, size), b""
    # The table's own search has said so if its text cannot be read.
    with suppress(TabwmError), explain_errors("its text was not searched for numbers"):
        text = _text_cells(table, size)
    names = [column.name for column in table.columns]
    return LooseSource(name, partial(iter, [text]), values, names, size is _OF_LARGE)


def _sample_of_files(
    name: str, files: Sequence[FileEntry], job: Job, csv: CsvOptions, most_bytes: int
) -> LooseSource:
    """The heads of some text files of one kind."""
    size = sum(entry.size for entry in files)
    count = min(max(most_bytes * len(files) // max(size, 1), 1), _MOST_FILES)
    chosen = [files[at].location for at in spaced_indices(len(files), count).tolist()]
    head = partial(_head_of_file, job=job, csv=csv, size=most_bytes)
    return LooseSource(name, partial(map, head, chosen), is_of_large_table=size > most_bytes)


def _samples_of_dataset(name: str, dataset: Dataset, csv: CsvOptions) -> Iterator[LooseSource]:
    """A folder's files may be different tables, so each kind of name gets a sample."""
    kinds = files_by_kind(dataset.listing.tables)
    kinds = [kinds[at] for at in spaced_indices(len(kinds), _MOST_KINDS).tolist()]
    for files in kinds:
        own = name if len(kinds) == 1 else files[0].name
        if starts_as_binary_table(files[0].location):
            yield _sample_of_cells(own, dataset if len(kinds) == 1 else dataset.subset(files))
        else:
            most_bytes = max(_HEAD_BYTES // len(kinds), _LEAST_BYTES)
            yield _sample_of_files(own, files, dataset.job, csv, most_bytes)


def samples_of(name: str, table: Source, csv: CsvOptions) -> list[LooseSource]:
    """No stream is used up. A text file is taken as text, which holds any second header too."""
    if isinstance(table, Dataset):
        return list(_samples_of_dataset(name, table, csv))
    if isinstance(table, TableFile) and not is_binary_table(table.stream.head):
        head, is_whole = _head_of_text(table.stream, csv)
        head = head if is_whole else head[:_HEAD_BYTES]
        return [LooseSource(name, partial(iter, [head]), is_of_large_table=not is_whole)]
    return [_sample_of_cells(name, table)]
