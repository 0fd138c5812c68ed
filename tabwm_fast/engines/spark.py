"""Spark data frames. The executors do the work; the driver gets one sample or one tally."""

import pickle
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import to_arrow_type

from tabwm_fast.arrow.batches import PREVIEW_ROWS, StreamSource
from tabwm_fast.arrow.columns import describe_columns
from tabwm_fast.arrow.edits import as_mask
from tabwm_fast.engines import Engine
from tabwm_fast.job import Job
from tabwm_fast.model.sampling import Profile, RowSample, RowSampler, merge_profiles
from tabwm_fast.model.source import (
    RowCounter,
    Source,
    TallyMaker,
    parent_positions,
    top_level_names,
)
from tabwm_fast.model.tally import Tally, sum_tallies
from tabwm_fast.schemes.base import BatchMarker, KeyedPlan
from tabwm_fast.schemes.marker import kept_rows, mark_arrays, mark_table

Summary = TypeVar("Summary")
Batches = Iterator[pa.RecordBatch]
Samples = tuple[dict[str, Profile], RowSample]
# Partitions' summaries are merged on the executors, by this many tasks at each stage.
_MERGING_TASKS = (8, 1)
_SUMMARY = "summary binary"


def _packed(summary: object) -> pa.RecordBatch:
    return pa.record_batch({"summary": pa.array([pickle.dumps(summary)], pa.binary())})


def _arrow_type(kind: types.DataType) -> pa.DataType | None:
    if isinstance(kind, types.NumericType | types.ArrayType | types.StructType):
        with suppress(PySparkException):  # It holds a type that Arrow lacks.
            return to_arrow_type(kind)
    return None


def _column_function(marker: BatchMarker, position: int, kind: types.DataType) -> Any:
    """A Spark function from the columns that the marker reads to one that it writes."""

    def mark(*arrays: pa.Array) -> pa.Array:
        return mark_arrays(marker, arrays)[position]

    return functions.arrow_udf(mark, kind)


def _filter_function(marker: BatchMarker) -> Any:
    def keep(*arrays: pa.Array) -> pa.Array:
        return as_mask(kept_rows(marker, arrays))

    return functions.arrow_udf(keep, types.BooleanType())


class SparkFrame(Engine):
    def __init__(self, frame: Any, job: Job) -> None:
        self.job, fields = job, frame.schema.fields
        own_types = [(field.name, field.dataType.simpleString()) for field in fields]
        self.columns = describe_columns(own_types, [_arrow_type(f.dataType) for f in fields])
        # Spark reads dots and backticks in a name as syntax.
        self._frame = frame.toDF(*(f"c{position}" for position in range(len(frame.schema))))

    def _holding(self, names: Collection[str]) -> dict[str, str]:
        return {f"c{at}": self.columns[at].name for at in parent_positions(self.columns, names)}

    def _summarise(
        self,
        names: Collection[str],
        summarise: Callable[[Source], Summary],
        merge: Callable[[Iterator[Summary]], Summary],
    ) -> Summary:
        if not (chosen := self._holding(names)):
            return merge(iter(()))

        def of_partition(batches: Batches) -> Batches:
            batches = (batch.rename_columns(list(chosen.values())) for batch in batches)
            if (first := next(batches, None)) is not None:
                yield _packed(summarise(StreamSource(first.schema, chain([first], batches), Job())))

        def merged(batches: Batches) -> Batches:
            cells = (cell for batch in batches for cell in batch.column(0))
            yield _packed(merge(pickle.loads(cell.as_py()) for cell in cells))

        summaries = self._frame.select(*chosen).mapInArrow(of_partition, _SUMMARY)
        for tasks in _MERGING_TASKS:
            summaries = summaries.repartition(tasks).mapInArrow(merged, _SUMMARY)
        return merge(pickle.loads(row.summary) for row in summaries.collect())

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        names, sampled = list(names), sampler.names if sampler else []

        def survey(partition: Source) -> Samples:
            own = RowSampler(sampled)
            return partition.profile(names, size, whole, own), own.rows()

        def merge(parts: Iterator[Samples]) -> Samples:
            merged = RowSampler(sampled)

            def pieces() -> Iterator[tuple[str, Profile]]:
                for profiles, rows in parts:
                    merged.add_part(rows)
                    yield from profiles.items()

            return merge_profiles(names, pieces(), size), merged.rows()

        profiles, rows = self._summarise({*names, *sampled}, survey, merge)
        if sampler:
            sampler.add_part(rows)
        return profiles

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Batches:
        return self._fetched(names, PREVIEW_ROWS if head_only else None)

    def first_rows(
        self, names: Collection[str], verbatim: Collection[str], wanted: int = 0
    ) -> Batches:
        return self._fetched(names, wanted or PREVIEW_ROWS)

    def _fetched(self, names: Collection[str], limit: int | None) -> Batches:
        """The rows are fetched to the driver, a partition at a time."""
        if not (chosen := self._holding(names)):
            return
        frame = self._frame.select(*chosen)
        frame = frame.limit(limit) if limit else frame
        packed = frame.mapInArrow(lambda batches: map(_packed, batches), _SUMMARY)
        for row in packed.toLocalIterator():
            yield pickle.loads(row.summary).rename_columns(list(chosen.values()))

    def tally(self, count: TallyMaker) -> Tally:
        names = {column.name for column in self.columns if column.number or column.parent}
        return self._summarise(names, lambda partition: partition.tally(count), sum_tallies)

    def tally_rows(self, names: Collection[str], count: RowCounter) -> Tally:
        return self._summarise(names, lambda rows: rows.tally_rows(names, count), sum_tallies)

    def marked(self, keyed: KeyedPlan, inplace: bool) -> Any:
        marker, schema = keyed.bind(self.columns), self._frame.schema
        names = top_level_names(self.columns)
        if not hasattr(functions, "arrow_udf"):
            # Spark 4.0 has no function on Arrow arrays, so every column goes to Python and back.
            mark = partial(mark_table, marker)
            return self._frame.mapInArrow(lambda batches: map(mark, batches), schema).toDF(*names)
        unmarked = [functions.col(field.name) for field in schema.fields]
        if marker.drops_rows:
            keep = _filter_function(marker)(*(unmarked[at] for at in marker.reads))
            return self._frame.filter(keep).toDF(*names)
        columns = list(unmarked)
        for part in marker.split():
            for position in part.writes:
                field, read = schema.fields[position], [unmarked[at] for at in part.reads]
                marked = _column_function(part, position, field.dataType)(*read)
                if not field.nullable:  # Spark takes any function's result to be nullable.
                    marked = functions.coalesce(marked, unmarked[position])
                columns[position] = marked.alias(field.name, metadata=field.metadata)
        return self._frame.select(*columns).toDF(*names)
