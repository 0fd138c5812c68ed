"""Fit a plan of the rows scheme: its anchors, its carriers, and what it warns of.

If the plan would be refused, other options are tried until some are sure to give proof.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tabwm_fast.errors import TabwmError, counted, listed
from tabwm_fast.model.names import as_option
from tabwm_fast.model.source import Source
from tabwm_fast.schemes import ROWS_SCHEME
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.schemes.identities import warn_of_identities
from tabwm_fast.schemes.plan import (
    VERSION,
    Anchor,
    Plan,
    PlannedColumn,
    ProofOutlook,
    RowRules,
    SkipCause,
    SkippedColumn,
)
from tabwm_fast.schemes.refusals import refusal_reason
from tabwm_fast.schemes.rows.carriers import carriers_of
from tabwm_fast.schemes.rows.marking import anchor_names, rules_of
from tabwm_fast.schemes.rows.matching import kind_and_size
from tabwm_fast.schemes.rows.planning.anchors import LARGEST_SHARE, Columns
from tabwm_fast.schemes.rows.planning.candidates import CannotCarry
from tabwm_fast.schemes.rows.planning.selection import RowSelection, select, unusable
from tabwm_fast.schemes.rows.planning.table import Candidate, Doubt, TableFacts
from tabwm_fast.schemes.rows.proof import (
    ROWS_FOR_PROOF,
    carrying_share,
    outlook_for,
    rows_for_proof,
)
from tabwm_fast.schemes.survey import Survey
from tabwm_fast.shell import quoted_names, selection_text

_MOST_CARRIERS, _MOST_WARNINGS = 16, 4
# A chosen row is wasted if its carrier cannot move, so the default ones are all nearly as good.
_NEARLY = 0.8
_HIGHER_RATES = (0.02, 0.05, 0.1)


def _anchor(facts: TableFacts, columns: Columns) -> Anchor:
    spread = facts.anchor_search.spread(columns)
    kind, size = kind_and_size(facts.cells[columns[0]], facts.salt)
    return Anchor(columns, spread.distinct, spread.nulls, facts.position(columns[0]), kind, size)


def _rows_to_count(facts: TableFacts, rules: RowRules) -> int:
    """Where many of the first rows repeat, the later ones may bring no new values."""
    has_repeats = any(anchor.distinct_share < 0.5 for anchor in rules.anchors)
    return facts.rows if has_repeats else facts.total_rows


def _outlook(facts: TableFacts, plan: Plan) -> ProofOutlook:
    if (outlook := outlook_for(plan, facts.rows)) == "likely":
        return outlook
    rules = rules_of(plan)
    outlook = outlook_for(plan, _rows_to_count(facts, rules))
    may_go_on = facts.source.one_pass and facts.has_more_rows and rules.anchors
    return "doubtful" if outlook == "hopeless" and may_go_on else outlook


def _bare_plan(
    facts: TableFacts, selection: RowSelection, carriers: Sequence[PlannedColumn]
) -> Plan:
    """A plan with these carriers, but no reasons or warnings yet."""
    shares = None if selection.drop_rows else {c.name: c.markable_share for c in carriers}
    named = selection.anchors or facts.anchor_search.best_anchors(shares)
    anchors = [_anchor(facts, columns) for columns in named]
    anchors = [
        a for a in anchors if a.distinct_share and (shares is None or carriers_of(a, carriers))
    ]
    used = sorted({at for anchor in anchors for at in carriers_of(anchor, carriers)})
    rules = RowRules(tuple(anchors), selection.rate, selection.drop_rows, facts.salt)
    plan = Plan(ROWS_SCHEME, tuple(carriers[at] for at in used), version=VERSION, row_rules=rules)
    return replace(plan, outlook=_outlook(facts, plan))


def _candidates(facts: TableFacts, names: Sequence[str]) -> list[Candidate]:
    examined = map(facts.candidate, sorted(names, key=facts.position))
    return [each for each in examined if isinstance(each, Candidate)]


def _best_of(facts: TableFacts, selection: RowSelection, carriers: list[PlannedColumn]) -> Plan:
    """With those that can nearly always move; or with all, if the anchors need the former."""
    carriers = sorted(carriers, key=lambda planned: -planned.markable_share)
    good = [c for c in carriers if c.markable_share >= _NEARLY * carriers[0].markable_share]
    plans = []
    for some in [good, carriers] if len(good) < len(carriers) else [good]:
        in_order = sorted(some[:_MOST_CARRIERS], key=lambda planned: planned.position or 0)
        plans.append(_bare_plan(facts, selection, in_order))
        if _efficiency(plans[-1]) >= _NEARLY:
            break
    return max(plans, key=_efficiency)


def _efficiency(plan: Plan) -> float:
    """The share of the chosen rows that each add evidence."""
    return carrying_share(plan, distinct=True) / (2 * rules_of(plan).rate)


def _with_default_carriers(facts: TableFacts, selection: RowSelection) -> Plan:
    """The least harmful carriers, unless more doubtful ones are needed."""
    in_every_anchor = set.intersection(*map(set, selection.anchors)) if selection.anchors else ()
    names = [name for name in facts.info if name not in (*selection.excluded, *in_every_anchor)]
    candidates = _candidates(facts, [n for n in names if facts.meaning(n)[0] != Doubt.NEEDS_NAMING])

    def allowing(doubt: Doubt) -> Plan:
        return _best_of(facts, selection, [c.planned for c in candidates if c.doubt <= doubt])

    plan = allowing(Doubt.NONE)
    for doubt in sorted(
        {each.doubt for each in candidates if Doubt.NONE < each.doubt < Doubt.NEEDS_NAMING}
    ):
        is_enough = {
            Doubt.CONTRADICTS: plan.outlook == "likely" and _efficiency(plan) >= _NEARLY / 2,
            Doubt.MAY_BE_CODES: plan.outlook == "likely",
            Doubt.IS_A_SERIES: plan.outlook != "hopeless",
        }
        if not is_enough[doubt] and _efficiency(other := allowing(doubt)) > 1.05 * _efficiency(
            plan
        ):
            plan = other
    return plan


def _how_to_name(name: str) -> str:
    return f"name it to mark it (--columns {quoted_names(as_option([name]))})"


def _skipped(facts: TableFacts, selection: RowSelection, plan: Plan) -> Iterator[SkippedColumn]:
    reasons, carriers = unusable(facts.columns), {column.name for column in plan.columns}
    anchors = rules_of(plan).anchor_columns
    for name in (column.name for column in facts.columns if column.name not in carriers):
        is_named, remedy = name in selection.carriers, ""
        if selection.drop_rows:
            problem = "no value changes where rows are dropped"
        elif name in reasons:
            problem = reasons[name]
        elif name in selection.excluded or (selection.carriers and not is_named):
            problem = "excluded" if name in selection.excluded else "not among the chosen columns"
        elif name in anchors and not is_named:
            problem = "it is used to tell the rows apart"
        elif name not in facts.cells:
            problem = "the planner did not read it"
        elif name not in facts.info and not is_named:
            problem, remedy = (
                "it holds no numbers",
                "times and labels carry the mark if --columns names them",
            )
        elif not is_named and facts.meaning(name)[0] == Doubt.NEEDS_NAMING:
            problem, remedy = facts.meaning(name)[1], _how_to_name(name)
        elif isinstance(found := facts.candidate(name), CannotCarry):
            problem = str(found)
        elif is_named and name in anchors:
            problem, remedy = "it is part of every anchor", "name an --anchor without it"
        elif is_named:
            continue  # No anchor was found, which the refusal says.
        else:
            problem = found.problem or "other columns carry the mark better"
            if not rules_of(plan).anchors and not found.problem:
                problem = "no other columns tell the rows apart"
            remedy = _how_to_name(name)
        reason = f"{problem}; {remedy}" if remedy else problem
        code = "unnamed" if remedy and not is_named else "other"
        yield SkippedColumn(name, reason, is_named, SkipCause(problem, code))  # type: ignore[arg-type]


def _warnings_of_harm(facts: TableFacts, selection: RowSelection, plan: Plan) -> Iterator[str]:
    rules, names = rules_of(plan), [column.name for column in plan.columns]
    if rules.drop_rows:
        yield (
            f"about {100 * rules.rate:.3g}% of the rows are left out, so counts and totals will be"
            " too low, and references to those rows from other tables will lead nowhere"
        )
    if repeating := [
        anchor.columns
        for anchor in rules.anchors
        if anchor.distinct_share < 0.5 * (1 - anchor.null_share)
    ]:
        yield (
            f"many rows share their values of {listed(repeating[0])}, and such rows are"
            f" {'dropped' if rules.drop_rows else 'chosen'} all together or not at all"
        )
    broken = (
        {group: text for group, text in facts.identities.items() if group & {*names}}
        if names
        else {}
    )
    yield from warn_of_identities(facts.survey.names, set(names), broken)
    candidates = _candidates(facts, names)
    conflicts = [rule for candidate in candidates for rule in candidate.conflicts]
    if conflicts:
        shown, rest = "; ".join(conflicts[:_MOST_WARNINGS]), len(conflicts) - _MOST_WARNINGS
        at_stake = listed(each.planned.name for each in candidates if each.conflicts)
        yield (
            f"a changed cell may contradict what holds now: {shown}"
            f"{f'; and {rest} more' if rest > 0 else ''}. To keep that true, mark other columns"
            f" than {at_stake}, or use --drop-rows"
        )
    unsure = [c.planned.name for c in candidates if c.doubt == Doubt.MAY_BE_CODES]
    if unsure and not selection.carriers:
        yield (
            f"the whole numbers in {listed(unsure)} are taken for counts or scores; if they are"
            " codes, --exclude them, or use --drop-rows"
        )


def _why_hopeless(facts: TableFacts, selection: RowSelection, plan: Plan) -> str:
    rules = rules_of(plan)
    if plan.columns and (movable := max(c.markable_share for c in plan.columns)) < 0.5:
        return (
            f"too few cells can carry the mark: at most {movable:.0%} of those in"
            f" {listed(c.name for c in plan.columns)}, since zeros, nulls and the most frequent"
            " values stay, and no move leads to a value that the column lacks"
        )
    if rules.anchors:
        distinct = max(anchor.distinct_share for anchor in rules.anchors)
        needed = math.ceil(rows_for_proof(plan) * distinct)
        return (
            "the table has too few distinct rows to give proof: there are"
            f" {counted(round(distinct * facts.rows), 'different value')} of {anchor_names(plan)},"
            f" and a rate of {rules.rate:g} needs about {needed:,}"
        )
    if not selection.drop_rows and (selection.anchors or facts.anchor_search.best_anchors(None)):
        return (
            "no column can carry the mark: that takes amounts, counts or scores, or named times or"
            " labels, besides the columns that tell the rows apart"
        )
    return (
        "the table has too few distinct rows to give proof: whichever columns are taken together,"
        f" one value holds over {LARGEST_SHARE:.0%} of the rows, or none is filled"
    )


def _check_anchors(facts: TableFacts, selection: RowSelection) -> None:
    for columns in selection.anchors if facts.rows else ():
        if unread := [name for name in columns if name not in facts.hashes]:
            raise TabwmError(f"column {unread[0]!r} cannot be read as an anchor; name another")
        spread = facts.anchor_search.spread(columns)
        if not spread.distinct:
            raise TabwmError(
                f"the anchor {listed(columns)} holds no numbers, times or text; name another"
            )
        if spread.largest > LARGEST_SHARE:
            raise TabwmError(
                f"the anchor {listed(columns)} does not tell the rows apart: one value holds"
                f" {spread.largest:.0%} of them. Add a column to it, or leave out --anchor"
            )


def _drafted(facts: TableFacts, selection: RowSelection) -> Plan:
    if selection.drop_rows or selection.carriers:
        usable = [name for name in selection.carriers if name in facts.cells]
        plan = _bare_plan(facts, selection, [c.planned for c in _candidates(facts, usable)])
    else:
        plan = _with_default_carriers(facts, selection)
    warnings = list(_warnings_of_harm(facts, selection, plan))
    if plan.outlook == "hopeless":  # The refusal quotes it.
        warnings = [_why_hopeless(facts, selection, plan)]
    elif plan.outlook == "doubtful":
        warnings.append(
            f"the table may have too few distinct rows to give proof: about"
            f" {rows_for_proof(plan):,} rows like these are needed. Check the copy with"
            " `tabwm detect`"
        )
    return replace(plan, skipped=tuple(_skipped(facts, selection, plan)), warnings=tuple(warnings))


def _alternatives(selection: RowSelection) -> Iterator[RowSelection]:
    """The closest to the user's own first. A changed cell or two does less harm than a lost row."""
    rates = [selection.rate, *(rate for rate in _HIGHER_RATES if rate > selection.rate)]
    for rate in rates:
        own = selection._replace(rate=rate)
        yield own
        yield own._replace(carriers=())
        yield own._replace(carriers=(), anchors=())
        yield own._replace(carriers=(), drop_rows=True)
        yield own._replace(carriers=(), drop_rows=True, anchors=())


def _with_proof(facts: TableFacts, selection: RowSelection) -> RowSelection | None:
    for alternative in dict.fromkeys(_alternatives(selection)) if facts.rows else ():
        plan = _drafted(facts, alternative)
        unnamed = [c.name for c in plan.columns if c.name not in alternative.carriers]
        is_harmless = all(c.doubt <= Doubt.CONTRADICTS for c in _candidates(facts, unnamed))
        if plan.outlook == "likely" and is_harmless and not refusal_reason(plan):
            return alternative
    return None


def advise_rows(
    source: Source, survey: Survey, carriers: Sequence[str], excluded: Sequence[str]
) -> RowSelection | None:
    """For a table that another scheme has surveyed: choices for this one that will give proof."""
    if survey.names and survey.rows.total * 2 * _HIGHER_RATES[-1] < ROWS_FOR_PROOF:
        return None
    selection = RowSelection(tuple(carriers), tuple(excluded))
    return _with_proof(TableFacts(source, selection, survey), selection)


def fit_plan(source: Source, options: PlanOptions) -> Plan:
    source.require_unambiguous()
    selection = select(source.columns, options)
    facts = TableFacts(source, selection)
    _check_anchors(facts, selection)
    plan = _drafted(facts, selection if facts.rows else selection._replace(anchors=()))
    is_refused = refusal_reason(plan) is not None
    if (plan.outlook == "likely" and not is_refused) or not (
        better := _with_proof(facts, selection)
    ):
        return plan
    options_with_proof = better.as_options()
    if is_refused:
        return replace(plan, advice=options_with_proof)
    remedy = f"These options would give proof: {selection_text(options_with_proof)}"
    warnings = *plan.warnings[:-1], f"{plan.warnings[-1]}. {remedy}"
    return replace(plan, warnings=warnings, stronger=options_with_proof)


def find_contradiction(plan: Plan) -> str | None:
    if not (rules := plan.row_rules):
        return "its field 'row_rules' is missing"
    if plan.outlook == "hopeless":
        return None if plan.warnings else "it gives no reason for its outlook"
    has_carriers = all(carriers_of(anchor, plan.columns) for anchor in rules.anchors)
    if not rules.anchors or (bool(plan.columns) if rules.drop_rows else not has_carriers):
        return "its anchors and carriers contradict each other"
    for anchor in rules.anchors:
        if not (0 < anchor.distinct_share <= 1 and 0 <= anchor.null_share < 1 and anchor.size >= 0):
            return f"the numbers of the anchor {listed(anchor.columns)} are out of range"
    for column in plan.columns:
        steps = [column.step, *column.kept_steps] if column.step else column.kept_steps
        is_consistent = (
            all(step.decimals is not None and step.phase < step.tick for step in steps)
            and (column.width == column.step.size if column.step else column.width > 0)
            and (not column.holds_times or column.maximum < 2**32 > -column.minimum)
            and 0 < column.markable_share <= 1
        )
        if not is_consistent:
            return f"the numbers of column {column.name!r} contradict each other"
    return None
