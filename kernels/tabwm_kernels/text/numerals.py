"""Read numbers as people write them: with signs, currency, grouping and either decimal mark.

The digits are copied out in a plain form, which Arrow then rounds correctly to floats.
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
    helper,
    kernel,
    routine,
    writes,
)
from tabwm_kernels.text.currencies import currency_size

BLANK, NUMBER, TEXT = range(3)
DOT, COMMA, MINUS, PLUS, ZERO, LETTER_E, DOLLAR, CLOSING = b".,-+0e$)"
_PADDING, _SIGN, _NEGATIVE, _SYMBOL, _OTHER = range(5)

# Entries in a cell's description. FIRST and LAST bound its digits, marks and exponent.
# DECIMALS is -1 without a decimal mark. The others are positions and sizes, or 0 for none.
STATUS, FIRST, LAST, WHOLE_DIGITS, DECIMALS, SEPARATOR, SEPARATOR_SIZE, GROUP, EXPONENT = range(9)
FIELDS = 9


@helper
def is_digit(data: Bytes, at: int, end: int) -> bool:
    return bool(at < end and 48 <= data[at] <= 57)


@routine
def _symbol(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The kind and size of the character at `at`, in UTF-8 or a Western code page."""
    size = 3 if data[at] == 0xE2 else (2 if data[at] == 0xC2 else 1)
    code = 0
    for i in range(at, min(at + size, end)):
        code = code << 8 | int(np.int64(data[i]))
    if code in (0x20, 0x09, 0xA0, 0xC2A0, 0xE280AF, 0xE28089, 0x27, 0xE28099):
        return _PADDING, size  # Spaces and apostrophes, which also part groups of digits.
    if code in (0x2D, 0x28, 0xE28892):
        return _NEGATIVE, size
    if code in (0x24, 0x25, 0x29, 0x80, 0xA3, 0xA5, 0xC2A3, 0xC2A5, 0xE282AC, 0xE282B9):
        return _SYMBOL, size
    return _SIGN if code == 0x2B else _OTHER, size


@routine
def _skip_affix(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """The position after signs, symbols and padding; how many are signs, negate, or are symbols."""
    signs = negations = symbols = 0
    may_name_currency = True
    while at < end and not is_digit(data, at, end):
        kind, size = _symbol(data, at, end)
        if kind == _OTHER or (data[at] == DOLLAR and at + 1 < end and data[at + 1] > 64):
            named = currency_size(data, at, end) if may_name_currency and data[at] != DOT else 0
            if named:
                kind, size, may_name_currency = _SYMBOL, named, False
            elif kind == _OTHER:
                break
        signs += kind in (_SIGN, _NEGATIVE)
        negations += kind == _NEGATIVE
        symbols += kind == _SYMBOL and data[at] != CLOSING
        at += size
    return at, signs, negations, symbols


@helper
def _copy_digits(data: Bytes, at: int, end: int, out: Bytes, written: int) -> int:
    count = 0
    while is_digit(data, at + count, end):
        out[written + count] = data[at + count]
        count += 1
    return count


@routine
def _read_whole_part(
    data: Bytes, at: int, end: int, mark: int, out: Bytes, written: int, cell: Ints
) -> int:
    """Returns the position after it, or -1 if its groups are not groups of thousands."""
    total = group = _copy_digits(data, at, end, out, written)
    may_group = 1 <= group <= 3 and data[at] != ZERO
    at += group
    while may_group and at < end and data[at] != mark:
        kind, size = (_PADDING, 1) if data[at] == DOT + COMMA - mark else _symbol(data, at, end)
        if kind != _PADDING or not is_digit(data, at + size, end):
            break
        if cell[SEPARATOR]:
            cell[GROUP] = group
        cell[SEPARATOR], cell[SEPARATOR_SIZE] = at, size
        group = _copy_digits(data, at + size, end, out, written + total)
        total, at = total + group, at + size + group
        if not 2 <= group <= 3:
            return -1
    cell[WHOLE_DIGITS] = total
    return -1 if cell[SEPARATOR] and group != 3 else at


@routine
def _read_number(
    data: Bytes, at: int, end: int, mark: int, out: Bytes, written: int, cell: Ints
) -> int:
    """Returns the position in `out` after the plain form, or -1 if the cell is no number."""
    sign_place = written
    at, signs, negations, symbols = _skip_affix(data, at, end)
    cell[FIRST] = cell[LAST] = at
    if at >= end:  # The accounting format writes zero as a dash beside the currency.
        out[written] = ZERO
        return (
            written + 1 if symbols == negations == signs == 1 and data[end - 1] != CLOSING else -1
        )
    at = _read_whole_part(data, at, end, mark, out, written + 1, cell)
    if at < 0:
        return -1
    written += 1 + cell[WHOLE_DIGITS]
    if at < end and data[at] == mark:
        out[written] = DOT
        count = cell[DECIMALS] = _copy_digits(data, at + 1, end, out, written + 1)
        at, written = at + 1 + count, written + 1 + count
    if cell[WHOLE_DIGITS] == 0 and cell[DECIMALS] <= 0:
        return -1
    while cell[DECIMALS] == 0 and at < end and data[at] == MINUS:  # "12,-" is a round amount.
        at += 1
    if at + 1 < end and data[at] | 32 == LETTER_E and data[at + 1] < 64:
        lead = 2 if data[at + 1] == PLUS or data[at + 1] == MINUS else 1
        out[written], out[written + 1] = LETTER_E, data[at + 1]
        count = _copy_digits(data, at + lead, end, out, written + lead)
        if not 1 <= count <= 3:
            return -1
        cell[EXPONENT], at, written = at, at + lead + count, written + lead + count
    cell[LAST] = at
    at, late_signs, late_negations, _ = _skip_affix(data, at, end)
    out[sign_place] = MINUS if negations + late_negations else ZERO
    return written if at == end and signs + late_signs <= 1 else -1


@kernel(BYTES_IN, INTS_IN, INTS_IN, INT, BYTES_OUT, INTS_OUT, writes(INT, 2))
def read_numbers(
    data: Bytes, starts: Ints, ends: Ints, mark: int, out: Bytes, bounds: Ints, cells: Ints
) -> None:
    """Describe each cell, and write its plain form. `out` needs two more bytes than each cell."""
    written = bounds[0] = 0
    for i in range(len(starts)):
        at, end, cell = starts[i], ends[i], cells[i]
        for field in range(FIELDS):
            cell[field] = 0
        cell[DECIMALS] = -1
        while at < end and data[at] <= 32:
            at += 1
        if at < end:
            after = _read_number(data, at, end, mark, out, written, cell)
            cell[STATUS], written = (TEXT, written) if after < 0 else (NUMBER, after)
        bounds[i + 1] = written
