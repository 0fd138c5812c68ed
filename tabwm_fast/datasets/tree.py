"""Write a dataset's marked copy: the same tree, under one plan, with `_SUCCESS` last."""

from contextlib import closing, suppress

from pyarrow import fs as pafs

from tabwm_fast.arrow.marker import Marker, rules_of
from tabwm_fast.datasets.contents import Kind
from tabwm_fast.datasets.dataset import Dataset
from tabwm_fast.datasets.guards import check_source, refuse_overlap
from tabwm_fast.datasets.listing import is_bookkeeping
from tabwm_fast.datasets.opening import open_file
from tabwm_fast.datasets.resuming import is_marked_copy
from tabwm_fast.datasets.writing import mark_file
from tabwm_fast.errors import MisfitError, TabwmError, listed
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import Job
from tabwm_fast.marking.report import Totals
from tabwm_fast.storage.folders import Entry, files_under
from tabwm_fast.storage.input import Input
from tabwm_fast.storage.location import Location, explained
from tabwm_fast.storage.output import TEMPORARY_SUFFIX, open_output
from tabwm_fast.storage.sameness import path_below

_SUCCESS = "_SUCCESS"
_STALE = (".crc", "_metadata", TEMPORARY_SUFFIX)
_COPY_BYTES = 4 << 20


class Tree:
    """Making one checks the source and the destination, and writes nothing."""

    def __init__(self, dataset: Dataset, target: Location, force: bool, resume: bool) -> None:
        self._dataset, self._target, self._force, self._resume = dataset, target, force, resume
        self._made: list[str] = []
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
        if not location.is_object_store:
            with explained(f"cannot write {location.shown}"):
                location.filesystem.create_dir(location.parent().path)
        return location

    def _may_replace(self, name: str) -> bool:
        """A file that appears during the run is someone else's."""
        return self._force or name in self._present

    def _check_file(self, marker: Marker, entry: Entry, table: TableFile) -> None:
        table.refuse_doubt()
        try:
            rules_of(marker).bind(table.columns)
        except TabwmError as error:
            raise TabwmError(f"in {entry.name}: {error}") from None
        if self._resume and entry.name in self._present:
            location = self._target.child(entry.name)
            with open_file(location, Job(), table.options_for_copy(self._dataset.csv)) as output:
                if not is_marked_copy(table, output, marker):
                    raise TabwmError(
                        f"{location.shown} was not made from this source with this key and plan;"
                        " resume with the first run's, or start again with --force"
                    )

    def _keep_or_mark(self, marker: Marker, entry: Entry, table: TableFile) -> Totals:
        if self._resume and entry.name in self._present:
            return Totals(files_kept=1)
        target, force = self._prepared(entry.name), self._may_replace(entry.name)
        try:
            totals = mark_file(table, target, marker, force=force, alone=False)
        except MisfitError as error:
            raise MisfitError(f"in {entry.name}: {error}") from None
        self._made.append(entry.name)
        return totals

    def _mark_tables(self, marker: Marker) -> Totals:
        totals = Totals()
        try:
            for part in self._dataset.map_files(lambda *file: self._keep_or_mark(marker, *file)):
                totals.add(part)
            totals.require_a_mark(rules_of(marker).plan)
        except MisfitError:
            # No run with this plan can finish, so there is nothing to resume.
            for name in set(self._made) - self._present:
                with suppress(OSError):
                    self._target.filesystem.delete_file(self._target.child(name).path)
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
        for _ in self._dataset.map_files(lambda *file: self._check_file(marker, *file), quick=True):
            pass
        with explained(f"cannot write {self._target.shown}"):
            for name in sorted(self._present, key=lambda name: name != _SUCCESS):
                if name == _SUCCESS or (is_bookkeeping(name) and name.endswith(_STALE)):
                    self._target.filesystem.delete_file(self._target.child(name).path)
        totals = self._mark_tables(marker)
        for entry in self._dataset.listing.of_kind(Kind.OTHER):
            self._copy(entry)
        totals.warnings += self._notes()
        with open_output(self._prepared(_SUCCESS), force=True):
            return totals
