"""Find every table at a path: in a file or a folder, and in archives, workbooks and databases."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from typing import Any, NamedTuple

from tabwm_fast.arrow.spool import SpooledTable
from tabwm_fast.engines import engine_for
from tabwm_fast.errors import NEEDS_ITS_PLAN, DamagedError, NoNumbersError, TabwmError, listed
from tabwm_fast.formats.compression import compression_of, reader_of
from tabwm_fast.formats.csv_options import CsvOptions, reads_text_tables
from tabwm_fast.formats.opening import (
    LOG_SUFFIXES,
    SIDE_FILE_SUFFIXES,
    ReadOnlyFormat,
    explain_read_errors,
    open_bytes,
    open_file,
    readonly_format_in,
    source_name,
)
from tabwm_fast.formats.readonly.limits import MOST_ARCHIVES_DEEP, LimitError, UnpackBudget
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.job import SILENT, Job, Progress
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.export import files_of_known_tables, files_without_numbers
from tabwm_fast.pipeline.listing import (
    Classification,
    FileKind,
    Listing,
    classify_files,
    list_files,
    refuse_empty,
)
from tabwm_fast.pipeline.table_logs import deltalake_errors, has_deltalake
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.location import Location, explain_errors, locate
from tabwm_fast.storage.stream import ByteStream, SpoolFile, open_stream, spooled


class Place(NamedTuple):
    """A table within a leak: a sheet, a database's table or a member. An only table has no name."""

    name: str
    open: Callable[[], AbstractContextManager[Source]]


class FoundPlaces:
    """The tables found so far, and what could not be read. Close it: it has temporary files."""

    def __init__(self, job: Job, is_suspect: bool = True) -> None:
        """In a suspect, hidden files count too. An original is what an engine would read."""
        self.is_suspect = is_suspect
        self.job, self.resources, self._numbers = job, ExitStack(), count()
        self.close = self.resources.close
        self.found: list[Place] = []
        # The names of what holds no numbers; and why something that may hold some was not read.
        self.passed_over: list[str] = []
        self.faults: list[str] = []
        # What may hold a table, but is in no form that is read, or is not there.
        self.unsearched: list[str] = []
        # Warnings for a search that finds nothing, besides those that the tables give.
        self.hints: list[str] = []
        # The bytes of all its files. A pipe, or a table in memory, has none.
        self.size: int | None = None

    def add(self, name: str, opener: Callable[..., Any], *arguments: Any) -> None:
        """`opener(*arguments)` gives a context manager, inside which the table can be read."""
        self.found.append(Place(name, partial(opener, *arguments)))

    @contextmanager
    def recording_errors(self, name: str) -> Iterator[None]:
        """Record an error and go on, since one bad member must not hide the mark in another."""
        try:
            yield
        except LimitError:
            raise
        except TabwmError as error:
            if isinstance(error.__cause__, NoNumbersError):
                self.passed_over.append(name)
            else:
                self.faults.append(str(error))

    def nothing_to_search(self, otherwise: str) -> TabwmError:
        """The error for a source with no table. It names the first thing that was not read."""
        unread = self.faults + self.unsearched
        return TabwmError(unread[0] if unread else otherwise)

    def new_spool(self) -> SpooledTable:
        return SpooledTable(self._spool_file, self.job)

    def scratch(self) -> str:
        """A new temporary path, to which a suffix may be added."""
        return os.path.join(self._folder, f"{next(self._numbers)}_")

    @cached_property
    def _spool_file(self) -> SpoolFile:
        return self.resources.enter_context(SpoolFile("the table"))

    @cached_property
    def _folder(self) -> str:
        with explain_errors("cannot unpack the file in the temporary folder (TMPDIR)"):
            return self.resources.enter_context(temporary_folder())


# Beside a larger table, one with fewer numbers is a note. It could give no proof.
_FEWEST_NUMBERS = 12
# A smaller member is searched in less time than it takes to start threads.
_LEAST_FOR_THREADS = 256 << 10


class _Container(NamedTuple):
    """An archive, workbook, database or JSON file: its names, its budget, and how deep it lies."""

    name: str
    shown: str
    budget: UnpackBudget
    archives: int = 0

    def named(self, inner: str) -> str:
        return ": ".join(filter(None, (self.name, inner)))

    def located(self, inner: str, path: str) -> Location:
        return locate(path)._replace(shown=f"{self.shown}: {inner}")


def _reader(stream: ByteStream, budget: UnpackBudget, progress: Progress) -> Callable[[int], bytes]:
    read = reader_of(stream.open(progress), compression := compression_of(stream.head))
    return budget.counting(read) if compression else read


@contextmanager
def _explaining(source: Source, shown: str, is_delta: bool = False) -> Iterator[Source]:
    with explain_errors(f"cannot read {shown}"), deltalake_errors() if is_delta else nullcontext():
        yield source


def _logs_beside(database: Location, suffixes: Iterable[str]) -> dict[str, Location]:
    """A database's log files, by suffix. Behind a link, they lie beside the real file."""
    real = [locate(os.path.realpath(path))] if (path := database.on_disk) else []
    for home in (*real, database):
        logs = {s: home._replace(path=home.path + s, shown=home.shown + s) for s in suffixes}
        with suppress(TabwmError):  # A link that was signed for one object shows no others.
            if present := {end: log for end, log in logs.items() if log.info().size}:
                return present
    return {}


class _TableFinder:
    def __init__(self, places: FoundPlaces, csv: CsvOptions, tables: Collection[str]) -> None:
        self._places, self._job, self._csv, self._tables = places, places.job, csv, tables
        # The paths of the logs that were read with their databases.
        self._side_files: set[str] = set()

    def add_folder(self, listing: Listing, shown: str) -> None:
        places, logs = self._places, listing.logs
        places.hints += logs.hints()
        entries = [*listing.tables, *listing.hidden, *(entry for entry, _ in listing.others)]
        places.size = sum(entry.size for entry in entries)
        if logs.missing:
            places.unsearched.append(
                f"a table's log in {shown} lists files that are not in its folder, such as"
                f" {listed(logs.missing, 1)}; get them too, or open the table with its engine and"
                " pass that to the library"
            )
        if listing.broken_links:
            places.unsearched.append(
                f"links in {shown} lead nowhere, such as {listed(listing.broken_links, 1)}; fetch"
                " the files that they stand for, or remove them"
            )
        for folder, is_whole in logs.mapped.items():
            self._add_mapped_delta_table(listing.root.child(folder), folder.rstrip("/"), is_whole)
        tables = [e for e in listing.tables if not e.name.startswith(tuple(logs.mapped))]
        self._add_files(listing._replace(tables=tables), "")
        if places.is_suspect and listing.hidden:
            hidden = listing.with_files(listing.hidden, self._job, self._csv)
            names = [entry.name for entry in hidden.tables]
            place = names[0] if len(names) == 1 else "the files that engines pass over"
            self._add_files(hidden, place)
        unread = places.faults or places.unsearched or listing.of_kind(FileKind.UNCERTAIN)
        if not (places.found or unread):
            refuse_empty(listing, shown)

    def _add_mapped_delta_table(self, folder: Location, name: str, is_whole: bool) -> None:
        """Read it only if all its files are in its folder: a stranger's log must not lead out."""
        with self._places.recording_errors(name), explain_errors(f"cannot read {folder.shown}"):
            if not (folder.on_disk and is_whole and has_deltalake()):
                raise DamagedError(
                    "it is a Delta table with column mapping, which only the package deltalake"
                    " reads, and only with all its files on this machine; pip install deltalake,"
                    " and pass a deltalake.DeltaTable to the library if it lies elsewhere"
                )
            with deltalake_errors() as delta_table:
                table = engine_for(delta_table(folder.on_disk), self._job)
            self._places.add(name, partial(_explaining, is_delta=True), table, folder.shown)

    def _add_files(self, listing: Listing, name: str) -> None:
        """Add the listing's tables as datasets, and what each container among the rest holds."""
        first = len(self._places.found)
        unread = [
            (entry, classified)
            for entry, classified in listing.others
            if not (classified.kind == FileKind.UNCERTAIN and self._add_if_container(entry, None))
        ]
        notes = [pair for pair in unread if self._is_note(*pair)]
        with closing(Dataset(listing, self._job, self._csv)) as whole:
            texts = dict.fromkeys(entry.name for entry in files_without_numbers(whole))
        self._places.passed_over += texts
        with_numbers = [entry for entry in listing.tables if entry.name not in texts]
        tables = files_of_known_tables(with_numbers, () if name else self._tables)
        if not tables:
            self._places.passed_over += [entry.name for entry, _ in notes if entry.size]
        for number, (table, files) in enumerate(tables.items()):
            own = listing._replace(tables=files, others=[] if number else notes)
            place = table or name or ("the other files" if len(tables) > 1 else "")
            self._places.found.insert(first + number, Place(place, partial(self._opened, own)))

    def _opened(self, listing: Listing) -> AbstractContextManager[Source]:
        return closing(Dataset(listing, self._job, self._csv))

    def _is_note(self, entry: FileEntry, classified: Classification) -> bool:
        """Whether an unread file holds no table. If it might, it is recorded as unsearched."""
        if entry.location.path in self._side_files:
            return False
        if classified.may_hold_a_table:
            self._places.unsearched.append(
                f"{entry.location.shown} may hold a table, but was not read: {classified.reason}."
                " To search only the other files, move it away from them"
            )
        return not classified.may_hold_a_table

    def add_file(self, location: Location) -> None:
        stream = open_bytes(location, self._job, self._places.resources)
        # A pipe may have been saved to a file, but then all of it has been read.
        if stream.file and stream.file.location.path == location.path:
            self._places.size = stream.file.size
        if not (kind := readonly_format_in(stream)):
            self._places.add("", open_file, location, self._job, self._csv, stream)
            return
        origin = location if stream.file else None
        if not stream.file:  # Its limits depend on its size.
            stream = spooled(stream, self._places.resources)
        shown = source_name(location)
        within = _Container("", shown, UnpackBudget(shown, stream.size))
        with explain_read_errors(location, stream):
            self._add_container(kind, stream, origin, within)

    def _add_if_container(self, entry: FileEntry, outer: _Container | None) -> bool:
        name, shown = outer.named(entry.name) if outer else entry.name, entry.location.shown
        budget = outer.budget if outer else UnpackBudget(shown, entry.size)
        within = _Container(name, shown, budget, outer.archives if outer else 0)
        with self._places.recording_errors(name), ExitStack() as resources:
            stream = open_bytes(entry.location, self._job, resources)
            if not (kind := readonly_format_in(stream)):
                return False
            with explain_read_errors(entry.location, stream):
                self._add_container(kind, stream, entry.location, within)
        return True

    def _add_container(
        self, kind: ReadOnlyFormat, stream: ByteStream, origin: Location | None, within: _Container
    ) -> None:
        """A pipe has no `origin`."""
        from tabwm_fast.formats.readonly import archives, databases
        from tabwm_fast.formats.readonly.json import json_tables

        places, budget = self._places, within.budget
        self._job.versions.count_read(stream.size)  # Other libraries read it, and mostly whole.
        if kind == ReadOnlyFormat.JSON:
            read = _reader(stream, budget, SILENT if within.name else self._job.progress)
            found = json_tables(read, self._csv.encoding, places.new_spool, budget)
            self._add_spools(*found, within)
            return
        path, logs = origin.on_disk if origin else None, {}
        if origin and kind in LOG_SUFFIXES:
            logs = _logs_beside(origin, LOG_SUFFIXES[kind])
            self._side_files.update(origin.path + end for end in SIDE_FILE_SUFFIXES)
        # A database must have its logs beside it, and SQLite writes there even to read them.
        if not path or logs or compression_of(stream.head):
            archives.save(_reader(stream, budget, SILENT), path := places.scratch())
        for end, log in logs.items():
            with ExitStack() as resources:
                archives.save(open_stream(log, resources).open(SILENT).read, path + end)
        if kind == ReadOnlyFormat.SQLITE:
            found = databases.sqlite_tables(path, bool(logs), places.new_spool, budget)
            self._add_spools(*found, within)
        elif kind == ReadOnlyFormat.DUCKDB:
            tables, faults = databases.duckdb_tables(
                path, places.scratch(), self._job, budget, places.resources
            )
            for name, table in tables.items():
                places.add(within.named(name), _explaining, table, f"{within.shown}: {name}")
            places.faults += [f"cannot read all of {within.shown}: {fault}" for fault in faults]
        elif kind == ReadOnlyFormat.OLD_WORKBOOK or archives.is_workbook(path):
            self._add_sheets(path, within)
        else:
            self._add_members(path, within)

    def _add_spools(
        self, tables: dict[str, SpooledTable], fault: DamagedError | None, within: _Container
    ) -> None:
        least = min(_FEWEST_NUMBERS, max([1, *(spool.cells for spool in tables.values())]))
        for name, spool in tables.items():
            if spool.cells >= least or (spool.columns and reads_text_tables(self._csv)):
                self._places.add(within.named(name), nullcontext, spool)
        if fault:
            self._places.faults.append(f"cannot read all of {within.shown}: {fault}")

    def _add_sheets(self, path: str, within: _Container) -> None:
        from tabwm_fast.formats.readonly.workbooks import open_sheet, sheets_of

        sheets = sheets_of(path, self._places.scratch(), within.budget)
        least = min(_FEWEST_NUMBERS, max([1, *(sheet.figures for sheet in sheets)]))
        csv = replace(self._csv, delimiter="\t", encoding=None)
        for name, saved, figures in sheets:
            if figures >= least or (reads_text_tables(csv) and os.path.getsize(saved)):
                sheet = within.located(name, saved)
                self._places.add(within.named(name), open_sheet, sheet, self._job, csv)

    def _add_members(self, path: str, within: _Container) -> None:
        from tabwm_fast.formats.readonly.archives import members_of

        if within.archives >= MOST_ARCHIVES_DEEP:
            raise within.budget.exceeded(
                f"{MOST_ARCHIVES_DEEP} archives inside each other", "unpack the outer ones"
            )
        places, within = self._places, within._replace(archives=within.archives + 1)
        for name, saved, size, fault in members_of(path, places.scratch, within.budget):
            entry = FileEntry(name, size, within.located(name, saved))
            if fault:
                places.faults.append(f"cannot read {entry.location.shown}: {fault}")
            elif size and not self._add_if_container(entry, within):
                with places.recording_errors(within.named(name)):
                    self._add_member(entry, within.named(name))

    def _add_member(self, entry: FileEntry, name: str) -> None:
        (classified,) = classify_files([entry], self._job, self._csv)
        if classified.kind == FileKind.TABLE:
            job = self._job
            if entry.size < _LEAST_FOR_THREADS:
                job = job.part(job.threads, job.progress)
            self._places.add(name, open_file, entry.location, job, self._csv)
        elif self._is_note(entry, classified):
            self._places.passed_over.append(name)


def find_places(
    location: Location, places: FoundPlaces, csv: CsvOptions, tables: Collection[str] = ()
) -> None:
    if listing := list_files(location, places.job, csv):
        _TableFinder(places, csv, tables).add_folder(listing, location.shown)
    else:
        _TableFinder(places, csv, tables).add_file(location)
    if not places.found:
        passed = f", only {listed(places.passed_over)}" if places.passed_over else ""
        nothing = f"{source_name(location)} holds no table with numbers{passed}; check the export"
        if not reads_text_tables(csv):
            nothing += f". {NEEDS_ITS_PLAN}"
        raise places.nothing_to_search(nothing)
