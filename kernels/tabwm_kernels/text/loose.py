"""Find every number in a text, whatever surrounds it."""

import math

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, Ints, writes
from tabwm_kernels.intrinsics import load_byte, word_at
from tabwm_kernels.jit import helper, kernel, routine
from tabwm_kernels.text.doubles import nearest_double
from tabwm_kernels.text.numerals import COMMA, DOT, LETTER_E, MINUS, PLUS, ZERO, add_digits

# "1,234.5" is one GROUPED number if the comma parts thousands, and two PIECEs if it parts cells.
PLAIN, PIECE, GROUPED = range(3)
_MOST_DIGITS, _MOST_EXPONENT_DIGITS = 18, 3


def _table_of(spellings: list[bytes]) -> Ints:
    """Each spelling's length, and its bytes as a little-endian integer."""
    return np.array([(len(each), int.from_bytes(each, "little")) for each in spellings])


# In UTF-8, in a Western code page, and as HTML writes them.
_SEPARATORS = _table_of(
    [*map(str.encode, " '_\xa0\u2009\u202f\u2019"), b"\xa0", b"&nbsp;", b"&#160;", b"&#8239;"]
)
_STARTS_A_SEPARATOR = np.isin(np.arange(256), [*_SEPARATORS[:, 1] & 255, DOT, COMMA])
_MINUS_SIGNS = _table_of([*map(str.encode, "-\u2212\u2013"), b"&minus;", b"&#8722;"])
_CURRENCIES = _table_of([*map(str.encode, "$€£¥₹"), b"\x80", b"\xa3"])


@helper
def _byte(data: Bytes, at: int) -> int:
    """Zero outside the text."""
    return load_byte(data, at) if 0 <= at < len(data) else 0


@helper
def _is_digit(data: Bytes, at: int) -> bool:
    return 48 <= _byte(data, at) <= 57


@helper
def _is_letter(data: Bytes, at: int) -> bool:
    return 97 <= _byte(data, at) | 32 <= 122 or _byte(data, at) == 95


@helper
def _after_digits(data: Bytes, at: int) -> int:
    return add_digits(data, at, len(data), 0)[0]


@helper
def _goes_on(data: Bytes, at: int, mark: int) -> bool:
    """Whether this mark stands here, with a digit after it."""
    return _byte(data, at) == mark and _is_digit(data, at + 1)


@helper
def _comes_after(data: Bytes, at: int, mark: int) -> bool:
    """Whether a digit and this mark stand just before here."""
    return _byte(data, at - 1) == mark and _is_digit(data, at - 2)


@routine
def _size_of_any(data: Bytes, at: int, spellings: Ints, ends_here: bool) -> int:
    """The length of the one of these spellings that starts here, or that ends here; or else 0."""
    for row in range(len(spellings)):
        size, word = int(spellings[row, 0]), spellings[row, 1]
        start = at - size if ends_here else at
        if 0 <= start <= len(data) - size and word_at(data, start) & ((1 << 8 * size) - 1) == word:
            return size
    return 0


@helper
def _is_negative(data: Bytes, at: int) -> bool:
    before = _byte(data, at - 1)
    if before < 128 and before != 36 and before != 59:  # The others may end a longer sign.
        return before == MINUS
    at -= _size_of_any(data, at, _CURRENCIES, True)
    return _size_of_any(data, at, _MINUS_SIGNS, True) > 0


@helper
def _exponent(data: Bytes, at: int) -> tuple[int, int]:
    """Any power of ten that is written here, and where it ends."""
    if _byte(data, at) | 32 != LETTER_E:
        return 0, at
    sign = _byte(data, at + 1)
    first = at + 1 + int((sign == PLUS) | (sign == MINUS))
    end, power = add_digits(data, first, len(data), 0)
    if not 1 <= end - first <= _MOST_EXPONENT_DIGITS:
        return 0, at
    return -power if sign == MINUS else power, end


@helper
def _value(data: Bytes, start: int, point: int, end: int, power: int, separator: int) -> float:
    """Of the digits from `start` to `end`. Any separator before `point` has so many bytes."""
    whole = digits = 0
    at = start
    if separator == 0 and end - start <= _MOST_DIGITS + 1:  # The usual case, which is quicker.
        at, whole = add_digits(data, start, point, 0)
        if at < end:
            whole, power = add_digits(data, at + 1, end, whole)[1], power - (end - at - 1)
        at, digits = end, end - start
    while at < end:
        digit = load_byte(data, at) - ZERO
        if not 0 <= digit <= 9:
            at += separator if at < point else 1
            continue
        if digits < _MOST_DIGITS:
            whole = 10 * whole + digit
            digits += whole > 0
            power -= at > point
        else:
            power += at < point
        at += 1
    size = nearest_double(whole, power, digits)
    if math.isnan(size):  # A last bit does not matter to a bin.
        size = whole * 10.0 ** float(power)
    return -size if _is_negative(data, start) else size


@routine
def _grouped(data: Bytes, start: int, at: int, mark: int) -> tuple[float, int]:
    """The value and the end of a number in groups, of which the first ends `at`. Or else NaN, 0."""
    other = DOT + COMMA - mark
    is_by_other_mark = _byte(data, at) == other
    size = 1 if is_by_other_mark else _size_of_any(data, at, _SEPARATORS, False)
    if not size or (is_by_other_mark and _comes_after(data, start, other)):
        return math.nan, 0
    mask, group = (1 << 8 * size) - 1, 0
    separator, point = word_at(data, at) & mask, 0
    while at + size < len(data) and word_at(data, at) & mask == separator:
        group = _after_digits(data, at + size) - at - size
        # India writes 12,34,567.
        if not (group == 3 or (group == 2 and separator == COMMA)):
            break
        at += size + group
        point = at if group == 3 else point
    end = _after_digits(data, point + 1) if point and _goes_on(data, point, mark) else point
    if not point or _goes_on(data, end, mark) or (is_by_other_mark and _goes_on(data, end, other)):
        return math.nan, 0
    return _value(data, start, point, end, 0, size), end


@kernel(values=writes("float64"), kinds=writes("uint8"), starts=writes("int32"))
def find_numbers(data: Bytes, mark: int, values: Floats, kinds: Array, starts: Array) -> int:
    """Write each number that this decimal mark gives, its kind and its place. Returns how many.

    A comma gives only what a point would not. If the arrays are too short, it returns -1.
    """
    count = at = grouped_until = 0
    while at < len(data):
        if not 48 <= load_byte(data, at) <= 57:
            at += 1
            continue
        if count + 2 > len(values):
            return -1
        start = at
        point = at = _after_digits(data, at)
        may_be_grouped = point - start <= 3 and load_byte(data, start) != ZERO
        may_be_grouped &= _STARTS_A_SEPARATOR[_byte(data, point)] and _byte(data, point) != mark
        if may_be_grouped and start >= grouped_until:
            value, end = _grouped(data, start, point, mark)
            if end and not _comes_after(data, start, mark):
                values[count], kinds[count], starts[count] = value, GROUPED, start
                count, grouped_until = count + 1, end
        has_fraction = _goes_on(data, at, mark)
        if has_fraction:
            at = _after_digits(data, at + 1)
        elif mark != DOT:
            if _goes_on(data, at, DOT):
                at = _after_digits(data, at + 1)
            continue
        # A date or an address has several points. Commas beside a point part cells or thousands.
        if _goes_on(data, at, mark) or _goes_on(data, at, DOT) or _comes_after(data, start, mark):
            continue
        if not has_fraction and _byte(data, start - 1) == DOT and not _is_letter(data, start - 2):
            start = point = start - 1  # As in ".5".
        elif not has_fraction and _is_letter(data, start - 1):
            continue  # It is part of a name or a code.
        end = at
        power, at = _exponent(data, end)
        values[count], starts[count] = _value(data, start, point, end, power, 0), start
        kinds[count] = PIECE if start < grouped_until else PLAIN
        count += 1
    return count
