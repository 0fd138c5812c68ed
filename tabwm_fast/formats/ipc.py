"""Arrow IPC, as a file (Feather version 2) or as a stream."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import BatchSource, Peekable, batch_bytes, head_of
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats import ipc_int128
from tabwm_fast.formats.base import TableFile
from tabwm_fast.job import SILENT, Job, Progress
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.marker import mark_batch
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.output import Sink
from tabwm_fast.storage.stream import ByteStream

FILE_MAGIC, STREAM_MAGIC = b"ARROW1", b"\xff\xff\xff\xff"
# pyarrow does not say how a file is compressed, so we look for a buffer's length and then a frame.
_FRAME = re.compile(rb"\0\0\0(?:(?P<lz4>\x04\x22\x4d\x18)|(?P<zstd>\x28\xb5\x2f\xfd))")

Annotated = tuple[pa.RecordBatch, Any]


def _compression(head: bytes) -> str | None:
    return next((frame.lastgroup for frame in _FRAME.finditer(head) if frame.end() % 8 == 4), None)


def _validated(batches: Iterable[Annotated]) -> Iterator[Annotated]:
    for batch, metadata in batches:
        batch.validate()  # The kernels trust each buffer to be as long as its array says.
        yield batch, metadata


class _Collector(io.RawIOBase):
    """Holds what pyarrow writes until the sink takes it."""

    def __init__(self) -> None:
        self.buffers: list[Any] = []

    def writable(self) -> bool:
        return True

    def write(self, buffer: Any) -> int:
        self.buffers.append(buffer)
        return len(buffer)

    def drain(self) -> list[Any]:
        held, self.buffers = self.buffers, []
        return held


class IpcFile(BatchSource, TableFile):
    format_name, suffixes = "Arrow IPC", (".arrow", ".arrows", ".feather", ".ipc")
    cheap_to_sample = False

    def __init__(self, stream: ByteStream, job: Job) -> None:
        self.stream, self.job, self.one_pass = stream, job, stream.file is None
        self._wide: ipc_int128.Int128Columns = {}
        self._file = None
        if stream.file and stream.head.startswith(FILE_MAGIC):
            self._file = reader = self._open_file(stream.file)
        else:
            with suppress(DamagedError):  # pyarrow will say what is wrong, if anything.
                stream.head, self._wide = ipc_int128.patched_head(stream.head)
            reader = pa.ipc.open_stream(stream.open(job.progress if self.one_pass else SILENT))
        self._first_reader = reader
        self._schema, self.columns = reader.schema, columns_of(reader.schema)
        piped = _validated(reader.iter_batches_with_custom_metadata()) if self.one_pass else ()
        self._piped = Peekable(piped)

    def _open_file(self, file: InputFile) -> pa.RecordBatchFileReader:
        try:
            return pa.ipc.open_file(file.file)
        except pa.ArrowNotImplementedError:
            self._wide = (patched := ipc_int128.PatchedFile(file)).wide
            # pyarrow's threads must not be left to call into Python.
            options = pa.ipc.IpcReadOptions(use_threads=False)
            return pa.ipc.open_file(pa.PythonFile(patched, "r"), options=options)

    def _from_storage(self, progress: Progress) -> Iterator[Annotated]:
        if self._file is None:
            reader = pa.ipc.open_stream(self.stream.open(progress))
            yield from reader.iter_batches_with_custom_metadata()
            return
        progress.expect(self.stream.size)
        for number in range(count := self._file.num_record_batches):
            self.job.versions.count_read(self.stream.size // count)
            yield self._file.get_batch_with_custom_metadata(number)
            progress.advance(self.stream.size // count)

    def _annotated(self, head_only: bool = False) -> Iterable[Annotated]:
        if self.one_pass:
            items = self._piped.peek() if head_only else iter(self._piped)
        else:
            items = _validated(self._from_storage(SILENT if head_only else self.job.progress))
        return head_of(items, lambda item: batch_bytes(item[0])) if head_only else items

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        return (batch.select(positions) for batch, _ in self._annotated(head_only))

    def batches(self) -> Iterator[pa.RecordBatch]:
        return (batch for batch, _ in self._annotated())

    def _has_deltas(self) -> bool:
        """Whether to write dictionary deltas, which not every reader knows.

        A stream gets them only if it had some. The file form needs them, as it cannot replace one.
        """
        if self._file is not None or "dictionary<" not in "".join(map(str, self._schema.types)):
            return self._file is not None
        if self.one_pass:
            reader, head = self._first_reader, self._annotated(head_only=True)
        else:
            reader = pa.ipc.open_stream(self.stream.open(SILENT))
            head = head_of(reader, batch_bytes)
        return any(reader.stats.num_dictionary_deltas for _ in head)

    def _writer(self, collector: _Collector, schema: pa.Schema, options: Any) -> Any:
        if self._file is None:
            return pa.ipc.new_stream(collector, schema, options=options)
        # Older pyarrow neither reads nor writes the footer's own metadata.
        footer = getattr(self._file, "metadata", None)
        extra = {"metadata": footer} if footer else {}
        return pa.ipc.new_file(collector, schema, options=options, **extra)

    def write_marked(self, plans: Sequence[KeyedPlan], sinks: Sequence[Sink]) -> list[Totals]:
        markers = [keyed.bind(self.columns) for keyed in plans]

        def mark(item: Annotated, copy: int) -> tuple[pa.RecordBatch, Any, Totals]:
            marked, done = mark_batch(markers[copy], item[0])
            return marked, item[1], done

        totals, collectors = [Totals() for _ in sinks], [_Collector() for _ in sinks]
        options = pa.ipc.IpcWriteOptions(
            compression=_compression(self.stream.head), emit_dictionary_deltas=self._has_deltas()
        )
        wide, is_file = self._wide, self._file is not None
        schema = ipc_int128.schema_to_write(self._schema, wide)

        def flush(copy: int, is_last: bool) -> None:
            held, sink = collectors[copy].drain(), sinks[copy]
            sink.write(ipc_int128.restored(held, wide, is_file, not sink.written, is_last))

        with ExitStack() as stack:
            writers = [stack.enter_context(self._writer(c, schema, options)) for c in collectors]
            marked = self.job.fan_out(lambda item: item, mark, self._annotated(), len(sinks))
            for copy, (batch, metadata, done) in marked:
                batch = ipc_int128.batch_to_write(batch, schema, wide) if wide else batch
                writers[copy].write_batch(batch, custom_metadata=metadata)
                flush(copy, is_last=False)
                totals[copy].add(done)
        for copy, each in enumerate(totals):
            flush(copy, is_last=True)
            each.bytes_read = self.stream.size
        self.stream.check_unchanged()
        return totals
