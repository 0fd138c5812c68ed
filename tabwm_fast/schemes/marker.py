"""Mark Arrow data with any scheme's batch marker. Every engine comes through here."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import chunks_of
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.arrow.edits import with_rows
from tabwm_fast.errors import TabwmError, TabwmWarning
from tabwm_fast.model.key import Key
from tabwm_fast.schemes.base import BatchMarker, KeyedPlan, scheme_of
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.refusals import require_markable
from tabwm_fast.schemes.report import Counts, Totals, add_counts
from tabwm_kernels.arrays import Array

Tabular = TypeVar("Tabular", bound=Any)


def require_plan(plan: object) -> None:
    if plan is not None and not isinstance(plan, Plan):
        raise TabwmError("the plan must be a Plan; use Plan.load(path) or fit(source)")


def require_key_and_plan(key: object, plan: object) -> None:
    if not isinstance(key, Key):
        raise TabwmError("the key must be a Key; use Key.load(path) or Key.generate()")
    require_plan(plan)


def keyed_plan(key: Key, plan: Plan, monitor: DriftMonitor | None) -> KeyedPlan:
    require_markable(plan)
    keyed = scheme_of(plan).with_key(key, plan)
    keyed.monitor = monitor
    return keyed


def _batches_of(columns: Sequence[Any]) -> list[list[pa.Array]]:
    """Cut chunked columns into runs of the same rows."""
    if len(columns) == 1:  # Making a table would take as long as marking a thousand values.
        return [[chunk] for chunk in chunks_of(columns[0])]
    return [batch.columns for batch in pa.table(columns, [""] * len(columns)).to_batches()]


def mark_arrays(
    marker: BatchMarker, arrays: Sequence[Any], threads: int = 1, inplace: bool = False
) -> dict[int, Any]:
    """From the columns that it reads, chunked or not, to those that it writes, by position.

    The caller gets no report, so drift is a warning.
    """
    if all(isinstance(array, pa.Array) for array in arrays):
        marked, counts = marker.mark(arrays, threads, inplace)
    else:
        batches, marked, counts = [], [], {}
        for batch in _batches_of(arrays):
            chunks, more = marker.mark(batch, threads, inplace)
            batches.append(chunks)
            add_counts(counts, more)
        for number, position in enumerate(marker.writes):
            kind = arrays[marker.reads.index(position)].type
            marked.append(pa.chunked_array([chunks[number] for chunks in batches], kind))
    _warn_of_drift(marker, counts)
    return dict(zip(marker.writes, marked, strict=True))


def _warn_of_drift(marker: BatchMarker, counts: dict[str, Counts]) -> None:
    for warning in marker.warnings(counts):
        warnings.warn(warning, TabwmWarning, stacklevel=3)


def kept_rows(marker: BatchMarker, arrays: Sequence[Any]) -> Array:
    """As `mark_arrays`, for a marker that drops rows: a flag for each row that stays."""
    flags, counts = [np.empty(0, bool)], dict[str, Counts]()
    for batch in _batches_of(arrays):
        kept, more = marker.kept_rows(batch)
        flags.append(kept)
        add_counts(counts, more)
    _warn_of_drift(marker, counts)
    return np.concatenate(flags)


def marked_columns(
    markers: Iterable[BatchMarker], column: Callable[[int], Any], threads: int, inplace: bool
) -> Iterator[tuple[int, Any]]:
    """Each written column and its position. `column` is asked for each just before it is needed."""
    for marker in markers:
        yield from mark_arrays(marker, list(map(column, marker.reads)), threads, inplace).items()


def with_columns(data: Tabular, marked: Iterable[tuple[int, Any]]) -> Tabular:
    columns = data.columns
    for position, column in marked:
        columns[position] = column
    return cast(Tabular, type(data).from_arrays(columns, schema=data.schema))


def mark_table(
    marker: BatchMarker, data: Tabular, threads: int = 1, inplace: bool = False
) -> Tabular:
    if inplace:
        marker.require_in_place(data)
    columns = list(map(data.column, marker.reads))
    if marker.drops_rows:
        return cast(Tabular, with_rows(data, kept_rows(marker, columns)))
    marked: Iterable[tuple[int, Any]]
    if isinstance(data, pa.RecordBatch) or all(column.num_chunks == 1 for column in columns):
        marked = mark_arrays(marker, [chunks_of(c)[0] for c in columns], threads, inplace).items()
    else:  # Marked apart, the columns each keep their own chunks.
        marked = marked_columns(marker.split(), data.column, threads, inplace)
    result = with_columns(data, marked)
    return data if inplace else result


def mark_batch(marker: BatchMarker, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Totals]:
    """Mark a batch, and return its counts, for a caller that reports drift itself."""
    read = list(map(batch.column, marker.reads))
    if marker.drops_rows:
        kept, counts = marker.kept_rows(read)
        return with_rows(batch, kept), Totals(counts, len(batch))
    marked, counts = marker.mark(read)
    return with_columns(batch, zip(marker.writes, marked, strict=True)), Totals(counts, len(batch))


def marked_reader(
    keyed: KeyedPlan, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> pa.RecordBatchReader:
    """Refuses a schema that does not fit the plan now, and marks each batch as it is read."""
    marker = keyed.bind(columns_of(schema))
    return pa.RecordBatchReader.from_batches(schema, map(partial(mark_table, marker), batches))


class Marker:
    """A function that marks one Arrow record batch or table per call, for use in any engine.

    It can be pickled, to send it to workers. The pickle does not hold the key, but is enough to
    remove or forge the mark in the planned columns, so guard it like the key.

    Parameters
    ----------
    key : Key
        The owner's key, or ``key.for_recipient(name)`` for one recipient's copy.
    plan : Plan
        What to mark. All batches share it.

    Raises
    ------
    TabwmError
        If the plan marks nothing.

    Examples
    --------
    >>> import numpy as np, pyarrow as pa
    >>> import tabwm_fast as tw
    >>> table = pa.table({"score": np.random.default_rng(0).normal(size=1000)})
    >>> key = tw.Key.generate()
    >>> marker = tw.Marker(key, tw.fit(table))
    >>> marked = pa.Table.from_batches(map(marker, table.to_batches(250)))
    >>> tw.detect(marked, key).detected
    True
    """

    def __init__(self, key: Key, plan: Plan) -> None:
        require_key_and_plan(key, plan)
        if plan is None:
            raise TabwmError("a Marker needs a plan, so that all batches share it; use fit(source)")
        # Pickles from earlier releases fix the names of these two attributes.
        self._rules = keyed_plan(key, plan, DriftMonitor())
        self._bound: tuple[pa.Schema, BatchMarker] | None = None

    def __call__(self, batch: Tabular) -> Tabular:
        """Mark one batch.

        Parameters
        ----------
        batch : pyarrow.RecordBatch or pyarrow.Table
            Some rows of the planned table. They are not changed.

        Returns
        -------
        pyarrow.RecordBatch or pyarrow.Table
            A marked copy, of the same kind.

        Raises
        ------
        TabwmError
            If a planned column is missing, or has a type that cannot hold its mark.
        """
        if not isinstance(batch, pa.RecordBatch | pa.Table):
            raise TabwmError(
                f"a Marker takes an Arrow record batch or table, not {type(batch).__name__};"
                " use embed(data, key, plan)"
            )
        bound, schema = self._bound, batch.schema
        if bound is None or not bound[0].equals(schema):
            bound = self._bound = schema, self._rules.bind(columns_of(schema))
        return mark_table(bound[1], batch)

    def __getstate__(self) -> dict[str, Any]:
        return {"_rules": self._rules, "_bound": None}

    def __repr__(self) -> str:
        return f"<Marker of {len(self._rules.plan.columns)} columns>"
