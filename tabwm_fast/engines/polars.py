"""Polars frames, series and lazy queries."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.cells import number_type
from tabwm_fast.arrow.columns import with_leaves
from tabwm_fast.engines.base import Engine, InMemoryTable
from tabwm_fast.job import Job
from tabwm_fast.model.source import Column
from tabwm_fast.schemes.bins.marking import Marking, mark_or_warn
from tabwm_fast.schemes.marker import Marker, bind_columns


def _is_too_wide(dtype: object) -> bool:
    return str(dtype).endswith("Int128")


def _arrow_type(dtype: pl.DataType) -> pa.DataType | None:
    may_hold_numbers = dtype.is_numeric() or dtype.is_nested() or "arrow.opaque" in str(dtype)
    if not may_hold_numbers or re.search(r"Int128|Object", str(dtype)):
        return None
    return pl.Series(dtype=dtype).to_arrow().type


def _columns(schema: pl.Schema) -> list[Column]:
    kinds = list(map(_arrow_type, schema.dtypes()))
    columns = [
        Column(name, str(dtype), None if kind is None else number_type(kind))
        for (name, dtype), kind in zip(schema.items(), kinds, strict=True)
    ]
    return with_leaves(columns, kinds)


def _mark(how: Marking, threads: int, series: pl.Series) -> pl.Series:
    marked = pl.Series(series.name, mark_or_warn(series.to_arrow(), how, threads))
    return marked if marked.dtype == series.dtype else marked.cast(series.dtype)


class PolarsFrame(InMemoryTable):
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
        for position, rule in bind_columns(marker, self.columns).items():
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
            for at, rule in bind_columns(marker, self.columns).items()
        )
