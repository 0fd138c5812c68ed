"""Find the files of a folder or a glob, and tell its tables from the rest."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.pipeline.classification import Classification, FileKind, classify_files
from tabwm_fast.pipeline.table_logs import TableLogs, read_logs
from tabwm_fast.storage.folders import FileEntry, list_folder, matches, split_glob
from tabwm_fast.storage.location import Location

# Markers, summaries, checksums and version control: they hold no rows of the table.
_ROUTINE = re.compile(
    r"(?:^|/)(?:(?:_SUCCESS|_(?:common_)?metadata|\.DS_Store|\.git(?:ignore|attributes|keep))$"
    r"|_(?:started|committed)_(?:vacuum)?\d+$|\._|\.git/|\.hoodie_partition_metadata)|\.crc$"
)
_UNFINISHED = re.compile(r"(?:^|/)_temporary/|\.tabwm-partial$")


class Listing(NamedTuple):
    root: Location
    patterns: list[str]
    tables: list[FileEntry]
    others: list[tuple[FileEntry, Classification]]
    # Files that engines pass over, though they may hold rows: those with hidden names, and those
    # that were put into the folder of a table with a log. They are not judged.
    hidden: list[FileEntry]
    broken_links: list[str]
    logs: TableLogs

    def would_include(self, name: str) -> bool:
        return matches(name.split("/"), self.patterns)

    def with_files(self, entries: Sequence[FileEntry], job: Job, csv: CsvOptions) -> "Listing":
        """With these in place of its tables and other files."""
        judged = list(zip(entries, classify_files(entries, job, csv), strict=True))
        return self._replace(
            tables=[entry for entry, classified in judged if classified.kind == FileKind.TABLE],
            others=[
                (entry, classified)
                for entry, classified in judged
                if classified.kind != FileKind.TABLE
            ],
        )

    def of_kind(self, kind: FileKind) -> list[FileEntry]:
        return [entry for entry, classified in self.others if classified.kind == kind]

    def copy_warnings(self) -> list[str]:
        """What a marked copy of the dataset leaves out, or holds unmarked."""

        def names(kind: FileKind) -> list[str]:
            return [entry.name for entry in self.of_kind(kind) if entry.size]

        hidden = [entry.name for entry in self.hidden if is_bookkeeping(entry.name)]
        hidden, logs = [name for name in hidden if not _UNFINISHED.search(name)], self.logs
        manifests = names(FileKind.MANIFEST)
        notes = {
            "copied unmarked, because they are not tables": names(FileKind.OTHER),
            "keys were left out": names(FileKind.KEY),
            "left out, because they lead to the unmarked files or describe them": manifests,
            "left out, because engines pass over names that start with . or _": hidden,
            "left out, because the stream's log has not committed them": logs.unlisted,
            "the copy may lack rows, because these links lead nowhere": self.broken_links,
            "the copy lacks rows, because the stream's log lists files that are gone": logs.missing,
        }
        return [f"{note}: {listed(files)}" for note, files in notes.items() if files]

    def refuse_uncertain(self) -> None:
        for entry, classified in self.others:
            if classified.kind == FileKind.UNCERTAIN:
                raise TabwmError(
                    f"{entry.location.shown} may be a table, but cannot be read as one:"
                    f" {classified.reason}. To go on without it, move it, or name the other files"
                    " with a glob"
                )


def is_bookkeeping(name: str) -> bool:
    """What engines pass over: checksums, summaries, markers, and unfinished work."""
    return any(
        part.startswith(".") or (part.startswith("_") and "=" not in part)
        for part in name.split("/")
    )


def list_files(location: Location, job: Job, csv: CsvOptions) -> Listing | None:
    """None for a single file or a pipe. There may be no table among them."""
    if location.is_pipe:
        return None
    root, patterns = split_glob(location)
    if (kind := root.kind()) == pafs.FileType.NotFound:
        raise TabwmError(f"cannot read {location.shown}: there is no such file or folder")
    if kind != pafs.FileType.Directory and not patterns:
        return None
    everything, broken_links = list_folder(root, patterns)
    visible = [entry for entry in everything if not is_bookkeeping(entry.name)]

    def is_listed_whole(folder: str) -> bool:
        # Only a pattern that takes any name matches one that no file can have.
        return matches(f"{folder}\0".split("/"), patterns)

    logs = read_logs(root, everything, visible, is_listed_whole)
    passed_over, unlisted = {*logs.own_files, *logs.outdated()}, set(logs.unlisted)
    entries, hidden = [], []
    for entry in everything:
        if entry.name in passed_over:
            continue
        if not (is_bookkeeping(entry.name) or entry.name in unlisted):
            entries.append(entry)
        elif entry.size and not _ROUTINE.search(entry.name):
            hidden.append(entry)
    links = [name for name in broken_links if not is_bookkeeping(name)]
    return Listing(root, patterns, [], [], hidden, links, logs).with_files(entries, job, csv)


def refuse_empty(listing: Listing, shown: str) -> None:
    if not listing.tables:
        listing.refuse_uncertain()
        cause = "check the path"
        if listing.logs.unlisted or listing.logs.missing:
            cause = "its log lists none that is there"
        elif listing.broken_links:
            cause = f"fetch the files that its links lead to: {listed(listing.broken_links, 3)}"
        raise TabwmError(f"{shown} holds no Parquet, Arrow IPC or CSV file; {cause}")


def list_dataset(location: Location, job: Job, csv: CsvOptions) -> Listing | None:
    if listing := list_files(location, job, csv):
        refuse_empty(listing, location.shown)
        if listing.logs.mapped:
            raise TabwmError(
                f"{location.shown} holds a Delta table with column mapping, whose files lack its"
                " columns' names. Open it with deltalake.DeltaTable, and pass that to the library"
            )
    return listing
