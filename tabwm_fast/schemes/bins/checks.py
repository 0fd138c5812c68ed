"""Check a marked table against the promises of the bins: for each cell, and between columns.

It shares no code with the embed kernel, so that it can catch a fault in that kernel.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, to_numpy
from tabwm_fast.errors import counted, listed
from tabwm_fast.model.column_stats import Survey
from tabwm_fast.model.source import Column, Source
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.base import CellCheck, ValuePair, Verifier
from tabwm_fast.schemes.bins.planning.related_columns import find_relations, without_codes
from tabwm_fast.schemes.bins.planning.selection import LADDER
from tabwm_fast.schemes.plan import Plan, PlannedColumn, groups_of
from tabwm_kernels.arrays import Array, Floats
from tabwm_kernels.method.kinds import FLOAT64


def _exceeds_digits(values: Floats, digits: int) -> Array:
    import pyarrow.compute as pc

    # Arrow prints the fewest digits that read back as the same float.
    printed = from_numpy(values).cast(pa.string())
    significant = pc.replace_substring_regex(printed, r"e.*|\D", "")
    lengths = to_numpy(pc.utf8_length(pc.ascii_trim(significant, "0")), np.int32)
    longer: Array = (lengths > digits) & (np.abs(np.log10(np.abs(values))) < 269)
    return longer


def check_cells(
    planned: PlannedColumn, group_rounding: float, cells: ValuePair
) -> dict[str, Array]:
    """Bound columns share one map, so each is allowed the rounding of their narrowest type."""
    before, after, number = cells
    dtype, faults = number.float_dtype, {}
    # In binary, 20.00 - 19.99 is a little over 0.01. A squeezed cell cannot stay to avoid that.
    is_exact = planned.group is None and number.is_float
    rounding = 2.0**-51 if is_exact else 2 * max(number.rounding, group_rounding)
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


def _disordered(group: list[ValuePair]) -> int:
    """Count the values, in any rows, that overtook a larger one or parted from an equal one."""
    if not group:
        return 0
    before, after = (np.concatenate(side) for side in list(zip(*group, strict=True))[:2])
    order = np.argsort(before)[: np.count_nonzero(~np.isnan(before))]
    before, after = before[order], after[order]
    # A step such as 0.01 is another number in each type.
    slack = np.abs(after[1:]) * max(values.number.rounding for values in group)
    rise = np.diff(after)
    return int(np.count_nonzero((rise < -slack) | ((np.diff(before) == 0) & (rise > slack))))


class BinsVerifier(Verifier):
    """Finds related columns in a sample of the original, and then checks them in every row."""

    def __init__(self, original: Source, plan: Plan | None) -> None:
        original.plan_from_head = True
        survey = Survey(original, (), most_nearby=len(original.columns))
        names = survey.names
        relations = find_relations(survey, [math.inf] * len(names), [0.0] * len(names))
        self._relations = [(names[x.first], names[x.second], x.kind) for x in relations if x.firm]
        self._groups = [tuple(c.name for c in group) for group in groups_of(plan)] if plan else []
        self._counts: list[Counter[str]] = [Counter() for _ in self._relations]
        self._disorders: Counter[tuple[str, ...]] = Counter()
        # These plans never promised to keep the order between columns.
        self._is_excused = plan is not None and (plan.version == 1 or plan.scheme != LADDER)

    def cell_checks(
        self, columns: Sequence[Column], planned: Mapping[int, PlannedColumn]
    ) -> dict[int, CellCheck]:
        rounding: dict[int | None, float] = {}
        for position, each in planned.items():
            if each.group is not None and (number := columns[position].number):
                rounding[each.group] = max(rounding.get(each.group, 0.0), number.rounding)
        return {
            at: partial(check_cells, c, rounding.get(c.group, 0.0)) for at, c in planned.items()
        }

    def add(self, columns: Mapping[str, ValuePair]) -> None:
        with np.errstate(all="ignore"):
            for (first, second, kind), counts in zip(self._relations, self._counts, strict=True):
                if first in columns and second in columns:
                    counts.update(self._compare(columns[first], columns[second], kind))
            for group in self._groups:
                self._disorders[group] += _disordered([columns[n] for n in group if n in columns])

    @staticmethod
    def _compare(first: ValuePair, second: ValuePair, kind: str) -> dict[str, int]:
        rounding = max(first.number.rounding, second.number.rounding)

        def signs(low: Floats, high: Floats) -> Floats:
            return np.where(np.abs(high - low) <= np.abs(low) * rounding, 0.0, np.sign(high - low))

        if kind == "recurrence":
            _, here, there = np.intersect1d(first.before, second.before, return_indices=True)
            differ = np.abs(signs(first.after[here], second.after[there])) > 0
            return {"broken": int(differ.sum())}
        low, high = without_codes(np.stack([first.before, second.before]))
        before, after = signs(low, high), signs(first.after, second.after)
        # Values that are all but equal may lie either side of a jump in the map.
        broken = (low <= high) & (after < 0) if kind == "order" else (low == high) & (after != 0)
        is_known = ~np.isnan(before)
        masks = {"rows": is_known, "wrong": before < 0, "equal": before == 0, "broken": broken}
        return {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}

    def _broken_groups(self) -> Iterator[str]:
        for group, count in self._disorders.items():
            if count:
                places = counted(count, "place")
                yield f"{listed(group)} should move together, but changed order in {places}"

    def _broken_relations(self) -> Iterator[str]:
        """Report only the relations that the whole table confirms."""
        for (first, second, kind), counts in zip(self._relations, self._counts, strict=True):
            broken, rows = counts["broken"], counts["rows"]
            where = f"in {counted(broken, 'row')} where"
            if broken and kind == "recurrence":
                yield f"{first!r} and {second!r} no longer share {counted(broken, 'equal amount')}"
            elif broken and kind == "order" and 1000 * counts["wrong"] <= rows:
                yield f"the order changed: {first!r} exceeds {second!r} {where} it did not"
            elif broken and kind == "equality" and 100 * counts["equal"] >= rows:
                yield f"{first!r} and {second!r} differ {where} they were equal"

    def findings(self) -> tuple[list[str], list[str]]:
        groups, relations = list(self._broken_groups()), list(self._broken_relations())
        return (groups, relations) if self._is_excused else (groups + relations, [])
