"""Dates and times in Arrow columns: in a type of their own, or as ISO 8601 text."""

import re
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, texts_of, to_numpy, valid_of
from tabwm_fast.arrow.numbers import plain_array
from tabwm_fast.arrow.text import TextCells
from tabwm_kernels.arrays import Floats, Ints
from tabwm_kernels.rows.times import MICROSECONDS, NO_TIME, read_times

DAY = 86_400
_NANOSECONDS_IN = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_SPELLING = re.compile(
    rb"(?s)(?P<before>[\0- ]*)(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)"
    rb"(?:(?P<between>[ Tt])(?P<hour>\d\d):(?P<minute>\d\d)"
    rb"(?::(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?)?(?P<after>.*)"
)


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def nanoseconds_in_unit(kind: pa.DataType) -> int:
    if pa.types.is_date(kind):
        return DAY * 10**9 if pa.types.is_date32(kind) else 10**6
    return _NANOSECONDS_IN[kind.unit]


def stored_times(array: pa.Array, unit: int) -> Ints:
    """Typed times since 1970, rounded down to a unit of so many nanoseconds."""
    stored = to_numpy(array, f"i{array.type.byte_width}").astype(np.int64, copy=False)
    own = nanoseconds_in_unit(array.type)
    return stored * (own // unit) if own >= unit else stored // (unit // own)


def seconds_in(array: pa.Array) -> Floats:
    """Each cell's seconds since 1970, to the microsecond; NaN if it is not a date or a time."""
    array = plain_array(array)
    if is_time(array.type):
        times = stored_times(array, 1000)
    elif pa.types.is_large_binary(array.type) and len(array):
        read_times(*TextCells.from_arrow(array), times := np.empty(len(array), np.int64))
    else:
        return np.full(len(array), np.nan)
    return np.where(valid_of(array) & (times != NO_TIME), times / MICROSECONDS, np.nan)


def _shifted_text(text: bytes, microseconds: int) -> bytes:
    """The new time, spelled like the old one. It gains digits only if it needs them."""
    parts = _SPELLING.fullmatch(text)
    assert parts
    year, month, day, *clock = (
        int(parts[name] or 0) for name in ("year", "month", "day", "hour", "minute", "second")
    )
    fraction = parts["fraction"] or b""
    into_day = 3600 * clock[0] + 60 * clock[1] + clock[2]
    microseconds += int(fraction[:6].ljust(6, b"0"))
    new = datetime(year, month, 1) + timedelta(day - 1, into_day, microseconds)
    digits = (b"%06d" % new.microsecond).rstrip(b"0").ljust(min(len(fraction), 6), b"0")
    ending = b"." + digits + fraction[6:] if digits else b""
    if ending or parts["second"] or new.second:
        ending = b":%02d%s" % (new.second, ending)
    if ending or parts["hour"] or new.hour or new.minute:
        ending = b"%s%02d:%02d%s" % (parts["between"] or b" ", new.hour, new.minute, ending)
    return parts["before"] + new.date().isoformat().encode() + ending + parts["after"]


def shifted_times(array: pa.Array, microseconds: Ints) -> pa.Array:
    """Times without nulls, each moved by so much. Text comes back as large binary."""
    if not is_time((array := plain_array(array)).type):
        return texts_of(list(map(_shifted_text, array.to_pylist(), microseconds.tolist())))
    stored = to_numpy(array, f"i{array.type.byte_width}")
    moves = microseconds * 1000 // nanoseconds_in_unit(array.type)
    return from_numpy((stored + moves).astype(stored.dtype), None, array.type)
