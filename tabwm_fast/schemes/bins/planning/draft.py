"""Decide which columns to mark, and how: carefully, or else by the smallest move that will do."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import Survey
from tabwm_fast.model.step import MOSTLY, Step
from tabwm_fast.schemes.bins.planning.budgets import (
    ColumnLimits,
    SkipColumn,
    basic_limits,
    careful_limits,
    finest_budget,
    highest_floor,
    left_out,
    needs_shift,
    one_step,
    with_usual_steps,
)
from tabwm_fast.schemes.bins.planning.grids import plan_redraw
from tabwm_fast.schemes.bins.planning.groups import Candidates, Grouping, GroupPlanner
from tabwm_fast.schemes.bins.planning.proof import PlannedGroup, gives_proof
from tabwm_fast.schemes.bins.planning.related_columns import ColumnRelation, find_relations
from tabwm_fast.schemes.bins.planning.selection import Selection
from tabwm_fast.schemes.plan import PlannedColumn, SkippedColumn

# With the key alone, detection tries widths down to a billionth of the scale.
_LEAST_FINDABLE_MOVE = 2e-8


def _mostly_moves(limits: ColumnLimits, alone: PlannedGroup) -> bool:
    profile = limits.info.profile
    body = len(limits.info.stats.body) / len(profile.sample) * profile.finite / profile.rows
    return alone.columns[0].markable_share >= MOSTLY * body


def _plan_carefully(plain: ColumnLimits, selection: Selection) -> tuple[ColumnLimits, PlannedGroup]:
    limits = careful_limits(plain, selection)
    alone, name = plan_redraw(limits), plain.info.name
    if limits.digits and not (_mostly_moves(limits, alone) or gives_proof([alone])):
        plainly = plan_redraw(replace(limits, digits=None))
        if _mostly_moves(limits, plainly) or gives_proof([plainly]):
            problem = f"its {limits.digits} significant digits leave no room for a move"
            raise SkipColumn(problem, "a smaller m would admit it")
    usual = limits.kept_steps[-1] if limits.kept_steps else None
    if (
        not usual
        or usual.size <= limits.budget
        or gives_proof([alone])
        or _mostly_moves(limits, alone)
    ):
        return limits, alone
    may_stretch = name not in selection.max_shift and not semantic_types.coordinate_limit(
        plain.info
    )
    if not (selection.one_step and may_stretch):
        problem = f"most of its values lie on steps of {usual.size:g}"
        raise needs_shift(
            name, f"{problem}, over the budget of {limits.budget:.3g}", usual.size, may_stretch
        )
    limits = replace(limits, budget=one_step(plain.info, usual))
    return limits, plan_redraw(limits)


def _plan_smallest_move(
    plain: ColumnLimits, selection: Selection
) -> tuple[ColumnLimits, PlannedGroup]:
    """One of the column's own steps, if that leaves proof under a floor of a hundred of them."""
    info, step, stats = plain.info, plain.step, plain.info.stats
    is_set = info.name in selection.max_shift
    own = stats.step if stats.step and stats.step.tick > 1 else step
    ticked = with_usual_steps(replace(plain, step=own, is_elastic=True), math.inf)
    coarser = [*ticked.kept_steps[-1:], *([own] if own and own != step else [])]
    for coarse in () if is_set else coarser:
        alone = plan_redraw(limits := replace(ticked, budget=one_step(info, coarse)))
        if gives_proof([alone]):
            return limits, alone
    finest = max(1.3 * finest_budget(info), _LEAST_FINDABLE_MOVE * stats.scale)
    budget = plain.budget if is_set else min(plain.budget, one_step(info, step) if step else finest)
    floor = highest_floor(info, selection)
    limits = with_usual_steps(replace(plain, budget=budget, is_elastic=not is_set), floor)
    whole = tuple(kept for kept in limits.kept_steps if kept == Step(0))
    if not gives_proof([alone := plan_redraw(limits)]):
        alone = plan_redraw(limits := replace(limits, kept_steps=whole))
    return limits, alone


class Draft:
    """The columns of a plan for one selection. The columns that the survey lacks are left alone."""

    def __init__(self, survey: Survey, selection: Selection) -> None:
        self._survey, self._selection = survey, selection
        self._plain: dict[str, ColumnLimits] = {}
        self.skips: dict[str, SkipColumn] = {}
        candidates = self._plan_each()
        if not selection.is_ladder:
            self._grouping = Grouping([alone for _, alone in candidates.values()])
        else:
            self._grouping = self._group(candidates)
        planned = {c.name: c for part in self._grouping.marked for c in part.columns}
        self.columns = tuple(planned[name] for name in survey.names if name in planned)
        self._overruled = {name: skip for name, skip in self.skips.items() if name in planned}
        self.skips = {name: skip for name, skip in self.skips.items() if name not in planned}
        self.skips |= self._grouping.skips
        self.gives_proof = self._proves(self._grouping)

    def _proves(self, grouping: Grouping, unlucky: bool = False) -> bool:
        numeric = sum(bool(column.number) for column in self._survey.columns)
        return gives_proof(grouping.marked, numeric or 1, unlucky)

    def is_sure_of_proof(self) -> bool:
        return self._proves(self._grouping, unlucky=True)

    def _plan_each(self) -> Candidates:
        selection, candidates = self._selection, {}
        for column in self._survey.columns:
            name, skip = column.name, left_out(column, selection)
            try:
                if skip or name not in self._survey.info:
                    self.skips[name] = skip or SkipColumn("it was not sampled")
                    continue
                plain = self._plain[name] = basic_limits(self._survey.info[name], selection)
                candidates[name] = (
                    (plain, plan_redraw(plain))
                    if plain.paper
                    else _plan_carefully(plain, selection)
                )
            except SkipColumn as raised:
                self.skips[name] = raised.with_traceback(None)
        return candidates

    def _at_their_smallest(self, names: Iterable[str]) -> Candidates:
        return {name: _plan_smallest_move(self._plain[name], self._selection) for name in names}

    def _links(self, candidates: Candidates) -> list[ColumnRelation]:
        alone = [
            candidates[name][1].columns[0] if name in candidates else None
            for name in self._survey.names
        ]
        moves = [column.max_move if column else 0.0 for column in alone]
        return find_relations(
            self._survey, moves, [column.floor if column else 0.0 for column in alone]
        )

    def _group(self, candidates: Candidates) -> Grouping:
        """What the plain terms would mark is held in reserve, so that care is never a refusal."""
        survey, selection = self._survey, self._selection
        candidates |= self._at_their_smallest(
            n for n in self._plain if n not in candidates and selection.is_named(n)
        )
        links = self._links(candidates)
        grouping = GroupPlanner(survey, selection, candidates, ()).plan(links)
        if self._proves(grouping):
            return grouping
        # Bound columns count as one name, so a precaution may be what costs the proof.
        firm = GroupPlanner(survey, selection, candidates, ()).plan(
            link for link in links if link.firm
        )
        if self._proves(firm):
            return firm
        held_back = [
            name for name in self._plain if name not in candidates or name in grouping.skips
        ]
        times = [name for name in held_back if semantic_types.is_time(survey.info[name])]
        for reserve in ([name for name in held_back if name not in times], times):
            if reserve and not (reserve is times and grouping.marked):
                retried = self._with_reserve(candidates, reserve)
                if self._proves(retried) or not grouping.marked:
                    self.skips |= grouping.skips
                    grouping = retried
        return grouping

    def _with_reserve(self, candidates: Candidates, reserve: list[str]) -> Grouping:
        survey, selection = self._survey, self._selection
        candidates = candidates | self._at_their_smallest(reserve)
        links = self._links(candidates)
        # One step in a column that is over its budget does less harm than a broken order.
        for name in GroupPlanner(survey, selection, candidates, ()).plan(links).blockers:
            with suppress(SkipColumn):
                if self.skips[name].shift and name not in self._plain:
                    plain = basic_limits(survey.info[name], selection._replace(one_step=True))
                    limits = replace(
                        _plan_smallest_move(plain, selection)[0], highest_floor=math.inf
                    )
                    if _mostly_moves(limits, alone := plan_redraw(limits)):
                        candidates[name] = limits, alone
        return GroupPlanner(survey, selection, candidates, reserve).plan(links)

    def skipped(self) -> tuple[SkippedColumn, ...]:
        planned, is_named = {column.name for column in self.columns}, self._selection.is_named
        # A struct is listed whole, unless some of its leaves were asked for.
        opened = {column.parent for column in self._survey.columns if is_named(column.name)}
        skipped = []
        for column in self._survey.columns:
            is_plain = column.parent is None or (column.number and not column.is_inner)
            is_listed = is_plain or column.is_inner == (column.parent in opened)
            if is_listed and column.name not in planned:
                skip = left_out(column, self._selection) or self.skips[column.name]
                was_asked_for = is_named(column.name) and column.name not in self._grouping.excused
                skipped.append(SkippedColumn(column.name, str(skip), was_asked_for, skip.cause))
        return tuple(skipped)

    def failures(self) -> list[str]:
        """The columns that were asked for, and are not marked."""
        return [column.name for column in self.skipped() if column.named]

    def _overruled_warning(self, column: PlannedColumn) -> str:
        name, own = column.name, self._survey.info[column.name].stats.step
        why = "it was named" if self._selection.is_named(name) else "too little else can be marked"
        off_step = own and own.tick > 1 and not (column.step and column.step.lies_on(own))
        leaving = ""
        if own and off_step:
            option = "a larger max_shift" if name in self._selection.max_shift else "--one-step"
            leaving = f", and leave the steps of {own.size:g}; {option} would keep to them"
        problem = self._overruled[name].cause.problem
        return (
            f"column {name!r} is marked because {why}, although {problem}: its values move"
            f" by up to {column.max_move:g}{leaving}"
        )

    def warnings(self) -> list[str]:
        overruled = [
            self._overruled_warning(column)
            for column in self.columns
            if column.name in self._overruled
        ]
        return overruled + self._grouping.warnings
