"""Compare a table with its marked copy, cell by cell. It needs no key."""

import math
import posixpath
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import floats_of, from_numpy, number_type, to_numpy, valid_of
from tabwm_fast.arrow.columns import leaf_values, map_leaves
from tabwm_fast.audit.in_memory import OpenTable, as_files, changed_types
from tabwm_fast.display import Summarised
from tabwm_fast.engines import Engine
from tabwm_fast.errors import TabwmError, counted, in_table, listed, naming_table
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.opening import open_file
from tabwm_fast.job import Job, PassProgress, Progress, ProgressShare
from tabwm_fast.model.csv_options import CsvOptions, with_text_tables
from tabwm_fast.model.names import NameIndex
from tabwm_fast.model.source import NumberType
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.export import readable, tables_in
from tabwm_fast.pipeline.listing import Listing, list_dataset
from tabwm_fast.pipeline.planning import (
    plan_for_file,
    require_plan_for_tables,
    with_remembered_options,
)
from tabwm_fast.schemes import DEFAULT_SCHEME
from tabwm_fast.schemes.base import CellCheck, ValuePair, Verifier, scheme_of
from tabwm_fast.schemes.plan import VERSION, Plan, PlannedColumn, table_plans
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.input import digest_of_file
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_kernels.arrays import Array, Floats


@dataclass(frozen=True)
class ColumnChange:
    """The figures after `changed_share` are None for a column without numbers."""

    name: str
    changed: int
    changed_share: float
    largest_move: float | None = None
    rms_move: float | None = None
    mean_change: float | None = None
    sigma_change: float | None = None
    allowed_move: float | None = None
    table: str | None = None


def differing(old: pa.Array, new: pa.Array) -> Array:
    if number_type(old.type):
        size, valid = old.type.byte_width, valid_of(old)
        first, second = (to_numpy(array, f"u{min(size, 8)}") for array in (old, new))
        unequal = (first != second).reshape(len(old), -1).any(axis=1)
        differing: Array = (valid != valid_of(new)) | (valid & unequal)
        return differing
    if old.equals(new):
        return np.zeros(len(old), bool)
    if pa.types.is_large_binary(old.type):
        import pyarrow.compute as pc

        if not (old.null_count or new.null_count):
            return to_numpy(pc.not_equal(old, new).cast(pa.uint8()), bool)
    # Arrow also calls NaNs inside lists unequal, and equal values in different dictionaries.
    return np.array([not a.equals(b) and repr(a) != repr(b) for a, b in zip(old, new, strict=True)])


class ColumnComparison:
    """How one column differs from its original, and which promises the differences break."""

    def __init__(
        self, name: str, may_move: bool, planned: PlannedColumn | None, check: CellCheck | None
    ) -> None:
        self._name, self.may_move = name, may_move
        self._planned, self._check_promises = planned, check
        # The plan may spell it in another case.
        self.names = {name, planned.name if planned else name}
        self._rows = self._changed = self._finite = 0
        self._broken: Counter[str] = Counter()
        self._centre = self._unit = self._largest = 0.0
        # Of x, x^2, d, d^2 and x*d, for centred values x and moves d, in units of `_unit`.
        self._sums = np.zeros(5)

    def add(
        self, old: pa.Array, new: pa.Array, before: pa.Array, after: pa.Array
    ) -> ValuePair | None:
        """Compare cells as the files hold them (`old`, `new`), and as numbers, which it returns."""
        changed = differing(old, new)
        self._rows, self._changed = self._rows + len(old), self._changed + int(changed.sum())
        if not self.may_move:
            self._broken["changed, but the column is not marked"] += int(changed.sum())
        if not (number := number_type(before.type)):
            return None
        values = ValuePair(floats_of(before), floats_of(after), number)
        with np.errstate(all="ignore"):
            self._measure(values.before, values.after)
            if self.may_move:
                self._check(values.before[changed], values.after[changed], number)
        return values

    def _measure(self, before: Floats, after: Floats) -> None:
        finite = np.isfinite(after - before)
        if not finite.any():
            return
        before, moves = before[finite], (after - before)[finite]
        if not self._finite:
            self._centre, self._unit = float(before[0]), float(np.abs(before).max()) or 1.0
        self._finite += len(before)
        self._largest = max(self._largest, float(np.abs(moves).max()))
        x, d = (before - self._centre) / self._unit, moves / self._unit
        self._sums += [np.sum(terms) for terms in (x, x * x, d, d * d, x * d)]

    def _check(self, before: Floats, after: Floats, number: NumberType) -> None:
        ordinary = np.isfinite(before) & np.isfinite(after) & (before != 0) & (after != 0)
        faults = {"changed to or from null, NaN, infinity or zero": ~ordinary}
        before, after = before[ordinary], after[ordinary]
        faults["crossed zero"] = (before > 0) != (after > 0)
        faults["changed in form but not in value"] = before == after
        if self._check_promises:
            faults |= self._check_promises(ValuePair(before, after, number))
        self._broken.update({fault: int(cells.sum()) for fault, cells in faults.items()})

    def problems(self) -> list[str]:
        broken = [(counted(count, "cell"), fault) for fault, count in self._broken.items() if count]
        return [f"column {self._name!r}: {cells} {fault}" for cells, fault in broken]

    def summary(self) -> ColumnChange:
        changes = self._name, self._changed, self._changed / max(self._rows, 1)
        if not self._finite or not np.isfinite(self._sums).all():
            return ColumnChange(*changes)
        x, xx, d, dd, xd = (self._sums / self._finite).tolist()
        variance, growth = max(xx - x * x, 0.0), dd - d * d + 2 * (xd - x * d)
        # A difference of two square roots, in a form that keeps its digits.
        sigmas = math.sqrt(variance) + math.sqrt(max(variance + growth, 0.0))
        figures = math.sqrt(dd), d, growth / sigmas if sigmas else 0.0
        rms, mean, sigma = (figure * self._unit for figure in figures)
        allowed = self._planned.max_move if self._planned else None
        return ColumnChange(*changes, self._largest, rms, mean, sigma, allowed)


@dataclass(frozen=True)
class Verification(Summarised):
    """How a marked table differs from its original, as `verify` found. It is true if `ok`.

    Attributes
    ----------
    ok : bool
        Whether there are no `problems`.
    problems : tuple of str
        Each change that marking must not make.
    warnings : tuple of str
        Lesser changes, such as an order that became a tie.
    rows : int
        The rows that were compared.
    rows_dropped : int
        Besides those, the rows that the copy leaves out, as its plan allows.
    columns : tuple
        For each column: its `name` and `table`; the cells that `changed`, and their
        `changed_share`; and for numbers, in their own units, the `largest_move`, `allowed_move`,
        `rms_move`, `mean_change` and `sigma_change`, which is that of the standard deviation.
    has_plan : bool
        Whether the moves were checked against a plan.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> plan = tw.fit(table)
    >>> result = tw.verify(table, tw.embed(table, tw.Key.generate(), plan), plan)
    >>> result.to_dict()["ok"], result.columns[0].largest_move <= plan.columns[0].max_move
    (True, True)
    """

    ok: bool
    rows: int
    columns: tuple[ColumnChange, ...]
    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    # Besides the `rows` that were compared: those that the copy lacks, as its plan allows.
    rows_dropped: int = 0
    has_plan: bool = False

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            What ``tabwm verify --json`` prints.
        """
        tree = asdict(self)
        del tree["has_plan"]
        return tree

    def __repr__(self) -> str:
        verdict = "ok" if self.ok else counted(len(self.problems), "problem")
        changed = counted(sum(bool(column.changed) for column in self.columns), "column")
        return f"<Verification: {verdict}, {counted(self.rows, 'row')}, {changed} changed>"


def _batches(table: TableFile, location: Location) -> Iterator[pa.RecordBatch]:
    # Two files are open, and a failure must name the right one.
    with explain_errors(f"cannot read {location.shown}"):
        yield from table.batches()


def _zeroed(_: str, leaf: pa.Array) -> pa.Array:
    """Zero a leaf's floats, which leaves the nesting, the nulls and the other fields to compare."""
    if not pa.types.is_floating(leaf.type):
        return leaf
    return from_numpy(np.zeros(len(leaf), f"f{leaf.type.byte_width}"), valid_of(leaf))


def _names_and_types(table: TableFile) -> list[tuple[str, str]]:
    return [(column.name, column.type_name) for column in table.columns]


class _Audit:
    def __init__(self, plan: Plan | None, job: Job, csv: CsvOptions) -> None:
        self._plan, self._job, self._csv = plan, job, csv
        self.rows = 0
        self.verifier: Verifier | None = None
        self.problems: list[str] = []
        self.changes: dict[tuple[str, int], ColumnComparison] = {}
        self._reshaped: Counter[str] = Counter()

    def _comparisons(self, table: TableFile, verifier: Verifier) -> dict[int, ColumnComparison]:
        """One for each column, by position. An unmarked leaf is compared within its column."""
        index, advice = NameIndex(table.columns), ", but the plan marks it; give this table's plan"
        columns = self._plan.columns if self._plan else ()
        columns = tuple(c for c in columns if not c.optional or index.matches(c.name))
        planned = {index.position(column.name, advice): column for column in columns}
        checks, comparisons = verifier.cell_checks(table.columns, planned), {}
        for at, column in enumerate(table.columns):
            may_move = at in planned if self._plan else column.number is not None
            if may_move or not column.is_inner:
                label = column.name, index.matches(column.name).index(at)
                new = ColumnComparison(column.name, may_move, planned.get(at), checks.get(at))
                comparisons[at] = self.changes.setdefault(label, new)
        return comparisons

    def _compared(
        self, table: TableFile, leaves: dict[str, int], old: pa.RecordBatch, new: pa.RecordBatch
    ) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        """Each column's cells as the two files hold them, and then as numbers."""
        parents = {table.columns[at].parent for at in leaves.values()}
        sides = old, new, table.with_numbers(old), table.with_numbers(new)
        for position, arrays in enumerate(zip(*(side.columns for side in sides), strict=True)):
            if (column := table.columns[position]).parent not in parents:
                yield position, arrays
                continue
            frames = [map_leaves(array, column.name, leaves, _zeroed) for array in arrays[:2]]
            if not column.number:
                yield position, frames * 2
            elif column.is_nested and (rows := int(differing(*frames).sum())):
                self._reshaped[column.name] += rows
            pairs = zip(*(leaf_values(a, column.name, leaves) for a in arrays[:2]), strict=True)
            for (name, first), (_, second) in pairs:
                if len(first) == len(second) > 0:
                    yield leaves[name], (first, second) * 2

    def compare(self, original: Location, marked: Location, progress: Progress) -> None:
        passes = PassProgress(progress)
        with (
            open_file(original, self._job.part(1, passes), self._csv) as before,
            open_file(marked, self._job.part(1), before.options_for_copy()) as after,
        ):
            if before.format_name != after.format_name:
                raise TabwmError(
                    f"{original.shown} is {before.format_name} and {marked.shown} is"
                    f" {after.format_name}; give the file that embed read and the one it wrote"
                )
            if _names_and_types(before) != _names_and_types(after):
                self.problems.append(f"the columns of {marked.shown} differ in name, order or type")
                return
            with passes.taking_share():
                self.verifier = self.verifier or scheme_of(self._plan).verifier(before, self._plan)
            changes = self._comparisons(before, self.verifier)
            moving = (at for at, own in changes.items() if own.may_move)
            leaves = {before.columns[at].name: at for at in moving if before.columns[at].parent}
            sides = _batches(before, original), _batches(after, marked)
            for old, new in self.verifier.paired(*sides, before.values_in):
                if old is None or new is None:
                    more = "fewer" if new is None else "more"
                    problem = f"{marked.shown} has {more} rows than the original"
                    if new is None and not self._plan:
                        problem += "; if --drop-rows left them out, give its --plan"
                    self.problems.append(problem)
                    return
                self.rows += old.num_rows
                numbers: dict[str, ValuePair] = {}
                for position, arrays in self._compared(before, leaves, old, new):
                    if values := changes[position].add(*arrays):
                        numbers |= dict.fromkeys(changes[position].names, values)
                self.verifier.add_rows(numbers, old)

    def result(self) -> Verification:
        changes = self.changes.values()
        problems = [*self.problems, *(fault for column in changes for fault in column.problems())]
        problems += [
            f"column {name!r}: the lengths or nulls of its lists differ in {rows:,} of its rows"
            for name, rows in self._reshaped.items()
        ]
        between_columns, warnings = self.verifier.findings() if self.verifier else ([], [])
        problems += between_columns
        summaries = tuple(column.summary() for column in changes)
        dropped = self.verifier.rows_dropped if self.verifier else 0
        findings = tuple(problems), tuple(warnings)
        return Verification(not problems, self.rows, summaries, *findings, dropped)


def _of_dataset(
    original: Dataset, copies: Mapping[str, FileEntry], plan: Plan | None, progress: Progress
) -> Verification:
    audit = _Audit(plan, original.job, original.csv)
    audit.verifier = scheme_of(plan).verifier(original, plan)
    for entry in original.listing.tables:
        share = ProgressShare(progress, entry.size)
        if entry.name in copies:
            audit.compare(entry.location, copies[entry.name].location, share)
        share.finish()
    return audit.result()


def _of_table(
    table: Dataset, copies: Mapping[str, FileEntry], plan: Plan | None, progress: Progress
) -> Verification:
    if readable(table) is table:
        return _of_dataset(table, copies, plan, progress)
    pairs = (
        (e.location, copies[e.name].location) for e in table.listing.tables if e.name in copies
    )
    problems = tuple(
        f"{copy.shown} differs from the original"
        for original, copy in pairs
        if digest_of_file(original, table.job) != digest_of_file(copy, table.job)
    )
    return Verification(not problems, 0, (), problems)


def _combined(tables: Mapping[str, Verification], problems: list[str]) -> Verification:
    columns, warnings = [], []
    for name, own in tables.items():
        columns += [replace(column, table=name or None) for column in own.columns]
        problems += [in_table(name, problem) for problem in own.problems]
        warnings += [in_table(name, warning) for warning in own.warnings]
    return Verification(
        ok=not problems,
        rows=sum(own.rows for own in tables.values()),
        columns=tuple(columns),
        problems=tuple(problems),
        warnings=tuple(warnings),
        rows_dropped=sum(own.rows_dropped for own in tables.values()),
    )


def _of_folders(
    original: Dataset, marked: Listing, plan: Plan | None, is_export: bool, progress: Progress
) -> Verification:
    copies, problems, results = {entry.name: entry for entry in marked.tables}, [], {}
    if unmatched := {entry.name for entry in original.listing.tables} ^ copies.keys():
        problems.append(f"only one dataset has {listed(sorted(unmatched))}")
    progress.expect(sum(entry.size for entry in original.listing.tables))
    for name, table in tables_in(original, is_export).items():
        # A table that the plan lacks must be as it was.
        own = plan and table_plans(plan).get(name, Plan(DEFAULT_SCHEME, (), version=VERSION))
        with naming_table(name):
            compare = _of_table if name else _of_dataset
            results[name] = compare(table, copies, own, progress)
    return _combined(results, problems)


def _of_files(
    original: Location, marked: Location, plan: Plan | None, job: Job, csv: CsvOptions
) -> Verification:
    audit = _Audit(plan, job, csv)
    audit.compare(original, marked, job.progress)
    return audit.result()


def _of_paths(
    original: Location, marked: Location, plan: Plan | None, tables: bool, job: Job, csv: CsvOptions
) -> Verification:
    if original.is_pipe and marked.is_pipe:
        raise TabwmError("only one of the two tables can come from standard input")
    sources, copies = (list_dataset(location, job, csv) for location in (original, marked))
    if sources and copies:
        with closing(Dataset(sources, job.part(1), csv)) as dataset:
            is_export = tables or bool(plan and plan.tables)
            return _of_folders(dataset, copies, plan, is_export, job.progress)
    if sources or copies:
        raise TabwmError("one is a dataset and the other a file; give two files or two datasets")
    plan = plan and plan_for_file(plan, posixpath.basename(original.path))
    return _of_files(original, marked, plan, job, csv)


def _opened(table: Location | Engine, job: Job, csv: CsvOptions, resources: ExitStack) -> OpenTable:
    if isinstance(table, Engine):
        return table
    advice = "to compare it with a table in memory, load it in the same way as that one"
    if list_dataset(table, job, csv):
        raise TabwmError(f"{table.shown} is a folder of files; {advice}")
    file = resources.enter_context(open_file(table, job, csv))
    if file.format_name == "CSV":
        raise TabwmError(f"{table.shown} is CSV, which has no types; {advice}")
    return file


def _of_tables_in_memory(
    pair: Sequence[Location | Engine], plan: Plan | None, job: Job, csv: CsvOptions
) -> Verification:
    scheme_of(plan)  # It refuses the plan of an export, before any table is copied.
    with ExitStack() as resources:
        original, marked = (_opened(table, job, csv, resources) for table in pair)
        if problem := changed_types(original, marked):
            return Verification(False, 0, (), (problem,))
        first, second = resources.enter_context(as_files(original, marked))
        return _of_files(first, second, plan, job, csv)


def compare_tables(
    original: Location | Engine,
    marked: Location | Engine,
    plan: Plan | None,
    tables: bool,
    job: Job,
    csv: CsvOptions,
) -> Verification:
    require_plan_for_tables(plan, tables)
    csv = with_text_tables(with_remembered_options(csv, [plan] if plan else []))
    if isinstance(original, Location) and isinstance(marked, Location):
        result = _of_paths(original, marked, plan, tables, job, csv)
    elif tables:
        raise TabwmError("tables=True is for two folders; verify tables in memory one by one")
    else:
        result = _of_tables_in_memory((original, marked), plan, job, csv)
    return replace(result, has_plan=plan is not None)
