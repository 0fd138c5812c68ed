"""What embedding into files did."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from tabwm_fast.errors import PlanMismatchError, listed
from tabwm_fast.schemes.bins.marking import Counts, drift_warning, has_drifted
from tabwm_fast.schemes.plan import TOO_SMALL, Plan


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

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "plan": self.plan.to_dict()}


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

    @classmethod
    def of(cls, parts: Iterable["Totals"]) -> "Totals":
        totals = cls()
        for part in parts:
            totals.add(part)
        return totals

    def count(self, counts: Mapping[str, Counts]) -> None:
        for name, more in counts.items():
            self.counts[name] = self.counts.get(name, Counts()).plus(more)

    def count_file(self, path: str, size: int, sha256: str | None) -> None:
        self.files, self.bytes_written = self.files + 1, self.bytes_written + size
        if sha256:
            self.digests[path] = sha256

    def add(self, other: "Totals") -> None:
        self.count(other.counts)
        self.rows += other.rows
        self.digests |= other.digests
        self.files += other.files
        self.files_kept += other.files_kept
        self.bytes_read += other.bytes_read
        self.bytes_written += other.bytes_written
        self.warnings += other.warnings

    def require_a_mark(self, plan: Plan) -> None:
        """An unmarked copy is no success, unless the plan has said that there can be no proof."""
        forewarned = any(warning.startswith(TOO_SMALL) for warning in plan.warnings)
        marked = self.files_kept or any(counts.marked for counts in self.counts.values())
        if self.rows and self.counts and not marked and not forewarned:
            raise PlanMismatchError(
                f"no cell of {listed(self.counts)} could be marked: the values are null, zero,"
                " spikes, too small or too large. Choose other --columns, or fit a new plan"
            )

    def report(self, plan: Plan, seconds: float) -> Report:
        columns, warnings = [], [*plan.warnings, *self.warnings]
        for planned in plan.columns:
            counts = self.counts.get(planned.name, Counts())
            columns.append(ColumnReport(planned.name, planned.max_move, *counts[1:]))
            if has_drifted(planned, counts):
                warnings.append(drift_warning(planned))
        figures = (self.rows, self.files, self.files_kept, self.bytes_read, self.bytes_written)
        return Report(*figures, seconds, tuple(columns), tuple(dict.fromkeys(warnings)), plan)
