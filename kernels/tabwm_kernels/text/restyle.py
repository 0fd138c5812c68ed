"""Write new numbers in the style of the cells that they replace.

A move never crosses zero, so a cell's sign and symbols stay, and only its digits change.
"""

import numpy as np

from tabwm_kernels.jit import (
    BYTES_IN,
    BYTES_OUT,
    INT,
    INTS_IN,
    INTS_OUT,
    Bytes,
    Ints,
    kernel,
    reads,
    routine,
)
from tabwm_kernels.machine import copy_bytes, stack_block
from tabwm_kernels.text import numerals
from tabwm_kernels.text.numerals import DOT, LETTER_E, MINUS, PLUS, ZERO, is_digit
from tabwm_kernels.text.records import QUOTE

# Entries in a column's style. SEPARATOR is where one lies in the data, or 0 for none.
MARK, DELIMITER, LEAST_DECIMALS, PADS, BARE_FRACTIONS, SEPARATOR, SEPARATOR_SIZE, GROUP = range(8)
_MOST_DIGITS = 32


@routine
def _significant(text: Bytes, at: int, end: int, digits: Bytes) -> tuple[int, int]:
    """Take apart a positive float as Arrow prints it: 0.DIGITS times ten to a power."""
    count = kept = power = 0
    in_fraction = False
    while at < end and text[at] != LETTER_E:
        if text[at] == DOT:
            in_fraction = True
        elif count or text[at] != ZERO:
            digits[count] = text[at]
            count, power = count + 1, power + (not in_fraction)
            kept = kept if text[at] == ZERO else count
        elif in_fraction:
            power -= 1
        at += 1
    exponent = 0
    for i in range(at + 1, end):
        exponent = 10 * exponent + int(np.int64(text[i])) - ZERO if is_digit(text, i, end) else 0
    return kept, power + (-exponent if at + 1 < end and text[at + 1] == MINUS else exponent)


@routine
def _write_digits(
    data: Bytes, digits: Bytes, point: int, cell: Ints, style: Ints, out: Bytes, at: int
) -> int:
    """`point` of the digits come before the decimal mark."""
    padded = cell[numerals.WHOLE_DIGITS] if style[PADS] else 1 - style[BARE_FRACTIONS]
    for place in range(max(point, padded), 0, -1):
        out[at] = digits[point - place] if 0 <= point - place < len(digits) else ZERO
        at += 1
        if style[SEPARATOR] and place > 3 and (place - 4) % style[GROUP] == 0:
            at = copy_bytes(data, style[SEPARATOR], style[SEPARATOR_SIZE], out, at)
    decimals = max(len(digits) - point, min(cell[numerals.DECIMALS], style[LEAST_DECIMALS]))
    if decimals > 0 or cell[numerals.DECIMALS] == 0:
        out[at] = style[MARK]
        at += 1
    for index in range(point, point + decimals):
        out[at] = digits[index] if 0 <= index < len(digits) else ZERO
        at += 1
    return at


@routine
def _write_exponent(data: Bytes, exponent: int, cell: Ints, out: Bytes, at: int) -> int:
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
            for j in range(end, start, -1):
                out[j] = out[j - 1]
            out[start] = out[end + 1] = QUOTE
            return end + 2
    return end


@kernel(BYTES_IN, INTS_IN, INTS_IN, reads(INT, 2), INTS_IN, BYTES_IN, INTS_IN, BYTES_OUT, INTS_OUT)
def write_numbers(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    cells: Ints,
    style: Ints,
    sizes: Bytes,
    size_bounds: Ints,
    out: Bytes,
    bounds: Ints,
) -> None:
    """Write each cell with its new size. `out` needs three bytes for each digit, old and new."""
    scratch = stack_block(np.uint8)
    at = bounds[0] = 0
    for i in range(len(starts)):
        cell, start = cells[i], starts[i]
        count, power = _significant(sizes, size_bounds[i], size_bounds[i + 1], scratch)
        point = min(cell[numerals.WHOLE_DIGITS], 3) if cell[numerals.EXPONENT] else power
        at = copy_bytes(data, start, cell[numerals.FIRST] - start, out, at)
        at = _write_digits(data, scratch[:count], point, cell, style, out, at)
        if cell[numerals.EXPONENT]:
            at = _write_exponent(data, power - point, cell, out, at)
        at = copy_bytes(data, cell[numerals.LAST], ends[i] - cell[numerals.LAST], out, at)
        if start == 0 or data[start - 1] != QUOTE:
            at = _quote_if_needed(out, bounds[i], at, style[DELIMITER])
        bounds[i + 1] = at
