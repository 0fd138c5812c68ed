"""Draft a plan for one selection of columns: which to mark, how far, and which to bind together.

The table is first planned under every rule. If that gives no proof, the rules bend one by one, the
least harmful first, and the columns that they held back get the smallest move that will do.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tabwm_fast.display import figure
from tabwm_fast.errors import listed
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import as_widened
from tabwm_fast.model.step import MOSTLY, Step, spacing_at
from tabwm_fast.schemes.bins.planning.bands import BandPlanner
from tabwm_fast.schemes.bins.planning.budgets import (
    ColumnLimits,
    NeedsNaming,
    Rule,
    SkipColumn,
    basic_limits,
    careful_limits,
    finest_budget,
    highest_floor,
    left_out,
    needs_shift,
    one_step,
    protection_of,
    step_too_large,
    with_usual_steps,
)
from tabwm_fast.schemes.bins.planning.grids import plan_redraw
from tabwm_fast.schemes.bins.planning.groups import Candidate, Candidates, Grouping, GroupPlanner
from tabwm_fast.schemes.bins.planning.proof import PlannedGroup, gives_proof
from tabwm_fast.schemes.bins.planning.related_columns import ColumnRelation, find_relations
from tabwm_fast.schemes.bins.planning.selection import Selection
from tabwm_fast.schemes.bins.planning.ties import find_ties
from tabwm_fast.schemes.geometry import find_repeated
from tabwm_fast.schemes.plan import PlannedColumn, SkippedColumn
from tabwm_fast.schemes.series import Series, find_series
from tabwm_fast.schemes.survey import Survey

# With the key alone, detection tries widths down to a billionth of the scale.
_LEAST_FINDABLE_MOVE = 2e-8
# A step that is larger than this share of its column's scale is never taken unasked.
_COARSEST_STEP = 0.25


def _mostly_moves(limits: ColumnLimits, alone: PlannedGroup) -> bool:
    body = limits.info.profile.share_of_rows(len(limits.info.stats.body))
    return alone.columns[0].markable_share >= MOSTLY * body


def _plan_carefully(plain: ColumnLimits, selection: Selection) -> Candidate:
    limits = careful_limits(plain, selection)
    alone, name = plan_redraw(limits), plain.info.name

    def works(planned: PlannedGroup) -> bool:
        return _mostly_moves(limits, planned) or gives_proof([planned])

    if limits.digits and not works(alone) and works(plan_redraw(replace(limits, digits=None))):
        problem = f"its {limits.digits} significant digits leave no room for a move"
        raise SkipColumn(problem, "a smaller m would admit it")
    usual = limits.kept_steps[-1] if limits.kept_steps else None
    if not usual or usual.size <= limits.budget or works(alone):
        return limits, alone
    may_stretch = not (name in selection.max_shift or semantic_types.coordinate_limit(plain.info))
    if not (selection.one_step and may_stretch):
        problem = step_too_large(usual.size, limits.budget, "most of its values")
        raise needs_shift(name, problem, usual.size, may_stretch)
    limits = replace(limits, budget=one_step(limits.info, usual))
    return limits, plan_redraw(limits)


def _plan_smallest_move(plain: ColumnLimits, selection: Selection) -> Candidate:
    """Plan with the least move that works: one step, if that still gives proof."""
    info, step, stats = plain.info, plain.step, plain.info.stats
    is_set = info.name in selection.max_shift
    own = stats.step if stats.step and stats.step.tick > 1 else step
    ticked = replace(plain, step=own, is_elastic=True)
    if widened := as_widened(info):
        ticked = replace(ticked, info=widened, step=(own := widened.stats.step))
    ticked = with_usual_steps(ticked, math.inf)
    coarser = [*ticked.kept_steps[-1:], own if own != step else None] if not is_set else []
    for coarse in filter(None, coarser):
        alone = plan_redraw(limits := replace(ticked, budget=one_step(ticked.info, coarse)))
        if gives_proof([alone]):
            return limits, alone
    finest = max(1.3 * finest_budget(info), _LEAST_FINDABLE_MOVE * stats.scale)
    # A narrow float cannot move by a step that is finer than its own spacing.
    spacing = spacing_at(stats.typical_size, info.number.float_dtype)
    smallest = one_step(info, step) if step and step.size >= spacing else finest
    budget = plain.budget if is_set else min(plain.budget, smallest)
    floor = highest_floor(info, selection)
    limits = with_usual_steps(replace(plain, budget=budget, is_elastic=not is_set), floor)
    whole = tuple(kept for kept in limits.kept_steps if kept == Step(0))
    if not gives_proof([alone := plan_redraw(limits)]):
        alone = plan_redraw(limits := replace(limits, kept_steps=whole))
    return limits, alone


def _could_reverse(series: Series, candidate: Candidate) -> bool:
    """Whether the sample has a step so short that a redraw of its two ends could reverse it."""
    steps = np.abs(series.later - series.earlier)
    return bool(np.any((steps > 0) & (steps < 2 * candidate[1].columns[0].max_move)))


class Draft:
    """The columns of a plan for one selection. The columns that the survey lacks are left alone."""

    def __init__(self, survey: Survey, selection: Selection) -> None:
        self._survey, self._selection, self._bands = survey, selection, BandPlanner(survey)
        self._plain: dict[str, ColumnLimits] = {}
        self.skips: dict[str, SkipColumn] = {}
        self._find_basic_limits()
        if selection.is_ladder:
            self._candidates = self._plan_each()
            self._grouping = self._least_harmful()
        else:
            self._grouping = Grouping(list(map(plan_redraw, self._plain.values())))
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

    def _find_basic_limits(self) -> None:
        for column in self._survey.columns:
            name, skip = column.name, left_out(column, self._selection)
            try:
                if skip or name not in self._survey.info:
                    self.skips[name] = skip or SkipColumn("it was not sampled")
                else:
                    self._plain[name] = basic_limits(self._survey.info[name], self._selection)
            except SkipColumn as raised:
                self.skips[name] = raised.with_traceback(None)
                self._hold_back_if_codes_admit(name)

    def _hold_back_if_codes_admit(self, name: str) -> None:
        """Leaving a column's codes out of its statistics must not get the table refused."""
        info = self._survey.info[name]
        if info.stats_with_codes:
            with suppress(SkipColumn):
                counted_in = info._replace(stats=info.stats_with_codes)
                self._plain[name] = basic_limits(counted_in, self._selection)

    def _over_budget(self) -> list[str]:
        """The columns that only the size of their step holds back."""
        return [name for name, skip in self.skips.items() if skip.rule is Rule.BUDGET]

    def _plan_each(self) -> Candidates:
        """Each column on its own, under every rule. One that was named is marked in any case."""
        selection, candidates = self._selection, {}
        geometries = find_repeated(self._survey, self._plain)
        series = find_series(self._survey, self._plain)
        for name, plain in self._plain.items():
            try:
                if name in self.skips:
                    raise self.skips[name]
                if name in geometries:
                    problem = f"the geometry in {geometries[name]!r} repeats its values"
                    raise NeedsNaming(name, problem).under(Rule.COORDINATES)
                protection = protection_of(plain.info, name in series)
                if protection and not selection.is_named(name):
                    raise NeedsNaming(name, protection.problem).under(protection.rule)
                candidates[name] = _plan_carefully(plain, selection)
            except SkipColumn as raised:
                self.skips[name] = raised.with_traceback(None)
                if semantic_types.coordinate_limit(plain.info):
                    raised.rule = Rule.COORDINATES
                elif raised.rule is Rule.BUDGET:  # Its decimals fit the budget, but not its tick.
                    raised.rule = Rule.TICKS_AND_ORDER
                if selection.is_named(name):
                    candidates[name] = _plan_smallest_move(plain, selection)
        return candidates

    def _least_harmful(self) -> Grouping:
        """Bend no rule if that gives proof; or else one; or else that one and those before it."""
        careful = best = self._bending((), {})
        if self._proves(careful):
            return careful
        held_back = {n: self.skips[n] for n in self._plain if n not in self._candidates}
        held_back |= careful.skips
        bent: list[Rule] = []
        attempts: list[list[Rule]] = []
        for rule in self._rules_in_the_way(held_back, marks_some=bool(careful.marked)):
            bent.append(rule)
            attempts += [[rule], bent.copy()] if len(bent) > 1 else [[rule]]
        for rules in attempts:
            grouping = self._bending(rules, held_back)
            if self._proves(grouping):
                best = grouping
                break
            if grouping.marked and not best.marked:
                best = grouping
        # Columns that are marked after all are warned of, but ties have a warning of their own.
        self.skips |= {n: s for n, s in careful.skips.items() if s.rule is not Rule.STRICT_ORDER}
        return best

    def _rules_in_the_way(self, held_back: dict[str, SkipColumn], marks_some: bool) -> list[Rule]:
        rules = {skip.rule for skip in held_back.values()}
        if marks_some:
            rules.discard(Rule.TIMES_AND_KEYS)
        if any(rule > Rule.BUDGET for rule in rules) and self._over_budget():
            rules.add(Rule.BUDGET)
        if len(self._plain) > 1:
            rules.add(Rule.PRECAUTIONS)
        if any(limits.minor_steps for limits, _ in self._candidates.values()):
            rules.add(Rule.MINOR_STEPS)
        if find_series(self._survey, self._candidates):
            rules |= {Rule.PRECAUTIONS, Rule.SERIES}
        return sorted(rules)

    def _by_one_step(self, name: str) -> Candidate | None:
        """The plan of a column whose step exceeds its budget, if most of it can move."""
        with suppress(SkipColumn):
            plain = basic_limits(self._survey.info[name], self._selection._replace(one_step=True))
            smallest, _ = _plan_smallest_move(plain, self._selection)
            limits = replace(smallest, highest_floor=math.inf)
            if _mostly_moves(limits, alone := plan_redraw(limits)):
                return limits, alone
        return None

    def _fewest_by_one_step(self) -> Candidates:
        """As few columns over their budget as give proof, those with the finest steps first."""
        chosen: Candidates = {}

        def coarseness(name: str) -> float:
            shift, scale = self.skips[name].shift, self._survey.info[name].stats.scale
            return shift / scale if shift and scale else math.inf

        series = find_series(self._survey, self._over_budget())
        for name in sorted(self._over_budget(), key=coarseness):
            is_time = semantic_types.is_time(self._survey.info[name], name in series)
            if is_time or coarseness(name) > _COARSEST_STEP:
                continue
            if candidate := self._by_one_step(name):
                chosen[name] = candidate
            if self._proves(Grouping([alone for _, alone in chosen.values()]), unlucky=True):
                break
        return chosen

    def _bending(self, rules: Collection[Rule], held_back: dict[str, SkipColumn]) -> Grouping:
        """The plan if these rules bend. `held_back` has the columns that the rules leave out."""
        candidates, warnings, admitted = dict(self._candidates), [], []
        for name, skip in held_back.items():
            if skip.rule in rules and name in self._plain:
                admitted.append(name)
                if skip.rule is not Rule.STRICT_ORDER:
                    candidates[name] = _plan_smallest_move(self._plain[name], self._selection)
        if Rule.BUDGET in rules:
            candidates |= (by_one_step := self._fewest_by_one_step())
            admitted += by_one_step
        if Rule.MINOR_STEPS in rules:
            keeping = {n: limits for n, (limits, _) in candidates.items() if limits.minor_steps}
            for name, limits in keeping.items():
                candidates[name] = (free := replace(limits, minor_steps=())), plan_redraw(free)
            warnings.append(
                f"the round values in {listed(keeping)} may gain digits, because too little else"
                " can be marked"
            )
        if admitted:
            candidates |= self._blockers(candidates)
        series = find_series(self._survey, candidates)
        if rules:
            series = {n: each for n, each in series.items() if _could_reverse(each, candidates[n])}
        if Rule.SERIES in rules and series:
            warnings.append(
                f"some steps of the series in {listed(series)} will be reversed, because too little"
                " can be marked in a way that keeps their order"
            )
            series = {}
        relations = self._relations(candidates)
        if Rule.PRECAUTIONS in rules:
            relations = [relation for relation in relations if relation.firm]
        grouping = self._grouped(candidates, relations, series, admitted)
        grouping.warnings += warnings
        return grouping

    def _blockers(self, candidates: Candidates) -> Iterator[tuple[str, Candidate]]:
        """The least move in a column that would stay does less harm than a broken order."""
        planner = GroupPlanner(self._survey, self._selection, candidates, {})
        for name in planner.plan(self._relations(candidates)).blockers:
            if not (skip := self.skips.get(name)):
                continue
            if skip.rule is Rule.SCALES:
                yield name, _plan_smallest_move(self._plain[name], self._selection)
            elif skip.shift and name not in self._plain and (candidate := self._by_one_step(name)):
                yield name, candidate

    def _relations(self, candidates: Candidates) -> list[ColumnRelation]:
        alone = {name: planned.columns[0] for name, (_, planned) in candidates.items()}
        moves = [alone[name].max_move if name in alone else 0.0 for name in self._survey.names]
        floors = [alone[name].floor if name in alone else 0.0 for name in self._survey.names]
        return find_relations(self._survey, moves, floors)

    def _grouped(
        self,
        candidates: Candidates,
        relations: list[ColumnRelation],
        series: dict[str, Series],
        admitted: list[str],
    ) -> Grouping:
        """Bind the columns and add their bands. Leave out those that would tie, unless wanted."""
        survey, selection = self._survey, self._selection
        grouping = GroupPlanner(survey, selection, candidates, series, admitted).plan(relations)
        grouping.marked = self._bands.with_bands(grouping.marked)
        ties = find_ties(survey, grouping.marked, relations, series)
        skips: dict[str, SkipColumn] = {}
        for tie in ties:
            if not any(name in admitted or selection.is_named(name) for name in tie.group):
                skips |= {
                    n: NeedsNaming(n, tie.problem).under(Rule.STRICT_ORDER) for n in tie.group
                }
        if not skips:
            grouping.warnings += [tie.warning for tie in ties]
            return grouping
        rest = {name: each for name, each in candidates.items() if name not in skips}
        grouping = self._grouped(rest, relations, series, admitted)
        grouping.skips |= skips
        return grouping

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
        name, info = column.name, self._survey.info[column.name]
        widened = as_widened(info)
        own = (widened or info).stats.step
        why = "it was named" if self._selection.is_named(name) else "too little else can be marked"
        leaving = ""
        if own and (own.tick > 1 or widened) and not (column.step and column.step.lies_on(own)):
            option = "a larger max_shift" if name in self._selection.max_shift else "--one-step"
            leaving = f", and leave the steps of {figure(own.size)}; {option} would keep to them"
        problem = self._overruled[name].cause.problem
        return (
            f"column {name!r} is marked because {why}, although {problem}: its values move"
            f" by up to {figure(column.max_move, 3, round_up=True)}{leaving}"
        )

    def warnings(self) -> list[str]:
        overruled = [column for column in self.columns if column.name in self._overruled]
        marked = self._grouping.marked if self._selection.is_ladder else []
        return [
            *map(self._overruled_warning, overruled),
            *self._grouping.warnings,
            *self._bands.warnings(marked),
        ]
