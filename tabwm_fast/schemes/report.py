"""What embedding did: the counts that add up during a run, and the report that it returns."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from tabwm_fast.display import Summarised
from tabwm_fast.errors import PlanMismatchError, counted, in_table, listed, naming_table
from tabwm_fast.schemes import scheme_named
from tabwm_fast.schemes.plan import (
    CopiedTable,
    Plan,
    PlannedColumn,
    marked_tables,
    outlook_of,
    without_salt,
)

# In place of a column's name: the counts of the chosen rows that stayed, and that were left out.
WHOLE_ROWS = "\0whole rows"


class Counts(NamedTuple):
    """`marked` cells end up green; `moved` of them were changed for that."""

    rows: int = 0
    marked: int = 0
    moved: int = 0


_NOTHING = Counts()


def add_counts(totals: dict[str, Counts], counts: Mapping[str, Counts]) -> None:
    for name, more in counts.items():
        totals[name] = Counts(*map(operator.add, totals[name], more)) if name in totals else more


def drift_warnings(columns: Iterable[PlannedColumn], counts: Mapping[str, Counts]) -> Iterator[str]:
    """Warn of each column with far fewer marked cells than its plan expects."""
    for planned in columns:
        rows, marked, _ = counts.get(planned.name, _NOTHING)
        if marked < 0.85 * planned.markable_share * rows - 2 * math.sqrt(rows):
            yield (
                f"much of column {planned.name!r} could not be marked: its values are null, zero or"
                " frequent ones that stay, or are too small, too large or too coarsely stored for"
                " the plan's moves. Fit a new plan, or set a max_shift"
            )


def require_marked_cells(plan: Plan, counts: Mapping[str, Counts]) -> None:
    """An unmarked copy is no success, unless the plan has said that there can be no proof."""
    if not any(own.marked for own in counts.values()) and outlook_of(plan) != "hopeless":
        raise PlanMismatchError(
            f"no cell of {listed(counts)} could be marked: the values are null, zero,"
            " frequent ones that stay, too small or too large. Choose other --columns, or fit a new"
            " plan"
        )


@dataclass(frozen=True)
class ColumnReport:
    name: str
    max_move: float
    marked: int
    moved: int
    table: str | None = None


@dataclass(frozen=True)
class TableReport:
    """One table of an export."""

    name: str
    rows: int
    rows_dropped: int
    # Why it was copied as it is; None if it was marked.
    copied: str | None


@dataclass(frozen=True)
class Report(Summarised):
    """What `embed_file` or `release` wrote. Print it to see it as the command shows it.

    Attributes
    ----------
    rows : int
        The rows that were read.
    rows_dropped : int
        Of those, the rows that the copy leaves out.
    files : int
        The files that were written.
    files_kept : int
        The files that `resume` found finished. The other figures leave them out.
    bytes_read : int
        The size of the source.
    bytes_written : int
        The size of the copy.
    seconds : float
        The time taken. In a release, it counts from the release's start.
    columns : tuple
        For each marked column: its `name`, `table` and `max_move`; `moved`, the number of cells
        that changed; and `marked`, the number that now carry the mark, changed or not.
    tables : tuple
        For each of several tables: its `name`, `rows` and `rows_dropped`; and `copied`, which is
        why it was not marked, or None.
    warnings : tuple of str
        What to check before the copy is sent.
    plan : Plan
        The plan that was used.
    recipient : str or None
        In a release, whose copy it is.
    path : str or None
        In a release, where the copy is.

    Examples
    --------
    >>> import numpy as np, pyarrow as pa, pyarrow.parquet as pq
    >>> import tabwm_fast as tw
    >>> prices = np.random.default_rng(0).uniform(10, 500, 1000).round(2)
    >>> pq.write_table(pa.table({"price": prices}), "prices.parquet")
    >>> report = tw.embed_file("prices.parquet", "marked.parquet", tw.Key.generate())
    >>> report.rows, report.to_dict()["columns"][0]["name"]
    (1000, 'price')
    """

    rows: int
    files: int
    # Files that an interrupted run had finished. The other figures leave them out.
    files_kept: int
    bytes_read: int
    bytes_written: int
    seconds: float
    columns: tuple[ColumnReport, ...]
    warnings: tuple[str, ...]
    plan: Plan = field(repr=False)
    # For a copy in a release.
    recipient: str | None = None
    path: str | None = None
    # Of the `rows` that were read, those that the copy lacks.
    rows_dropped: int = 0
    tables: tuple[TableReport, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            What ``tabwm embed --json`` prints. It leaves out the secret of a rows plan.
        """
        return {**figures_of(self), "plan": without_salt(self.plan)}

    def __repr__(self) -> str:
        whose = "" if self.recipient is None else f" for {self.recipient!r}"
        done = f"{counted(self.rows, 'row')}, {counted(len(self.columns), 'column')} marked"
        if self.rows_dropped:
            done = f"{self.rows_dropped:,} of {counted(self.rows, 'row')} left out"
        return f"<Report{whose}: {done}, {counted(len(self.warnings), 'warning')}>"


def figures_of(report: Report) -> dict[str, Any]:
    """As `Report.to_dict`, without the plan."""
    tree = asdict(replace(report, plan=Plan(report.plan.scheme, ())))
    del tree["plan"]
    return tree


@dataclass
class Totals:
    """What has been done so far. A report is made from it."""

    counts: dict[str, Counts] = field(default_factory=dict)
    rows: int = 0
    files: int = 0
    files_kept: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    warnings: list[str] = field(default_factory=list)
    # The SHA-256 of each file that was hashed as it was written, by its path.
    digests: dict[str, str] = field(default_factory=dict)
    dropped_from_kept_files: int = 0
    # For an export: each table's own totals, which hold its counts and its warnings.
    tables: dict[str, "Totals"] = field(default_factory=dict)

    @classmethod
    def of_tables(cls, tables: dict[str, "Totals"]) -> "Totals":
        """An only table has an empty name."""
        if "" in tables:
            return tables[""]
        whole = cls(tables=tables)
        for own in tables.values():
            whole.add(replace(own, warnings=[]))
        return whole

    def _of_table(self, name: str) -> "Totals":
        return self.tables.get(name, Totals()) if name else self

    @property
    def rows_dropped(self) -> int:
        return self.counts.get(WHOLE_ROWS, Counts()).moved

    def as_kept(self) -> "Totals":
        """These totals for files that were only compared, which a report's figures leave out."""
        dropped = self.rows_dropped
        return Totals(files_kept=self.files, digests=self.digests, dropped_from_kept_files=dropped)

    def add(self, other: "Totals") -> None:
        add_counts(self.counts, other.counts)
        self.rows += other.rows
        self.digests |= other.digests
        self.files += other.files
        self.files_kept += other.files_kept
        self.dropped_from_kept_files += other.dropped_from_kept_files
        self.bytes_read += other.bytes_read
        self.bytes_written += other.bytes_written
        self.warnings += other.warnings

    def require_a_mark(self, plan: Plan) -> None:
        for name, own in marked_tables(plan).items():
            done = self._of_table(name)
            if done.rows and done.counts and not done.files_kept:
                with naming_table(name):
                    scheme_named(own.scheme).require_a_mark(own, done.counts)

    def all_warnings(self, plan: Plan) -> list[str]:
        """The plan's, and those of this run."""
        warnings = [*plan.warnings, *self.warnings]
        for name, own in marked_tables(plan).items():
            done = self._of_table(name)
            drift = scheme_named(own.scheme).warnings(own, done.counts, not done.files_kept)
            warnings += (in_table(name, text) for text in (*done.warnings, *drift))
        return warnings

    def _table_reports(self, plan: Plan) -> Iterator[TableReport]:
        for name, done in self.tables.items():
            own = (plan.tables or {}).get(name)
            copied = own.copied if own else CopiedTable("the plan has no such table")
            yield TableReport(name, done.rows, done.rows_dropped, copied.reason if copied else None)

    def report(self, plan: Plan, seconds: float, warnings: Iterable[str]) -> Report:
        columns = []
        for name, own in marked_tables(plan).items():
            counts = self._of_table(name).counts
            for column in own.columns:
                _, marked, moved = counts.get(column.name, _NOTHING)
                columns.append(
                    ColumnReport(column.name, column.max_move, marked, moved, column.table)
                )
        return Report(
            rows=self.rows,
            files=self.files,
            files_kept=self.files_kept,
            bytes_read=self.bytes_read,
            bytes_written=self.bytes_written,
            seconds=seconds,
            columns=tuple(columns),
            warnings=tuple(dict.fromkeys(warnings)),
            plan=plan,
            rows_dropped=self.rows_dropped,
            tables=tuple(self._table_reports(plan)),
        )
