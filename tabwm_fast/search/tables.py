"""Open a source as tables. Those with the same columns may be parts of one, and are pooled too."""

import os
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import pyarrow as pa

from tabwm_fast.arrow.numbers import FromRows
from tabwm_fast.engines import engine_for
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.model.source import Column
from tabwm_fast.pipeline.places import Place, Places, place_of
from tabwm_fast.search.containers import unfold
from tabwm_fast.storage.location import Location, locate


class Access(NamedTuple):
    job: Job
    filesystem: Any
    csv: CsvOptions


def access_of(threads: int | None, filesystem: Any, csv: CsvOptions | None) -> Access:
    return Access(Job.start(threads), filesystem, CsvOptions.given(csv))


class Table(NamedTuple):
    place: Place
    names: tuple[str, ...] = ()
    # The number of tables with these columns; and whether this is all of them together.
    alike: int = 1
    is_pool: bool = False


class _Pool(FromRows):
    def __init__(self, parts: list[Place], columns: list[Column], job: Job) -> None:
        self._parts, self.columns, self.job = parts, columns, job

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        for part in self._parts[:8] if head_only else self._parts:
            with part.open() as source:
                yield from source.rows(names, head_only, verbatim)


@contextmanager
def places_in(source: Any, access: Access, is_suspect: bool = True) -> Iterator[Places]:
    with closing(Places(access.job, is_suspect)) as places:
        if isinstance(source, str | os.PathLike):
            source = locate(source, access.filesystem)
        if isinstance(source, Location):
            unfold(source, places, access.csv)
        else:
            places.add("", engine_for(source, access.job))
        yield places


def tables_of(places: Places) -> list[Table]:
    """Pools come last. A single table is not opened here: it may be a pipe."""
    if len(places.found) == 1:
        return [Table(places.found[0])]
    layouts: dict[tuple[str, ...], tuple[list[Column], list[Place]]] = {}
    for place in places.found:
        with places.tolerating(place.name), place.open() as source:
            names = tuple(column.name for column in source.columns)
            layouts.setdefault(names, (source.columns, []))[1].append(place)
    if not layouts:
        raise places.nothing_to_search("none of its tables holds numbers; check the export")
    tables, pools = [], []
    for names, (columns, parts) in layouts.items():
        tables += [Table(part, names, len(parts)) for part in parts]
        if len(parts) > 1:
            name = f"{parts[0].name or 'the dataset'} and {len(parts) - 1:,} more like it"
            pool = place_of(name, _Pool(parts, columns, places.job))
            pools.append(Table(pool, names, len(parts), is_pool=True))
    return tables + pools
