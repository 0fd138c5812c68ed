"""Bind columns of several tables, so that a value which recurs among them is marked alike."""

from collections.abc import Sequence
from dataclasses import replace

from tabwm_fast.schemes.base import TableToBind
from tabwm_fast.schemes.bins.planning.budgets import (
    ColumnLimits,
    SkipColumn,
    basic_limits,
    careful_limits,
)
from tabwm_fast.schemes.bins.planning.grids import plan_squeeze
from tabwm_fast.schemes.bins.planning.groups import share_a_step
from tabwm_fast.schemes.bins.planning.planner import survey_for
from tabwm_fast.schemes.bins.planning.proof import MAY_BE_TOO_SMALL, gives_proof, is_sure_of_proof
from tabwm_fast.schemes.bins.planning.selection import LADDER
from tabwm_fast.schemes.plan import Plan, PlannedColumn, with_barriers


def _planned(table: TableToBind) -> list[PlannedColumn]:
    by_name = {column.name: column for column in table.plan.columns}
    return [by_name[name] for name in table.names]


def _limits(table: TableToBind) -> list[ColumnLimits]:
    """The table is surveyed again, since the map must know each column's true extremes."""
    survey, selection = survey_for(table.source, table.options)
    limits = []
    for planned in _planned(table):
        own = careful_limits(basic_limits(survey.info[planned.name], selection), selection)
        limits.append(replace(own, budget=min(own.budget, planned.max_move)))
    return limits


def _with_bound(table: TableToBind, bound: list[PlannedColumn], has_proof: bool) -> Plan:
    new = {
        old.name: replace(
            column, optional=old.optional, series=old.series, series_within=old.series_within
        )
        for old, column in zip(_planned(table), bound, strict=True)
    }
    plan = replace(table.plan, columns=tuple(new.get(c.name, c) for c in table.plan.columns))
    if has_proof or len(new) < len(plan.columns) or plan.outlook != "likely":
        return plan
    return replace(plan, outlook="doubtful", warnings=(*plan.warnings, MAY_BE_TOO_SMALL))


def bind_across(tables: Sequence[TableToBind], group: int) -> list[Plan] | None:
    if tables[0].plan.scheme != LADDER:
        return None
    try:
        each = list(map(_limits, tables))
    except SkipColumn:
        return None
    members = [limits for own in each for limits in own]
    # Each table builds the map for its own narrowest type.
    if len({m.info.number.float_dtype for m in members}) > 1 or not share_a_step(members):
        return None
    planned = [column for table in tables for column in _planned(table)]
    fences = {step for column in planned if column.group is not None for step in column.kept_steps}
    squeeze = plan_squeeze(members, fences, group)
    if not gives_proof([squeeze]):
        return None
    plans, start = [], 0
    for table, limits in zip(tables, each, strict=True):
        own = squeeze.columns[start : (start := start + len(limits))]
        if not (first := with_barriers(own[0], squeeze.columns)):
            return None
        values = {each.info.name: each.info.stats.body for each in limits}
        has_proof = is_sure_of_proof(replace(table.plan, columns=tuple(own)), values)
        plans.append(_with_bound(table, [first, *own[1:]], has_proof))
    return plans
