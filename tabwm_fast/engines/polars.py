"""Polars frames, series and lazy queries."""

import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import polars as pl
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.columns import describe_columns
from tabwm_fast.engines import Engine, InMemoryTable
from tabwm_fast.job import Job
from tabwm_fast.model.source import Column
from tabwm_fast.schemes.base import BatchMarker, KeyedPlan
from tabwm_fast.schemes.marker import kept_rows, mark_arrays


def _arrow_type(dtype: pl.DataType) -> pa.DataType | None:
    may_hold_numbers = dtype.is_numeric() or dtype.is_nested() or "arrow.opaque" in str(dtype)
    if not may_hold_numbers or re.search(r"Int128|Object", str(dtype)):
        return None
    return pl.Series(dtype=dtype).to_arrow().type


def _columns(schema: pl.Schema) -> list[Column]:
    return describe_columns(schema.items(), list(map(cache(_arrow_type), schema.dtypes())))


def _to_arrow(series: pl.Series) -> pa.Array:
    is_too_wide = str(series.dtype).endswith("Int128")
    return (series.cast(pl.String) if is_too_wide else series).to_arrow()


def _from_arrow(like: pl.Series, array: pa.Array) -> pl.Series:
    series = pl.Series(like.name, array)
    return series if series.dtype == like.dtype else series.cast(like.dtype)


def _marked_series(marker: BatchMarker, position: int, read: Sequence[pl.Series]) -> pl.Series:
    marked = mark_arrays(marker, list(map(_to_arrow, read)))[position]
    return _from_arrow(read[marker.reads.index(position)], marked)


def _kept_series(marker: BatchMarker, read: Sequence[pl.Series]) -> pl.Series:
    return pl.Series(kept_rows(marker, list(map(_to_arrow, read))))


class PolarsFrame(InMemoryTable):
    def __init__(self, frame: pl.DataFrame, job: Job) -> None:
        self._frame, self.job, self.columns = frame, job, _columns(frame.schema)
        self.length = frame.height

    def part(self, position: int, rows: slice) -> pa.Array:
        return _to_arrow(self._frame.to_series(position)[rows])

    def array(self, position: int) -> pa.Array:
        return self._frame.to_series(position).to_arrow()

    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        marker = keyed.bind(self.columns)
        if marker.drops_rows:
            return self._frame.filter(pl.Series(self.kept_rows(marker)))
        result = self._frame if inplace else self._frame.clone()
        for position, marked in self.marked_columns(marker):
            result.replace_column(position, _from_arrow(result.to_series(position), marked))
        return result


class PolarsSeries(PolarsFrame):
    can_mark_in_place = False

    def __init__(self, series: pl.Series, job: Job) -> None:
        super().__init__(series.to_frame(), job)

    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        return super().marked(keyed, inplace).to_series()


class PolarsQuery(BatchSource, Engine):
    cheap_to_sample = False

    def __init__(self, query: pl.LazyFrame, job: Job) -> None:
        self._query, self._schema, self.job = query, query.collect_schema(), job
        self.columns = _columns(self._schema)

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        query = self._query.select(pl.nth(positions))
        for frame in [query.head(HEAD_ROWS).collect()] if head_only else query.collect_batches():
            yield from frame.to_arrow().to_batches()

    def marked(self, keyed: KeyedPlan, inplace: bool) -> pl.LazyFrame:
        """An expression for each written column, so that Polars can skip those that go unused."""
        dtypes, expressions = self._schema.dtypes(), []
        if (whole := keyed.bind(self.columns)).drops_rows:
            read, keep = list(map(pl.nth, whole.reads)), partial(_kept_series, whole)
            return self._query.filter(pl.map_batches(read, keep, pl.Boolean, is_elementwise=True))
        for marker in whole.split():
            for position in marker.writes:
                read = list(map(pl.nth, marker.reads))
                mark = partial(_marked_series, marker, position)
                marked = pl.map_batches(read, mark, dtypes[position], is_elementwise=True)
                expressions.append(marked.alias(self.columns[position].name))
        return self._query.with_columns(expressions)
