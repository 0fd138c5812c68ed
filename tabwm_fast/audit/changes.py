"""How one column differs from its original, and which promises the differences break.

It shares no code with the embed kernel, so that it can catch that kernel out.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import floats_of, from_numpy, number_type, to_numpy, valid_of
from tabwm_fast.audit.relations import ValuePair
from tabwm_fast.model.source import NumberType
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_kernels.jit import Array, Floats
from tabwm_kernels.method.kinds import FLOAT64


@dataclass(frozen=True)
class ColumnChange:
    """The figures after `changed_share` are None for a column without numbers."""

    name: str
    changed: int
    changed_share: float
    largest_move: float | None = None
    rms_move: float | None = None
    mean_change: float | None = None
    sigma_change: float | None = None
    allowed_move: float | None = None


def differing(old: pa.Array, new: pa.Array) -> Array:
    if number_type(old.type):
        size, valid = old.type.byte_width, valid_of(old)
        first, second = (to_numpy(array, f"u{min(size, 8)}") for array in (old, new))
        unequal = (first != second).reshape(len(old), -1).any(axis=1)
        differing: Array = (valid != valid_of(new)) | (valid & unequal)
        return differing
    if old.equals(new):
        return np.zeros(len(old), bool)
    if pa.types.is_large_binary(old.type):
        import pyarrow.compute as pc

        if not (old.null_count or new.null_count):
            return to_numpy(pc.not_equal(old, new).cast(pa.uint8()), bool)
    # Arrow also calls NaNs inside lists unequal, and equal values in different dictionaries.
    return np.array([not a.equals(b) and repr(a) != repr(b) for a, b in zip(old, new, strict=True)])


def _exceeds_digits(values: Floats, digits: int) -> Array:
    import pyarrow.compute as pc

    # Arrow prints the fewest digits that read back as the same float.
    printed = from_numpy(values).cast(pa.string())
    significant = pc.replace_substring_regex(printed, r"e.*|\D", "")
    lengths = to_numpy(pc.utf8_length(pc.ascii_trim(significant, "0")), np.int32)
    longer: Array = (lengths > digits) & (np.abs(np.log10(np.abs(values))) < 269)
    return longer


def _faults(
    before: Floats, after: Floats, planned: PlannedColumn, number: NumberType, shared: float
) -> dict[str, Array]:
    """For each rule of the plan, the changed cells that break it."""
    dtype, faults = number.float_dtype, {}
    # In binary, 20.00 - 19.99 is a little over 0.01. A squeezed cell cannot stay to avoid that.
    is_exact = planned.group is None and number.is_float
    rounding = 2.0**-51 if is_exact else 2 * max(number.rounding, shared)
    allowed = planned.max_move + (np.abs(before) + planned.max_move) * rounding
    faults[f"moved by more than {planned.max_move:g}"] = np.abs(after - before) > allowed
    limits = [planned.floor, planned.minimum, planned.maximum, *planned.spikes]
    floor, low, high, *spikes = np.array(limits, dtype)
    smaller = np.minimum(np.abs(before), np.abs(after))
    faults[f"changed at or below the floor of {planned.floor:g}"] = smaller <= floor
    faults["crossed the minimum"] = (before < low) != (after < low)
    faults["crossed the maximum"] = (before > high) != (after > high)
    faults["changed to or from a spike"] = np.isin(before, spikes) | np.isin(after, spikes)
    if step := planned.step:
        per_step = float(10**step.decimals)
        rounded = (np.rint(after * per_step) / per_step).astype(dtype) == after
        if not number.is_float:  # A wide decimal is rounded twice on its way to a float.
            rounded = Step(step.decimals).holds(after, dtype)
        # Where the type is coarser than the step, each of its values stands for a step.
        can_tell = np.spacing(np.abs(after).astype(dtype)) < step.size
        faults[f"gained more than {step.decimals} decimals"] = can_tell & ~rounded
        faults[f"left the steps of {step.size:g}"] = can_tell & rounded & ~step.holds(after, dtype)
    if planned.digits and number.kind == FLOAT64:
        longer = _exceeds_digits(after, planned.digits)
        faults[f"gained more than {planned.digits} significant digits"] = longer
    for kept in planned.kept_steps:
        left = kept.holds(before, dtype) & ~kept.holds(after, dtype)
        faults[f"left the steps of {kept.size:g}"] = left
    return faults


class ColumnComparison:
    """Bound columns share one map, so each is allowed the `rounding` of their narrowest type."""

    def __init__(
        self, name: str, may_move: bool, planned: PlannedColumn | None, rounding: float = 0.0
    ) -> None:
        self._name, self.may_move, self._planned = name, may_move, planned
        self._rounding = rounding
        # The plan may spell it in another case.
        self.names = {name, planned.name if planned else name}
        self._rows = self._changed = self._finite = 0
        self._broken: Counter[str] = Counter()
        self._centre = self._unit = self._largest = 0.0
        # Of x, x^2, d, d^2 and x*d, for centred values x and moves d, in units of `_unit`.
        self._sums = np.zeros(5)

    def add(
        self, old: pa.Array, new: pa.Array, before: pa.Array, after: pa.Array
    ) -> ValuePair | None:
        """The cells as the files hold them, and then as numbers. Returns those, if they are any."""
        changed = differing(old, new)
        self._rows, self._changed = self._rows + len(old), self._changed + int(changed.sum())
        if not self.may_move:
            self._broken["changed, but the column is not marked"] += int(changed.sum())
        if not (number := number_type(before.type)):
            return None
        values = ValuePair(floats_of(before), floats_of(after), number)
        with np.errstate(all="ignore"):
            self._measure(values.before, values.after)
            if self.may_move:
                self._check(values.before[changed], values.after[changed], number)
        return values

    def _measure(self, before: Floats, after: Floats) -> None:
        finite = np.isfinite(after - before)
        if not finite.any():
            return
        before, moves = before[finite], (after - before)[finite]
        if not self._finite:
            self._centre, self._unit = float(before[0]), float(np.abs(before).max()) or 1.0
        self._finite += len(before)
        self._largest = max(self._largest, float(np.abs(moves).max()))
        x, d = (before - self._centre) / self._unit, moves / self._unit
        self._sums += [np.sum(terms) for terms in (x, x * x, d, d * d, x * d)]

    def _check(self, before: Floats, after: Floats, number: NumberType) -> None:
        ordinary = np.isfinite(before) & np.isfinite(after) & (before != 0) & (after != 0)
        faults = {"changed to or from null, NaN, infinity or zero": ~ordinary}
        before, after = before[ordinary], after[ordinary]
        faults["crossed zero"] = (before > 0) != (after > 0)
        faults["changed in form but not in value"] = before == after
        if self._planned:
            faults |= _faults(before, after, self._planned, number, self._rounding)
        self._broken.update({fault: int(cells.sum()) for fault, cells in faults.items()})

    def problems(self) -> list[str]:
        return [
            f"column {self._name!r}: {count:,} {'cell' if count == 1 else 'cells'} {fault}"
            for fault, count in self._broken.items()
            if count
        ]

    def summary(self) -> ColumnChange:
        counted = self._name, self._changed, self._changed / max(self._rows, 1)
        if not self._finite or not np.isfinite(self._sums).all():
            return ColumnChange(*counted)
        x, xx, d, dd, xd = (self._sums / self._finite).tolist()
        variance, growth = max(xx - x * x, 0.0), dd - d * d + 2 * (xd - x * d)
        # A difference of two square roots, in a form that keeps its digits.
        sigmas = math.sqrt(variance) + math.sqrt(max(variance + growth, 0.0))
        figures = math.sqrt(dd), d, growth / sigmas if sigmas else 0.0
        rms, mean, sigma = (figure * self._unit for figure in figures)
        allowed = self._planned.max_move if self._planned else None
        return ColumnChange(*counted, self._largest, rms, mean, sigma, allowed)
