"""Read and edit Thrift's compact protocol, over many structs at once and with no schema.

The bytes are untrusted. Every read is checked against `end`, and a negative position is a failure
that later steps pass on.
"""

import numpy as np

from tabwm_kernels.arrays import Bytes, Ints, writes
from tabwm_kernels.intrinsics import copy_bytes, load_byte, load_word, stack_block, trailing_zeros
from tabwm_kernels.jit import helper, kernel, routine

STOP, TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT, UUID = range(14)
MALFORMED, TOO_DEEP = -1, -2
MAX_DEPTH = 64
_HIGH_BITS = 0x8080808080808080 - (1 << 64)

# Rows of the table that `find` fills.
KIND, START, END, VALUE = range(4)


@routine
def read_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        if at < 0 or at >= end:
            break
        byte = load_byte(data, at)
        at += 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    return 0, MALFORMED


@helper
def _read_integer(data: Bytes, at: int, end: int) -> tuple[int, int]:
    zigzag, at = read_varint(data, at, end)
    return ((zigzag >> 1) & 0x7FFFFFFFFFFFFFFF) ^ -(zigzag & 1), at


@routine
def read_field(data: Bytes, at: int, end: int, previous: int) -> tuple[int, int, int]:
    """The kind and id of the field at `at`, and where its value starts."""
    if at < 0 or at >= end:
        return STOP, 0, min(at, MALFORMED)
    byte = load_byte(data, at)
    if byte == 0:
        return STOP, 0, at + 1
    field, at = (previous + (byte >> 4), at + 1) if byte >> 4 else _read_integer(data, at + 1, end)
    if at < 0 or byte & 15 == STOP or not -32768 <= field <= 32767:
        return STOP, 0, MALFORMED
    return byte & 15, field, at


@routine
def _read_list(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """The kind and number of a list's items, and where the first one starts."""
    if at < 0 or at >= end:
        return STOP, 0, MALFORMED
    byte = load_byte(data, at)
    count, at = read_varint(data, at + 1, end) if byte >> 4 == 15 else (byte >> 4, at + 1)
    if at < 0 or not 0 <= count <= end - at:
        return STOP, 0, MALFORMED
    return byte & 15, count, at


@helper
def _past_simple_fields(data: Bytes, at: int, end: int) -> int:
    """Pass over a struct's next integers, bools and short binaries, which are most of a footer."""
    while 0 <= at < end - 8:
        byte, value = load_byte(data, at), load_word(data, at + 1)
        kind, last_bytes = byte & 15, ~value & _HIGH_BITS
        if byte < 16:
            break
        if I16 <= kind <= I64 and last_bytes:
            at += 2 + (trailing_zeros(last_bytes) >> 3)
        elif kind == BINARY and not value & 128:
            at += 2 + (value & 127)
        elif TRUE <= kind <= FALSE:
            at += 1
        else:
            break
    return at


@routine
def skip(data: Bytes, at: int, end: int, kind: int, stack: Ints) -> int:
    """The position after the value of a field of this kind."""
    depth = 0  # The stack holds, for each open container, its items left and their kinds.
    while True:
        left = kinds = 0
        if I16 <= kind <= I64:
            at = read_varint(data, at, end)[1]
        elif kind == BINARY:
            length, at = read_varint(data, at, end)
            at = at + length if at >= 0 and 0 <= length <= end - at else MALFORMED
        elif kind == STRUCT:
            left = -1
        elif LIST <= kind <= SET:
            item, left, at = _read_list(data, at, end)
            kinds = 17 * item
        elif kind == MAP:
            count, at = read_varint(data, at, end)
            if at < 0 or not 0 <= count <= end - at:
                return MALFORMED
            if count:
                left, kinds, at = 2 * count, load_byte(data, at), at + 1
        elif (kind == BYTE) | (kind == DOUBLE) | (kind == UUID):
            at += 1 if kind == BYTE else (8 if kind == DOUBLE else 16)
        elif not TRUE <= kind <= FALSE:
            return MALFORMED
        if at < 0 or at > end:
            return MALFORMED
        if left:
            if depth == MAX_DEPTH:
                return TOO_DEEP
            stack[2 * depth], stack[2 * depth + 1] = left, kinds
            depth += 1
        kind = STOP
        while kind == STOP:
            if depth == 0:
                return at
            left, kinds = stack[2 * depth - 2], stack[2 * depth - 1]
            if left < 0:
                kind, _, at = read_field(data, _past_simple_fields(data, at, end), end, 0)
            elif left:
                kind = kinds & 15 if left & 1 else kinds >> 4
                kind = BYTE if TRUE <= kind <= FALSE else kind  # In a list, a bool takes a byte.
                at = MALFORMED if kind == STOP else at
                stack[2 * depth - 2] -= 1
            if at < 0:
                return MALFORMED
            if kind == STOP:
                depth -= 1


@helper
def skip_field(data: Bytes, at: int, end: int, kind: int, stack: Ints) -> int:
    """Most fields are integers, which are not worth a call."""
    return read_varint(data, at, end)[1] if I16 <= kind <= I64 else skip(data, at, end, kind, stack)


@routine
def find_field(data: Bytes, at: int, end: int, wanted: int, stack: Ints) -> tuple[int, int]:
    """The kind of a struct's field, STOP if it has none, and where its value starts."""
    field = 0
    while True:
        kind, field, at = read_field(data, at, end, field)
        if kind == STOP or field == wanted:
            return kind, at
        at = skip_field(data, at, end, kind, stack)


@routine
def value_of(data: Bytes, at: int, end: int, kind: int, default: int) -> int:
    """An integer or bool itself; the length of a binary or list; otherwise the default."""
    if I16 <= kind <= I64:
        return _read_integer(data, at, end)[0]
    if TRUE <= kind <= FALSE:
        return 1 if kind == TRUE else 0
    if kind == BINARY:
        return read_varint(data, at, end)[0]
    return _read_list(data, at, end)[1] if kind == LIST else default


@kernel(found=writes("int64", 2), brief=True)
def find(data: Bytes, starts: Ints, field: int, found: Ints) -> int:
    """Describe one field of each struct. A negative start is a struct that is not there."""
    stack = stack_block(np.int64)
    for i in range(len(starts)):
        found[KIND, i], found[START, i], found[END, i], found[VALUE, i] = STOP, -1, -1, 0
        if starts[i] >= 0:
            kind, at = find_field(data, starts[i], len(data), field, stack)
            after = at if kind == STOP else skip_field(data, at, len(data), kind, stack)
            if after < 0:
                return after
            if kind != STOP:
                found[KIND, i], found[START, i], found[END, i] = kind, at, after
                found[VALUE, i] = value_of(data, at, len(data), kind, 0)
    return 0


@kernel(found=writes("int64", 2), brief=True)
def list_items(data: Bytes, starts: Ints, found: Ints) -> int:
    """Describe each item of each list, as `find` does. Bools are described as bytes."""
    stack = stack_block(np.int64)
    filled = 0
    for start in starts:
        kind, count, at = _read_list(data, start, len(data))
        kind = BYTE if TRUE <= kind <= FALSE else kind
        if at < 0 or count > found.shape[1] - filled:
            return MALFORMED
        for i in range(filled, filled + count):
            found[KIND, i], found[START, i] = kind, at
            found[VALUE, i] = value_of(data, at, len(data), kind, 0)
            at = found[END, i] = skip(data, at, len(data), kind, stack)
            if at < 0:
                return at
        filled += count
    return 0


@kernel(ends=writes("int64"), brief=True)
def struct_ends(data: Bytes, starts: Ints, ends: Ints) -> int:
    """`ends` comes with the limit of each."""
    stack = stack_block(np.int64)
    for i in range(len(starts)):
        ends[i] = end = skip(data, starts[i], ends[i], STRUCT, stack)
        if end < 0 <= starts[i]:
            return end
    return 0


KEEP, PUT, DROP = range(3)


@routine
def write_varint(value: int, out: Bytes, at: int) -> int:
    while value >> 7:
        out[at] = (value & 127) | 128
        value = (value >> 7) & 0x01FFFFFFFFFFFFFF
        at += 1
    out[at] = value
    return at + 1


@routine
def write_field(kind: int, field: int, previous: int, out: Bytes, at: int) -> int:
    if 0 < field - previous < 16:
        out[at] = (field - previous) << 4 | kind
        return at + 1
    out[at] = kind
    return write_varint((field << 1) ^ (field >> 63), out, at + 1)


@kernel(out=writes("uint8"), bounds=writes("int64"), brief=True)
def write_integers(values: Ints, out: Bytes, bounds: Ints) -> None:
    """`out` needs ten bytes for each value."""
    bounds[0] = 0
    for i in range(len(values)):
        bounds[i + 1] = write_varint((values[i] << 1) ^ (values[i] >> 63), out, bounds[i])


@kernel(out=writes("uint8"), bounds=writes("int64"), brief=True)
def write_lists(
    data: Bytes, starts: Ints, ends: Ints, counts: Ints, kind: int, out: Bytes, bounds: Ints
) -> None:
    """Group encoded items into lists. `out` needs their bytes and eleven more for each list."""
    item = at = bounds[0] = 0
    for i in range(len(counts)):
        out[at] = min(counts[i], 15) << 4 | kind
        at = write_varint(counts[i], out, at + 1) if counts[i] >= 15 else at + 1
        for j in range(item, item + counts[i]):
            at = copy_bytes(data, starts[j], ends[j] - starts[j], out, at)
        item += counts[i]
        bounds[i + 1] = at


@kernel(out=writes("uint8"), bounds=writes("int64"), brief=True)
def edit(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    edited: int,
    new_kind: int,
    actions: Ints,
    values: Bytes,
    value_starts: Ints,
    value_ends: Ints,
    out: Bytes,
    bounds: Ints,
) -> int:
    """Copy each struct with one field kept, put or dropped. All other fields pass through.

    `out` needs twice the structs' bytes, the values' bytes, and eight more for each struct.
    """
    stack = stack_block(np.int64)
    written = bounds[0] = 0
    for i in range(len(starts)):
        # The bytes from `unwritten` to `at` pass through as they are, and are copied in one go.
        at = unwritten = starts[i]
        field, previous, to_put, is_done = 0, 0, actions[i] == PUT, actions[i] == KEEP
        while at >= 0 and not (is_done and previous == field):
            header, before = at, field
            kind, field, value = read_field(data, at, len(data), field)
            at = value if kind == STOP else skip_field(data, value, len(data), kind, stack)
            if at < 0:
                return at
            puts_here = to_put and (kind == STOP or field >= edited)
            is_old = kind != STOP and field == edited
            if puts_here or is_old or previous != before:
                written, unwritten = (
                    copy_bytes(data, unwritten, header - unwritten, out, written),
                    header,
                )
                if puts_here:
                    written = write_field(new_kind, edited, previous, out, written)
                    length = value_ends[i] - value_starts[i]
                    written = copy_bytes(values, value_starts[i], length, out, written)
                    previous, to_put = edited, False
                if is_old:
                    unwritten, is_done = at, True
                elif kind != STOP:  # Its id is stated as the distance from the field before it.
                    written, unwritten = write_field(kind, field, previous, out, written), value
            if kind == STOP:
                break
            previous = previous if is_old else field
        if starts[i] >= 0:
            written = copy_bytes(data, unwritten, ends[i] - unwritten, out, written)
        bounds[i + 1] = written
    return 0
