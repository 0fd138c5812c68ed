"""Bind the columns whose order must survive, and plan each group or single column."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from tabwm_fast.display import figure
from tabwm_fast.errors import listed
from tabwm_fast.model.column_stats import NOTABLE_SHARE, is_deliberate
from tabwm_fast.model.names import as_option
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.bins.planning.budgets import (
    ColumnLimits,
    NeedsNaming,
    SkipColumn,
    finest_budget,
    needs_shift,
    step_too_large,
)
from tabwm_fast.schemes.bins.planning.grids import (
    LEAST_STEPS_PER_FENCE,
    MOST_SHRINKING,
    budget_of,
    plan_squeeze,
    step_of,
)
from tabwm_fast.schemes.bins.planning.proof import PlannedGroup, gives_proof
from tabwm_fast.schemes.bins.planning.related_columns import ColumnRelation, could_break
from tabwm_fast.schemes.bins.planning.selection import Selection
from tabwm_fast.schemes.identities import connected
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_fast.schemes.series import Series
from tabwm_fast.schemes.survey import Survey
from tabwm_fast.shell import quoted_names

# A column's limits, and its plan if it is marked on its own.
Candidate = tuple[ColumnLimits, PlannedGroup]
Candidates = dict[str, Candidate]


@dataclass
class Grouping:
    marked: list[PlannedGroup] = field(default_factory=list)
    skips: dict[str, SkipColumn] = field(default_factory=dict)
    # Skipped although they were named, since the name only asked to keep their order.
    excused: set[str] = field(default_factory=set)
    # Unmarked columns whose order or equality with others keeps those unmarked too.
    blockers: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


def share_a_step(members: list[ColumnLimits]) -> bool:
    """Whether their coarsest step fits the smallest of their budgets."""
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
        if most.budget <= MOST_SHRINKING * least.budget and share_a_step(limiting):
            group_of |= dict.fromkeys(smaller, larger)
            larger += smaller
            limiting_of[larger[0]] = limiting
            yield pair


def _warn_of_lost_steps(members: Sequence[ColumnLimits], planned: PlannedColumn) -> Iterator[str]:
    """The squeeze cannot keep values on a step that is too near its own, or far below its bins."""
    for limits in members:
        stats, dtype = limits.info.stats, limits.info.number.float_dtype
        for step in (step for step in limits.minor_steps if is_deliberate(step, stats)):
            is_kept = any(step.lies_on(kept) for kept in planned.kept_steps)
            if is_kept or (planned.step and planned.step.lies_on(step)):
                continue
            if step.share_of(stats.body, dtype) >= NOTABLE_SHARE:
                yield (
                    f"many values in {limits.info.name!r} lie on steps of {figure(step.size)}, and"
                    " will leave them: its order can be kept, or those steps, but not both"
                )
                break


class GroupPlanner:
    """Binds related columns, and squeezes the `series`.

    The `insisted` columns are marked even if a relation then breaks.
    """

    def __init__(
        self,
        survey: Survey,
        selection: Selection,
        candidates: Candidates,
        series: Mapping[str, Series],
        insisted: Collection[str] = (),
    ) -> None:
        self._survey, self._selection, self._series = survey, selection, series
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
                if could_break(self._survey, relation, moving[0], candidates[mover][1].columns[0]):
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
        """A series is squeezed to keep its order. So is a list, whose values then need no name."""
        limits, on_its_own = self._candidates[name]
        if not (limits.info.is_listed or name in self._series):
            return on_its_own
        bound = plan_squeeze([limits], (), self._groups + 1)
        if limits.info.is_listed and gives_proof([on_its_own]) and not gives_proof([bound]):
            return on_its_own
        return self._adopt(bound, [limits])

    def _adopt(self, bound: PlannedGroup, members: Sequence[ColumnLimits]) -> PlannedGroup:
        """Count a squeeze as the next group, warn of the steps it loses, and note its series."""
        self._groups += 1
        self._result.warnings += _warn_of_lost_steps(members, bound.columns[0])
        for at, column in enumerate(bound.columns):
            if series := self._series.get(column.name):
                bound.columns[at] = replace(
                    column, series=series.direction, series_within=series.within
                )
        return bound

    def _fence(self, fixed_name: str, members: list[ColumnLimits]) -> Step | None:
        """An unmarked column's step, if the members have room to move between its values."""
        fence, step = self._survey.info[fixed_name].stats.step, step_of(members)
        finest = max(max(finest_budget(t.info) * 8, t.info.stats.scale * 4e-8) for t in members)
        room = max(LEAST_STEPS_PER_FENCE * step.size, finest / 4) if step else finest * 4
        return fence if fence and fence.size >= room else None

    def _plan_group(self, members: list[ColumnLimits], fixed: list[str]) -> None:
        selection, result, too_coarse = self._selection, self._result, []
        while len(members) > 1 and not share_a_step(members):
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
            bound = plan_squeeze(members, set(filter(None, fences.values())), self._groups + 1)
            result.marked.append(self._adopt(bound, members))

    def _refuse_binding(self, members: list[ColumnLimits], too_coarse: list[ColumnLimits]) -> None:
        everyone = members + too_coarse
        step, coarse = step_of(everyone), listed(limits.info.name for limits in too_coarse)
        assert step is not None
        for limits in everyone:
            name, budget, skips = limits.info.name, limits.budget, self._result.skips
            problem = step_too_large(step.size, budget, f"its values and those of {coarse}")
            if budget_of([limits], step) < step.size:
                skips[name] = needs_shift(name, problem, step.size)
            else:
                skips[name] = SkipColumn(
                    "a column that must move together with it cannot be marked"
                )
                self._result.excused.add(name)
