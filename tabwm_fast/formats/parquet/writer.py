"""Write the marked copies of a Parquet file, or of each of several that are read as one.

Unmarked chunks are copied. PLAIN and dictionary pages hand their values straight to the kernels: a
new value depends only on the old one, so a dictionary is marked like any other run of values.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np

from tabwm_fast.formats.parquet.decoded import DecodedPages, ValueBuffer, edges_of, read_task
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.footer_writer import COPIED, IndexWriter, OutputLayout, new_footer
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
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.dictionaries import merge_entries, renumber
from tabwm_kernels.parquet.pages import narrow_big_endian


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


def _merge_equal_entries(decoded: DecodedPages, buffer: ValueBuffer) -> None:
    """Remove the duplicates that marking has left in these dictionaries, and renumber the indices.

    The result depends on the entries alone, so tasks that share a dictionary agree on it.
    """
    pages, entries, counts = decoded.pages, buffer.stored, buffer.counts
    size = decoded.footer.leaves[buffer.runs.leaves[0]].stored_size
    numbers, distinct = allocate(4 * int(counts.sum())).view(np.uint32), np.empty_like(counts)
    slots = allocate(4 * (16 + 8 * int(counts.max()))).view(np.uint32)
    merge_entries(entries, size, counts, slots, numbers, distinct)
    firsts, shrank = np.cumsum(counts) - counts, distinct < counts
    for number, first, count in zip_arrays(buffer.pages[shrank], firsts[shrank], distinct[shrank]):
        pages.replace(number, entries.data[first * size : (first + count) * size], rows=count)

    index_pages, indices = decoded.index_pages_of(buffer)
    order = buffer.pages.argsort()
    own = order[buffer.pages.searchsorted(decoded.dictionary[index_pages], sorter=order)]
    if not (stale := shrank[own]).any():
        return
    which, all_held = index_pages[stale], decoded.counts[index_pages]
    starts, held = decoded.starts[which], all_held[stale]
    spans = pages.bounds[which], starts, pages.bounds[which + 1]
    places = (np.cumsum(all_held) - all_held)[stale], held, firsts[own[stale]]
    room = spans[2] - spans[0] + held * (pages.plain[starts].astype(np.int64) + 2) // 8 + 64
    out, bounds = allocate(int(room.sum())), np.empty(len(which) + 1, np.int64)
    renumber(pages.plain, np.stack(spans + places), indices, numbers, out, bounds)
    for number, start, end in zip_arrays(which, bounds[:-1], bounds[1:]):
        pages.replace(number, out.data[start:end])


def _observe(decoded: DecodedPages, buffer: ValueBuffer, rules: LeafRules) -> None:
    """Show each file's cells to the monitor separately, since files may differ in their units."""
    footer, leaves = decoded.footer, decoded.leaf[buffer.pages]
    firsts = edges_of(footer.file[decoded.chunk[buffer.pages]] * footer.width + leaves)
    edges = np.append(0, buffer.counts.cumsum())[firsts].tolist()
    for number, (start, stop) in zip(leaves[firsts[:-1]].tolist(), pairwise(edges), strict=True):
        if stop > start and (rule := rules[number]).monitor:
            rule.monitor.observe(rule.planned, buffer.runs.cells.part(start, stop))


def _mark_pages(decoded: DecodedPages, rules: LeafRules, written: TaskOutput) -> None:
    """Mark the values and put them back in their pages. Notes the counts and extremes."""
    merging, counts = [], np.zeros((decoded.footer.width, 3), np.int64)
    for buffer in decoded.buffers():
        leaves, cells, edges, rows = buffer.runs
        # Formats differ in how many places a null takes up, so a leaf counts only its values.
        leaf = decoded.footer.leaves[leaves[0]]
        counts[leaves, 0] += decoded.values_in(buffer) if leaf.is_nested else rows
        if not len(buffer.stored):
            continue
        own = [rules[number] for number in leaves]
        if own[0].monitor:
            _observe(decoded, buffer, rules)
        counts[leaves, 1:] += own[0].mark_runs(own, cells, edges)
        if leaf.is_big_endian:  # Its cells are a widened copy.
            narrow_big_endian(cells.raw, leaf.stored_size, buffer.stored)
        found = extremes_of(cells, buffer.counts, decoded.chunk[buffer.pages])
        written.extremes.append((leaves[0], found))
        if len(cells.uses) and any(rule.may_merge_values for rule in own):
            merging.append(buffer)
    seen = np.unique(decoded.leaf)
    for number, total in zip_arrays(seen, counts[seen]):
        written.counts[rules[number].planned.name] = Counts(*total)
    decoded.put_back()
    for buffer in merging:
        _merge_equal_entries(decoded, buffer)


def _copied_blocks(ranges: ByteRanges) -> Array:
    sizes = ranges.size
    return np.stack([ranges.chunk, sizes, sizes, 0 * sizes, np.full_like(sizes, COPIED)])


def _copy_task(file: RangeReader, ranges: ByteRanges, is_shared: bool) -> TaskOutput:
    """With a single copy, these bytes are not read until it is their turn to be written."""
    stretch = DeferredRead(file, ranges.start, ranges.size)
    buffers = list(stretch.buffers()) if is_shared else [stretch]
    return TaskOutput(len(stretch), buffers, _copied_blocks(ranges))


class PageRewriter:
    """Reads a task's ranges, and decodes those of `marked` chunks. Call it once for each copy."""

    def __init__(
        self, file: RangeReader, footer: Footer, ranges: ByteRanges, marked: Array, is_shared: bool
    ) -> None:
        self._data, self._ranges = read_task(file, ranges)
        self._is_marked, self._is_shared = marked[ranges.chunk], is_shared
        own = self._ranges.take(self._is_marked)
        self._decoded = DecodedPages(footer, self._data, own, expands=False)

    def __call__(self, rules: LeafRules) -> TaskOutput:
        ranges, is_marked = self._ranges, self._is_marked
        decoded = self._decoded.fork() if self._is_shared else self._decoded
        copied = np.flatnonzero(~is_marked)
        starts, sizes, content = ranges.start[copied], ranges.size[copied], self._data.data
        buffers = [[content[a:b]] for a, b in zip_arrays(starts, starts + sizes)]
        written = TaskOutput(bytes_read=int(ranges.size[ranges.borrows_dictionary :].sum()))
        _mark_pages(decoded, rules, written)
        table = decoded.pages.table
        changed = decoded.holds_values & (decoded.counts > 0)
        bodies, *page_sizes = decoded.pages.encode(changed, decoded.pages.codec)
        buffers += bodies
        page_blocks = np.stack([decoded.chunk, *page_sizes, decoded.table_rows, table[page.TYPE]])
        blocks = np.hstack([_copied_blocks(ranges.take(copied)), page_blocks])
        owners = np.append(copied, np.flatnonzero(is_marked)[table[page.PIECE]])
        order = np.argsort(owners, kind="stable")
        order = order[owners[order] >= ranges.borrows_dictionary]
        written.buffers = list(chain.from_iterable(map(buffers.__getitem__, order.tolist())))
        written.blocks = blocks[:, order]
        return written


def _rewrite_slice(
    file: RangeReader, footer: Footer, part: ChunkSlice, rule: CellRule
) -> TaskOutput:
    chunk, number, rows = part.chunk, part.chunk % footer.width, len(part.array)
    cells, valid = cells_of_slice(part.array, footer.leaves[number])
    written = TaskOutput(bytes_read=int(footer.size[chunk]) * rows // int(footer.values[chunk]))
    written.counts[rule.planned.name] = Counts(rows, *rule.apply(cells))
    written.extremes = [(number, extremes_of(cells, np.array([cells.length]), np.array([chunk])))]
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
    def __init__(self, file: RangeReader, footer: Footer, copies: Sequence[MarkedCopy]) -> None:
        footer.check_copyable()
        self._file, self._footer, self._copies = file, footer, copies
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
        if self._copied_bytes(task) is None:
            return PageRewriter(file, footer, task, self.marked, self._is_shared)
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
        statistics = stated.rebuilt(self.marked, copy.extremes)
        indexes = IndexWriter(file, footer, self.marked, copy.sinks)
        roots = new_footer(footer, layout, self.marked, statistics, indexes)
        for number, sink in enumerate(copy.sinks):
            sink.write([framed(roots.encoded(number))])
        return replace(copy.totals, rows=int(footer.group_rows.sum()), bytes_read=file.size)

    def write(
        self, job: Job, tasks: Iterable[ByteRanges | ChunkSlice], stated: ChunkStatistics
    ) -> list[Totals]:
        copies = self._copies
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
