"""Arrow tables, record batches and streams."""

from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import StreamSource, TableSource
from tabwm_fast.engines import Engine, InMemoryTable
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.marker import mark_table, marked_reader


class ArrowTable(TableSource, InMemoryTable):
    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        return mark_table(keyed.bind(self.columns), self.table, self.job.threads, inplace)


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

    def marked(self, keyed: KeyedPlan, inplace: bool) -> pa.RecordBatchReader:
        return marked_reader(keyed, self.schema, self.stream)
