"""Choose the grids on which to tally each column, and tally it.

No choice here depends on the key, so none can bias the test. `evidence` pays for their number.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from tabwm_fast.detection.likeness import RESEMBLES_WITHIN, distance
from tabwm_fast.job import Job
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
from tabwm_fast.model.plan import Plan, PlannedColumn, groups_of
from tabwm_fast.model.profile import Profile, profile_cells, sample_size
from tabwm_fast.model.shape import Shape, describe, describe_all
from tabwm_fast.model.source import CellSource
from tabwm_fast.model.tally import Tally, tally_cells, total
from tabwm_kernels.method.cells import Cells

# Bounds the tallies held at once, at up to 32 kB each.
_MOST_PROBES, _MOST_LOOKALIKES = 8192, 512
_FULL_SCAN_WIDTHS = 3
_GLIMPSE = 4096

Probes = dict[str, list[Grid]]


def tally_source(source: CellSource, plan: Plan | None) -> Tally:
    names = source.testable()
    tallies = _search_widths(source, names) if plan is None else _follow_plan(source, names, plan)
    return total([total(tallies)], source.hints())


def _scan(
    source: CellSource, probes: Probes, shapes: dict[str, Shape], with_looks: bool = False
) -> Iterator[Tally]:
    def work(name: str, cells: Cells) -> Tally:
        shape = shapes[name]
        looks = (shape.centre, shape.scale) if with_looks and shape.scale else None
        return tally_cells(name, cells, probes[name], shape.tie_chance, source.job.threads, looks)

    return (tally for _, tally in source.map_cells(probes, work))


def _shapes_of(profiles: dict[str, Profile], dtype: str | None, job: Job) -> dict[str, Shape]:
    samples = [profile.sample for profile in profiles.values()]
    return dict(zip(profiles, describe_all(samples, [dtype] * len(samples), job), strict=True))


def _likely_grids(shape: Shape, columns: int) -> list[Grid]:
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


def _search_widths(source: CellSource, names: list[str]) -> Iterator[Tally]:
    """Every width on a sample, and the likeliest on all rows, which finds a diluted mark."""
    if not source.cheap_to_sample:

        def every_width(name: str, cells: Cells) -> Tally:
            shape = describe(profile_cells(cells, _GLIMPSE, whole=True).sample)
            return tally_cells(name, cells, _likely_grids(shape, len(names)), shape.tie_chance)

        yield from (tally for _, tally in source.map_cells(names, every_width))
        return
    probes: Probes = {}
    shapes = {}
    profiles = source.profile(names, sample_size(len(names)), whole=False)
    for name, shape in _shapes_of(profiles, "f8", source.job).items():
        profile, grids = profiles[name], _likely_grids(shape, len(names))
        if grids and not profile.complete:
            probes[name], grids = grids[:_FULL_SCAN_WIDTHS], grids[_FULL_SCAN_WIDTHS:]
            shapes[name] = shape._replace(body=np.empty(0))
        yield tally_cells(name, Cells(profile.sample.view(np.uint8)), grids, shape.tie_chance)
    yield from _scan(source, probes, shapes)


def _glimpse(source: CellSource, names: Collection[str]) -> dict[str, Shape]:
    size = min(_GLIMPSE, sample_size(len(names)) // 4)
    profiles = source.profile(names, size, whole=False) if names else {}
    return _shapes_of(profiles, None, source.job)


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


def _follow_plan(source: CellSource, names: list[str], plan: Plan) -> Iterator[Tally]:
    """Each planned column under its own name; and if that fails or looks wrong, under others."""
    by_fold: dict[str, list[str]] = {}
    for name in names:
        by_fold.setdefault(fold(name), []).append(name)
    namesakes = [by_fold.get(fold(planned.name), []) for planned in plan.columns]
    shapes = _glimpse(source, dict.fromkeys(name for group in namesakes for name in group))
    probes: Probes = {}
    claimed: dict[str, Shape] = {}
    lost = []
    for planned, group in zip(plan.columns, namesakes, strict=True):
        for name in group:
            probes.setdefault(name, []).extend(_grids_for(planned, shapes[name]))
        distances = distance(planned, _looks([shapes[name] for name in group]))
        # A name that is a number is only a position, which proves nothing.
        if np.any(distances < RESEMBLES_WITHIN) and not planned.name.isdecimal():
            claimed |= {name: shapes[name] for name in group}
        else:
            lost.append(planned)
    if lost:
        others = [name for name in names if name not in claimed]
        shapes |= _glimpse(source, [name for name in others if name not in shapes])
        _probe_others(lost, {name: shapes[name] for name in others}, probes)
    yield from _sample_lookalikes(plan, claimed, probes)
    probes = {name: list(dict.fromkeys(grids)) for name, grids in probes.items()}
    yield from _scan(source, probes, shapes, with_looks=bool(groups_of(plan)))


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
