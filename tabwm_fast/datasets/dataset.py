"""Many files that make one table."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from urllib.parse import unquote

from tabwm_fast.datasets.listing import Entry, Listing
from tabwm_fast.datasets.opening import open_file
from tabwm_fast.errors import listed
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import Job, Result, Share
from tabwm_fast.model.profile import Profile, merge_profiles, spread
from tabwm_fast.model.rows import Rows, RowSampler
from tabwm_fast.model.source import Column, Source, TallyMaker
from tabwm_fast.model.tally import Tally, total

_LEAST_SAMPLE = 1024
_MOST_SAMPLED_FILES = 32


def _common(first: Column, second: Column) -> Column:
    """One column as two files have it. A plan must suit the narrower type."""
    role = first.role or second.role
    if first.number == second.number:
        return first._replace(role=role)
    if first.number and second.number and first.number.is_float and second.number.is_float:
        narrower = first if first.number.float_dtype < second.number.float_dtype else second
        return narrower._replace(role=role)
    if first.number is None:
        return first
    return Column(first.name, f"{first.type_name} or {second.type_name}, by file", None)


class Dataset(Source):
    def __init__(self, listing: Listing, job: Job, csv: CsvOptions) -> None:
        self.listing, self.job, self.csv = listing, job, csv

    def map_files(self, work: Callable[[Entry, TableFile], Result]) -> Iterator[Result]:
        """Work on the files side by side."""
        tables = self.listing.tables
        self.job.progress.expect(sum(entry.size for entry in tables))

        def run(entry: Entry) -> Result:
            share = Share(self.job.progress, entry.size)
            with open_file(entry.location, self.job.part(len(tables), share), self.csv) as table:
                result = work(entry, table)
            share.finish()
            return result

        return self.job.map(run, tables)

    @cached_property
    def columns(self) -> list[Column]:  # type: ignore[override]
        merged: dict[str, Column] = {}
        for number, columns in enumerate(self.map_files(lambda _, table: table.columns)):
            own = {column.name: column for column in columns}
            for name in merged | own:
                absent = Column(name, "absent from some files", None)
                column = own.get(name, absent)
                merged[name] = _common(merged.get(name, absent), column) if number else column
        for entry in self.listing.tables:
            for folder in entry.name.split("/")[:-1]:
                if "=" in folder:
                    name = unquote(folder.split("=")[0])
                    column = merged.get(name, Column(name, "partition key", None))
                    merged[name] = column._replace(role="partition")
        return list(merged.values())

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        tables = self.listing.tables
        stored = sum(entry.size for entry in tables)
        sampled = {tables[number].name for number in spread(len(tables), _MOST_SAMPLED_FILES)}
        sampled_bytes = sum(entry.size for entry in tables if entry.name in sampled)

        def share(of: int, entry: Entry, among: int) -> int:
            return min(of, max(_LEAST_SAMPLE, 2 * of * entry.size // max(among, 1)))

        def profile(entry: Entry, table: TableFile) -> tuple[dict[str, Profile], Rows | None]:
            own = None
            if sampler and entry.name in sampled:
                own = RowSampler(sampler.names, share(sampler.size, entry, sampled_bytes))
            profiles = table.profile(names, share(size, entry, stored), whole, own)
            return profiles, own.rows() if own else None

        def pieces() -> Iterator[tuple[str, Profile]]:
            for profiles, rows in self.map_files(profile):
                if sampler and rows:
                    sampler.add_part(rows._replace(total=rows.total * stored // sampled_bytes))
                yield from profiles.items()

        return merge_profiles(names, pieces(), size)

    def tally(self, count: TallyMaker) -> Tally:
        unread = [entry.name for entry in self.listing.others if entry.size]
        hints = [f"not read, because they are not tables: {listed(unread)}"] if unread else []
        return total(self.map_files(lambda _, table: table.tally(count)), hints)
