"""Write tables that are in memory to Arrow files, so that `verify` compares them as any files.

Writing one after the other also keeps two queries from sharing a connection at the same time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import batch_of, from_numpy, to_numpy, valid_of
from tabwm_fast.engines import Engine
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.model.source import top_level_names
from tabwm_fast.storage.location import Location, explain_errors, locate

OpenTable = Engine | TableFile
_CALLED = ("the original", "the marked table")


def _without_dictionary(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _nan_as_null(array: pa.Array) -> pa.Array:
    if not pa.types.is_floating(array.type):
        return array
    values = to_numpy(array, f"f{array.type.byte_width}")
    return from_numpy(values, valid_of(array) & ~np.isnan(values))


def _converted(array: pa.Array, wanted: pa.Field) -> pa.Array:
    try:
        return array if array.type == wanted.type else array.cast(wanted.type)
    except pa.ArrowException:
        raise TabwmError(
            f"column {wanted.name!r} is {wanted.type} in one table and {array.type} in the other,"
            " so its cells cannot be compared; give both tables in the same form"
        ) from None


def _write(table: OpenTable, path: Path, like: pa.Schema | None, merges_nan: bool) -> pa.Schema:
    """Write the table, in the types of `like` if that has the same names. Returns its schema."""
    batches = table.batches()
    names = top_level_names(table.columns)
    first = next(batches, None)
    if first is None:
        first = batch_of(names, [pa.nulls(0)] * len(names))
    schema = batch_of(names, list(map(_without_dictionary, first.columns))).schema
    if like is not None and like.names == names:
        # A column without values has no type to convert to.
        pairs = zip(schema, like, strict=True)
        schema = pa.schema(own if other.type == pa.null() else other for own, other in pairs)
    with pa.ipc.new_stream(str(path), schema) as writer:
        for batch in chain([first], batches):
            arrays = list(map(_converted, map(_without_dictionary, batch.columns), schema))
            writer.write_batch(
                batch_of(names, [*map(_nan_as_null, arrays)] if merges_nan else arrays)
            )
    return schema


def changed_types(original: OpenTable, marked: OpenTable) -> str | None:
    """The problem, if two tables of one kind differ in their library's own type for a column."""
    if type(original) is not type(marked):
        return None
    for old, new in zip(original.columns, marked.columns, strict=False):
        if old.name == new.name and old.type_name != new.type_name:
            return f"column {old.name!r} was {old.type_name}, and is now {new.type_name}"
    return None


@contextmanager
def as_files(original: OpenTable, marked: OpenTable) -> Iterator[list[Location]]:
    """A temporary file for each table.

    Libraries hold the same data in different types, and pandas has NaN for null. So between two
    kinds of table, only the values count.
    """
    tables, merges_nan = (original, marked), type(original) is not type(marked)
    with temporary_folder() as folder:
        paths, schema = [Path(folder, f"{number}.arrows") for number in (0, 1)], None
        # A file takes the types of the table in memory, which may have been widened in loading.
        for number in (1, 0) if isinstance(original, TableFile) else (0, 1):
            with explain_errors(f"cannot copy {_CALLED[number]} to a temporary file"):
                schema = _write(tables[number], paths[number], schema, merges_nan)
        yield [locate(path)._replace(shown=name) for path, name in zip(paths, _CALLED, strict=True)]
