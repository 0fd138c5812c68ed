"""A DuckDB file's tables. Views and generated columns are a stranger's code, and are not run."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.readonly.limits import Budget
from tabwm_fast.formats.readonly.sqlite import quoted
from tabwm_fast.job import Job

_TABLES = (
    "SELECT schema_name, table_name FROM system.main.duckdb_tables()"
    " WHERE database_name = 'suspect' ORDER BY ALL"
)
# A generated column shows its expression as its default.
_COLUMNS = (
    "SELECT schema_name, table_name, column_name, column_default IS NOT NULL"
    " FROM system.main.duckdb_columns() WHERE database_name = 'suspect' ORDER BY column_index"
)
_STORED = "SELECT DISTINCT column_name FROM system.main.pragma_storage_info(?)"
_SHUT_IN = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}


@contextmanager
def _asking() -> Iterator[Any]:
    try:
        import duckdb
    except ImportError:
        raise DamagedError(
            'it is a DuckDB database, which needs an extra: pip install "tabwm-fast[duckdb]"'
        ) from None
    try:
        yield duckdb
    except duckdb.Error as error:
        raise DamagedError(
            f"DuckDB says: {str(error).splitlines()[0][:300]}; close any program that has it"
            " open, or copy the whole file again"
        ) from None


class _Table(BatchSource):
    cheap_to_sample = False

    def __init__(self, database: Any, name: str, stored: list[str], job: Job) -> None:
        self._database, self._name, self.job = database, name, job
        self._stored = list(map(quoted, stored))
        no_rows = database.sql(f"SELECT {', '.join(self._stored)} FROM {name} LIMIT 0")
        self.columns = columns_of(no_rows.to_arrow_reader().schema)

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        chosen = ", ".join(self._stored[position] for position in positions)
        query = f"SELECT {chosen} FROM {self._name}" + f" LIMIT {HEAD_ROWS}" * head_only
        with _asking(), closing(self._database.cursor()) as cursor:
            yield from cursor.sql(query).to_arrow_reader(HEAD_ROWS)


def _stored_columns(database: Any, table: str, has_default: dict[str, bool]) -> list[str]:
    """Before DuckDB 2, only the list of what is stored tells a default from a generated column."""
    stored = database.execute(_STORED, [table]).fetchall() if any(has_default.values()) else []
    return [name for name in has_default if not has_default[name] or (name,) in stored]


def duckdb_tables(
    path: str, spill: str, job: Job, budget: Budget, resources: ExitStack
) -> tuple[dict[str, BatchSource], list[str]]:
    """Also returns the fault of each table that cannot be read."""
    with _asking() as duckdb:
        settings = _SHUT_IN | {"threads": job.threads, "temp_directory": spill}
        database = resources.enter_context(duckdb.connect(config=settings))
        literal = "'" + path.replace("'", "''") + "'"
        database.execute(f"ATTACH {literal} AS suspect (READ_ONLY, TYPE duckdb)")
        database.execute("SET enable_external_access = false")
        budget.count_tables(len(names := database.execute(_TABLES).fetchall()))
        columns: dict[tuple[str, str], dict[str, bool]] = {}
        for schema, name, column, has_default in database.execute(_COLUMNS).fetchall():
            columns.setdefault((schema, name), {})[column] = has_default
    tables: dict[str, BatchSource] = {}
    faults = []
    for schema, name in names:
        shown, table = (
            f"{schema}.{name}".removeprefix("main."),
            f"suspect.{quoted(schema)}.{quoted(name)}",
        )
        try:
            with _asking():
                if stored := _stored_columns(database, table, columns[schema, name]):
                    tables[shown] = _Table(database, table, stored, job)
        except (DamagedError, pa.ArrowException) as error:
            faults.append(f"in the table {shown!r}, {error}")
    return tables, faults
