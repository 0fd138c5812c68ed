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
from tabwm_fast.display import figure
from tabwm_fast.errors import counted, listed
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import Column, Source
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.base import CellCheck, ValuePair, Verifier
from tabwm_fast.schemes.bins.planning.related_columns import find_relations
from tabwm_fast.schemes.bins.planning.selection import LADDER
from tabwm_fast.schemes.harm import HarmCheck, ties_matter
from tabwm_fast.schemes.plan import VERSION, Plan, PlannedColumn, groups_of, split_bands
from tabwm_fast.schemes.survey import Survey, without_codes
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


def _check_bands(
    planned: PlannedColumn, dtype: str, before: Floats, after: Floats, moves: Floats
) -> dict[str, Array]:
    """`moves` are the distances from `before` to `after`, less what rounding explains."""
    bands = split_bands(planned)
    floors = np.array([band.floor for band in bands], dtype)[:, None]
    # Each cell's band, by its number. The one after the last stands for those under every floor.
    starts, ends = ((np.abs(side) <= floors).sum(axis=0) for side in (before, after))
    is_under = np.maximum(starts, ends) == len(bands)
    faults = {
        f"changed at or below the floor of {figure(bands[-1].floor, 6)}": is_under,
        "moved into another band": (starts != ends) & ~is_under,
    }
    limits = np.array([band.max_move for band in bands])[np.minimum(starts, len(bands) - 1)]
    for limit in (band.max_move for band in bands):
        faults[f"moved by more than {figure(limit, 6)}"] = (limits == limit) & (moves > limit)
    return faults


def check_cells(
    planned: PlannedColumn, group_rounding: float, cells: ValuePair
) -> dict[str, Array]:
    """Bound columns share one map, so each is allowed the rounding of their narrowest type."""
    before, after, number = cells
    stored = number.float_dtype
    number = planned.rounded_as(number)
    dtype, printed = number.float_dtype, planned.printed_decimals if number.is_widened else None
    # In binary, 20.00 - 19.99 is a little over 0.01. A squeezed cell cannot stay to avoid that.
    is_exact = planned.group is None and number.is_float
    rounding = 2.0**-51 if is_exact else 2 * max(number.rounding, group_rounding)
    excess = np.abs(after - before) - np.abs(before) * rounding
    if printed is not None and not is_exact and not planned.step:
        excess -= 10.0**-printed
    faults = _check_bands(planned, stored, before, after, excess / (1 + rounding))
    low, high, *spikes = np.array([planned.minimum, planned.maximum, *planned.spikes], stored)
    faults["crossed the minimum"] = (before < low) != (after < low)
    faults["crossed the maximum"] = (before > high) != (after > high)
    faults["changed to or from a spike"] = np.isin(before, spikes) | np.isin(after, spikes)
    if planned.codes_beyond:
        is_far = (before < planned.codes_beyond[0]) | (before > planned.codes_beyond[1])
        faults["changed from a code"] = is_far & (before == np.rint(before))
    within = dtype, number.step_tolerance
    if step := planned.step:
        per_step = float(10**step.decimals)
        rounded = (np.rint(after * per_step) / per_step).astype(dtype) == after
        # A wide decimal is rounded twice on its way to a float.
        if number.is_widened or not number.is_float:
            rounded = Step(step.decimals).holds(after, *within)
        on_step = step.holds(after, *within)
        # Where the type is coarser than the step, each of its values stands for a step.
        can_tell = np.spacing(np.abs(after).astype(dtype)) < step.size
        faults[f"gained more than {step.decimals} decimals"] = can_tell & ~rounded
        faults[f"left the steps of {figure(step.size, 6)}"] = can_tell & rounded & ~on_step
    if planned.digits and number.kind == FLOAT64:
        longer = _exceeds_digits(after, planned.digits)
        faults[f"gained more than {planned.digits} significant digits"] = longer
    for kept in planned.kept_steps:
        left = kept.holds(before, *within) & ~kept.holds(after, *within)
        faults[f"left the steps of {figure(kept.size, 6)}"] = left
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
        repeats = Counter(column.name for column in original.columns)
        flat = [
            c for c in original.columns if c.number and not c.is_nested and repeats[c.name] == 1
        ]
        planned = {fold(column.name) for column in plan.columns} if plan else None
        # The columns that may have changed are profiled, for their true extremes.
        moving = dict.fromkeys(c.name for c in flat if planned is None or fold(c.name) in planned)
        survey = Survey(original, moving, most_nearby=len(original.columns))
        names = survey.names
        self._codes = {name: info.stats.codes for name, info in survey.info.items()}
        # It says which promises were made. The paper's schemes make only those of version 1.
        self._version = plan.version if plan else VERSION
        if plan and plan.scheme != LADDER:
            self._version = 1
        self._harm = HarmCheck(survey, moving, has_plan=plan is not None and self._version >= 3)
        relations = find_relations(survey, [math.inf] * len(names), [0.0] * len(names))
        self._relations = [(names[x.first], names[x.second], x.kind) for x in relations if x.firm]
        self._groups = [tuple(c.name for c in group) for group in groups_of(plan)] if plan else []
        self._planned = {column.name: column for column in plan.columns} if plan else {}
        self._counts: list[Counter[str]] = [Counter() for _ in self._relations]
        self._disorders: Counter[tuple[str, ...]] = Counter()

    def cell_checks(
        self, columns: Sequence[Column], planned: Mapping[int, PlannedColumn]
    ) -> dict[int, CellCheck]:
        rounding: dict[int | None, float] = {}
        for position, each in planned.items():
            if each.group is not None and (number := columns[position].number):
                rounding[each.group] = max(
                    rounding.get(each.group, 0.0), each.rounded_as(number).rounding
                )
        return {
            at: partial(check_cells, c, rounding.get(c.group, 0.0)) for at, c in planned.items()
        }

    def add(self, columns: Mapping[str, ValuePair]) -> None:
        columns = {
            name: pair._replace(number=self._planned[name].rounded_as(pair.number))
            if name in self._planned
            else pair
            for name, pair in columns.items()
        }
        with np.errstate(all="ignore"):
            for (first, second, kind), counts in zip(self._relations, self._counts, strict=True):
                if first in columns and second in columns:
                    codes = self._codes[first] + self._codes[second]
                    counts.update(self._compare(columns[first], columns[second], kind, codes))
            for group in self._groups:
                self._disorders[group] += _disordered([columns[n] for n in group if n in columns])

    def add_rows(self, columns: Mapping[str, ValuePair], original: pa.RecordBatch) -> None:
        self.add(columns)
        with np.errstate(all="ignore"):
            self._harm.add(columns, original)

    @staticmethod
    def _compare(
        first: ValuePair, second: ValuePair, kind: str, codes: tuple[float, ...]
    ) -> dict[str, int]:
        rounding = max(first.number.rounding, second.number.rounding)

        def signs(low: Floats, high: Floats) -> Floats:
            return np.where(np.abs(high - low) <= np.abs(low) * rounding, 0.0, np.sign(high - low))

        if kind == "recurrence":
            _, here, there = np.intersect1d(first.before, second.before, return_indices=True)
            differ = np.abs(signs(first.after[here], second.after[there])) > 0
            return {"broken": int(differ.sum())}
        low, high = without_codes(np.stack([first.before, second.before]), codes)
        before, after = signs(low, high), signs(first.after, second.after)
        # Values that are all but equal may lie either side of a jump in the map.
        broken = (low <= high) & (after < 0) if kind == "order" else (low == high) & (after != 0)
        is_known = ~np.isnan(before)
        masks = {"rows": is_known, "wrong": before < 0, "equal": before == 0, "broken": broken}
        masks["tied"] = (before > 0) & (after == 0)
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

    def _new_ties(self) -> Iterator[str]:
        for (first, second, kind), counts in zip(self._relations, self._counts, strict=True):
            tied, rows = counts["tied"], counts["rows"]
            if kind == "order" and ties_matter(tied, counts["equal"], rows):
                yield (
                    f"{first!r} and {second!r} are equal in {counted(tied, 'row')} of {rows:,}"
                    f" where {first!r} was the lower"
                )

    def findings(self) -> tuple[list[str], list[str]]:
        """What the plan's version never promised is only a warning."""
        problems, warnings = list(self._broken_groups()), list(self._new_ties())
        (problems if self._version >= 2 else warnings).extend(self._broken_relations())
        for harm, lesser in self._harm.findings():
            (problems if self._version >= 3 else warnings).extend(harm)
            warnings += lesser
        return problems, warnings
