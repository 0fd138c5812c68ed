"""The folder that takes a dataset's marked copy: the same tree, with `_SUCCESS` last."""

from collections.abc import Iterable
from contextlib import closing, suppress

from pyarrow import fs as pafs

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.pipeline.classification import FileKind
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.guards import refuse_overlap
from tabwm_fast.pipeline.listing import is_bookkeeping
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.folders import FileEntry, list_folder
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import Location, explain_errors, path_below
from tabwm_fast.storage.output import TEMPORARY_SUFFIX, make_folder_for, open_output, sync_folder

SUCCESS = "_SUCCESS"
_STALE = (".crc", "_metadata", TEMPORARY_SUFFIX)
_COPY_BYTES = 4 << 20


class OutputDirectory:
    """Making one checks the destination, and writes nothing."""

    def __init__(self, dataset: Dataset, target: Location, force: bool, resume: bool) -> None:
        self._dataset, self.target, self._force, self._resume = dataset, target, force, resume
        self._folders: set[str] = set()
        self.made: set[str] = set()
        refuse_overlap(listing := dataset.listing, target)
        if target.is_pipe or target.kind() == pafs.FileType.File:
            raise TabwmError(f"the source is a dataset, so {target.shown} must be a folder")
        ours = {entry.name: entry.location for entry in listing.tables}
        ours |= {entry.name: entry.location for entry in listing.of_kind(FileKind.OTHER)}
        self._present = {
            entry.name
            for entry in list_folder(target).files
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

    def prepared(self, name: str) -> Location:
        location = self.target.child(name)
        if not location.is_object_store and (folder := location.parent().path) not in self._folders:
            make_folder_for(location)
            self._folders.add(folder)
        return location

    def may_replace(self, name: str) -> bool:
        """A file that appears during the run is someone else's."""
        return self._force or name in self._present or name in self.made

    def is_kept(self, name: str) -> bool:
        return self._resume and name in self._present

    def begin(self) -> None:
        with explain_errors(f"cannot write {self.target.shown}"):
            for name in sorted(self._present, key=lambda name: name != SUCCESS):
                if name == SUCCESS or (is_bookkeeping(name) and name.endswith(_STALE)):
                    self.target.filesystem.delete_file(self.target.child(name).path)

    def undo(self) -> None:
        self.remove(self.made - self._present)

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                self.target.filesystem.delete_file(self.target.child(name).path)

    def _copy(self, entry: FileEntry) -> None:
        with (
            explain_errors(f"cannot read {entry.location.shown}"),
            closing(InputFile(entry.location)) as file,
            open_output(self.prepared(entry.name), self.may_replace(entry.name)) as sink,
        ):
            for start in range(0, file.size, _COPY_BYTES):
                sink.write([file.read(start, min(_COPY_BYTES, file.size - start))])
            file.check_unchanged()

    def _notes(self) -> list[str]:
        listing = self._dataset.listing

        def names(kind: FileKind) -> list[str]:
            return [entry.name for entry in listing.of_kind(kind) if entry.size]

        hidden, logs = listing.hidden_and_finished(), listing.logs
        notes = {
            "copied unmarked, because they are not tables": names(FileKind.OTHER),
            "keys were left out": names(FileKind.KEY),
            "left out, because they lead to the unmarked files or describe them": names(
                FileKind.MANIFEST
            ),
            "left out, because engines pass over names that start with . or _": hidden,
            "left out, because the stream's log has not committed them": logs.unlisted,
            "the copy may lack rows, because these links lead nowhere": listing.broken_links,
            "the copy lacks rows, because the stream's log lists files that are gone": logs.missing,
        }
        return [f"{note}: {listed(files)}" for note, files in notes.items() if files]

    def finish(self, totals: Totals) -> None:
        """Once every table is written."""
        for entry in self._dataset.listing.of_kind(FileKind.OTHER):
            self._copy(entry)
        totals.warnings += self._notes()
        for folder in self._folders if self.target.is_local else ():
            sync_folder(folder)
        with open_output(self.prepared(SUCCESS), force=True):
            pass
