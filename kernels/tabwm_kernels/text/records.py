"""Split delimited text into records and cells. The bytes are untrusted."""

from tabwm_kernels.arrays import Bytes, Ints, writes
from tabwm_kernels.intrinsics import CACHE_LINE, count_ones, load_byte, matches, trailing_zeros
from tabwm_kernels.jit import helper, kernel, routine, unsigned

LINE_FEED, RETURN, SPACE, QUOTE, BACKSLASH, HASH, SLASH = b'\n\r "\\#/'
_LETTER_T, _LETTER_L = b"tl"
# What a record's first cell hints at. Such records are few, and Python judges them.
MAY_BE_COMMENT, MAY_BE_TOTAL = 1, 2


@routine
def _closing_quote(data: Bytes, at: int, escape: int) -> int:
    while at < len(data):
        if data[at] == QUOTE and (at + 1 == len(data) or data[at + 1] != QUOTE):
            return at
        at += 2 if data[at] == QUOTE or data[at] == escape else 1
    return len(data)


@routine
def _read_cell(data: Bytes, at: int, delimiter: int, escape: int) -> tuple[int, int, int]:
    """The cell's text, inside any quotes, and the position after it: -1 if a quote stays open."""
    first, opening, closing = at, at, -1
    while opening < len(data) and data[opening] == SPACE != delimiter:
        opening += 1
    if opening < len(data) and data[opening] == QUOTE:
        closing = _closing_quote(data, opening + 1, escape)
        if closing == len(data):
            return first, first, -1
        at = closing + 1
    while at < len(data):
        byte = data[at]
        if (byte == delimiter) | (byte == LINE_FEED) | (byte == RETURN):
            break
        closing = closing if byte == SPACE else -1
        at += 1
    return (first, at, at) if closing < 0 else (opening + 1, closing, at)


@routine
def _end_of_comment(data: Bytes, at: int) -> int:
    """Where the line ends, if it is plainly a comment; else -1."""
    if at + 2 >= len(data) or data[at] != HASH or data[at + 1] not in (SPACE, HASH):
        return -1
    if 48 <= data[at + 2] <= 57:
        return -1
    while at < len(data) and data[at] != LINE_FEED and data[at] != RETURN:
        at += 1
    return at


@helper
def _stops(data: Bytes, at: int, delimiter: int) -> tuple[int, int]:
    """A bit for each of the next 64 bytes that may end a cell or quote it; and for line ends."""
    if at + CACHE_LINE <= len(data):
        breaks = matches(data, at, LINE_FEED) | matches(data, at, RETURN)
        return breaks | matches(data, at, delimiter) | matches(data, at, QUOTE), breaks
    stops = breaks = 0
    for i in range(len(data) - at):
        byte = load_byte(data, at + i)
        breaks |= int((byte == LINE_FEED) | (byte == RETURN)) << i
        stops |= int((byte == delimiter) | (byte == QUOTE)) << i
    return stops | breaks, breaks


@kernel()
def count_stops(data: Bytes, delimiter: int) -> tuple[int, int]:
    """More than the cells, and more than the records."""
    cells = records = 2
    for at in range(0, len(data), CACHE_LINE):
        stops, breaks = _stops(data, at, delimiter)
        cells, records = cells + count_ones(stops), records + count_ones(breaks)
    return cells, records


@kernel(starts=writes("int64"), ends=writes("int64"), firsts=writes("int64"))
def split_records(
    data: Bytes,
    at: int,
    delimiter: int,
    escape: int,
    is_last: int,
    starts: Ints,
    ends: Ints,
    firsts: Ints,
) -> tuple[int, int]:
    """Returns the number of whole records from `at` on, and where they end.

    `firsts` gets each record's first cell. `count_stops` gives the outputs' lengths.
    """
    records = cells = firsts[0] = stops = 0
    used, line, comment_end = at, at - CACHE_LINE, _end_of_comment(data, at)
    while used < len(data):
        while not stops and line + CACHE_LINE < len(data):
            line += CACHE_LINE
            stops = _stops(data, line, delimiter)[0]
        stop = min(line + trailing_zeros(stops), len(data))
        stops &= stops - 1
        byte, cell = load_byte(data, stop) if stop < len(data) else -1, unsigned(cells)
        starts[cell], ends[cell] = at, stop
        if byte == QUOTE:
            # A quote in a comment does not run on to the next line.
            text = data if comment_end < 0 else data[:comment_end]
            starts[cell], ends[cell], stop = _read_cell(text, at, delimiter, escape)
            if stop < 0 <= comment_end:
                ends[cell] = stop = comment_end
            if stop < 0:
                break
            byte = load_byte(data, stop) if stop < len(data) else -1
            line, stops = stop + 1 - CACHE_LINE, 0
        at, cells = stop + 1, cells + 1
        if byte == delimiter:
            continue
        if not is_last and (byte < 0 or (byte == RETURN and at == len(data))):
            break
        if byte == RETURN and at < len(data) and load_byte(data, at) == LINE_FEED:
            at += 1
            line, stops = at - CACHE_LINE, 0
        used = at = min(at, len(data))
        records += 1
        firsts[unsigned(records)] = cells
        is_hash = at < len(data) and load_byte(data, at) == HASH
        comment_end = _end_of_comment(data, at) if is_hash else -1
    return records, used


@helper
def _spells_total(data: Bytes, at: int) -> bool:
    return (load_byte(data, at) | 32 == _LETTER_T) & (load_byte(data, at + 4) | 32 == _LETTER_L)


@kernel(filled=writes("int64"), hints=writes("uint8"), brief=True)
def describe_records(
    data: Bytes, starts: Ints, ends: Ints, firsts: Ints, filled: Ints, hints: Bytes
) -> None:
    """`filled` gets each record's number of cells, without the empty ones at its end."""
    for i in range(len(filled)):
        first, last = firsts[i], firsts[i + 1] - 1
        while last >= first and starts[unsigned(last)] == ends[unsigned(last)]:
            last -= 1
        start, end, filled[i], hints[i] = starts[first], ends[first], last + 1 - first, 0
        if end - start >= 5 and _spells_total(data, start) | _spells_total(data, end - 5):
            hints[i] = MAY_BE_TOTAL
        while start < end and load_byte(data, start) == SPACE:
            start += 1
        if start < end and (load_byte(data, start) == HASH) | (load_byte(data, start) == SLASH):
            hints[i] |= MAY_BE_COMMENT


@kernel(to_starts=writes("int64"), to_ends=writes("int64"))
def take_columns(
    starts: Ints,
    ends: Ints,
    firsts: Ints,
    positions: Ints,
    records: Ints,
    to_starts: Ints,
    to_ends: Ints,
) -> None:
    """One column after another. A record that stops short has empty cells."""
    for row in range(len(records)):
        first, stop = firsts[records[row]], firsts[records[row] + 1]
        for column in range(len(positions)):
            cell, place = first + positions[column], unsigned(column * len(records) + row)
            to_starts[place] = starts[unsigned(cell)] if cell < stop else 0
            to_ends[place] = ends[unsigned(cell)] if cell < stop else 0
