"""Open a suspect or an original as tables. Those with the same columns are also pooled."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from typing import Any, NamedTuple, Self

import pyarrow as pa

from tabwm_fast.arrow.numbers import RowSource, text_columns
from tabwm_fast.engines import engine_for
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions, with_text_tables
from tabwm_fast.model.names import NameIndex, pair_names
from tabwm_fast.model.source import Column, Source
from tabwm_fast.model.tally import Hint, Tally, sum_tallies
from tabwm_fast.pipeline.planning import with_remembered_options
from tabwm_fast.schemes.base import scheme_of
from tabwm_fast.schemes.plan import Plan, marked_tables
from tabwm_fast.search.containers import find_places
from tabwm_fast.search.places import FoundPlaces, Place
from tabwm_fast.storage.location import Location, locate


class ReadOptions(NamedTuple):
    job: Job
    filesystem: Any
    csv: CsvOptions
    # In a folder, files and folders with these names are tables of their own.
    tables: Collection[str] = ()

    def for_plans(self, plans: Sequence[Plan]) -> "ReadOptions":
        """With their options for CSV. Under the rows scheme, text alone may be a table too."""
        csv = with_remembered_options(self.csv, plans)
        each = (own for plan in plans for own in marked_tables(plan).values())
        may_be_text = any(scheme_of(own).works_on_rows for own in each)
        return self._replace(csv=with_text_tables(csv) if may_be_text else csv)


def read_options(
    threads: int | None, filesystem: Any, csv: CsvOptions | None, plan: Plan | None = None
) -> ReadOptions:
    reading = ReadOptions(Job.start(threads), filesystem, CsvOptions.given(csv))
    return reading.for_plans([plan]) if plan else reading


class FoundTable(NamedTuple):
    place: Place
    names: tuple[str, ...] = ()
    # The number of tables with these columns; and whether this is all of them together.
    alike: int = 1
    is_pool: bool = False


class _Pool(RowSource):
    def __init__(self, parts: list[Place], columns: list[Column], job: Job) -> None:
        self._parts, self.columns, self.job = parts, columns, job

    def opened(self) -> nullcontext[Self]:
        return nullcontext(self)

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        for part in self._parts[:8] if head_only else self._parts:
            with part.open() as source:
                yield from source.rows(names, head_only, verbatim)


@contextmanager
def places_in(source: Any, reading: ReadOptions, is_suspect: bool = True) -> Iterator[FoundPlaces]:
    with closing(FoundPlaces(reading.job, is_suspect)) as places:
        if isinstance(source, str | os.PathLike):
            source = locate(source, reading.filesystem)
        if isinstance(source, Location):
            find_places(source, places, reading.csv, reading.tables)
        else:
            places.add("", nullcontext, engine_for(source, reading.job))
        yield places


def tables_of(places: FoundPlaces) -> list[FoundTable]:
    """Each table, and then a pool of each set with the same columns. A pipe is left unopened."""
    if len(places.found) == 1:
        return [FoundTable(places.found[0])]
    layouts: dict[tuple[str, ...], tuple[list[Column], list[Place]]] = {}
    for place in places.found:
        try:
            with place.open() as source:
                names = tuple(column.name for column in source.columns)
                layouts.setdefault(names, (source.columns, []))[1].append(place)
        except TabwmError as error:
            places.record_failure(place, error)
    tables, pools = [], []
    for names, (columns, parts) in layouts.items():
        tables += [FoundTable(part, names, len(parts)) for part in parts]
        if len(parts) > 1:
            name = f"{parts[0].name or 'the dataset'} and {len(parts) - 1:,} more like it"
            pool = Place(
                name,
                _Pool(parts, columns, places.job).opened,
                is_among_texts=all(part.is_among_texts for part in parts),
                is_doubtful=all(part.is_doubtful for part in parts),
            )
            pools.append(FoundTable(pool, names, len(parts), is_pool=True))
    return tables + pools


class Original:
    def __init__(
        self, given: Any, reading: ReadOptions, on: list[str], resources: ExitStack
    ) -> None:
        self._on, self._resources = on, resources
        self._opened: dict[int, Source] = {}
        # The options for CSV describe the suspect, and the original only if it needs them.
        try:
            self._open(given, reading._replace(csv=CsvOptions()))
        except TabwmError:
            if reading.csv == CsvOptions():
                raise
            self._open(given, reading)

    def _open(self, given: Any, reading: ReadOptions) -> None:
        with ExitStack() as resources:
            self._places = resources.enter_context(places_in(given, reading, is_suspect=False))
            self._tables = tables_of(self._places)
            if self._places.faults or not self._tables:
                raise self._places.nothing_to_search()
            source = resources.enter_context(self._tables[0].place.open())
            source.require_unambiguous()
            self._opened = {0: source}
            self._resources.push(resources.pop_all())

    def like(self, suspect: Source, name: str, is_needed_again: bool) -> Source:
        """The table with most of the suspect's columns; among equals, its namesake or a pool."""
        names = [column.name for column in suspect.columns]
        fits = [
            (len(pair_names(t.names, names)), t.place.name == name, t.is_pool) for t in self._tables
        ]
        if (at := fits.index(max(fits))) not in self._opened:
            self._opened[at] = self._resources.enter_context(self._tables[at].place.open())
        if is_needed_again and self._opened[at].one_pass:
            self._opened[at] = rereadable_copy(self._opened[at], self._on, self._places)
        return self._opened[at]


def tally_every_table(source: Any, plans: Sequence[Plan], reading: ReadOptions) -> Tally:
    """One tally of all the tables in a source. Columns with the same name add up."""
    counted = Tally()
    with places_in(source, reading) as places:
        places.require_tables()
        for place in places.found:
            with (
                places.recording_errors(place.name) if place.name else nullcontext(),
                place.open() as table,
            ):
                if table.one_pass and plans[1:]:
                    table = rereadable_copy(table, [c.name for c in table.columns], places)
                for plan in plans or (None,):
                    counted += scheme_of(plan).tally(table, plan)
        if places.faults:
            raise TabwmError(places.faults[0])
    unsearched = [Hint(text, "unsearched") for text in places.unsearched[:1]]
    hints = places.cut_short_warnings() + places.hints
    if any(place.is_doubtful for place in places.found):
        hints.append("a tally counts only the cells of tables; to search other text, give the file")
    return sum_tallies([counted], [*map(Hint, hints), *unsearched])


class Extent(NamedTuple):
    """The tables that can be read in a leak, and the number of its other texts."""

    tables: int
    # None for a stream or a query, whose rows were not counted.
    rows: int | None
    columns: list[str]
    texts: int


def extent_of(source: Location, reading: ReadOptions) -> Extent:
    rows = []
    names: dict[str, None] = {}
    with places_in(source, reading) as places:
        for place in (place for place in places.found if not place.is_doubtful):
            with places.recording_errors(place.name), place.open() as table:
                rows.append(table.count_rows())
                names |= dict.fromkeys(c.parent or c.name for c in table.columns)
        texts = sum(not text.is_a_table for text in places.texts)
    return Extent(len(rows), sum(rows), list(names), texts)


def rereadable_copy(source: Source, on: list[str], places: FoundPlaces) -> Source:
    """A temporary copy of a table that can be read only once: its numbers, and the columns `on`."""
    keys, _ = NameIndex(source.columns).spelled_here(on)
    names = {*source.testable(), *text_columns(source).numbers, *keys}
    return places.new_spool().add_all(source, names, keys)
