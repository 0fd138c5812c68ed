"""DuckDB relations."""

from collections.abc import Iterator
from typing import Any

import duckdb
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.cells import columns_of
from tabwm_fast.arrow.marker import Marker, bind, marked_reader
from tabwm_fast.engines.base import Engine
from tabwm_fast.job import Job

_BATCH_ROWS = 1 << 17


def _batches(relation: Any) -> Iterator[pa.RecordBatch]:
    # A projection of its own, so that reading does not use up the caller's relation.
    yield from relation.project("*").to_arrow_reader(_BATCH_ROWS)


class _MarkedStream:
    """Runs the query afresh each time DuckDB scans it, as a relation should."""

    def __init__(self, relation: Any, schema: pa.Schema, marker: Marker) -> None:
        self._relation, self._schema, self._marker = relation, schema, marker

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        reader = marked_reader(self._marker, self._schema, _batches(self._relation))
        return reader.__arrow_c_stream__(requested_schema)


class DuckDbRelation(BatchSource, Engine):
    cheap_to_sample = False

    def __init__(self, relation: Any, job: Job) -> None:
        self._relation, self.job = relation, job
        self._schema = relation.limit(0).to_arrow_table().schema
        self.columns = columns_of(self._schema)

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        names = [self.columns[position].name for position in positions]
        chosen = self._relation.project(", ".join(f"#{position + 1}" for position in positions))
        batches = _batches(chosen.limit(HEAD_ROWS) if head_only else chosen)
        return (batch.rename_columns(names) for batch in batches)

    def marked(self, marker: Marker, inplace: bool) -> Any:
        bind(marker, self._schema)
        # A connection runs one query at a time, and the source's is busy feeding this one.
        scan = duckdb.connect().from_arrow(_MarkedStream(self._relation, self._schema, marker))
        # Arrow has no word for some types, such as UUID and ENUM.
        return scan.project(
            *(
                duckdb.SQLExpression(f"#{position + 1}").cast(kind).alias(column.name)
                for position, (column, kind) in enumerate(
                    zip(self.columns, self._relation.types, strict=True)
                )
            )
        )
