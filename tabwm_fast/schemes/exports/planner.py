"""Fit a plan to each table of an export, and then mend what would break a join between them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count

from tabwm_fast.errors import TabwmError, in_table, listed, naming_table
from tabwm_fast.job import Job
from tabwm_fast.model.names import qualified
from tabwm_fast.model.source import Source
from tabwm_fast.schemes import DEFAULT_SCHEME
from tabwm_fast.schemes.base import PlanOptions, TableToBind, scheme_of
from tabwm_fast.schemes.exports.advice import ExportAdviser, advice_of
from tabwm_fast.schemes.exports.links import Links, Total
from tabwm_fast.schemes.exports.references import find_references
from tabwm_fast.schemes.exports.samples import TableSample, cells_for_each
from tabwm_fast.schemes.exports.selection import ExportSelection, TableColumn
from tabwm_fast.schemes.identities import connected
from tabwm_fast.schemes.option_words import OTHER_TABLES
from tabwm_fast.schemes.plan import (
    VERSION,
    CopiedTable,
    Plan,
    SkipCause,
    SkippedColumn,
    cause_of,
    groups_of,
    outlook_of,
    with_tables,
)
from tabwm_fast.schemes.refusals import refusal_reason
from tabwm_fast.schemes.survey import Survey
from tabwm_fast.shell import quoted_names, selection_text

_MOST_TOTALS, _FEW_ROWS = 6, 100


def _names(columns: Sequence[TableColumn], most: int = 8) -> str:
    return listed((qualified(*column) for column in columns), most)


def _skipped(name: str, problem: str) -> SkippedColumn:
    return SkippedColumn(name, problem, cause=SkipCause(problem))


def _as_copied(plan: Plan, reason: str, rows: int | None = None) -> Plan:
    skipped = (*plan.skipped, *(_skipped(column.name, reason) for column in plan.columns))
    return Plan(
        DEFAULT_SCHEME,
        (),
        skipped,
        advice=advice_of(plan),
        version=VERSION,
        outlook="likely",
        copied=CopiedTable(reason, rows),
    )


def _why_unmarked(plan: Plan, rows: int) -> str:
    if plan.skipped and not rows:
        return "it has no rows"
    if not plan.columns and all(cause_of(c).code == "not numeric" for c in plan.skipped):
        return "it has no numbers to mark"
    if scheme_of(plan).works_on_rows and rows >= _FEW_ROWS:
        return "too few of its rows could carry a mark to give proof"
    if outlook_of(plan) == "hopeless" or (plan.advice is None and rows < _FEW_ROWS):
        return "it is too small to give proof"
    return "none of its columns is marked by default"


def _drops_rows(plan: Plan) -> bool:
    return bool(plan.row_rules and plan.row_rules.drop_rows)


def _described(total: Total) -> str:
    times = f" times {total.quantity!r}" if total.quantity else ""
    verb = "follows the sum of" if total.is_sum else "is"
    return f"{_names([total.total])} {verb} {_names([total.part])}{times}"


class ExportPlanner:
    def __init__(
        self, sources: Mapping[str, Source], given: PlanOptions, for_marking: bool, job: Job
    ) -> None:
        """The `job` has a thread for each table that may be planned at once."""
        self._sources, self._given, self._for_marking = sources, given, for_marking
        columns = {}
        for table, source in sources.items():
            with naming_table(table):
                columns[table] = source.columns
        self._selection = ExportSelection(columns, given)
        self._most_cells = cells_for_each(sum(map(len, columns.values())))
        self._samples: dict[str, TableSample] = {}
        # For each table: the columns that stay for the sake of a join, and why.
        self._held: dict[str, dict[str, str]] = {table: {} for table in sources}
        pairs = job.map(self._first_plan, sources)
        self._plans: dict[str, Plan] = {}
        for table, (plan, sample) in zip(sources, pairs, strict=True):
            self._samples[table] = sample
            self._plans[table] = self._marked_or_copied(table, plan)
        self._links = Links(self._samples)
        self._warnings: list[str] = []

    def _options(self, table: str) -> PlanOptions:
        own = self._selection.options[table]
        return own._replace(exclude=[*(own.exclude or ()), *self._held[table]])

    def _fitted(self, table: str, options: PlanOptions) -> Plan:
        with naming_table(table):
            source = self._sources[table]
            return scheme_of(options).fit(source, options, for_marking=self._for_marking)

    def _first_plan(self, table: str) -> tuple[Plan, TableSample]:
        """The planner's own survey spares a second pass over it."""
        source, surveys = self._sources[table], list[Survey]()
        source.on_survey = surveys.append
        if reason := self._selection.left_out.get(table):
            names = dict.fromkeys(column.name for column in source.columns)
            plan = _as_copied(
                Plan(DEFAULT_SCHEME, (), tuple(_skipped(n, reason) for n in names)), reason
            )
        else:
            plan = self._fitted(table, self._options(table))
        source.on_survey, source.may_skim = None, True
        with naming_table(table):
            names = {c.name: None for c in source.columns if c.number and not c.is_nested}
            is_enough = surveys and names.keys() <= surveys[-1].info.keys()
            survey = surveys[-1] if is_enough else Survey(source, names)
            sample = TableSample.of(source, survey, self._most_cells)
        source.may_skim = False
        return plan, sample

    def _marked_or_copied(self, table: str, plan: Plan) -> Plan:
        """A mark that can give no proof would only do harm, so the user must ask for it."""
        is_useless = refusal_reason(plan) or outlook_of(plan) == "hopeless"
        if plan.copied or not is_useless or self._selection.is_asked_for(table):
            return plan
        sample = self._samples[table]
        if held := [name for name in self._held[table] if self._links.partners((table, name))]:
            return _as_copied(plan, f"the values in {listed(held, 3)} recur in other tables")
        rows = sample.rows if sample.is_complete else None
        return _as_copied(plan, _why_unmarked(plan, sample.rows), rows)

    @cached_property
    def _referrers(self) -> dict[str, dict[str, None]]:
        """The tables that refer to each. It takes a closer look, so ask only if rows would go."""
        samples = {
            table: sample.with_every_key(self._sources[table], self._most_cells)
            for table, sample in self._samples.items()
        }
        referrers: dict[str, dict[str, None]] = {}
        for reference in find_references(samples):
            referrers.setdefault(reference.parent, {})[reference.child] = None
        return referrers

    def _protect_referenced_rows(self) -> None:
        for table, plan in self._plans.items():
            if not (_drops_rows(plan) and (referrers := self._referrers.get(table))):
                continue
            if table in self._selection.own_schemes:
                self._warnings.append(
                    f"some rows of {listed(referrers)} will refer to rows that are dropped from"
                    f" {table!r}"
                )
                continue
            reason = f"rows of {listed(referrers, 3)} refer to it, so none is dropped"
            self._plans[table] = replace(_as_copied(plan, reason), advice=None)
            self._warnings.append(
                f"table {table!r} is copied unmarked: {reason}. To drop some anyway, add --scheme"
                f" {quoted_names(f'{table}={plan.scheme}')}"
            )

    def _marked_columns(self) -> list[TableColumn]:
        return [(table, c.name) for table, plan in self._plans.items() for c in plan.columns]

    def _linked_sets(self) -> list[list[TableColumn]]:
        """Marked columns with their partners in other tables, and with those bound to either."""
        marked = self._marked_columns()
        ties = [[column, *sorted(self._links.partners(column))] for column in marked]
        ties += self._selection.bound_across
        for table, plan in self._plans.items():
            ties += [[(table, column.name) for column in group] for group in groups_of(plan)]
        sets = connected([column for tie in ties for column in tie], ties)
        return [columns for columns in sets if len({table for table, _ in columns}) > 1]

    def _bound(self, columns: list[TableColumn], plans: dict[str, Plan]) -> dict[str, Plan] | None:
        """The plans of these columns' tables, with one map for them all; or None."""
        tables = dict.fromkeys(table for table, _ in columns)
        schemes = {plans[table].scheme for table in tables}
        if len(schemes) > 1 or not set(columns) <= set(self._marked_columns()):
            return None
        members = [
            TableToBind(
                self._sources[table],
                self._options(table),
                plans[table],
                [name for own, name in columns if own == table],
            )
            for table in tables
        ]
        used = (column.group or 0 for plan in plans.values() for column in plan.columns)
        bound = scheme_of(members[0].plan).bind_across(members, max(used) + 1)
        return dict(zip(tables, bound, strict=True)) if bound else None

    def _with_distinct_groups(self) -> dict[str, Plan]:
        """Each table numbers its groups from 1. In an export, a number may span tables."""
        plans, numbers = {}, count(1)
        for table, plan in self._plans.items():
            new = {group[0].group: next(numbers) for group in groups_of(plan)}
            columns = tuple(replace(c, group=new.get(c.group)) for c in plan.columns)
            plans[table] = replace(plan, columns=columns)
        return plans

    def _hold_back(self, columns: list[TableColumn]) -> set[str]:
        """Exclude those whose values recur, unless they were named. Returns their tables."""
        if any(column in columns for group in self._selection.bound_across for column in group):
            raise TabwmError(
                f"{_names(columns)} cannot move together: each must be marked under the ladder"
                " scheme, with floats of one size, and with steps that fit every budget. Name each"
                " in --max-shift, or leave out --together"
            )
        tables = set()
        for table, name in set(columns).intersection(self._marked_columns()):
            partners = sorted(self._links.partners((table, name)))
            named, held = self._selection.named_columns(table), self._held[table]
            if not partners or name in named:
                continue
            held[name] = f"its values recur in {_names(partners, 3)}"
            tables.add(table)
            # Moving the rest of its group without it would break their order.
            groups = ([c.name for c in group] for group in groups_of(self._plans[table]))
            for mate in next((group for group in groups if name in group), ()):
                if mate not in named:
                    held.setdefault(mate, f"it keeps an order with {name!r}, which stays")
        return tables

    def _keep_joins(self) -> None:
        """Bind what recurs, or else leave it alone. A table may then mark other columns instead."""
        while True:
            plans, unbound = self._with_distinct_groups(), []
            for columns in self._linked_sets():
                if bound := self._bound(columns, plans):
                    plans |= bound
                else:
                    unbound.append(columns)
            if not (tables := {table for each in unbound for table in self._hold_back(each)}):
                break
            for table in tables:
                plan = self._fitted(table, self._options(table))
                held = {name: _skipped(name, why) for name, why in self._held[table].items()}
                plan = replace(plan, skipped=tuple(held.get(c.name, c) for c in plan.skipped))
                self._plans[table] = self._marked_or_copied(table, plan)
        self._plans, marked = plans, set(self._marked_columns())
        for columns in unbound:
            self._warnings.append(
                f"the same values are in {_names(columns)}, and a join on them will lose rows,"
                f" since {_names([column for column in columns if column in marked])} was named"
            )

    def _warning_of_totals(self) -> Iterator[str]:
        marked = set(self._marked_columns())
        changed = {table for table, plan in self._plans.items() if not plan.copied}
        with_amounts = changed | {
            table
            for table, sample in self._samples.items()
            if any(own.is_amount for own in sample.distinct.values())
        }
        if not (changed and len(with_amounts) > 1):
            return
        totals = [
            total
            for total in self._links.totals
            if marked & {total.total, total.part}
            or any(_drops_rows(self._plans[table]) for table, _ in total[:2])
        ]
        pairs = "; ".join(map(_described, totals[:_MOST_TOTALS]))
        pairs += f"; and {len(totals) - _MOST_TOTALS} more" if totals[_MOST_TOTALS:] else ""
        found = f": {pairs}. To keep a pair as it is, --exclude both" if totals else ""
        yield f"totals across tables will no longer reconcile exactly{found}"

    def _all_warnings(self) -> Iterator[str]:
        for table, plan in self._plans.items():
            yield from (in_table(table, warning) for warning in plan.warnings)
            if plan.copied and plan.advice is not None:
                yield (
                    f"table {table!r} is copied unmarked: {plan.copied.reason}. These options would"
                    f" mark it: {selection_text(plan.advice)}"
                )
        yield from self._warnings
        yield from self._warning_of_totals()

    def plan(self) -> Plan:
        self._protect_referenced_rows()
        self._keep_joins()
        adviser = ExportAdviser(
            self._selection, self._given, self._links, self._fitted, lambda: self._referrers
        )
        self._plans = {t: adviser.advise(t, p, self._options(t)) for t, p in self._plans.items()}
        given, plans = self._given.scheme, self._plans
        scheme = given.get(OTHER_TABLES, DEFAULT_SCHEME) if isinstance(given, Mapping) else given
        warnings = tuple(self._all_warnings())
        export = with_tables(Plan(scheme, (), (), warnings, None, VERSION, "likely"), plans)
        if not refusal_reason(export):
            return export
        return replace(export, advice=adviser.for_a_refusal(plans))
