"""Write a dataset's marked copy: the same tree, under one plan, with `_SUCCESS` last."""

from collections import deque
from collections.abc import Iterable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from pyarrow import fs as pafs

from tabwm_fast.arrow.marker import Marker, rules_of
from tabwm_fast.datasets.contents import Kind
from tabwm_fast.datasets.dataset import Dataset
from tabwm_fast.datasets.executors import Assignment, mark_on
from tabwm_fast.datasets.guards import check_source, refuse_overlap
from tabwm_fast.datasets.listing import is_bookkeeping
from tabwm_fast.datasets.opening import open_file
from tabwm_fast.datasets.parts import Part
from tabwm_fast.datasets.resuming import holds_marked_copy
from tabwm_fast.datasets.writing import mark_file
from tabwm_fast.errors import MisfitError, TabwmError, listed
from tabwm_fast.formats.parquet.file import ParquetFile
from tabwm_fast.job import Job
from tabwm_fast.marking.report import Totals
from tabwm_fast.storage.folders import Entry, files_under
from tabwm_fast.storage.input import Input
from tabwm_fast.storage.location import Location, explained
from tabwm_fast.storage.output import TEMPORARY_SUFFIX, open_output, sync_folder
from tabwm_fast.storage.sameness import path_below
from tabwm_fast.storage.sinks import HeldSink

_SUCCESS = "_SUCCESS"
_STALE = (".crc", "_metadata", TEMPORARY_SUFFIX)
_COPY_BYTES = 4 << 20


class Tree:
    """Making one checks the source and the destination, and writes nothing."""

    def __init__(
        self, dataset: Dataset, target: Location, force: bool, resume: bool, executor: Any
    ) -> None:
        self._dataset, self._target, self._force, self._resume = dataset, target, force, resume
        self._executor = executor
        self._folders: set[str] = set()
        self._made: set[str] = set()
        check_source(listing := dataset.listing)
        refuse_overlap(listing, target)
        if target.is_pipe or target.kind() == pafs.FileType.File:
            raise TabwmError(f"the source is a dataset, so {target.shown} must be a folder")
        ours = {entry.name: entry.location for entry in listing.tables}
        ours |= {entry.name: entry.location for entry in listing.of_kind(Kind.OTHER)}
        self._present = {
            entry.name
            for entry in files_under(target)
            # An empty object may stand for one of the folders to come.
            if entry.size or target.on_disk or not any(n.startswith(f"{entry.name}/") for n in ours)
        }
        if self._present and not (force or resume):
            raise TabwmError(
                f"{target.shown} is not empty; pass --resume (resume=True) to continue an"
                " interrupted run, or --force (force=True) to write it again"
            )
        if strays := sorted(n for n in self._present - ours.keys() if not is_bookkeeping(n)):
            raise TabwmError(
                f"{target.shown} holds files that the copy will not have, such as"
                f" {listed(strays, 3)}; remove them, or choose an empty folder"
            )
        for name in ours.keys() if target.on_disk and self._present else ():
            if path_below(target.child(name), ours[name]):
                raise TabwmError(f"{target.child(name).shown} is a link to the source; remove it")

    def _prepared(self, name: str) -> Location:
        location = self._target.child(name)
        if not location.is_object_store and (folder := location.parent().path) not in self._folders:
            with explained(f"cannot write {location.shown}"):
                location.filesystem.create_dir(folder)
            self._folders.add(folder)
        return location

    def _may_replace(self, name: str) -> bool:
        """A file that appears during the run is someone else's."""
        return self._force or name in self._present or name in self._made

    def _is_kept(self, entry: Entry) -> bool:
        return self._resume and entry.name in self._present

    def _check_kept(self, marker: Marker, entry: Entry) -> None:
        location, csv = self._target.child(entry.name), self._dataset.csv
        with open_file(entry.location, Job(), csv) as table:
            if not holds_marked_copy(location, table, marker, csv):
                raise TabwmError(
                    f"{location.shown} was not made from this source with this key and plan;"
                    " resume with the first run's, or start again with --force"
                )

    def _check_files(self, marker: Marker) -> None:
        self._dataset.refuse_doubt()
        for columns, name in self._dataset.layouts().items():
            try:
                rules_of(marker).bind(columns)
            except TabwmError as error:
                raise TabwmError(f"in {name}: {error}") from None
        kept = filter(self._is_kept, self._dataset.listing.tables)
        deque(self._dataset.job.map(partial(self._check_kept, marker), kept), 0)

    def _mark_part(self, marker: Marker, part: Part, job: Job) -> Totals:
        if (kept := sum(map(self._is_kept, part.entries))) == len(part.entries):
            return Totals(files_kept=kept)
        if kept:
            return Totals.of(self._mark_part(marker, single, job) for single in part.singly())
        names = [entry.name for entry in part.entries]
        with part.opened(job, whole=True) as table:
            if isinstance(table, ParquetFile) and len(names) > 1:
                return self._mark_joined(marker, table, names)
            target, force = self._prepared(names[0]), self._may_replace(names[0])
            try:
                totals = mark_file(table, target, marker, force=force, alone=False)
            except MisfitError as error:
                raise MisfitError(f"in {names[0]}: {error}") from None
        self._made.add(names[0])
        return totals

    def _mark_joined(self, marker: Marker, table: ParquetFile, names: list[str]) -> Totals:
        totals = table.write_each(marker, copies := [HeldSink() for _ in names])
        for name, held in zip(names, copies, strict=True):
            table.job.check()
            with open_output(self._prepared(name), self._may_replace(name), alone=False) as sink:
                sink.write(held.buffers)
            self._made.add(name)
        totals.files, totals.bytes_written = len(names), sum(held.written for held in copies)
        return totals

    def _mark_on_executor(self, marker: Marker) -> Totals:
        dataset, watch, sizes = self._dataset, rules_of(marker).watch, {}
        entries = {e.name: e for e in dataset.listing.tables if not self._is_kept(e)}
        totals = Totals(files_kept=len(dataset.listing.tables) - len(entries))
        dataset.job.progress.expect(sum(entry.size for entry in entries.values()))
        for name in entries:
            self._prepared(name)
        assignment = Assignment(dataset.listing.root, self._target, marker, dataset.csv)
        files = {name: self._may_replace(name) for name in entries}
        self._made.update(files)
        with closing(mark_on(self._executor, assignment, files)) as outcomes:
            for name, result, seen in outcomes:
                if isinstance(result, TabwmError):
                    raise result
                if watch and seen:
                    watch.learn_from(seen)
                totals.add(result)
                sizes[name] = result.bytes_written
                dataset.job.progress.advance(entries[name].size)
        found = {entry.name: entry.size for entry in files_under(self._target)}
        if lost := [name for name, size in sizes.items() if found.get(name) != size]:
            raise TabwmError(
                f"the workers wrote {listed(lost, 3)}, but {self._target.shown} does not hold them"
                " here; use storage that all the machines share"
            )
        # A worker that was killed has left its unfinished file.
        self._remove(name for name in found if name.endswith(TEMPORARY_SUFFIX))
        return totals

    def _remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                self._target.filesystem.delete_file(self._target.child(name).path)

    def _mark_tables(self, marker: Marker) -> Totals:
        try:
            if self._executor is None:
                totals = Totals.of(self._dataset.map_parts(partial(self._mark_part, marker)))
            else:
                totals = self._mark_on_executor(marker)
            totals.require_a_mark(rules_of(marker).plan)
        except MisfitError:
            # No run with this plan can finish, so there is nothing to resume.
            self._remove(self._made - self._present)
            raise
        return totals

    def _copy(self, entry: Entry) -> None:
        with (
            explained(f"cannot read {entry.location.shown}"),
            closing(Input(entry.location)) as file,
            open_output(self._prepared(entry.name), self._may_replace(entry.name)) as sink,
        ):
            for start in range(0, file.size, _COPY_BYTES):
                sink.write([file.read(start, min(_COPY_BYTES, file.size - start))])
            file.check_unchanged()

    def _notes(self) -> list[str]:
        listing = self._dataset.listing

        def names(kind: Kind) -> list[str]:
            return [entry.name for entry in listing.of_kind(kind) if entry.size]

        notes = {
            "copied unmarked, because they are not tables": names(Kind.OTHER),
            "keys were left out": names(Kind.KEY),
            "left out, because they lead to the unmarked files or describe them": names(
                Kind.MANIFEST
            ),
            "left out, because engines pass over names that start with . or _": listing.hidden,
            "left out, because the stream's log has not committed them": listing.dead,
        }
        return [f"{note}: {listed(files)}" for note, files in notes.items() if files]

    def write(self, marker: Marker) -> Totals:
        # Every file is checked before any is written, so that a refusal changes nothing.
        self._check_files(marker)
        with explained(f"cannot write {self._target.shown}"):
            for name in sorted(self._present, key=lambda name: name != _SUCCESS):
                if name == _SUCCESS or (is_bookkeeping(name) and name.endswith(_STALE)):
                    self._target.filesystem.delete_file(self._target.child(name).path)
        totals = self._mark_tables(marker)
        for entry in self._dataset.listing.of_kind(Kind.OTHER):
            self._copy(entry)
        totals.warnings += self._notes()
        for folder in self._folders if self._target.is_local else ():
            sync_folder(folder)
        with open_output(self._prepared(_SUCCESS), force=True):
            return totals
