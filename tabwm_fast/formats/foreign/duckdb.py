"""The tables of a DuckDB file. Views run a stranger's code, and are not read."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.foreign.limits import Budget
from tabwm_fast.formats.foreign.sqlite import quoted
from tabwm_fast.job import Job

_TABLES = (
    "SELECT schema_name, table_name FROM system.main.duckdb_tables()"
    " WHERE database_name = 'suspect' ORDER BY ALL"
)
_SHUT_IN = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}


@contextmanager
def _asking() -> Iterator[Any]:
    try:
        import duckdb
    except ImportError:
        raise DamagedError(
            "it is a DuckDB database, which needs an extra: pip install 'tabwm-fast[duckdb]'"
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

    def __init__(self, database: Any, name: str, job: Job) -> None:
        self._database, self._name, self.job = database, name, job
        self.columns = columns_of(database.sql(f"FROM {name} LIMIT 0").to_arrow_reader().schema)

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        chosen = ", ".join(f"#{position + 1}" for position in positions)
        query = f"SELECT {chosen} FROM {self._name}" + f" LIMIT {HEAD_ROWS}" * head_only
        with _asking(), closing(self._database.cursor()) as cursor:
            yield from cursor.sql(query).to_arrow_reader(HEAD_ROWS)


def duckdb_tables(
    path: str, spill: str, job: Job, budget: Budget, resources: ExitStack
) -> dict[str, BatchSource]:
    with _asking() as duckdb:
        settings = _SHUT_IN | {"threads": job.threads, "temp_directory": spill}
        database = resources.enter_context(duckdb.connect(config=settings))
        literal = "'" + path.replace("'", "''") + "'"
        database.execute(f"ATTACH {literal} AS suspect (READ_ONLY, TYPE duckdb)")
        database.execute("SET enable_external_access = false")
        budget.count_tables(len(names := database.execute(_TABLES).fetchall()))
        return {
            f"{schema}.{name}".removeprefix("main."): _Table(
                database, f"suspect.{quoted(schema)}.{quoted(name)}", job
            )
            for schema, name in names
        }
