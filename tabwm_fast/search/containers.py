"""Find every table at a path: in a file or a folder, and in archives, workbooks and databases."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from tabwm_fast.arrow.spool import SpooledTable
from tabwm_fast.engines import engine_for
from tabwm_fast.errors import NEEDS_ITS_PLAN, DamagedError, NotATableError, TabwmError, listed
from tabwm_fast.formats.compression import compression_of, reader_of
from tabwm_fast.formats.opening import (
    LOG_SUFFIXES,
    SIDE_FILE_SUFFIXES,
    ReadOnlyFormat,
    explain_read_errors,
    is_binary_table,
    open_bytes,
    open_file,
    readonly_format_in,
    source_name,
    starts_as_binary_table,
)
from tabwm_fast.formats.readonly.limits import MOST_ARCHIVES_DEEP, UnpackBudget
from tabwm_fast.job import SILENT, Job, Progress
from tabwm_fast.model.csv_options import CsvOptions, as_reading, ignoring_cuts, reads_text_tables
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.export import files_of_known_tables
from tabwm_fast.pipeline.listing import (
    Classification,
    FileKind,
    Listing,
    classify_files,
    files_by_kind,
    list_files,
    refuse_empty,
)
from tabwm_fast.pipeline.table_logs import deltalake_errors, has_deltalake
from tabwm_fast.search.places import FoundPlaces, LooseText, Place
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.location import Location, explain_errors, locate
from tabwm_fast.storage.stream import ByteStream, open_stream, spooled

# Beside a larger table, one with fewer numbers is a note. It could give no proof.
_FEWEST_NUMBERS = 12
# A smaller member is searched in less time than it takes to start threads.
_LEAST_FOR_THREADS = 256 << 10
_OF_DOUBTFUL: dict[str, Any] = {"is_among_texts": True, "is_doubtful": True}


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


def _reader(
    stream: ByteStream,
    budget: UnpackBudget,
    progress: Progress = SILENT,
    on_cut_short: Callable[[], None] | None = None,
) -> Callable[[int], bytes]:
    compression = compression_of(stream.head)
    read = reader_of(stream.open(progress), compression, on_cut_short)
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


class _Layout(NamedTuple):
    """What the head of a file shows. An error other than `no_table` is left to its reader."""

    is_doubtful: bool = False
    no_table: TabwmError | None = None

    @property
    def is_loose(self) -> bool:
        return self.is_doubtful or self.no_table is not None


def _layout_of(location: Location, stream: ByteStream, job: Job, csv: CsvOptions) -> _Layout:
    if is_binary_table(stream.head):
        return _Layout()
    if not stream.file:
        stream, csv = stream.head_alone(), ignoring_cuts(csv)
    try:
        with open_file(location, job, csv, stream) as table:
            return _Layout(is_doubtful=not table.is_plainly_a_table)
    except TabwmError as error:
        if not isinstance(cause := error.__cause__, NotATableError):
            return _Layout()
        # A traceback would keep the file's head in memory.
        kept = TabwmError(str(error), code=error.code)
        kept.__cause__ = type(cause)(*cause.args)
        return _Layout(no_table=kept)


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
        if not (places.found or places.texts or unread):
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
        notes = [pair for pair in unread if self._is_note(*pair, name=pair[0].name)]
        plain, doubtful = self._without_loose_texts(listing.tables)
        tables = files_of_known_tables(plain, () if name else self._tables)
        if not tables:
            self._places.passed_over += [entry.name for entry, _ in notes if entry.size]
        for number, (table, files) in enumerate(tables.items()):
            own = listing._replace(tables=files, others=[] if number else notes)
            place = table or name or ("the other files" if len(tables) > 1 else "")
            self._places.found.insert(
                first + number, Place(place, partial(self._opened, own), files)
            )
        for files in files_by_kind(doubtful):
            own = listing._replace(tables=files, others=[])
            self._places.add(files[0].name, self._opened, own, **_OF_DOUBTFUL)

    def _without_loose_texts(
        self, entries: Sequence[FileEntry]
    ) -> tuple[list[FileEntry], list[FileEntry]]:
        """The files that are plainly tables, and the doubtful ones. The others are no tables."""
        layouts: dict[str, _Layout] = {}
        for files in files_by_kind(entries):
            if starts_as_binary_table(files[0].location):
                continue
            for entry in files:
                layout = self._layout(entry)
                # A kind's first file stands for all, so that a large dataset is not opened twice.
                if entry is files[0] and not layout.is_loose:
                    break
                layouts[entry.name] = layout
                self._add_text(entry.name, entry.location, layout)
        plain = [entry for entry in entries if not layouts.get(entry.name, _Layout()).is_loose]
        return plain, [entry for entry in entries if layouts.get(entry.name, _Layout()).is_doubtful]

    def _layout(self, entry: FileEntry, csv: CsvOptions | None = None) -> _Layout:
        with suppress(TabwmError), ExitStack() as resources:
            stream = open_bytes(entry.location, self._job, resources)
            return _layout_of(entry.location, stream, self._job, csv or self._csv)
        return _Layout()

    def _add_text(self, name: str, location: Location, layout: _Layout) -> None:
        if layout.is_loose:
            problem = self._places.record(name, layout.no_table) if layout.no_table else None
            self._places.texts.append(LooseText(name, location, problem=problem))

    def _add_one_file(self, entry: FileEntry, name: str, layout: _Layout, *opener: Any) -> None:
        self._add_text(name, entry.location, layout)
        if layout.is_doubtful:
            self._places.add(name, *opener, **_OF_DOUBTFUL)
        elif not layout.no_table:
            self._places.add(name, *opener, files=[entry] if entry.size else [])

    def _opened(self, listing: Listing) -> AbstractContextManager[Source]:
        return closing(Dataset(listing, self._job, self._csv))

    def _is_note(self, entry: FileEntry, classified: Classification, name: str) -> bool:
        """Whether an unread file holds no table. If it might, it is recorded as unsearched."""
        if entry.location.path in self._side_files:
            return False
        if classified.may_hold_a_table:
            self._places.unsearched.append(
                problem := f"{entry.location.shown} may hold a table, but was not read:"
                f" {classified.reason}. To search only the other files, move it away from them"
            )
            if classified.is_text:
                self._places.texts.append(LooseText(name, entry.location, problem=problem))
        return not classified.may_hold_a_table

    def add_file(self, location: Location) -> None:
        stream = open_bytes(location, self._job, self._places.resources)
        # A pipe may have been saved to a file, but then all of it has been read.
        if stream.file and stream.file.location.path == location.path:
            self._places.size = stream.file.size
        if not (kind := readonly_format_in(stream)):
            layout = _layout_of(location, stream, self._job, self._csv)
            if layout.is_loose and not stream.file:  # It may be read twice.
                stream = spooled(stream, self._places.resources)
                layout = _layout_of(location, stream, self._job, self._csv)
            self._places.only_error = layout.no_table
            # A pipe has no size here, and cannot be searched again.
            size, saved = (stream.size, stream.file.location) if stream.file else (0, location)
            opener = open_file, location, self._job, self._csv, stream
            self._add_one_file(FileEntry("", size, saved), "", layout, *opener)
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

        places, budget = self._places, within.budget
        self._job.versions.count_read(stream.size)  # Other libraries read it, and mostly whole.
        if kind == ReadOnlyFormat.JSON:
            self._add_json(stream, within)
            return
        if kind == ReadOnlyFormat.TAR:
            read = _reader(stream, budget, SILENT, on_cut_short=lambda: None)
            self._add_members(partial(archives.tar_members, read), within)
            return
        path, logs = origin.on_disk if origin else None, {}
        if origin and kind in LOG_SUFFIXES:
            logs = _logs_beside(origin, LOG_SUFFIXES[kind])
            self._side_files.update(origin.path + end for end in SIDE_FILE_SUFFIXES)
        # A database must have its logs beside it, and SQLite writes there even to read them.
        if not path or logs or compression_of(stream.head):
            archives.save(_reader(stream, budget), path := places.scratch())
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
            self._add_members(partial(archives.zip_members, path), within)

    def _add_json(self, stream: ByteStream, within: _Container) -> None:
        from tabwm_fast.formats.readonly.json import json_tables

        assert stream.file
        places, tell = self._places, as_reading(self._csv).on_cut_short
        progress = SILENT if within.name else self._job.progress
        read = _reader(stream, within.budget, progress, tell and partial(tell, stream.shown))
        tables, fault = json_tables(read, self._csv.encoding, places.new_spool, within.budget)
        fault = None if stream.shown in places.cut_short else fault
        self._add_spools(tables, fault, within, is_among_texts=True)
        places.texts.append(LooseText(within.name, stream.file.location, is_a_table=True))

    def _add_spools(
        self,
        tables: dict[str, SpooledTable],
        fault: DamagedError | None,
        within: _Container,
        is_among_texts: bool = False,
    ) -> None:
        least = min(_FEWEST_NUMBERS, max([1, *(spool.cells for spool in tables.values())]))
        for name, spool in tables.items():
            if spool.cells >= least or (spool.columns and reads_text_tables(self._csv)):
                self._places.add(
                    within.named(name), nullcontext, spool, is_among_texts=is_among_texts
                )
            elif spool.columns and not is_among_texts:
                self._places.text_tables[within.named(name)] = spool
        if fault:
            self._places.faults.append(f"cannot read all of {within.shown}: {fault}")

    def _add_sheets(self, path: str, within: _Container) -> None:
        from tabwm_fast.formats.readonly.workbooks import open_sheet, sheets_of

        sheets = sheets_of(path, self._places.scratch(), within.budget)
        least = min(_FEWEST_NUMBERS, max([1, *(sheet.figures for sheet in sheets)]))
        csv = replace(self._csv, delimiter="\t", encoding=None)
        for name, saved, figures in sheets:
            if figures >= least or (reads_text_tables(csv) and os.path.getsize(saved)):
                sheet, place = within.located(name, saved), within.named(name)
                layout = self._layout(FileEntry(name, 0, sheet), csv)
                self._add_text(place, sheet, layout)
                if not layout.is_loose:  # A sheet may have further tables, anywhere.
                    self._places.texts.append(LooseText(place, sheet, is_a_table=True))
                if not layout.no_table:
                    facts = {"is_among_texts": True, "is_doubtful": layout.is_doubtful}
                    self._places.add(place, open_sheet, sheet, self._job, csv, **facts)

    def _add_members(self, unpack: Callable[..., Iterable[Any]], within: _Container) -> None:
        if within.archives >= MOST_ARCHIVES_DEEP:
            raise within.budget.exceeded(
                f"{MOST_ARCHIVES_DEEP} archives inside each other", "unpack the outer ones"
            )
        places, within = self._places, within._replace(archives=within.archives + 1)
        for name, saved, size, fault in unpack(places.scratch, within.budget):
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
            opener = open_file, entry.location, job, self._csv
            self._add_one_file(entry, name, self._layout(entry), *opener)
        elif self._is_note(entry, classified, name):
            self._places.passed_over.append(name)


def find_places(
    location: Location, places: FoundPlaces, csv: CsvOptions, tables: Collection[str] = ()
) -> None:
    if places.is_suspect:
        csv = as_reading(csv, on_cut_short=places.cut_short.add)
    if listing := list_files(location, places.job, csv):
        _TableFinder(places, csv, tables).add_folder(listing, location.shown)
    else:
        _TableFinder(places, csv, tables).add_file(location)
    passed = f", only {listed(places.passed_over)}" if places.passed_over else ""
    by_rows = "" if reads_text_tables(csv) else f". {NEEDS_ITS_PLAN}"
    places.if_empty = (
        f"{source_name(location)} holds no table with numbers{passed}; check the export{by_rows}"
    )
