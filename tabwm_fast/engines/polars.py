"""Polars frames, series and lazy queries."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.cells import number_type
from tabwm_fast.arrow.marker import Marker, mark_or_warn, rules_of
from tabwm_fast.engines.base import Engine, InMemory
from tabwm_fast.job import Job
from tabwm_fast.marking.rules import Rule
from tabwm_fast.model.source import Column


def _is_too_wide(dtype: object) -> bool:
    return str(dtype).endswith("Int128")


def _columns(schema: pl.Schema) -> list[Column]:
    columns = []
    for name, dtype in schema.items():
        in_arrow = dtype.is_numeric() and not _is_too_wide(dtype)
        number = number_type(pl.Series(dtype=dtype).to_arrow().type) if in_arrow else None
        columns.append(Column(name, str(dtype), number))
    return columns


def _mark(rule: Rule, threads: int, series: pl.Series) -> pl.Series:
    return pl.Series(series.name, mark_or_warn(series.to_arrow(), rule, threads))


class PolarsFrame(InMemory):
    def __init__(self, frame: pl.DataFrame, job: Job) -> None:
        self._frame, self.job, self.columns = frame, job, _columns(frame.schema)
        self.length = frame.height

    def part(self, position: int, rows: slice) -> pa.Array:
        series = self._frame.to_series(position)[rows]
        return (series.cast(pl.String) if _is_too_wide(series.dtype) else series).to_arrow()

    def array(self, position: int) -> pa.Array:
        return self._frame.to_series(position).to_arrow()

    def marked(self, marker: Marker, inplace: bool) -> Any:
        result = self._frame if inplace else self._frame.clone()
        for position, rule in rules_of(marker).bind(self.columns).items():
            marked = _mark(rule, self.job.threads, result.to_series(position))
            result.replace_column(position, marked)
        return result


class PolarsSeries(PolarsFrame):
    can_mark_in_place = False

    def __init__(self, series: pl.Series, job: Job) -> None:
        super().__init__(series.to_frame(), job)

    def marked(self, marker: Marker, inplace: bool) -> Any:
        return super().marked(marker, inplace).to_series()


class PolarsQuery(BatchSource, Engine):
    cheap_to_sample = False

    def __init__(self, query: pl.LazyFrame, job: Job) -> None:
        self._query, self._schema, self.job = query, query.collect_schema(), job
        self.columns = _columns(self._schema)

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        query = self._query.select(pl.nth(positions))
        for frame in [query.head(HEAD_ROWS).collect()] if head_only else query.collect_batches():
            yield from frame.to_arrow().to_batches()

    def marked(self, marker: Marker, inplace: bool) -> pl.LazyFrame:
        dtypes = self._schema.dtypes()
        return self._query.with_columns(
            pl.nth(at).map_batches(partial(_mark, rule, 1), dtypes[at], is_elementwise=True)
            for at, rule in rules_of(marker).bind(self.columns).items()
        )
