"""Write the marked copies of a Parquet file, or of each of several that are joined."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tabwm_fast.formats.parquet import direct, via_pyarrow
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.footer_writer import new_footer
from tabwm_fast.formats.parquet.indexes import Indexes
from tabwm_fast.formats.parquet.layout import Layout
from tabwm_fast.formats.parquet.schema import MAGIC, framed
from tabwm_fast.formats.parquet.statistics import Extremes, Statistics
from tabwm_fast.formats.parquet.tasks import Pieces, errands
from tabwm_fast.formats.parquet.via_pyarrow import Slice
from tabwm_fast.formats.parquet.written import Written
from tabwm_fast.job import Job
from tabwm_fast.schemes.bins.marking import Rule
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.input import Ranges
from tabwm_fast.storage.sinks import HeldSink, Sink, fill

# By the number of the leaf.
LeafRules = Mapping[int, Rule]
Rewrite = Callable[[LeafRules], Written]


class Copy:
    """One marking of the file, with a sink for each of the files that are joined in it."""

    def __init__(self, rules: LeafRules, sinks: Sequence[Sink]) -> None:
        self.rules, self.sinks = rules, sinks
        self.target = sinks[0] if len(sinks) == 1 else HeldSink()
        self.totals, self.blocks = Totals(), [Written().blocks]
        self.extremes: list[tuple[int, Extremes]] = []

    def add(self, written: Written) -> None:
        self.blocks.append(written.blocks)
        self.totals.count(written.counts)
        self.extremes += written.extremes


class Writer:
    def __init__(self, file: Ranges, footer: Footer, copies: Sequence[Copy]) -> None:
        footer.check_copyable()
        self._file, self._footer, self._copies = file, footer, copies
        self._is_shared = len(copies) > 1
        self.marked = np.zeros(len(footer.size), bool)
        self.marked[footer.chunks_of(list(copies[0].rules))] = True
        self.marked &= footer.values > 0

    def _copied_bytes(self, task: Pieces | Slice) -> int | None:
        is_copied = isinstance(task, Pieces) and not self.marked[task.chunk].any()
        return int(task.size.sum()) if isinstance(task, Pieces) and is_copied else None

    def _prepared(self, task: Pieces | Slice) -> Rewrite:
        """Does all that the copies have in common."""
        file, footer = self._file, self._footer
        if isinstance(task, Slice):
            leaf = task.chunk % footer.width
            return lambda rules: via_pyarrow.rewrite(file, footer, task, rules[leaf])
        if self._copied_bytes(task) is None:
            return direct.Rewriting(file, footer, task, self.marked, self._is_shared)
        copied = direct.copy(file, task, self._is_shared)
        return lambda _: replace(copied)

    def _share(self, errand: list[Pieces | Slice]) -> Iterable[Rewrite]:
        """For one copy, what was decoded is let go before the writing starts."""
        rewrites = map(self._prepared, errand)
        return list(rewrites) if self._is_shared else rewrites

    def _run(self, errand: Iterable[Rewrite], copy: int) -> tuple[list[Any], list[Written]]:
        done, buffers = [rewrite(self._copies[copy].rules) for rewrite in errand], []
        for written in done:
            buffers += written.buffers
            written.buffers = []
        return buffers, done

    def _share_out(self, held: HeldSink, layout: Layout, sinks: Sequence[Sink]) -> None:
        content = memoryview(b"".join(held.buffers))
        sizes = np.bincount(self._footer.file, layout.size, len(sinks)).astype(np.int64)
        for sink, end, size in zip(sinks, sizes.cumsum().tolist(), sizes.tolist(), strict=True):
            sink.write([content[end - size : end]])

    def _finish(self, copy: Copy, stated: Statistics) -> Totals:
        file, footer = self._file, self._footer
        layout = Layout(np.hstack(copy.blocks), footer.file)
        if len(copy.sinks) > 1 and isinstance(copy.target, HeldSink):
            self._share_out(copy.target, layout, copy.sinks)
        statistics = stated.rebuilt(self.marked, copy.extremes)
        indexes = Indexes(file, footer, self.marked, copy.sinks)
        roots = new_footer(footer, layout, self.marked, statistics, indexes)
        for number, sink in enumerate(copy.sinks):
            sink.write([framed(roots.encoded(number))])
        return replace(copy.totals, rows=int(footer.group_rows.sum()), bytes_read=file.size)

    def write(self, job: Job, tasks: Iterable[Pieces | Slice], stated: Statistics) -> list[Totals]:
        copies = self._copies
        job.progress.expect(int(self._footer.size.sum()))
        for copy in copies:
            for sink, size in zip(copy.sinks, np.diff(self._file.bounds).tolist(), strict=True):
                sink.reserve(size)
                sink.write([MAGIC])
        # Shared bytes are held until every copy has them, so they cannot ride along unread.
        work = ([task] for task in tasks) if self._is_shared else errands(tasks, self._copied_bytes)
        for number, done in fill([c.target for c in copies], job, self._share, self._run, work):
            for written in done:
                copies[number].add(written)
                job.progress.advance(0 if number else written.bytes_read)
        totals = [self._finish(copy, stated) for copy in copies]
        self._file.check_unchanged()
        return totals
