"""Give small values narrower bins: a band for each power of ten below a column's floor."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tabwm_fast.errors import listed
from tabwm_fast.model.column_stats import ColumnInfo
from tabwm_fast.model.grid import MIN_WIDTH, rung_at_most, rung_width
from tabwm_fast.model.source import NumberType
from tabwm_fast.model.step import spacing_at
from tabwm_fast.schemes.bins.planning.budgets import has_room
from tabwm_fast.schemes.bins.planning.grids import clear_of_steps, longest_redraw, widest_grid
from tabwm_fast.schemes.bins.planning.proof import PlannedGroup
from tabwm_fast.schemes.bins.planning.related_columns import could_break, find_relations
from tabwm_fast.schemes.plan import MOST_BANDS, Band, PlannedColumn, split_bands
from tabwm_fast.schemes.series import RowGroups, groups_where
from tabwm_fast.schemes.survey import Survey
from tabwm_kernels.arrays import Array, Floats

# A move in a band is at least this many powers of ten smaller than its value.
_DECADES = 3
# A bell curve around zero has up to 8% of its values under the floor, and needs no bands.
_LARGE_SHARE = 0.1
# With a smaller share below it, a band is the last.
_NEGLIGIBLE = 0.003
_LEAST_SMALL_VALUES, _MOST_COLUMNS_SEARCHED = 30, 64


def _share_up_to(size: float, info: ColumnInfo) -> float:
    return len(info.stats.body_up_to(size)) / len(info.stats.body)


def _band_below(ceiling: float, planned: PlannedColumn, dtype: str) -> Band | None:
    """None where the column's step or its type leaves no room for so small a move."""
    step = planned.step
    decade = rung_at_most(math.nextafter(ceiling, 0)) // 3
    budget = max(rung_width(3 * (decade - _DECADES)), step.size if step else 0.0)
    rounding = 0.0 if dtype == "f8" else 2 * spacing_at(ceiling, dtype)
    if budget < 10 * MIN_WIDTH or budget < 4 * rounding:
        return None
    grid = widest_grid(budget, step)
    max_move = longest_redraw(grid.width, step) if planned.group is None else grid.width
    if step:
        max_move = min(max_move + rounding, max(budget, step.size + rounding))
    floor = max(rung_width(3 * decade), float(f"{10**_DECADES * max_move:.12g}"))
    return Band(floor, max_move, grid.origin, grid.width) if floor < ceiling else None


def _bands_for(part: PlannedGroup) -> tuple[Band, ...]:
    planned, info, bands = part.columns[0], part.info, list[Band]()
    ceiling, dtype = planned.floor, min(each.number.float_dtype for each in info)
    while len(bands) < MOST_BANDS and max(_share_up_to(ceiling, i) for i in info) > _NEGLIGIBLE:
        if not (band := _band_below(ceiling, planned, dtype)):
            break
        bands.append(band)
        ceiling = band.floor
    return tuple(bands)


def can_move(planned: PlannedColumn, number: NumberType, values: Floats) -> Array:
    """For each value, whether its size and its steps let it take the mark, in any band."""
    result = np.zeros(len(values), bool)
    for band in split_bands(planned):
        own = (np.abs(values) > band.floor) & (np.abs(values) <= band.ceiling)
        own &= has_room(values, band.digits, band.width)
        if band.group is not None:
            own &= clear_of_steps(values, band.kept_steps, band.grid)
        for kept in band.kept_steps:
            if kept.size > band.width:
                own &= ~kept.holds(values, number.float_dtype, number.step_tolerance)
        result |= own
    return result


def _end_above_relations(
    survey: Survey, marked: list[PlannedGroup], bands: dict[int, tuple[Band, ...]]
) -> None:
    """Cut each group's bands short where they would break an order with a column outside it.

    Columns were bound for what their large values need, and two may meet only in the small ones.
    """
    group_of = {column.name: at for at in bands for column in marked[at].columns}
    own = [bands[group_of[name]] if name in group_of else () for name in survey.names]
    moves = [each[0].max_move if each else 0.0 for each in own]
    floors = [each[-1].floor if each else 0.0 for each in own]
    for relation in find_relations(survey, moves, floors):
        for mover, other in (relation[:2], relation[1::-1]):
            at, other_name = group_of.get(survey.names[mover]), survey.names[other]
            if at is None or at == group_of.get(other_name):
                continue
            planned = marked[at].columns[0]
            is_fenced = survey.info[other_name].stats.step in planned.kept_steps
            if relation.firm and not (is_fenced and planned.group is not None):
                parts = split_bands(replace(planned, bands=bands[at]))[1:]
                breaks = [could_break(survey, relation, mover, band) for band in parts]
                bands[at] = bands[at][: [*breaks, True].index(True)]


def _with(bands: tuple[Band, ...], part: PlannedGroup) -> PlannedGroup:
    columns = []
    for planned, info in zip(part.columns, part.info, strict=True):
        planned = replace(planned, bands=bands)
        small = info.stats.body_up_to(planned.floor)
        movable = int(np.count_nonzero(can_move(planned, info.number, small)))
        share = planned.markable_share + info.profile.share_of_rows(movable)
        columns.append(replace(planned, markable_share=round(min(share, 1.0), 4)))
    return part._replace(columns=columns)


class BandPlanner:
    """Adds bands where they are needed, and finds the series that still carry no mark."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._searched: dict[PlannedColumn, RowGroups | None] = {}

    def _may_hide_a_series(self, planned: PlannedColumn, info: ColumnInfo) -> bool:
        """A sign in the sample, so that most tables' labels need not be read."""
        if any(kept.size > planned.width for kept in planned.kept_steps):
            return True
        floor = split_bands(planned)[-1].floor
        small = info.stats.body_up_to(floor)
        if len(small) < _LEAST_SMALL_VALUES:
            return False
        # Values that are spread evenly down to zero are the middle of a column, not a series.
        even = (floor + (planned.step.size if planned.step else 0.0)) / 2
        if abs(np.abs(small).mean() - even) < 4 * floor / math.sqrt(12 * len(small)):
            return False
        if 2 * _share_up_to(floor, info) > _share_up_to(2 * floor, info):
            return True
        # So is a thin tail, unless its rows follow one another, or recur at a fixed distance.
        sizes = np.abs(self._survey.sizes[self._survey.names.index(info.name)])
        gaps = np.diff(np.flatnonzero(sizes <= floor))
        by_chance = len(gaps) ** 2 / len(sizes)
        return bool(np.bincount(gaps, minlength=1).max() > 3 * by_chance + 10)

    def _unmarked_groups(self, planned: PlannedColumn, info: ColumnInfo) -> RowGroups | None:
        survey = self._survey
        if not survey.label_columns or info.is_listed:
            return None
        if planned not in self._searched and len(self._searched) < _MOST_COLUMNS_SEARCHED:
            moves = partial(can_move, planned, info.number)
            is_hinted = self._may_hide_a_series(planned, info)
            found = groups_where(survey, info.name, lambda v: ~moves(v)) if is_hinted else None
            self._searched[planned] = found
        return self._searched.get(planned)

    def _needs_bands(self, part: PlannedGroup) -> bool:
        for planned, info in zip(part.columns, part.info, strict=True):
            if planned.floor and _share_up_to(planned.floor, info) >= _LARGE_SHARE:
                return True
            if planned.floor and self._unmarked_groups(planned, info):
                return True
        return False

    def with_bands(self, marked: list[PlannedGroup]) -> list[PlannedGroup]:
        """Bound columns get the same bands."""
        needy = (at for at, part in enumerate(marked) if self._needs_bands(part))
        bands = {at: own for at in needy if (own := _bands_for(marked[at]))}
        if bands:
            _end_above_relations(self._survey, marked, bands)
        return [_with(bands[at], part) if bands.get(at) else part for at, part in enumerate(marked)]

    def warnings(self, marked: list[PlannedGroup]) -> Iterator[str]:
        """One for each set of rows that carry no mark in some columns."""
        unmarked: dict[RowGroups, list[str]] = {}
        for part in marked:
            for planned, info in zip(part.columns, part.info, strict=True):
                if groups := self._unmarked_groups(planned, info):
                    unmarked.setdefault(groups, []).append(planned.name)
        for (column, labels), names in unmarked.items():
            rows = "long stretches of rows"
            if column is not None:
                rows = f"the rows whose {column!r} is {listed(labels, 3)}"
            yield (
                f"{rows} carry no mark in {listed(names)}: their values are too small or too round"
                " for the moves that the plan allows, so a leak of only those values cannot be"
                " traced. To cover them, mark those rows as a table of their own"
            )
