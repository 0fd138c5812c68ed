"""Fit a plan to a table: a grid for each column that can be marked, and a reason for each other.

If the plan would be refused, other options are tried until some work.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.job import gc_paused
from tabwm_fast.model import semantic_types
from tabwm_fast.model.grid import (
    DEFAULT_M,
    MAX_WIDTH,
    MIN_WIDTH,
    grid_of_width,
    ladder_grid,
    rung_at_most,
)
from tabwm_fast.model.names import as_option
from tabwm_fast.model.source import Source
from tabwm_fast.schemes import DEFAULT_RATE
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.schemes.bins.planning.budgets import NeedsNaming, left_out
from tabwm_fast.schemes.bins.planning.draft import Draft
from tabwm_fast.schemes.bins.planning.proof import MAY_BE_TOO_SMALL
from tabwm_fast.schemes.bins.planning.selection import LADDER, Selection, select
from tabwm_fast.schemes.identities import find_identities, warn_of_identities
from tabwm_fast.schemes.plan import (
    VERSION,
    Plan,
    PlannedColumn,
    ProofOutlook,
    fits_version_1,
    groups_of,
    split_bands,
)
from tabwm_fast.schemes.survey import Survey
from tabwm_fast.shell import selection_text

MOST_PROPOSED = 8
_TOO_FEW_ROWS = (
    "Its distinct rows are too few for --scheme rows, which needs no numbers, but some hundreds of"
    " rows"
)


def _without(selection: Selection, names: set[str]) -> Selection:
    groups = ([name for name in group if name not in names] for group in selection.together)
    return selection._replace(
        only=(selection.only or set()) - names or None,
        max_shift={name: s for name, s in selection.max_shift.items() if name not in names},
        together=[group for group in groups if len(group) > 1],
    )


def _shifted(selection: Selection, draft: Draft, names: list[str]) -> Selection:
    shifts = {name: shift for name in names if (shift := draft.skips[name].shift)}
    proposed = dict(islice(shifts.items(), MOST_PROPOSED))
    return selection._replace(max_shift=selection.max_shift | proposed)


def _naming(selection: Selection, draft: Draft, names: list[str]) -> Selection:
    named = {*selection.max_shift, *(name for group in selection.together for name in group)}
    working = {column.name for column in draft.columns}
    return selection._replace(only=named | working | {*names[:MOST_PROPOSED]})


def _alternatives(survey: Survey, selection: Selection, draft: Draft) -> Iterator[Selection]:
    """Other selections that might work, those closest to the user's own first."""
    failed, is_ladder = draft.failures(), selection.is_ladder
    if hopeless := {name for name in failed if not draft.skips[name].shift}:
        yield (selection := _without(selection, hopeless))
        failed = (draft := Draft(survey, selection)).failures()
    if is_ladder and any(skip.shift for skip in draft.skips.values()):
        yield selection._replace(one_step=True)
    if failed:
        yield _shifted(selection, draft, failed)
        return
    planned = {column.name for column in draft.columns} | selection.excluded
    others = [f for f in survey.info.values() if f.name not in planned and len(f.stats.body)]
    nested_names = {column.name for column in survey.columns if column.is_nested}
    if nested := [f.name for f in others if f.name in nested_names and not f.stats.is_whole]:
        yield _naming(selection, draft, nested)
    amounts = [info for info in others if info.stats.is_whole and semantic_types.is_amount(info)]
    amounts.sort(key=lambda info: -info.stats.distinct)
    # Their steps must fit twice over, since a run that names them takes another sample.
    stepped = [(f.name, f.stats.step.size, f.stats.scale) for f in amounts if f.stats.step]
    if fine := [name for name, step, scale in stepped if 2 * step <= scale / selection.m]:
        yield _naming(selection, draft, fine)
    if amounts and is_ladder:
        yield _naming(selection, draft, [info.name for info in amounts])._replace(one_step=True)
    if amounts:
        steps = {f.name: f.stats.step.size for f in amounts[:MOST_PROPOSED] if f.stats.step}
        yield selection._replace(only=None, max_shift=selection.max_shift | steps)
    if draft.columns:
        return
    fractional = [info.name for info in others if not info.stats.is_whole]
    yield _shifted(selection, draft, fractional)
    if unnamed := [name for name in fractional if isinstance(draft.skips[name], NeedsNaming)]:
        yield (named := _naming(selection, draft, unnamed))
        yield named._replace(one_step=is_ladder)
    if selection.excluded or selection.only is not None:
        yield (everything := selection._replace(only=None, excluded=set()))
        yield from _alternatives(survey, everything, Draft(survey, everything))


def _as_options(survey: Survey, selection: Selection) -> tuple[str, ...]:
    def in_order(names: set[str]) -> str:
        return as_option(dict.fromkeys(c.name for c in survey.columns if c.name in names))

    options = ["-m", str(selection.m)] if selection.m != DEFAULT_M else []
    if not selection.is_ladder:
        options += ["--scheme", selection.scheme]
    if selection.only:
        options += ["--columns", in_order(selection.only)]
    elif selection.excluded:
        options += ["--exclude", in_order(selection.excluded)]
    for name, amount in selection.max_shift.items():
        options += ["--max-shift", f"{name}={amount:.15g}"]
    for group in selection.together:
        options += ["--together", as_option(group)]
    return (*options, "--one-step") if selection.one_step else tuple(options)


def _bins_with_proof(
    survey: Survey, selection: Selection, draft: Draft
) -> tuple[Selection, Draft] | None:
    tried = [selection]
    for alternative in _alternatives(survey, selection, draft):
        if alternative in tried:
            continue
        tried.append(alternative)
        trial = Draft(survey, alternative)
        if not selection.is_ladder and trial.failures():
            # Naming a column gets it past the paper's filter, only to meet its step.
            alternative = _shifted(alternative, trial, trial.failures())
            trial = Draft(survey, alternative)
        works = trial.columns and not trial.failures()
        if works and trial.gives_proof and trial.is_sure_of_proof():
            return alternative, trial
    return None


def advise(
    source: Source, survey: Survey, selection: Selection, draft: Draft
) -> list[tuple[str, ...]]:
    """Options that are sure to give proof, for up to two schemes, the less harmful first.

    Bins change half of a column's whole numbers, where the rows scheme changes few.
    """
    from tabwm_fast.schemes.rows.planning.planner import advise_rows

    names = dict.fromkeys(column.name for column in survey.columns)
    chosen = [name for name in names if name in (selection.only or ())]
    excluded = [name for name in names if name in selection.excluded]
    rows = advise_rows(source, survey, chosen, excluded)
    by_rows = [rows.as_options()] if rows else []
    if not (found := _bins_with_proof(survey, selection, draft)):
        return by_rows
    by_bins = _as_options(survey, found[0])
    wholes = [column for column in found[1].columns if survey.info[column.name].stats.is_whole]
    # A step beyond the budget would also wipe out half of a column's few different values.
    if rows and any(column.max_move > column.scale / selection.m for column in wholes):
        return by_rows
    is_gentle = rows and not rows.drop_rows and rows.rate == DEFAULT_RATE
    return [*by_rows, by_bins] if wholes and is_gentle else [by_bins, *by_rows]


def _typed(options: tuple[str, ...]) -> str:
    return selection_text(options) or "none at all"


def _warning_of_weakness(outlook: ProofOutlook, stronger: list[tuple[str, ...]]) -> str:
    problem, remedy = MAY_BE_TOO_SMALL, ""
    if outlook == "hopeless":
        problem = "the table is too small to give proof: too few distinct values can be marked"
        remedy = ". Mark more rows or columns, or use finer bins (a larger m)"
    if stronger:
        other = f", as would {_typed(stronger[1])}" if stronger[1:] else ""
        remedy = f". These options would give proof{other}: {_typed(stronger[0])}"
    return problem + remedy


def survey_for(source: Source, choices: PlanOptions) -> tuple[Survey, Selection]:
    source.require_unambiguous()
    selection = select(source.columns, choices)
    candidates = dict.fromkeys(c.name for c in source.columns if not left_out(c, selection))
    for name, count in Counter(column.name for column in source.columns).items():
        if count > 1 and name in candidates:
            raise TabwmError(
                f"{count} columns are called {name!r}; rename one, or leave them out with --exclude"
            )
    # With nothing else to mark, these are sampled for the advice.
    nested = (c.name for c in source.columns if c.number and c.is_nested)
    return Survey(source, candidates or dict.fromkeys(islice(nested, MOST_PROPOSED))), selection


def _fit(source: Source, choices: PlanOptions) -> Plan | None:
    """None if only a part of the table was read, and the plan needs all of it."""
    survey, selection = survey_for(source, choices)
    # A wide table's survey and draft are many objects. They are freed before collecting resumes.
    with gc_paused():
        plan = _plan_from(source, survey, selection)
        del survey
    return plan


def _plan_from(source: Source, survey: Survey, selection: Selection) -> Plan | None:
    draft = Draft(survey, selection)
    moving = {column.name for column in draft.columns}
    warnings = draft.warnings()
    warnings += warn_of_identities(survey.names, moving, find_identities(survey, moving))
    is_refused = bool(draft.failures() or not draft.columns)
    outlook: ProofOutlook = "likely"
    if not is_refused and not (draft.gives_proof and draft.is_sure_of_proof()):
        outlook = "doubtful" if draft.gives_proof else "hopeless"
    is_skimmed = any(info.profile.is_skimmed for info in survey.info.values())
    if is_skimmed and (is_refused or outlook != "likely"):
        return None
    better = advise(source, survey, selection, draft) if is_refused or outlook != "likely" else []
    if outlook != "likely":
        warnings.append(_warning_of_weakness(outlook, better))
    gaps = {column.name: column.gap for column in source.columns if column.gap}
    columns = tuple(replace(c, optional=True) if c.name in gaps else c for c in draft.columns)
    warnings += [
        f"column {column.name!r} is not marked in every file: {gaps[column.name]}"
        for column in columns
        if column.optional
    ]
    if vectors := [column.name for column in columns if survey.info[column.name].is_listed]:
        warnings.append(
            f"the lists in {listed(vectors)} are marked value by value, so a vector's length (its"
            " norm) changes slightly; normalise it again if it must be exactly 1"
        )
    plan = Plan(selection.scheme, columns, draft.skipped(), tuple(warnings), None, VERSION, outlook)
    if better and is_refused:
        other = f"Another scheme would give proof too ({_typed(better[1])})" if better[1:] else None
        return replace(plan, advice=better[0], other_scheme=other)
    if is_refused:
        return replace(plan, other_scheme=_TOO_FEW_ROWS)
    # Bound columns share one map, which must know the true extremes of each.
    if is_skimmed and groups_of(plan):
        return None
    return replace(plan, stronger=better[0]) if better else plan


def fit_plan(source: Source, options: PlanOptions, for_marking: bool) -> Plan:
    if for_marking:
        source.plan_from_head, source.may_skim = True, options.scheme == LADDER
    plan = _fit(source, options)
    source.may_skim = False
    plan = plan or _fit(source, options)
    assert plan
    return plan


def find_contradiction(plan: Plan) -> str | None:
    """The kernels trust a plan's numbers, so those of a loaded one are checked first."""
    if plan.row_rules:
        return "it has the rules of another scheme"
    for column in plan.columns:
        if not all(_is_consistent(band, plan.scheme) for band in split_bands(column)):
            return f"the numbers of column {column.name!r} contradict each other"
    for group in groups_of(plan):
        rules = {
            (c.grid, c.step, c.kept_steps, c.floor, c.max_move, c.digits, c.bands) for c in group
        }
        if len(rules) > 1:
            return f"the columns that move with {group[0].name!r} differ in their rules"
    return None


def _is_consistent(column: PlannedColumn, scheme: str) -> bool:
    if not MIN_WIDTH <= column.width <= MAX_WIDTH:
        return False
    size = column.step.size if column.step else column.width
    points, first_point = column.width / size, column.origin / size if column.step else 0.0
    on_a_rung = column.grid == ladder_grid(rung_at_most(column.width))
    steps = [column.step, *column.kept_steps] if column.step else column.kept_steps
    if not all(step.decimals is not None and step.phase < step.tick for step in steps):
        return False
    if (column.skimmed or column.codes_beyond) and column.group is not None:
        return False
    on_a_tick = any(column.grid == grid_of_width(step.size) for step in steps)
    return (
        (on_a_rung or on_a_tick if scheme == LADDER else fits_version_1(column))
        and math.isfinite(points + first_point)
        and math.isclose(points, round(points))
        and column.width * 0.999 <= column.max_move
        and column.minimum <= column.maximum
        and min(column.scale, column.floor) >= 0
        and column.floor < column.ceiling
        and 0 <= column.markable_share <= 1
    )
