"""Mark a dataset's files in other processes or on other machines, with a task for each file.

A task gets the marker, which holds the planned columns' green bits, and never the key.
"""

import pickle
import secrets
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import Executor, as_completed, wait
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa

from tabwm_fast.arrow.marker import Marker, rules_of
from tabwm_fast.datasets.opening import open_file
from tabwm_fast.datasets.resuming import holds_marked_copy
from tabwm_fast.datasets.writing import Output, mark_file
from tabwm_fast.errors import ExistsError, MisfitError, TabwmError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.marking.fit import Watch
from tabwm_fast.marking.report import Totals
from tabwm_fast.storage.location import Location


class Assignment(NamedTuple):
    """What all the tasks share."""

    source: Location
    target: Location
    marker: Marker
    csv: CsvOptions


class Outcome(NamedTuple):
    name: str
    result: Totals | TabwmError
    watch: Watch | None


def _is_spark(executor: object) -> bool:
    return any(kind.__name__ == "SparkSession" for kind in type(executor).__mro__)


def require_executor(executor: object) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_spark(executor)):
        way = "client.get_executor()" if hasattr(executor, "get_executor") else "one of those"
        raise TabwmError(
            "executor must be a SparkSession or a concurrent.futures.Executor, not"
            f" {type(executor).__name__}; pass {way}"
        )


def _mark(assignment: Assignment, name: str, force: bool) -> Totals:
    source, target, marker, csv = assignment
    with open_file(source.child(name), Job(), csv) as table:
        try:
            return mark_file(table, [Output(target.child(name), marker, force)], alone=False)[0]
        except ExistsError:
            # Another attempt at this task may have got there first.
            if not holds_marked_copy(target.child(name), table, marker, csv):
                raise
            return mark_file(table, [Output(target.child(name), marker, True)], alone=False)[0]


def mark_one(packed: bytes, name: str, force: bool) -> Outcome:
    """An error of the user's is returned: raised, it would be retried and buried in a trace."""
    assignment: Assignment = pickle.loads(packed)[0]
    result: Totals | TabwmError
    try:
        result = _mark(assignment, name, force)
    except TabwmError as error:
        named = f"in {name}: {error}" if isinstance(error, MisfitError) else str(error)
        result = type(error)(named)
    return Outcome(name, result, rules_of(assignment.marker).watch)


def _on_spark(spark: Any, packed: bytes, files: Mapping[str, bool]) -> Iterator[Outcome]:
    """As a data frame, which Spark Connect also has. Each partition is one file's number."""
    names, forces = (
        pa.array([name.encode(errors="surrogateescape") for name in files]),
        bytes(files.values()),
    )

    def mark(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in (number for batch in batches for number in batch.column(0).to_pylist()):
            name = names[number].as_py().decode(errors="surrogateescape")
            outcome = pickle.dumps(mark_one(packed, name, bool(forces[number])))
            yield pa.record_batch({"outcome": [outcome]})

    numbers = spark.range(0, len(files), 1, len(files))
    for row in numbers.mapInArrow(mark, "outcome binary").collect():
        yield pickle.loads(row.outcome)


def _on_pool(executor: Executor, packed: bytes, files: Mapping[str, bool]) -> Iterator[Outcome]:
    futures = []
    try:
        for name, force in files.items():
            futures.append(executor.submit(mark_one, packed, name, force))
        for future in as_completed(futures):
            yield future.result()
    finally:
        # Nothing may be written after the caller has heard of a failure and cleaned up.
        with suppress(Exception):
            wait([future for future in futures if not future.cancel()])


def mark_on(
    executor: Any, assignment: Assignment, files: Mapping[str, bool]
) -> Generator[Outcome, None, None]:
    """`files` says of each name whether its copy may replace a file."""
    try:
        # Dask would take a second run with the same arguments for the first.
        packed = pickle.dumps((assignment, secrets.token_bytes(8)))
    except (pickle.PicklingError, TypeError, AttributeError):
        raise TabwmError(
            "the filesystem cannot be pickled, so tasks cannot use it; give URIs instead"
        ) from None
    try:
        if files:
            yield from (_on_spark if _is_spark(executor) else _on_pool)(executor, packed, files)
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
        cause = next((line for line in lines[::-1] if "Error: " in line), lines[0])
        raise TabwmError(
            f"the executor failed ({type(error).__name__}: {cause[:200]}); its workers need this"
            " version of tabwm-fast. Pass resume=True to continue from the files that are done"
        ) from error
