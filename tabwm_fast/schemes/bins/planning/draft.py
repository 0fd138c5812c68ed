"""Draft a plan for one selection of columns: which to mark, how far, and which to bind together.

Each column is first planned with every precaution. If that gives no proof, the columns that were
held back are tried with the smallest move that will do.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from tabwm_fast.errors import listed
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import Survey
from tabwm_fast.model.names import as_option
from tabwm_fast.model.step import MOSTLY, Step
from tabwm_fast.schemes.bins.planning.budgets import (
    ColumnLimits,
    NeedsNaming,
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
from tabwm_fast.schemes.bins.planning.grids import (
    LEAST_STEPS_PER_FENCE,
    budget_of,
    plan_redraw,
    plan_squeeze,
    step_of,
)
from tabwm_fast.schemes.bins.planning.proof import PlannedGroup, gives_proof
from tabwm_fast.schemes.bins.planning.related_columns import ColumnRelation, find_relations
from tabwm_fast.schemes.bins.planning.selection import Selection
from tabwm_fast.schemes.plan import PlannedColumn, SkippedColumn
from tabwm_fast.shell import quoted_names

# A relation that is only suspected may make a column's bins at most this many times finer.
_MOST_SHRINKING = 16

# Each column's limits, and its plan if it is marked on its own.
Candidates = dict[str, tuple[ColumnLimits, PlannedGroup]]


@dataclass
class Grouping:
    marked: list[PlannedGroup] = field(default_factory=list)
    skips: dict[str, SkipColumn] = field(default_factory=dict)
    # Skipped although they were named, since the name only asked to keep their order.
    excused: set[str] = field(default_factory=set)
    # Unmarked columns whose order or equality with others keeps those unmarked too.
    blockers: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


def connected(names: Iterable[str], ties: Iterable[Collection[str]]) -> list[list[str]]:
    """The connected components of `names`, where each of the `ties` joins some. In order."""
    leaders = {name: name for name in names}

    def leader(name: str) -> str:
        while leaders[name] != name:
            leaders[name] = leaders[leaders[name]]
            name = leaders[name]
        return name

    for tie in ties:
        found = [leader(name) for name in tie if name in leaders]
        leaders.update(dict.fromkeys(found, found[0]) if found else {})
    groups: dict[str, list[str]] = {}
    for name in leaders:
        groups.setdefault(leader(name), []).append(name)
    return list(groups.values())


def _fits(members: list[ColumnLimits]) -> bool:
    step = step_of(members)
    return step is None or step.size <= budget_of(members, step)


def _limiting(members: list[ColumnLimits]) -> list[ColumnLimits]:
    """The members with the smallest budget, the largest budget, and the coarsest step."""
    by_budget = sorted(members, key=lambda limits: limits.budget)
    return [by_budget[0], by_budget[-1], max(members, key=_step_size)]


def _step_size(limits: ColumnLimits) -> float:
    return limits.step.size if limits.step else 0.0


def _cheap_precautions(
    precautions: list[tuple[str, str]], groups: list[list[str]], candidates: Candidates
) -> Iterator[tuple[str, str]]:
    """The precautions that join groups at little cost in the width of their bins."""
    group_of = {name: group for group in groups for name in group}
    limiting_of = {group[0]: [candidates[name][0] for name in group] for group in groups}
    for pair in precautions:
        larger, smaller = sorted((group_of[name] for name in pair), key=len, reverse=True)
        if larger is smaller:
            continue
        least, most, _ = limiting = _limiting(limiting_of[larger[0]] + limiting_of[smaller[0]])
        if most.budget <= _MOST_SHRINKING * least.budget and _fits(limiting):
            group_of |= dict.fromkeys(smaller, larger)
            larger += smaller
            limiting_of[larger[0]] = limiting
            yield pair


def _could_break(survey: Survey, pair: ColumnRelation, mover: int, planned: PlannedColumn) -> bool:
    """Whether the sample has a row in which this column alone could move past the other."""
    if pair.kind == "recurrence":
        return True
    own, other = survey.rows.values[[mover, pair.first + pair.second - mover]]
    with np.errstate(all="ignore"):
        near = own[np.abs(own - other) <= planned.max_move * 1.001]
    return bool(np.any((np.abs(near) > planned.floor) & ~np.isin(near, planned.spikes)))


class GroupPlanner:
    """Binds related columns. `insisted` ones are marked even if a relation then breaks."""

    def __init__(
        self, survey: Survey, selection: Selection, candidates: Candidates, insisted: Sequence[str]
    ) -> None:
        self._survey, self._selection = survey, selection
        self._candidates, self._insisted = candidates, insisted
        self._result, self._groups = Grouping(), 0

    def plan(self, relations: Iterable[ColumnRelation]) -> Grouping:
        candidates, names = self._candidates, self._survey.names
        ties: list[Collection[str]] = [*self._selection.together]
        precautions: list[tuple[str, str]] = []
        fixed: dict[str, dict[str, None]] = {}
        for relation in relations:
            pair = names[relation.first], names[relation.second]
            moving = [p for p in (relation.first, relation.second) if names[p] in candidates]
            if len(moving) == 2:
                (ties if relation.firm else precautions).append(pair)
            elif moving and relation.firm:
                mover, fixed_name = pair if moving[0] == relation.first else pair[::-1]
                if _could_break(self._survey, relation, moving[0], candidates[mover][1].columns[0]):
                    fixed.setdefault(mover, {})[fixed_name] = None
        in_order = [name for name in names if name in candidates]
        if precautions:
            ties += _cheap_precautions(precautions, connected(in_order, ties), candidates)
        for group in connected(in_order, ties):
            staying = list(dict.fromkeys(each for name in group for each in fixed.get(name, ())))
            if len(group) == 1 and not staying:
                self._result.marked.append(self._alone(group[0]))
            else:
                self._plan_group([candidates[name][0] for name in group], staying)
        return self._result

    def _alone(self, name: str) -> PlannedGroup:
        """A list's values are bound to each other: they keep their order, and need no name."""
        limits, on_its_own = self._candidates[name]
        if not limits.info.is_listed:
            return on_its_own
        bound = plan_squeeze([limits], (), self._groups + 1)
        if gives_proof([on_its_own]) and not gives_proof([bound]):
            return on_its_own
        self._groups += 1
        return bound

    def _fence(self, fixed_name: str, members: list[ColumnLimits]) -> Step | None:
        """An unmarked column's step, if the members have room to move between its values."""
        fence, step = self._survey.info[fixed_name].stats.step, step_of(members)
        finest = max(max(finest_budget(t.info) * 8, t.info.stats.scale * 4e-8) for t in members)
        room = max(LEAST_STEPS_PER_FENCE * step.size, finest / 4) if step else finest * 4
        return fence if fence and fence.size >= room else None

    def _plan_group(self, members: list[ColumnLimits], fixed: list[str]) -> None:
        selection, result, too_coarse = self._selection, self._result, []
        while len(members) > 1 and not _fits(members):
            coarsest = max(members, key=_step_size)
            members = [limits for limits in members if limits is not coarsest]
            too_coarse.append(coarsest)
        names, coarse = ([limits.info.name for limits in some] for some in (members, too_coarse))
        # A column that was asked for is marked, if need be on its own.
        apart = [name for name in coarse if selection.is_chosen(name)]
        unmarked = [name for name in (*fixed, *coarse) if name not in apart]
        fences = {name: self._fence(name, members) for name in unmarked}
        loose = [name for name, fence in fences.items() if fence is None] + apart
        if any(name in group for name in loose if name in coarse for group in selection.together):
            self._refuse_binding(members, too_coarse)
            return
        for name in set(coarse) - set(apart):
            problem = f"its step is too coarse to move together with {listed(names, 3)}"
            result.skips[name] = SkipColumn(problem)
            result.excused.add(name)
        blockers = [name for name in loose if not selection.leaves_out(name)]
        is_wanted = apart or any(selection.is_named(n) or n in self._insisted for n in names)
        if blockers and not is_wanted:
            problem = f"moving it would break its order or equality with {listed(blockers, 3)}"
            result.skips |= {name: NeedsNaming(name, problem) for name in names}
            result.blockers.update(blockers)
            return
        if loose:
            result.warnings.append(
                f"marking {listed(names)} without {listed(loose)} can break their order or"
                f" equality; to keep it, add --exclude {quoted_names(as_option(names))}"
            )
        result.marked += map(self._alone, apart)
        if len(members) == 1 and not any(fences.values()):
            result.marked.append(self._alone(names[0]))
        else:
            self._groups += 1
            steps = {fence for fence in fences.values() if fence}
            result.marked.append(plan_squeeze(members, steps, self._groups))

    def _refuse_binding(self, members: list[ColumnLimits], too_coarse: list[ColumnLimits]) -> None:
        everyone = members + too_coarse
        step, coarse = step_of(everyone), listed(limits.info.name for limits in too_coarse)
        assert step is not None
        for limits in everyone:
            name, budget, skips = limits.info.name, limits.budget, self._result.skips
            problem = f"one step of {step.size:g} in {coarse} exceeds its budget of {budget:.3g}"
            if budget_of([limits], step) < step.size:
                skips[name] = needs_shift(name, problem, step.size)
            else:
                skips[name] = SkipColumn("a column that is bound to it cannot be marked")
                self._result.excused.add(name)


# With the key alone, detection tries widths down to a billionth of the scale.
_LEAST_FINDABLE_MOVE = 2e-8


def _mostly_moves(limits: ColumnLimits, alone: PlannedGroup) -> bool:
    profile = limits.info.profile
    body = len(limits.info.stats.body) / len(profile.sample) * profile.finite / profile.rows
    return alone.columns[0].markable_share >= MOSTLY * body


def _plan_carefully(plain: ColumnLimits, selection: Selection) -> tuple[ColumnLimits, PlannedGroup]:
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
        problem = f"most of its values lie on steps of {usual.size:g}"
        problem += f", over the budget of {limits.budget:.3g}"
        raise needs_shift(name, problem, usual.size, may_stretch)
    limits = replace(limits, budget=one_step(plain.info, usual))
    return limits, plan_redraw(limits)


def _plan_smallest_move(
    plain: ColumnLimits, selection: Selection
) -> tuple[ColumnLimits, PlannedGroup]:
    """Plan with the least move that works: one step, if that still gives proof."""
    info, step, stats = plain.info, plain.step, plain.info.stats
    is_set = info.name in selection.max_shift
    own = stats.step if stats.step and stats.step.tick > 1 else step
    ticked = with_usual_steps(replace(plain, step=own, is_elastic=True), math.inf)
    coarser = [*ticked.kept_steps[-1:], own if own != step else None] if not is_set else []
    for coarse in filter(None, coarser):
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
                if plain.paper:
                    candidates[name] = plain, plan_redraw(plain)
                else:
                    candidates[name] = _plan_carefully(plain, selection)
            except SkipColumn as raised:
                self.skips[name] = raised.with_traceback(None)
        return candidates

    def _at_their_smallest(self, names: Iterable[str]) -> Candidates:
        return {name: _plan_smallest_move(self._plain[name], self._selection) for name in names}

    def _relations(self, candidates: Candidates) -> list[ColumnRelation]:
        alone = {name: planned.columns[0] for name, (_, planned) in candidates.items()}
        moves = [alone[name].max_move if name in alone else 0.0 for name in self._survey.names]
        floors = [alone[name].floor if name in alone else 0.0 for name in self._survey.names]
        return find_relations(self._survey, moves, floors)

    def _group(self, candidates: Candidates) -> Grouping:
        """Bind related columns. If the precautions cost the proof, drop them one by one."""
        survey, selection = self._survey, self._selection
        named = [name for name in self._plain if selection.is_named(name)]
        candidates |= self._at_their_smallest(name for name in named if name not in candidates)
        relations = self._relations(candidates)
        grouping = GroupPlanner(survey, selection, candidates, ()).plan(relations)
        if self._proves(grouping):
            return grouping
        # Bound columns count as one name, so a precaution may be what costs the proof.
        firm = [relation for relation in relations if relation.firm]
        if self._proves(retried := GroupPlanner(survey, selection, candidates, ()).plan(firm)):
            return retried
        held_back = [n for n in self._plain if n not in candidates or n in grouping.skips]
        times = [name for name in held_back if semantic_types.is_time(survey.info[name])]
        for fallback in ([name for name in held_back if name not in times], times):
            if fallback and not (fallback is times and grouping.marked):
                retried = self._with_fallback(candidates, fallback)
                if self._proves(retried) or not grouping.marked:
                    self.skips |= grouping.skips
                    grouping = retried
        return grouping

    def _with_fallback(self, candidates: Candidates, fallback: list[str]) -> Grouping:
        survey, selection = self._survey, self._selection
        candidates = candidates | self._at_their_smallest(fallback)
        relations = self._relations(candidates)
        # One step in a column that is over its budget does less harm than a broken order.
        for name in GroupPlanner(survey, selection, candidates, ()).plan(relations).blockers:
            with suppress(SkipColumn):
                if self.skips[name].shift and name not in self._plain:
                    plain = basic_limits(survey.info[name], selection._replace(one_step=True))
                    smallest, _ = _plan_smallest_move(plain, selection)
                    limits = replace(smallest, highest_floor=math.inf)
                    if _mostly_moves(limits, alone := plan_redraw(limits)):
                        candidates[name] = limits, alone
        return GroupPlanner(survey, selection, candidates, fallback).plan(relations)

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
        leaving = ""
        if own and own.tick > 1 and not (column.step and column.step.lies_on(own)):
            option = "a larger max_shift" if name in self._selection.max_shift else "--one-step"
            leaving = f", and leave the steps of {own.size:g}; {option} would keep to them"
        problem = self._overruled[name].cause.problem
        return (
            f"column {name!r} is marked because {why}, although {problem}: its values move"
            f" by up to {column.max_move:g}{leaving}"
        )

    def warnings(self) -> list[str]:
        overruled = [column for column in self.columns if column.name in self._overruled]
        return [*map(self._overruled_warning, overruled), *self._grouping.warnings]
