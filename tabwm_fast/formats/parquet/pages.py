"""Pages in memory: list them, decompress them, and write them again."""

import zlib
from copy import copy
from typing import Any, Self

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet import codecs
from tabwm_fast.formats.parquet.thrift import BOOL, ThriftValues, integers
from tabwm_fast.storage.input import allocate, duplicate
from tabwm_kernels.arrays import Array, Bytes, Ints, zip_arrays
from tabwm_kernels.intrinsics import copy_ranges
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.thrift import I32, STRUCT

MAX_PAGE_BYTES = 512 << 20
BAD_HEADER = "a page header is damaged; copy or export the file again"
_SIZE, _STORED_SIZE, _CHECKSUM = 2, 3, 4
_ENTRY_COUNT, _IS_COMPRESSED = 1, 7
# For each kind of page: the header's field of details, and the detail that marking makes stale.
_STALE_DETAILS = {page.DATA_V1: (5, 5), page.DICTIONARY: (7, 3), page.DATA_V2: (8, 8)}
# Snappy gained nothing on the page before it was marked, so it would gain nothing after.
_INCOMPRESSIBLE = 0.99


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
    return np.where(table[page.TYPE] == page.DICTIONARY, 0, table[page.ROWS])


class Pages:
    """Pages in `data`, decompressed one after another into `plain`, between `bounds`."""

    def __init__(self, data: Bytes, table: Ints, codec: Ints, trusts_flags: bool = True) -> None:
        """`codec` gives each page's codec."""
        # Decompressing updates `codec` with the framing that each LZ4 page turns out to have.
        self.data, self.table, self.codec = data, table, codec.copy()
        self._replaced: dict[int, memoryview] = {}
        self._lent: dict[int, tuple[int, memoryview]] = {}
        self._entry_counts: dict[int, int] = {}
        # Arrow before 3.0 compressed V2 pages, and said in their headers that it had not.
        is_resized = table[page.END] - table[page.BODY] != table[page.SIZE]
        self._wrongly_flagged = (table[page.COMPRESSED] == 0) & (codec != codecs.UNCOMPRESSED)
        self._wrongly_flagged &= is_resized | (not trusts_flags)
        table[page.COMPRESSED] |= self._wrongly_flagged
        check_page_size(table[page.SIZE].sum())
        self.bounds: Ints = np.append(0, np.cumsum(table[page.SIZE]))
        self.plain = allocate(int(self.bounds[-1]))
        self._shares_plain = False
        self._verify_checksums()

        stored, raw = table[page.END] - table[page.BODY], self._raw_bytes(codec)
        packed = raw < table[page.SIZE]
        if (stored < raw).any():
            raise DamagedError("a page is shorter than its header says; export the file again")
        copy_ranges(data, table[page.BODY], raw, self.plain, self.bounds)
        for number in set(codec[packed].tolist()):
            some = packed & (codec == number)
            source = (table[page.BODY] + raw)[some], table[page.END][some]
            target = (self.bounds[:-1] + raw)[some], (table[page.SIZE] - raw)[some]
            decompress = codecs.Codec(number).decompress_ranges
            self.codec[some] = decompress(data, *source, self.plain, *target)

    def fork(self) -> Self:
        """A copy that can be changed without changing these pages."""
        own = copy(self)
        own._replaced, own._lent, own._entry_counts, own._shares_plain = {}, {}, {}, True
        return own

    def writable(self) -> Bytes:
        if self._shares_plain:
            self.plain, self._shares_plain = duplicate(self.plain), False
        return self.plain

    def _raw_bytes(self, codec: Ints) -> Ints:
        """How many bytes at the start of each page are stored without compression."""
        table = self.table
        levels = np.where(table[page.TYPE] == page.DATA_V2, table[page.LEVELS], 0)
        is_raw = (codec == codecs.UNCOMPRESSED) | (table[page.COMPRESSED] == 0)
        return np.where(is_raw, table[page.SIZE], levels)

    def _verify_checksums(self) -> None:
        table = self.table[:, self.table[page.CHECKSUM] != page.NO_CHECKSUM]
        for start, end, checksum in zip_arrays(*table[[page.BODY, page.END, page.CHECKSUM]]):
            if zlib.crc32(self.data.data[start:end]) != checksum & 0xFFFFFFFF:
                raise DamagedError("a page fails its checksum; copy or export the file again")

    def replace(self, number: int, content: memoryview, rows: int | None = None) -> None:
        """Give a page new content of any size, with the same levels. `rows` is for a dictionary."""
        self._replaced[number] = content
        if rows is not None:
            self._entry_counts[number] = rows

    def are_literal(self) -> Array:
        """The Snappy pages that did not compress. They are written as one literal block."""
        table = self.table
        gained = table[page.END] - table[page.BODY] < _INCOMPRESSIBLE * table[page.SIZE]
        are_literal: Array = (self.codec == codecs.SNAPPY) & ~gained & (table[page.COMPRESSED] > 0)
        return are_literal

    def lend(self, number: int, start: int, values: memoryview) -> None:
        """Have a literal page's bytes from `start` on written from `values`, without a copy."""
        self._lent[number] = start, values

    def _bodies(self, changed: Array, codec: Ints, try_all: bool) -> list[list[Any]]:
        table, raw = self.table, self._raw_bytes(codec)
        as_literal = self.are_literal() & (not try_all)
        used = set(codec[changed].tolist()) - {codecs.UNCOMPRESSED}
        compressors = {number: codecs.Codec(number).compress for number in used}
        old, plain, bodies = self.data.data, self.plain.data, []
        spans = table[page.BODY], table[page.END], self.bounds[:-1], self.bounds[1:], raw
        for at, start, end, first, stop, levels, is_changed, literal, number in zip_arrays(
            np.arange(len(raw)), *spans, changed, as_literal, codec
        ):
            if not is_changed:
                bodies.append([old[start:end]])
                continue
            content = self._replaced.get(at) or plain[first:stop]
            if levels and levels == stop - first:
                bodies.append([content])
                continue
            body: list[Any]
            body, values = ([content[:levels]], content[levels:]) if levels else ([], content)
            if literal and values:
                body += [codecs.snappy_literal_header(len(values)), values]
                if at in self._lent and at not in self._replaced:
                    place, lent = self._lent[at]
                    head, tail = plain[first + levels : place], plain[place + len(lent) : stop]
                    body[-2:] = [body[-2] + head, lent, *([tail] if tail else [])]
            elif values or (number and try_all):
                body.append(compressors[number](values))
            bodies.append(body)
        return bodies

    def _details(self, kind: int, details: ThriftValues) -> ThriftValues:
        """The part of a header that is specific to its kind of page, without its stale fields."""
        stale = _STALE_DETAILS[kind][1]
        if details.field(stale, STRUCT if kind != page.DICTIONARY else BOOL).present.any():
            details = details.edit(stale, drop=True)
        if kind == page.DICTIONARY and self._entry_counts:
            counts = integers(np.array(list(self._entry_counts.values())), I32)
            pages = np.array(list(self._entry_counts))
            details = details.edit(_ENTRY_COUNT, counts.placed(pages, len(details.starts)))
        if kind == page.DATA_V2:  # Without the flag, a page counts as compressed.
            details = details.edit(_IS_COMPRESSED, drop=self._wrongly_flagged)
        return details

    def encode(
        self, changed: Array, codec: Ints, try_all: bool = False
    ) -> tuple[list[list[Any]], Ints, Ints]:
        """Each page's buffers, size and uncompressed size. `changed` pages are taken from `plain`.

        With `try_all`, how well a page compressed before says nothing about it now.
        """
        table, changed = self.table, changed.copy()
        changed[list(self._replaced)] = True
        bodies = self._bodies(changed, codec, try_all)
        stored = np.array([sum(map(len, body)) for body in bodies], np.int64)
        headers = ThriftValues(self.data, STRUCT, *table[[page.START, page.BODY, page.PIECE]])
        sizes = table[page.SIZE].copy()
        sizes[list(self._replaced)] = list(map(len, self._replaced.values()))
        headers = headers.edit(_SIZE, integers(sizes, I32), put=sizes != table[page.SIZE])
        headers = headers.edit(_STORED_SIZE, integers(stored, I32), put=changed)
        if (summed := changed & (table[page.CHECKSUM] != page.NO_CHECKSUM)).any():
            checksums = np.zeros(len(bodies), np.uint32)
            checksums[summed] = [zlib.crc32(b"".join(bodies[i])) for i in np.flatnonzero(summed)]
            headers = headers.edit(_CHECKSUM, integers(checksums.view(np.int32), I32), put=summed)
        for kind in set(table[page.TYPE].tolist()) & set(_STALE_DETAILS):
            field = _STALE_DETAILS[kind][0]
            if (details := self._details(kind, old := headers.field(field, STRUCT))) is not old:
                headers = headers.edit(field, details)
        encoded = headers.data.data
        for number, (start, end) in enumerate(zip_arrays(headers.starts, headers.ends)):
            bodies[number].insert(0, encoded[start:end])
        header_sizes = headers.ends - headers.starts
        return bodies, header_sizes + stored, header_sizes + sizes
