"""What a carrier's cells say, and what they may become: numbers, times and labels alike.

Each cell that can carry the mark has a parity, and a neighbour of the other parity. The neighbour
can carry it too, so marking never changes which cells the detector counts.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, number_type, texts_of, to_numpy
from tabwm_fast.arrow.edits import cells_at, with_cells, with_labels
from tabwm_fast.arrow.numbers import numbers_in, plain_array
from tabwm_fast.arrow.times import is_time, nanoseconds_in_unit, seconds_in, shifted_times
from tabwm_fast.errors import PlanMismatchError
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import NumberType
from tabwm_fast.schemes.plan import Anchor, PlannedColumn
from tabwm_fast.schemes.rows.hashing import hash_cells
from tabwm_kernels.arrays import Array, Floats, Ints

# The parity of a cell that cannot carry the mark.
NO_PARITY = -1
# In steps: how far from one a value may lie and still be read, as after a cast to float32.
_READ_WITHIN = 0.05
_MOST_STEPS = 2.0**52
_POWERS = np.array([float(10**power) for power in range(23)])


def carriers_of(anchor: Anchor, planned: Sequence[PlannedColumn]) -> list[int]:
    """The positions in the plan of an anchor's carriers: all but its own columns."""
    own = set(map(fold, anchor.columns))
    return [at for at, column in enumerate(planned) if fold(column.name) not in own]


def _to_15_digits(values: Floats) -> Floats:
    """It leaves a value as it is if the power of ten that it needs is not exact."""
    whole_digits = _POWERS.searchsorted(np.abs(values) * 1e8, "right") - 8
    scales = _POWERS[np.clip(15 - whole_digits, 0, 22)]
    return np.where(np.abs(whole_digits) <= 7, np.rint(values * scales) / scales, values)


class NumberCarrier:
    """Its parity is that of its count of steps. A column without a step counts its `width`."""

    def __init__(self, planned: PlannedColumn) -> None:
        self.planned = planned
        barred = self._steps_in(np.array([0.0, *planned.spikes]))
        self._barred = np.rint(barred[self._is_readable(barred)])
        low, high = self._steps_in(np.array([planned.minimum, planned.maximum]))
        margin = -_READ_WITHIN if planned.step else 0.5
        self._low, self._high = max(low + margin, -_MOST_STEPS), min(high - margin, _MOST_STEPS)

    def _steps_in(self, values: Floats) -> Floats:
        if not (step := self.planned.step):
            return values / self.planned.width
        per_step, tick, phase = step.numbers
        return (values * per_step - phase) / tick

    def _values_at(self, counts: Floats) -> Floats:
        if not (step := self.planned.step):
            return counts * self.planned.width
        per_step, tick, phase = step.numbers
        return (counts * tick + phase) / per_step

    def _is_readable(self, steps: Floats) -> Array:
        """Whether each of these numbers of steps is near enough to a whole one."""
        within = np.maximum(_READ_WITHIN if self.planned.step else 0.5, np.abs(steps) / 2**51)
        is_near: Array = np.abs(steps - np.rint(steps)) <= within
        return is_near

    def _is_free(self, counts: Floats) -> Array:
        is_free: Array = (counts >= self._low) & (counts <= self._high)
        is_free &= ~np.isin(counts, self._barred)
        for kept in self.planned.kept_steps:
            is_free &= ~kept.holds(self._values_at(counts), "f8")
        return is_free

    def _can_reach(self, counts: Floats, way: int) -> Array:
        same_sign = self._values_at(counts) * self._values_at(counts + way) > 0
        return same_sign & self._is_free(counts + way)

    def counts_and_ways(self, values: Floats) -> tuple[Floats, Array, Array]:
        """Each value's count of steps, and whether it may move down and up."""
        with np.errstate(all="ignore"):
            counts = np.rint(steps := self._steps_in(values))
            is_free = self._is_readable(steps) & self._is_free(counts)
            down, up = (is_free & self._can_reach(counts, way) for way in (-1, 1))
        return counts, down, up

    def values_in(self, cells: pa.Array) -> Floats:
        return numbers_in(cells)

    def parities(self, cells: pa.Array) -> Ints:
        counts, down, up = self.counts_and_ways(self.values_in(cells))
        return np.where(down | up, np.where(down | up, counts, 0).astype(np.int64) & 1, NO_PARITY)

    def suits(self, kind: NumberType | None) -> bool:
        """Whether a column of this type can hold the moves."""
        return bool(kind and (kind.is_float or self.planned.width * kind.unit > 0.999))

    def flipped(self, array: pa.Array, rows: Ints, goes_up: Array) -> tuple[pa.Array, int]:
        """The array with the other parity in these rows; and how many cells that changed."""
        cells = cells_at(array, rows)
        counts, down, up = self.counts_and_ways(values := self.values_in(cells))
        ways = np.where(up & (goes_up | ~down), 1, -1)
        new, is_right = self._moved(cells, values, counts, ways)
        # A narrow type may not hold the neighbour.
        with np.errstate(all="ignore"):
            is_right &= np.rint(self._steps_in(self.values_in(new))) == counts + ways
        moved = np.flatnonzero(is_right)
        return with_cells(array, rows[moved], new.take(from_numpy(moved))), len(moved)

    def _moved(
        self, cells: pa.Array, values: Floats, counts: Floats, ways: Ints
    ) -> tuple[pa.Array, Array]:
        """The cells after one step each, and which of them were exactly on the step."""
        planned, number = self.planned, number_type(cells.type)
        assert number
        rounded, is_right = planned.rounded_as(number), np.ones(len(cells), bool)
        if planned.step:
            is_right = planned.step.holds(values, rounded.float_dtype, rounded.step_tolerance)
            new = self._values_at(counts + ways)
        else:  # A short value stays short.
            new = values + ways * planned.width
            new = np.where(_to_15_digits(values) == values, _to_15_digits(new), new)
        is_right &= np.abs(new) <= number.reach
        if not number.is_float:
            return _added(cells, ways * is_right, round(planned.width * number.unit)), is_right
        with np.errstate(over="ignore"):
            new = new.astype(rounded.float_dtype).astype(number.float_dtype)
        if rounded.is_widened and planned.printed_decimals is not None:
            new = new.round(planned.printed_decimals)
        return from_numpy(new), is_right


def _added(cells: pa.Array, ways: Ints, units: int) -> pa.Array:
    """Integers or decimals, with a step of so many stored units added or taken away."""
    size = cells.type.byte_width
    if size <= 8:  # It wraps round to the right bits, whether the type is signed or not.
        stored = to_numpy(cells, f"i{size}")
        return from_numpy((stored + ways * units).astype(stored.dtype), None, cells.type)
    old = (int.from_bytes(each, "little") for each in to_numpy(cells, f"V{size}").tolist())
    sums = (each + way * units for each, way in zip(old, ways.tolist(), strict=True))
    new = b"".join((each % 256**size).to_bytes(size, "little") for each in sums)
    return pa.Array.from_buffers(cells.type, len(cells), [None, pa.py_buffer(new)])


class TimeCarrier(NumberCarrier):
    """Its numbers are seconds since 1970."""

    def values_in(self, cells: pa.Array) -> Floats:
        return seconds_in(cells)

    def suits(self, kind: NumberType | None) -> bool:
        return True

    def _moved(
        self, cells: pa.Array, values: Floats, counts: Floats, ways: Ints
    ) -> tuple[pa.Array, Array]:
        step = round(self.planned.width * 1e6)
        fits = not is_time(cells.type) or 1000 * step % nanoseconds_in_unit(cells.type) == 0
        return shifted_times(cells, ways * step * fits), np.full(len(cells), fits)


class LabelCarrier:
    """Its parity is its label's place in a pair. Labels are compared by their canonical bytes."""

    def __init__(self, planned: PlannedColumn, salt: bytes) -> None:
        self.planned, self._salt = planned, salt
        self._spellings = [label for pair in planned.pairs for label in pair]

    @cached_property
    def _labels(self) -> pa.Array:
        return texts_of([label.encode(errors="surrogateescape") for label in self._spellings])

    def _places(self, cells: pa.Array) -> Ints:
        """Each cell's place among the labels, or NO_PARITY."""
        known, hashes = hash_cells(self._labels, self._salt), hash_cells(cells, self._salt)
        order = known.argsort()
        places = order.take(known.searchsorted(hashes, sorter=order), mode="clip")
        return np.where(known[places] == hashes, places, NO_PARITY)

    def parities(self, cells: pa.Array) -> Ints:
        places = self._places(cells)
        return np.where(places == NO_PARITY, NO_PARITY, places & 1)

    def suits(self, kind: NumberType | None) -> bool:
        return True

    def flipped(self, array: pa.Array, rows: Ints, goes_up: Array) -> tuple[pa.Array, int]:
        others = self._labels.take(from_numpy(self._places(cells_at(array, rows)) ^ 1))
        try:
            if pa.types.is_dictionary(array.type):
                array = with_labels(array, self._labels)
            return with_cells(array, rows, others), len(rows)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise PlanMismatchError(
                f"planned column {self.planned.name!r} now has type {array.type}, which cannot hold"
                " its planned labels; cast it back, or fit a new plan"
            ) from None


Carrier = NumberCarrier | LabelCarrier


def carrier_for(planned: PlannedColumn, salt: bytes) -> Carrier:
    if planned.pairs:
        return LabelCarrier(planned, salt)
    return TimeCarrier(planned) if planned.holds_times else NumberCarrier(planned)


def holds_numbers(planned: PlannedColumn) -> bool:
    return not (planned.pairs or planned.holds_times)


def as_anchor(array: pa.Array, is_number_carrier: bool) -> pa.Array:
    """Marking sees a CSV file's carriers as numbers, so "$5" must hash as 5 here too."""
    is_text = is_number_carrier and pa.types.is_large_binary(plain_array(array[:1]).type)
    return from_numpy(numbers_in(array)) if is_text else array
