"""Write marked copies of a file or of a dataset, all from one pass over the source.

A copy carries no note of how it was made. So a file that an interrupted run has left is kept only
if marking the source again gives its very bytes.
"""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.errors import DiffersError, ExistsError, PlanMismatchError, TabwmError, listed
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.opening import open_file
from tabwm_fast.job import SILENT, Job
from tabwm_fast.pipeline.dataset import Dataset, DatasetPart
from tabwm_fast.pipeline.executors import run_tasks
from tabwm_fast.pipeline.guards import (
    check_file_target,
    check_folder_target,
    check_source,
    refuse_overlap,
)
from tabwm_fast.pipeline.listing import FileKind, Listing, is_bookkeeping
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.folders import list_folder
from tabwm_fast.storage.input import InputFile, digest_of_file
from tabwm_fast.storage.location import Location, explain_errors, path_below
from tabwm_fast.storage.locks import destination_locked
from tabwm_fast.storage.output import (
    TEMPORARY_SUFFIX,
    MemorySink,
    Sink,
    make_folder_for,
    open_output,
    open_to_compare,
    sync_folder,
)

SUCCESS = "_SUCCESS"
_STALE = (".crc", "_metadata", TEMPORARY_SUFFIX)


class Copy(NamedTuple):
    target: Location
    # None for the one copy that `embed_file` writes.
    recipient: str | None = None


class WriteOptions(NamedTuple):
    force: bool
    resume: bool
    ledger: Location | None = None
    # For the ledger: the program and its version; and the user's note.
    made_by: str = ""
    note: str | None = None
    executor: Any = None


KeyedCopies = Sequence[tuple[Copy, KeyedPlan]]
# Called as soon as a copy is in place.
OnFinish = Callable[[Copy, Totals], None]


class OutputSpec(NamedTuple):
    """One marked file to write."""

    target: Location
    keyed: KeyedPlan
    force: bool
    # It is there already, and is compared instead of written.
    is_kept: bool
    is_hashed: bool = False
    on_finish: Callable[[Totals], object] = lambda _: None

    @contextmanager
    def opened(self, alone: bool) -> Iterator[Sink]:
        if self.is_kept:
            output = open_to_compare(self.target)
        else:
            output = open_output(self.target, self.force, alone)
        with output as sink:
            if self.is_hashed:
                sink.digest = hashlib.sha256()
            yield sink

    def finish(self, sink: Sink, totals: Totals) -> None:
        totals.files += 1
        totals.bytes_written += sink.written
        if sink.digest:
            totals.digests[self.target.path] = sink.digest.hexdigest()
        self.on_finish(totals)


def _mark_file(table: TableFile, outputs: Sequence[OutputSpec], *, alone: bool) -> list[Totals]:
    """Write the outputs. A file that is `alone`, in no dataset, fails if it took no mark."""
    with ExitStack() as unfinished:
        endings, sinks = [unfinished.enter_context(ExitStack()) for _ in outputs], []
        for ending, output in zip(endings, outputs, strict=True):
            sinks.append(sink := ending.enter_context(output.opened(alone)))
            sink.at_once = len(outputs)
        each = table.write_marked([output.keyed for output in outputs], sinks)
        if alone:
            for totals in each:
                totals.require_a_mark(outputs[0].keyed.plan)
        for ending, output, sink, totals in zip(endings, outputs, sinks, each, strict=True):
            ending.close()
            output.finish(sink, totals)
    return each


class FileWriter:
    files = 1

    def __init__(self, table: TableFile, source: Location, options: WriteOptions) -> None:
        self._table, self._source, self._options = table, source, options

    @staticmethod
    def _exists(target: Location) -> bool:
        return not target.is_pipe and bool(target.kind() == pafs.FileType.File)

    def check(self, copy: Copy) -> None:
        may_exist = self._options.force or self._options.resume
        if copy.recipient is None and self._options.resume:
            raise TabwmError(
                "--resume is for datasets; a single file is written whole or not at all"
            )
        if copy.recipient and not may_exist and self._exists(copy.target):
            raise TabwmError(
                f"{copy.target.shown} exists; pass --resume (resume=True) to finish an interrupted"
                " release, or --force (force=True) to write every copy again"
            )
        check_file_target(self._table, self._source, copy.target, may_exist)

    def write(self, copies: KeyedCopies, on_finish: OnFinish) -> None:
        def finish(copy: Copy, is_kept: bool, totals: Totals) -> None:
            on_finish(copy, totals.as_kept() if is_kept else totals)

        options, outputs = self._options, []
        for copy, keyed in copies:
            is_kept = options.resume and self._exists(copy.target)
            is_hashed, done = bool(options.ledger), partial(finish, copy, is_kept)
            outputs.append(OutputSpec(copy.target, keyed, options.force, is_kept, is_hashed, done))
            if copy.recipient:
                make_folder_for(copy.target)
        # Kept copies are finished first, so that no new copy appears if one of them differs.
        _mark_file(self._table, sorted(outputs, key=lambda each: not each.is_kept), alone=True)


def _working_folder(source: Listing, copy: Copy) -> Location:
    """On a disk, a recipient's new copy has a hidden name until it is complete."""
    target = copy.target
    if not (copy.recipient and target.is_local) or target.is_pipe or os.path.lexists(target.path):
        return target
    refuse_overlap(source, target)
    return target.parent().child(f".{os.path.basename(target.path)}{TEMPORARY_SUFFIX}")


class OutputDirectory:
    """The folder that takes one copy of a dataset: the same tree of files, and `_SUCCESS` last."""

    def __init__(self, source: Listing, copy: Copy, keyed: KeyedPlan, options: WriteOptions):
        self._source, self.copy, self.keyed, self._options = source, copy, keyed, options
        self.folder = _working_folder(source, copy)
        self._present = check_folder_target(source, self.folder, options.force or options.resume)
        self._subfolders: set[str] = set()
        # The files that this run has written, or has asked a worker to write.
        self.made: set[str] = set()

    def is_kept(self, name: str) -> bool:
        return self._options.resume and name in self._present

    def output(self, name: str) -> OutputSpec:
        target, is_hashed = self.folder.child(name), bool(self._options.ledger)
        if self.is_kept(name):
            return OutputSpec(target, self.keyed, False, True, is_hashed)
        self._make_folder_for(target)
        output = OutputSpec(target, self.keyed, self._may_replace(name), False, is_hashed)
        return output._replace(on_finish=lambda _: self.made.add(name))

    def _make_folder_for(self, file: Location) -> None:
        if not file.is_object_store and (path := file.parent().path) not in self._subfolders:
            make_folder_for(file)
            self._subfolders.add(path)

    def _may_replace(self, name: str) -> bool:
        """A file that appears during the run is someone else's."""
        return self._options.force or name in self._present or name in self.made

    def remove_stale_files(self) -> None:
        with explain_errors(f"cannot write {self.folder.shown}"):
            for name in sorted(self._present, key=lambda name: name != SUCCESS):
                if name == SUCCESS or (is_bookkeeping(name) and name.endswith(_STALE)):
                    self.folder.filesystem.delete_file(self.folder.child(name).path)

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                self.folder.filesystem.delete_file(self.folder.child(name).path)

    def undo(self) -> None:
        self.remove(self.made - self._present)
        if self.folder is not self.copy.target:
            shutil.rmtree(self.folder.path, ignore_errors=True)

    def finish(self, totals: Totals) -> None:
        """Once every table is written: copy the other files, and put the folder in its place."""
        for name, _, original in self._source.of_kind(FileKind.OTHER):
            self._make_folder_for(file := self.folder.child(name))
            with (
                explain_errors(f"cannot read {original.shown}"),
                closing(InputFile(original)) as content,
                open_output(file, self._may_replace(name)) as sink,
            ):
                for chunk in content.chunks():
                    sink.write([chunk])
        totals.warnings += self._source.copy_warnings()
        if self.folder.is_local:
            for path in self._subfolders:
                sync_folder(path)
        self._make_folder_for(success := self.folder.child(SUCCESS))
        with open_output(success, force=True):
            pass
        if self.folder is not self.copy.target:
            old, new = self.folder.path, self.copy.target.path
            with explain_errors(f"cannot write {self.copy.target.shown}"):
                os.rename(old, new)
            sync_folder(os.path.dirname(new))
            totals.digests = {new + p.removeprefix(old): d for p, d in totals.digests.items()}

    def check_unmixed(self, totals: Totals, job: Job) -> None:
        """Without a lock, another run could have replaced some of the files that were hashed."""
        files = [self.copy.target.child(entry.name) for entry in self._source.tables]
        if not all(job.map(lambda f: digest_of_file(f, job) == totals.digests[f.path], files)):
            raise TabwmError(
                f"{self.copy.target.shown} was changed while it was written, as by another run, and"
                " is not recorded; write it again with --force once no other run does"
            )


def _mark_member(table: TableFile, name: str, outputs: Sequence[OutputSpec]) -> list[Totals]:
    try:
        return _mark_file(table, outputs, alone=False)
    except PlanMismatchError as error:
        raise PlanMismatchError(f"in {name}: {error}") from None


def _mark_joined(table: TableFile, names: list[str], directory: OutputDirectory) -> Totals:
    (totals,) = table.write_marked([directory.keyed], in_memory := [MemorySink() for _ in names])
    for output, held in zip(map(directory.output, names), in_memory, strict=True):
        table.job.check()
        with output.opened(alone=False) as sink:
            sink.write(held.buffers)
        output.finish(sink, totals)
    return totals


def _mark_part(
    directories: Sequence[OutputDirectory], kept: bool, part: DatasetPart, job: Job
) -> list[tuple[OutputDirectory, Totals]]:
    """Compare the part's files that are `kept` from an earlier run, or else write the others."""
    names = [entry.name for entry in part.entries]
    due = [each for each in directories if any(each.is_kept(name) == kept for name in names)]
    if any(each.is_kept(name) != kept for each in due for name in names):
        return [done for one in part.singly() for done in _mark_part(due, kept, one, job)]
    if not due:
        return []
    with part.opened(job, whole=True) as table:
        if len(names) > 1:  # Each copy of these is held in memory, so they are made in turn.
            return [(each, _mark_joined(table, names, each)) for each in due]
        done = _mark_member(table, names[0], [each.output(names[0]) for each in due])
        return list(zip(due, done, strict=True))


@dataclass(frozen=True)
class _RemoteTask:
    """Marks one file on an executor. It holds the planned columns' secret bits, never the key."""

    source: Location
    target: Location
    keyed: KeyedPlan
    csv: CsvOptions
    is_kept: bool

    def __call__(self, name: str, force: bool) -> tuple[Totals, DriftMonitor | None]:
        output = OutputSpec(self.target.child(name), self.keyed, force, self.is_kept)
        with open_file(self.source.child(name), Job(), self.csv) as table:
            try:
                return _mark_member(table, name, [output])[0], self.keyed.monitor
            except ExistsError:
                # Another attempt at this task may have got there first.
                with suppress(DiffersError):
                    (totals,) = _mark_member(table, name, [output._replace(is_kept=True)])
                    return totals, self.keyed.monitor
                raise


class DatasetWriter:
    def __init__(self, dataset: Dataset, source: Location, options: WriteOptions) -> None:
        self._dataset, self._listing, self._options = dataset, dataset.listing, options
        self.files, self._has_checked_files = len(self._listing.tables), False
        below = options.ledger and path_below(options.ledger, self._listing.root)
        if below and self._listing.would_include(below) and not is_bookkeeping(below):
            raise TabwmError(f"the ledger would be part of {source.shown}; keep it elsewhere")
        check_source(self._listing)

    def check(self, copy: Copy) -> None:
        may_exist = self._options.force or self._options.resume
        check_folder_target(self._listing, _working_folder(self._listing, copy), may_exist)

    def _check_files(self, keyed: KeyedPlan) -> None:
        """Check every file against the plan before any is written, so a refusal changes nothing."""
        self._dataset.require_unambiguous()
        for columns, name in self._dataset.layouts().items():
            try:
                keyed.bind(columns)
            except TabwmError as error:
                raise TabwmError(f"in {name}: {error}") from None
        self._has_checked_files = True

    def write(self, copies: KeyedCopies, on_finish: OnFinish) -> None:
        if not self._has_checked_files:
            self._check_files(copies[0][1])
        with ExitStack() as locks:
            locked = [locks.enter_context(destination_locked(copy.target)) for copy, _ in copies]
            # These check the folders again, since another run may have written while this planned.
            directories = [OutputDirectory(self._listing, *each, self._options) for each in copies]
            for directory, totals in self._mark_all(directories).items():
                directory.finish(totals)
                if self._options.ledger and self._options.force and not all(locked):
                    directory.check_unmixed(totals, Job(self._dataset.job.threads))
                on_finish(directory.copy, totals)

    def _mark_all(self, directories: list[OutputDirectory]) -> dict[OutputDirectory, Totals]:
        each = {directory: Totals() for directory in directories}
        mark = self._mark_here if self._options.executor is None else self._mark_on_executor
        try:
            if any(d.is_kept(entry.name) for d in directories for entry in self._listing.tables):
                for directory, compared in mark(directories, kept=True):
                    each[directory].add(compared.as_kept())
            for directory in directories:
                directory.remove_stale_files()
            for directory, written in mark(directories, kept=False):
                each[directory].add(written)
            for directory, totals in each.items():
                totals.require_a_mark(directory.keyed.plan)
        except PlanMismatchError:
            # No run with this plan can finish, so there is nothing to resume.
            for directory in directories:
                directory.undo()
            raise
        return each

    def _mark_here(
        self, directories: list[OutputDirectory], kept: bool
    ) -> Iterator[tuple[OutputDirectory, Totals]]:
        work = partial(_mark_part, directories, kept)
        return chain.from_iterable(self._dataset.map_parts(work, quick=kept))

    def _mark_on_executor(
        self, directories: list[OutputDirectory], kept: bool
    ) -> Iterator[tuple[OutputDirectory, Totals]]:
        (directory,) = directories  # Only `embed_file` takes an executor.
        folder, keyed, written = directory.folder, directory.keyed, {}
        sizes = {e.name: e.size for e in self._listing.tables if directory.is_kept(e.name) == kept}
        progress = SILENT if kept else self._dataset.job.progress
        progress.expect(sum(sizes.values()))
        task = _RemoteTask(self._listing.root, folder, keyed, self._dataset.csv, kept)
        files = {name: directory.output(name).force for name in sizes}
        if not kept:
            directory.made.update(files)
        with closing(run_tasks(self._options.executor, task, files, folder)) as outcomes:
            for name, result in outcomes:
                if isinstance(result, TabwmError):
                    raise result
                totals, monitor = result
                if keyed.monitor:
                    keyed.monitor.merge(monitor)
                written[name] = totals.bytes_written
                progress.advance(sizes[name])
                yield directory, totals
        found = {entry.name: entry.size for entry in list_folder(folder).files}
        if lost := [name for name, size in written.items() if found.get(name) != size]:
            raise TabwmError(
                f"the workers wrote {listed(lost, 3)}, but {folder.shown} does not hold them"
                " here; use storage that all the machines share"
            )
        if not kept:  # A worker that was killed has left its unfinished file.
            directory.remove(name for name in found if name.endswith(TEMPORARY_SUFFIX))
