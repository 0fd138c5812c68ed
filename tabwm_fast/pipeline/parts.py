"""A dataset is worked on in parts: a file, or several small Parquet files that are read as one.

A part stays open from one pass to the next, while there is room.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import pyarrow as pa

from tabwm_fast.errors import DamagedError, TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.opening import SUFFIXES, suffix_of
from tabwm_fast.formats.parquet.file import ParquetFile
from tabwm_fast.formats.parquet.joining import alike_runs, excerpt_of
from tabwm_fast.job import Allowance, Job
from tabwm_fast.model.source import Column
from tabwm_fast.pipeline.opening import open_table, reading
from tabwm_fast.storage.folders import Entry
from tabwm_fast.storage.joined import Joined
from tabwm_fast.storage.stream import ByteStream

SMALL_FILE_BYTES = 1 << 20
_JOINED_BYTES, _MOST_JOINED = 6 << 20, 256
_OPEN_BYTES, _MOST_OPEN_FILES = 32 << 20, 128
# If joined files fail in one of these ways, each is tried alone, which names the one at fault.
FAULTS = (TabwmError, DamagedError, OSError, EOFError, UnicodeError, pa.ArrowException)


class Shelf(ExitStack):
    """What a dataset's parts share, and the files that they keep open."""

    def __init__(self, csv: CsvOptions) -> None:
        super().__init__()
        self.csv, self.room = csv, Allowance(_OPEN_BYTES)
        self._layouts: dict[tuple[Column, ...], tuple[Column, ...]] = {}

    def shared(self, columns: list[Column]) -> tuple[Column, ...]:
        return self._layouts.setdefault(layout := tuple(columns), layout)


class Part:
    """One file. Its `columns` are known once it has been opened."""

    def __init__(self, entries: Sequence[Entry], shelf: Shelf) -> None:
        self.entries, self._shelf = entries, shelf
        self.size = sum(entry.size for entry in entries)
        self.columns: tuple[Column, ...] | None = None
        self._kept: tuple[TableFile, ByteStream] | None = None

    def singly(self) -> list["Part"]:
        return [Part([entry], self._shelf) for entry in self.entries]

    @contextmanager
    def opened(self, job: Job, whole: bool) -> Iterator[TableFile]:
        """`whole` says that most of it will be read."""
        location, shelf = self.entries[0].location, self._shelf
        with ExitStack() as resources:
            table, stream = self._kept or open_table(location, job, shelf.csv, resources)
            self.columns = self.columns or shelf.shared(table.columns)
            weight = max(table.weight, _OPEN_BYTES // _MOST_OPEN_FILES)
            if not self._kept and shelf.room.take(weight):
                self._kept = table, stream
                shelf.push(resources.pop_all())
            table.job = job
            with reading(location, stream):
                yield table


class _JoinedPart(Part):
    def __init__(self, entries: Sequence[Entry], shelf: Shelf, files: Joined, job: Job) -> None:
        super().__init__(entries, shelf)
        table = ParquetFile(files, job)
        if table.needs_pyarrow:
            raise DamagedError("pyarrow reads one file at a time")
        self.columns = shelf.shared(table.columns)
        self._held: tuple[Joined, ParquetFile] | None = files, table
        self._stays = shelf.room.take(table.weight)

    @contextmanager
    def opened(self, job: Job, whole: bool) -> Iterator[TableFile]:
        if self._held:
            files, table = self._held
            self._held, table.job = self._held if self._stays else None, job
        else:
            files = Joined(
                [excerpt_of(entry.location, whole, job.versions) for entry in self.entries]
            )
            table = ParquetFile(files, job)
        with files.loaded(whole):
            yield table


class Run:
    """Neighbours in the listing that may be joined, by their sizes and names."""

    def __init__(self, entries: list[Entry], shelf: Shelf) -> None:
        self._all, self._shelf = Part(entries, shelf), shelf
        self.size = self._all.size
        self._parts = None if len(entries) > 1 else [self._all]

    def parts(self, job: Job) -> list[Part]:
        self._parts = self._parts or self._divided(job)
        return self._parts

    def _divided(self, job: Job) -> list[Part]:
        entries, is_kept = self._all.entries, job.allowance.take(self.size)
        try:
            files = [excerpt_of(entry.location, is_kept, job.versions) for entry in entries]
            runs = alike_runs(files)
        except FAULTS:
            return self._all.singly()
        parts = []
        for run in runs:
            alike = Part(entries[run], self._shelf).singly()
            with suppress(*FAULTS):
                if len(alike) > 1:
                    alike = [_JoinedPart(entries[run], self._shelf, Joined(files[run]), job)]
            parts += alike
        return parts


def _may_join(entry: Entry) -> bool:
    suffix = suffix_of(entry.name)
    return entry.size <= SMALL_FILE_BYTES and (
        suffix in ParquetFile.suffixes or suffix not in SUFFIXES
    )


def runs_of(entries: Sequence[Entry], shelf: Shelf) -> list[Run]:
    groups: list[list[Entry]] = []
    room = 0
    for entry in entries:
        if not (may_join := _may_join(entry)) or entry.size > room:
            groups.append([])
            room = _JOINED_BYTES * may_join
        groups[-1].append(entry)
        room -= max(entry.size, _JOINED_BYTES // _MOST_JOINED)
    return [Run(group, shelf) for group in groups]
