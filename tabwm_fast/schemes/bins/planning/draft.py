"""Decide which columns to mark, and how: carefully, or else by the smallest move that will do."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import Survey
from tabwm_fast.model.step import MOSTLY, Step
from tabwm_fast.schemes.bins.planning.budgets import (
    Skip,
    Terms,
    careful_terms,
    finest_budget,
    highest_floor,
    left_out,
    needs_shift,
    one_step,
    plain_terms,
    with_usual_steps,
)
from tabwm_fast.schemes.bins.planning.grids import redrawn
from tabwm_fast.schemes.bins.planning.groups import Movers, Settlement, Settler
from tabwm_fast.schemes.bins.planning.proof import Marked, gives_proof
from tabwm_fast.schemes.bins.planning.related_columns import Link, find_links
from tabwm_fast.schemes.bins.planning.selection import Selection
from tabwm_fast.schemes.plan import PlannedColumn, SkippedColumn

# With the key alone, detection tries widths down to a billionth of the scale.
_LEAST_FINDABLE_MOVE = 2e-8


def _mostly_moves(terms: Terms, alone: Marked) -> bool:
    profile = terms.facts.profile
    body = len(terms.facts.shape.body) / len(profile.sample) * profile.finite / profile.rows
    return alone.columns[0].markable_share >= MOSTLY * body


def _carefully(plain: Terms, selection: Selection) -> tuple[Terms, Marked]:
    terms = careful_terms(plain, selection)
    alone, name = redrawn(terms), plain.facts.name
    if terms.digits and not (_mostly_moves(terms, alone) or gives_proof([alone])):
        plainly = redrawn(replace(terms, digits=None))
        if _mostly_moves(terms, plainly) or gives_proof([plainly]):
            problem = f"its {terms.digits} significant digits leave no room for a move"
            raise Skip(problem, "a smaller m would admit it")
    usual = terms.kept_steps[-1] if terms.kept_steps else None
    if (
        not usual
        or usual.size <= terms.budget
        or gives_proof([alone])
        or _mostly_moves(terms, alone)
    ):
        return terms, alone
    may_stretch = name not in selection.max_shift and not semantic_types.place_limit(plain.facts)
    if not (selection.one_step and may_stretch):
        problem = f"most of its values lie on steps of {usual.size:g}"
        raise needs_shift(
            name, f"{problem}, over the budget of {terms.budget:.3g}", usual.size, may_stretch
        )
    terms = replace(terms, budget=one_step(plain.facts, usual))
    return terms, redrawn(terms)


def _smallest(plain: Terms, selection: Selection) -> tuple[Terms, Marked]:
    """One of the column's own steps, if that leaves proof under a floor of a hundred of them."""
    facts, step, shape = plain.facts, plain.step, plain.facts.shape
    is_set = facts.name in selection.max_shift
    own = shape.step if shape.step and shape.step.tick > 1 else step
    ticked = with_usual_steps(replace(plain, step=own, is_elastic=True), math.inf)
    coarser = [*ticked.kept_steps[-1:], *([own] if own and own != step else [])]
    for coarse in () if is_set else coarser:
        alone = redrawn(terms := replace(ticked, budget=one_step(facts, coarse)))
        if gives_proof([alone]):
            return terms, alone
    finest = max(1.3 * finest_budget(facts), _LEAST_FINDABLE_MOVE * shape.scale)
    budget = (
        plain.budget if is_set else min(plain.budget, one_step(facts, step) if step else finest)
    )
    floor = highest_floor(facts, selection)
    terms = with_usual_steps(replace(plain, budget=budget, is_elastic=not is_set), floor)
    whole = tuple(kept for kept in terms.kept_steps if kept == Step(0))
    if not gives_proof([alone := redrawn(terms)]):
        alone = redrawn(terms := replace(terms, kept_steps=whole))
    return terms, alone


class Draft:
    """The columns of a plan for one selection. The columns that the survey lacks are left alone."""

    def __init__(self, survey: Survey, selection: Selection) -> None:
        self._survey, self._selection = survey, selection
        self._plain: dict[str, Terms] = {}
        self.skips: dict[str, Skip] = {}
        movers = self._plan_each()
        if selection.scheme != "ladder":
            self._settled = Settlement([alone for _, alone in movers.values()])
        else:
            self._settled = self._settle(movers)
        planned = {c.name: c for part in self._settled.marked for c in part.columns}
        self.columns = tuple(planned[name] for name in survey.names if name in planned)
        self._bent = {name: skip for name, skip in self.skips.items() if name in planned}
        self.skips = {name: skip for name, skip in self.skips.items() if name not in planned}
        self.skips |= self._settled.skips
        self.gives_proof = self._proves(self._settled)

    def _proves(self, settled: Settlement, unlucky: bool = False) -> bool:
        numeric = sum(bool(column.number) for column in self._survey.columns)
        return gives_proof(settled.marked, numeric or 1, unlucky)

    def is_sure_of_proof(self) -> bool:
        return self._proves(self._settled, unlucky=True)

    def _plan_each(self) -> Movers:
        selection, movers = self._selection, {}
        for column in self._survey.columns:
            name, skip = column.name, left_out(column, selection)
            try:
                if skip or name not in self._survey.facts:
                    self.skips[name] = skip or Skip("it was not sampled")
                    continue
                plain = self._plain[name] = plain_terms(self._survey.facts[name], selection)
                movers[name] = (
                    (plain, redrawn(plain)) if plain.paper else _carefully(plain, selection)
                )
            except Skip as raised:
                self.skips[name] = raised.with_traceback(None)
        return movers

    def _at_their_smallest(self, names: Iterable[str]) -> Movers:
        return {name: _smallest(self._plain[name], self._selection) for name in names}

    def _links(self, movers: Movers) -> list[Link]:
        alone = [
            movers[name][1].columns[0] if name in movers else None for name in self._survey.names
        ]
        moves = [column.max_move if column else 0.0 for column in alone]
        return find_links(
            self._survey, moves, [column.floor if column else 0.0 for column in alone]
        )

    def _settle(self, movers: Movers) -> Settlement:
        """What the plain terms would mark is held in reserve, so that care is never a refusal."""
        survey, selection = self._survey, self._selection
        movers |= self._at_their_smallest(
            n for n in self._plain if n not in movers and selection.is_named(n)
        )
        links = self._links(movers)
        settled = Settler(survey, selection, movers, ()).settle(links)
        if self._proves(settled):
            return settled
        # Bound columns count as one name, so a precaution may be what costs the proof.
        firm = Settler(survey, selection, movers, ()).settle(link for link in links if link.firm)
        if self._proves(firm):
            return firm
        held_back = [name for name in self._plain if name not in movers or name in settled.skips]
        times = [name for name in held_back if semantic_types.is_time(survey.facts[name])]
        for reserve in ([name for name in held_back if name not in times], times):
            if reserve and not (reserve is times and settled.marked):
                retried = self._with_reserve(movers, reserve)
                if self._proves(retried) or not settled.marked:
                    self.skips |= settled.skips
                    settled = retried
        return settled

    def _with_reserve(self, movers: Movers, reserve: list[str]) -> Settlement:
        survey, selection = self._survey, self._selection
        movers = movers | self._at_their_smallest(reserve)
        links = self._links(movers)
        # One step in a column that is over its budget does less harm than a broken order.
        for name in Settler(survey, selection, movers, ()).settle(links).blockers:
            with suppress(Skip):
                if self.skips[name].shift and name not in self._plain:
                    plain = plain_terms(survey.facts[name], selection._replace(one_step=True))
                    terms = replace(_smallest(plain, selection)[0], highest_floor=math.inf)
                    if _mostly_moves(terms, alone := redrawn(terms)):
                        movers[name] = terms, alone
        return Settler(survey, selection, movers, reserve).settle(links)

    def skipped(self) -> tuple[SkippedColumn, ...]:
        planned, is_named = {column.name for column in self.columns}, self._selection.is_named
        # A struct is listed whole, unless some of its leaves were asked for.
        opened = {column.holder for column in self._survey.columns if is_named(column.name)}
        shown = (
            column
            for column in self._survey.columns
            if column.holder is None
            or (column.number and not column.is_inner)
            or column.is_inner == (column.holder in opened)
        )
        return tuple(
            SkippedColumn(
                column.name,
                str(left_out(column, self._selection) or self.skips[column.name]),
                is_named(column.name) and column.name not in self._settled.excused,
            )
            for column in shown
            if column.name not in planned
        )

    def failures(self) -> list[str]:
        """The columns that were asked for, and are not marked."""
        return [column.name for column in self.skipped() if column.named]

    def _bent_warning(self, column: PlannedColumn) -> str:
        name, own = column.name, self._survey.facts[column.name].shape.step
        why = "it was named" if self._selection.is_named(name) else "too little else can be marked"
        off_step = own and own.tick > 1 and not (column.step and column.step.lies_on(own))
        leaving = ""
        if own and off_step:
            option = "a larger max_shift" if name in self._selection.max_shift else "--one-step"
            leaving = f", and leave the steps of {own.size:g}; {option} would keep to them"
        return (
            f"column {name!r} is marked because {why}, although {self._bent[name].problem}: its"
            f" values move by up to {column.max_move:g}{leaving}"
        )

    def warnings(self) -> list[str]:
        bent = [self._bent_warning(column) for column in self.columns if column.name in self._bent]
        return bent + self._settled.warnings
