"""Tables that are kept in a temporary file, so that they can be read again and again."""

import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import batch_bytes, head_of
from tabwm_fast.arrow.cells import batch_of, from_numpy, texts_of
from tabwm_fast.arrow.columns import columns_of, is_nested
from tabwm_fast.arrow.numbers import RowSource, holds_numbers
from tabwm_fast.job import Job
from tabwm_fast.model.source import DOUBLE, OTHER_TYPE, Column, Source
from tabwm_fast.model.tally import Hint
from tabwm_fast.storage.location import explain_errors

_NUMBERS = frozenset((int, float, type(None)))
_EXACT = 2.0**53
_NO_ROOM = "cannot hold the table in the temporary folder (TMPDIR)"


class SpoolFile:
    """It has no name, so nothing is left of it however the process ends."""

    def __init__(self) -> None:
        with explain_errors(_NO_ROOM):
            self._file = tempfile.TemporaryFile(prefix="tabwm-", buffering=0)  # noqa: SIM115
        self._lock, self.close = threading.Lock(), self._file.close

    def put(self, batch: pa.RecordBatch) -> tuple[int, int]:
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
            writer.write_batch(batch)
        with self._lock, explain_errors(_NO_ROOM):
            start, rest = self._file.seek(0, 2), memoryview(sink.getvalue())
            while rest:
                rest = rest[self._file.write(rest) :]
            return start, self._file.tell() - start

    def get(self, start: int, size: int) -> pa.RecordBatch:
        with self._lock:
            self._file.seek(start)
            return pa.ipc.open_stream(self._file.read(size)).read_next_batch()


def _array_of(cells: Sequence[Any]) -> pa.Array:
    """A long whole number may be a row's key, and keeps all its digits as text."""
    if (kinds := set(map(type, cells))) <= _NUMBERS:
        with suppress(OverflowError):
            values = np.array(cells, float)
            if float in kinds or not (np.abs(values) >= _EXACT).any():
                return from_numpy(values)
    return texts_of(cells)


class SpooledTable(RowSource):
    """Its columns and their types may differ from batch to batch. Text may spell numbers."""

    def __init__(self, file: SpoolFile, job: Job) -> None:
        self._file, self.job, self.columns = file, job, []
        self._hints: list[Hint] = []
        self._batches: list[tuple[int, int]] = []
        self._position: dict[str, int] = {}
        self.cells = 0

    def _place(self, name: str) -> int:
        if (at := self._position.setdefault(name, len(self.columns))) == len(self.columns):
            self.columns.append(Column(name, OTHER_TYPE, None))
        return at

    def add(self, batch: pa.RecordBatch) -> None:
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            if self.columns[at := self._place(name)].number or holds_numbers(array):
                self.columns[at] = Column(name, "number", DOUBLE)
                self.cells += len(array)
        if any(map(is_nested, batch.schema.types)):
            for column in (column for column in columns_of(batch.schema) if column.is_nested):
                self.columns[self._place(column.name)] = column
        self._batches.append(self._file.put(batch))

    def add_all(self, source: Source, names: Collection[str], verbatim: Collection[str]) -> Self:
        for batch in source.rows(names, verbatim=verbatim):
            self.add(batch)
        self._hints += source.hints()
        return self

    def add_objects(self, columns: Mapping[str, Sequence[Any]]) -> None:
        names = [name.encode(errors="replace").decode() for name in columns]
        self.add(batch_of(names, list(map(_array_of, columns.values()))))

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        names = {self.columns[at].name for at in self._positions(set(names))}
        batches = (self._file.get(*where) for where in self._batches)
        for batch in head_of(batches, batch_bytes) if head_only else batches:
            yield batch.select([at for at, name in enumerate(batch.schema.names) if name in names])

    def hints(self) -> list[Hint]:
        return list(self._hints)
