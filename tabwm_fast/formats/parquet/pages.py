"""Pages in memory: list them, decompress them, and write them again."""

import zlib
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet import codecs
from tabwm_fast.storage.input import allocate, duplicate
from tabwm_kernels.arrays import Array, Bytes, Ints, zip_arrays
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.codecs import decompress_pages
from tabwm_kernels.parquet.headers import write_headers

MAX_PAGE_BYTES = 512 << 20
BAD_HEADER = "a page header is damaged; copy or export the file again"
# Snappy gained nothing on the page before it was marked, so it would gain nothing after.
_INCOMPRESSIBLE = 0.99
# Measured floats shrink less than this, and only by their exponents: they have few repeats.
_FEW_REPEATS = 0.9
# The quick encoder's output is kept if it is no larger than this, beside the page as it was.
_MOST_GROWTH = 1.03


def check_page_size(size: int) -> None:
    if size > MAX_PAGE_BYTES:
        raise DamagedError(
            f"a page is over the limit of {MAX_PAGE_BYTES >> 20} MiB; export smaller pages"
        )


def list_pages(data: Bytes, starts: Ints, ends: Ints) -> Ints:
    room = 4 * len(starts) + len(data) // 16384
    while True:
        table = np.empty((page.PAGE_FIELDS, room), np.int64)
        count = page.walk(data, starts, ends, table)
        if count <= room:
            return np.ascontiguousarray(table[:, :count])
        room *= 8


def data_rows(table: Ints) -> Ints:
    rows: Ints = table[page.ROWS] * (table[page.TYPE] != page.DICTIONARY)
    return rows


class EncodedPages(NamedTuple):
    """Page i is written as the buffers from `edges[i]` to `edges[i + 1]`. Sizes include headers."""

    buffers: list[Any]
    edges: list[int]
    sizes: Ints
    uncompressed_sizes: Ints


class Pages:
    """Pages whose uncompressed bytes all lie in `data`, where they can be changed.

    A page that is not compressed stays where it was read, and is written from there.
    """

    def __init__(
        self,
        data: Bytes,
        table: Ints,
        codec: Ints,
        trusts_flags: bool = True,
        free: int | None = None,
    ) -> None:
        """`codec` gives each piece's codec. Pages are decompressed into `data` from `free` on."""
        self.table, self._replaced = table, dict[int, Bytes]()
        check_page_size(table[page.SIZE].sum())
        if (table[page.CHECKSUM] != page.NO_CHECKSUM).any():
            self._verify_checksums(data)
        free = len(data) if free is None else free
        self._end = page.place_pages(table, codec, trusts_flags, free)
        if self._end < 0:
            raise DamagedError("a page is shorter than its header says; export the file again")
        self.data = data
        if self._end > len(data):
            self.data = allocate(self._end)
            self.data[:free] = data[:free]
        if (others := decompress_pages(self.data, table)) < 0:
            raise DamagedError(codecs.UNDECODABLE)
        if others:
            self._decompress_with_pyarrow()

    def _verify_checksums(self, data: Bytes) -> None:
        table = self.table[:, self.table[page.CHECKSUM] != page.NO_CHECKSUM]
        for start, end, checksum in zip_arrays(*table[[page.BODY, page.END, page.CHECKSUM]]):
            if zlib.crc32(data.data[start:end]) != checksum & 0xFFFFFFFF:
                raise DamagedError("a page fails its checksum; copy or export the file again")

    def _decompress_with_pyarrow(self) -> None:
        table, codec_for = self.table, codecs.for_this_thread
        fields = [page.CODEC, page.RAW, page.SIZE, page.BODY, page.END, page.CONTENT]
        for number, (codec, raw, size, body, end, place) in enumerate(zip_arrays(*table[fields])):
            if raw < size and codec != codecs.SNAPPY:
                packed, out = (
                    self.data.data[body + raw : end],
                    self.data[place + raw : place + size],
                )
                table[page.CODEC, number] = codec_for(codec).decompress(packed, out)

    def fork(self) -> Self:
        """A copy that can be changed without changing these pages."""
        own = copy(self)
        own.data, own._replaced = duplicate(self.data[: self._end]), {}
        return own

    def replace(self, number: int, content: Bytes) -> None:
        """Give a page new content of any size, with the same levels."""
        self._replaced[number] = content

    def _bodies(
        self, changed: Array, try_all: bool, of_integers: Array
    ) -> tuple[list[Any], list[int]]:
        """The pages' buffers, with a gap for each header; and where those gaps are.

        They are arrays in one list, since the garbage collector would scan memoryviews and lists.
        """
        table, data, codec_for = self.table, self.data, codecs.for_this_thread
        buffers, gaps = list[Any](), []
        fields = table[[page.CODEC, page.RAW, page.SIZE, page.BODY, page.END, page.CONTENT]]
        for number, row in enumerate(zip_arrays(changed, of_integers, *fields)):
            is_changed, has_integers, codec, raw, size, start, end, place = row
            gaps.append(len(buffers))
            buffers.append(b"")
            if not is_changed:
                buffers.append(data[start:end])
                continue
            if (content := self._replaced.get(number)) is None:
                content = data[place : place + size]
            if not codec or 0 < raw == size:
                buffers.append(content)
                continue
            if raw:
                buffers.append(content[:raw])
            shrunk_to = 0.0 if try_all else (end - start) / max(size, 1)
            if codec == codecs.SNAPPY and shrunk_to >= _INCOMPRESSIBLE:
                buffers += codecs.snappy_literal_header(len(content) - raw), content[raw:]
                continue
            packed = None
            if codec == codecs.SNAPPY and has_integers:
                packed = codecs.snappy_of_integers(content[raw:], int(_MOST_GROWTH * (end - start)))
            if packed is None:
                packed = codec_for(codec, shrunk_to >= _FEW_REPEATS).compress(content[raw:].data)
            buffers.append(packed)
        return buffers, gaps

    def encode(self, changed: Array, of_integers: Array, try_all: bool = False) -> EncodedPages:
        """Write the pages again. Those that are neither `changed` nor replaced keep their bodies.

        `of_integers` is true for the pages of eight-byte integers.
        With `try_all`, how well a page compressed before says nothing about it now.
        """
        table = self.table.copy()
        # A page that was decompressed onto itself has no old body to keep.
        is_compressed = table[page.RAW] < table[page.SIZE]
        changed = changed | (is_compressed & (table[page.CONTENT] == table[page.BODY]))
        if replaced := list(self._replaced):
            changed[replaced] = True
            table[page.SIZE, replaced] = list(map(len, self._replaced.values()))
            shrunk = np.compress(table[page.TYPE, replaced] == page.DICTIONARY, replaced)
            table[page.ROWS, shrunk] = table[page.SIZE, shrunk] // table[page.ITEM_SIZE, shrunk]
        buffers, gaps = self._bodies(changed, try_all, of_integers)
        stored = np.add.reduceat(np.fromiter(map(len, buffers), np.int64, len(buffers)), gaps)
        edges = [*gaps, len(buffers)]
        for number in (changed & (table[page.CHECKSUM] != page.NO_CHECKSUM)).nonzero()[0].tolist():
            checksum = 0
            for buffer in buffers[edges[number] : edges[number + 1]]:
                checksum = zlib.crc32(buffer, checksum)
            table[page.CHECKSUM, number] = checksum - (checksum >> 31 << 32)  # It is signed.
        headers = np.empty(5 * int((table[page.BODY] - table[page.START]).sum()), np.uint8)
        bounds = np.empty(len(edges), np.int64)
        if write_headers(self.data, table, stored, headers, bounds) < 0:
            raise DamagedError(BAD_HEADER)
        for gap, (start, end) in zip(gaps, pairwise(bounds.tolist()), strict=True):
            buffers[gap] = headers[start:end]
        header_sizes = bounds[1:] - bounds[:-1]
        return EncodedPages(buffers, edges, header_sizes + stored, header_sizes + table[page.SIZE])
