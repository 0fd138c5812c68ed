"""Find the files of a dataset that its one plan does not suit, as if they were other tables.

A sample of a file is marked with a throwaway key. In a large dataset, the files' names and
the ranges of their values say which few are worth that.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import batch_of, floats_of, from_numpy
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.arrow.first_rows import FirstRows
from tabwm_fast.errors import PlanMismatchError, listed
from tabwm_fast.formats.base import TableFile
from tabwm_fast.model.column_stats import describe
from tabwm_fast.model.grid import DEFAULT_M
from tabwm_fast.model.key import KEY_BYTES, Key
from tabwm_fast.model.sampling import Profile, spaced_indices
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.listing import kind_of_name
from tabwm_fast.schemes.base import scheme_of
from tabwm_fast.schemes.marker import keyed_plan, mark_batch
from tabwm_fast.schemes.plan import Plan, PlannedColumn, outlook_of
from tabwm_kernels.arrays import Array, Floats

_MOST_FILES, _MOST_COLUMNS, _SAMPLE = 32, 32, 1024
# Fewer cells than this have no spread to speak of, and may miss the mark by chance.
_LEAST_CELLS = 30
# How many times too large a move must be, and how small a share of the expected marks.
_FAR, _NEXT_TO_NONE = 10, 0.05
_MOST_ROWS, _FEW_FILES, _FEW_BYTES = 1 << 16, 8, 8 << 20


class _FileFaults(NamedTuple):
    is_unmarked: bool = False
    # The columns that move too far, with their least and greatest values.
    overmoved: Mapping[str, tuple[float, float]] = {}


def _checked(plan: Plan) -> list[PlannedColumn]:
    some = (plan.columns[at] for at in spaced_indices(len(plan.columns), _MOST_COLUMNS).tolist())
    return [column for column in some if not (column.pairs or column.holds_times)]


def checked_columns(plan: Plan) -> list[str]:
    """The columns whose range in each file is needed."""
    return [column.name for column in _checked(plan)]


class _FileCheck:
    def __init__(self, dataset: Dataset, plan: Plan) -> None:
        self._dataset, self.by_rows = dataset, scheme_of(plan).works_on_rows
        self._numbers, self._names = _checked(plan), checked_columns(plan)
        self._plan = plan if self.by_rows else replace(plan, columns=tuple(self._numbers))
        self._keyed = keyed_plan(Key(bytes(KEY_BYTES)), self._plan, None)
        self._expected = scheme_of(plan).expected_marks(self._plan)

    def _marked(self, sample: pa.RecordBatch) -> tuple[pa.RecordBatch, bool]:
        """The sample with a mark; and whether it took next to none."""
        marked, totals = mark_batch(self._keyed.bind(columns_of(sample.schema)), sample)
        taken, expected = (
            sum(c.marked for c in totals.counts.values()),
            self._expected * len(sample),
        )
        return marked, expected >= _LEAST_CELLS and taken < _NEXT_TO_NONE * expected

    def _of_values(self, profiles: Mapping[str, Profile], rows: int) -> _FileFaults:
        size = min(_SAMPLE, max([rows, *(profile.rows for profile in profiles.values())]))
        before = np.full((len(self._names), size), np.nan)
        for values, name in zip(before, self._names, strict=True):
            if (profile := profiles.get(name)) and len(profile.sample):
                count = -(-size * profile.finite // profile.rows)
                kept = profile.sample[spaced_indices(len(profile.sample), min(count, size))]
                values[: len(kept)] = kept
        marked, is_unmarked = self._marked(batch_of(self._names, list(map(from_numpy, before))))
        overmoved = {}
        for planned, old, new in zip(self._numbers, before, marked.columns, strict=True):
            finite = np.isfinite(old)
            move = np.abs(floats_of(new)[finite] - old[finite]).max(initial=0)
            stats = describe(profiles[planned.name].sample) if move else None
            if stats and len(stats.body) >= _LEAST_CELLS and stats.scale:
                # The user may have set a wider or a narrower budget than the default.
                is_narrow = _FAR * stats.scale < planned.scale
                if is_narrow and move > _FAR * stats.scale / DEFAULT_M:
                    profile = profiles[planned.name]
                    overmoved[planned.name] = profile.minimum, profile.maximum
        return _FileFaults(is_unmarked, overmoved)

    def _of_rows(self, table: TableFile) -> _FileFaults:
        assert self._plan.row_rules
        names = [*self._plan.row_rules.anchor_columns, *(c.name for c in self._plan.columns)]
        wanted = min(_MOST_ROWS, int(4 * _LEAST_CELLS / self._expected))
        cells = FirstRows(table, wanted).columns(names)
        if len(cells) < len(set(names)) or len(set(map(len, cells.values()))) > 1:
            return _FileFaults()
        try:
            return _FileFaults(self._marked(batch_of(list(cells), list(cells.values())))[1])
        except PlanMismatchError:  # Marking will say so, and more clearly.
            return _FileFaults()

    def faults(self, table: TableFile) -> _FileFaults:
        if self.by_rows:
            return self._of_rows(table)
        names = table.holding_numbers(self._names)
        rows = 0 if names else table.count_rows()
        found = self._of_values(table.quick_sample(lambda _: names, _SAMPLE), rows)
        # A quick sample of sorted rows shows only a part of their spread.
        if names and (found.is_unmarked or found.overmoved):
            return self._of_values(table.profile(names, _SAMPLE, whole=True), rows)
        return found

    @cached_property
    def _ranges(self) -> Floats:
        """For each file and column: the least value, and the greatest."""
        return self._dataset.ranges_by_file(self._names)

    def is_slice(self, number: int, name: str, low: float, high: float) -> bool:
        """Whether the column is sorted across the files, so that each holds a narrow slice."""
        others = np.delete(self._ranges[:, self._names.index(name)], number, axis=0)
        gaps = np.fmax(others[:, 0] - high, low - others[:, 1])
        return bool(0 <= np.nanmin(gaps, initial=np.inf) <= high - low)

    def suspects(self) -> Sequence[int]:
        """The files to examine: all of a few small ones; or those with odd ranges or names."""
        files = self._dataset.listing.tables
        sizes = np.array([entry.size for entry in files])
        is_small = len(files) <= _FEW_FILES and sizes.sum() <= _FEW_BYTES
        # Ranges say nothing of anchors.
        if is_small or (self.by_rows and len(files) <= _MOST_FILES):
            return range(len(files))
        lows, highs = self._ranges[..., 0], self._ranges[..., 1]
        scales, floors = np.array([(c.scale, c.floor) for c in self._numbers]).reshape(-1, 2).T
        is_usual: Array = (highs - lows >= 2 * scales) & (np.maximum(highs, -lows) > 2 * floors)
        uses = Counter(kinds := list(map(kind_of_name, files)))
        odd = np.flatnonzero(~is_usual.all(axis=1) | np.array([uses[k] == 1 for k in kinds]))
        return sorted(odd[np.argsort(-sizes[odd], kind="stable")[:_MOST_FILES]].tolist())


def uneven_file_warnings(dataset: Dataset, plan: Plan) -> Iterator[str]:
    """They hold no figures, so that one which a saved plan holds is known again on the next run."""
    files = [entry.name for entry in dataset.listing.tables]
    if len(files) < 2 or outlook_of(plan) == "hopeless":
        return
    check = _FileCheck(dataset, plan)
    with np.errstate(all="ignore"):
        suspects = check.suspects()
        found = dataset.map_files(check.faults, suspects, check.by_rows)
        faults = dict(zip(suspects, found, strict=True))
        overmoved = [
            (files[number], name)
            for number, own in faults.items()
            for name, (low, high) in own.overmoved.items()
            if not check.is_slice(number, name, low, high)
        ]
    is_nested = plan.columns and plan.columns[0].table
    remedy = "" if is_nested else ", or with --tables if the files are different tables"
    if unmarked := [files[number] for number, own in faults.items() if own.is_unmarked]:
        yield (
            f"next to none of the mark goes into {listed(unmarked)}: the values there are missing,"
            f" or unlike those that the plan was made for. Mark such a file on its own{remedy}"
        )
    if overmoved:
        in_files, columns = (listed(dict.fromkeys(each)) for each in zip(*overmoved, strict=True))
        yield (
            f"in {in_files}, the values of {columns} spread far less than in the whole dataset, and"
            f" move by over {_FAR} times what their own spread would allow. Mark them with a"
            f" smaller --max-shift{remedy}"
        )
