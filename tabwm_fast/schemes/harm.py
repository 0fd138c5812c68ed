"""Count the harm that a marked copy did to single columns, as the original shows what they hold.

This needs no plan, and knows no scheme: it finds the codes, steps and series in the original.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.first_rows import group_numbers
from tabwm_fast.arrow.numbers import plain_array
from tabwm_fast.display import figure
from tabwm_fast.errors import counted
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import ColumnInfo, as_widened, is_deliberate, minor_steps_of
from tabwm_fast.schemes.base import ValuePair
from tabwm_fast.schemes.plan import describe_series
from tabwm_fast.schemes.series import ONE_WAY, Series, consecutive_rows, find_series
from tabwm_fast.schemes.survey import Survey, without_codes
from tabwm_kernels.arrays import Floats

# New ties in this share of the rows matter, however many the order had before.
_MANY_TIES = 0.05
# With fewer of its steps in one direction, the plan's sample may not have shown a series.
_SURELY = 0.95
_MOST_GROUPS_HELD = 1 << 18
_KINDS = {"times": "dates or times", "keys": "ids or codes", "levels": "the levels of a scale"}


def ties_matter(new_ties: float, old_ties: float, rows: int) -> bool:
    """A few more ties do not, in an order that had plenty."""
    return new_ties > 0 and (new_ties >= 3 * old_ties or new_ties >= _MANY_TIES * rows)


class _SeriesCheck:
    """Follows one series through all the rows. It holds each group's last value between batches."""

    def __init__(self, info: ColumnInfo, series: Series) -> None:
        self._name, self._codes, self._series = info.name, info.stats.codes, series
        self._last: Floats = np.empty((2, 0))
        self._labels: list[pa.Array] = []
        self._counts: Counter[str] = Counter()

    def add(self, pair: ValuePair, original: pa.RecordBatch) -> None:
        values = np.stack([without_codes(pair.before, self._codes), pair.after])
        if not set(self._series.within) <= set(original.schema.names):
            return
        labels = [plain_array(original.column(name)) for name in self._series.within]
        # The files of a dataset may differ in their types.
        if [each.type for each in labels] == [each.type for each in self._labels]:
            labels = list(map(pa.concat_arrays, zip(self._labels, labels, strict=True)))
            values = np.hstack([self._last, values])
        earlier, later = consecutive_rows(values[0], group_numbers(labels, values.shape[1]))
        before, after = np.sign(values[:, later] - values[:, earlier])
        way = {"rises": 1, "falls": -1}.get(self._series.direction, before)
        masks = {"onwards": before * way > 0, "back": before * way < 0, "flat": before == 0}
        masks["reversed"] = (before * way >= 0) & (after * way < 0)
        masks["tied"] = (before * way > 0) & (after == 0)
        self._counts.update({name: int(np.count_nonzero(mask)) for name, mask in masks.items()})
        is_last = ~np.isnan(values[0])
        is_last[earlier] = False
        lasts = np.flatnonzero(is_last)[-_MOST_GROUPS_HELD:]
        self._last, self._labels = values[:, lasts], [each.take(lasts) for each in labels]

    def findings(self) -> tuple[list[str], list[str]]:
        counts, changes = self._counts, self._counts["onwards"] + self._counts["back"]
        if counts["onwards"] < ONE_WAY * changes:
            return [], []
        subject = f"{self._name!r} is {describe_series(*self._series[:2])}"
        of_all = f"of its {counted(steps := changes + counts['flat'], 'step')}"
        problems: list[str] = []
        warnings: list[str] = []
        if counts["reversed"]:
            finding = f"{subject}, and the copy reverses {counts['reversed']:,} {of_all}"
            (problems if counts["onwards"] >= _SURELY * changes else warnings).append(finding)
        if ties_matter(counts["tied"], counts["flat"], steps):
            warnings.append(f"{subject}, and the copy has a tie in {counts['tied']:,} {of_all}")
        return problems, warnings


class _ValueCheck:
    """Counts the cells of one column that were codes, or lay on a step, and no longer do."""

    def __init__(self, info: ColumnInfo, has_plan: bool) -> None:
        """A plan has its own checks of the steps, and of the columns that stay."""
        self._info = info = info if has_plan else as_widened(info) or info
        self._steps, self._kind, self._limit = [], None, None
        if not has_plan and len(info.stats.body):
            minor = (step for step in minor_steps_of(info) if is_deliberate(step, info.stats))
            steps = (info.stats.step, *info.stats.usual_steps, *minor)
            self._steps = list(filter(None, steps))
            self._kind = semantic_types.kind_that_stays(info)
            self._limit = semantic_types.coordinate_limit(info)
        self._changed_codes: Counter[float] = Counter()
        self._faults: Counter[str] = Counter()

    def add(self, pair: ValuePair) -> None:
        if not (self._info.stats.codes or self._steps or self._kind or self._limit):
            return
        is_changed = np.abs(pair.after - pair.before) > 0
        before, after, info = pair.before[is_changed], pair.after[is_changed], self._info
        for code in info.stats.codes:
            self._changed_codes[code] += int(np.count_nonzero(before == code))
        faults = {}
        for step in self._steps:
            stored = info.number.float_dtype, info.number.step_tolerance
            left = step.holds(before, *stored) & ~step.holds(after, *stored)
            faults[f"left the steps of {figure(step.size, 6)}"] = left
        if self._kind:
            faults[f"changed, but the column holds {_KINDS[self._kind]}"] = np.ones(
                len(before), bool
            )
        if self._limit:
            too_far = np.abs(after - before) > 1.001 * self._limit
            faults[f"moved by more than {figure(self._limit, 6)}, but they are coordinates"] = (
                too_far
            )
        self._faults.update({fault: int(cells.sum()) for fault, cells in faults.items()})

    def findings(self) -> tuple[list[str], list[str]]:
        subject, problems = f"column {self._info.name!r}", list[str]()
        faults = [(counted(count, "cell"), fault) for fault, count in self._faults.items() if count]
        warnings = [f"{subject}: {cells} {fault}" for cells, fault in faults]
        for code, count in (+self._changed_codes).items():
            finding = f"{subject}: the code {code:.15g} changed in {counted(count, 'cell')}"
            # Any other far value may recur by chance, in this sample but not in the plan's.
            is_sure = code.is_integer() or set(f"{abs(code):.6g}") <= set("9.")
            (problems if is_sure else warnings).append(finding)
        return problems, warnings


class HarmCheck:
    """Checks these columns of a survey in every row."""

    def __init__(self, survey: Survey, names: Collection[str], has_plan: bool) -> None:
        self._values = {name: _ValueCheck(survey.info[name], has_plan) for name in names}
        self._series = {
            name: _SeriesCheck(survey.info[name], series)
            for name, series in find_series(survey, names).items()
        }

    def add(self, columns: Mapping[str, ValuePair], original: pa.RecordBatch) -> None:
        for name, pair in columns.items():
            if name in self._values:
                self._values[name].add(pair)
            if name in self._series and len(pair.before) == len(original):
                self._series[name].add(pair, original)

    def findings(self) -> Iterator[tuple[list[str], list[str]]]:
        """For each check: its problems, and its warnings."""
        yield from (check.findings() for check in self._values.values())
        yield from (check.findings() for check in self._series.values())
