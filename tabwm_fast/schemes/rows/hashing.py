"""Hash the cells of Arrow columns, and read in an anchor's hash what becomes of its row."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import floats_of, to_numpy, valid_of
from tabwm_fast.arrow.columns import stored_type
from tabwm_fast.arrow.numbers import plain_array
from tabwm_fast.arrow.text import TextCells, allocate_ints
from tabwm_fast.arrow.times import is_time, stored_times
from tabwm_fast.schemes.plan import RowRules
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.rows.canonical import hash_floats, hash_texts
from tabwm_kernels.rows.siphash import NULL, choose_rows, hash_together, hash_wholes

SLOTS = 4096
_UUID = pa.binary(16)
_HEXADECIMAL = np.frombuffer(b"0123456789abcdef", np.uint8)


def _spelled_uuids(array: pa.Array) -> TextCells:
    stored = to_numpy(array, np.uint8).reshape(-1, 16)
    digits = _HEXADECIMAL[np.stack([stored >> 4, stored & 15], axis=2).reshape(-1, 32)]
    text, starts = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1), np.arange(len(array)) * 36
    return TextCells(np.ascontiguousarray(text).ravel(), starts, starts + 36)


def _as_text(array: pa.Array) -> TextCells | None:
    if array.type == _UUID:
        return _spelled_uuids(array)
    if pa.types.is_decimal(array.type) or pa.types.is_time(array.type):
        array = array.cast(pa.large_string())
    elif pa.types.is_fixed_size_binary(array.type):
        array = array.cast(pa.large_binary())
    array = plain_array(array)
    return TextCells.from_arrow(array) if pa.types.is_large_binary(array.type) else None


def _integers(array: pa.Array) -> Ints:
    letter = "i" if pa.types.is_signed_integer(array.type) else "u"
    return to_numpy(array, f"{letter}{array.type.byte_width}").astype(np.int64, copy=False)


def _as_wholes(array: pa.Array) -> Ints | None:
    kind = array.type
    if is_time(kind):
        return stored_times(array, 10**9) * 1000
    if pa.types.is_boolean(kind):
        return _as_wholes(array.cast(pa.int8()))
    return _integers(array) if pa.types.is_integer(kind) else None


def _salt_words(salt: bytes) -> tuple[int, int]:
    return struct.unpack("<2q", salt)


def hash_cells(array: pa.Array, salt: bytes) -> Ints:
    """The hash of each cell's canonical bytes. It is NULL for a null, a list or the like."""
    if not len(array):
        return np.empty(0, np.int64)
    if stored_type(array.type) != array.type:
        is_flag = isinstance(array.type, pa.Bool8Type)
        return hash_cells(array.storage.cast(pa.bool_()) if is_flag else array.storage, salt)
    hashes = allocate_ints(len(array))
    if pa.types.is_dictionary(array.type):
        entries = np.append(hash_cells(array.dictionary, salt), NULL)
        hashes = entries.take(_integers(array.indices), mode="clip")
    elif (wholes := _as_wholes(array)) is not None:
        hash_wholes(np.require(wholes, requirements="A"), *_salt_words(salt), hashes)
    elif pa.types.is_floating(array.type):
        hash_floats(floats_of(array), *_salt_words(salt), hashes)
    elif cells := _as_text(array):
        hash_texts(*cells, *_salt_words(salt), hashes)
    else:
        return np.full(len(array), NULL)
    if array.null_count:
        hashes *= valid_of(array)
    return hashes


def hash_anchor(cells: Sequence[Ints], salt: bytes) -> Ints:
    """From the hashes of an anchor's columns. It is NULL where any of those is."""
    if len(cells) == 1 or not len(cells[0]):
        return cells[0]
    stacked = np.stack(cells, out=allocate_ints(len(cells) * len(cells[0])).reshape(len(cells), -1))
    hash_together(stacked, *_salt_words(salt), hashes := allocate_ints(len(cells[0])))
    return hashes


class ChosenRows(NamedTuple):
    """The rows that one anchor chooses, and their hashes."""

    rows: Ints
    hashes: Ints

    @property
    def slots(self) -> Ints:
        return self.hashes & (SLOTS - 1)

    @property
    def goes_up(self) -> Array:
        return self.hashes & SLOTS > 0

    @property
    def sides(self) -> Ints:
        return self.hashes >> 13 & 1

    def where(self, flags: Array) -> "ChosenRows":
        return ChosenRows(self.rows[flags], self.hashes[flags])

    def carried_by(self, carrier: int, carriers: int) -> "ChosenRows":
        """Each slot has one carrier, so the evidence of different carriers is independent."""
        return self.where(self.slots % carriers == carrier)


def chosen_rows(hashes: Ints, rules: RowRules, anchor: int) -> ChosenRows:
    """Each anchor has a range of its own, so two with the same values choose different rows."""
    count = int(2**33 * rules.rate) // len(rules.anchors)
    rows = allocate_ints(len(hashes))
    rows = rows[: choose_rows(hashes, anchor * count, count, rows)].copy()
    return ChosenRows(rows, hashes[rows])
