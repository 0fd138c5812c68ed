"""What every file format offers."""

from abc import abstractmethod
from collections.abc import Collection, Iterator

import pyarrow as pa

from tabwm_fast.arrow.marker import Marker
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.marking.report import Totals
from tabwm_fast.model.profile import Profile
from tabwm_fast.model.source import CellSource
from tabwm_fast.storage.sinks import Sink


class TableFile(CellSource):
    format_name: str
    suffixes: tuple[str, ...]
    can_be_packed = False
    # The number of rows, where the format states it.
    stated_rows: int | None = None

    @abstractmethod
    def write_marked(self, marker: Marker, sink: Sink) -> Totals:
        """Write the marked file, in the same format."""

    @abstractmethod
    def batches(self) -> Iterator[pa.RecordBatch]:
        """Every row and column, as the file holds them."""

    @property
    def weight(self) -> int:
        """About the bytes that it holds while it is open."""
        return 8 << 20

    def outline(self, names: Collection[str]) -> dict[str, Profile]:
        """The rows and range of each column whose range the file states. It reads no value."""
        return {}

    def options_for_copy(self, csv: CsvOptions) -> CsvOptions:
        """How to read a marked copy, so that it is split as this file was."""
        return csv

    def with_numbers(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """One of the `batches`, with its numeric columns as numbers even if the file has text."""
        return batch
