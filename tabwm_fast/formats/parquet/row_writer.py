"""Write the copies of a Parquet file for a marker that needs whole rows.

Usually the columns that it writes are encoded again, and all other chunks are copied. If it drops
rows, or a row group is too large to hold, every column is encoded again, in new row groups.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import aligned
from tabwm_fast.arrow.edits import with_rows
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.footer_writer import (
    IndexWriter,
    OutputLayout,
    footer_of_new_groups,
    new_footer,
    with_descriptions,
)
from tabwm_fast.formats.parquet.pages import data_rows, list_pages
from tabwm_fast.formats.parquet.reencoding import EncodedChunks, Reencoder
from tabwm_fast.formats.parquet.schema import MAGIC, framed
from tabwm_fast.formats.parquet.tasks import ByteRanges, batched
from tabwm_fast.formats.parquet.thrift import ThriftValues, structs_at
from tabwm_fast.formats.parquet.whole_columns import MOST_HELD, column_sizes, read_columns
from tabwm_fast.formats.parquet.writer import copied_blocks
from tabwm_fast.job import Job
from tabwm_fast.schemes.base import BatchMarker
from tabwm_fast.schemes.report import Totals, add_counts
from tabwm_fast.storage.input import DeferredRead, RangeReader
from tabwm_fast.storage.output import Sink, write_in_order
from tabwm_kernels.arrays import Array, Ints, zip_arrays
from tabwm_kernels.parquet import pages as page

# The decoded bytes of a row group that is cut from a larger one.
PIECE_BYTES = 32 << 20
_BATCH_ROWS = 1 << 18
# From the positions of some columns, and whether they are wanted as stored, to their rows.
Reader = Callable[[Sequence[int], bool], pa.Table]


class _Piece(NamedTuple):
    """The rows that become one row group of each copy, and the columns that the marker reads."""

    group: int
    read: Reader
    inputs: pa.Table


@dataclass
class _Written:
    """Of each row group written: its source, its rows, its blocks, and the new chunks' metadata."""

    totals: Totals = field(default_factory=Totals)
    groups: list[tuple[int, int]] = field(default_factory=list)
    blocks: list[Ints] = field(default_factory=list)
    metas: list[bytes] = field(default_factory=list)

    def add(self, other: "_Written") -> None:
        self.totals.add(other.totals)
        self.groups += other.groups
        self.blocks += other.blocks
        self.metas += other.metas

    def add_metas(self, encoded: EncodedChunks) -> None:
        self.metas += map(encoded.metas.encoded, range(len(encoded.starts)))

    def joined_metas(self) -> ThriftValues:
        starts = np.cumsum([0, *map(len, self.metas)], dtype=np.int64)[:-1]
        return structs_at(np.frombuffer(b"".join(self.metas), np.uint8), starts)


def _pages_as_blocks(chunk: int, content: Array) -> Ints:
    table = list_pages(content, np.array([0]), np.array([len(content)]))
    sizes, headers = table[page.END] - table[page.START], table[page.BODY] - table[page.START]
    chunks = np.full(len(sizes), chunk)
    return np.stack([chunks, sizes, headers + table[page.SIZE], data_rows(table), table[page.TYPE]])


class RowWriter:
    def __init__(
        self, file: RangeReader, footer: Footer, markers: Sequence[BatchMarker], job: Job
    ) -> None:
        footer.check_copyable()
        self._file, self._footer, self._markers, self._job = file, footer, markers, job
        self._coder = coder = Reencoder(file, footer)
        self._reads, self._writes = sorted(markers[0].reads), sorted(markers[0].writes)
        self._every = range(len(footer.first_leaves) - 1)
        self._sizes = column_sizes(footer)
        self._is_large = self._sizes[:, self._reads].sum(axis=1) > MOST_HELD
        self._rewrites_all = markers[0].drops_rows or bool(self._is_large.any())
        if self._rewrites_all:
            self._is_large |= footer.size.reshape(-1, footer.width).sum(axis=1) > MOST_HELD
            self._is_large |= self._sizes.max(axis=1, initial=0) > MOST_HELD
        coder.require_writable(self._every if self._rewrites_all else self._writes)

    def _read_group(self, group: int, positions: Sequence[int], as_stored: bool) -> pa.Table:
        fields = {at: self._coder.schemas[as_stored].field(at) for at in positions}
        with_pyarrow = partial(self._coder.batches, group, rows=_BATCH_ROWS, as_stored=as_stored)
        return read_columns(self._file, self._footer, self._job, group, fields, with_pyarrow)

    def _slices(self, group: int) -> Iterator[Reader]:
        """A large group is read here, in order, since a slice cannot be read on its own."""
        rows = max(
            1, int(self._footer.group_rows[group]) * PIECE_BYTES // int(self._sizes[group].sum())
        )
        stored = self._coder.batches(group, self._every, rows, as_stored=True)
        meant = self._coder.batches(group, self._reads, rows, as_stored=False)

        def select(
            whole: pa.Table, inputs: pa.Table, positions: Sequence[int], as_stored: bool
        ) -> pa.Table:
            return whole.select(positions) if as_stored else inputs

        for whole, inputs in aligned(stored, meant):
            if whole is None or inputs is None:
                raise DamagedError("a column is short of rows; copy or export the file again")
            yield partial(select, pa.table(whole), pa.table(inputs))

    def _tasks(self) -> Iterator[tuple[int, Reader]]:
        for group in range(len(self._footer.group_rows)):
            if self._is_large[group]:
                yield from ((group, read) for read in self._slices(group))
            else:
                yield group, partial(self._read_group, group)

    def _prepared(self, task: tuple[int, Reader]) -> _Piece:
        group, read = task
        has_rows = self._footer.group_rows[group] > 0
        return _Piece(group, read, read(self._reads, False) if has_rows else pa.table({}))

    def _batches_for(self, piece: _Piece, marker: BatchMarker) -> Iterator[list[pa.Array]]:
        """The piece's inputs in batches, with their columns in the marker's order."""
        for batch in piece.inputs.to_batches(_BATCH_ROWS):
            yield [batch.column(self._reads.index(at)) for at in marker.reads]

    def _marked(
        self, piece: _Piece, marker: BatchMarker, totals: Totals
    ) -> dict[int, pa.ChunkedArray]:
        """The written columns by position, as they are stored."""
        chunks: dict[int, list[pa.Array]] = {position: [] for position in marker.writes}
        for batch in self._batches_for(piece, marker):
            arrays, counts = marker.mark(batch)
            add_counts(totals.counts, counts)
            for position, array in zip(marker.writes, arrays, strict=True):
                chunks[position].append(array)
        marked = {position: pa.chunked_array(own) for position, own in chunks.items()}
        for at in filter(self._coder.is_raw, marker.writes):
            sides = (
                piece.read([at], True).column(0),
                piece.inputs.column(self._reads.index(at)),
                marked[at],
            )
            marked[at] = pa.chunked_array(
                [self._coder.as_stored(at, *(pa.concat_arrays(s.chunks) for s in sides))]
            )
        return marked

    def _kept(self, piece: _Piece, marker: BatchMarker, totals: Totals) -> Array:
        flags = []
        for batch in self._batches_for(piece, marker):
            kept, counts = marker.kept_rows(batch)
            add_counts(totals.counts, counts)
            flags.append(kept)
        return np.concatenate(flags)

    def _table(
        self, piece: _Piece, positions: Sequence[int], marked: dict[int, pa.ChunkedArray]
    ) -> pa.Table:
        """These columns as they are stored, with the marked ones in their places."""
        known = dict(zip(self._reads, piece.inputs.columns, strict=True))
        columns = {at: known[at] for at in known if not self._coder.is_raw(at)} | marked
        if unread := [at for at in positions if at not in columns]:
            columns |= zip(unread, piece.read(unread, True).columns, strict=True)
        fields = [
            self._coder.schemas[True].field(at).with_type(columns[at].type) for at in positions
        ]
        return pa.Table.from_arrays([columns[at] for at in positions], schema=pa.schema(fields))

    def _rewritten(self, piece: _Piece, copy: int) -> tuple[list[Any], _Written]:
        marker, rows, buffers = self._markers[copy], len(piece.inputs), list[Any]()
        done = _Written(Totals(rows=rows))
        if not rows:
            return buffers, done
        kept = self._kept(piece, marker, done.totals) if marker.drops_rows else None
        marked = self._marked(piece, marker, done.totals) if kept is None else {}
        if not (rows := rows - done.totals.rows_dropped):
            return buffers, done
        done.groups.append((piece.group, rows))
        # A few columns at a time, so that little is held.
        for run in batched(self._sizes[piece.group]):
            table = self._table(piece, self._every[run], marked)
            table = table if kept is None else with_rows(table, kept)
            encoded = self._coder.encode(piece.group, self._every[run], table)
            buffers += (
                encoded.data[at : at + n] for at, n in zip_arrays(encoded.starts, encoded.sizes)
            )
            done.add_metas(encoded)
            # pyarrow's allocator would keep the freed buffers for a while, some 100 MB of them.
            pa.default_memory_pool().release_unused()
        return buffers, done

    def _spliced(self, piece: _Piece, copy: int) -> tuple[list[Any], _Written]:
        footer, done = self._footer, _Written(Totals(rows=len(piece.inputs)))
        chunks = piece.group * footer.width + np.arange(footer.width)
        new: dict[int, Array] = {}
        if len(piece.inputs):
            marked = self._marked(piece, self._markers[copy], done.totals)
            encoded = self._coder.encode(
                piece.group, self._writes, self._table(piece, self._writes, marked)
            )
            done.add_metas(encoded)
            for leaf, at, size in zip_arrays(
                footer.leaves_under(self._writes), encoded.starts, encoded.sizes
            ):
                new[leaf] = encoded.data[at : at + size]
        buffers: list[Any] = []
        for first, stop in zip([0, *(leaf + 1 for leaf in new)], [*new, footer.width], strict=True):
            if len(some := chunks[first:stop]):
                ranges = ByteRanges(
                    some, footer.start[some], footer.size[some], footer.values[some]
                )
                buffers.append(DeferredRead(self._file, ranges.start, ranges.size))
                done.blocks.append(copied_blocks(ranges))
            if stop in new:
                buffers.append(new[stop])
                done.blocks.append(_pages_as_blocks(int(chunks[stop]), new[stop]))
        return buffers, done

    def _footer_of(self, done: _Written, sink: Sink) -> ThriftValues:
        footer = self._footer
        leaves = footer.leaves_under(self._writes).tolist()
        if self._rewrites_all or not done.blocks:
            sources, rows = np.array(done.groups, np.int64).reshape(-1, 2).T
            return footer_of_new_groups(footer, sources, rows, done.joined_metas(), leaves)
        marked = np.zeros(len(footer.size), bool)
        marked[footer.chunks_of(leaves, np.flatnonzero(footer.group_rows))] = True
        meta = with_descriptions(footer.meta, done.joined_metas(), marked)
        layout = OutputLayout(np.hstack(done.blocks), footer.file)
        return new_footer(
            footer, layout, marked, meta, IndexWriter(self._file, footer, marked, [sink])
        )

    def write(self, sinks: Sequence[Sink]) -> list[Totals]:
        job, size, rows = self._job, self._file.size, max(int(self._footer.group_rows.sum()), 1)
        job.progress.expect(size)
        for sink in sinks:
            sink.reserve(size)
            sink.write([MAGIC])
        work = self._rewritten if self._rewrites_all else self._spliced
        copies = [_Written(Totals(bytes_read=size)) for _ in sinks]
        for copy, done in write_in_order(sinks, job, self._prepared, work, self._tasks()):
            copies[copy].add(done)
            job.progress.advance(0 if copy else size * done.totals.rows // rows)
        for done, sink in zip(copies, sinks, strict=True):
            sink.write([framed(self._footer_of(done, sink).encoded())])
        self._file.check_unchanged()
        return [done.totals for done in copies]
