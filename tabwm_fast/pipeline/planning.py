"""Plan a source, which may be an export; or else see how it differs from its saved plan."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from tabwm_fast.errors import PlanMismatchError, TabwmError, counted, in_table, listed, naming_table
from tabwm_fast.formats.opening import suffix_of
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import TEXT_SUFFIXES, CsvOptions, RememberedOptions, as_reading
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.dataset import Dataset, FileOrDataset
from tabwm_fast.pipeline.export import has_unlike_tables, readable, table_name
from tabwm_fast.pipeline.listing import FileKind
from tabwm_fast.pipeline.uneven_files import uneven_file_warnings
from tabwm_fast.schemes.base import PlanOptions, scheme_of
from tabwm_fast.schemes.new_columns import new_column_warnings
from tabwm_fast.schemes.plan import Plan, marked_tables, table_plans
from tabwm_fast.schemes.refusals import refusal_reason

# A table that was too small to mark is worth planning again once it has grown so much.
_GROWTH, _LEAST_ROWS = 4, 200
_SMALL_TEXT_BYTES = 1 << 20


def uneven_files_in(tables: Mapping[str, Source], plan: Plan) -> Iterator[str]:
    for name, own in marked_tables(plan).items():
        if isinstance(table := tables.get(name), Dataset):
            with naming_table(name):
                yield from (in_table(name, text) for text in uneven_file_warnings(table, own))


def _job_for_tables(export: Dataset) -> Job:
    """Planning Parquet keeps little more than one core busy. Parsing text takes all, and memory."""
    texts = (e.size for e in export.listing.tables if suffix_of(e.name) in TEXT_SUFFIXES)
    at_once = 1 if max(texts, default=0) > _SMALL_TEXT_BYTES else 2
    return Job(min(export.job.threads, at_once), parent=export.job)


def fit_tables(
    whole: Source, tables: Mapping[str, Source], options: PlanOptions, for_marking: bool
) -> Plan:
    """Unless the options are for an export, the only table has an empty name."""
    warnings = []
    if options.tables and isinstance(whole, Dataset):
        from tabwm_fast.schemes.exports.planner import ExportPlanner

        sources = {name: readable(table) for name, table in tables.items()}
        whole.announce_pass()
        plan = ExportPlanner(sources, options, for_marking, _job_for_tables(whole)).plan()
        # Among a table's parts, an empty file is routine. At the top, its export may have failed.
        others = whole.listing.of_kind(FileKind.OTHER)
        if empty := [entry.name for entry in others if not entry.size and "/" not in entry.name]:
            warnings.append(f"these files are empty, and are copied as they are: {listed(empty)}")
    elif isinstance(options.scheme, Mapping):
        raise TabwmError("a scheme for one table of several needs --tables (tables=True)")
    else:
        plan = scheme_of(options).fit(whole, options, for_marking=for_marking)
        if has_unlike_tables(whole):
            warnings.append(
                "the files have few columns in common, yet are planned as one table; if they are"
                " several, add --tables (tables=True)"
            )
    if not refusal_reason(plan):
        warnings += uneven_files_in(tables, plan)
    return replace(plan, warnings=(*plan.warnings, *warnings)) if warnings else plan


def is_export(given: Plan | PlanOptions) -> bool:
    if isinstance(given, PlanOptions) and given.tables not in (True, False):
        raise TabwmError(f"tables must be True or False, not {given.tables!r}")
    return bool(given.tables)


def require_plan_for_tables(plan: Plan | None, tables: bool) -> None:
    if tables and plan and not plan.tables:
        raise TabwmError(
            "the plan is for one table; leave out --tables (tables=True), or fit a plan with it"
        )


def plan_for_file(plan: Plan, file_name: str) -> Plan:
    """An export's plan serves one of its files too."""
    own = table_plans(plan)
    if found := own.get("") or own.get(file_name) or own.get(table_name(file_name)):
        return found
    raise PlanMismatchError(
        f"the plan is for a folder with the tables {listed(own)}; give that folder, or a file with"
        " the name of one of them"
    )


def with_remembered_options(csv: CsvOptions, plans: Iterable[Plan]) -> CsvOptions:
    """Add the options for CSV with which these plans' tables were marked."""
    names: dict[CsvOptions, set[str]] = {}
    for plan in (own for each in plans for own in marked_tables(each).values()):
        if plan.csv:
            anchors = plan.row_rules.anchor_columns if plan.row_rules else []
            planned = (*anchors, *(column.name for column in plan.columns))
            names.setdefault(plan.csv, set()).update(map(fold, planned))
    remembered = tuple(RememberedOptions(own, frozenset(names[own])) for own in names)
    return as_reading(csv, remembered=remembered) if remembered else csv


def _of_changed_tables(tables: Mapping[str, FileOrDataset], plan: Plan) -> Iterator[str]:
    planned = table_plans(plan)
    if not tables.keys() & marked_tables(plan).keys():
        raise PlanMismatchError(
            f"the folder has none of the tables that the plan marks, {listed(marked_tables(plan))};"
            " give the folder that it was made for, or fit a new plan"
        )
    if new := [name for name in tables if name not in planned]:
        yield f"copied unmarked, because the plan has no such table: {listed(new)}. Fit a new plan"
    if gone := [name for name in marked_tables(plan) if name not in tables]:
        yield f"the folder lacks tables that the plan marks: {listed(gone)}"


def _of_growth(table: Source, plan: Plan) -> Iterator[str]:
    if plan.copied and plan.copied.rows is not None and plan.advice is None:
        rows = table.count_rows()
        if rows >= max(_LEAST_ROWS, _GROWTH * plan.copied.rows):
            yield (
                f"there are now {rows:,} rows, which are copied unmarked since the plan was made"
                f" for {counted(plan.copied.rows, 'row')}. Fit a new plan"
            )


def saved_plan_warnings(tables: Mapping[str, FileOrDataset], plan: Plan) -> Iterator[str]:
    yield from _of_changed_tables(tables, plan)
    for name, own in table_plans(plan).items():
        if (table := tables.get(name)) is None:
            continue
        with naming_table(name):
            source = readable(table) if own.copied else table
            changes = *new_column_warnings(source, own), *_of_growth(source, own)
        yield from (in_table(name, text) for text in changes)
