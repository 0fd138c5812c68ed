"""Arrow tables, record batches and streams."""

from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import StreamSource
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.engines.base import Engine, InMemoryTable
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.schemes.marker import Marker, mark_batch, marked_reader


class ArrowTable(InMemoryTable):
    def __init__(self, table: pa.Table | pa.RecordBatch, job: Job) -> None:
        self._table, self.job, self.columns = table, job, columns_of(table.schema)
        self.length = table.num_rows

    def part(self, position: int, rows: slice) -> pa.Array | pa.ChunkedArray:
        return self._table.column(position)[rows]

    def array(self, position: int) -> pa.Array | pa.ChunkedArray:
        return self._table.column(position)

    def marked(self, marker: Marker, inplace: bool) -> Any:
        return mark_batch(marker, self._table, self.job.threads, inplace)


class ArrowStream(StreamSource, Engine):
    def __init__(self, stream: Any, job: Job) -> None:
        try:
            is_reader = isinstance(stream, pa.RecordBatchReader)
            reader = stream if is_reader else pa.RecordBatchReader.from_stream(stream)
        except pa.ArrowInvalid:
            raise TabwmError(
                f"a {type(stream).__name__} is not a stream of record batches; put it in a table"
            ) from None
        super().__init__(reader.schema, reader, job)

    def marked(self, marker: Marker, inplace: bool) -> pa.RecordBatchReader:
        return marked_reader(marker, self.schema, self.stream)
