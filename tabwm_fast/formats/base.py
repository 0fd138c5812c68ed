"""What every file format offers."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence

import pyarrow as pa

from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.model.sampling import Profile, ranges_in
from tabwm_fast.model.source import CellSource
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.output import Sink
from tabwm_fast.storage.stream import ByteStream
from tabwm_kernels.arrays import Floats


class TableFile(CellSource):
    format_name: str
    suffixes: tuple[str, ...]
    # What it was opened from. Several files that are read as one have none.
    stream: ByteStream
    can_be_compressed = False
    # Text such as an SQL dump may split into rows and cells, without being written as a table.
    is_plainly_a_table = True
    # The number of rows, where the format states it.
    stated_rows: int | None = None

    @abstractmethod
    def write_marked(self, plans: Sequence[KeyedPlan], sinks: Sequence[Sink]) -> list[Totals]:
        """Write a copy to each sink, in the same format, from one pass. Only the keys differ."""

    @abstractmethod
    def batches(self) -> Iterator[pa.RecordBatch]:
        """Every row and column, as the file holds them."""

    def count_rows(self) -> int:
        return super().count_rows() if self.stated_rows is None else self.stated_rows

    @property
    def memory_bytes(self) -> int:
        """Roughly how much memory the open file takes."""
        return 8 << 20

    def stated_profiles(self, names: Collection[str]) -> dict[str, Profile]:
        """The rows and range of each column whose range the file states. It reads no value."""
        return {}

    def holding_numbers(self, names: Collection[str]) -> list[str]:
        """Those of these names that are numeric columns here."""
        numeric = {column.name for column in self.columns if column.number}
        return [name for name in names if name in numeric]

    def ranges_by_file(self, names: Sequence[str]) -> Floats:
        """For each of its files and these columns: the least and greatest value, or else NaN.

        Unless the format states them, they are those of a quick sample.
        """
        return ranges_in(self.quick_sample(lambda _: self.holding_numbers(names), 1), names)

    def options_for_copy(self) -> CsvOptions:
        """The options with which a marked copy is split into the same cells as this file."""
        return CsvOptions()

    def with_numbers(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """One of the `batches`, with its numeric columns as numbers even if the file has text."""
        return batch

    def values_in(self, batch: pa.RecordBatch, position: int, as_numbers: bool) -> pa.Array:
        """A column of one of the `batches`, as a batch marker is given it."""
        return batch.column(position)
