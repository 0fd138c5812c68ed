"""Write the marked copy of a Parquet file, or of each of several that are joined."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tabwm_fast.formats.parquet import direct, general
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.general import Slice
from tabwm_fast.formats.parquet.indexes import Indexes
from tabwm_fast.formats.parquet.layout import Layout
from tabwm_fast.formats.parquet.new_footer import new_footer
from tabwm_fast.formats.parquet.schema import MAGIC, framed
from tabwm_fast.formats.parquet.statistics import Extremes, Statistics
from tabwm_fast.formats.parquet.tasks import Pieces, errands
from tabwm_fast.formats.parquet.written import Written
from tabwm_fast.job import Job
from tabwm_fast.marking.report import Totals
from tabwm_fast.marking.rules import Rule
from tabwm_fast.storage.input import Ranges
from tabwm_fast.storage.sinks import HeldSink, Sink


class Writer:
    def __init__(self, file: Ranges, footer: Footer, rules: Mapping[int, Rule]) -> None:
        """`rules` are by the number of the leaf."""
        footer.check_copyable()
        self._file, self._footer, self._rules = file, footer, rules
        self.marked = np.zeros(len(footer.size), bool)
        self.marked[footer.chunks_of(list(rules))] = True
        self.marked &= footer.values > 0

    def _copied_bytes(self, task: Pieces | Slice) -> int | None:
        is_copied = isinstance(task, Pieces) and not self.marked[task.chunk].any()
        return int(task.size.sum()) if isinstance(task, Pieces) and is_copied else None

    def _rewrite(self, task: Pieces | Slice) -> Written:
        file, footer = self._file, self._footer
        if isinstance(task, Slice):
            return general.rewrite(file, footer, task, self._rules[task.chunk % footer.width])
        if self._copied_bytes(task) is None:
            return direct.rewrite(file, footer, task, self.marked, self._rules)
        return direct.copy(file, task)

    def _run(self, errand: list[Pieces | Slice]) -> tuple[list[Any], list[Written]]:
        done, buffers = list(map(self._rewrite, errand)), []
        for written in done:
            buffers += written.buffers
            written.buffers = []
        return buffers, done

    def _share_out(self, held: HeldSink, layout: Layout, sinks: Sequence[Sink]) -> None:
        content = memoryview(b"".join(held.buffers))
        sizes = np.bincount(self._footer.file, layout.size, len(sinks)).astype(np.int64)
        for sink, end, size in zip(sinks, sizes.cumsum().tolist(), sizes.tolist(), strict=True):
            sink.write([content[end - size : end]])

    def write(
        self, job: Job, tasks: Iterable[Pieces | Slice], stated: Statistics, sinks: Sequence[Sink]
    ) -> Totals:
        file, footer, held = self._file, self._footer, HeldSink()
        totals, blocks = Totals(bytes_read=file.size), [Written().blocks]
        extremes: list[tuple[int, Extremes]] = []
        job.progress.expect(int(footer.size.sum()))
        for sink, size in zip(sinks, np.diff(file.bounds).tolist(), strict=True):
            sink.reserve(size)
            sink.write([MAGIC])
        target = sinks[0] if len(sinks) == 1 else held
        for done in target.fill(job, self._run, errands(tasks, self._copied_bytes)):
            for written in done:
                blocks.append(written.blocks)
                totals.count(written.counts)
                extremes += written.extremes
                job.progress.advance(written.bytes_read)
        layout = Layout(np.hstack(blocks), footer.file)
        if target is held:
            self._share_out(held, layout, sinks)
        statistics = stated.rebuilt(self.marked, extremes)
        indexes = Indexes(file, footer, self.marked, sinks)
        roots = new_footer(footer, layout, self.marked, statistics, indexes)
        for number, sink in enumerate(sinks):
            sink.write([framed(roots.encoded(number))])
        file.check_unchanged()
        return totals
