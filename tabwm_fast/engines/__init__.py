"""Tables in memory, one module for each library. A module loads only for that library's objects.

An engine converts its columns to Arrow and back. The marking in between is the same for all.
"""

import sys
from abc import abstractmethod
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, ColumnSource, flat_columns
from tabwm_fast.arrow.cells import batch_of, cells_of, chunks_of, number_type
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.model.names import NameIndex
from tabwm_fast.model.source import DOUBLE, Source, top_level_names
from tabwm_fast.schemes.base import BatchMarker, KeyedPlan
from tabwm_fast.schemes.drift import DriftMonitor, RefusingMonitor
from tabwm_fast.schemes.marker import kept_rows, marked_columns
from tabwm_fast.schemes.plan import Plan
from tabwm_kernels.arrays import Array


class Engine(Source):
    can_mark_in_place = False

    def monitor_for(self, plan: Plan, inplace: bool) -> DriftMonitor | None:
        """The monitor of drift. It only warns: a lazy table is marked too late to refuse."""
        return DriftMonitor()

    @abstractmethod
    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        """The marked table, of the same kind. A lazy one checks the plan now and marks later."""

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Every row and column, in order."""
        return self.rows([column.name for column in self.columns])


class InMemoryTable(ColumnSource, Engine):
    can_mark_in_place = True

    def sample(self, position: int) -> pa.Array | pa.ChunkedArray:
        """Enough of a numeric column to judge it by."""
        return self.array(position)

    def monitor_for(self, plan: Plan, inplace: bool) -> DriftMonitor | None:
        monitor, index = RefusingMonitor(), NameIndex(self.columns)
        if not inplace or plan.row_rules:
            return monitor
        # Every column is seen first, so that a refusal leaves all of them as they were.
        for planned in plan.columns:
            for position in index.matches(planned.name):
                if (column := self.columns[position]).number:
                    (parent,) = self._positions([column.name]) if column.parent else [position]
                    for chunk in chunks_of(self.sample(parent)):
                        batch = batch_of([column.parent or column.name], [chunk])
                        for _, values in flat_columns(batch, [column.name]):
                            number = number_type(values.type) or DOUBLE
                            monitor.observe(planned, cells_of(values, number))
        return None

    def marked_columns(
        self, marker: BatchMarker, inplace: bool = False
    ) -> Iterator[tuple[int, Any]]:
        """Each marked column, for the engine to put back."""
        return marked_columns(marker.split(), self.whole_column, self.job.threads, inplace)

    def batches(self) -> Iterator[pa.RecordBatch]:
        # Whole columns, since a type that is inferred from some rows may not suit the others.
        names = top_level_names(self.columns)
        table = pa.Table.from_arrays(list(map(self.every_value, range(len(names)))), names)
        empty = batch_of(names, [pa.nulls(0, field.type) for field in table.schema])
        return iter(table.to_batches(HEAD_ROWS) or [empty])

    def every_value(self, position: int) -> pa.Array | pa.ChunkedArray:
        """As `whole_column`, with any parts of its cells that marking has no use for."""
        return self.whole_column(position)

    def kept_rows(self, marker: BatchMarker) -> Array:
        return kept_rows(marker, list(map(self.whole_column, marker.reads)))

    def whole_column(self, position: int) -> pa.Array | pa.ChunkedArray:
        has_numbers = self.columns[position].number or self.columns[position].parent
        return self.array(position) if has_numbers else self.part(position, slice(None))


# A library's module and class, then ours.
_ENGINES = (
    ("pyarrow", "Table", "arrow", "ArrowTable"),
    ("pyarrow", "RecordBatch", "arrow", "ArrowTable"),
    ("pyarrow.dataset", "Dataset", "arrow_dataset", "ArrowDataset"),
    ("pyarrow.dataset", "Scanner", "arrow_dataset", "of_scanner"),
    ("deltalake", "DeltaTable", "arrow_dataset", "of_delta_table"),
    ("numpy", "ndarray", "numpy", "NumpyArray"),
    ("pandas", "DataFrame", "pandas", "PandasFrame"),
    ("pandas", "Series", "pandas", "PandasSeries"),
    ("polars", "DataFrame", "polars", "PolarsFrame"),
    ("polars", "Series", "polars", "PolarsSeries"),
    ("polars", "LazyFrame", "polars", "PolarsQuery"),
    ("duckdb", "DuckDBPyRelation", "duckdb", "DuckDbRelation"),
    ("pyspark.sql", "DataFrame", "spark", "SparkFrame"),
)


def engine_for(data: Any, job: Job) -> Engine:
    def load(module: str, name: str) -> Engine:
        engine: Engine = getattr(import_module(f"{__name__}.{module}"), name)(data, job)
        return engine

    if isinstance(data, Engine):
        return data
    for library, kind, module, name in _ENGINES:
        if isinstance(data, getattr(sys.modules.get(library), kind, ())):
            return load(module, name)
    if hasattr(data, "__arrow_c_stream__"):
        return load("arrow", "ArrowStream")
    raise TabwmError(
        f"a {type(data).__name__} is not a table; give a path, a NumPy array, an Arrow, pandas,"
        " Polars, DuckDB, Delta or Spark table, a pyarrow Dataset or Scanner, or an object with"
        " __arrow_c_stream__"
    )
