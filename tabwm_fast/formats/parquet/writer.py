"""Write the marked copies of a Parquet file, or of each of several that are read as one.

Unmarked chunks are copied. PLAIN and dictionary pages hand their values straight to the kernels: a
new value depends only on the old one, so a dictionary is marked like any other run of values.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from tabwm_fast.formats.parquet.decoded import DecodedPages, StoredColumns, edges_of
from tabwm_fast.formats.parquet.footer import ColumnMeta, Footer
from tabwm_fast.formats.parquet.footer_writer import (
    COPIED,
    IndexWriter,
    OutputLayout,
    new_footer,
    with_new_encodings,
)
from tabwm_fast.formats.parquet.pages import data_rows
from tabwm_fast.formats.parquet.schema import MAGIC, framed
from tabwm_fast.formats.parquet.statistics import ChunkStatistics, Extremes, extremes_of
from tabwm_fast.formats.parquet.tasks import ByteRanges, group_tasks
from tabwm_fast.formats.parquet.via_pyarrow import ChunkSlice, cells_of_slice, encode_slice
from tabwm_fast.job import Job
from tabwm_fast.schemes.base import CellRule
from tabwm_fast.schemes.report import Counts, Totals, add_counts
from tabwm_fast.storage.input import DeferredRead, RangeReader, allocate
from tabwm_fast.storage.output import MemorySink, Sink, write_in_order
from tabwm_kernels.arrays import Array, Ints, zip_arrays
from tabwm_kernels.method.cells import CellRuns
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.dictionaries import merge_entries, renumber


@dataclass
class TaskOutput:
    bytes_read: int = 0
    buffers: list[Any] = field(default_factory=list)
    blocks: Ints = field(default_factory=lambda: np.empty((5, 0), np.int64))
    counts: dict[str, Counts] = field(default_factory=dict)
    # Each is paired with the number of any leaf that stores its values in that way.
    extremes: list[tuple[int, Extremes]] = field(default_factory=list)


# By the number of the leaf.
LeafRules = Mapping[int, CellRule]
Rewrite = Callable[[LeafRules], TaskOutput]


def _merge_equal_entries(decoded: DecodedPages, dictionaries: Ints) -> None:
    """Remove the duplicates that marking has left in these pages, and renumber the indices.

    The result depends on the entries alone, so tasks that share a dictionary agree on it.
    """
    pages, table, counts = decoded.pages, decoded.table, decoded.counts[dictionaries]
    numbers, distinct = allocate(4 * decoded.entry_count).view(np.uint32), np.empty_like(counts)
    most = int(counts.max())
    scratch = allocate(8 * most).view(np.int64), allocate(64 * (most + 1)).view(np.uint32)
    merge_entries(pages.data, table, dictionaries, *scratch, numbers, distinct)
    shrunk, sizes = dictionaries[distinct < counts], distinct[distinct < counts]
    starts, content = table[page.VALUES, shrunk], pages.data
    for number, start, size in zip_arrays(shrunk, starts, sizes * table[page.ITEM_SIZE, shrunk]):
        pages.replace(number, content[start : start + size])

    has_shrunk = np.zeros(table.shape[1], bool)
    has_shrunk[shrunk] = True
    stale = decoded.index_pages[has_shrunk[table[page.ENTRIES_PAGE, decoded.index_pages]]]
    if not len(stale):
        return
    widths = pages.data[table[page.VALUES, stale]].astype(np.int64)
    room = table[page.SIZE, stale] + decoded.counts[stale] * (widths + 2) // 8 + 64
    out, bounds = allocate(int(room.sum())), np.empty(len(stale) + 1, np.int64)
    renumber(pages.data, table, stale, decoded.index_scratch(), numbers, out, bounds)
    for number, start, end in zip_arrays(stale, bounds[:-1], bounds[1:]):
        pages.replace(number, out[start:end])


def _observe(decoded: DecodedPages, columns: StoredColumns, rules: LeafRules) -> None:
    """Show each file's cells to the monitor separately, since files may differ in their units."""
    footer, leaves = decoded.footer, decoded.leaf[columns.pages]
    firsts = edges_of(footer.file[decoded.chunk[columns.pages]] * footer.width + leaves)
    edges = columns.cells.edges[firsts].tolist()
    for number, (start, stop) in zip(leaves[firsts[:-1]].tolist(), pairwise(edges), strict=True):
        if (rule := rules[number]).monitor:
            rule.monitor.observe(rule.planned, columns.cells.part(start, stop))


def _mark_pages(decoded: DecodedPages, rules: LeafRules, written: TaskOutput) -> None:
    """Mark the values in their pages. Notes the counts and extremes."""
    footer = decoded.footer
    counts, may_merge = np.zeros((footer.width, 2), np.int64), np.zeros(footer.width, bool)
    for columns in decoded.stored_columns():
        own = [rules[number] for number in columns.leaves]
        if own[0].monitor:
            _observe(decoded, columns, rules)
        counts[columns.leaves] += own[0].mark_runs(own, columns.cells, columns.edges)
        extremes = extremes_of(columns.cells, decoded.chunk[columns.pages])
        written.extremes.append((columns.leaves[0], extremes))
        decoded.put_back(columns)
        if len(columns.cells.uses):
            may_merge[columns.leaves] = [rule.may_merge_values for rule in own]
    rows = np.bincount(decoded.leaf, decoded.rows, footer.width)
    values = np.bincount(decoded.leaf, decoded.counts * (decoded.rows > 0), footer.width)
    for number in dict.fromkeys(decoded.leaf.tolist()):
        # Formats differ in how many places a null takes up, so a leaf counts only its values.
        seen = (values if footer.leaves[number].is_nested else rows)[number]
        written.counts[rules[number].planned.name] = Counts(int(seen), *counts[number].tolist())
    decoded.transpose_split_pages(joins=False)
    if may_merge.any():
        is_filled = (decoded.role == page.ENTRIES) & (decoded.counts > 0)
        _merge_equal_entries(decoded, np.flatnonzero(is_filled & may_merge[decoded.leaf]))


def copied_blocks(ranges: ByteRanges) -> Array:
    sizes = ranges.size
    return np.stack([ranges.chunk, sizes, sizes, 0 * sizes, np.full_like(sizes, COPIED)])


def _copy_task(file: RangeReader, ranges: ByteRanges, is_shared: bool) -> TaskOutput:
    """With a single copy, these bytes are not read until it is their turn to be written."""
    stretch = DeferredRead(file, ranges.start, ranges.size)
    buffers = list(stretch.buffers()) if is_shared else [stretch]
    return TaskOutput(len(stretch), buffers, copied_blocks(ranges))


class PageRewriter:
    """Marks a task's decoded ranges, and copies the others. Call it once for each copy."""

    def __init__(
        self, ranges: ByteRanges, is_marked: Array, decoded: DecodedPages, is_shared: bool
    ) -> None:
        self._ranges, self._is_marked, self._is_shared = ranges, is_marked, is_shared
        self._decoded = decoded
        decoded.count_uses()

    def __call__(self, rules: LeafRules) -> TaskOutput:
        ranges, is_marked = self._ranges, self._is_marked
        decoded = self._decoded.fork() if self._is_shared else self._decoded
        skipped = int(ranges.borrows_dictionary)
        written = TaskOutput(bytes_read=int(ranges.size[skipped:].sum()))
        _mark_pages(decoded, rules, written)
        table, data = decoded.table, decoded.pages.data
        has_values = (decoded.role <= page.PLAIN_VALUES) & (decoded.counts > 0)
        of_integers = has_values & decoded.footer.is_int64[decoded.leaf]
        encoded = decoded.pages.encode(has_values, of_integers)

        owners = is_marked.nonzero()[0][table[page.PIECE]]
        edges = np.array(encoded.edges)[owners.searchsorted(np.arange(len(is_marked) + 1))]
        each = np.array([edges[:-1], edges[1:], decoded.places, ranges.size * ~is_marked])
        for first, stop, place, copied_size in zip_arrays(*each[:, skipped:]):
            if copied_size:
                written.buffers.append(data[place : place + copied_size])
            else:
                written.buffers += encoded.buffers[first:stop]
        sizes = encoded.sizes, encoded.uncompressed_sizes
        blocks = np.array([decoded.chunk, *sizes, table[page.TABLE_ROWS], table[page.TYPE]])
        blocks = blocks[:, owners >= skipped]
        if len(copied := (~is_marked).nonzero()[0]):
            places = owners.searchsorted(copied)
            blocks = np.insert(blocks, places, copied_blocks(ranges.take(copied)), axis=1)
        written.blocks = blocks
        return written


def _rewrite_slice(
    file: RangeReader, footer: Footer, part: ChunkSlice, rule: CellRule
) -> TaskOutput:
    chunk, number, rows = part.chunk, part.chunk % footer.width, len(part.array)
    cells, valid = cells_of_slice(part.array, footer.leaves[number])
    written = TaskOutput(bytes_read=int(footer.size[chunk]) * rows // int(footer.values[chunk]))
    written.counts[rule.planned.name] = Counts(rows, *rule.apply(cells))
    written.extremes = [(number, extremes_of(CellRuns.of(cells), np.array([chunk])))]
    written.buffers, *sizes, table = encode_slice(file, footer, chunk, cells, valid)
    chunks = np.full(table.shape[1], chunk)
    written.blocks = np.stack([chunks, *sizes, data_rows(table), table[page.TYPE]])
    return written


class MarkedCopy:
    """One marking of the file, with a sink for each of the files that are joined in it."""

    def __init__(self, rules: LeafRules, sinks: Sequence[Sink]) -> None:
        self.rules, self.sinks = rules, sinks
        self.target = sinks[0] if len(sinks) == 1 else MemorySink()
        self.totals, self.blocks = Totals(), [TaskOutput().blocks]
        self.extremes: list[tuple[int, Extremes]] = []

    def add(self, written: TaskOutput) -> None:
        self.blocks.append(written.blocks)
        add_counts(self.totals.counts, written.counts)
        self.extremes += written.extremes


class ParquetWriter:
    def __init__(
        self, file: RangeReader, footer: Footer, copies: Sequence[MarkedCopy], job: Job
    ) -> None:
        footer.check_copyable()
        self._file, self._footer, self._copies, self._job = file, footer, copies, job
        self._is_shared = len(copies) > 1
        self.marked = np.zeros(len(footer.size), bool)
        self.marked[footer.chunks_of(list(copies[0].rules))] = True
        self.marked &= footer.values > 0

    def _copied_bytes(self, task: ByteRanges | ChunkSlice) -> int | None:
        if isinstance(task, ChunkSlice) or self.marked[task.chunk].any():
            return None
        return int(task.size.sum())

    def _prepared(self, task: ByteRanges | ChunkSlice) -> Rewrite:
        """Do the part of a task that is the same for all copies."""
        file, footer = self._file, self._footer
        if isinstance(task, ChunkSlice):
            leaf = task.chunk % footer.width
            return lambda rules: _rewrite_slice(file, footer, task, rules[leaf])
        if (is_marked := self.marked[task.chunk]).any():
            decoded = DecodedPages(footer, file, task, self._job, is_marked)
            return PageRewriter(task, is_marked, decoded, self._is_shared)
        copied = _copy_task(file, task, self._is_shared)
        return lambda _: replace(copied)

    def _share(self, group: list[ByteRanges | ChunkSlice]) -> Iterable[Rewrite]:
        """With a single copy this stays lazy, so decoded pages are freed before writing."""
        rewrites = map(self._prepared, group)
        return list(rewrites) if self._is_shared else rewrites

    def _run(self, group: Iterable[Rewrite], copy: int) -> tuple[list[Any], list[TaskOutput]]:
        done, buffers = [rewrite(self._copies[copy].rules) for rewrite in group], []
        for written in done:
            buffers += written.buffers
            written.buffers = []
        return buffers, done

    def _split_into_files(
        self, held: MemorySink, layout: OutputLayout, sinks: Sequence[Sink]
    ) -> None:
        content = memoryview(b"".join(held.buffers))
        sizes = np.bincount(self._footer.file, layout.size, len(sinks)).astype(np.int64)
        for sink, end, size in zip(sinks, sizes.cumsum().tolist(), sizes.tolist(), strict=True):
            sink.write([content[end - size : end]])

    def _finish(self, copy: MarkedCopy, stated: ChunkStatistics) -> Totals:
        file, footer = self._file, self._footer
        layout = OutputLayout(np.hstack(copy.blocks), footer.file)
        if len(copy.sinks) > 1 and isinstance(copy.target, MemorySink):
            self._split_into_files(copy.target, layout, copy.sinks)
        meta = with_new_encodings(footer, layout, self.marked & ~footer.direct)
        statistics = stated.rebuilt(self.marked, copy.extremes)
        meta = meta.edit(ColumnMeta.STATISTICS, statistics, put=self.marked)
        indexes = IndexWriter(file, footer, self.marked, copy.sinks)
        roots = new_footer(footer, layout, self.marked, meta, indexes)
        for number, sink in enumerate(copy.sinks):
            sink.write([framed(roots.encoded(number))])
        return replace(copy.totals, rows=int(footer.group_rows.sum()), bytes_read=file.size)

    def write(
        self, tasks: Iterable[ByteRanges | ChunkSlice], stated: ChunkStatistics
    ) -> list[Totals]:
        copies, job = self._copies, self._job
        job.progress.expect(int(self._footer.size.sum()))
        for copy in copies:
            for sink, size in zip(copy.sinks, np.diff(self._file.bounds).tolist(), strict=True):
                sink.reserve(size)
                sink.write([MAGIC])
        # With several copies, copied bytes are held in memory, so they must not be grouped.
        work = ([t] for t in tasks) if self._is_shared else group_tasks(tasks, self._copied_bytes)
        targets = [copy.target for copy in copies]
        for number, done in write_in_order(targets, job, self._share, self._run, work):
            for written in done:
                copies[number].add(written)
                job.progress.advance(0 if number else written.bytes_read)
        totals = [self._finish(copy, stated) for copy in copies]
        self._file.check_unchanged()
        return totals
