"""Spark data frames. The executors do the work; the driver gets one sample or one tally."""

import pickle
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import to_arrow_type

from tabwm_fast.arrow.batches import StreamSource
from tabwm_fast.arrow.cells import number_type
from tabwm_fast.arrow.columns import with_leaves
from tabwm_fast.engines.base import PREVIEW_ROWS, Engine
from tabwm_fast.job import Job
from tabwm_fast.model.sampling import Profile, RowSample, RowSampler, merge_profiles
from tabwm_fast.model.source import Column, Source, TallyMaker, parent_positions
from tabwm_fast.model.tally import Tally, sum_tallies
from tabwm_fast.schemes.bins.marking import Marking, mark_or_warn
from tabwm_fast.schemes.marker import Marker, bind_columns

Summary = TypeVar("Summary")
Batches = Iterator[pa.RecordBatch]
Survey = tuple[dict[str, Profile], RowSample]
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


def _columns(fields: list[types.StructField]) -> list[Column]:
    kinds = [_arrow_type(field.dataType) for field in fields]
    columns = [
        Column(
            field.name, field.dataType.simpleString(), None if kind is None else number_type(kind)
        )
        for field, kind in zip(fields, kinds, strict=True)
    ]
    return with_leaves(columns, kinds)


def _marking(how: Marking) -> Callable[[pa.Array], pa.Array]:
    def mark(array: pa.Array) -> pa.Array:
        return mark_or_warn(array, how, 1)

    return mark


class SparkFrame(Engine):
    def __init__(self, frame: Any, job: Job) -> None:
        self.job, self.columns = job, _columns(frame.schema.fields)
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
        numeric = {f"c{i}" for i, c in enumerate(self.columns) if c.number or c.parent}
        chosen = {own: name for own, name in self._holding(names).items() if own in numeric}
        if not chosen:
            return merge(iter(()))

        def of_partition(batches: Batches) -> Batches:
            batches = (batch.rename_columns(list(chosen.values())) for batch in batches)
            if (first := next(batches, None)) is not None:
                yield _packed(summarise(StreamSource(first.schema, chain([first], batches), Job())))

        def merged(batches: Batches) -> Batches:
            yield _packed(
                merge(pickle.loads(cell.as_py()) for b in batches for cell in b.column(0))
            )

        summaries = self._frame.select(*chosen).mapInArrow(of_partition, _SUMMARY)
        for tasks in _MERGING_TASKS:
            summaries = summaries.repartition(tasks).mapInArrow(merged, _SUMMARY)
        return merge(pickle.loads(row.summary) for row in summaries.collect())

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        names, sampled = list(names), sampler.names if sampler else []

        def survey(partition: Source) -> Survey:
            own = RowSampler(sampled)
            return partition.profile(names, size, whole, own), own.rows()

        def merge(parts: Iterator[Survey]) -> Survey:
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
        """These come to the driver, a partition at a time."""
        chosen = self._holding(names)
        frame = self._frame.select(*chosen)
        frame = frame.limit(PREVIEW_ROWS) if head_only else frame
        packed = frame.mapInArrow(lambda batches: map(_packed, batches), _SUMMARY)
        for row in packed.toLocalIterator() if chosen else ():
            yield pickle.loads(row.summary).rename_columns(list(chosen.values()))

    def tally(self, count: TallyMaker) -> Tally:
        names = {column.name for column in self.columns}
        return self._summarise(names, lambda partition: partition.tally(count), sum_tallies)

    def marked(self, marker: Marker, inplace: bool) -> Any:
        rules = bind_columns(marker, self.columns)
        names = [column.name for column in self.columns if not column.is_inner]
        if not hasattr(functions, "arrow_udf"):
            return self._marked_whole(marker, names)
        columns = []
        for position, field in enumerate(self._frame.schema.fields):
            column = functions.col(field.name)
            if position in rules:
                marked = functions.arrow_udf(_marking(rules[position]), field.dataType)(column)
                # A function's result may be null, unless something that cannot be stands behind it.
                marked = marked if field.nullable else functions.coalesce(marked, column)
                column = marked.alias(field.name, metadata=field.metadata)
            columns.append(column)
        return self._frame.select(*columns).toDF(*names)

    def _marked_whole(self, marker: Marker, names: list[str]) -> Any:
        """Spark 4.0 has no function on Arrow arrays, so every column goes to Python and back."""

        def mark(batches: Batches) -> Batches:
            for batch in batches:
                yield marker(batch.rename_columns(names)).rename_columns(batch.schema.names)

        return self._frame.mapInArrow(mark, self._frame.schema).toDF(*names)
