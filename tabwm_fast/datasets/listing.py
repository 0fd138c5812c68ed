"""Find the files of a folder or a glob, and tell its tables from the rest."""

import re
from typing import NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.datasets.contents import Kind, Verdict, judge_files
from tabwm_fast.datasets.logs import dead_files, logs_among
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.storage.folders import Entry, files_under, matches, split_glob
from tabwm_fast.storage.location import Location

_ROUTINE = re.compile(
    r"(?:^|/)(?:_SUCCESS|_(?:common_)?metadata|_started_|_committed_|_spark_metadata/|_temporary/"
    r"|\._|\.DS_Store|\.git)|\.(?:crc|tabwm-partial)$"
)


class Listing(NamedTuple):
    root: Location
    patterns: list[str]
    tables: list[Entry]
    others: list[tuple[Entry, Verdict]]
    # Files that the table's readers pass over too: by their names, or by its log.
    hidden: list[str]
    dead: list[str]
    # The folders below the root that have a log, and the kind of table that each is.
    managed: list[tuple[str, str]]

    def would_include(self, name: str) -> bool:
        return matches(name.split("/"), self.patterns)

    def of_kind(self, kind: Kind) -> list[Entry]:
        return [entry for entry, verdict in self.others if verdict.kind == kind]

    def refuse_doubtful(self) -> None:
        for entry, verdict in self.others:
            if verdict.kind == Kind.DOUBTFUL:
                raise TabwmError(
                    f"{entry.location.shown} may be a table, but cannot be read as one:"
                    f" {verdict.reason}. To go on without it, move it, or name the other files"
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
    everything = files_under(root, patterns)
    entries = [entry for entry in everything if not is_bookkeeping(entry.name)]
    hidden = [e.name for e in everything if e.size and is_bookkeeping(e.name)]
    logs = logs_among(everything)
    dead = dead_files(logs, entries, root.shown)
    entries = [entry for entry in entries if entry.name not in dead]
    judged = list(zip(entries, judge_files(entries, job, csv), strict=True))
    return Listing(
        root,
        patterns,
        [entry for entry, verdict in judged if verdict.kind == Kind.TABLE],
        [(entry, verdict) for entry, verdict in judged if verdict.kind != Kind.TABLE],
        [name for name in hidden if not _ROUTINE.search(name)],
        sorted(dead),
        list(logs),
    )


def refuse_empty(listing: Listing, shown: str) -> None:
    if not listing.tables:
        listing.refuse_doubtful()
        cause = "its log lists none that is there" if listing.dead else "check the path"
        raise TabwmError(f"{shown} holds no Parquet, Arrow IPC or CSV file; {cause}")


def list_dataset(location: Location, job: Job, csv: CsvOptions) -> Listing | None:
    if listing := list_files(location, job, csv):
        refuse_empty(listing, location.shown)
    return listing
