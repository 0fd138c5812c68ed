"""DuckDB relations. Their columns pass through Arrow and back, with nothing lost on the way."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import duckdb
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_ROWS, BatchSource
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.engines import Engine
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.marker import marked_reader
from tabwm_fast.storage.location import explain_errors
from tabwm_fast.storage.stream import SpoolFile

BEFORE_2 = int(duckdb.__version__.split(".")[0]) < 2
# Arrow's forms of these drop an offset, add padding or overflow. Their text is exact.
_AS_TEXT = ("time with time zone", "bit", "uhugeint", "interval")
_VARIANT_PARTS = "STRUCT(metadata BLOB, value BLOB)"


def _portable_type(kind: Any) -> Any:
    """The type with text in place of each part that Arrow would change; None if it has none."""
    if kind.id in _AS_TEXT:
        return duckdb.sqltype("VARCHAR")
    if kind.id not in ("list", "array", "map", "struct", "tuple", "union"):
        return None
    # An array's size comes after its child, and a union's tag before its members.
    children = {"array": kind.children[:1], "union": kind.children[1:]}.get(kind.id, kind.children)
    carriers = [_portable_type(child) for _, child in children]
    if all(carrier is None for carrier in carriers):
        return None
    parts = {
        name or f"v{number}": child if carrier is None else carrier
        for number, ((name, child), carrier) in enumerate(zip(children, carriers, strict=True))
    }
    if kind.id in ("list", "array"):
        return duckdb.list_type(*parts.values())
    if kind.id == "map":
        return duckdb.map_type(*parts.values())
    return duckdb.union_type(parts) if kind.id == "union" else duckdb.struct_type(parts)


def _needs_bytes(kind: Any) -> bool:
    return BEFORE_2 and bool(kind.id == "variant")


def _to_portable(column: Any, kind: Any) -> Any:
    if _needs_bytes(kind):
        parts = f"variant_to_parquet_variant({column})::{_VARIANT_PARTS}"
        joined = f"({parts}).metadata || ({parts}).value"
        return duckdb.SQLExpression(f"if({column} IS NULL, NULL, {joined})")
    return column if (carrier := _portable_type(kind)) is None else column.cast(carrier)


def _from_portable(column: Any, kind: Any) -> Any:
    """Cast back to the original type, which also restores types that Arrow lacks, such as UUID."""
    if _needs_bytes(kind):
        return duckdb.FunctionExpression("variant_bytes_to_variant", column)
    return column.cast(kind)


_BATCH_ROWS = 1 << 17
# What gives an expression its meaning, and so must be the same on the marked relation's connection.
_SETTINGS = (
    "TimeZone",
    "Calendar",
    "default_collation",
    "default_order",
    "default_null_order",
    "integer_division",
    "ieee_floating_point_ops",
)


def _spooled(reader: pa.RecordBatchReader) -> pa.RecordBatchReader:
    """Write the whole stream to a temporary file, for DuckDB before version 2.

    There, another query on the source's connection ends its stream without an error. And its scan
    reads ahead on a native thread, which aborts if it is in Python code at exit.
    """
    with SpoolFile("the marked rows", needs_path=True) as spool, explain_errors(spool.failure):
        with pa.OSFile(spool.path, "w") as file, pa.ipc.new_stream(file, reader.schema) as writer:
            for batch in reader:
                writer.write_batch(batch)
        # It stays readable once its name is gone. Windows cannot remove it, and leaves it there.
        return pa.ipc.open_stream(pa.OSFile(spool.path))


class _MarkedStream:
    """Runs the query afresh each time DuckDB scans it, as a relation should."""

    def __init__(self, schema: pa.Schema, run: Callable[[], pa.RecordBatchReader]) -> None:
        self._schema, self._run = schema, run

    def __arrow_c_schema__(self) -> object:
        return self._schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        reader = _spooled(self._run()) if BEFORE_2 else self._run()
        return reader.__arrow_c_stream__(requested_schema)


def _connection_like(relation: Any) -> Any:
    """A new connection with the source's settings. The source's is busy feeding this one."""
    connection = duckdb.connect()
    query = f"SELECT list([name, value]) FROM duckdb_settings() WHERE name IN {_SETTINGS}"
    ((_, wanted),) = relation.limit(0).aggregate(f"count(*), ({query})").fetchall()
    ((defaults,),) = connection.sql(query).fetchall()
    for name, value in wanted:
        if [name, value] not in defaults:
            connection.execute(f"SET {name} = ?", [value])
    return connection


class DuckDbRelation(BatchSource, Engine):
    cheap_to_sample = False

    def __init__(self, relation: Any, job: Job) -> None:
        self._relation, self.job, self._had_rows = relation, job, False
        numeric = {at for at, kind in enumerate(relation.types) if kind.id == "uhugeint"}
        self._readable = self._converted(relation, _to_portable, unchanged=numeric)
        self._schema = self._readable.limit(0).to_arrow_table().schema
        self.columns = columns_of(self._schema)
        for at, kind in enumerate(relation.types):
            if not self.columns[at].number:
                self.columns[at] = self.columns[at]._replace(type_name=str(kind))

    def _converted(self, relation: Any, convert: Any, unchanged: Collection[int] = ()) -> Any:
        """Apply `convert(column, original type)` to each column, and give it its original name."""
        columns, source = [], self._relation
        for at, (name, kind) in enumerate(zip(source.columns, source.types, strict=True)):
            column = _column(at) if at in unchanged else convert(_column(at), kind)
            columns.append(column.alias(name))
        return relation.project(*columns)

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
        chosen = self._readable.project(*map(_column, positions))
        batches = self._batches(chosen.limit(HEAD_ROWS) if head_only else chosen)
        return (batch.rename_columns(names) for batch in batches)

    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        written = keyed.bind(self.columns).writes
        flat = {at for at in written if not self.columns[at].parent}
        source = self._converted(self._relation, _to_portable, unchanged=flat)
        schema = source.limit(0).to_arrow_table().schema
        stream = _MarkedStream(schema, lambda: marked_reader(keyed, schema, self._batches(source)))
        return self._converted(_connection_like(self._relation).from_arrow(stream), _from_portable)


def _column(position: int) -> Any:
    return duckdb.SQLExpression(f"#{position + 1}")
