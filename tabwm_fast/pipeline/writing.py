"""Write marked copies of a file or of a dataset, all from one pass over the source.

A copy carries no note of how it was made. So a file that an interrupted run has left is kept only
if marking the source again gives its very bytes.
"""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.errors import (
    DiffersError,
    ExistsError,
    PlanMismatchError,
    StrictError,
    TabwmError,
    listed,
)
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.opening import open_file
from tabwm_fast.job import SILENT, Job
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.pipeline.dataset import Dataset, DatasetPart
from tabwm_fast.pipeline.executors import run_tasks
from tabwm_fast.pipeline.guards import (
    check_file_target,
    check_folder_target,
    check_source,
    refuse_overlap,
)
from tabwm_fast.pipeline.listing import FileKind, Listing, is_bookkeeping
from tabwm_fast.pipeline.uneven_files import checked_columns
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
    NullSink,
    Sink,
    make_folder_for,
    open_output,
    open_to_compare,
    sync_folder,
)
from tabwm_fast.storage.stream import SpoolFile

SUCCESS = "_SUCCESS"
_CHUNK_BYTES = 1 << 20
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
    strict: bool = False
    # As the user gave them, for the plan and the ledger to remember.
    csv: CsvOptions | None = None


# By the table's name, which is empty for an only table. One that is absent is copied as it is.
KeyedTables = Mapping[str, KeyedPlan]
KeyedCopies = Sequence[tuple[Copy, KeyedTables]]


class CopyHooks(NamedTuple):
    # Called once a copy is marked, and before it is in place. It raises to refuse the copy.
    approve: Callable[[Copy, Totals], None]
    # Called as soon as it is in place.
    on_finish: Callable[[Copy, Totals], None]


class Action(Enum):
    """What becomes of a file's marked bytes."""

    WRITE = auto()
    # The file is there already, from an interrupted run.
    COMPARE = auto()
    # It is marked only to learn of any warnings.
    DISCARD = auto()


@contextmanager
def _held_back(sink: Sink) -> Iterator[Sink]:
    """What is written to a pipe cannot be taken back, so it waits in a temporary file."""
    with SpoolFile("the marked copy") as spool:
        yield (held := Sink(sink.shown, spool.file))
        for start in range(0, held.written, _CHUNK_BYTES):
            sink.write([spool.read(start, _CHUNK_BYTES)])


class OutputSpec(NamedTuple):
    """One file to write. Without a keyed plan, it is a plain copy."""

    target: Location
    keyed: KeyedPlan | None
    force: bool
    action: Action
    is_hashed: bool = False
    is_held_back: bool = False
    approve: Callable[[Totals], object] = lambda _: None
    on_finish: Callable[[Totals], object] = lambda _: None

    @contextmanager
    def opened(self, alone: bool) -> Iterator[Sink]:
        """A file that is `alone` is in no dataset."""
        with ExitStack() as resources:
            sink: Sink = NullSink(self.target.shown)
            if self.action is Action.COMPARE:
                sink = resources.enter_context(open_to_compare(self.target))
            elif self.action is Action.WRITE:
                sink = resources.enter_context(open_output(self.target, self.force, alone))
            if self.is_held_back:
                sink = resources.enter_context(_held_back(sink))
            if self.is_hashed:
                sink.digest = hashlib.sha256()
            yield sink

    def finish(self, sink: Sink, totals: Totals) -> None:
        totals.files += 1
        totals.bytes_written += sink.written
        if sink.digest:
            totals.digests[self.target.path] = sink.digest.hexdigest()
        self.on_finish(totals)


# It fills one sink for each output, and returns the totals of each.
SinkFiller = Callable[[Sequence[Sink]], list[Totals]]


def _write_file(fill: SinkFiller, outputs: Sequence[OutputSpec], *, alone: bool) -> list[Totals]:
    with ExitStack() as unfinished:
        endings, sinks = [unfinished.enter_context(ExitStack()) for _ in outputs], []
        for ending, output in zip(endings, outputs, strict=True):
            sinks.append(sink := ending.enter_context(output.opened(alone)))
            sink.at_once = len(outputs)
        each = fill(sinks)
        for output, totals in zip(outputs, each, strict=True):
            output.approve(totals)
        for ending, output, sink, totals in zip(endings, outputs, sinks, each, strict=True):
            ending.close()
            output.finish(sink, totals)
    return each


def _mark_file(table: TableFile, outputs: Sequence[OutputSpec], *, alone: bool) -> list[Totals]:
    plans = [output.keyed for output in outputs if output.keyed]
    return _write_file(partial(table.write_marked, plans), outputs, alone=alone)


def _copy_bytes(source: Location, job: Job, sinks: Sequence[Sink]) -> int:
    with (
        explain_errors(f"cannot read {source.shown}"),
        closing(InputFile(source, job.versions)) as content,
    ):
        for chunk in content.chunks():
            job.check()
            for sink in sinks:
                sink.write([chunk])
        content.check_unchanged()
        return content.size


def _copy_table(source: Location, job: Job, csv: CsvOptions, sinks: Sequence[Sink]) -> list[Totals]:
    rows = 0
    # A table that is only copied need not be readable.
    with suppress(TabwmError), open_file(source, job.part(1), csv) as table:
        rows = table.count_rows()
    size = _copy_bytes(source, job, sinks)
    return [Totals(rows=rows, bytes_read=size) for _ in sinks]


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
            raise ExistsError(
                f"{copy.target.shown} exists; pass --resume (resume=True) to finish an interrupted"
                " release, or --force (force=True) to write every copy again"
            )
        check_file_target(self._table, self._source, copy.target, may_exist)

    def write(self, copies: KeyedCopies, hooks: CopyHooks) -> None:
        def finish(copy: Copy, is_kept: bool, totals: Totals) -> None:
            hooks.on_finish(copy, totals.as_kept() if is_kept else totals)

        options, outputs = self._options, []
        for copy, keyed in copies:
            is_kept = options.resume and self._exists(copy.target)
            output = OutputSpec(
                target=copy.target,
                keyed=keyed[""],
                force=options.force,
                action=Action.COMPARE if is_kept else Action.WRITE,
                is_hashed=bool(options.ledger),
                is_held_back=options.strict and copy.target.is_pipe,
                approve=partial(hooks.approve, copy),
                on_finish=partial(finish, copy, is_kept),
            )
            outputs.append(output)
            if copy.recipient:
                make_folder_for(copy.target)
        # Kept copies are finished first, so that no new copy appears if one of them differs.
        outputs.sort(key=lambda output: output.action is not Action.COMPARE)
        _mark_file(self._table, outputs, alone=True)


def _working_folder(source: Listing, copy: Copy) -> Location:
    """On a disk, a recipient's new copy has a hidden name until it is complete."""
    target = copy.target
    if not (copy.recipient and target.is_local) or target.is_pipe or os.path.lexists(target.path):
        return target
    refuse_overlap(source, target)
    return target.parent().child(f".{os.path.basename(target.path)}{TEMPORARY_SUFFIX}")


class OutputDirectory:
    """The folder that takes one copy of a dataset: the same tree of files, and `_SUCCESS` last."""

    def __init__(self, source: Listing, copy: Copy, keyed: KeyedTables, options: WriteOptions):
        self._source, self.copy, self.keyed, self._options = source, copy, keyed, options
        self.folder = _working_folder(source, copy)
        self._present = check_folder_target(source, self.folder, options.force or options.resume)
        self.was_empty = not self._present
        self._is_new = self.folder.is_local and not os.path.lexists(self.folder.path)
        self._subfolders: set[str] = set()
        # The files that this run has written, or has asked a worker to write.
        self.made: set[str] = set()

    def needs(self, action: Action, name: str) -> bool:
        is_kept = self._options.resume and name in self._present
        return action is Action.DISCARD or is_kept == (action is Action.COMPARE)

    def output(self, name: str, table: str, action: Action) -> OutputSpec:
        is_hashed = bool(self._options.ledger) and action is not Action.DISCARD
        output = OutputSpec(
            self.folder.child(name), self.keyed.get(table), False, action, is_hashed
        )
        if action is not Action.WRITE:
            return output
        self._make_folder_for(output.target)
        return output._replace(
            force=self._may_replace(name), on_finish=lambda _: self.made.add(name)
        )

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
        elif self._is_new and self._options.strict:
            for path, _, _ in os.walk(self.folder.path, topdown=False):
                with suppress(OSError):  # It holds someone else's file.
                    os.rmdir(path)

    def finish(self, totals: Totals) -> None:
        """Once every table is written: copy the other files, and put the folder in its place."""
        for name, _, original in self._source.of_kind(FileKind.OTHER):
            self._make_folder_for(file := self.folder.child(name))
            with open_output(file, self._may_replace(name)) as sink:
                _copy_bytes(original, Job(), [sink])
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


def _mark_joined(table: TableFile, outputs: Sequence[OutputSpec]) -> Totals:
    """`outputs` has one for each of the files that are read as this table."""
    assert outputs[0].keyed
    (totals,) = table.write_marked([outputs[0].keyed], in_memory := [MemorySink() for _ in outputs])
    for output, held in zip(outputs, in_memory, strict=True):
        table.job.check()
        with output.opened(alone=False) as sink:
            sink.write(held.buffers)
        output.finish(sink, totals)
    return totals


DirectoryTotals = tuple[OutputDirectory, Totals]


@dataclass(frozen=True)
class _RemoteTask:
    """Marks one file on an executor. It holds the planned columns' secret bits, never the key."""

    source: Location
    target: Location
    keyed: KeyedPlan | None
    csv: CsvOptions
    action: Action

    def _write(self, name: str, output: OutputSpec) -> Totals:
        source, job = self.source.child(name), Job()
        if not self.keyed:
            return _write_file(partial(_copy_table, source, job, self.csv), [output], alone=False)[
                0
            ]
        with open_file(source, job, self.csv) as table:
            return _mark_member(table, name, [output])[0]

    def __call__(self, name: str, force: bool) -> tuple[Totals, DriftMonitor | None]:
        output = OutputSpec(self.target.child(name), self.keyed, force, self.action)
        monitor = self.keyed.monitor if self.keyed else None
        try:
            return self._write(name, output), monitor
        except ExistsError:
            # Another attempt at this task may have got there first.
            with suppress(DiffersError):
                return self._write(name, output._replace(action=Action.COMPARE)), monitor
            raise


class _TablePass(NamedTuple):
    """One pass over one table, which does one action to each of its files that needs it."""

    name: str
    table: Dataset
    action: Action

    def _of_part(
        self, directories: Sequence[OutputDirectory], part: DatasetPart, job: Job
    ) -> list[DirectoryTotals]:
        names, action = [entry.name for entry in part.entries], self.action
        due = [each for each in directories if any(each.needs(action, name) for name in names)]
        if not due:
            return []
        is_copied = self.name not in due[0].keyed
        is_mixed = not all(each.needs(action, name) for each in due for name in names)
        if names[1:] and (is_copied or is_mixed):
            return [done for one in part.singly() for done in self._of_part(due, one, job)]
        outputs = [[each.output(name, self.name, action) for name in names] for each in due]
        firsts = [own[0] for own in outputs]
        if is_copied:
            fill = partial(_copy_table, part.entries[0].location, job, self.table.csv)
            return list(zip(due, _write_file(fill, firsts, alone=False), strict=True))
        with part.opened(job, whole=True) as table:
            if names[1:]:  # Each copy of these is held in memory, so they are made in turn.
                each = [_mark_joined(table, own) for own in outputs]
            else:
                each = _mark_member(table, names[0], firsts)
            # For the check of uneven files. They cost next to nothing while the part is open.
            if not part.knows_ranges(ranged := checked_columns(due[0].keyed[self.name].plan)):
                part.note_ranges(ranged, table.ranges_by_file(ranged))
        return list(zip(due, each, strict=True))

    def run_here(self, directories: Sequence[OutputDirectory]) -> Iterator[DirectoryTotals]:
        work, is_quiet = partial(self._of_part, directories), self.action is not Action.WRITE
        return chain.from_iterable(self.table.map_parts(work, quick=is_quiet))

    def run_on(self, executor: Any, directory: OutputDirectory) -> Iterator[DirectoryTotals]:
        name, table, action = self
        folder, keyed, written = directory.folder, directory.keyed.get(name), {}
        sizes = {e.name: e.size for e in table.listing.tables if directory.needs(action, e.name)}
        progress = table.job.progress if action is Action.WRITE else SILENT
        progress.expect(sum(sizes.values()))
        task = _RemoteTask(table.listing.root, folder, keyed, table.csv, action)
        files = {file: directory.output(file, name, action).force for file in sizes}
        if action is Action.WRITE:
            directory.made.update(files)
        with closing(run_tasks(executor, task, files, folder)) as outcomes:
            for file, result in outcomes:
                if isinstance(result, TabwmError):
                    raise result
                totals, monitor = result
                if keyed and keyed.monitor:
                    keyed.monitor.merge(monitor)
                written[file] = totals.bytes_written
                progress.advance(sizes[file])
                yield directory, totals
        if action is Action.DISCARD:
            return
        found = {entry.name: entry.size for entry in list_folder(folder).files}
        if lost := [file for file, size in written.items() if found.get(file) != size]:
            raise TabwmError(
                f"the workers wrote {listed(lost, 3)}, but {folder.shown} does not hold them"
                " here; use storage that all the machines share"
            )
        if action is Action.WRITE:  # A worker that was killed has left its unfinished file.
            directory.remove(file for file in found if file.endswith(TEMPORARY_SUFFIX))


class DatasetWriter:
    def __init__(
        self, whole: Dataset, tables: Mapping[str, Dataset], source: Location, options: WriteOptions
    ) -> None:
        """`tables` divides the files of the `whole` folder."""
        self._whole, self._listing = whole, whole.listing
        self._tables, self._options, self.files = tables, options, len(whole.listing.tables)
        below = options.ledger and path_below(options.ledger, self._listing.root)
        if below and self._listing.would_include(below) and not is_bookkeeping(below):
            raise TabwmError(f"the ledger would be part of {source.shown}; keep it elsewhere")
        check_source(self._listing)

    def check(self, copy: Copy) -> None:
        may_exist = self._options.force or self._options.resume
        check_folder_target(self._listing, _working_folder(self._listing, copy), may_exist)

    def check_files(self, keyed: KeyedTables) -> None:
        """Check every file against the plan before any is written, so a refusal changes nothing."""
        for name in keyed.keys() & self._tables.keys():
            self._tables[name].require_unambiguous()
            for columns, file in self._tables[name].layouts().items():
                try:
                    keyed[name].bind(columns)
                except TabwmError as error:
                    raise PlanMismatchError(f"in {file}: {error}") from None

    def write(self, copies: KeyedCopies, hooks: CopyHooks) -> None:
        with ExitStack() as locks:
            locked = [locks.enter_context(destination_locked(copy.target)) for copy, _ in copies]
            # These check the folders again, since another run may have written while this planned.
            directories = [OutputDirectory(self._listing, *each, self._options) for each in copies]
            for directory, totals in self._mark_all(directories, hooks).items():
                directory.finish(totals)
                if self._options.ledger and self._options.force and not all(locked):
                    directory.check_unmixed(totals, Job(self._whole.job.threads))
                hooks.on_finish(directory.copy, totals)

    def _run(
        self, directories: list[OutputDirectory], action: Action
    ) -> Iterator[tuple[OutputDirectory, str, Totals]]:
        executor = self._options.executor
        if action is Action.WRITE and "" not in self._tables:
            self._whole.announce_pass()
        for name, table in self._tables.items():
            if not any(d.needs(action, e.name) for d in directories for e in table.listing.tables):
                continue
            own = _TablePass(name, table, action)
            # Only `embed_file`, which makes one copy, takes an executor.
            done = (
                own.run_here(directories)
                if executor is None
                else own.run_on(executor, *directories)
            )
            for directory, totals in done:
                yield directory, name, totals.as_kept() if action is Action.COMPARE else totals

    def _approved(
        self,
        directories: list[OutputDirectory],
        done: Iterable[tuple[OutputDirectory, str, Totals]],
        hooks: CopyHooks,
    ) -> dict[OutputDirectory, Totals]:
        sums = {each: {name: Totals() for name in self._tables} for each in directories}
        for directory, name, totals in done:
            sums[directory][name].add(totals)
        whole = {directory: Totals.of_tables(tables) for directory, tables in sums.items()}
        for directory, totals in whole.items():
            hooks.approve(directory.copy, totals)
        return whole

    def _mark_all(
        self, directories: list[OutputDirectory], hooks: CopyHooks
    ) -> dict[OutputDirectory, Totals]:
        try:
            # Files that are replaced cannot be put back, so any warning must come before that.
            if self._options.strict and not all(each.was_empty for each in directories):
                self._approved(directories, self._run(directories, Action.DISCARD), hooks)
            kept = list(self._run(directories, Action.COMPARE))
            for directory in directories:
                directory.remove_stale_files()
            written = self._run(directories, Action.WRITE)
            return self._approved(directories, chain(kept, written), hooks)
        except (PlanMismatchError, StrictError):
            # No run with this plan can finish, so there is nothing to resume.
            for directory in directories:
                directory.undo()
            raise
