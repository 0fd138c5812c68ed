"""The output's footer: the source's, with new offsets, and nothing stale about marked chunks."""

import numpy as np

from tabwm_fast.formats.parquet.footer import Chunk, Footer, Meta, RowGroup
from tabwm_fast.formats.parquet.indexes import Indexes
from tabwm_fast.formats.parquet.layout import Layout
from tabwm_fast.formats.parquet.schema import File
from tabwm_fast.formats.parquet.thrift import Values, integers
from tabwm_fast.formats.parquet.via_pyarrow import encoding_for
from tabwm_kernels.jit import Array
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.thrift import I32, I64, LIST, STRUCT

# The id that is kept for extensions, and what it reads as where a writer forgot the zigzag.
_EXTENSIONS = {32767: b"\x08\xfe\xff\x03", -16384: b"\x08\xff\xff\x01"}


def _extension_fields(footer: Footer) -> list[int]:
    """One may repeat the footer, or point to another copy of a column. Both would be stale."""
    content = footer.roots.data.tobytes()
    return [field for field, header in _EXTENSIONS.items() if header in content]


def _without(structs: Values, fields: list[int]) -> Values:
    for field in fields:
        structs = structs.edit(field, drop=True)
    return structs


def _with_new_pages(footer: Footer, layout: Layout, marked: Array) -> Values:
    meta, shift = footer.meta, layout.start - footer.offset
    meta = meta.edit(Meta.UNCOMPRESSED_SIZE, integers(layout.uncompressed_size), put=marked)
    meta = meta.edit(Meta.SIZE, integers(layout.size), put=marked)
    data_page = np.where(marked, layout.first_data_page, footer.data_page + shift)
    meta = meta.edit(Meta.DATA_PAGE, integers(data_page), put=footer.data_page > 0)
    dictionary = np.where(marked, layout.start, footer.dictionary_page + shift)
    has_dictionary = np.where(marked, layout.has_dictionary, footer.dictionary_page > 0)
    meta = meta.edit(Meta.DICTIONARY_PAGE, integers(dictionary), put=has_dictionary, drop=marked)
    index = footer.meta.field(Meta.INDEX_PAGE, I64).numbers
    moved = integers(index + shift)
    return meta.edit(Meta.INDEX_PAGE, moved, put=(index > 0) & ~marked, drop=index > 0)


def _with_new_encodings(meta: Values, footer: Footer, layout: Layout, encoded: Array) -> Values:
    """For the chunks that pyarrow encoded afresh."""
    chunks = np.flatnonzero(encoded)
    used = np.stack(
        np.broadcast_arrays(encoding_for(footer, chunks), page.RLE, page.RLE_DICTIONARY)
    )
    counts = 2 + layout.has_dictionary[chunks].astype(np.int64)
    lists = integers(used.T[np.arange(3) < counts[:, None]], I32).grouped(counts)
    meta = meta.edit(Meta.ENCODINGS, lists.placed(chunks, len(encoded)))
    return meta.edit(Meta.ENCODING_COUNTS, drop=encoded).edit(Meta.SIZE_STATISTICS, drop=encoded)


def _without_broken_order(groups: Values, marked_leaves: list[int]) -> Values:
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


def _row_groups(footer: Footer, layout: Layout, marked: Array, chunks: Values) -> Values:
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
    footer: Footer, layout: Layout, marked: Array, statistics: Values, indexes: Indexes
) -> Values:
    """One for each file. Writes the indexes on the way, because the footer says where they are."""
    meta = _with_new_pages(footer, layout, marked)
    meta = _with_new_encodings(meta, footer, layout, marked & ~footer.direct)
    meta = indexes.bloom_filters(meta.edit(Meta.STATISTICS, statistics, put=marked))
    chunks = indexes.offset_indexes(indexes.column_indexes(footer.chunks), layout)
    # The format asks for 0 in this deprecated field unless metadata lies beside the chunk.
    stated = footer.chunks.field(Chunk.OFFSET, I64).numbers
    chunks = chunks.edit(Chunk.OFFSET, integers(0 * stated), put=stated != 0)
    stale = _extension_fields(footer)
    chunks = _without(chunks, stale).edit(Chunk.META, _without(meta, stale))
    groups = _without(_row_groups(footer, layout, marked, chunks), stale)
    return _without(footer.roots, stale).edit(
        File.ROW_GROUPS, groups.grouped(footer.groups_per_file)
    )
