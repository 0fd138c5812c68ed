"""Choose the grids on which to tally each column, and tally it.

No choice here depends on the key, so none can bias the test. The test pays for their number.
"""

import math
from collections.abc import Collection, Iterator
from functools import partial
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from tabwm_fast.arrow.numbers import NumericView, text_columns
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.model.column_stats import ColumnStats, describe, describe_all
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
from tabwm_fast.model.tally import Hint, Tally, sum_tallies, tally_cells
from tabwm_fast.schemes.bins.detection.column_matching import RESEMBLES_WITHIN, distance
from tabwm_fast.schemes.plan import Plan, PlannedColumn, groups_of
from tabwm_fast.storage.location import explain_errors
from tabwm_kernels.method.cells import Cells

# Bounds the tallies held at once, at up to 32 kB each.
_MOST_PROBES, _MOST_LOOKALIKES = 8192, 512
_FULL_SCAN_WIDTHS = 3
_QUICK_SAMPLE = 4096

# The grids on which to tally each column.
Probes = dict[str, list[Grid]]
# The widths to try. Without a plan, it is all the likely ones in any case.
Widths = Literal["planned", "all", "all if stale"]


class PlannedProbes(NamedTuple):
    """The grids that a plan calls for, and what the columns look like."""

    probes: Probes
    described: dict[str, ColumnStats]
    claimed: dict[str, ColumnStats]
    # Some planned column is missing, or no longer looks like itself.
    is_stale: bool


def tally_cell_source(
    source: CellSource, plan: Plan | None, widths: Widths, skipped: Collection[str] = ()
) -> Tally:
    names = [name for name in source.testable() if name not in skipped]
    with_location = bool(plan and groups_of(plan))
    if plan is None:
        return sum_tallies(_search_widths(source, names, {}, with_location), source.hints())
    probes, described, claimed, is_stale = _follow_plan(source, names, plan)
    if widths == "all" or (widths == "all if stale" and is_stale):
        tallies = _search_widths(source, names, probes, with_location)
    else:
        lookalikes = _sample_lookalikes(plan, claimed, probes)
        tallies = chain(lookalikes, _scan(source, probes, described, with_location))
    return sum_tallies(tallies, source.hints())


def tally_numbers(
    source: Source, plan: Plan | None, widths: Widths, skipped: Collection[str] = ()
) -> Tally:
    return source.tally(partial(tally_cell_source, plan=plan, widths=widths, skipped=skipped))


def tally_text(source: Source, plan: Plan | None) -> Tally:
    """Text that cannot be read does not spoil the verdict on the numbers."""
    try:
        with explain_errors("its text was not searched for numbers"):
            texts = NumericView(source, *text_columns(source))
            return tally_numbers(texts, plan, "all") if texts.columns else Tally()
    except TabwmError as error:
        return sum_tallies([], [Hint(str(error))])


def tally_all(source: Source, plan: Plan | None, widths: Widths) -> Tally:
    """Of the numbers, whether they are stored as numbers or as text."""
    if not source.one_pass:
        return tally_numbers(source, plan, widths) + tally_text(source, plan)
    texts, vectors = text_columns(source)
    if texts or vectors:
        source = NumericView(source, source.testable() + texts, vectors)
    return tally_numbers(source, plan, widths)


def _tally(
    name: str,
    cells: Cells,
    grids: list[Grid],
    stats: ColumnStats,
    with_location: bool,
    threads: int = 1,
) -> Tally:
    location_scale = (stats.centre, stats.scale) if with_location and stats.scale else None
    return tally_cells(
        name, cells, list(dict.fromkeys(grids)), stats.tie_chance, threads, location_scale
    )


def _scan(
    source: CellSource, probes: Probes, described: dict[str, ColumnStats], with_location: bool
) -> Iterator[Tally]:
    def work(name: str, cells: Cells) -> Tally:
        return _tally(name, cells, probes[name], described[name], with_location, source.job.threads)

    return (tally for _, tally in source.map_cells(probes, work))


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


def _search_widths(
    source: CellSource, names: list[str], planned: Probes, with_location: bool
) -> Iterator[Tally]:
    """Every width on a sample, and the likeliest on all rows, which finds a diluted mark."""
    if not source.cheap_to_sample:

        def every_width(name: str, cells: Cells) -> Tally:
            stats = describe(profile_cells(cells, _QUICK_SAMPLE, whole=True).sample)
            grids = likely_grids(stats, len(names)) + planned.get(name, [])
            return _tally(name, cells, grids, stats, with_location)

        yield from (tally for _, tally in source.map_cells(names, every_width))
        return
    probes: Probes = {}
    described = {}
    profiles = source.profile(names, sample_size(len(names)), whole=False)
    for name, stats in stats_of(profiles, "f8", source.job).items():
        profile, grids = profiles[name], likely_grids(stats, len(names))
        in_full = grids[:_FULL_SCAN_WIDTHS] + planned.get(name, [])
        grids = [grid for grid in grids if grid not in in_full]
        if profile.complete:
            grids = in_full + grids
        elif in_full:
            probes[name], described[name] = in_full, stats._replace(body=np.empty(0))
        yield _tally(name, Cells(profile.sample.view(np.uint8)), grids, stats, with_location)
    yield from _scan(source, probes, described, with_location)


def _quick_stats(source: CellSource, names: Collection[str]) -> dict[str, ColumnStats]:
    size = min(_QUICK_SAMPLE, sample_size(len(names)) // 4)
    profiles = source.profile(names, size, whole=False) if names else {}
    return stats_of(profiles, None, source.job)


def _unit_change(planned: PlannedColumn, stats: ColumnStats) -> int:
    """The power of ten by which a column seems to have been multiplied."""
    if not (stats.scale and planned.scale):
        return 0
    return round(math.log10(stats.scale) - math.log10(planned.scale))


def _grids_for(planned: PlannedColumn, stats: ColumnStats) -> list[Grid]:
    change = _unit_change(planned, stats)
    width = in_other_unit(planned.width, change)
    if not (change and is_ladder_grid(planned.grid) and MIN_WIDTH <= width <= MAX_WIDTH):
        return [planned.grid]
    return [planned.grid, grid_of_width(width)]


def _location_scales(described: list[ColumnStats]) -> np.ndarray:
    return np.array([[stats.centre for stats in described], [stats.scale for stats in described]])


def _follow_plan(source: CellSource, names: list[str], plan: Plan) -> PlannedProbes:
    """Each planned column under its own name; and if that fails or looks wrong, under others."""
    by_fold: dict[str, list[str]] = {}
    for name in names:
        by_fold.setdefault(fold(name), []).append(name)
    namesakes = [by_fold.get(fold(planned.name), []) for planned in plan.columns]
    described = _quick_stats(source, dict.fromkeys(name for group in namesakes for name in group))
    probes: Probes = {}
    claimed: dict[str, ColumnStats] = {}
    lost, is_stale = [], False
    for planned, group in zip(plan.columns, namesakes, strict=True):
        for name in group:
            probes.setdefault(name, []).extend(_grids_for(planned, described[name]))
        distances = distance(planned, _location_scales([described[name] for name in group]))
        resembles = bool(np.any(distances < RESEMBLES_WITHIN))
        is_stale |= not resembles
        # A name that is a number is only a position, which proves nothing.
        if resembles and not planned.name.isdecimal():
            claimed |= {name: described[name] for name in group}
        else:
            lost.append(planned)
    if lost:
        others = [name for name in names if name not in claimed]
        described |= _quick_stats(source, [name for name in others if name not in described])
        _probe_others(lost, {name: described[name] for name in others}, probes)
    return PlannedProbes(probes, described, claimed, is_stale)


def _sample_lookalikes(
    plan: Plan, claimed: dict[str, ColumnStats], probes: Probes
) -> Iterator[Tally]:
    """Columns that look alike may have swapped names. Their samples are at hand to tell."""
    if len({planned.grid for planned in plan.columns}) * len(claimed) > _MOST_LOOKALIKES:
        return
    names, location_scale = list(claimed), _location_scales(list(claimed.values()))
    extra: dict[str, dict[Grid, None]] = {}
    for planned in plan.columns:
        for position in np.flatnonzero(
            distance(planned, location_scale) < RESEMBLES_WITHIN
        ).tolist():
            if planned.grid not in probes[names[position]]:
                extra.setdefault(names[position], {})[planned.grid] = None
    for name, grids in extra.items():
        stats = claimed[name]
        yield tally_cells(name, Cells(stats.body.view(np.uint8)), list(grids), stats.tie_chance)


def _probe_others(
    lost: list[PlannedColumn], others: dict[str, ColumnStats], probes: Probes
) -> None:
    names, location_scale = list(others), _location_scales(list(others.values()))
    distinct = {planned.grid: planned for planned in lost}
    try_all = len(distinct) * len(others) <= max(_MOST_PROBES, 2 * len(others))
    for planned in distinct.values() if try_all else lost:
        most = min(len(others), len(others) if try_all else max(2, _MOST_PROBES // len(lost)))
        nearest = (
            np.argpartition(distance(planned, location_scale), most - 1)[:most] if most else ()
        )
        for position in sorted(nearest):
            name = names[position]
            probes.setdefault(name, []).extend(_grids_for(planned, others[name]))


def holding_numbers(source: Source, but: Collection[str] = ()) -> dict[str, bool]:
    """Each such column, and whether its numbers are text."""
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
