"""Turn the options that a scheme proposes for one table into options for the whole export."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

from tabwm_fast.errors import listed
from tabwm_fast.schemes.base import PlanOptions, scheme_of
from tabwm_fast.schemes.exports.links import Links
from tabwm_fast.schemes.exports.selection import ExportSelection
from tabwm_fast.schemes.option_words import arguments_of
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.refusals import refusal_reason
from tabwm_fast.shell import selection_text


def advice_of(plan: Plan) -> tuple[str, ...] | None:
    return plan.stronger if plan.advice is None else plan.advice


def _without_advice(plan: Plan, text: str) -> Plan:
    """The warning that gave the advice gets this text in its place."""
    old, new = f": {selection_text(advice_of(plan) or ())}", f": {text}"
    warnings = (w.removesuffix(old) + new if w.endswith(old) else w for w in plan.warnings)
    return replace(plan, warnings=tuple(warnings), advice=None, stronger=None, other_scheme=None)


def _with_advice_withheld(plan: Plan, harm: str) -> Plan:
    copied = plan.copied and replace(plan.copied, reason=f"{plan.copied.reason}; {harm}")
    text = f"{selection_text(advice_of(plan) or ())}, but only outside this export ({harm})"
    return replace(_without_advice(plan, text), copied=copied)


@dataclass
class ExportAdviser:
    selection: ExportSelection
    given: PlanOptions
    links: Links
    fit: Callable[[str, PlanOptions], Plan]
    # It gives the tables that refer to each, which takes a closer look at them all.
    referrers: Callable[[], Mapping[str, Collection[str]]]
    # For some tables: their own options that would mark them, or give proof.
    _advised: dict[str, PlanOptions] = field(default_factory=dict, init=False)

    def _keeping_joins(self, table: str, plan: Plan, own: PlanOptions) -> PlanOptions | None:
        """The plan's advice as options; or if it would break a join, other advice that does not."""
        advice, marked = advice_of(plan), {column.name for column in plan.columns}
        while advice is not None:
            options = PlanOptions(**arguments_of(advice))
            # Dropping rows marks no column, so there is no need to plan it.
            columns = () if options.drop_rows else self.fit(table, options).columns
            added = (column.name for column in columns if column.name not in marked)
            if not (joining := [name for name in added if self.links.partners((table, name))]):
                if options.one_step and not own.one_step:  # That would apply to every table.
                    shifts = {column.name: column.max_move for column in columns}
                    return options._replace(one_step=False, max_shift=shifts)
                return options
            if {*(own.exclude or ()), *self.selection.named_columns(table)} & set(joining):
                break
            own = own._replace(exclude=[*(own.exclude or ()), *joining])
            advice = advice_of(self.fit(table, own))
        return None

    def _harm_of(self, table: str, options: PlanOptions) -> str | None:
        """Why these options for one table must not be proposed, if they must not."""
        if options.drop_rows and (referrers := self.referrers().get(table)):
            return f"dropping rows would mark it, but rows of {listed(referrers, 3)} refer to them"
        by_rows = scheme_of(options).works_on_rows
        others = (own for name, own in self.selection.options.items() if name != table)
        has_others = any(scheme_of(own).works_on_rows for own in others)
        if by_rows and has_others and options.drop_rows != self.given.drop_rows:
            way = "with" if options.drop_rows else "without"
            return f"--scheme rows would mark it {way} --drop-rows, unlike the other tables"
        return None

    def advise(self, table: str, plan: Plan, own: PlanOptions) -> Plan:
        """The plan, which was fitted with its `own` options, with advice that suits the export."""
        if advice_of(plan) is None:
            return replace(plan, other_scheme=None)
        if (options := self._keeping_joins(table, plan, own)) is None:
            return _with_advice_withheld(plan, "the options that would mark it would break a join")
        if harm := self._harm_of(table, options):
            return _with_advice_withheld(plan, harm)
        self._advised[table] = options
        words = self.selection.words_with({table: options})
        bare = _without_advice(plan, selection_text(words))
        return replace(bare, stronger=words) if plan.advice is None else replace(bare, advice=words)

    def for_a_refusal(self, plans: Mapping[str, Plan]) -> tuple[str, ...] | None:
        """Options that mend the tables that are refused; or else that mark as many as they can."""
        refused = [table for table, own in plans.items() if not own.copied and refusal_reason(own)]
        if not self._advised or any(table not in self._advised for table in refused):
            return None
        advised = {table: self._advised[table] for table in refused} or self._advised
        # Tables that are marked by rows share these two options, so take the least harmful.
        ways = {
            table: (own.drop_rows, own.rate)
            for table, own in advised.items()
            if scheme_of(own).works_on_rows
        }
        if refused and len({drops for drops, _ in ways.values()}) > 1:
            return None
        chosen = (t for t in advised if refused or t not in ways or ways[t] == min(ways.values()))
        return self.selection.words_with({table: advised[table] for table in chosen})
