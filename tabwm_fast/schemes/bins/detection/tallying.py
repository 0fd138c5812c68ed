"""Choose the grids on which to tally each column, and tally it.

No choice depends on a key that is still to be tested, so none can bias the test.
"""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.numbers import NumericView, text_columns
from tabwm_fast.errors import DamagedError, TabwmError
from tabwm_fast.job import Job
from tabwm_fast.model.column_stats import ColumnStats, describe, describe_all, in_tasks
from tabwm_fast.model.grid import (
    DEFAULT_M,
    MAX_WIDTH,
    MIN_WIDTH,
    Grid,
    grid_of_width,
    in_other_unit,
    is_ladder_grid,
    ladder_grid,
    rung_at_most,
)
from tabwm_fast.model.key import fold
from tabwm_fast.model.sampling import Profile, profile_cells, sample_size
from tabwm_fast.model.source import CellSource, Source
from tabwm_fast.model.tally import Counting, Hint, Tally, part_of, sum_tallies, tally_cells
from tabwm_fast.schemes.bins.detection.column_matching import RESEMBLES_WITHIN, distance
from tabwm_fast.schemes.plan import Plan, PlannedColumn, groups_of, with_bands_split
from tabwm_fast.storage.location import explain_errors
from tabwm_kernels.arrays import Floats
from tabwm_kernels.method.cells import AnyCells, CellRuns, Cells

# Bounds the tallies held at once, at up to 32 kB each.
_MOST_PROBES, _MOST_LOOKALIKES = 8192, 512
_FULL_SCAN_WIDTHS, _VALUES_IN_A_TASK = 3, 1 << 17
_QUICK_SAMPLE, _COLUMNS_LOOKED_AT = 4096, 4

# The grids on which to tally each column.
Probes = dict[str, list[Grid]]
# The widths to try. Without a plan, it is all the likely ones in any case.
Widths = Literal["planned", "all", "all if stale"]


class _Begun(NamedTuple):
    """A tally so far, and how each column is still to be counted over all its rows."""

    tally: Tally
    rest: dict[str, Counting]


def _tally_samples(profiles: dict[str, Profile], columns: dict[str, Counting], job: Job) -> Tally:
    names = list(columns)
    samples = [profiles[name].sample for name in names]

    def count(some: slice) -> Tally:
        return sum_tallies(
            tally_cells(name, Cells(sample.view(np.uint8)), *columns[name])
            for name, sample in zip(names[some], samples[some], strict=True)
        )

    return sum_tallies(job.map(count, in_tasks(samples, _VALUES_IN_A_TASK)))


class _Tallier:
    """Tallies one table that this process reads itself."""

    def __init__(self, source: CellSource, plan: Plan | None, skipped: Collection[str]) -> None:
        self._source, self._has_groups = source, bool(plan and groups_of(plan))
        self._names = [name for name in source.testable() if name not in skipped]
        # The grids that the plan calls for in each column; and the statistics of quick samples.
        self._probes: Probes = {}
        self._stats: dict[str, ColumnStats] = {}
        # The columns that have a planned name, and resemble the column that was planned.
        self._recognised: dict[str, PlannedColumn] = {}

    def _counting(self, grids: list[Grid], stats: ColumnStats) -> Counting:
        location_scale = (stats.centre, stats.scale) if self._has_groups and stats.scale else None
        return Counting(list(dict.fromkeys(grids)), stats.tie_chance, location_scale)

    def on_likely_widths(self) -> _Begun:
        """Every width on a sample, and the likeliest on all rows, which finds a diluted mark."""
        source, names, planned = self._source, self._names, self._probes
        if not source.cheap_to_sample:

            def every_width(name: str, cells: AnyCells) -> Tally:
                cells = cells.joined() if isinstance(cells, CellRuns) else cells
                stats = describe(profile_cells(cells, _QUICK_SAMPLE, whole=True).sample)
                grids = likely_grids(stats, len(names)) + planned.get(name, [])
                return tally_cells(name, cells, *self._counting(grids, stats))

            return _Begun(sum_tallies(own for _, own in source.map_cells(names, every_width)), {})
        on_sample, rest = {}, {}
        profiles = source.profile(names, sample_size(len(names)), whole=False)
        for name, stats in stats_of(profiles, "f8", source.job).items():
            profile, grids = profiles[name], likely_grids(stats, len(names))
            in_full = grids[:_FULL_SCAN_WIDTHS] + planned.get(name, [])
            grids = [grid for grid in grids if grid not in in_full]
            if profile.complete:
                grids = in_full + grids
            elif in_full:
                rest[name] = self._counting(in_full, stats)
            on_sample[name] = self._counting(grids, stats)
        return _Begun(_tally_samples(profiles, on_sample, source.job), rest)

    def _sample(self, names: Collection[str]) -> None:
        if names:
            size = min(_QUICK_SAMPLE, sample_size(len(names)) // 4)
            profiles = self._source.profile(names, size, whole=False)
            self._stats |= stats_of(profiles, None, self._source.job)

    def _probe(self, name: str, planned: PlannedColumn) -> None:
        self._probes.setdefault(name, []).extend(_grids_for(planned, self._stats[name]))

    def follow(self, plan: Plan) -> bool:
        """Choose the grids. Returns whether some planned column is missing, or looks different."""
        plan = with_bands_split(plan)
        by_fold: dict[str, list[str]] = {}
        for name in self._names:
            by_fold.setdefault(fold(name), []).append(name)
        namesakes = [by_fold.get(fold(planned.name), []) for planned in plan.columns]
        self._sample(dict.fromkeys(name for group in namesakes for name in group))
        lost, is_stale = [], False
        for planned, group in zip(plan.columns, namesakes, strict=True):
            for name in group:
                self._probe(name, planned)
            resembles = bool(np.any(distance(planned, self._measures(group)) < RESEMBLES_WITHIN))
            is_stale |= not resembles
            # A name that is a number is only a position, which proves nothing.
            if resembles and not planned.name.isdecimal():
                # A column's own grid comes before those of its bands.
                for name in group:
                    self._recognised.setdefault(name, planned)
            else:
                lost.append(planned)
        if lost:
            self._seek_under_other_names(lost)
        return is_stale

    def _measures(self, names: list[str]) -> np.ndarray:
        described = [self._stats[name] for name in names]
        return np.array([[each.centre for each in described], [each.scale for each in described]])

    def _seek_under_other_names(self, lost: list[PlannedColumn]) -> None:
        names = list(dict.fromkeys(name for name in self._names if name not in self._recognised))
        self._sample([name for name in names if name not in self._stats])
        distinct, measures = {planned.grid: planned for planned in lost}, self._measures(names)
        try_all = len(distinct) * len(names) <= max(_MOST_PROBES, 2 * len(names))
        most = min(len(names), len(names) if try_all else max(2, _MOST_PROBES // len(lost)))
        for planned in distinct.values() if try_all else lost:
            nearest = np.argpartition(distance(planned, measures), most - 1)[:most] if most else ()
            for position in sorted(nearest):
                self._probe(names[position], planned)

    def on_planned_widths(self, plan: Plan) -> _Begun:
        """Similar columns may have swapped names, so their samples get each other's grids too."""
        plan, names, tally = with_bands_split(plan), list(self._recognised), Tally()
        extra: dict[str, dict[Grid, None]] = {}
        if len({planned.grid for planned in plan.columns}) * len(names) <= _MOST_LOOKALIKES:
            measures = self._measures(names)
            for planned in plan.columns:
                for at in np.flatnonzero(distance(planned, measures) < RESEMBLES_WITHIN).tolist():
                    if planned.grid not in self._probes[names[at]]:
                        extra.setdefault(names[at], {})[planned.grid] = None
        for name, grids in extra.items():
            body, tie_chance = self._stats[name].body, self._stats[name].tie_chance
            tally += tally_cells(name, Cells(body.view(np.uint8)), list(grids), tie_chance)
        probes = self._probes.items()
        return _Begun(tally, {name: self._counting(own, self._stats[name]) for name, own in probes})

    def looks_unmarked(self) -> bool:
        """A guess without the key, from the samples of a few planned columns."""
        some = list(self._recognised.items())[:_COLUMNS_LOOKED_AT]
        return bool(some) and all(_fills_red_bins(self._stats[n].body, own) for n, own in some)


def _fills_red_bins(ordered: Floats, planned: PlannedColumn) -> bool:
    """Whether both bins are in use in over a third of the pairs that hold several values.

    Without ties, that is so in half of them or more by chance, and in next to none under a mark.
    """
    with np.errstate(all="ignore"):
        bins = np.floor((ordered[np.abs(ordered) > planned.floor] - planned.origin) / planned.width)
        _, firsts, counts = np.unique(np.floor(bins / 2), return_index=True, return_counts=True)
    in_both = np.count_nonzero(bins[firsts] != bins[firsts + counts - 1])
    return bool(3 * in_both > np.count_nonzero(counts > 1))


def tally_on_grids(source: CellSource, grids: Mapping[str, Collection[Grid]]) -> Tally:
    """Count all the rows of each of these columns on its grids."""

    def count(name: str, cells: AnyCells) -> Tally:
        return tally_cells(name, cells, list(grids[name]), 0.0, threads=source.job.threads)

    return sum_tallies(own for _, own in source.map_cells(grids, count)) if grids else Tally()


def _finished(source: CellSource, *begun: _Begun) -> list[Tally]:
    """Count the rest of each tally, in one pass over all the rows."""
    grids: dict[str, dict[Grid, None]] = {}
    for name, counting in chain.from_iterable(each.rest.items() for each in begun):
        grids.setdefault(name, {}).update(dict.fromkeys(counting.grids))
    counted = tally_on_grids(source, grids)
    return [sum_tallies([own, part_of(counted, rest)], source.hints()) for own, rest in begun]


def tally_numbers(
    source: Source, plan: Plan | None, widths: Widths, skipped: Collection[str] = ()
) -> Tally:
    def count(part: CellSource) -> Tally:
        tallier = _Tallier(part, plan, skipped)
        is_stale = plan is not None and tallier.follow(plan)
        if plan is None or widths == "all" or (widths == "all if stale" and is_stale):
            return _finished(part, tallier.on_likely_widths())[0]
        return _finished(part, tallier.on_planned_widths(plan))[0]

    return source.tally(count)


def tally_planned(source: Source, plan: Plan | None) -> list[Tally]:
    """The tally on the planned widths. If the table looks unmarked, also that for the key alone.

    That one would be needed next, and would read the same columns again. Each is just what
    `tally_numbers` would give, so a wrong guess costs only time.
    """
    if not (plan and isinstance(source, CellSource) and source.cheap_to_sample):
        return [tally_numbers(source, plan, "planned")]
    (tallier := _Tallier(source, plan, ())).follow(plan)
    planned = tallier.on_planned_widths(plan)
    if tallier.looks_unmarked():
        # A column outside the plan that cannot be read must not hide a mark that the plan finds.
        with suppress(DamagedError, pa.ArrowException, OSError):
            return _finished(source, planned, _Tallier(source, None, ()).on_likely_widths())
    return _finished(source, planned)


def tally_text(source: Source, plan: Plan | None) -> Tally:
    """Tally numbers stored as text. Text that cannot be read gives a hint, not an error."""
    try:
        with explain_errors("its text was not searched for numbers"):
            texts = NumericView(source, *text_columns(source))
            return tally_numbers(texts, plan, "all") if texts.columns else Tally()
    except TabwmError as error:
        return sum_tallies([], [Hint(str(error))])


def tally_all(source: Source, plan: Plan | None, widths: Widths) -> Tally:
    """Tally all the numbers, whether they are stored as numbers or as text."""
    if not source.one_pass:
        return tally_numbers(source, plan, widths) + tally_text(source, plan)
    texts, vectors = text_columns(source)
    if texts or vectors:
        source = NumericView(source, source.testable() + texts, vectors)
    return tally_numbers(source, plan, widths)


def stats_of(profiles: dict[str, Profile], dtype: str | None, job: Job) -> dict[str, ColumnStats]:
    samples = [profile.sample for profile in profiles.values()]
    return dict(zip(profiles, describe_all(samples, [dtype] * len(samples), job), strict=True))


def likely_grids(stats: ColumnStats, columns: int) -> list[Grid]:
    """The ladder's widths that could carry a mark, nearest to the default first."""
    if not len(stats.body):
        return []
    scale = stats.scale or stats.typical_size
    step = 0.0 if stats.decimals is None else 1 / 10**stats.decimals
    finest = rung_at_most(max(step, scale * 1e-9, stats.typical_size * 2.0**-48))
    # Tied to the values' size, not their spread: one batch of sorted data spreads very little.
    widest = rung_at_most(stats.large_size / 4)
    default = rung_at_most(max(step, (scale / DEFAULT_M + step) / 2))
    rungs = sorted(range(finest, widest + 1), key=lambda rung: abs(rung - default))
    grids = list(map(ladder_grid, rungs[: max(_FULL_SCAN_WIDTHS, _MOST_PROBES // columns)]))
    # One step is a width too, where it is a tick such as 0.25, or is finer than those above.
    for own in filter(None, (stats.step, *stats.usual_steps)):
        rung = rung_at_most(own.size)
        if (grid := grid_of_width(own.size)) != ladder_grid(rung) or rung < finest:
            grids.insert(_FULL_SCAN_WIDTHS - 1 if rung >= default - 4 else len(grids), grid)
    return grids


def _grids_for(planned: PlannedColumn, stats: ColumnStats) -> list[Grid]:
    """The planned grid; and that grid in another unit, if the column's scale suggests one."""
    has_scales = stats.scale and planned.scale
    change = round(math.log10(stats.scale) - math.log10(planned.scale)) if has_scales else 0
    width = in_other_unit(planned.width, change)
    if not (change and is_ladder_grid(planned.grid) and MIN_WIDTH <= width <= MAX_WIDTH):
        return [planned.grid]
    return [planned.grid, grid_of_width(width)]


def holding_numbers(source: Source, but: Collection[str] = ()) -> dict[str, bool]:
    """The columns that hold numbers, and for each whether they are stored as text."""
    numeric = dict.fromkeys((column.name for column in source.columns if column.number), False)
    every = numeric | dict.fromkeys(text_columns(source).numbers, True)
    return {name: is_text for name, is_text in every.items() if name not in but}


def sampled_stats(source: Source, columns: dict[str, bool], whole: bool) -> dict[str, ColumnStats]:
    texts = [name for name, is_text in columns.items() if is_text]
    numeric = [name for name, is_text in columns.items() if not is_text]
    profiles: dict[str, Profile] = {}
    for table, names in ((source, numeric), (NumericView(source, texts), texts)):
        if names:
            profiles |= table.profile(names, sample_size(len(columns)), whole)
    return stats_of(profiles, "f8", source.job)
