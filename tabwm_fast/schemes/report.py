"""What embedding did: the counts that add up during a run, and the report that it returns."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from tabwm_fast.errors import PlanMismatchError, in_table, listed, naming_table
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


def add_counts(totals: dict[str, Counts], counts: Mapping[str, Counts]) -> None:
    for name, more in counts.items():
        totals[name] = Counts(*map(operator.add, totals[name], more)) if name in totals else more


def drift_warnings(columns: Iterable[PlannedColumn], counts: Mapping[str, Counts]) -> Iterator[str]:
    """Warn of each column with far fewer marked cells than its plan expects."""
    for planned in columns:
        rows, marked, _ = counts.get(planned.name, Counts())
        if marked < 0.85 * planned.markable_share * rows - 2 * math.sqrt(rows):
            yield (
                f"much of column {planned.name!r} could not be marked: its values are null, zero or"
                " spikes, or are too small, too large or too coarsely stored for the plan's moves."
                " Fit a new plan, or set a max_shift"
            )


def require_marked_cells(plan: Plan, counts: Mapping[str, Counts]) -> None:
    """An unmarked copy is no success, unless the plan has said that there can be no proof."""
    if not any(own.marked for own in counts.values()) and outlook_of(plan) != "hopeless":
        raise PlanMismatchError(
            f"no cell of {listed(counts)} could be marked: the values are null, zero,"
            " spikes, too small or too large. Choose other --columns, or fit a new plan"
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
class Report:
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
        return {**self.figures(), "plan": without_salt(self.plan)}

    def figures(self) -> dict[str, Any]:
        """As `to_dict`, without the plan."""
        tree = asdict(replace(self, plan=Plan(self.plan.scheme, ())))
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
                _, marked, moved = counts.get(column.name, Counts())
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
