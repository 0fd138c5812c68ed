"""The hash of a leak or an original, which may be one file or many."""

import os
from functools import cached_property

from tabwm_fast.errors import TabwmError
from tabwm_fast.model.csv_options import ignoring_cuts, with_text_tables
from tabwm_fast.pipeline.listing import list_files, sha256_of_files
from tabwm_fast.search.tables import ReadOptions
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.input import digest_of_file
from tabwm_fast.storage.location import Location


def can_be_hashed(location: Location) -> bool:
    """A pipe, with or without a name, can be read only once."""
    if location.is_pipe:
        return False
    if not (path := location.on_disk):
        return True
    return os.path.isfile(path) or os.path.isdir(path) or not os.path.exists(path)


class HashedFiles:
    """The files at a path that may hold a table. They are listed and hashed when first asked."""

    def __init__(self, location: Location, reading: ReadOptions) -> None:
        if not can_be_hashed(location):
            raise TabwmError(
                "a report or a bundle holds the file's SHA-256; save the pipe to a file first"
            )
        self.location, self._job = location, reading.job
        self._csv = ignoring_cuts(with_text_tables(reading.csv))

    @cached_property
    def _entries(self) -> list[FileEntry] | None:
        """None for a single file."""
        if listing := list_files(self.location, self._job, self._csv):
            others = (entry for entry, found in listing.others if found.is_searched)
            return [*listing.tables, *others, *listing.hidden]
        return None

    @cached_property
    def size(self) -> int:
        if self._entries is None:
            return int(self.location.info().size or 0)
        return sum(entry.size for entry in self._entries)

    @cached_property
    def by_file(self) -> dict[str, str]:
        """Each file's hash, by its path as it is shown."""
        entries = self._entries
        files = [self.location] if entries is None else [entry.location for entry in entries]
        digests = self._job.map(lambda file: digest_of_file(file, self._job), files)
        return {file.shown: digest for file, digest in zip(files, digests, strict=True)}

    @cached_property
    def sha256(self) -> str:
        """One hash for all, as a ledger has it for a copy."""
        if self._entries is None:
            return self.by_file[self.location.shown]
        return sha256_of_files((e.name, self.by_file[e.location.shown]) for e in self._entries)
