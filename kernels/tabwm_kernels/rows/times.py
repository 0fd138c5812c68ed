"""Read dates and times that are written as in ISO 8601. The bytes are untrusted."""

from tabwm_kernels.arrays import Bytes, Ints, writes
from tabwm_kernels.intrinsics import load_byte
from tabwm_kernels.jit import helper, kernel, routine
from tabwm_kernels.text.numerals import DOT, MINUS, PLUS, ZERO, is_digit

NO_TIME = -(2**63) + 1
MICROSECONDS = 1_000_000
_COLON, _SPACE, _LETTER_T, _LETTER_Z = b": tz"
_LETTERS_UTC = int.from_bytes(b"utc")


@helper
def trimmed(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The range without spaces and control characters at its ends."""
    while at < end and load_byte(data, at) <= _SPACE:
        at += 1
    while at < end and load_byte(data, end - 1) <= _SPACE:
        end -= 1
    return at, end


@helper
def _is_at(data: Bytes, at: int, end: int, byte: int) -> bool:
    return at < end and load_byte(data, at) == byte


@routine
def _two_digits(data: Bytes, at: int, end: int, most: int) -> int:
    """Their value, or -1 if they are not two digits or exceed `most`."""
    if not (is_digit(data, at, end) and is_digit(data, at + 1, end)):
        return -1
    value = 10 * (load_byte(data, at) - ZERO) + load_byte(data, at + 1) - ZERO
    return value if value <= most else -1


@routine
def _read_date(data: Bytes, at: int, end: int) -> int:
    """The days since 1970 of ten bytes such as 2024-02-29."""
    century, year = _two_digits(data, at, end, 99), _two_digits(data, at + 2, end, 99)
    month, day = _two_digits(data, at + 5, end, 12), _two_digits(data, at + 8, end, 31)
    if min(century, year) < 0 or min(month, day) < 1 or not _is_at(data, at + 7, end, MINUS):
        return NO_TIME
    # In a year that starts in March, the leap day comes last.
    year, month = 100 * century + year - (month < 3), (month + 9) % 12
    leap_days = year // 4 - year // 100 + year // 400
    return 365 * year + leap_days + (153 * month + 2) // 5 + day - 719469


@routine
def _read_offset(data: Bytes, at: int, end: int) -> int:
    """The seconds by which a zone such as Z, UTC, +02 or -03:30 is ahead of UTC."""
    at += _is_at(data, at, end, _SPACE)
    if at == end or (at + 1 == end and load_byte(data, at) | 32 == _LETTER_Z):
        return 0
    sign, hours, minutes = load_byte(data, at), _two_digits(data, at + 1, end, 23), 0
    if sign != PLUS and sign != MINUS:
        letters = 0
        for i in range(at, min(end, at + 4)):
            letters = letters << 8 | load_byte(data, i) | 32
        return 0 if letters == _LETTERS_UTC else NO_TIME
    at += 3
    if at < end:
        at += _is_at(data, at, end, _COLON)
        minutes, at = _two_digits(data, at, end, 59), at + 2
    if min(hours, minutes) < 0 or at != end:
        return NO_TIME
    return (3600 * hours + 60 * minutes) * (1 if sign == PLUS else -1)


@routine
def _read_clock(data: Bytes, at: int, end: int) -> int:
    """The microseconds since midnight in UTC of a time such as 09:30 or 09:30:15.25+01:00."""
    hours, minutes = _two_digits(data, at, end, 23), _two_digits(data, at + 3, end, 59)
    if min(hours, minutes) < 0 or not _is_at(data, at + 2, end, _COLON):
        return NO_TIME
    at, seconds, fraction, unit = at + 5, 0, 0, MICROSECONDS
    if _is_at(data, at, end, _COLON):
        seconds, at = _two_digits(data, at + 1, end, 59), at + 3
        if _is_at(data, at, end, DOT) and is_digit(data, at + 1, end):
            at += 1
            while is_digit(data, at, end):
                unit //= 10
                fraction, at = fraction + unit * (load_byte(data, at) - ZERO), at + 1
    offset = NO_TIME if seconds < 0 else _read_offset(data, at, end)
    if offset == NO_TIME:
        return NO_TIME
    return (3600 * hours + 60 * minutes + seconds - offset) * MICROSECONDS + fraction


@routine
def read_time(data: Bytes, at: int, end: int, needs_date: bool) -> int:
    """A trimmed cell's microseconds since 1970, or else NO_TIME. Without a zone, it is in UTC."""
    if not _is_at(data, at + 4, end, MINUS):
        return NO_TIME if needs_date else _read_clock(data, at, end)
    days, clock = _read_date(data, at, end), 0
    if at + 10 < end:
        between = load_byte(data, at + 10)
        has_clock = between == _SPACE or between | 32 == _LETTER_T
        clock = _read_clock(data, at + 11, end) if has_clock else NO_TIME
    return NO_TIME if days == NO_TIME or clock == NO_TIME else days * 86_400 * MICROSECONDS + clock


@kernel(out=writes("int64"))
def read_times(data: Bytes, starts: Ints, ends: Ints, out: Ints) -> None:
    for i in range(len(starts)):
        at, end = trimmed(data, starts[i], ends[i])
        out[i] = read_time(data, at, end, True)
