"""Many files that make one table."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from tabwm_fast.datasets.columns import merged_columns
from tabwm_fast.datasets.listing import Listing
from tabwm_fast.datasets.opening import open_file
from tabwm_fast.errors import listed
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import SILENT, Job, Result, Share
from tabwm_fast.model.profile import Profile, merge_profiles, spread
from tabwm_fast.model.rows import Rows, RowSampler
from tabwm_fast.model.source import Column, Source, TallyMaker
from tabwm_fast.model.tally import Tally, total
from tabwm_fast.storage.folders import Entry

_LEAST_SAMPLE = 1024
_MOST_SAMPLED_FILES = 32


def _widened(rows: Rows, own: list[str], names: list[str]) -> Rows:
    """With nulls for the columns that a file lacks."""
    if own == names:
        return rows
    values = np.full((len(names), rows.values.shape[1]), np.nan)
    values[np.isin(names, own)] = rows.values
    return rows._replace(values=values)


class Dataset(Source):
    def __init__(self, listing: Listing, job: Job, csv: CsvOptions) -> None:
        self.listing, self.job, self.csv = listing, job, csv

    def map_files(
        self, work: Callable[[Entry, TableFile], Result], quick: bool = False
    ) -> Iterator[Result]:
        """Work on the files side by side. A `quick` look at each counts as no progress."""
        tables, progress = self.listing.tables, SILENT if quick else self.job.progress
        progress.expect(sum(entry.size for entry in tables))

        def run(entry: Entry) -> Result:
            share = Share(progress, entry.size)
            with open_file(entry.location, self.job.part(len(tables), share), self.csv) as table:
                result = work(entry, table)
            share.finish()
            return result

        return self.job.map(run, tables)

    @cached_property
    def columns(self) -> list[Column]:  # type: ignore[override]
        each = self.map_files(lambda _, table: table.columns, quick=True)
        return merged_columns(self.listing.tables, each)

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        tables = self.listing.tables
        stored = sum(entry.size for entry in tables)
        sampled = {tables[number].name for number in spread(len(tables), _MOST_SAMPLED_FILES)}
        sampled_bytes = sum(entry.size for entry in tables if entry.name in sampled)

        def share(of: int, entry: Entry, among: int) -> int:
            return min(of, max(_LEAST_SAMPLE, 2 * of * entry.size // max(among, 1)))

        uneven = {column.name for column in self.columns if column.gap}
        fractional = {c.name for c in self.columns if c.number and c.number.has_fractions}

        def held(wanted: Collection[str], table: TableFile) -> list[str]:
            own = {
                c.name
                for c in table.columns
                if c.number and (c.number.has_fractions or c.name not in fractional)
            }
            return [name for name in wanted if name not in uneven or name in own]

        def profile(entry: Entry, table: TableFile) -> tuple[dict[str, Profile], Rows | None]:
            table.refuse_doubt()
            asked = held(names, table), share(size, entry, stored), whole
            if not sampler or entry.name not in sampled:
                return table.profile(*asked), None
            own = RowSampler(held(sampler.names, table), share(sampler.size, entry, sampled_bytes))
            return table.profile(*asked, own), _widened(own.rows(), own.names, sampler.names)

        def pieces() -> Iterator[tuple[str, Profile]]:
            for profiles, rows in self.map_files(profile):
                if sampler and rows:
                    sampler.add_part(rows._replace(total=rows.total * stored // sampled_bytes))
                yield from profiles.items()

        return merge_profiles(names, pieces(), size)

    def tally(self, count: TallyMaker) -> Tally:
        unread = [entry.name for entry, _ in self.listing.others if entry.size]
        notes = {
            "they are not Parquet, Arrow IPC or CSV tables": unread,
            "the table's log does not list them (a glob would search them)": self.listing.dead,
        }
        hints = [
            f"not read, because {why}: {listed(names)}" for why, names in notes.items() if names
        ]
        return total(self.map_files(lambda _, table: table.tally(count)), hints)
