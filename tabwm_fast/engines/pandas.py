"""pandas frames and series. Only numeric columns are converted; the rest are never touched."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, number_type, numpy_number_type, texts_of, to_numpy
from tabwm_fast.arrow.columns import with_leaves
from tabwm_fast.engines import pandas_nests
from tabwm_fast.engines.base import InMemory
from tabwm_fast.job import Job
from tabwm_fast.model.source import Column, NumberType
from tabwm_fast.schemes.bins.arrow_columns import mark_or_warn
from tabwm_fast.schemes.marker import Marker, bind_columns

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_MOST_DIGITS = 38


def _to_arrow(series: pd.Series) -> pa.Array | pa.ChunkedArray:
    if series.dtype == object:
        decimals = pa.array(series, from_pandas=True)
        # The inferred precision fits today's values, and would stop 9.99 from becoming 10.00.
        return decimals.cast(pa.decimal128(_MOST_DIGITS, max(decimals.type.scale, 0)))
    if isinstance(series.dtype, np.dtype):
        return from_numpy(series.to_numpy())
    return series.array.__arrow_array__()


def _number_type(series: pd.Series) -> NumberType | None:
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return number_type(dtype.pyarrow_dtype)
    if dtype == object:  # noqa: E721
        first = next((value for value in series.array if pd.notna(value) is not False), None)
        try:
            return number_type(_to_arrow(series).type) if isinstance(first, Decimal) else None
        except (pa.ArrowException, TypeError):
            return None
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return numpy_number_type(dtype) if isinstance(dtype, np.dtype) else None


def _like(series: pd.Series, marked: pa.Array | pa.ChunkedArray) -> Any:
    if series.dtype == object:
        pairs = zip(series.array, marked.to_pylist(), strict=True)
        return np.array([old if new is None or new == old else new for old, new in pairs], object)
    if isinstance(series.dtype, np.dtype):
        return to_numpy(marked, series.dtype.newbyteorder("=")).astype(series.dtype, copy=False)
    return series.dtype.__from_arrow__(marked)


class PandasFrame(InMemory):
    def __init__(self, frame: pd.DataFrame, job: Job) -> None:
        self._frame, self.job = frame, job
        self._series = [series for _, series in frame.items()]
        columns = [
            Column(str(series.name), str(series.dtype), _number_type(series))
            for series in self._series
        ]
        self._kinds = [
            None if column.number else pandas_nests.type_of(series)
            for column, series in zip(columns, self._series, strict=True)
        ]
        self.columns = with_leaves(columns, self._kinds)
        self.length = len(frame)

    def _holds_objects(self, position: int) -> bool:
        return bool(self.columns[position].holder and self._series[position].dtype == object)

    def part(self, position: int, rows: slice) -> pa.Array | pa.ChunkedArray:
        series = self._series[position].iloc[rows]
        if self._holds_objects(position):
            return pandas_nests.floats_in(series.to_numpy(), self._kinds[position])
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError, UnicodeError):  # Of mixed kinds.
            return texts_of(series.tolist())

    def array(self, position: int) -> pa.Array | pa.ChunkedArray:
        if self._holds_objects(position):
            return self.part(position, slice(None))
        return _to_arrow(self._series[position])

    def marked(self, marker: Marker, inplace: bool) -> Any:
        rules = bind_columns(marker, self.columns)
        result = self._frame if inplace else self._frame.copy(deep=not _COPIES_ON_WRITE)
        for position, how in rules.items():
            series = self._series[position]
            column = mark_or_warn(self.array(position), how, self.job.threads)
            if self._holds_objects(position):
                cells = pandas_nests.with_floats(series.to_numpy(), column)
                result.isetitem(position, pandas_nests.as_objects(cells))
            else:
                result.isetitem(position, _like(series, column))
        return result


class PandasSeries(PandasFrame):
    can_mark_in_place = False

    def __init__(self, series: pd.Series, job: Job) -> None:
        super().__init__(series.to_frame(), job)
        self._name = series.name

    def marked(self, marker: Marker, inplace: bool) -> Any:
        return super().marked(marker, inplace).iloc[:, 0].rename(self._name)
