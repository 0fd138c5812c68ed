"""What a scheme offers. Engines, formats, the pipeline and the search know only these classes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import aligned
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import DEFAULT_M
from tabwm_fast.model.key import Key
from tabwm_fast.model.names import Names
from tabwm_fast.model.source import Column, NumberType, Source
from tabwm_fast.model.tally import Hint, Tally
from tabwm_fast.schemes import DEFAULT_RATE, DEFAULT_SCHEME, scheme_named
from tabwm_fast.schemes.drift import DriftMonitor, RefusingMonitor
from tabwm_fast.schemes.plan import Plan, PlannedColumn, marked_tables, merge_plans
from tabwm_fast.schemes.report import Counts, drift_warnings, require_marked_cells
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.cells import CellRuns, Cells


@dataclass(frozen=True)
class ColumnEvidence:
    name: str
    # The name that the column had when it was marked.
    marked_as: str
    width: float
    cells: int
    green_share: float
    pairs: int
    green_pairs: int
    log10_p: float
    # The paper's test for one column. Ties break it.
    binomial_log10_p: float = 0.0
    # Where a rescaling was fitted: the column is the marked one times `factor`, plus `offset`.
    factor: float | None = None
    offset: float | None = None
    # Without a plan or the original, those two are only the simplest of several that fit.
    is_guessed: bool = False
    # Under the rows scheme: a public name for the salt, anchors and carriers that were tested.
    mark_id: str | None = None
    # Under an export's plan: the table that it was marked in, if that can be told.
    table: str | None = None


class Evidence(NamedTuple):
    """What one detector shows for one key. Only a histogram gives the paper's chi2 test."""

    columns: tuple[ColumnEvidence, ...] = ()
    chi2: float = 0.0
    chi2_log10_p: float = 0.0
    chi2_warnings: tuple[str, ...] = ()


def strongest(columns: Iterable[ColumnEvidence]) -> list[ColumnEvidence]:
    """The strongest evidence for each column."""
    best: dict[str, ColumnEvidence] = {}
    for column in columns:
        if column.name not in best or column.log10_p < best[column.name].log10_p:
            best[column.name] = column
    return list(best.values())


# It takes a table like one in which a key's mark was found, and looks only where that mark was. It
# gives the log p-value if the mark is there too and leaves no room for another key's; or else None.
Recheck = Callable[[Source], float | None]


class Detector(ABC):
    """One way to look for the mark in one table. It is built without any key."""

    has_tests: bool
    # What a user should check before trusting a "not found"; and what to tell in any case.
    hints: Sequence[Hint] = ()
    warnings: Sequence[str] = ()
    # If it compared with the original: the rows that matched, and why that may have gone wrong.
    matched_rows: int | None = None
    matching_problem: str | None = None

    @abstractmethod
    def log_p(self, keys: Sequence[Key]) -> Floats:
        """The log p-value for each key. It pays for this detector's own search, and no other."""

    @abstractmethod
    def evidence(self, key: Key) -> Evidence: ...

    def least_log_p(self) -> float:
        """The log p-value that a perfect mark would give, to tell if the table is too small."""
        return -math.inf

    def recheck_for(self, key: Key) -> Recheck | None:
        """A quick test of further tables for a key that was found here, if the scheme has one."""
        return None


class WeightedTest(NamedTuple):
    """A detector, which is built only when its turn comes, and its share of alpha."""

    name: str
    share: float
    build: Callable[[], Detector]
    # It is slow, and is left out once anyone's mark has been found.
    is_last_resort: bool = False
    # It sees only a sample, so it says nothing unless it finds the mark.
    is_of_sample: bool = False


class SearchRequest(NamedTuple):
    """One table to search."""

    table: Source | Tally
    plan: Plan | None
    keys: Sequence[Key]
    rescaled: bool = False
    # It opens the unmarked table, whose rows are matched by the columns in `on`.
    original: Callable[[], Source] | None = None
    on: Sequence[str] = ()
    # Besides `keys`, those whose mark the original must not carry.
    other_keys: Sequence[Key] = ()
    # The columns in which the test of a given name has found someone's mark so far.
    columns_found: Callable[[str], Iterable[ColumnEvidence]] = lambda _: ()
    # Whether to test a sample first.
    quick: bool = False
    # A number of keys for the detectors to allow for, in place of that of `keys`.
    allow_for_keys: int | None = None

    @property
    def key_count(self) -> int:
        """The more there are, the fewer guesses a detector tries."""
        return self.allow_for_keys or len(self.keys)


# Numbers that were taken whatever their places: by decimal mark, and by the scanner's kind.
LooseNumbers = Mapping[tuple[str, int], Floats]
# The search for loose numbers has this share of alpha, which each scheme's detectors leave free.
LOOSE_SHARE, LOOSE_WAY = 0.01, "loose numbers"


class LooseCounts(dict[Any, Array]):
    """Counts of loose numbers, under a scheme's own labels. Those of a text's parts add up."""

    def add(self, other: "LooseCounts") -> None:
        for label, counts in other.items():
            self[label] = np.add(self.get(label, 0), counts, dtype=np.int64)


class LooseSearch(ABC):
    """Seeks a mark in numbers whose columns are not known. No choice depends on a key."""

    @abstractmethod
    def count(self, numbers: LooseNumbers) -> LooseCounts: ...

    @abstractmethod
    def with_plan(self, counted: LooseCounts) -> Detector:
        """A test for the planned columns. Without a plan, it has no trials."""

    @abstractmethod
    def with_names(self, counted: LooseCounts, names: Sequence[str]) -> Detector:
        """A test for columns that were marked under any of these names, or were bound."""


class PlanOptions(NamedTuple):
    """The arguments of `fit`, as the user gave them."""

    columns: Names = None
    exclude: Names = None
    m: int = DEFAULT_M
    max_shift: Mapping[str, float] | None = None
    scheme: Any = DEFAULT_SCHEME
    one_step: bool = False
    together: Iterable[Names] | None = None
    anchors: Iterable[Names] | None = None
    rate: float = DEFAULT_RATE
    drop_rows: bool = False
    # The source is an export, and `scheme` may map its tables to schemes. No scheme is given this.
    tables: bool = False


class TableToBind(NamedTuple):
    """One table of an export, and those of its planned columns whose values recur in others."""

    source: Source
    options: PlanOptions
    plan: Plan
    names: Sequence[str]


class CellRule(ABC):
    """Marks one column whose new values depend on nothing but the old ones."""

    planned: PlannedColumn
    monitor: DriftMonitor | None = None

    @property
    def may_merge_values(self) -> bool:
        """Whether two values that differ may be equal once they are marked."""
        return True

    @abstractmethod
    def apply(self, cells: Cells, threads: int = 1) -> tuple[int, int]:
        """Show the cells to the monitor, and mark them in place. Returns (marked, moved)."""

    @classmethod
    @abstractmethod
    def mark_runs(cls, rules: Sequence[Self], cells: CellRuns, edges: Ints) -> Ints:
        """Mark many columns in one call, without their monitors. Returns (marked, moved) for each.

        The cells of `rules[i]` lie from `edges[i]` to `edges[i + 1]`, which are edges of runs.
        """


class BatchMarker(ABC):
    """A key and a plan, bound to one table's columns. It can be pickled."""

    # Positions among the table's columns. Each column that is written is read too.
    reads: Sequence[int]
    writes: Sequence[int]
    # The plan's entries for what is written.
    planned: Sequence[PlannedColumn]
    # It writes no column, and leaves out the rows that `kept_rows` says.
    drops_rows = False

    @abstractmethod
    def mark(
        self, batch: Sequence[pa.Array], threads: int = 1, inplace: bool = False
    ) -> tuple[list[pa.Array], dict[str, Counts]]:
        """From a record batch's columns in `reads` to those in `writes`, with counts by name.

        `inplace` allows it to write into the batch's buffers.
        """

    def kept_rows(self, batch: Sequence[pa.Array]) -> tuple[Array, dict[str, Counts]]:
        """From a record batch's columns in `reads` to a flag for each row that stays."""
        return np.ones(len(batch[0]), bool), {}

    def warnings(self, counts: Mapping[str, Counts]) -> Iterable[str]:
        """What the counts of one batch say of data that does not suit the plan."""
        return drift_warnings(self.planned, counts)

    def split(self) -> Sequence["BatchMarker"]:
        """Markers that share no column, so that an engine need convert only a few at a time."""
        return [self]

    def cell_rules(self) -> Mapping[int, CellRule] | None:
        """Each marked column's rule, by position, for the fast paths of Parquet and CSV."""
        return None

    def require_in_place(self, table: pa.Table | pa.RecordBatch) -> None:
        """Raises unless `mark` will write every new value into this table's own buffers."""
        raise TabwmError("this scheme cannot mark Arrow data in place; leave out inplace=True")


class KeyedPlan(ABC):
    """A plan with the secret bits that a key gives it, but not the key. It can be pickled."""

    plan: Plan
    monitor: DriftMonitor | None = DriftMonitor()

    @abstractmethod
    def bind(self, columns: Sequence[Column]) -> BatchMarker:
        """The marker for a table with these columns. Raises if they do not suit the plan."""


class ValuePair(NamedTuple):
    """Some rows of one column, in the original and in the marked copy."""

    before: Floats
    after: Floats
    number: NumberType


# For each promise of a plan, worded as a fault: which of these changed cells break it.
CellCheck = Callable[[ValuePair], dict[str, Array]]


BatchPairs = Iterator[tuple[pa.RecordBatch | None, pa.RecordBatch | None]]


class Verifier(ABC):
    """Checks that a marked table keeps its scheme's promises."""

    # The original's rows that the copy lacks, as the plan allows.
    rows_dropped = 0

    def paired(
        self,
        original: Iterable[pa.RecordBatch],
        marked: Iterable[pa.RecordBatch],
        values: Callable[[pa.RecordBatch, int, bool], pa.Array],
    ) -> BatchPairs:
        """The rows to compare, as `aligned` gives them. `values` is the file's `values_in`."""
        return aligned(original, marked)

    @abstractmethod
    def cell_checks(
        self, columns: Sequence[Column], planned: Mapping[int, PlannedColumn]
    ) -> dict[int, CellCheck]:
        """A check for each planned column of one file, by position."""

    @abstractmethod
    def add(self, columns: Mapping[str, ValuePair]) -> None:
        """Check the promises between columns, in the next rows."""

    def add_rows(self, columns: Mapping[str, ValuePair], original: pa.RecordBatch) -> None:
        """As `add`, for a verifier that needs those rows of the original's other columns too."""
        self.add(columns)

    @abstractmethod
    def findings(self) -> tuple[list[str], list[str]]:
        """The problems and the warnings that `add` has found."""


class Scheme(ABC):
    """A way of marking tables. It holds no state: everything that it decides is in the plan."""

    # Its plans hold a secret, and without one its mark cannot be found. It can mark text alone.
    works_on_rows = False

    @abstractmethod
    def fit(self, source: Source, options: PlanOptions, *, for_marking: bool = False) -> Plan:
        """Make a plan. `for_marking` says that marking follows, so a stream must not be used up."""

    def repeatable(self, fitted: Plan, owner: Key) -> Plan:
        """A plan that was just fitted, with what was drawn at random derived from the key."""
        return fitted

    def bind_across(self, tables: Sequence[TableToBind], group: int) -> list[Plan] | None:
        """The tables' plans, changed so that equal values in those columns stay equal; or None."""
        return None

    def expected_marks(self, plan: Plan) -> float:
        """How many cells or rows should take the mark, for each row of a table."""
        return sum(column.markable_share for column in plan.columns)

    def merged(self, plans: Sequence[Plan]) -> list[Plan]:
        """As few plans as will find the marks of all these. They are only for searching."""
        return [merge_plans(plans)]

    def mark_id(self, plan: Plan) -> str | None:
        """What `ColumnEvidence.mark_id` holds for the mark of this plan."""
        return None

    def require_a_mark(self, plan: Plan, counts: Mapping[str, Counts]) -> None:
        """Raises if the counts of a whole table show that it took no mark."""
        require_marked_cells(plan, counts)

    def warnings(self, plan: Plan, counts: Mapping[str, Counts], is_whole: bool) -> Iterable[str]:
        """What the counts of a table, or of some of its files, say of how it suits the plan."""
        return drift_warnings(plan.columns, counts)

    @abstractmethod
    def plan_fault(self, plan: Plan) -> str | None:
        """What is wrong with a plan that was loaded, if anything."""

    @abstractmethod
    def with_key(self, key: Key, plan: Plan) -> KeyedPlan:
        """Derive the secret bits that marking needs."""

    def monitor_for(self, saved: Plan) -> DriftMonitor:
        """What to show the cells to when files are marked with a plan from an earlier run."""
        return RefusingMonitor()

    @abstractmethod
    def tally(self, source: Source, plan: Plan | None) -> Tally:
        """Count what the detectors need, without a key, so that the counts of parts add up."""

    @abstractmethod
    def detectors(self, request: SearchRequest) -> Iterator[WeightedTest]:
        """The tests, in the order to run them. Their shares of alpha leave `LOOSE_SHARE` free."""

    def loose_search(self, plan: Plan | None) -> LooseSearch | None:
        """None if the mark cannot be found without the table's rows."""
        return None

    @abstractmethod
    def verifier(self, original: Source, plan: Plan | None) -> Verifier: ...


def scheme_of(plan: Plan | PlanOptions | None) -> Scheme:
    if isinstance(plan, Plan) and plan.tables:
        raise TabwmError(
            "this plan is for a folder of several tables; for one of them, give plan.tables[name]"
            f" with one of {listed(plan.tables)}"
        )
    return scheme_named(plan.scheme if plan else DEFAULT_SCHEME)


def merged_plans(plans: Iterable[Plan]) -> list[Plan]:
    """As few plans, each for one table, as will find the marks of all these."""
    by_scheme: dict[Scheme, list[Plan]] = {}
    for own in (own for plan in plans for own in marked_tables(plan).values()):
        by_scheme.setdefault(scheme_of(own), []).append(own)
    return [plan for scheme, own in by_scheme.items() for plan in scheme.merged(own)]


def mark_ids(plan: Plan) -> set[str | None]:
    return {scheme_of(own).mark_id(own) for own in marked_tables(plan).values()}
