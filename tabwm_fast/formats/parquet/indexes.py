"""Bloom filters and page indexes, which lie after the chunks.

Copied chunks keep theirs. A marked chunk gets a new offset index, and loses the other two.
"""

from collections.abc import Sequence

import numpy as np

from tabwm_fast.formats.parquet.footer import Chunk, Footer, Meta
from tabwm_fast.formats.parquet.layout import Layout
from tabwm_fast.formats.parquet.tasks import batched
from tabwm_fast.formats.parquet.thrift import Values, empty_structs, integers, structs_at
from tabwm_fast.storage.input import Ranges
from tabwm_fast.storage.sinks import Sink
from tabwm_kernels.jit import Array, Bytes, Ints
from tabwm_kernels.parquet.thrift import I32, I64, LIST, STRUCT

_BLOOM_HEADER_PEEK = 256


class Indexes:
    """Each method writes one kind, and returns the footer's structs with their new places."""

    def __init__(self, file: Ranges, footer: Footer, marked: Array, sinks: Sequence[Sink]) -> None:
        self._file, self._footer, self._marked, self._sinks = file, footer, marked, sinks

    def _read(self, chunks: Ints, offsets: Ints, sizes: Ints) -> tuple[Bytes, Ints]:
        return self._file.read_ranges(self._footer.base[chunks] + offsets, sizes)

    def _write(self, chunks: Ints, data: Bytes, starts: Ints, ends: Ints) -> Ints:
        """Returns where each chunk's range lands in its file."""
        content, files = data.data, self._footer.file[chunks]
        buffers = [content[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]
        owners, firsts, counts = np.unique(files, return_index=True, return_counts=True)
        sinks = [self._sinks[owner] for owner in owners.tolist()]
        before = np.cumsum(ends - starts) - (ends - starts)
        offsets: Ints = before + np.repeat([s.written for s in sinks] - before[firsts], counts)
        for sink, first, count in zip(sinks, firsts.tolist(), counts.tolist(), strict=True):
            sink.write(buffers[first : first + count])
        return offsets

    def _copy(self, offsets: Ints, sizes: Ints, kept: Array) -> Values:
        chunks = np.flatnonzero(kept)
        self._footer.checked(chunks, offsets[chunks], sizes[chunks])
        moved = np.zeros_like(offsets)
        for some in map(chunks.__getitem__, batched(sizes[chunks])):
            data, starts = self._read(some, offsets[some], sizes[some])
            moved[some] = self._write(some, data, starts, starts + sizes[some])
        return integers(moved)

    def bloom_filters(self, meta: Values) -> Values:
        offsets = meta.field(Meta.BLOOM_FILTER, I64)
        stated = meta.field(Meta.BLOOM_FILTER_SIZE, I32)
        kept, sizes = (offsets.numbers > 0) & ~self._marked, stated.numbers.copy()
        if len(unsized := np.flatnonzero(kept & ~stated.present)):
            # Older writers state a filter's size only in its own header.
            starts = offsets.numbers[unsized]
            peeks = np.clip(self._footer.data_end[unsized] - starts, 1, _BLOOM_HEADER_PEEK)
            for run in batched(peeks):
                self._footer.checked(unsized[run], starts[run], np.ones_like(peeks[run]))
                headers = structs_at(*self._read(unsized[run], starts[run], peeks[run]))
                bitset = headers.field(1, I32).required().numbers
                sizes[unsized[run]] = headers.ends - headers.starts + bitset
        moved = self._copy(offsets.numbers, sizes, kept)
        meta = meta.edit(Meta.BLOOM_FILTER, moved, put=kept, drop=offsets.present)
        return meta.edit(Meta.BLOOM_FILTER_SIZE, drop=stated.present & ~kept)

    def column_indexes(self, chunks: Values) -> Values:
        offsets = chunks.field(Chunk.COLUMN_INDEX, I64)
        sizes = chunks.field(Chunk.COLUMN_INDEX_SIZE, I32)
        kept = (sizes.numbers > 0) & ~self._marked
        moved = self._copy(offsets.numbers, sizes.numbers, kept)
        chunks = chunks.edit(Chunk.COLUMN_INDEX, moved, put=kept, drop=offsets.present)
        return chunks.edit(Chunk.COLUMN_INDEX_SIZE, drop=sizes.present & ~kept)

    def _shifted(self, some: Ints, offsets: Ints, sizes: Ints, layout: Layout) -> Values:
        indexes = structs_at(*self._read(some, offsets[some], sizes[some]))
        lists = indexes.field(1, LIST).required()
        pages = lists.items(STRUCT)
        shift = np.repeat((layout.start[some] - self._footer.offset[some]), lists.numbers)
        pages = pages.edit(1, integers(pages.field(1, I64).required().numbers + shift))
        return indexes.edit(1, pages.grouped(lists.numbers))

    @staticmethod
    def _rebuilt(some: Ints, layout: Layout) -> Values:
        ours = np.isin(layout.page_chunk, some)
        pages = empty_structs(int(ours.sum())).edit(1, integers(layout.page_offset[ours]))
        pages = pages.edit(2, integers(layout.page_size[ours], I32))
        pages = pages.edit(3, integers(layout.page_first_row[ours]))
        counts = np.bincount(layout.page_chunk[ours], minlength=len(layout.start))[some]
        return empty_structs(len(some)).edit(1, pages.grouped(counts))

    def offset_indexes(self, chunks: Values, layout: Layout) -> Values:
        offsets = chunks.field(Chunk.OFFSET_INDEX, I64).numbers
        sizes = chunks.field(Chunk.OFFSET_INDEX_SIZE, I32).numbers
        kept = sizes > 0
        self._footer.checked(np.flatnonzero(kept), offsets[kept], sizes[kept])
        new_offsets, new_sizes = np.zeros_like(offsets), np.zeros_like(sizes)

        def write(some: Ints, indexes: Values) -> None:
            new_offsets[some] = self._write(some, indexes.data, indexes.starts, indexes.ends)
            new_sizes[some] = indexes.ends - indexes.starts

        copied = np.flatnonzero(kept & ~self._marked)
        for run in batched(sizes[copied]):
            write(copied[run], self._shifted(copied[run], offsets, sizes, layout))
        if len(marked := np.flatnonzero(kept & self._marked)):
            write(marked, self._rebuilt(marked, layout))
        chunks = chunks.edit(Chunk.OFFSET_INDEX, integers(new_offsets), put=kept)
        return chunks.edit(Chunk.OFFSET_INDEX_SIZE, integers(new_sizes, I32), put=kept)
