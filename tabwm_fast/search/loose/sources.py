"""What is searched for loose numbers: all of a text, or a bounded sample of a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import ColumnSource, TableSource, head_of
from tabwm_fast.arrow.numbers import first_batch_of_text, may_hold_text, plain_array
from tabwm_fast.arrow.text import TextCells
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.opening import (
    explain_read_errors,
    is_binary_table,
    open_bytes,
    starts_as_binary_table,
)
from tabwm_fast.job import SILENT, Job
from tabwm_fast.model.csv_options import CsvOptions, ignoring_cuts
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.model.source import Column, Source, likely_marked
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


# Any further sources are searched only in the pool of all.
MOST_SOURCES = 256
# Of more tables than this, each is sampled as a large one is.
FEW_TABLES = 8
_SMALL_CELLS = 1 << 19
_OF_SMALL = _SampleSize(values=1 << 17, rows=1 << 17, columns=4096, bytes=4 << 20)
_OF_LARGE = _SampleSize(values=1 << 14, rows=1024, columns=32, bytes=128 << 10)
_FEWEST_POOLED, _MOST_POOLED = 16, 4096
# For a table in text: the bytes up to which it is small, and the stretches read of a large one.
_SMALL_BYTES, _WINDOWS, _WINDOW_BYTES, _MOST_FILES = 8 << 20, 8, 48 << 10, 256
_MOST_KINDS, _CHUNK_BYTES, _GLIMPSE_BYTES = 64, 2 << 20, 512


class LooseSource(NamedTuple):
    name: str
    chunks: Callable[[], Chunks]
    # For a table: the values of its numeric columns, and the names of its columns.
    values: Floats = np.empty(0)
    column_names: Sequence[str] = ()
    # It is a sample of a large table, on which little time may be spent.
    is_of_large_table: bool = False
    # Short stretches of such a sample, in which to look for names.
    glimpses: Sequence[bytes] = ()


def _chunks_of_file(location: Location, job: Job, csv: CsvOptions) -> Chunks:
    from tabwm_fast.formats.text.encoding import DecodedText
    from tabwm_fast.formats.text.sniffing import refuse_binary

    with ExitStack() as resources:
        stream = open_bytes(location, job, resources)
        with explain_read_errors(location, stream):
            chunks = DecodedText(stream, job.progress, csv).chunks
            refuse_binary(bytes(next(chunks.peek(), b"")[:4096]))
            yield from chunks


def whole_text(name: str, location: Location, job: Job, csv: CsvOptions) -> LooseSource:
    return LooseSource(name, partial(_chunks_of_file, location, job, csv))


def _first_bytes(stream: ByteStream, csv: CsvOptions, size: int) -> bytes:
    """A pipe gives only those that were kept when it was opened."""
    from tabwm_fast.formats.text.encoding import DecodedText

    is_in_head = stream.file is None or size <= _WINDOWS * _WINDOW_BYTES
    text = DecodedText(stream.head_alone() if is_in_head else stream, SILENT, ignoring_cuts(csv))
    return b"".join(head_of(text.chunks, len, size))[:size]


def _windows(stream: ByteStream, csv: CsvOptions, count: int) -> list[bytes]:
    """Stretches of a large text: from all over it if its bytes are its text, or else its start."""
    first = _first_bytes(stream, csv, count * _WINDOW_BYTES)
    if not (stream.file and stream.head.startswith(first)):
        return [first]
    places = spaced_indices(stream.size // _WINDOW_BYTES, count)[1:] * _WINDOW_BYTES
    later = (stream.file.read(start, _WINDOW_BYTES).tobytes() for start in places.tolist())
    return [first[:_WINDOW_BYTES], *later]


def _in_chunks(text: bytes) -> Chunks:
    return (text[start : start + _CHUNK_BYTES] for start in range(0, len(text), _CHUNK_BYTES))


def _sample_of_text(
    name: str, streams: Iterable[ByteStream], count: int, csv: CsvOptions, is_small: bool
) -> LooseSource:
    """From `count` files of one table."""
    if is_small:
        each = (_first_bytes(stream, csv, _SMALL_BYTES) for stream in streams)
        parts = list(head_of(each, len, _SMALL_BYTES))
        return LooseSource(name, partial(_in_chunks, b"\n".join(parts)))
    parts = [part for stream in streams for part in _windows(stream, csv, _WINDOWS // count)]
    glimpses = [part[:_GLIMPSE_BYTES] for part in parts]
    chunks = partial(_in_chunks, b"\n".join(parts))
    return LooseSource(name, chunks, is_of_large_table=True, glimpses=glimpses)


def _known_rows(table: Source) -> int | None:
    """About how many it has, if that can be told without a pass."""
    if isinstance(table, Dataset):
        return sum(entry.size for entry in table.listing.tables) // (4 * len(table.columns) + 1)
    if isinstance(table, ColumnSource):
        return table.length
    return table.stated_rows if isinstance(table, TableFile) else None


def _is_text_file(table: Source) -> TypeGuard[TableFile]:
    return isinstance(table, TableFile) and not is_binary_table(table.stream.head)


def sampleable(table: Source) -> Source:
    """The table, if it can be sampled later; or else its first rows. No stream is used up."""
    if _is_text_file(table) or _known_rows(table) is not None:
        return table
    names = [column.name for column in table.columns]
    texts = [column.name for column in table.columns if may_hold_text(column)]
    rows = filter(len, table.rows(names, head_only=True, verbatim=texts))
    batches = list(head_of(rows, len, _SMALL_CELLS // max(len(names), 1) + 1))
    alike = [batch for batch in batches if batch.schema == batches[0].schema]
    return TableSource(pa.Table.from_batches(alike) if alike else pa.table({}), table.job)


def _columns_to_pool(most: int, columns: Sequence[Column]) -> list[str]:
    names = likely_marked(columns)
    return [names[at] for at in spaced_indices(len(names), most).tolist()]


def _pooled_values(table: Source, rows: int, size: _SampleSize) -> Floats:
    choose = partial(
        _columns_to_pool, min(max(size.values // max(rows, 1), _FEWEST_POOLED), _MOST_POOLED)
    )
    if not (names := choose(table.columns)):
        return np.empty(0)
    profiles = table.quick_sample(choose, size.values // len(names))
    return np.concatenate([np.empty(0), *(profile.sample for profile in profiles.values())])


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


def _sample_of_cells(name: str, table: Source, may_be_small: bool) -> LooseSource:
    rows = _known_rows(table) or 0
    size = _OF_SMALL if may_be_small and rows * len(table.columns) <= _SMALL_CELLS else _OF_LARGE
    values, text = _pooled_values(table, rows, size), b""
    # The table's own search has said so if its text cannot be read.
    with suppress(TabwmError), explain_errors("its text was not searched for numbers"):
        text = _text_cells(table, size)
    names = [column.name for column in table.columns]
    labels = table.row_labels(_OF_LARGE.rows)
    # A transposed table has many columns, and its few rows have the names.
    names = labels + names if len(labels) < len(names) else names + labels
    return LooseSource(name, partial(_in_chunks, text), values, names, size is _OF_LARGE)


def _opened(files: Sequence[FileEntry], job: Job) -> Iterator[ByteStream]:
    for file in files:
        with ExitStack() as resources:
            yield open_bytes(file.location, job, resources)


def _samples_of_dataset(
    name: str, dataset: Dataset, csv: CsvOptions, may_be_small: bool
) -> Iterator[LooseSource]:
    """A folder's files may be different tables, so each kind of name gets a sample."""
    kinds = files_by_kind(dataset.listing.tables)
    may_be_small &= len(kinds) <= FEW_TABLES
    for files in (kinds[at] for at in spaced_indices(len(kinds), _MOST_KINDS).tolist()):
        own = name if len(kinds) == 1 else files[0].name
        if starts_as_binary_table(files[0].location):
            table = dataset if len(kinds) == 1 else dataset.subset(files)
            yield _sample_of_cells(own, table, may_be_small)
            continue
        is_small = may_be_small and sum(file.size for file in files) <= _SMALL_BYTES
        chosen = spaced_indices(len(files), _MOST_FILES if is_small else _WINDOWS).tolist()
        streams = _opened([files[at] for at in chosen], dataset.job)
        yield _sample_of_text(own, streams, len(chosen), csv, is_small)


def samples_of(
    name: str, table: Source, csv: CsvOptions, may_be_small: bool
) -> Iterator[LooseSource]:
    """A text file is taken as text, which holds any second header too."""
    if isinstance(table, Dataset):
        yield from _samples_of_dataset(name, table, csv, may_be_small)
    elif _is_text_file(table):
        stream = table.stream
        # Of a pipe, only the head is kept.
        is_small = stream.size <= (_SMALL_BYTES if stream.file else len(stream.head))
        yield _sample_of_text(name, [stream], 1, csv, is_small and may_be_small)
    else:
        yield _sample_of_cells(name, sampleable(table), may_be_small)
