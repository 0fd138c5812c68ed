"""Write Thrift's compact protocol: integers, lists, and structs with one field changed."""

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
    routine,
)
from tabwm_kernels.machine import copy_bytes, stack_block
from tabwm_kernels.parquet.thrift import STOP, read_field, skip_field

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
def _write_field(kind: int, field: int, previous: int, out: Bytes, at: int) -> int:
    if 0 < field - previous < 16:
        out[at] = (field - previous) << 4 | kind
        return at + 1
    out[at] = kind
    return write_varint((field << 1) ^ (field >> 63), out, at + 1)


@kernel(INTS_IN, BYTES_OUT, INTS_OUT, brief=True)
def write_integers(values: Ints, out: Bytes, bounds: Ints) -> None:
    """`out` needs ten bytes for each value."""
    bounds[0] = 0
    for i in range(len(values)):
        bounds[i + 1] = write_varint((values[i] << 1) ^ (values[i] >> 63), out, bounds[i])


@kernel(BYTES_IN, INTS_IN, INTS_IN, INTS_IN, INT, BYTES_OUT, INTS_OUT, brief=True)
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


@kernel(
    BYTES_IN,
    INTS_IN,
    INT,
    INT,
    INTS_IN,
    BYTES_IN,
    INTS_IN,
    INTS_IN,
    BYTES_OUT,
    INTS_OUT,
    brief=True,
)
def edit(
    data: Bytes,
    starts: Ints,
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
        at, field, previous, to_put = starts[i], 0, 0, actions[i] == PUT
        while at >= 0:
            kind, field, at = read_field(data, at, len(data), field)
            after = at if kind == STOP else skip_field(data, at, len(data), kind, stack)
            if after < 0:
                return after
            if to_put and (kind == STOP or field >= edited):
                written = _write_field(new_kind, edited, previous, out, written)
                length = value_ends[i] - value_starts[i]
                written = copy_bytes(values, value_starts[i], length, out, written)
                previous, to_put = edited, False
            if kind == STOP:
                out[written] = STOP
                written += 1
                break
            if field != edited or actions[i] == KEEP:
                written = _write_field(kind, field, previous, out, written)
                written = copy_bytes(data, at, after - at, out, written)
                previous = field
            at = after
        bounds[i + 1] = written
    return 0
