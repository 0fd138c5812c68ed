"""What embedding did: the counts that add up during a run, and the report that it returns."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from tabwm_fast.errors import PlanMismatchError, listed
from tabwm_fast.schemes import scheme_named
from tabwm_fast.schemes.plan import Plan, PlannedColumn, outlook_of, without_salt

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

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "plan": without_salt(self.plan)}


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
        if self.rows and self.counts and not self.files_kept:
            scheme_named(plan.scheme).require_a_mark(plan, self.counts)

    def report(self, plan: Plan, seconds: float) -> Report:
        columns = []
        for planned in plan.columns:
            _, marked, moved = self.counts.get(planned.name, Counts())
            columns.append(ColumnReport(planned.name, planned.max_move, marked, moved))
        scheme = scheme_named(plan.scheme)
        drift = scheme.warnings(plan, self.counts, is_whole=not self.files_kept)
        warnings = tuple(dict.fromkeys([*plan.warnings, *self.warnings, *drift]))
        figures = (self.rows, self.files, self.files_kept, self.bytes_read, self.bytes_written)
        return Report(
            *figures, seconds, tuple(columns), warnings, plan, rows_dropped=self.rows_dropped
        )
