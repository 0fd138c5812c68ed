"""Split delimited text into records and cells. The bytes are untrusted."""

from tabwm_kernels.jit import BYTES_IN, INT, INTS_OUT, Bytes, Ints, kernel, routine

LINE_FEED, RETURN, SPACE, QUOTE, BACKSLASH, HASH = b'\n\r "\\#'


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


@kernel(BYTES_IN, INT, INT, INT, INTS_OUT, INTS_OUT, INTS_OUT)
def split_records(
    data: Bytes, delimiter: int, escape: int, is_last: int, starts: Ints, ends: Ints, firsts: Ints
) -> tuple[int, int]:
    """Returns the number of whole records, and the bytes that they take up.

    `firsts` gets each record's first cell. Each output needs two more entries than `data` has.
    """
    records = cells = used = at = firsts[0] = 0
    comment_end = _end_of_comment(data, 0)
    while used < len(data):
        # A quote in a comment does not run on to the next line.
        text = data if comment_end < 0 else data[:comment_end]
        starts[cells], ends[cells], at = _read_cell(text, at, delimiter, escape)
        if at < 0 <= comment_end:
            ends[cells] = at = comment_end
        cells += 1
        if at < 0:
            break
        if at < len(data) and data[at] == delimiter:
            at += 1
            continue
        if at + 1 < len(data) and data[at] == RETURN and data[at + 1] == LINE_FEED:
            at += 1
        if not is_last and (at == len(data) or (at + 1 == len(data) and data[at] == RETURN)):
            break
        used = at = min(at + 1, len(data))
        records += 1
        firsts[records] = cells
        comment_end = _end_of_comment(data, at) if at < len(data) and data[at] == HASH else -1
    return records, used
