"""Read a Parquet footer, and check it against the file."""

import re
from typing import NamedTuple

import numpy as np

from tabwm_fast.arrow.cells import columns_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.schema import MAGIC, Element, File, readable_schema
from tabwm_fast.formats.parquet.thrift import Values, structs_at
from tabwm_fast.model.source import Column, NumberType
from tabwm_fast.storage.input import Ranges
from tabwm_kernels.jit import Array, Ints
from tabwm_kernels.method import kinds
from tabwm_kernels.parquet import pages
from tabwm_kernels.parquet.thrift import BINARY, I32, I64, LIST, STRUCT

ENCRYPTED_MAGIC = b"PARE"
MAX_FOOTER_BYTES = 256 << 20
MAX_SCHEMA_DEPTH = 100
INT32, INT64, FLOAT, DOUBLE, BYTE_ARRAY, FIXED_BYTES = 1, 2, 4, 5, 6, 7
_OPTIONAL, _REPEATED = 1, 2
_DIRECT_ENCODINGS = (
    pages.PLAIN,
    pages.PLAIN_DICTIONARY,
    pages.RLE,
    pages.BIT_PACKED,
    pages.RLE_DICTIONARY,
)
_ENCRYPTED = "it is encrypted Parquet; decrypt it with the tool that wrote it, and use that copy"


# The ids of the fields that we read or edit, struct by struct. `schema` has the outermost.
class RowGroup:
    CHUNKS, UNCOMPRESSED_SIZE, ROWS, SORTING, OFFSET, SIZE = range(1, 7)


class Chunk:
    PATH, OFFSET, META, OFFSET_INDEX, OFFSET_INDEX_SIZE, COLUMN_INDEX, COLUMN_INDEX_SIZE = range(
        1, 8
    )


class Meta:
    ENCODINGS, CODEC, VALUES, UNCOMPRESSED_SIZE, SIZE = 2, 4, 5, 6, 7
    DATA_PAGE, INDEX_PAGE, DICTIONARY_PAGE, STATISTICS, ENCODING_COUNTS = range(9, 14)
    BLOOM_FILTER, BLOOM_FILTER_SIZE, SIZE_STATISTICS = 14, 15, 16


class Leaf(NamedTuple):
    """A top-level numeric column. `number` describes its values once they are out of the pages."""

    name: str
    position: int
    physical: int
    stored_size: int
    optional: bool
    number: NumberType

    @property
    def is_big_endian(self) -> bool:
        return self.number.kind == kinds.INT128


def _physical_form(physical: int, length: int, number: NumberType) -> tuple[int, int] | None:
    """The stored size of a value, and the kernels' kind for it."""
    unsigned = number.kind >= kinds.UINT8
    if number.kind == kinds.FLOAT16:
        return (2, kinds.FLOAT16) if (physical, length) == (FIXED_BYTES, 2) else None
    if number.is_float:
        return {FLOAT: (4, kinds.FLOAT32), DOUBLE: (8, kinds.FLOAT64)}.get(physical)
    return {
        INT32: (4, kinds.UINT32 if unsigned else kinds.INT32),
        INT64: (8, kinds.UINT64 if unsigned else kinds.INT64),
        BYTE_ARRAY: (16, kinds.INT128),
        FIXED_BYTES: (length, kinds.INT128) if 0 < length < 128 else None,
    }.get(physical)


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


def read_roots(files: Ranges) -> tuple[Values, Ints]:
    """Each file's root struct, and where its data ends."""
    ends, sizes = files.bounds[1:], np.diff(files.bounds)
    tails = zip(ends.tolist(), np.minimum(sizes, 8).tolist(), sizes.tolist(), strict=True)
    lengths = np.array([footer_length(files.read(end - n, n).tobytes(), s) for end, n, s in tails])
    data, starts = files.read_ranges(ends - 8 - lengths, lengths)
    return structs_at(data, starts, starts + lengths), sizes - 8 - lengths


def _top_level(elements: Values) -> tuple[list[tuple[int, int]], int]:
    """The schema element and first leaf of each top-level column, and the number of leaves."""
    children = elements.field(Element.CHILDREN, I32).numbers.tolist()
    has_type = elements.field(Element.TYPE, I32).present.tolist()
    columns, leaves, open_groups = [], 0, children[:1]
    for element, count in enumerate(children[1:], 1):
        while open_groups and open_groups[-1] <= 0:
            open_groups.pop()
        if not open_groups:
            raise DamagedError("its schema is damaged; export it again")
        if len(open_groups) > MAX_SCHEMA_DEPTH:
            raise DamagedError(f"its schema nests deeper than the limit of {MAX_SCHEMA_DEPTH}")
        if len(open_groups) == 1:
            columns.append((element, leaves))
        open_groups[-1] -= 1
        open_groups.append(count)
        leaves += count == 0 and has_type[element]
    if not children or any(open_groups):
        raise DamagedError("its schema is damaged; export it again")
    return columns, leaves


class Footer:
    """Chunks are numbered row group by row group; each array here has one entry per chunk.

    It may stand for several files with one schema and one writer, whose row groups then follow on.
    Offsets count from each file's start, but for `start`, which counts from the first file's.
    """

    def __init__(self, files: Ranges) -> None:
        self.roots, self._data_ends = read_roots(files)
        self.root, self.file_count = self.roots.take(slice(1)), len(self._data_ends)
        if self.roots.field(File.ENCRYPTION, STRUCT).present.any():
            raise DamagedError(_ENCRYPTED)
        group_lists = self.roots.field(File.ROW_GROUPS, LIST).required()
        self.groups, self.groups_per_file = group_lists.items(STRUCT), group_lists.numbers
        self.group_rows = self.groups.field(RowGroup.ROWS, I64).required().numbers
        self._read_schema()
        chunk_lists = self.groups.field(RowGroup.CHUNKS, LIST).required()
        if (chunk_lists.numbers != self.width).any() or not _within(self.group_rows, 0, 1 << 40):
            raise DamagedError("its row groups do not match its schema; export it again")
        self.chunks = chunk_lists.items(STRUCT)
        self.file = np.repeat(np.arange(self.file_count), self.groups_per_file * self.width)
        self.base, self.data_end = files.bounds[self.file], self._data_ends[self.file]
        if self.chunks.field(Chunk.PATH, BINARY).numbers.any():
            raise DamagedError("it only summarises other files; give their folder")
        self.meta = self.chunks.field(Chunk.META, STRUCT).required()
        self._read_chunks()
        self._writer = self.root.field(File.CREATED_BY, BINARY).content()
        # Whether a V2 page that says it is not compressed can be believed (ARROW-10353).
        self.has_true_flags = not re.match(rb"parquet-cpp(?: version [01]\.|\s*$)", self._writer)

    def _read_schema(self) -> None:
        elements = self.root.field(File.SCHEMA, LIST).required().items(STRUCT)
        top_level, self.width = _top_level(elements)
        tops = [element for element, _ in top_level]
        self.schema, self.root_for_arrow, unknown = readable_schema(self.root, tops)
        if len(self.schema) != len(top_level):
            raise DamagedError("its schema is damaged; export it again")
        physical, length, repetition = (
            elements.field(field, I32).numbers.tolist()
            for field in (Element.TYPE, Element.TYPE_LENGTH, Element.REPETITION)
        )
        sort_keys = self.groups.field(RowGroup.SORTING, LIST).items(STRUCT).field(1, I32)
        sorted_leaves = set(sort_keys.numbers.tolist())
        self.columns: list[Column] = []
        self.leaves: dict[int, Leaf] = {}
        for column, (element, leaf) in zip(columns_of(self.schema), top_level, strict=True):
            if element in unknown:
                column = column._replace(type_name="unknown", number=None)
            number, form = column.number, None
            if number and repetition[element] != _REPEATED:
                form = _physical_form(physical[element], length[element], number)
            if number and form:
                number = number._replace(kind=form[1])
                layout = (physical[element], form[0], repetition[element] == _OPTIONAL)
                self.leaves[leaf] = Leaf(column.name, len(self.columns), *layout, number)
            role = "sort" if leaf in sorted_leaves else column.role
            self.columns.append(column._replace(number=number if form else None, role=role))
        alike: dict[tuple[object, ...], list[int]] = {}
        for leaf, found in self.leaves.items():
            alike.setdefault(found[2:], []).append(leaf)
        # The leaves that are stored alike, and each leaf's place in that list.
        self.alike, self.layout = list(alike.values()), np.zeros(self.width, np.int64)
        for place, leaves in enumerate(self.alike):
            self.layout[leaves] = place

    def _read_chunks(self) -> None:
        def required(field: int) -> Ints:
            return self.meta.field(field, I64).required().numbers

        self.codec, self.size = required(Meta.CODEC), required(Meta.SIZE)
        if (self.codec < 0).any():
            raise DamagedError("its metadata is damaged; export it again")
        self.uncompressed_size, self.values = (
            required(Meta.UNCOMPRESSED_SIZE),
            required(Meta.VALUES),
        )
        self.data_page = required(Meta.DATA_PAGE)
        self.dictionary_page = self.meta.field(Meta.DICTIONARY_PAGE, I64).numbers
        # Writers put 0 for a page that is not there.
        dictionary_first = (self.dictionary_page > 0) & (
            (self.dictionary_page < self.data_page) | (self.data_page <= 0)
        )
        self.offset = np.where(dictionary_first, self.dictionary_page, self.data_page)
        self.start = self.checked(np.arange(len(self.size)), self.offset, self.size)
        if not _within(self.uncompressed_size, 0, 1 << 48):
            raise DamagedError("its metadata is damaged; export it again")
        numeric = self.chunks_of(list(self.leaves))
        if (self.values[numeric] != self.group_rows[numeric // self.width]).any():
            raise DamagedError("its columns differ in their numbers of rows; export it again")

        encodings = self.meta.field(Meta.ENCODINGS, LIST)
        listed = encodings.items(I32).numbers
        foreign = ~np.isin(listed, _DIRECT_ENCODINGS)
        # For each chunk, an encoding that only pyarrow reads; PLAIN if there is none.
        self.foreign_encoding = np.zeros(len(self.size), np.int64)
        owners = np.repeat(np.arange(len(self.size)), encodings.numbers)
        self.foreign_encoding[owners[foreign]] = listed[foreign]
        variable = [i for i, leaf in self.leaves.items() if leaf.physical == BYTE_ARRAY]
        self.direct: Array = (self.foreign_encoding == pages.PLAIN) & (encodings.numbers > 0)
        self.direct[self.chunks_of(variable)] = False

    def chunks_of(self, leaves: list[int], groups: Ints | None = None) -> Ints:
        """The chunks of some columns, in the file's order."""
        groups = np.arange(len(self.group_rows)) if groups is None else groups
        chunks: Ints = (groups[:, None] * self.width + np.array(sorted(leaves), np.int64)).ravel()
        return chunks

    def checked(self, chunks: Ints, offsets: Ints, sizes: Ints) -> Ints:
        """Where to read ranges that lie in the data of these chunks' files."""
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
