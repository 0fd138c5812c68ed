"""Find the pages in Parquet column chunks and the values in them, and convert big-endian decimals.

The bytes are untrusted: each length and index is checked before it is used.
"""

import numpy as np

from tabwm_kernels.arrays import Bytes, Ints, reads, writes
from tabwm_kernels.intrinsics import count_ones, load_byte, read_at, stack_block, word_at
from tabwm_kernels.jit import helper, kernel, routine
from tabwm_kernels.parquet.thrift import MALFORMED, STRUCT, find_field, read_varint, skip, value_of

DATA_V1, INDEX, DICTIONARY, DATA_V2 = range(4)
PLAIN, PLAIN_DICTIONARY, RLE, BIT_PACKED, RLE_DICTIONARY, BYTE_STREAM_SPLIT = 0, 2, 3, 4, 8, 9
OF_INDICES = PLAIN_DICTIONARY, RLE_DICTIONARY
NO_CHECKSUM = 1 << 32

# Rows of a page table. SIZE is the uncompressed size; ROWS counts nulls, and a list's items.
# In a version 1 page, LEVELS and REPEATS are the encodings of the definition and repetition levels.
# In a version 2 page, they are the length of all levels, and that of the repetition levels.
PIECE, START, BODY, END, TYPE, SIZE, CHECKSUM, ROWS, ENCODING, LEVELS, COMPRESSED = range(11)
REPEATS, HEADER_FIELDS = 11, 12
# Filled by `place_pages`. The first RAW bytes of a page are stored without compression. CONTENT is
# where its uncompressed bytes lie. MISFLAGGED is set if its header wrongly says "not compressed".
CODEC, RAW, CONTENT, MISFLAGGED = range(12, 16)
# Filled by `locate_values`. COUNT values that are not null start at VALUES, and begin TABLE_ROWS of
# the table's rows. For a page of indices, ENTRIES_PAGE is the number of its dictionary's page.
ROLE, ITEM_SIZE, VALUES, COUNT, TABLE_ROWS, ENTRIES_PAGE = range(16, 22)
# For a dictionary: its first entry's place among those of all the dictionaries.
FIRST_ENTRY, PAGE_FIELDS = 22, 23
# Roles.
ENTRIES, PLAIN_VALUES, INDICES, IGNORED = range(4)
UNKNOWN_ENCODING = -3


@routine
def _field(data: Bytes, at: int, end: int, field: int, default: int, stack: Ints) -> int:
    kind, at = find_field(data, at, end, field, stack)
    return value_of(data, at, end, kind, default)


@routine
def _read_header(data: Bytes, at: int, end: int, stack: Ints, page: Ints) -> bool:
    body = skip(data, at, end, STRUCT, stack)
    if body < 0:
        return False
    kind, size = _field(data, at, end, 1, -1, stack), _field(data, at, end, 2, -1, stack)
    stored = _field(data, at, end, 3, -1, stack)
    if not (0 <= kind <= DATA_V2 and 0 <= size < 2**31 and 0 <= stored < 2**31):
        return False
    page[START], page[BODY], page[END] = at, body, body + stored
    page[TYPE], page[SIZE] = kind, size
    page[CHECKSUM] = _field(data, at, end, 4, NO_CHECKSUM, stack)
    page[ROWS], page[ENCODING], page[LEVELS], page[COMPRESSED] = 0, PLAIN, 0, 1
    page[REPEATS] = 0
    if kind == INDEX:
        return True
    detail_kind, detail = find_field(data, at, end, 5 + kind, stack)
    if detail_kind != STRUCT:
        return False
    page[ROWS] = _field(data, detail, end, 1, -1, stack)
    page[ENCODING] = _field(data, detail, end, 4 if kind == DATA_V2 else 2, -1, stack)
    if kind == DATA_V1:
        page[LEVELS] = _field(data, detail, end, 3, RLE, stack)
        page[REPEATS] = _field(data, detail, end, 4, RLE, stack)
    elif kind == DATA_V2:
        defined = _field(data, detail, end, 5, -1, stack)
        repeated = _field(data, detail, end, 6, -1, stack)
        if not (0 <= defined <= min(size, stored) and 0 <= repeated <= min(size, stored) - defined):
            return False
        page[LEVELS], page[REPEATS] = defined + repeated, repeated
        page[COMPRESSED] = _field(data, detail, end, 7, 1, stack)
    return bool(0 <= page[ROWS] < 2**31)


@kernel(pages=writes("int64", 2), brief=True)
def walk(data: Bytes, starts: Ints, ends: Ints, pages: Ints) -> int:
    """List the pages of each piece, up to the first header that cannot be read.

    Returns their number, or one more than the table has room for. A body may run past its piece.
    """
    stack, page = stack_block(np.int64), stack_block(np.int64)
    count = 0
    for piece in range(len(starts)):
        at, end = starts[piece], min(ends[piece], len(data))
        page[PIECE] = piece
        while at < end and _read_header(data, at, end, stack, page):
            if count == pages.shape[1]:
                return count + 1
            for row in range(HEADER_FIELDS):
                pages[row, count] = page[row]
            count += 1
            at = page[END]
    return count


# Enough for a header, unless its statistics hold long texts.
PEEK = 1 << 10


@kernel(window=writes("uint8"), pages=writes("int64", 2))
def follow_headers(
    window: Bytes, at: int, end: int, rows: int, pread: int, descriptor: int, pages: Ints
) -> tuple[int, int]:
    """List a file's pages from `at`, whose bytes are in `window`, until they hold `rows` rows.

    It stops sooner if the table is full, or a header is not in the window. Given the address of
    `pread`, it first tries to read that header itself. Returns the pages, and the bytes it read.
    """
    stack, page = stack_block(np.int64), stack_block(np.int64)
    window_start, filled, count, read = at, len(window), 0, 0
    page[PIECE] = 0
    while at < end and rows > 0 and count < pages.shape[1]:
        offset = at - window_start
        if offset >= filled or not _read_header(window, offset, filled, stack, page):
            if not (pread and offset):
                break
            length = min(PEEK, len(window), end - at)
            window_start, filled = at, max(0, read_at(pread, descriptor, window, length, at))
            read += filled
            continue
        for row in range(HEADER_FIELDS):
            pages[row, count] = page[row] + window_start * (START <= row <= END)
        rows -= page[ROWS] * (page[TYPE] != DICTIONARY)
        at, count = window_start + page[END], count + 1
    return count, read


@kernel(pages=writes("int64", 2), brief=True)
def place_pages(pages: Ints, codecs: Ints, trusts_flags: int, free: int) -> int:
    """Give each compressed page a place, from `free` on. Any other is used where it lies.

    `codecs` has each piece's codec, with 0 for none. Returns the end of the last place.
    """
    for i in range(pages.shape[1]):
        codec, size = codecs[pages[PIECE, i]], pages[SIZE, i]
        stored, is_flagged = pages[END, i] - pages[BODY, i], pages[COMPRESSED, i] != 0
        # Arrow before 3.0 compressed V2 pages, and said in their headers that it had not.
        is_compressed = codec != 0 and (is_flagged or stored != size or not trusts_flags)
        raw = pages[LEVELS, i] * (pages[TYPE, i] == DATA_V2) if is_compressed else size
        if stored < raw:
            return MALFORMED
        pages[CODEC, i], pages[RAW, i] = codec, raw
        pages[MISFLAGGED, i] = is_compressed and not is_flagged
        pages[CONTENT, i] = free if raw < size else pages[BODY, i]
        free += size if raw < size else 0
    return free


@routine
def _count_bits(data: Bytes, at: int, bits: int, low_first: bool) -> int:
    total, end = 0, at + (bits >> 3)
    while at < end:
        total += count_ones(word_at(data, at) << 8 * max(8 - (end - at), 0))
        at += 8
    if bits & 7:
        mask = (1 << (bits & 7)) - 1 if low_first else 0xFF00 >> (bits & 7)
        total += count_ones(load_byte(data, end) & mask)
    return total


@routine
def read_run(data: Bytes, at: int, end: int, width: int, left: int) -> tuple[bool, int, int, int]:
    """A run of the RLE hybrid: whether it is bit-packed, its items, its start and its end."""
    header, at = read_varint(data, at, end)
    if at < 0 or not 0 <= header < 2**32:
        return False, 0, 0, MALFORMED
    packed = header & 1 == 1
    items = min(header >> 1 << 3 if packed else header >> 1, left)
    if ((items * width if packed else width) + 7) >> 3 > end - at:
        return False, 0, 0, MALFORMED
    # Writers may cut the padding off a last bit-packed run.
    return packed, items, at, min(at + ((header >> 1) * width if packed else (width + 7) >> 3), end)


@routine
def _width_of(highest: int) -> int:
    width = 1
    while highest >> width:
        width += 1
    return width


@routine
def _count_packed(data: Bytes, at: int, items: int, width: int, level: int, low_first: bool) -> int:
    """How many of these bit-packed levels, of up to eight bits, are `level`."""
    if width == 1:
        ones = _count_bits(data, at, items, low_first)
        return ones if level else items - ones
    count = 0
    for bit in range(0, items * width, width):
        word = word_at(data, at + (bit >> 3))
        swapped = ((word & 255) << 8 | word >> 8 & 255) >> (16 - width - (bit & 7))
        count += (word >> (bit & 7) if low_first else swapped) & ((1 << width) - 1) == level
    return count


@routine
def _count_in_runs(data: Bytes, at: int, end: int, rows: int, highest: int, level: int) -> int:
    count, width = 0, _width_of(highest)
    while rows:
        packed, items, start, at = read_run(data, at, end, width, rows)
        if at < 0 or (not packed and data[start] > highest):
            return MALFORMED
        if packed:
            count += _count_packed(data, start, items, width, level, True)
        elif load_byte(data, start) == level:
            count += items
        rows -= items
    return count


@routine
def _count_levels(
    data: Bytes, at: int, end: int, page: Ints, stated: int, highest: int, level: int
) -> tuple[int, int]:
    """How many of a page's levels of one kind are `level`, and where they end.

    `stated` is their encoding in a version 1 page, and their length in a version 2 page.
    """
    rows = page[ROWS]
    if page[TYPE] == DATA_V2:
        count = _count_in_runs(data, at, at + stated, rows, highest, level) if highest else rows
        return count, at + stated
    if page[TYPE] != DATA_V1 or not highest:
        return rows, at
    if stated == BIT_PACKED:
        width = _width_of(highest)
        length = (rows * width + 7) >> 3
        if length > end - at:
            return MALFORMED, at
        return _count_packed(data, at, rows, width, level, False), at + length
    length = word_at(data, at) & 0xFFFFFFFF
    if stated != RLE or length > end - at - 4:
        return MALFORMED, at
    return _count_in_runs(data, at + 4, at + 4 + length, rows, highest, level), at + 4 + length


@helper
def _role(kind: int, encoding: int) -> int:
    is_indexed = (encoding == PLAIN_DICTIONARY) | (encoding == RLE_DICTIONARY)
    if not (is_indexed | (encoding == PLAIN) | (encoding == BYTE_STREAM_SPLIT)):
        return UNKNOWN_ENCODING
    if kind == DICTIONARY:
        return ENTRIES
    if kind == INDEX:
        return IGNORED
    return INDICES if is_indexed else PLAIN_VALUES


@kernel(pages=writes("int64", 2), forms=reads("int64", 2), brief=True)
def locate_values(data: Bytes, pages: Ints, chunks: Ints, forms: Ints) -> int:
    """Find the values in decompressed pages. `chunks` has each page's chunk.

    Each row of `forms` describes a column of the file: the size of a value, and its highest
    definition and repetition levels.
    """
    page, dictionary = stack_block(np.int64), -1
    for i in range(pages.shape[1]):
        leaf = chunks[i] % len(forms)
        item_size, defined, repeated = forms[leaf, 0], forms[leaf, 1], forms[leaf, 2]
        page[TYPE], page[ROWS] = pages[TYPE, i], pages[ROWS, i]
        role = _role(page[TYPE], pages[ENCODING, i])
        if role < 0:
            return role
        at, end, repeats = pages[CONTENT, i], pages[CONTENT, i] + pages[SIZE, i], pages[REPEATS, i]
        levels = pages[LEVELS, i] - repeats * (page[TYPE] == DATA_V2)
        rows, at = _count_levels(data, at, end, page, repeats, repeated, 0)
        count, at = _count_levels(data, at, end, page, levels, defined, defined)
        if min(rows, count) < 0 or (role <= PLAIN_VALUES and count * item_size > end - at):
            return MALFORMED
        if role == ENTRIES:
            dictionary, rows = i, 0
        elif role == INDICES and count and (dictionary < 0 or chunks[dictionary] != chunks[i]):
            return MALFORMED
        pages[ROLE, i], pages[ITEM_SIZE, i], pages[ENTRIES_PAGE, i] = role, item_size, dictionary
        pages[VALUES, i], pages[COUNT, i], pages[TABLE_ROWS, i] = at, count, rows
    return 0


@kernel(wide=writes("uint8"))
def widen_big_endian(packed: Bytes, size: int, wide: Bytes) -> None:
    """Big-endian signed integers of `size` bytes, to little-endian ones of 16."""
    for i in range(len(wide) // 16):
        item, out = packed[i * size : (i + 1) * size], wide[i * 16 : (i + 1) * 16]
        sign = 255 if item[0] & 128 else 0
        for byte in range(16):
            out[byte] = item[size - 1 - byte] if byte < size else sign


@kernel(packed=writes("uint8"))
def narrow_big_endian(wide: Bytes, size: int, packed: Bytes) -> None:
    """The reverse of `widen_big_endian`."""
    for i in range(len(wide) // 16):
        item, out = wide[i * 16 : (i + 1) * 16], packed[i * size : (i + 1) * size]
        sign = 255 if item[15] & 128 else 0
        for byte in range(size):
            out[size - 1 - byte] = item[byte] if byte < 16 else sign
