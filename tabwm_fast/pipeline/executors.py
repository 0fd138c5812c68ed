"""Run a task for each of a dataset's files, in other processes or on other machines."""

import pickle
import secrets
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor, Future, as_completed, wait
from contextlib import suppress
from typing import Any

import pyarrow as pa

from tabwm_fast.errors import TabwmError
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import TEMPORARY_SUFFIX, open_output

# It takes a file's name, and whether its copy may replace a file. It must be picklable.
FileTask = Callable[[str, bool], Any]
# A file's name, and what its task returned or the TabwmError that it raised.
Outcome = tuple[str, Any]


def _is_spark(executor: object) -> bool:
    return any(kind.__name__ == "SparkSession" for kind in type(executor).__mro__)


def require_executor(executor: object) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_spark(executor)):
        way = "client.get_executor()" if hasattr(executor, "get_executor") else "one of those"
        raise TabwmError(
            "executor must be a SparkSession or a concurrent.futures.Executor, not"
            f" {type(executor).__name__}; pass {way}"
        )


def run_task(packed: bytes, name: str, force: bool) -> Outcome:
    """A user's error is returned. If it were raised, it would be retried and buried in a trace."""
    task, stop_file = pickle.loads(packed)
    try:
        if stop_file.info().is_file:
            raise TabwmError("the run has been stopped")
        return name, task(name, force)
    except TabwmError as error:
        return name, type(error)(str(error), code=error.code)


def _on_spark(spark: Any, packed: bytes, files: Mapping[str, bool]) -> Iterator[Outcome]:
    """Run the tasks as a data frame, which Spark Connect also has, with a partition per file."""
    names = pa.array([name.encode(errors="surrogateescape") for name in files])
    forces = bytes(files.values())

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in (number for batch in batches for number in batch.column(0).to_pylist()):
            name = names[number].as_py().decode(errors="surrogateescape")
            outcome = pickle.dumps(run_task(packed, name, bool(forces[number])))
            yield pa.record_batch({"outcome": [outcome]})

    numbers = spark.range(0, len(files), 1, len(files))
    for row in numbers.mapInArrow(run, "outcome binary").collect():
        yield pickle.loads(row.outcome)


def _stop(futures: list[Future[Outcome]], stop_file: Location) -> None:
    """Nothing may be written after the caller has heard of a failure and cleaned up.

    Dask reports a task as cancelled while it still runs. So all are waited for, and those that
    have not begun are told by a file to do nothing.
    """
    if all(future.done() for future in futures):
        return
    try:
        with suppress(TabwmError), open_output(stop_file, force=True, alone=False):
            pass
        # `wait` would never hear of one that was cancelled without being taken from its queue.
        while pending := [future for future in futures if not future.done()]:
            wait(pending, timeout=1)
    finally:
        with suppress(OSError):
            stop_file.filesystem.delete_file(stop_file.path)


def _on_pool(
    executor: Executor, packed: bytes, files: Mapping[str, bool], stop_file: Location
) -> Iterator[Outcome]:
    futures = []
    try:
        for name, force in files.items():
            futures.append(executor.submit(run_task, packed, name, force))
        for future in as_completed(futures):
            yield future.result()
    except (Exception, KeyboardInterrupt):
        # No clean-up follows these, and the cluster may have no worker left to wait for.
        futures = [future for future in futures if not future.cancel()]
        raise
    finally:
        _stop(futures, stop_file)


def run_tasks(
    executor: Any, task: FileTask, files: Mapping[str, bool], target: Location
) -> Generator[Outcome, None, None]:
    """`files` says of each name whether its copy may replace a file."""
    # Its name is new for each run, or Dask would take a second run for the first.
    stop_file = target.child(f".stop.{secrets.token_hex(8)}{TEMPORARY_SUFFIX}")
    try:
        packed = pickle.dumps((task, stop_file))
    except (pickle.PicklingError, TypeError, AttributeError):
        raise TabwmError(
            "the filesystem cannot be pickled, so tasks cannot use it; give URIs instead"
        ) from None
    try:
        if files and _is_spark(executor):
            yield from _on_spark(executor, packed, files)
        elif files:
            yield from _on_pool(executor, packed, files, stop_file)
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
        cause = next((line for line in lines[::-1] if "Error: " in line), lines[0])
        raise TabwmError(
            f"the executor failed ({type(error).__name__}: {cause[:200]}); its workers need this"
            " version of tabwm-fast. Pass resume=True to continue from the files that are done"
        ) from error
