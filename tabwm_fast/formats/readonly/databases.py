"""The tables of a SQLite or DuckDB file.

Views, virtual tables and generated columns would run a stranger's code, and are not read.
"""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.arrow.spool import SpooledTable
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.readonly.limits import UnpackBudget
from tabwm_fast.job import Job

_CELLS_AT_ONCE = 1 << 18
# A damaged row may claim any size, and a complaint may quote bytes that are not text.
_SQLITE_ERRORS = (sqlite3.Error, MemoryError, UnicodeError)
_SQLITE_TABLES = (
    "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
    r" AND name NOT LIKE 'sqlite\_%' ESCAPE '\'"
)
# Columns that are worked out as they are read are code, too.
_SQLITE_STORED_COLUMNS = "SELECT name FROM pragma_table_xinfo(?) WHERE hidden IN (0, 3)"


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _connect_to_sqlite(path: str, has_logs: bool) -> sqlite3.Connection:
    if has_logs:
        return sqlite3.connect(path)
    return sqlite3.connect(f"{Path(path).absolute().as_uri()}?mode=ro&immutable=1", uri=True)


def _copy_sqlite_table(
    database: sqlite3.Connection, table: str, spool: SpooledTable, budget: UnpackBudget
) -> None:
    names = [name for (name,) in database.execute(_SQLITE_STORED_COLUMNS, [table])]
    found = database.execute(f"SELECT {', '.join(map(quoted, names))} FROM {quoted(table)}")
    while rows := found.fetchmany(max(1, _CELLS_AT_ONCE // len(names))):
        # Pages that point at each other would give rows without end.
        budget.spend(len(rows) * len(names))
        spool.add_objects(dict(zip(names, zip(*rows, strict=True), strict=True)))


def sqlite_tables(
    path: str, has_logs: bool, new_spool: Callable[[], SpooledTable], budget: UnpackBudget
) -> tuple[dict[str, SpooledTable], DamagedError | None]:
    """The tables, as far as they can be read; and the first error, if there was one.

    A file that `has_logs` must be a copy, since SQLite moves their rows into it.
    """
    tables: dict[str, SpooledTable] = {}
    faults = []
    try:
        with closing(_connect_to_sqlite(path, has_logs)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            names = [name for (name,) in database.execute(_SQLITE_TABLES)]
            # Only now: loading the schema runs nothing, but would fail on an index that uses JSON.
            database.execute("PRAGMA trusted_schema = OFF")
            budget.count_tables(len(names))
            for name in names:
                try:
                    _copy_sqlite_table(database, name, tables.setdefault(name, new_spool()), budget)
                except _SQLITE_ERRORS as error:
                    faults.append(f"{str(error) or 'a row is too large'}, in the table {name!r}")
    except _SQLITE_ERRORS as error:
        faults.append(str(error) or "its schema is too large")
    if not faults:
        return tables, None
    return tables, DamagedError(f"SQLite says: {faults[0]}; copy the whole file again")


_DUCKDB_TABLES = (
    "SELECT schema_name, table_name FROM system.main.duckdb_tables()"
    " WHERE database_name = 'suspect' ORDER BY ALL"
)
# A generated column shows its expression as its default.
_DUCKDB_COLUMNS = (
    "SELECT schema_name, table_name, column_name, column_default IS NOT NULL"
    " FROM system.main.duckdb_columns() WHERE database_name = 'suspect' ORDER BY column_index"
)
_DUCKDB_STORED_COLUMNS = "SELECT DISTINCT column_name FROM system.main.pragma_storage_info(?)"
_NO_EXTENSIONS = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}


@contextmanager
def _duckdb_errors() -> Iterator[Any]:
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


class _DuckDbTable(BatchSource):
    cheap_to_sample = False

    def __init__(self, database: Any, name: str, stored: list[str], job: Job) -> None:
        self._database, self._name, self.job = database, name, job
        self._stored = list(map(quoted, stored))
        no_rows = database.sql(f"SELECT {', '.join(self._stored)} FROM {name} LIMIT 0")
        self.columns = columns_of(no_rows.to_arrow_reader().schema)

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        chosen = ", ".join(self._stored[position] for position in positions)
        query = f"SELECT {chosen} FROM {self._name}" + (f" LIMIT {HEAD_ROWS}" if head_only else "")
        with _duckdb_errors(), closing(self._database.cursor()) as cursor:
            yield from cursor.sql(query).to_arrow_reader(HEAD_ROWS)


def _stored_columns(database: Any, table: str, has_default: dict[str, bool]) -> list[str]:
    """Before DuckDB 2, only the list of what is stored tells a default from a generated column."""
    if not any(has_default.values()):
        return list(has_default)
    stored = database.execute(_DUCKDB_STORED_COLUMNS, [table]).fetchall()
    return [name for name in has_default if not has_default[name] or (name,) in stored]


def duckdb_tables(
    path: str, spill: str, job: Job, budget: UnpackBudget, resources: ExitStack
) -> tuple[dict[str, BatchSource], list[str]]:
    """The tables, and a message for each that cannot be read."""
    with _duckdb_errors() as duckdb:
        settings = _NO_EXTENSIONS | {"threads": job.threads, "temp_directory": spill}
        database = resources.enter_context(duckdb.connect(config=settings))
        literal = "'" + path.replace("'", "''") + "'"
        database.execute(f"ATTACH {literal} AS suspect (READ_ONLY, TYPE duckdb)")
        database.execute("SET enable_external_access = false")
        budget.count_tables(len(names := database.execute(_DUCKDB_TABLES).fetchall()))
        columns: dict[tuple[str, str], dict[str, bool]] = {}
        for schema, name, column, has_default in database.execute(_DUCKDB_COLUMNS).fetchall():
            columns.setdefault((schema, name), {})[column] = has_default
    tables: dict[str, BatchSource] = {}
    faults = []
    for schema, name in names:
        shown = f"{schema}.{name}".removeprefix("main.")
        table = f"suspect.{quoted(schema)}.{quoted(name)}"
        try:
            with _duckdb_errors():
                if stored := _stored_columns(database, table, columns[schema, name]):
                    tables[shown] = _DuckDbTable(database, table, stored, job)
        except (DamagedError, pa.ArrowException) as error:
            faults.append(f"in the table {shown!r}, {error}")
    return tables, faults
