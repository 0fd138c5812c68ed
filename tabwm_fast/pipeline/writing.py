"""Write a file's marked copies, whether it came alone or in a dataset.

A copy carries no note of how it was made. So one that an interrupted run has left is kept only if
marking the source again gives its very bytes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from tabwm_fast.formats.base import TableFile
from tabwm_fast.schemes.marker import Marker, rules_of
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import open_output, open_to_compare
from tabwm_fast.storage.sinks import Sink


class Output(NamedTuple):
    target: Location
    marker: Marker
    force: bool
    is_hashed: bool = False
    # Called as soon as the copy has appeared.
    finished: Callable[[Totals], object] = lambda _: None
    # The copy is there already, and is compared instead of written.
    is_kept: bool = False

    @contextmanager
    def opened(self, alone: bool) -> Iterator[Sink]:
        target = self.target
        with (
            open_to_compare(target)
            if self.is_kept
            else open_output(target, self.force, alone) as sink
        ):
            if self.is_hashed:
                sink.start_digest()
            yield sink


def as_kept(totals: Totals) -> Totals:
    """A report's figures leave out the files that were only compared."""
    return Totals(files_kept=totals.files, digests=totals.digests)


def mark_file(table: TableFile, outputs: Sequence[Output], *, alone: bool) -> list[Totals]:
    """A file that came `alone` appears only if it took the mark. A dataset is judged as a whole."""
    with ExitStack() as unfinished:
        endings, sinks = [unfinished.enter_context(ExitStack()) for _ in outputs], []
        for ending, output in zip(endings, outputs, strict=True):
            sinks.append(sink := ending.enter_context(output.opened(alone)))
            sink.at_once = len(outputs)
        each = table.write_marked([output.marker for output in outputs], sinks)
        for totals in each if alone else ():
            totals.require_a_mark(rules_of(outputs[0].marker).plan)
        for ending, output, sink, totals in zip(endings, outputs, sinks, each, strict=True):
            ending.close()
            totals.count_file(output.target.path, sink.written, sink.sha256)
            output.finished(totals)
    return each
