"""DuckDB relations."""

from collections.abc import Callable, Iterator
from typing import Any

import duckdb
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.cells import columns_of
from tabwm_fast.arrow.marker import Marker, bind, marked_reader
from tabwm_fast.engines.base import Engine
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job

_BATCH_ROWS = 1 << 17


class _MarkedStream:
    """Runs the query afresh each time DuckDB scans it, as a relation should."""

    def __init__(self, run: Callable[[], pa.RecordBatchReader]) -> None:
        self._run = run

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._run().__arrow_c_stream__(requested_schema)


class DuckDbRelation(BatchSource, Engine):
    cheap_to_sample = False

    def __init__(self, relation: Any, job: Job) -> None:
        self._relation, self.job = relation, job
        self._schema = relation.limit(0).to_arrow_table().schema
        self.columns, self._had_rows = columns_of(self._schema), False

    def _batches(self, relation: Any) -> Iterator[pa.RecordBatch]:
        has_rows = False
        # A projection of its own, so that reading does not use up the caller's relation.
        for batch in relation.project("*").to_arrow_reader(_BATCH_ROWS):
            self._had_rows = has_rows = True
            yield batch
        if self._had_rows and not has_rows:  # Before DuckDB 2, a used-up stream reads as empty.
            raise TabwmError(
                "the relation had rows, and has none when it is run again; if it reads a one-pass"
                " stream, pass relation.to_arrow_reader()"
            )

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        names = [self.columns[position].name for position in positions]
        chosen = self._relation.project(", ".join(f"#{position + 1}" for position in positions))
        batches = self._batches(chosen.limit(HEAD_ROWS) if head_only else chosen)
        return (batch.rename_columns(names) for batch in batches)

    def marked(self, marker: Marker, inplace: bool) -> Any:
        bind(marker, self._schema)
        # A connection runs one query at a time, and the source's is busy feeding this one.
        scan = duckdb.connect().from_arrow(
            _MarkedStream(
                lambda: marked_reader(marker, self._schema, self._batches(self._relation))
            )
        )
        # Arrow has no word for some types, such as UUID and ENUM.
        return scan.project(
            *(
                duckdb.SQLExpression(f"#{position + 1}").cast(kind).alias(column.name)
                for position, (column, kind) in enumerate(
                    zip(self.columns, self._relation.types, strict=True)
                )
            )
        )
