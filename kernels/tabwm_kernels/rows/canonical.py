"""Hash each cell's canonical bytes, which depend on that cell alone, and not on its format.

docs/reference/format.md defines them. They go straight into the hash, and are never stored.
"""

import math

import numpy as np

from tabwm_kernels.arrays import Bytes, Floats, Ints, writes
from tabwm_kernels.intrinsics import load_byte, word_at
from tabwm_kernels.jit import helper, kernel, routine
from tabwm_kernels.rows.siphash import (
    FRACTION,
    NULL,
    WHOLE,
    State,
    finished,
    hash_of_number,
    shifted_right,
    started,
    with_word,
    wrapped_sum,
)
from tabwm_kernels.rows.times import MICROSECONDS, NO_TIME, read_time, trimmed
from tabwm_kernels.text.doubles import nearest_double, shortest_decimal
from tabwm_kernels.text.numerals import COMMA, DOT, EACH_BYTE, LETTER_E, MINUS, PLUS, ZERO, is_digit

_NOT_A_NUMBER, _NO_VALUE = 0, 1
_CAPITAL_A, _CAPITAL_Z = b"AZ"
_LONGEST_SHORT_TIME = len("12:30 UTC")
_HIGH_BITS = ~(0x7F * EACH_BYTE)
_TENS = 10 ** np.arange(19)
_MOST_DIGITS, _KEPT_DIGITS, _LARGEST = 18, 6, 2**63 - 1
# Between these, float32 has all its digits. Anything smaller counts as zero.
_TINY, _HUGE = 1e-37, 1e38
# Each spelling as the word that it loads as. Readers turn these into nulls, or nulls into these.
_MISSING = np.array(
    [
        int.from_bytes(spelling, "little")
        for spelling in b"na n/a #n/a <na> nan nat null none \\n inf -inf infinity".split()
    ]
)
_TRUE, _FALSE = int.from_bytes(b"true", "little"), int.from_bytes(b"false", "little")


@routine
def _canonical_number(value: float) -> tuple[int, int]:
    """A double's eight canonical bytes, and the form that follows them."""
    size, sign = abs(value), -1 if value < 0 else 1
    if not size < math.inf:
        return 0, _NO_VALUE
    if size < _TINY or (size < 2.0**63 and np.floor(size) == size):
        return int(value), WHOLE
    # Through float32, so that a column which was stored as one rounds the same way.
    digits, power = shortest_decimal(float(np.float32(size)) if size < _HUGE else size)
    extra = 0
    while digits >= _TENS[_KEPT_DIGITS + extra]:
        extra += 1
    digits, power = (digits + _TENS[extra] // 2) // _TENS[extra], power + extra
    while digits % 10 == 0:
        digits, power = digits // 10, power + 1
    if power >= 0 and size < 2.0**63:
        return sign * digits * _TENS[power], WHOLE
    return sign * digits * 1024 + power + 512, FRACTION


@routine
def _has_thousands(data: Bytes, at: int, end: int) -> bool:
    """Whether the digits from here are grouped as in 1,234,567."""
    first = at
    while is_digit(data, at, end):
        at += 1
    if not 1 <= at - first <= 3 or load_byte(data, first) == ZERO:
        return False
    first = at
    while at < end and load_byte(data, at) == COMMA:
        for i in range(1, 5):
            if is_digit(data, at + i, end) != (i < 4):
                return False
        at += 4
    return at > first


@routine
def _read_exponent(data: Bytes, at: int, end: int) -> int:
    """The power of ten that ends a numeral, as e-05 does; 1000 for anything else."""
    if at + 1 >= end or load_byte(data, at) | 32 != LETTER_E:
        return 1000
    sign = load_byte(data, at + 1)
    at, power = at + 1 + int((sign == PLUS) | (sign == MINUS)), 0
    if not 1 <= end - at <= 3:
        return 1000
    for i in range(at, end):
        if not is_digit(data, i, end):
            return 1000
        power = 10 * power + load_byte(data, i) - ZERO
    return -power if sign == MINUS else power


@helper
def _as_double(digits: int, power: int, count: int) -> float:
    """So many digits times a power of ten. Only a whole number needs its very last bit."""
    if 0 <= power <= 19 - count and digits < _LARGEST // _TENS[min(power, 18)]:
        return float(digits * _TENS[min(power, 18)])
    nearest = nearest_double(digits, power, count)
    if not math.isnan(nearest):
        return nearest
    if -_MOST_DIGITS <= power < 0:
        return float(digits // _TENS[-power] + digits % _TENS[-power] / _TENS[-power])
    return float(digits * 10.0 ** float(power))


@routine
def _canonical_numeral(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """As `_canonical_number`, for a trimmed cell that may not be a number at all."""
    sign = -1 if load_byte(data, at) == MINUS else 1
    at += int((sign < 0) | (load_byte(data, at) == PLUS))
    is_grouped, has_digit = _has_thousands(data, at, end), False
    is_past_mark = has_fraction = False
    # The whole part, which may wrap; and the first significant digits, with their power of ten.
    whole = leading = count = power = 0
    while at < end:
        byte = load_byte(data, at)
        if ZERO <= byte <= ZERO + 9:
            has_digit, has_fraction = True, has_fraction | (is_past_mark & (byte != ZERO))
            if not is_past_mark:
                whole = wrapped_sum(wrapped_sum(whole << 3, whole << 1), byte - ZERO)
            if count < _MOST_DIGITS:
                leading, power = 10 * leading + byte - ZERO, power - is_past_mark
                count += leading > 0
            else:
                power += not is_past_mark
        elif is_past_mark or (byte != DOT and byte != COMMA):
            break
        else:
            is_past_mark = byte == DOT or not is_grouped
        at += 1
    exponent = _read_exponent(data, at, end) if at < end else 0
    if not has_digit or exponent == 1000:
        return 0, _NOT_A_NUMBER
    if at == end and not has_fraction:
        return sign * whole, WHOLE
    return _canonical_number(sign * _as_double(leading, power + exponent, count))


@helper
def _bytes_between(word: int, least: int, most: int) -> int:
    """The high bit of each byte that is one of these ASCII characters."""
    ascii_part = word & ~_HIGH_BITS
    reach_least = wrapped_sum(ascii_part, (128 - least) * EACH_BYTE)
    pass_most = wrapped_sum(ascii_part, (127 - most) * EACH_BYTE)
    return reach_least & ~pass_most & ~word & _HIGH_BITS


@helper
def _in_lower_case(word: int) -> int:
    return word | shifted_right(_bytes_between(word, _CAPITAL_A, _CAPITAL_Z), 2)


@helper
def _starts_with_a_word(word: int) -> bool:
    """Whether eight bytes have a letter besides e. No long numeral or time starts so."""
    word |= 32 * EACH_BYTE
    letters = _bytes_between(word, _CAPITAL_A + 32, _CAPITAL_Z + 32)
    return bool(letters & ~_bytes_between(word, LETTER_E, LETTER_E))


@helper
def _first_bytes(word: int, count: int) -> int:
    return word & ~(-1 << 4 * count << 4 * count)


@helper
def _hash_of_text(state: State, data: Bytes, at: int, end: int) -> int:
    length = end - at
    while at + 8 <= end:
        state, at = with_word(state, _in_lower_case(word_at(data, at))), at + 8
    return finished(state, _in_lower_case(_first_bytes(word_at(data, at), end - at)), length)


@helper
def _canonical_cell(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """As `_canonical_number`, for any trimmed cell."""
    # Asked first, since trying to read a number in a random id mispredicts many branches.
    if end - at > _LONGEST_SHORT_TIME and _starts_with_a_word(word_at(data, at)):
        return 0, _NOT_A_NUMBER
    if at == end:
        return 0, _NO_VALUE
    if end - at <= 8:
        word = _in_lower_case(_first_bytes(word_at(data, at), end - at))
        is_missing = False
        for i in range(len(_MISSING)):
            is_missing |= word == _MISSING[i]
        if is_missing:
            return 0, _NO_VALUE
        if word in (_TRUE, _FALSE):
            return int(word == _TRUE), WHOLE
    if load_byte(data, at) > ZERO + 9:
        return 0, _NOT_A_NUMBER
    time = read_time(data, at, end, False)
    if time != NO_TIME:
        return time // MICROSECONDS * 1000, WHOLE
    return _canonical_numeral(data, at, end)


@kernel(out=writes("int64"))
def hash_floats(values: Floats, low: int, high: int, out: Ints) -> None:
    for i in range(len(values)):
        word, form = _canonical_number(values[i])
        out[i] = NULL if form == _NO_VALUE else hash_of_number(started(low, high), word, form)


@kernel(out=writes("int64"))
def hash_texts(data: Bytes, starts: Ints, ends: Ints, low: int, high: int, out: Ints) -> None:
    for i in range(len(starts)):
        at, end = trimmed(data, starts[i], ends[i])
        word, form = _canonical_cell(data, at, end)
        if form == _NOT_A_NUMBER:
            out[i] = _hash_of_text(started(low, high), data, at, end)
        else:
            out[i] = NULL if form == _NO_VALUE else hash_of_number(started(low, high), word, form)
