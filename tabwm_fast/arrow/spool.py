"""Tables that are kept in a temporary file, so that they can be read again and again."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import batch_bytes, head_of
from tabwm_fast.arrow.cells import batch_of, from_numpy, texts_of
from tabwm_fast.arrow.columns import columns_of, is_nested
from tabwm_fast.arrow.numbers import WHOLE_FLOAT_LIMIT, RowSource, holds_numbers
from tabwm_fast.job import Job
from tabwm_fast.model.source import DOUBLE, OTHER_TYPE, Column, Source
from tabwm_fast.model.tally import Hint
from tabwm_fast.storage.stream import SpoolFile

_NUMBERS = frozenset((int, float, type(None)))


def _array_of(cells: Sequence[Any]) -> pa.Array:
    """A long whole number may be a row's key, and keeps all its digits as text."""
    if (kinds := set(map(type, cells))) <= _NUMBERS:
        with suppress(OverflowError):
            values = np.array(cells, float)
            if float in kinds or not (np.abs(values) >= WHOLE_FLOAT_LIMIT).any():
                return from_numpy(values)
    return texts_of(cells)


class SpooledTable(RowSource):
    """A table in a temporary file. Its columns and their types may differ between batches."""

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
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
            writer.write_batch(batch)
        self._batches.append(self._file.append(sink.getvalue()))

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
        streams = (pa.ipc.open_stream(self._file.read(*where)) for where in self._batches)
        batches = (stream.read_next_batch() for stream in streams)
        for batch in head_of(batches, batch_bytes) if head_only else batches:
            yield batch.select([at for at, name in enumerate(batch.schema.names) if name in names])

    def hints(self) -> list[Hint]:
        return list(self._hints)
