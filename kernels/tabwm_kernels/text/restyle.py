"""Write new numbers in the style of the cells that they replace.

A move never crosses zero, so a cell's sign and symbols stay, and only its digits change.
"""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, Ints, reads, writes
from tabwm_kernels.intrinsics import (
    copy_bytes,
    leading_zeros,
    load_byte,
    load_word,
    stack_block,
    store_word,
    trailing_zeros,
)
from tabwm_kernels.jit import helper, kernel, routine, unsigned
from tabwm_kernels.text import numerals
from tabwm_kernels.text.doubles import shortest_decimal
from tabwm_kernels.text.numerals import EACH_BYTE, MINUS, PLUS, ZERO, is_digit
from tabwm_kernels.text.records import QUOTE

# Entries in a column's style. SEPARATOR is where one lies in the data, or 0 for none.
MARK, LEAST_DECIMALS, PADS, BARE_FRACTIONS, SEPARATOR, SEPARATOR_SIZE, GROUP = range(7)
STYLE_FIELDS = 7


@kernel(columns=reads("int32", 3), styles=writes("int64", 2))
def find_styles(data: Bytes, columns: Array, marks: Bytes, styles: Ints) -> None:
    """`styles` comes as zeros."""
    for column in range(len(columns)):
        style, least, padded, grouped, long = styles[column], 1 << 31, 0, 0, 0
        style[MARK], style[GROUP] = marks[column], 3
        for row in range(columns.shape[1]):
            cell = columns[column, row]
            first, last = cell[numerals.FIRST], cell[numerals.LAST]
            if cell[numerals.STATUS] != numerals.NUMBER or last <= first:
                continue
            decimals, whole = cell[numerals.DECIMALS], cell[numerals.WHOLE_DIGITS]
            digits_end = cell[numerals.EXPONENT] if cell[numerals.EXPONENT] else last
            least, long = min(least, decimals), long + (whole > 3)
            padded = max(padded, decimals * (load_byte(data, digits_end - 1) == ZERO))
            style[PADS] |= (whole > 1) & (load_byte(data, first) == ZERO)
            style[BARE_FRACTIONS] |= whole == 0
            if cell[numerals.SEPARATOR]:
                if not grouped:
                    style[SEPARATOR] = cell[numerals.SEPARATOR]
                    style[SEPARATOR_SIZE] = cell[numerals.SEPARATOR_SIZE]
                grouped += 1
                style[GROUP] = 2 if cell[numerals.GROUP] == 2 else style[GROUP]
        style[LEAST_DECIMALS] = max(least, padded)
        style[SEPARATOR] *= 2 * grouped > long


@helper
def _eight_digits(number: int) -> int:
    """A digit to a byte, with the first one lowest."""
    fours = number * 109951163 >> 40
    word = fours | (number - fours * 10000) << 32
    twos = (word * 10486 >> 20) & 0x0000007F0000007F
    word = twos | (word - twos * 100) << 16
    ones = (word * 103 >> 10) & 0x000F000F000F000F
    return ones | (word - ones * 10) << 8


@helper
def _spell(size: float, digits: Bytes) -> tuple[int, int, int]:
    """The shortest digits: where they start and stop in `digits`, and where the mark belongs."""
    number, power = shortest_decimal(size)
    upper = int(np.int64(unsigned(number) // unsigned(10**8)))
    top = int(np.int64(unsigned(upper) // unsigned(10**8)))
    middle, low = _eight_digits(upper - top * 10**8), _eight_digits(number - upper * 10**8)
    digits[0] = ZERO + top
    store_word(digits, 1, middle + ZERO * EACH_BYTE)
    store_word(digits, 9, low + ZERO * EACH_BYTE)
    first = 1 + ((trailing_zeros(middle) if middle else 64 + trailing_zeros(low)) >> 3)
    stop = 17 - ((leading_zeros(low) if low else 64 + leading_zeros(middle)) >> 3)
    return 0 if top else first, stop, 17 + power


@helper
def _put(digits: Bytes, span: tuple[int, int], start: int, stop: int, out: Bytes, at: int) -> int:
    """The digits from `start` to `stop`, with zeros outside their `span`. It writes on a little."""
    first, last = max(start, span[0]), min(stop, span[1])
    for done in range(0, stop - start, 8):
        store_word(out, at + done, ZERO * EACH_BYTE)
    if first < last:
        for done in range(0, 24, 8):
            store_word(out, at + first - start + done, load_word(digits, first + done))
    return at + stop - start


@helper
def _write_digits(
    data: Bytes,
    digits: Bytes,
    spelt: tuple[int, int, int],
    cell: Array,
    style: Ints,
    out: Bytes,
    at: int,
) -> int:
    span, point = (spelt[0], spelt[1]), spelt[2]
    padded = cell[numerals.WHOLE_DIGITS] if style[PADS] else 1 - style[BARE_FRACTIONS]
    left = max(point - span[0], padded)
    while style[SEPARATOR] and left > 3:
        group = (left - 4) % style[GROUP] + 1
        at = _put(digits, span, point - left, point - left + group, out, at)
        at, left = copy_bytes(data, style[SEPARATOR], style[SEPARATOR_SIZE], out, at), left - group
    at = _put(digits, span, point - left, point, out, at)
    decimals = max(span[1] - point, min(cell[numerals.DECIMALS], style[LEAST_DECIMALS]), 0)
    out[unsigned(at)] = style[MARK]
    at += (decimals > 0) | (cell[numerals.DECIMALS] == 0)
    return _put(digits, span, point, point + decimals, out, at)


@routine
def _write_exponent(data: Bytes, exponent: int, cell: Array, out: Bytes, at: int) -> int:
    old = cell[numerals.EXPONENT]
    signed = not is_digit(data, old + 1, len(data))
    out[at], out[at + 1] = data[old], MINUS if exponent < 0 else PLUS
    at += 2 if exponent < 0 or signed else 1
    size, width = abs(exponent), cell[numerals.LAST] - old - 1 - signed
    for place, unit in ((3, 100), (2, 10), (1, 1)):
        if size >= unit or width >= place:
            out[at] = ZERO + size // unit % 10
            at += 1
    return at


@routine
def _quote_if_needed(out: Bytes, start: int, end: int, delimiter: int) -> int:
    for i in range(start, end):
        if out[i] == delimiter:
            copy_bytes(out, start, end - start, out, start + 1)
            out[start] = out[end + 1] = QUOTE
            return end + 2
    return end


@kernel(
    starts=reads("int64", 2),
    ends=reads("int64", 2),
    cells=reads("int32", 3),
    styles=reads("int64", 2),
    old=reads("float64", 2),
    new=reads("float64", 2),
    out=writes("uint8"),
)
def splice(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    cells: Array,
    styles: Ints,
    old: Floats,
    new: Floats,
    delimiter: int,
    out: Bytes,
) -> int:
    """Copy the text, with new digits where a value has moved. Returns its size, or -1 if too long.

    The columns are in the text's order.
    """
    digits, done, at = stack_block(np.uint8), 0, 0
    for i in range(len(digits)):
        digits[i] = ZERO
    is_numeral = (ZERO <= delimiter <= ZERO + 9) | (delimiter == MINUS) | (delimiter == PLUS)
    for row in range(new.shape[1]):
        for column in range(len(new)):
            if not abs(new[column, row] - old[column, row]) > 0:
                continue
            cell, style = cells[column, row], styles[column]
            start, end = starts[column, row], ends[column, row]
            # A double has up to 309 digits before its mark, each with a separator, or 324 after.
            if at + (end - done) + 4 * (end - start) + 1500 > len(out):
                return -1
            cell_start = at + start - done
            at = copy_bytes(data, done, cell[numerals.FIRST] - done, out, at)
            first, stop, point = _spell(abs(new[column, row]), digits)
            lead = min(cell[numerals.WHOLE_DIGITS], 3)
            shown = first + lead if cell[numerals.EXPONENT] else point
            at = _write_digits(data, digits, (first, stop, shown), cell, style, out, at)
            if cell[numerals.EXPONENT]:
                at = _write_exponent(data, point - shown, cell, out, at)
            done = int(np.int64(cell[numerals.LAST]))
            may_part = is_numeral or style[SEPARATOR] != 0 or style[MARK] == delimiter
            if may_part and (start == 0 or load_byte(data, start - 1) != QUOTE):
                at, done = copy_bytes(data, done, end - done, out, at), end
                at = _quote_if_needed(out, cell_start, at, delimiter)
    if at + len(data) - done > len(out):
        return -1
    return copy_bytes(data, done, len(data) - done, out, at)
