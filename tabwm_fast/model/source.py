"""What planning and detection need from a table, wherever it is held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from tabwm_fast.job import Job, Result
from tabwm_fast.model.sampling import Profile, RowSampler
from tabwm_fast.model.step import LAST_DIGIT, THROUGH_FLOAT32
from tabwm_fast.model.tally import Hint, Tally
from tabwm_fast.storage.location import Location
from tabwm_kernels.method import kinds
from tabwm_kernels.method.cells import AnyCells


class NumberType(NamedTuple):
    """How a column stores its numbers. `reach` is the largest magnitude that it can hold."""

    kind: int
    scale: int = 0
    reach: float = float("inf")
    # Doubles that passed through float32, and so have its rounding.
    is_widened: bool = False

    @property
    def is_float(self) -> bool:
        return self.kind in (kinds.FLOAT64, kinds.FLOAT32, kinds.FLOAT16)

    @property
    def has_fractions(self) -> bool:
        return self.is_float or self.scale > 0

    @property
    def unit(self) -> float:
        return float(10**self.scale)

    @property
    def float_dtype(self) -> str:
        """The float type whose rounding applies to the stored values."""
        if self.is_widened:
            return "f4"
        return {kinds.FLOAT32: "f4", kinds.FLOAT16: "f2"}.get(self.kind, "f8")

    @property
    def step_tolerance(self) -> float:
        """How far a value on a step may lie from it, as a share of itself."""
        return THROUGH_FLOAT32 if self.is_widened else LAST_DIGIT

    @property
    def rounding(self) -> float:
        """A bound on the relative error of storing a value, or of a few sums in float64."""
        return {"f4": 2.0**-23, "f2": 2.0**-10}.get(self.float_dtype, 2.0**-49)


DOUBLE = NumberType(kinds.FLOAT64)
# The type names of non-numeric columns in formats without types: CSV; and JSON and SQLite.
TEXT_TYPE, OTHER_TYPE = "text", "other"


class Gap(NamedTuple):
    """A file of a dataset that lacks a column, or holds it in a type without fractions."""

    file: str
    type_name: str | None = None

    def __str__(self) -> str:
        if self.type_name is None:
            return f"{self.file} lacks it"
        return f"in {self.file} its type is {self.type_name}"


class Column(NamedTuple):
    name: str
    type_name: str
    number: NumberType | None
    # "sort", "partition", "pandas index" or "code": such a column is left alone unless it is named.
    role: str | None = None
    gap: Gap | None = None
    # For numbers inside a list or a struct: the name of the top-level column that holds them.
    # That column is its own parent.
    parent: str | None = None
    is_listed: bool = False

    @property
    def is_inner(self) -> bool:
        """Whether it is a field of a struct. Such fields are listed after the table's columns."""
        return self.parent not in (None, self.name)

    @property
    def is_nested(self) -> bool:
        return self.is_listed or self.is_inner or bool(self.parent and not self.number)


def top_level_names(columns: Sequence[Column]) -> list[str]:
    """The names of a table's own columns, without the fields of its structs."""
    return [column.name for column in columns if not column.is_inner]


def likely_marked(columns: Sequence[Column]) -> list[str]:
    """The names of the columns with fractions; or else of any with numbers."""
    numbers = {column.name: column.number for column in columns if column.number}
    return [name for name, number in numbers.items() if number.has_fractions] or list(numbers)


def parent_positions(columns: Sequence[Column], names: Collection[str]) -> list[int]:
    """The positions of the table's columns that have these names, or hold leaves that do."""
    wanted = {column.parent or column.name for column in columns if column.name in names}
    return [at for at, column in enumerate(columns) if column.name in wanted]


class Source(ABC):
    columns: list[Column]
    job: Job
    # Set if the table is marked after planning. A stream is then planned from its first rows.
    plan_from_head = False
    one_pass = False
    # Set if a profile may take its range from a sample, to save a pass over the table.
    may_skim = False
    # If set, it is given each survey that a planner makes of the table.
    on_survey: Callable[[Any], None] | None = None

    def require_unambiguous(self) -> None:  # noqa: B027
        """Raises if the table could be read in two ways, so that marking might spoil it."""

    @abstractmethod
    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        """Sample about `size` values of each column. With `whole`, find the true range too.

        The same pass fills `sampler`, which may ask for other columns too. One of those that
        cannot be read is no error.
        """

    def quick_sample(self, choose: "ColumnChooser", size: int) -> dict[str, Profile]:
        """About `size` values of the chosen columns, read as cheaply as the format allows."""
        return self.profile(choose(self.columns), size, whole=False)

    @abstractmethod
    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """Record batches of these columns, of any type, in order. A batch may lack a column.

        A nested leaf comes inside its parent column. In a text file, the `verbatim` columns come
        as text even if they hold numbers.
        """

    def first_rows(
        self, names: Collection[str], verbatim: Collection[str], wanted: int = 0
    ) -> Iterator[pa.RecordBatch]:
        """As `rows`, for a caller that stops early. A stream is not used up.

        It gives as many rows as are cheap to read; or if it can, at least those that are `wanted`.
        """
        return self.rows(names, head_only=True, verbatim=verbatim)

    def cached(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Compute something about this table once, for all the detectors that need it."""
        known: dict[Hashable, Result] = vars(self).setdefault("_cached", {})
        if key not in known:
            known[key] = compute()
        return known[key]

    def count_rows(self) -> int:
        return sum(map(len, self.rows([column.name for column in self.columns[:1]])))

    def testable(self) -> list[str]:
        """The columns whose cells detection counts as they are."""
        return list(dict.fromkeys(column.name for column in self.columns if column.number))

    def hints(self) -> list[Hint]:
        """What a user should check before trusting a "not found"."""
        return []

    def row_labels(self, most: int) -> list[str]:
        """Text that labels rows outside any column. After a transpose, it holds the old names."""
        return []

    def partly_read(self) -> list[Location]:
        """The text files in which a tally has met words where it expected numbers."""
        return []

    @abstractmethod
    def tally(self, count: "TallyMaker") -> Tally:
        """Apply `count` to each part of the table, where that part is held, and add the results."""

    def tally_rows(self, names: Collection[str], count: "RowCounter") -> Tally:
        """As `tally`, on batches of whole rows. A text file's cells come as text."""
        return count(self.rows(names, verbatim=names))


class CellSource(Source):
    """A table whose cells this process reads itself."""

    # Whether a sample spread over all the rows costs much less than reading them.
    cheap_to_sample = True

    @abstractmethod
    def map_cells(
        self, names: Collection[str], work: Callable[[str, AnyCells], Result]
    ) -> Iterator[tuple[str, Result]]:
        """Apply `work` to every run of cells in the named numeric columns, in a fixed order.

        A run may be a dictionary's entries, with their `uses`.
        """

    def tally(self, count: "TallyMaker") -> Tally:
        return count(self)


TallyMaker = Callable[[CellSource], Tally]
RowCounter = Callable[[Iterable[pa.RecordBatch]], Tally]
# It names some numeric columns. A dataset asks it for each file that it opens.
ColumnChooser = Callable[[Sequence[Column]], list[str]]
