"""Tables in memory, one module for each library. A module loads only for that library's objects."""

import sys
from importlib import import_module
from typing import Any

from tabwm_fast.engines.base import Engine
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job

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
    for library, kind, *ours in _ENGINES:
        if isinstance(data, getattr(sys.modules.get(library), kind, ())):
            module, name = ours
            break
    else:
        if not hasattr(data, "__arrow_c_stream__"):
            raise TabwmError(
                f"a {type(data).__name__} is not a table; give a path, a NumPy array, an Arrow,"
                " pandas, Polars, DuckDB, Delta or Spark table, a pyarrow Dataset or Scanner, or an"
                " object with __arrow_c_stream__"
            )
        module, name = "arrow", "ArrowStream"
    engine: Engine = getattr(import_module(f"{__name__}.{module}"), name)(data, job)
    return engine
