"""Write a dataset's marked copy: the same tree, under one plan, with `_SUCCESS` last."""

from contextlib import closing

from pyarrow import fs as pafs

from tabwm_fast.arrow.marker import Marker, rules_of
from tabwm_fast.datasets.dataset import Dataset
from tabwm_fast.datasets.guards import refuse_managed_table, refuse_overlap
from tabwm_fast.datasets.listing import Entry, files_under, is_bookkeeping
from tabwm_fast.datasets.opening import open_file
from tabwm_fast.datasets.resuming import is_marked_copy
from tabwm_fast.datasets.writing import mark_file
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import Job
from tabwm_fast.marking.report import Totals
from tabwm_fast.model.key import holds_a_key
from tabwm_fast.storage.input import Input
from tabwm_fast.storage.location import Location, explained
from tabwm_fast.storage.output import TEMPORARY_SUFFIX, open_output

_SUCCESS = "_SUCCESS"
_STALE = (".crc", "_metadata", TEMPORARY_SUFFIX)
_COPY_BYTES = 4 << 20


class Tree:
    """Making one checks the destination, and writes nothing."""

    def __init__(self, dataset: Dataset, target: Location, force: bool, resume: bool) -> None:
        self._dataset, self._target, self._resume = dataset, target, resume
        listing = dataset.listing
        refuse_managed_table(listing.root)
        refuse_overlap(listing, target)
        if target.is_pipe or target.info().type == pafs.FileType.File:
            raise TabwmError(f"the source is a dataset, so {target.shown} must be a folder")
        self._present = {entry.name for entry in files_under(target)}
        if self._present and not (force or resume):
            raise TabwmError(
                f"{target.shown} is not empty; pass --resume (resume=True) to continue an"
                " interrupted run, or --force (force=True) to write it again"
            )
        ours = {entry.name: entry.location for entry in (*listing.tables, *listing.others)}
        if strays := sorted(n for n in self._present - ours.keys() if not is_bookkeeping(n)):
            raise TabwmError(
                f"{target.shown} holds files that the source lacks, such as {listed(strays, 3)};"
                " remove them, or choose an empty folder"
            )
        for name in self._present & ours.keys():
            if target.child(name).is_inside(ours[name]):
                raise TabwmError(f"{target.child(name).shown} is a link to the source; remove it")

    def _prepared(self, name: str) -> Location:
        location = self._target.child(name)
        if not location.is_object_store:
            with explained(f"cannot write {location.shown}"):
                location.filesystem.create_dir(location.parent().path)
        return location

    def _check_file(self, marker: Marker, entry: Entry, table: TableFile) -> None:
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
        return mark_file(table, self._prepared(entry.name), marker, force=True, alone=False)

    def _copy_others(self) -> list[str]:
        copied, keys = [], []
        for entry in self._dataset.listing.others:
            location = entry.location
            with explained(f"cannot read {location.shown}"), closing(Input(location)) as file:
                if holds_a_key(file.read(0, min(file.size, _COPY_BYTES)).tobytes()):
                    keys.append(entry.name)
                    continue
                with open_output(self._prepared(entry.name), force=True) as sink:
                    for start in range(0, file.size, _COPY_BYTES):
                        sink.write([file.read(start, min(_COPY_BYTES, file.size - start))])
            copied += [entry.name] * bool(entry.size)
        notes = {"copied unmarked, because they are not tables": copied, "keys were left out": keys}
        return [f"{note}: {listed(names)}" for note, names in notes.items() if names]

    def write(self, marker: Marker) -> Totals:
        # Every file is checked before any is written, so that a refusal changes nothing.
        for _ in self._dataset.map_files(lambda *file: self._check_file(marker, *file)):
            pass
        with explained(f"cannot write {self._target.shown}"):
            for name in sorted(self._present, key=lambda name: name != _SUCCESS):
                if name == _SUCCESS or (is_bookkeeping(name) and name.endswith(_STALE)):
                    self._target.filesystem.delete_file(self._target.child(name).path)
        totals = Totals()
        for part in self._dataset.map_files(lambda *file: self._keep_or_mark(marker, *file)):
            totals.add(part)
        totals.require_a_mark(rules_of(marker).plan)
        totals.warnings += self._copy_others()
        with open_output(self._prepared(_SUCCESS), force=True):
            return totals
