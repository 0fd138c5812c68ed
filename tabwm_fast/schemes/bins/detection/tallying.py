"""Choose the grids on which to tally each column, and tally it.

No choice here depends on the key, so none can bias the test. `scoring` pays for their number.
"""

import math
from collections.abc import Collection, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from tabwm_fast.arrow.numbers import AsNumbers, numbers_as_text
from tabwm_fast.job import Job
from tabwm_fast.model.column_stats import Shape, describe, describe_all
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
from tabwm_fast.model.tally import Tally, tally_cells, total
from tabwm_fast.schemes.bins.detection.column_matching import RESEMBLES_WITHIN, distance
from tabwm_fast.schemes.plan import Plan, PlannedColumn, groups_of
from tabwm_kernels.method.cells import Cells

# Bounds the tallies held at once, at up to 32 kB each.
_MOST_PROBES, _MOST_LOOKALIKES = 8192, 512
_FULL_SCAN_WIDTHS = 3
_GLIMPSE = 4096

Probes = dict[str, list[Grid]]


class Planned(NamedTuple):
    """The grids that a plan calls for, and what the columns look like."""

    probes: Probes
    shapes: dict[str, Shape]
    claimed: dict[str, Shape]
    # Some planned column is missing, or no longer looks like itself.
    is_stale: bool


def tally_source(
    source: CellSource, plan: Plan | None, widely: bool | None = False, but: Collection[str] = ()
) -> Tally:
    """`widely` adds the widths that the key alone tries. None does so if the plan seems stale."""
    names = [name for name in source.testable() if name not in but]
    with_looks = bool(plan and groups_of(plan))
    if plan is None:
        return total(_search_widths(source, names, {}, with_looks), source.hints())
    probes, shapes, claimed, is_stale = _follow_plan(source, names, plan)
    if widely or (widely is None and is_stale):
        tallies = _search_widths(source, names, probes, with_looks)
    else:
        lookalikes = _sample_lookalikes(plan, claimed, probes)
        tallies = chain(lookalikes, _scan(source, probes, shapes, with_looks))
    return total(tallies, source.hints())


def _tally(
    name: str, cells: Cells, grids: list[Grid], shape: Shape, with_looks: bool, threads: int = 1
) -> Tally:
    looks = (shape.centre, shape.scale) if with_looks and shape.scale else None
    return tally_cells(name, cells, list(dict.fromkeys(grids)), shape.tie_chance, threads, looks)


def _scan(
    source: CellSource, probes: Probes, shapes: dict[str, Shape], with_looks: bool
) -> Iterator[Tally]:
    def work(name: str, cells: Cells) -> Tally:
        return _tally(name, cells, probes[name], shapes[name], with_looks, source.job.threads)

    return (tally for _, tally in source.map_cells(probes, work))


def shapes_of(profiles: dict[str, Profile], dtype: str | None, job: Job) -> dict[str, Shape]:
    samples = [profile.sample for profile in profiles.values()]
    return dict(zip(profiles, describe_all(samples, [dtype] * len(samples), job), strict=True))


def likely_grids(shape: Shape, columns: int) -> list[Grid]:
    """The ladder's widths that could carry a mark, nearest to the default first."""
    if not len(shape.body):
        return []
    scale = shape.scale or shape.typical_size
    step = 0.0 if shape.decimals is None else 1 / 10**shape.decimals
    finest = rung_at_most(max(step, scale * 1e-9, shape.typical_size * 2.0**-48))
    # Tied to the values' size, not their spread: one batch of sorted data spreads very little.
    widest = rung_at_most(shape.large_size / 4)
    default = rung_at_most(max(step, (scale / DEFAULT_M + step) / 2))
    rungs = sorted(range(finest, widest + 1), key=lambda rung: abs(rung - default))
    grids = list(map(ladder_grid, rungs[: max(_FULL_SCAN_WIDTHS, _MOST_PROBES // columns)]))
    # One step is a width too, where it is a tick such as 0.25, or is finer than those above.
    for own in filter(None, (shape.step, *shape.usual_steps)):
        rung = rung_at_most(own.size)
        if (grid := grid_of_width(own.size)) != ladder_grid(rung) or rung < finest:
            grids.insert(_FULL_SCAN_WIDTHS - 1 if rung >= default - 4 else len(grids), grid)
    return grids


def _search_widths(
    source: CellSource, names: list[str], planned: Probes, with_looks: bool
) -> Iterator[Tally]:
    """Every width on a sample, and the likeliest on all rows, which finds a diluted mark."""
    if not source.cheap_to_sample:

        def every_width(name: str, cells: Cells) -> Tally:
            shape = describe(profile_cells(cells, _GLIMPSE, whole=True).sample)
            grids = likely_grids(shape, len(names)) + planned.get(name, [])
            return _tally(name, cells, grids, shape, with_looks)

        yield from (tally for _, tally in source.map_cells(names, every_width))
        return
    probes: Probes = {}
    shapes = {}
    profiles = source.profile(names, sample_size(len(names)), whole=False)
    for name, shape in shapes_of(profiles, "f8", source.job).items():
        profile, grids = profiles[name], likely_grids(shape, len(names))
        in_full = grids[:_FULL_SCAN_WIDTHS] + planned.get(name, [])
        grids = [grid for grid in grids if grid not in in_full]
        if profile.complete:
            grids = in_full + grids
        elif in_full:
            probes[name], shapes[name] = in_full, shape._replace(body=np.empty(0))
        yield _tally(name, Cells(profile.sample.view(np.uint8)), grids, shape, with_looks)
    yield from _scan(source, probes, shapes, with_looks)


def _glimpse(source: CellSource, names: Collection[str]) -> dict[str, Shape]:
    size = min(_GLIMPSE, sample_size(len(names)) // 4)
    profiles = source.profile(names, size, whole=False) if names else {}
    return shapes_of(profiles, None, source.job)


def _unit_change(planned: PlannedColumn, shape: Shape) -> int:
    """The power of ten by which a column seems to have been multiplied."""
    if not (shape.scale and planned.scale):
        return 0
    return round(math.log10(shape.scale) - math.log10(planned.scale))


def _grids_for(planned: PlannedColumn, shape: Shape) -> list[Grid]:
    change = _unit_change(planned, shape)
    width = in_other_unit(planned.width, change)
    if not (change and is_ladder_grid(planned.grid) and MIN_WIDTH <= width <= MAX_WIDTH):
        return [planned.grid]
    return [planned.grid, grid_of_width(width)]


def _looks(shapes: list[Shape]) -> np.ndarray:
    return np.array([[shape.centre for shape in shapes], [shape.scale for shape in shapes]])


def _follow_plan(source: CellSource, names: list[str], plan: Plan) -> Planned:
    """Each planned column under its own name; and if that fails or looks wrong, under others."""
    by_fold: dict[str, list[str]] = {}
    for name in names:
        by_fold.setdefault(fold(name), []).append(name)
    namesakes = [by_fold.get(fold(planned.name), []) for planned in plan.columns]
    shapes = _glimpse(source, dict.fromkeys(name for group in namesakes for name in group))
    probes: Probes = {}
    claimed: dict[str, Shape] = {}
    lost, is_stale = [], False
    for planned, group in zip(plan.columns, namesakes, strict=True):
        for name in group:
            probes.setdefault(name, []).extend(_grids_for(planned, shapes[name]))
        distances = distance(planned, _looks([shapes[name] for name in group]))
        resembles = bool(np.any(distances < RESEMBLES_WITHIN))
        is_stale |= not resembles
        # A name that is a number is only a position, which proves nothing.
        if resembles and not planned.name.isdecimal():
            claimed |= {name: shapes[name] for name in group}
        else:
            lost.append(planned)
    if lost:
        others = [name for name in names if name not in claimed]
        shapes |= _glimpse(source, [name for name in others if name not in shapes])
        _probe_others(lost, {name: shapes[name] for name in others}, probes)
    return Planned(probes, shapes, claimed, is_stale)


def _sample_lookalikes(plan: Plan, claimed: dict[str, Shape], probes: Probes) -> Iterator[Tally]:
    """Columns that look alike may have swapped names. Their samples are at hand to tell."""
    if len({planned.grid for planned in plan.columns}) * len(claimed) > _MOST_LOOKALIKES:
        return
    names, looks = list(claimed), _looks(list(claimed.values()))
    extra: dict[str, dict[Grid, None]] = {}
    for planned in plan.columns:
        for position in np.flatnonzero(distance(planned, looks) < RESEMBLES_WITHIN).tolist():
            if planned.grid not in probes[names[position]]:
                extra.setdefault(names[position], {})[planned.grid] = None
    for name, grids in extra.items():
        shape = claimed[name]
        yield tally_cells(name, Cells(shape.body.view(np.uint8)), list(grids), shape.tie_chance)


def _probe_others(lost: list[PlannedColumn], others: dict[str, Shape], probes: Probes) -> None:
    names, looks = list(others), _looks(list(others.values()))
    distinct = {planned.grid: planned for planned in lost}
    try_all = len(distinct) * len(others) <= max(_MOST_PROBES, 2 * len(others))
    for planned in distinct.values() if try_all else lost:
        most = min(len(others), len(others) if try_all else max(2, _MOST_PROBES // len(lost)))
        nearest = np.argpartition(distance(planned, looks), most - 1)[:most] if most else ()
        for position in sorted(nearest):
            name = names[position]
            probes.setdefault(name, []).extend(_grids_for(planned, others[name]))


def holding_numbers(source: Source, but: Collection[str] = ()) -> dict[str, bool]:
    """Each such column, and whether its numbers are text."""
    numeric = dict.fromkeys((column.name for column in source.columns if column.number), False)
    every = numeric | dict.fromkeys(numbers_as_text(source), True)
    return {name: is_text for name, is_text in every.items() if name not in but}


def sampled_shapes(source: Source, columns: dict[str, bool], whole: bool) -> dict[str, Shape]:
    texts = [name for name, is_text in columns.items() if is_text]
    numeric = [name for name, is_text in columns.items() if not is_text]
    profiles: dict[str, Profile] = {}
    for table, names in ((source, numeric), (AsNumbers(source, texts), texts)):
        if names:
            profiles |= table.profile(names, sample_size(len(columns)), whole)
    return shapes_of(profiles, "f8", source.job)
