"""Fit a plan to a table: a grid for each column that can be marked, a reason for each other."""

from collections import Counter
from dataclasses import replace
from itertools import islice

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.job import fewer_collections
from tabwm_fast.model.source import Source
from tabwm_fast.model.survey import Survey
from tabwm_fast.schemes.bins.planning.advice import MOST_PROPOSED, advise
from tabwm_fast.schemes.bins.planning.budgets import left_out
from tabwm_fast.schemes.bins.planning.draft import Draft
from tabwm_fast.schemes.bins.planning.identities import warn_of_identities
from tabwm_fast.schemes.bins.planning.proof import MAY_BE_TOO_SMALL
from tabwm_fast.schemes.bins.planning.selection import Choices, select
from tabwm_fast.schemes.plan import TOO_SMALL, VERSION, Plan, groups_of
from tabwm_fast.shell import selection_text


def _fit(source: Source, choices: Choices) -> tuple[Plan, bool]:
    """The plan, and whether it can stand. One from a skim may need the whole table after all."""
    source.refuse_doubt()
    selection = select(source.columns, choices)
    candidates = dict.fromkeys(c.name for c in source.columns if not left_out(c, selection))
    for name, count in Counter(column.name for column in source.columns).items():
        if count > 1 and name in candidates:
            raise TabwmError(
                f"{count} columns are called {name!r}; rename one, or leave them out with --exclude"
            )
    # With nothing else to mark, these are sampled for the advice.
    nested = (c.name for c in source.columns if c.number and c.is_nested)
    survey = Survey(source, candidates or dict.fromkeys(islice(nested, MOST_PROPOSED)))
    with fewer_collections():
        draft = Draft(survey, selection)
        warnings, advice = draft.warnings() + warn_of_identities(survey, draft.columns), None
    if draft.failures() or not draft.columns:
        advice, _ = advise(survey, selection, draft)
    elif not draft.gives_proof:
        options, would_prove = advise(survey, selection, draft)
        remedy = "Mark more rows or columns, or use finer bins (a larger m)"
        if would_prove:
            remedy = (
                f"These options would give proof: {selection_text(options or ()) or 'none at all'}"
            )
        warnings.append(f"{TOO_SMALL}: too few distinct values can be marked. {remedy}")
    elif not draft.is_sure_of_proof():
        warnings.append(MAY_BE_TOO_SMALL)
    gaps = {column.name: column.gap for column in source.columns if column.gap}
    columns = tuple(replace(c, optional=True) if c.name in gaps else c for c in draft.columns)
    warnings += [
        f"column {column.name!r} is not marked in every file: {gaps[column.name]}"
        for column in columns
        if column.optional
    ]
    if vectors := [column.name for column in columns if survey.facts[column.name].is_listed]:
        warnings.append(
            f"the lists in {listed(vectors)} are marked value by value, so a vector's length (its"
            " norm) changes slightly; normalise it again if it must be exactly 1"
        )
    plan = Plan(selection.scheme, columns, draft.skipped(), tuple(warnings), advice, VERSION)
    if not any(facts.profile.is_skimmed for facts in survey.facts.values()):
        return plan, True
    # Bound columns share one map, which must know the true extremes of each.
    return plan, not (groups_of(plan) or draft.failures()) and draft.is_sure_of_proof()


def fit_plan(source: Source, choices: Choices) -> Plan:
    return _fit(source, choices)[0]


def plan_for_marking(source: Source, given: Plan | Choices) -> Plan:
    """The given plan, or one that is fitted without using up a table that can be read only once."""
    if isinstance(given, Plan):
        return given
    source.plan_from_head, source.may_skim = True, given.scheme == "ladder"
    plan, is_final = _fit(source, given)
    source.may_skim = False
    return plan if is_final else fit_plan(source, given)
