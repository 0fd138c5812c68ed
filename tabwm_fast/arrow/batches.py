"""Tables that arrive as Arrow record batches."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Generic

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import batch_of, cells_of, chunks_of, number_type
from tabwm_fast.arrow.columns import columns_of, first_leaf_values, is_nested, leaf_values
from tabwm_fast.job import Item, Job, Result
from tabwm_fast.model.sampling import Profile, RowSampler, merge_profiles, profile_cells
from tabwm_fast.model.source import CellSource, Column, ColumnChooser, parent_positions
from tabwm_kernels.arrays import Floats, Ints
from tabwm_kernels.method.cells import Cells

# Short runs are joined, because each one costs a histogram's worth of overhead.
_RUN_ROWS, _RUN_CELLS = 1 << 16, 1 << 23
HEAD_BYTES, HEAD_ROWS = 64 << 20, 1 << 16
PREVIEW_ROWS, _QUICK_ROWS = 4096, 16_384


class Peekable(Generic[Item]):
    """Items that can be read only once, but whose head can be looked at first."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._rest = iter(items)
        self._head: list[Item] = []

    def peek(self) -> Iterator[Item]:
        """Look ahead. The items that are read this way are kept for the real iteration."""
        return chain(list(self._head), map(self._hold, self._rest))

    def _hold(self, item: Item) -> Item:
        self._head.append(item)
        return item

    def __iter__(self) -> Iterator[Item]:
        while self._head:
            yield self._head.pop(0)
        yield from self._rest


def head_of(
    items: Iterable[Item], weigh: Callable[[Item], int], weight: int = HEAD_BYTES
) -> Iterator[Item]:
    for item in items:
        yield item
        if (weight := weight - weigh(item)) <= 0:
            return


def batch_bytes(batch: pa.RecordBatch) -> int:
    try:
        size = batch.nbytes
    except pa.ArrowTypeError:  # pyarrow 21 cannot measure the part of a view that is in use.
        size = batch.get_total_buffer_size()
    return int(size) + 256 * int(batch.num_columns)


def aligned(
    first: Iterable[pa.RecordBatch], second: Iterable[pa.RecordBatch]
) -> Iterator[tuple[pa.RecordBatch | None, pa.RecordBatch | None]]:
    """The same rows of two tables, side by side. If one ends early, the last pair has a None."""
    firsts, seconds = filter(len, first), filter(len, second)
    left, right = next(firsts, None), next(seconds, None)
    while left is not None and right is not None:
        rows = min(len(left), len(right))
        yield left.slice(0, rows), right.slice(0, rows)
        left = left.slice(rows) if len(left) > rows else next(firsts, None)
        right = right.slice(rows) if len(right) > rows else next(seconds, None)
    if left is not None or right is not None:
        yield left, right


def flat_columns(batch: pa.RecordBatch, names: Collection[str]) -> Iterator[tuple[str, pa.Array]]:
    """The values of each numeric column, and of each named leaf."""
    for name, array in zip(batch.schema.names, batch.columns, strict=True):
        yield from [(name, array)] if number_type(array.type) else leaf_values(array, name, names)


def _runs(batches: Iterable[pa.RecordBatch], names: Collection[str]) -> Iterator[tuple[str, Cells]]:
    def joined(held: list[pa.RecordBatch]) -> Iterator[tuple[str, Cells]]:
        batch = held[0] if len(held) == 1 else pa.concat_batches(held)
        for name, array in flat_columns(batch, names):
            if number := number_type(array.type):
                yield name, cells_of(array, number)

    held: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        if held and (batch.num_rows >= _RUN_ROWS or batch.schema != held[0].schema):
            yield from joined(held)
            held, rows = [], 0
        is_any_nested = not held and any(map(is_nested, batch.schema.types))
        held.append(batch)
        rows += batch.num_rows
        # A row of lists may be of any size, and Arrow would trust their offsets in joining them.
        if is_any_nested or rows >= _RUN_ROWS or rows * batch.num_columns >= _RUN_CELLS:
            yield from joined(held)
            held, rows = [], 0
    if held:
        yield from joined(held)


def _pick(batch: pa.RecordBatch, parents: Mapping[str, str], name: str, rows: Ints) -> Floats:
    if number := number_type((array := batch.column(parents[name])).type):
        return cells_of(array, number).floats_at(rows)
    firsts = dict(first_leaf_values(array, parents[name], [name], rows))
    return firsts.get(name, np.full(len(rows), np.nan))


def feed_sampler(
    batches: Iterable[pa.RecordBatch], columns: Sequence[Column], sampler: RowSampler
) -> Iterator[pa.RecordBatch]:
    """Pass the batches on, and let the sampler take its rows. Of a list it takes the first item."""
    wanted = set(sampler.names)
    parents = {c.name: c.parent or c.name for c in columns if c.name in wanted}
    held: dict[str, list[str]] = {}
    for name, parent in parents.items():
        held.setdefault(parent, []).append(name)
    for batch in filter(len, batches):
        present = [name for parent in batch.schema.names for name in held.get(parent, ())]
        sampler.add(present, len(batch), partial(_pick, batch, parents))
        yield batch


class BatchSource(CellSource):
    @abstractmethod
    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        """Batches of the columns at these positions. With `head_only`, a stream is not used up."""

    def _positions(self, names: Collection[str]) -> list[int]:
        return parent_positions(self.columns, names)

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        return iter(self._read_named(names, head_only))

    def read_and_sample(
        self, names: Collection[str], head_only: bool, sampler: RowSampler
    ) -> Iterator[pa.RecordBatch]:
        """Batches of the named columns, while the sampler takes its rows."""
        batches = self.read(self._positions({*names, *sampler.names}), head_only)
        wanted = {self.columns[position].name for position in self._positions(names)}
        for batch in feed_sampler(batches, self.columns, sampler):
            if chosen := [i for i, name in enumerate(batch.schema.names) if name in wanted]:
                yield batch if len(chosen) == batch.num_columns else batch.select(chosen)

    def _map(
        self,
        batches: Iterable[pa.RecordBatch],
        names: Collection[str],
        work: Callable[[str, Cells], Result],
    ) -> Iterator[tuple[str, Result]]:
        # Data in memory stays on this thread, where the parallel kernels take it.
        job = Job() if self.cheap_to_sample else self.job
        return job.map(lambda run: (run[0], work(*run)), _runs(batches, set(names)))

    def _read_named(self, names: Collection[str], head_only: bool) -> Iterable[pa.RecordBatch]:
        positions = self._positions(set(names))
        return self.read(positions, head_only) if positions else ()

    def map_cells(
        self, names: Collection[str], work: Callable[[str, Cells], Result]
    ) -> Iterator[tuple[str, Result]]:
        return self._map(self._read_named(names, head_only=False), names, work)

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        must_keep_rows = self.plan_from_head and self.one_pass
        head_only = not self.cheap_to_sample and (not whole or must_keep_rows)
        names = dict.fromkeys(names)
        if sampler and sampler.names:
            batches: Iterable[pa.RecordBatch] = self.read_and_sample(names, head_only, sampler)
        else:
            batches = self._read_named(names, head_only)
        threads = self.job.threads
        pieces = self._map(batches, names, lambda _, c: profile_cells(c, size, whole, threads))
        return merge_profiles(names, pieces, size)

    def quick_sample(self, choose: ColumnChooser, size: int) -> dict[str, Profile]:
        if self.cheap_to_sample:
            return super().quick_sample(choose, size)
        names = choose(self.columns)
        head = head_of(self._read_named(names, head_only=True), len, _QUICK_ROWS)
        pieces = self._map(head, names, lambda _, cells: profile_cells(cells, size, False))
        return merge_profiles(names, pieces, size)


class StreamSource(BatchSource):
    """Batches that can be read once."""

    cheap_to_sample = False
    one_pass = True

    def __init__(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch], job: Job) -> None:
        self.schema, self.job, self.columns = schema, job, columns_of(schema)
        self.stream = Peekable(batches)

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        batches = head_of(self.stream.peek(), batch_bytes) if head_only else self.stream
        return (batch.select(positions) for batch in batches)


class ColumnSource(BatchSource):
    """A table whose columns are in memory."""

    length: int

    @abstractmethod
    def part(self, position: int, rows: slice) -> pa.Array | pa.ChunkedArray:
        """Some rows of a column of any type."""

    @abstractmethod
    def array(self, position: int) -> pa.Array | pa.ChunkedArray:
        """A column that holds numbers, without a copy where its layout allows."""

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        # One column at a time, so that at most one copy is held.
        for position in positions:
            column = self.columns[position]
            if column.number or column.parent:
                for chunk in chunks_of(self.array(position)):
                    yield batch_of([column.name], [chunk])

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        positions = self._positions(set(names))
        chosen = [self.columns[position].name for position in positions]
        size = PREVIEW_ROWS if head_only else HEAD_ROWS
        for start in range(0, min(self.length, size) if head_only else self.length, size):
            parts = [self.part(position, slice(start, start + size)) for position in positions]
            yield from pa.Table.from_arrays(parts, chosen).to_batches()

    def first_rows(
        self, names: Collection[str], verbatim: Collection[str], wanted: int = 0
    ) -> Iterator[pa.RecordBatch]:
        return self.rows(names)


class TableSource(ColumnSource):
    def __init__(self, table: pa.Table | pa.RecordBatch, job: Job) -> None:
        self.table, self.job, self.columns = table, job, columns_of(table.schema)
        self.length = table.num_rows

    def part(self, position: int, rows: slice) -> pa.Array | pa.ChunkedArray:
        return self.table.column(position)[rows]

    def array(self, position: int) -> pa.Array | pa.ChunkedArray:
        return self.table.column(position)
