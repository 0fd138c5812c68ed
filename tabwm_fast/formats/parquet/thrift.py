"""A generic Thrift tree, handled a level at a time: one call reads or edits many structs.

It knows no schema, so fields from newer writers survive.
"""

from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_kernels.arrays import Array, Bytes, Ints
from tabwm_kernels.intrinsics import copy_ranges
from tabwm_kernels.parquet import thrift as edits
from tabwm_kernels.parquet import thrift as kernels
from tabwm_kernels.parquet.thrift import BINARY, FALSE, I16, I32, I64, LIST, STOP, STRUCT, TRUE

BOOL = TRUE
_ALIKE = {BOOL: (TRUE, FALSE), I32: (I16, I32, I64), I64: (I16, I32, I64)}
_MOST_ITEMS = 1 << 23
Mask = Array | bool


def _check(status: int) -> None:
    if status == kernels.TOO_DEEP:
        raise DamagedError(f"its metadata nests deeper than the limit of {kernels.MAX_DEPTH}")
    if status < 0:
        raise DamagedError("its metadata is damaged; export it again")


class ThriftValues(NamedTuple):
    """Encoded values of one kind. An absent one starts at -1.

    `numbers` holds integers and bools themselves, and the lengths of binaries and lists.
    """

    data: Bytes
    kind: int
    starts: Ints
    ends: Ints
    numbers: Ints

    @property
    def present(self) -> Array:
        return self.starts >= 0

    def required(self) -> "ThriftValues":
        if not self.present.all():
            raise DamagedError("its metadata lacks a required field; export it again")
        return self

    def take(self, which: Array | slice) -> "ThriftValues":
        starts, ends, numbers = (np.ascontiguousarray(each[which]) for each in self[2:])
        return ThriftValues(self.data, self.kind, starts, ends, numbers)

    def _described(self, found: Ints, kind: int) -> "ThriftValues":
        known = found[kernels.KIND] == STOP
        for alike in _ALIKE.get(kind, (kind,)):
            known |= found[kernels.KIND] == alike
        _check(0 if known.all() else kernels.MALFORMED)
        return ThriftValues(self.data, kind, *(row.copy() for row in found[kernels.START :]))

    def field(self, number: int, kind: int) -> "ThriftValues":
        """One field of each struct."""
        found = np.empty((4, len(self.starts)), np.int64)
        _check(kernels.find(self.data, self.starts, number, found))
        return self._described(found, kind)

    def items(self, kind: int) -> "ThriftValues":
        """The items of all the lists, one list after another."""
        if (count := int(self.numbers.sum())) > _MOST_ITEMS:
            raise DamagedError(f"its metadata lists more than the limit of {_MOST_ITEMS} items")
        found = np.empty((4, count), np.int64)
        _check(kernels.list_items(self.data, self.starts[self.present], found))
        return self._described(found, kind)

    def encoded(self, position: int = 0) -> bytes:
        return self.data[self.starts[position] : self.ends[position]].tobytes()

    def content(self, position: int = 0) -> bytes:
        """A binary's bytes; empty if it is absent."""
        end = self.ends[position]
        return self.data[end - self.numbers[position] : end].tobytes()

    def edit(
        self, number: int, new: "ThriftValues | None" = None, put: Mask = True, drop: Mask = False
    ) -> "ThriftValues":
        """The structs, with a field set from `new` where `put`, and else removed where `drop`."""
        put = False if new is None else put & new.present
        actions = np.where(put, edits.PUT, np.where(drop, edits.DROP, edits.KEEP))
        actions = np.ascontiguousarray(np.broadcast_to(actions, self.starts.shape), np.int64)
        if not actions.any():
            return self
        new = self if new is None else new
        assert len(new.starts) == len(actions)
        room = 2 * (self.ends - self.starts).sum() + (new.ends - new.starts).sum()
        out, bounds = np.empty(room + 8 * len(actions), np.uint8), _bounds(len(actions))
        given = (new.data, new.starts, new.ends)
        _check(
            edits.edit(
                self.data, self.starts, self.ends, number, new.kind, actions, *given, out, bounds
            )
        )
        starts = np.where(self.present, bounds[:-1], -1)
        ends = np.where(self.present, bounds[1:], -1)
        return ThriftValues(out[: bounds[-1]], STRUCT, starts, ends, self.numbers)

    def hollowed(self, inner: "ThriftValues") -> "ThriftValues":
        """The structs with one field's value, `inner`, made an empty struct or list of structs.

        Their other fields can then be read and edited without passing over all its bytes.
        """
        heads, tails = inner.starts - self.starts, self.ends - inner.ends
        ends = np.cumsum(heads + 1 + tails)
        starts, out = ends - (heads + 1 + tails), np.empty(ends[-1] if len(ends) else 0, np.uint8)
        copy_ranges(self.data, self.starts, heads, out, starts)
        out[starts + heads] = STOP if inner.kind == STRUCT else STRUCT
        copy_ranges(self.data, inner.ends, tails, out, ends - tails)
        return ThriftValues(out, STRUCT, starts, ends, self.numbers)

    def grouped(self, counts: Ints) -> "ThriftValues":
        """Lists of consecutive values, with this many in each."""
        assert counts.sum() == len(self.starts)
        room = (self.ends - self.starts).sum() + 11 * len(counts)
        out, bounds = np.empty(room, np.uint8), _bounds(len(counts))
        edits.write_lists(self.data, self.starts, self.ends, counts, self.kind, out, bounds)
        return ThriftValues(out, LIST, bounds[:-1], bounds[1:], counts)

    def as_list(self) -> "ThriftValues":
        """One list of all these values."""
        return self.grouped(np.array([len(self.starts)]))

    def placed(self, positions: Ints, count: int) -> "ThriftValues":
        """These values at some positions among `count`, with the rest absent."""
        spread = np.array([[-1], [-1], [0]]).repeat(count, axis=1)
        spread[:, positions] = self[2:]
        return ThriftValues(self.data, self.kind, *spread)


def _bounds(count: int) -> Ints:
    return np.empty(count + 1, np.int64)


def structs_at(data: Bytes, starts: Ints, limits: Ints | None = None) -> ThriftValues:
    ends = np.full_like(starts, len(data)) if limits is None else limits.copy()
    _check(kernels.struct_ends(data, starts, ends))
    return ThriftValues(data, STRUCT, starts, ends, np.zeros_like(starts))


def empty_structs(count: int) -> ThriftValues:
    return structs_at(np.zeros(1, np.uint8), np.zeros(count, np.int64))


def integers(numbers: Array, kind: int = I64) -> ThriftValues:
    numbers = np.ascontiguousarray(numbers, np.int64)
    out, bounds = np.empty(10 * len(numbers), np.uint8), _bounds(len(numbers))
    edits.write_integers(numbers, out, bounds)
    return ThriftValues(out, kind, bounds[:-1], bounds[1:], numbers)


def binaries(rows: Bytes) -> ThriftValues:
    """One binary from each row of a matrix that is less than 128 bytes wide."""
    count, size = rows.shape
    assert size < 128
    data = np.hstack([np.full((count, 1), size, np.uint8), rows]).ravel()
    starts = np.arange(count) * (size + 1)
    return ThriftValues(data, BINARY, starts, starts + size + 1, np.full(count, size))
