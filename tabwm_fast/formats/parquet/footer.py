"""Read a Parquet footer, and check it against the file."""

import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.schema import (
    BYTE_ARRAY,
    MAGIC,
    FileMeta,
    SchemaTree,
    as_unreadable,
    readable_schema,
)
from tabwm_fast.formats.parquet.thrift import ThriftValues, structs_at
from tabwm_fast.storage.input import RangeReader
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.method import kinds
from tabwm_kernels.parquet import pages
from tabwm_kernels.parquet.thrift import BINARY, I32, I64, LIST, STRUCT

ENCRYPTED_MAGIC = b"PARE"
MAX_FOOTER_BYTES = 256 << 20
# The encodings that we decode ourselves. pyarrow decodes the others.
_DIRECT_ENCODINGS = (pages.PLAIN, *pages.OF_INDICES, pages.RLE, pages.BIT_PACKED)
_NESTED_ENCODINGS = (*_DIRECT_ENCODINGS, pages.BYTE_STREAM_SPLIT)
_ENCRYPTED = "it is encrypted Parquet; decrypt it with the tool that wrote it, and use that copy"


# The ids of the fields that we read or edit, struct by struct. `schema` has the outermost.
class RowGroup:
    CHUNKS, UNCOMPRESSED_SIZE, ROWS, SORTING, OFFSET, SIZE, ORDINAL = range(1, 8)


class ColumnChunk:
    PATH, OFFSET, META = range(1, 4)
    OFFSET_INDEX, OFFSET_INDEX_SIZE, COLUMN_INDEX, COLUMN_INDEX_SIZE = range(4, 8)


class ColumnMeta:
    TYPE, ENCODINGS, PATH, CODEC, VALUES, UNCOMPRESSED_SIZE, SIZE = range(1, 8)
    DATA_PAGE, INDEX_PAGE, DICTIONARY_PAGE, STATISTICS, ENCODING_COUNTS = range(9, 14)
    BLOOM_FILTER, BLOOM_FILTER_SIZE, SIZE_STATISTICS = 14, 15, 16


def footer_length(tail: bytes, file_size: int) -> int:
    """From a file's last eight bytes."""
    if tail.endswith(ENCRYPTED_MAGIC):
        raise DamagedError(_ENCRYPTED)
    length = int.from_bytes(tail[:4], "little")
    if not tail.endswith(MAGIC) or not 0 < length <= file_size - 12:
        raise DamagedError("it is truncated Parquet, with no footer; copy or export it again")
    if length > MAX_FOOTER_BYTES:
        raise DamagedError(
            f"its footer is over the limit of {MAX_FOOTER_BYTES >> 20} MiB; split it"
        )
    return length


def read_roots(files: RangeReader) -> tuple[ThriftValues, Ints]:
    """Each file's root struct, and where its data ends."""
    ends, sizes = files.bounds[1:], np.diff(files.bounds)
    tails = zip(ends.tolist(), np.minimum(sizes, 8).tolist(), sizes.tolist(), strict=True)
    lengths = np.array([footer_length(files.read(end - n, n).tobytes(), s) for end, n, s in tails])
    data, starts = files.read_ranges(ends - 8 - lengths, lengths)
    return structs_at(data, starts, starts + lengths), sizes - 8 - lengths


class Footer:
    """A file's metadata, as arrays with one entry per column chunk, in the order of the row groups.

    It may stand for several files with one schema and one writer, whose row groups then follow on.
    Offsets count from each file's own start, except `start`, which counts from the first file's.
    """

    def __init__(self, files: RangeReader) -> None:
        roots, self._data_ends = read_roots(files)
        self.content, self.file_count = roots.data, len(self._data_ends)
        self._group_lists = roots.field(FileMeta.ROW_GROUPS, LIST).required()
        # The roots are kept without their row groups, those without their chunks, and so on.
        self.roots = roots.hollowed(self._group_lists)
        self.root = self.roots.take(slice(1))
        if self.roots.field(FileMeta.ENCRYPTION, STRUCT).present.any():
            raise DamagedError(_ENCRYPTED)
        groups, self.groups_per_file = self._group_lists.items(STRUCT), self._group_lists.numbers
        chunk_lists = groups.field(RowGroup.CHUNKS, LIST).required()
        self.groups = groups.hollowed(chunk_lists)
        self.group_rows = self.groups.field(RowGroup.ROWS, I64).required().numbers
        self._read_schema()
        if (chunk_lists.numbers != self.width).any() or not _within(self.group_rows, 0, 1 << 40):
            raise DamagedError("its row groups do not match its schema; export it again")
        chunks = chunk_lists.items(STRUCT)
        self.meta = chunks.field(ColumnChunk.META, STRUCT).required()
        self.chunks = chunks.hollowed(self.meta)
        self.file = np.repeat(np.arange(self.file_count), self.groups_per_file * self.width)
        self.base, self.data_end = files.bounds[self.file], self._data_ends[self.file]
        if self.chunks.field(ColumnChunk.PATH, BINARY).numbers.any():
            raise DamagedError("it only summarises other files; give their folder")
        self._read_chunks()
        self._read_encodings()
        self._group_leaves()
        self._writer = self.root.field(FileMeta.CREATED_BY, BINARY).content()
        # Whether a V2 page that says it is not compressed can be believed (ARROW-10353).
        self.has_true_flags = not re.match(rb"parquet-cpp(?: version [01]\.|\s*$)", self._writer)

    def _read_schema(self) -> None:
        tree = SchemaTree(self.root.field(FileMeta.SCHEMA, LIST).required().items(STRUCT))
        self.schema, root, unknown = readable_schema(self.root, tree.tops)
        groups = self._group_lists.take(slice(1))
        self.root_for_arrow = root and root.edit(FileMeta.ROW_GROUPS, groups)
        sort_keys = self.groups.field(RowGroup.SORTING, LIST).items(STRUCT).field(1, I32)
        self.columns, self.leaves = tree.read(self.schema, unknown, set(sort_keys.numbers.tolist()))
        self.width = len(tree.nodes)
        # Each top-level column's first leaf, and then the width; each leaf's place in the schema.
        self.first_leaves = np.array([*tree.firsts, self.width])
        self.leaf_elements = np.array([node[0] for node in tree.nodes], np.int64)

    def _leave_out(self, number: int) -> None:
        at = self.leaves.pop(number).position
        type_name = f"{self.columns[at].type_name} in an unknown encoding"
        self.columns[at] = as_unreadable(self.columns[at]._replace(type_name=type_name))

    def _group_leaves(self) -> None:
        alike: dict[tuple[object, ...], list[int]] = {}
        for leaf, found in self.leaves.items():
            alike.setdefault(found[2:], []).append(leaf)
        # The leaves that are stored alike, and each leaf's place in that list.
        self.alike, self.layout = list(alike.values()), np.zeros(self.width, np.int64)
        for place, leaves in enumerate(self.alike):
            self.layout[leaves] = place
        # For each leaf: the size of a value, and its highest levels.
        self.forms = np.zeros((self.width, 3), np.int64)
        self.is_int64 = np.zeros(self.width, bool)
        for leaves in self.alike:
            first = self.leaves[leaves[0]]
            self.is_int64[leaves] = first.number.kind in (kinds.INT64, kinds.UINT64)
            self.forms[leaves] = first.stored_size, first.definition, first.repetition

    def _read_chunks(self) -> None:
        def required(field: int) -> Ints:
            return self.meta.field(field, I64).required().numbers

        self.codec, self.size = required(ColumnMeta.CODEC), required(ColumnMeta.SIZE)
        if (self.codec < 0).any():
            raise DamagedError("its metadata is damaged; export it again")
        self.uncompressed_size = required(ColumnMeta.UNCOMPRESSED_SIZE)
        self.values, self.data_page = required(ColumnMeta.VALUES), required(ColumnMeta.DATA_PAGE)
        self.dictionary_page = self.meta.field(ColumnMeta.DICTIONARY_PAGE, I64).numbers
        # Writers put 0 for a page that is not there.
        dictionary_first = (self.dictionary_page < self.data_page) | (self.data_page <= 0)
        dictionary_first &= self.dictionary_page > 0
        self.offset = np.where(dictionary_first, self.dictionary_page, self.data_page)
        self.start = self.checked(np.arange(len(self.size)), self.offset, self.size)
        if not _within(self.uncompressed_size, 0, 1 << 48):
            raise DamagedError("its metadata is damaged; export it again")
        numeric = self.chunks_of([n for n, leaf in self.leaves.items() if not leaf.is_nested])
        if (self.values[numeric] != self.group_rows[numeric // self.width]).any():
            raise DamagedError("its columns differ in their numbers of rows; export it again")

    def _read_encodings(self) -> None:
        encodings = self.meta.field(ColumnMeta.ENCODINGS, LIST)
        listed = encodings.items(I32).numbers
        indirect = ~np.isin(listed, _DIRECT_ENCODINGS)
        # For each chunk, an encoding that only pyarrow reads; PLAIN if there is none.
        self.indirect_encoding = np.zeros(len(self.size), np.int64)
        owners = np.repeat(np.arange(len(self.size)), encodings.numbers)
        self.indirect_encoding[owners[indirect]] = listed[indirect]
        variable = [i for i, leaf in self.leaves.items() if leaf.physical == BYTE_ARRAY]
        self.direct: Array = (self.indirect_encoding == pages.PLAIN) & (encodings.numbers > 0)
        self.direct[self.chunks_of(variable)] = False
        # pyarrow would not write a nested leaf's levels back as they were.
        nested = self.chunks_of([n for n, leaf in self.leaves.items() if leaf.is_nested])
        self.direct[nested] = True
        unreadable = np.intersect1d(nested, owners[~np.isin(listed, _NESTED_ENCODINGS)])
        for number in set((unreadable % max(self.width, 1)).tolist()):
            self._leave_out(number)

    @cached_property
    def physical(self) -> Ints:
        """Each chunk's physical type."""
        return self.meta.field(ColumnMeta.TYPE, I32).numbers

    def leaves_under(self, positions: Iterable[int]) -> Ints:
        """All the leaves of these top-level columns, whatever they hold."""
        firsts = self.first_leaves.tolist()
        return np.array(
            [n for at in positions for n in range(firsts[at], firsts[at + 1])], np.int64
        )

    def chunks_of(self, leaves: list[int], groups: Ints | None = None) -> Ints:
        """The chunks of some columns, in the file's order."""
        groups = np.arange(len(self.group_rows)) if groups is None else groups
        chunks: Ints = (groups[:, None] * self.width + np.array(sorted(leaves), np.int64)).ravel()
        return chunks

    def checked(self, chunks: Ints, offsets: Ints, sizes: Ints) -> Ints:
        """Check that ranges lie in the data of these chunks' files. Returns where to read them."""
        ends, filled = self.data_end[chunks], sizes > 0
        if not (
            _within(sizes, 0, ends)
            and _within(offsets[filled], len(MAGIC), (ends - sizes)[filled])
            and _within(np.bincount(self.file[chunks], sizes, self.file_count), 0, self._data_ends)
        ):
            raise DamagedError("its footer points outside its data; copy or export it again")
        starts: Ints = np.where(filled, offsets, 0) + self.base[chunks]
        return starts

    def check_copyable(self) -> None:
        """parquet-mr before 1.2.9 left a dictionary's header out of its chunk's size."""
        pattern = rb"parquet-mr(?: version (\d{1,9})\.(\d{1,9})\.(\d{1,9})|\s*$)"
        version = re.match(pattern, self._writer)
        if version and tuple(int(part or 0) for part in version.groups()) < (1, 2, 9):
            ends = np.sort(self.offset + self.size)
            if (ends != np.append(np.sort(self.offset), self._data_ends[0])[1:]).any():
                raise DamagedError("its very old writer misstated its sizes; export it again")


def _within(numbers: Array, low: int, high: int | Ints) -> bool:
    return bool(((numbers >= low) & (numbers <= high)).all())
