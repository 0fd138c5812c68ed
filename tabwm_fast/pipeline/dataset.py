"""Many files that make one table."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import texts_of
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import SILENT, Job, Result, Share
from tabwm_fast.model.rows import Rows, RowSampler
from tabwm_fast.model.sampling import Profile, is_thin, merge_profiles, spread, with_outlined_rows
from tabwm_fast.model.source import Column, Source, TallyMaker
from tabwm_fast.model.tally import Tally, total
from tabwm_fast.pipeline.columns import merged_columns, partition_keys
from tabwm_fast.pipeline.listing import Listing
from tabwm_fast.pipeline.opening import open_file
from tabwm_fast.pipeline.parts import FAULTS, Part, Run, Shelf, runs_of

_LEAST_SAMPLE = 1024
_MOST_SAMPLED_PARTS = 32


def _widened(rows: Rows, own: list[str], names: list[str]) -> Rows:
    """With nulls for the columns that a file lacks."""
    if own == names:
        return rows
    values = np.full((len(names), rows.values.shape[1]), np.nan)
    values[np.isin(names, own)] = rows.values
    return rows._replace(values=values)


class Dataset(Source):
    """Close it, since it keeps some of its files open."""

    def __init__(self, listing: Listing, job: Job, csv: CsvOptions) -> None:
        self.listing, self.job, self.csv = listing, job, csv
        self._shelf = Shelf(csv)
        self._runs = runs_of(listing.tables, self._shelf)
        self.close = self._shelf.close

    def map_parts(
        self, work: Callable[[Part, Job], Result], quick: bool = False
    ) -> Iterator[Result]:
        """Work on the parts side by side. A `quick` look at each counts as no progress."""
        progress = SILENT if quick else self.job.progress
        progress.expect(sum(run.size for run in self._runs))

        def work_on(part: Part) -> list[Result]:
            share = Share(progress, part.size)
            job = self.job.part(len(self._runs), share)
            try:
                results = [work(part, job)]
            except FAULTS:
                if len(part.entries) == 1:
                    raise
                results = [work(single, job) for single in part.singly()]
            share.finish()
            return results

        def work_through(run: Run) -> list[Result]:
            return [result for part in run.parts(self.job) for result in work_on(part)]

        return chain.from_iterable(self.job.map(work_through, self._runs))

    @cached_property
    def _looked_at(self) -> list[tuple[Part, TabwmError | None]]:
        """Each part, with its columns known, and the doubt about it."""

        def look(part: Part, job: Job) -> tuple[Part, TabwmError | None]:
            try:
                with part.opened(job, whole=False) as table:
                    table.refuse_doubt()
            except TabwmError as doubt:
                if part.columns is None:
                    raise
                return part, doubt.with_traceback(None)
            return part, None

        return list(self.map_parts(look, quick=True))

    def layouts(self) -> dict[tuple[Column, ...], str]:
        """Each set of columns that occurs, with the first file to have it."""
        layouts: dict[tuple[Column, ...], str] = {}
        for part, _ in self._looked_at:
            layouts.setdefault(part.columns or (), part.entries[0].name)
        return layouts

    @cached_property
    def columns(self) -> list[Column]:  # type: ignore[override]
        return merged_columns(self.listing.tables, self.layouts())

    def refuse_doubt(self) -> None:
        if doubt := next((doubt for _, doubt in self._looked_at if doubt), None):
            raise doubt

    def _sampled(self, most: int) -> dict[str, int]:
        """The sizes of some parts from all over the dataset's bytes, by their files' names."""
        parts = [part for part, _ in self._looked_at]
        if len(parts) > most:
            ends = np.cumsum([part.size for part in parts])
            parts = [parts[i] for i in ends.searchsorted(spread(int(ends[-1]), most), "right")]
        return {entry.name: entry.size for part in parts for entry in part.entries}

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        sampled = self._sampled(_MOST_SAMPLED_PARTS)
        stored, sampled_bytes = sum(run.size for run in self._runs), sum(sampled.values())
        uneven = {column.name for column in self.columns if column.gap}
        fractional = {c.name for c in self.columns if c.number and c.number.has_fractions}

        def held(wanted: Collection[str], table: TableFile) -> list[str]:
            own = {
                c.name
                for c in table.columns
                if c.number and (c.number.has_fractions or c.name not in fractional)
            }
            return [name for name in wanted if name not in uneven or name in own]

        def survey(part: Part, job: Job) -> tuple[dict[str, Profile], Rows | None]:
            def share(of: int) -> int:
                return min(of, max(_LEAST_SAMPLE, 2 * of * part.size // max(sampled_bytes, 1)))

            with part.opened(job, whole=False) as table:
                wanted, table.may_skim = held(names, table), self.may_skim
                if part.entries[0].name not in sampled:
                    outlined = table.outline([name for name in wanted if name not in in_full])
                    rest = [name for name in wanted if name not in outlined]
                    return outlined | (
                        table.profile(rest, share(size), whole) if rest else {}
                    ), None
                if not sampler:
                    return table.profile(wanted, share(size), whole), None
                own = RowSampler(held(sampler.names, table), share(sampler.size))
                profiles = table.profile(wanted, share(size), whole, own)
                return profiles, _widened(own.rows(), own.names, sampler.names)

        def pieces() -> Iterator[tuple[str, Profile]]:
            for profiles, rows in self.map_parts(survey):
                if sampler and rows:
                    sampler.add_part(rows._replace(total=rows.total * stored // sampled_bytes))
                yield from profiles.items()

        # These are sampled in every part. For the others, a stated range will do in most parts.
        in_full = uneven
        profiles = merge_profiles(names, pieces(), size)
        if thin := {n for n, found in profiles.items() if found.outlined and is_thin(found)}:
            names, in_full, sampler = thin, thin, None
            profiles |= merge_profiles(names, pieces(), size)
        return {name: with_outlined_rows(found) for name, found in profiles.items()}

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """The head is that of the first file with each set of columns."""
        firsts = set(self.layouts().values())
        progress = SILENT if head_only else self.job.progress
        progress.expect(sum(run.size for run in self._runs))
        for entry in self.listing.tables:
            if head_only and entry.name not in firsts:
                continue
            with open_file(entry.location, self.job.part(1), self.csv) as table:
                own = {column.name for column in table.columns}
                keys = partition_keys(entry).items()
                constants = {name: key for name, key in keys if name in names and name not in own}
                for batch in table.rows(names, head_only, verbatim):
                    for name, key in constants.items():
                        batch = batch.append_column(name, texts_of([key] * len(batch)))
                    yield batch
            progress.advance(entry.size)

    def count_rows(self) -> int:
        def count(part: Part, job: Job) -> int:
            with part.opened(job, whole=False) as table:
                return table.count_rows()

        return sum(self.map_parts(count, quick=True))

    def hints(self) -> list[str]:
        unread = [entry.name for entry, _ in self.listing.others if entry.size]
        return [f"not read, because they are not tables: {listed(unread)}"] if unread else []

    def tally(self, count: TallyMaker) -> Tally:
        def tally(part: Part, job: Job) -> Tally:
            with part.opened(job, whole=True) as table:
                return table.tally(count)

        return total(self.map_parts(tally), self.hints())
