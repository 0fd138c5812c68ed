"""Check and write some of a release's copies: of a file, or of a dataset."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.errors import PlanMismatchError, TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.pipeline.copying import Planting, mark_dataset
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.digests import digest_of_files, digest_of_input
from tabwm_fast.pipeline.guards import check_file_target, check_source, refuse_overlap
from tabwm_fast.pipeline.output_directory import OutputDirectory
from tabwm_fast.pipeline.writing import Output, as_kept, mark_file
from tabwm_fast.schemes.marker import Marker
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.locks import destination_locked
from tabwm_fast.storage.output import TEMPORARY_SUFFIX, make_folder_for, sync_folder


class Copy(NamedTuple):
    recipient: str
    target: Location


class Terms(NamedTuple):
    force: bool
    resume: bool
    ledger: Location | None


Marked = Sequence[tuple[Copy, Marker]]
# Its last argument says that another run could have replaced some of the copy's files.
Finished = Callable[[Copy, Totals, bool], None]


class FileShipper:
    # The number of files in each copy.
    files = 1

    def __init__(self, table: TableFile, file: InputFile, source: Location, terms: Terms) -> None:
        self.table, self._file, self._source, self._terms = table, file, source, terms

    def check(self, target: Location) -> None:
        may_exist = self._terms.force or self._terms.resume
        if not may_exist and self._exists(target):
            raise TabwmError(
                f"{target.shown} exists; pass --resume (resume=True) to finish an interrupted"
                " release, or --force (force=True) to write every copy again"
            )
        check_file_target(self.table, self._source, target, may_exist)

    @staticmethod
    def _exists(target: Location) -> bool:
        return not target.is_pipe and bool(target.kind() == pafs.FileType.File)

    def source_digest(self) -> str:
        return digest_of_input(self._file)

    def write(self, copies: Marked, finished: Finished) -> None:
        def done(copy: Copy, is_kept: bool, totals: Totals) -> None:
            finished(copy, as_kept(totals) if is_kept else totals, False)

        (force, resume, ledger), outputs = self._terms, []
        for copy, marker in copies:
            is_kept = resume and self._exists(copy.target)
            on_finish = partial(done, copy, is_kept)
            outputs.append(
                Output(copy.target, marker, force, ledger is not None, on_finish, is_kept)
            )
            make_folder_for(copy.target)
        # Those that are kept end first, so that no new one appears if one of them differs.
        mark_file(self.table, sorted(outputs, key=lambda output: not output.is_kept), alone=True)


class DatasetShipper:
    """On a disk, a new copy grows under a hidden name, and takes its own once it is whole."""

    def __init__(self, dataset: Dataset, terms: Terms) -> None:
        check_source(listing := dataset.listing)
        self.table, self._terms = dataset, terms
        self.files = len(listing.tables)

    def _tree(self, target: Location) -> OutputDirectory:
        if target.is_local and not (target.is_pipe or os.path.lexists(target.path)):
            refuse_overlap(self.table.listing, target)
            target = target.parent().child(f".{os.path.basename(target.path)}{TEMPORARY_SUFFIX}")
        return OutputDirectory(self.table, target, *self._terms[:2])

    def check(self, target: Location) -> None:
        self._tree(target)

    def source_digest(self) -> str:
        return digest_of_files(self.table.listing.tables, self.table.job)

    def write(self, copies: Marked, finished: Finished) -> None:
        with ExitStack() as held:
            locked = [held.enter_context(destination_locked(copy.target)) for copy, _ in copies]
            may_be_mixed = self._terms.force and not all(locked)
            for copy, totals in self._written(copies):
                finished(copy, totals, may_be_mixed)

    def _written(self, copies: Marked) -> Iterator[tuple[Copy, Totals]]:
        is_hashed = self._terms.ledger is not None
        plantings = [Planting(self._tree(c.target), marker, is_hashed) for c, marker in copies]
        moves = [
            (p.tree.target.path, c.target.path) for p, (c, _) in zip(plantings, copies, strict=True)
        ]
        try:
            each = mark_dataset(self.table, plantings)
        except PlanMismatchError:
            for hidden in (old for old, new in moves if old != new):
                shutil.rmtree(hidden, ignore_errors=True)
            raise
        for (copy, _), (old, new), totals in zip(copies, moves, each, strict=True):
            if old != new:
                with explain_errors(f"cannot write {copy.target.shown}"):
                    os.rename(old, new)
                sync_folder(os.path.dirname(new))
            totals.digests = {new + p.removeprefix(old): d for p, d in totals.digests.items()}
            yield copy, totals
