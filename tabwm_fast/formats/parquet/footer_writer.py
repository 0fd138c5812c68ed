"""Write what follows the chunks: Bloom filters, page indexes, and the footer with its new offsets.

Copied chunks keep their filters and indexes. A marked chunk gets a new offset index, and loses its
filter and column index, which would be stale.
"""

from collections.abc import Sequence

import numpy as np

from tabwm_fast.formats.parquet.footer import ColumnChunk, ColumnMeta, Footer, RowGroup
from tabwm_fast.formats.parquet.schema import MAGIC, FileMeta
from tabwm_fast.formats.parquet.tasks import batched
from tabwm_fast.formats.parquet.thrift import ThriftValues, empty_structs, integers, structs_at
from tabwm_fast.formats.parquet.via_pyarrow import encoding_for
from tabwm_fast.storage.input import RangeReader
from tabwm_fast.storage.output import Sink
from tabwm_kernels.arrays import Array, Bytes, Ints, zip_arrays
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.thrift import I32, I64, LIST, STRUCT

# Rows of a table of blocks. A block is a page, or with the kind COPIED any run of a chunk's bytes.
CHUNK, SIZE, UNCOMPRESSED_SIZE, ROWS, KIND = range(5)
COPIED = -1


class OutputLayout:
    """Where each chunk and page lies in the output, from the table of all the blocks written."""

    def __init__(self, blocks: Ints, files: Ints) -> None:
        """`files` has the file of each chunk."""
        chunk, kind = blocks[CHUNK], blocks[KIND]
        edges = np.searchsorted(chunk, np.arange(len(files) + 1))

        def running(row: int) -> Ints:
            return np.append(0, np.cumsum(blocks[row]))

        before, rows = running(SIZE), running(ROWS)
        offsets = len(MAGIC) + before[:-1] - before[edges[files.searchsorted(files)]][chunk]
        self.start, self.size = offsets[edges[:-1]], np.diff(before[edges])
        self.uncompressed_size = np.diff(running(UNCOMPRESSED_SIZE)[edges])
        self.has_dictionary: Array = kind[edges[:-1]] == page.DICTIONARY

        # The data pages of the marked chunks.
        data = np.flatnonzero((kind == page.DATA_V1) | (kind == page.DATA_V2))
        self.first_data_page = self.start.copy()
        owners, firsts = np.unique(chunk[data], return_index=True)
        self.first_data_page[owners] = offsets[data[firsts]]
        data = data[blocks[ROWS, data] > 0]
        self.page_chunk, self.page_offset = chunk[data], offsets[data]
        self.page_size = blocks[SIZE, data]
        self.page_first_row = rows[data] - rows[edges[chunk[data]]]


_BLOOM_HEADER_PEEK = 256


class IndexWriter:
    """Each method writes one kind, and returns the footer's structs with their new places."""

    def __init__(
        self, file: RangeReader, footer: Footer, marked: Array, sinks: Sequence[Sink]
    ) -> None:
        self._file, self._footer, self._marked, self._sinks = file, footer, marked, sinks

    def _read(self, chunks: Ints, offsets: Ints, sizes: Ints) -> tuple[Bytes, Ints]:
        return self._file.read_ranges(self._footer.base[chunks] + offsets, sizes)

    def _write(self, chunks: Ints, data: Bytes, starts: Ints, ends: Ints) -> Ints:
        """Returns where each chunk's range lands in its file."""
        content, files = data.data, self._footer.file[chunks]
        buffers = [content[a:b] for a, b in zip_arrays(starts, ends)]
        owners, firsts, counts = np.unique(files, return_index=True, return_counts=True)
        sinks = [self._sinks[owner] for owner in owners.tolist()]
        before = np.cumsum(ends - starts) - (ends - starts)
        offsets: Ints = before + np.repeat([s.written for s in sinks] - before[firsts], counts)
        for sink, first, count in zip(sinks, firsts.tolist(), counts.tolist(), strict=True):
            sink.write(buffers[first : first + count])
        return offsets

    def _copy(self, offsets: Ints, sizes: Ints, kept: Array) -> ThriftValues:
        chunks = np.flatnonzero(kept)
        self._footer.checked(chunks, offsets[chunks], sizes[chunks])
        moved = np.zeros_like(offsets)
        for some in map(chunks.__getitem__, batched(sizes[chunks])):
            data, starts = self._read(some, offsets[some], sizes[some])
            moved[some] = self._write(some, data, starts, starts + sizes[some])
        return integers(moved)

    def bloom_filters(self, meta: ThriftValues) -> ThriftValues:
        offsets = meta.field(ColumnMeta.BLOOM_FILTER, I64)
        stated = meta.field(ColumnMeta.BLOOM_FILTER_SIZE, I32)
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
        meta = meta.edit(ColumnMeta.BLOOM_FILTER, moved, put=kept, drop=offsets.present)
        return meta.edit(ColumnMeta.BLOOM_FILTER_SIZE, drop=stated.present & ~kept)

    def column_indexes(self, chunks: ThriftValues) -> ThriftValues:
        offsets = chunks.field(ColumnChunk.COLUMN_INDEX, I64)
        sizes = chunks.field(ColumnChunk.COLUMN_INDEX_SIZE, I32)
        kept = (sizes.numbers > 0) & ~self._marked
        moved = self._copy(offsets.numbers, sizes.numbers, kept)
        chunks = chunks.edit(ColumnChunk.COLUMN_INDEX, moved, put=kept, drop=offsets.present)
        return chunks.edit(ColumnChunk.COLUMN_INDEX_SIZE, drop=sizes.present & ~kept)

    def _shifted(
        self, some: Ints, offsets: Ints, sizes: Ints, layout: OutputLayout
    ) -> ThriftValues:
        indexes = structs_at(*self._read(some, offsets[some], sizes[some]))
        lists = indexes.field(1, LIST).required()
        pages = lists.items(STRUCT)
        shift = np.repeat((layout.start[some] - self._footer.offset[some]), lists.numbers)
        pages = pages.edit(1, integers(pages.field(1, I64).required().numbers + shift))
        return indexes.edit(1, pages.grouped(lists.numbers))

    @staticmethod
    def _rebuilt(some: Ints, layout: OutputLayout) -> ThriftValues:
        ours = np.isin(layout.page_chunk, some)
        pages = empty_structs(int(ours.sum())).edit(1, integers(layout.page_offset[ours]))
        pages = pages.edit(2, integers(layout.page_size[ours], I32))
        pages = pages.edit(3, integers(layout.page_first_row[ours]))
        counts = np.bincount(layout.page_chunk[ours], minlength=len(layout.start))[some]
        return empty_structs(len(some)).edit(1, pages.grouped(counts))

    def offset_indexes(self, chunks: ThriftValues, layout: OutputLayout) -> ThriftValues:
        offsets = chunks.field(ColumnChunk.OFFSET_INDEX, I64).numbers
        sizes = chunks.field(ColumnChunk.OFFSET_INDEX_SIZE, I32).numbers
        kept = sizes > 0
        self._footer.checked(np.flatnonzero(kept), offsets[kept], sizes[kept])
        new_offsets, new_sizes = np.zeros_like(offsets), np.zeros_like(sizes)

        def write(some: Ints, indexes: ThriftValues) -> None:
            new_offsets[some] = self._write(some, indexes.data, indexes.starts, indexes.ends)
            new_sizes[some] = indexes.ends - indexes.starts

        copied = np.flatnonzero(kept & ~self._marked)
        for run in batched(sizes[copied]):
            write(copied[run], self._shifted(copied[run], offsets, sizes, layout))
        if len(marked := np.flatnonzero(kept & self._marked)):
            write(marked, self._rebuilt(marked, layout))
        chunks = chunks.edit(ColumnChunk.OFFSET_INDEX, integers(new_offsets), put=kept)
        return chunks.edit(ColumnChunk.OFFSET_INDEX_SIZE, integers(new_sizes, I32), put=kept)


# The id that is kept for extensions, and what it reads as where a writer forgot the zigzag.
_EXTENSIONS = {32767: b"\x08\xfe\xff\x03", -16384: b"\x08\xff\xff\x01"}


def _extension_fields(footer: Footer) -> list[int]:
    """The ids of extension fields. They may repeat the footer or a column, and would be stale."""
    content = footer.content.tobytes()
    return [field for field, header in _EXTENSIONS.items() if header in content]


def _without(structs: ThriftValues, fields: list[int]) -> ThriftValues:
    for field in fields:
        structs = structs.edit(field, drop=True)
    return structs


def _with_new_pages(
    meta: ThriftValues, footer: Footer, layout: OutputLayout, marked: Array
) -> ThriftValues:
    shift = layout.start - footer.offset
    meta = meta.edit(ColumnMeta.UNCOMPRESSED_SIZE, integers(layout.uncompressed_size), put=marked)
    meta = meta.edit(ColumnMeta.SIZE, integers(layout.size), put=marked)
    data_page = np.where(marked, layout.first_data_page, footer.data_page + shift)
    meta = meta.edit(ColumnMeta.DATA_PAGE, integers(data_page), put=footer.data_page > 0)
    dictionary = np.where(marked, layout.start, footer.dictionary_page + shift)
    has_dictionary = np.where(marked, layout.has_dictionary, footer.dictionary_page > 0)
    offsets = integers(dictionary)
    meta = meta.edit(ColumnMeta.DICTIONARY_PAGE, offsets, put=has_dictionary, drop=marked)
    index = footer.meta.field(ColumnMeta.INDEX_PAGE, I64).numbers
    moved = integers(index + shift)
    return meta.edit(ColumnMeta.INDEX_PAGE, moved, put=(index > 0) & ~marked, drop=index > 0)


def with_new_encodings(footer: Footer, layout: OutputLayout, encoded: Array) -> ThriftValues:
    """List the new encodings of the chunks that pyarrow has `encoded` again."""
    chunks = np.flatnonzero(encoded)
    own = encoding_for(footer, chunks)
    used = np.stack(np.broadcast_arrays(own, page.RLE, page.RLE_DICTIONARY))
    counts = 2 + layout.has_dictionary[chunks].astype(np.int64)
    lists = integers(used.T[np.arange(3) < counts[:, None]], I32).grouped(counts)
    meta = footer.meta.edit(ColumnMeta.ENCODINGS, lists.placed(chunks, len(encoded)))
    meta = meta.edit(ColumnMeta.ENCODING_COUNTS, drop=encoded)
    return meta.edit(ColumnMeta.SIZE_STATISTICS, drop=encoded)


def with_descriptions(meta: ThriftValues, new: ThriftValues, marked: Array) -> ThriftValues:
    """Describe the marked chunks as their `new` metadata does, which pyarrow wrote with them."""
    for field, kind in (
        (ColumnMeta.ENCODINGS, LIST),
        (ColumnMeta.CODEC, I32),
        (ColumnMeta.STATISTICS, STRUCT),
        (ColumnMeta.ENCODING_COUNTS, LIST),
        (ColumnMeta.SIZE_STATISTICS, STRUCT),
    ):
        described = new.field(field, kind).placed(np.flatnonzero(marked), len(marked))
        meta = meta.edit(field, described, drop=marked)
    return meta


def _without_broken_order(groups: ThriftValues, marked_leaves: list[int]) -> ThriftValues:
    """Rows stay sorted by the keys that come before the first marked one."""
    lists = groups.field(RowGroup.SORTING, LIST)
    keys = lists.items(STRUCT)
    is_marked = np.isin(keys.field(1, I32).numbers, marked_leaves)
    if not is_marked.any():
        return groups
    owner = np.repeat(np.arange(len(lists.numbers)), lists.numbers)
    marked_so_far = np.append(0, np.cumsum(is_marked))
    kept = marked_so_far[1:] == marked_so_far[np.cumsum(lists.numbers) - lists.numbers][owner]
    counts = np.bincount(owner[kept], minlength=len(lists.numbers))
    return groups.edit(RowGroup.SORTING, keys.take(kept).grouped(counts), put=counts > 0, drop=True)


def _row_groups(
    footer: Footer, layout: OutputLayout, marked: Array, chunks: ThriftValues
) -> ThriftValues:
    groups, shape = footer.groups, (len(footer.group_rows), footer.width)
    if not marked.size:
        return groups
    uncompressed = np.where(marked, layout.uncompressed_size, footer.uncompressed_size)
    for field, numbers in (
        (RowGroup.UNCOMPRESSED_SIZE, uncompressed.reshape(shape).sum(axis=1)),
        (RowGroup.OFFSET, layout.start[:: footer.width]),
        (RowGroup.SIZE, layout.size.reshape(shape).sum(axis=1)),
    ):
        groups = groups.edit(field, integers(numbers), put=groups.field(field, I64).present)
    groups = _without_broken_order(groups, np.flatnonzero(marked.reshape(shape).any(0)).tolist())
    return groups.edit(RowGroup.CHUNKS, chunks.grouped(np.full(shape[0], footer.width)))


def new_footer(
    footer: Footer, layout: OutputLayout, marked: Array, meta: ThriftValues, indexes: IndexWriter
) -> ThriftValues:
    """The new footer of each file. `meta` has the marked chunks' new encodings and statistics.

    The indexes are written first, since the footer points to them.
    """
    meta = indexes.bloom_filters(_with_new_pages(meta, footer, layout, marked))
    chunks = indexes.offset_indexes(indexes.column_indexes(footer.chunks), layout)
    # The format asks for 0 in this deprecated field unless metadata lies beside the chunk.
    stated = footer.chunks.field(ColumnChunk.OFFSET, I64).numbers
    chunks = chunks.edit(ColumnChunk.OFFSET, integers(0 * stated), put=stated != 0)
    stale = _extension_fields(footer)
    chunks = _without(chunks, stale).edit(ColumnChunk.META, _without(meta, stale))
    groups = _without(_row_groups(footer, layout, marked, chunks), stale)
    by_file = groups.grouped(footer.groups_per_file)
    return _without(footer.roots, stale).edit(FileMeta.ROW_GROUPS, by_file)


def footer_of_new_groups(
    footer: Footer, sources: Ints, rows: Ints, meta: ThriftValues, marked_leaves: list[int]
) -> ThriftValues:
    """The footer of a file whose chunks are all new, and follow each other. It has no indexes.

    Each group has so many `rows` of one of the old groups, its source. pyarrow wrote their `meta`.
    """
    old = footer.meta.take((sources[:, None] * footer.width + np.arange(footer.width)).ravel())
    meta = meta.edit(ColumnMeta.TYPE, old.field(ColumnMeta.TYPE, I32))
    meta = meta.edit(ColumnMeta.PATH, old.field(ColumnMeta.PATH, LIST))
    sizes, uncompressed, data_page, dictionary_page = (
        meta.field(field, I64)
        for field in (
            ColumnMeta.SIZE,
            ColumnMeta.UNCOMPRESSED_SIZE,
            ColumnMeta.DATA_PAGE,
            ColumnMeta.DICTIONARY_PAGE,
        )
    )
    starts = len(MAGIC) + np.cumsum(sizes.numbers) - sizes.numbers
    dictionary_sizes = (data_page.numbers - dictionary_page.numbers) * dictionary_page.present
    meta = meta.edit(ColumnMeta.DATA_PAGE, integers(starts + dictionary_sizes))
    meta = meta.edit(ColumnMeta.DICTIONARY_PAGE, integers(starts), put=dictionary_page.present)
    chunks = empty_structs(len(starts)).edit(ColumnChunk.OFFSET, integers(0 * starts))
    groups = _without_broken_order(footer.groups.take(sources), marked_leaves)
    for field, numbers in (
        (RowGroup.UNCOMPRESSED_SIZE, uncompressed.numbers.reshape(-1, footer.width).sum(axis=1)),
        (RowGroup.ROWS, rows),
        (RowGroup.OFFSET, starts[:: footer.width]),
        (RowGroup.SIZE, sizes.numbers.reshape(-1, footer.width).sum(axis=1)),
    ):
        groups = groups.edit(field, integers(numbers))
    lists = chunks.edit(ColumnChunk.META, meta).grouped(np.full(len(rows), footer.width))
    stale = _extension_fields(footer)
    groups = _without(groups, [RowGroup.ORDINAL, *stale]).edit(RowGroup.CHUNKS, lists)
    root = _without(footer.root, stale).edit(FileMeta.ROWS, integers(rows.sum(keepdims=True)))
    return root.edit(FileMeta.ROW_GROUPS, groups.as_list())
