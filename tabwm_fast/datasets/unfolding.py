"""Find every table at a path: in a file or a folder, and in the containers among them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from tabwm_fast.arrow.spool import Spool
from tabwm_fast.datasets.contents import Kind, judge_files
from tabwm_fast.datasets.dataset import Dataset
from tabwm_fast.datasets.listing import Listing, list_files, refuse_empty
from tabwm_fast.datasets.opening import name_of, open_bytes, open_file, reading
from tabwm_fast.datasets.places import Place, Places
from tabwm_fast.errors import DamagedError, TabwmError, listed
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.foreign.kinds import Foreign, foreign_kind
from tabwm_fast.formats.foreign.limits import MOST_ARCHIVES_DEEP, Budget
from tabwm_fast.formats.packing import packing_of, reader_of
from tabwm_fast.formats.recognition import is_binary_table, unpacked_head
from tabwm_fast.job import SILENT, Progress
from tabwm_fast.model.source import Source
from tabwm_fast.storage.folders import Entry
from tabwm_fast.storage.location import Location, explained, locate
from tabwm_fast.storage.stream import ByteStream, spooled

# Beside a larger table, one with fewer numbers is a note. It could give no proof.
_FEWEST_NUMBERS = 12


class _Within(NamedTuple):
    """Where a container lies, and what it may still unfold into."""

    name: str
    shown: str
    budget: Budget
    archives: int = 0

    def named(self, inner: str) -> str:
        return ": ".join(filter(None, (self.name, inner)))

    def located(self, inner: str, path: str) -> Location:
        return locate(path)._replace(shown=f"{self.shown}: {inner}")


def _kind_of(stream: ByteStream) -> Foreign | None:
    return None if is_binary_table(stream.head) else foreign_kind(unpacked_head(stream))


def _reader(stream: ByteStream, budget: Budget, progress: Progress) -> Callable[[int], bytes]:
    read = reader_of(stream.open(progress), packing := packing_of(stream.head))
    return budget.counting(read) if packing else read


@contextmanager
def _explaining(source: Source, shown: str) -> Iterator[Source]:
    with explained(f"cannot read {shown}"):
        yield source


class _Unfolding:
    def __init__(self, places: Places, csv: CsvOptions) -> None:
        self._places, self._job, self._csv = places, places.job, csv

    def add_folder(self, listing: Listing, shown: str) -> None:
        read = {e.name for e in listing.of_kind(Kind.DOUBTFUL) if self._add_if_foreign(e, None)}
        rest = listing._replace(
            others=[pair for pair in listing.others if pair[0].name not in read]
        )
        if not read:
            refuse_empty(listing, shown)
        if listing.tables:
            dataset = Place("", lambda: closing(Dataset(rest, self._job, self._csv)))
            self._places.found.insert(0, dataset)
        else:
            self._places.passed_over += [entry.name for entry, _ in rest.others if entry.size]

    def add_file(self, location: Location) -> None:
        stream = open_bytes(location, self._job, self._places.resources)
        if not (kind := _kind_of(stream)):
            opener = partial(open_file, location, self._job, self._csv, stream)
            self._places.found.append(Place("", opener))
            return
        path = location.on_disk if stream.file else None
        if not stream.file:  # Its limits depend on its size.
            stream = spooled(stream, self._places.resources)
        within = _Within("", name_of(location), Budget(name_of(location), stream.size))
        with reading(location, stream):
            self._add_foreign(kind, stream, path, within)

    def _add_if_foreign(self, entry: Entry, outer: _Within | None) -> bool:
        name, shown = outer.named(entry.name) if outer else entry.name, entry.location.shown
        within = _Within(name, shown, *(outer[2:] if outer else [Budget(shown, entry.size)]))
        with self._places.tolerating(name), ExitStack() as resources:
            stream = open_bytes(entry.location, self._job, resources)
            if not (kind := _kind_of(stream)):
                return False
            with reading(entry.location, stream):
                self._add_foreign(kind, stream, entry.location.on_disk, within)
        return True

    def _add_foreign(
        self, kind: Foreign, stream: ByteStream, path: str | None, within: _Within
    ) -> None:
        from tabwm_fast.formats.foreign import archives, duckdb, json_tables, sqlite

        places, budget = self._places, within.budget
        if kind == Foreign.JSON:
            read = _reader(stream, budget, SILENT if within.name else self._job.progress)
            found = json_tables.json_tables(read, self._csv.encoding, places.new_spool, budget)
            self._add_spools(*found, within)
            return
        if not path or packing_of(stream.head):
            archives.save(_reader(stream, budget, SILENT), path := places.scratch())
        if kind == Foreign.SQLITE:
            found = sqlite.sqlite_tables(path, places.scratch, places.new_spool, budget)
            self._add_spools(*found, within)
        elif kind == Foreign.DUCKDB:
            tables = duckdb.duckdb_tables(
                path, places.scratch(), self._job, budget, places.resources
            )
            for name, table in tables.items():
                opener = partial(_explaining, table, f"{within.shown}: {name}")
                places.found.append(Place(within.named(name), opener))
        elif kind == Foreign.OLD_WORKBOOK or archives.is_workbook(path):
            self._add_sheets(path, within)
        else:
            self._add_members(path, within)

    def _add_spools(
        self, tables: dict[str, Spool], fault: DamagedError | None, within: _Within
    ) -> None:
        least = min(_FEWEST_NUMBERS, max([1, *(spool.cells for spool in tables.values())]))
        for name, spool in tables.items():
            if spool.cells >= least:
                self._places.add(within.named(name), spool)
        if fault:
            self._places.faults.append(f"cannot read all of {within.shown}: {fault}")

    def _add_sheets(self, path: str, within: _Within) -> None:
        from tabwm_fast.formats.foreign.workbooks import open_sheet, sheets_of

        sheets = sheets_of(path, self._places.scratch(), within.budget)
        least = min(_FEWEST_NUMBERS, max([1, *(sheet.figures for sheet in sheets)]))
        csv = replace(self._csv, delimiter="\t", encoding=None)
        for name, saved, figures in sheets:
            if figures >= least:
                opener = partial(open_sheet, within.located(name, saved), self._job, csv)
                self._places.found.append(Place(within.named(name), opener))

    def _add_members(self, path: str, within: _Within) -> None:
        from tabwm_fast.formats.foreign.archives import members_of

        if within.archives >= MOST_ARCHIVES_DEEP:
            raise within.budget.exceeded(
                f"{MOST_ARCHIVES_DEEP} archives inside each other", "unpack the outer ones"
            )
        places, within = self._places, within._replace(archives=within.archives + 1)
        for name, saved, size, fault in members_of(path, places.scratch, within.budget):
            entry = Entry(name, size, within.located(name, saved))
            if fault:
                places.faults.append(f"cannot read {entry.location.shown}: {fault}")
            elif size and not self._add_if_foreign(entry, within):
                with places.tolerating(within.named(name)):
                    self._add_member(entry, within.named(name))

    def _add_member(self, entry: Entry, name: str) -> None:
        if judge_files([entry], self._job, self._csv)[0].kind == Kind.TABLE:
            opener = partial(open_file, entry.location, self._job, self._csv)
            self._places.found.append(Place(name, opener))
        else:
            self._places.passed_over.append(name)


def unfold(location: Location, places: Places, csv: CsvOptions) -> None:
    if listing := list_files(location, places.job, csv):
        _Unfolding(places, csv).add_folder(listing, location.shown)
    else:
        _Unfolding(places, csv).add_file(location)
    if not places.found:
        passed = f", only {listed(places.passed_over)}" * bool(places.passed_over)
        nothing = f"{name_of(location)} holds no table with numbers{passed}; check the export"
        raise TabwmError([*places.faults, nothing][0])
