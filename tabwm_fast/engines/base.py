"""What every engine offers."""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource, flat_columns
from tabwm_fast.arrow.cells import batch_of, cells_of, chunks_of, number_type
from tabwm_fast.model.source import DOUBLE, Source
from tabwm_fast.schemes.bins.planning.selection import NameIndex
from tabwm_fast.schemes.drift import DriftMonitor, RefusingMonitor
from tabwm_fast.schemes.marker import Marker
from tabwm_fast.schemes.plan import Plan

PREVIEW_ROWS = 4096


class Engine(Source):
    can_mark_in_place = False

    def monitor_for(self, plan: Plan, inplace: bool) -> DriftMonitor | None:
        """What is to see each run of cells. A lazy table is marked too late for a refusal."""
        return DriftMonitor()

    @abstractmethod
    def marked(self, marker: Marker, inplace: bool) -> Any:
        """The marked table, of the same kind. A lazy one checks the plan now and marks later."""


class InMemoryTable(BatchSource, Engine):
    """A table whose columns are at hand."""

    can_mark_in_place = True
    length: int

    @abstractmethod
    def part(self, position: int, rows: slice) -> pa.Array | pa.ChunkedArray:
        """Some rows of a column of any type."""

    @abstractmethod
    def array(self, position: int) -> pa.Array | pa.ChunkedArray:
        """A column that holds numbers, without a copy where its layout allows."""

    def sample(self, position: int) -> pa.Array | pa.ChunkedArray:
        """Enough of a numeric column to judge it by."""
        return self.array(position)

    def monitor_for(self, plan: Plan, inplace: bool) -> DriftMonitor | None:
        monitor, index = RefusingMonitor(), NameIndex(self.columns)
        if not inplace:
            return monitor
        # Every column is seen first, so that a refusal leaves all of them as they were.
        for planned in plan.columns:
            for position in index.matches(planned.name):
                if (column := self.columns[position]).number:
                    (parent,) = self._positions([column.name]) if column.parent else [position]
                    for chunk in chunks_of(self.sample(parent)):
                        batch = batch_of([column.parent or column.name], [chunk])
                        for _, values in flat_columns(batch, [column.name]):
                            monitor.observe(
                                planned, cells_of(values, number_type(values.type) or DOUBLE)
                            )
        return None

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        # One column at a time, so that at most one copy is held.
        for position in positions:
            column = self.columns[position]
            if column.number or column.parent:
                for chunk in chunks_of(self.array(position)):
                    yield batch_of([column.name], [chunk])

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        positions = self._positions(set(names))
        chosen = [self.columns[position].name for position in positions]
        size = PREVIEW_ROWS if head_only else HEAD_ROWS
        for start in range(0, min(self.length, size) if head_only else self.length, size):
            parts = [self.part(position, slice(start, start + size)) for position in positions]
            yield from pa.Table.from_arrays(parts, chosen).to_batches()
