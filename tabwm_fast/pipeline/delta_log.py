"""Which files a Delta table's log lists. `deltalake` reads any log, and we only a simple one."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from importlib.util import find_spec
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.errors import DamagedError, TabwmError
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.storage.input import Input, content_of
from tabwm_fast.storage.location import Location

_COMMIT = re.compile(r"_delta_log/(\d+)\.json")
_CHECKPOINT = re.compile(r"_delta_log/(\d+)\.checkpoint\.parquet")
_ANY_VERSION = re.compile(r"_delta_log/(\d+)\.(?:json|checkpoint\..*)")
_MAPPING = "delta.columnMapping.mode"
# With these, the log's files alone may not say which files are the table.
_CATALOG_FEATURE = re.compile(r"catalog(?:Managed|Owned)")
# A log's files, by their names below the table's folder.
Log = Mapping[str, Location]


class Snapshot(NamedTuple):
    # Below the table's folder, or absolute.
    paths: set[str]
    # The files name their columns col-<uuid>, and only the log has the names that were marked.
    maps_columns: bool


class _NotSimpleError(DamagedError):
    def __init__(self, feature: str) -> None:
        super().__init__(
            f"{feature}, which only the package deltalake reads; pip install deltalake, or name"
            " the files with a glob, such as '**/*.parquet', to take them all"
        )


def _versions(log: Log, pattern: re.Pattern[str]) -> dict[int, Location]:
    return {int(found[1]): file for name, file in log.items() if (found := pattern.fullmatch(name))}


def _commits(log: Log) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last checkpoint that is one file, and of each commit after it."""
    commits, checkpoints = _versions(log, _COMMIT), _versions(log, _CHECKPOINT)
    start, last = max(checkpoints, default=-1), max(_versions(log, _ANY_VERSION), default=-1)
    if sum(version > start for version in commits) != last - start:
        raise _NotSimpleError("it lacks some commits, or needs a multi-part or V2 checkpoint")
    if checkpoints:
        with closing(Input(checkpoints[start])) as file:
            wanted = ["add.path", "sidecar.path", "metaData.configuration", "protocol"]
            yield pq.ParquetFile(file.file).read(wanted).to_pylist()
    for version in range(start + 1, last + 1):
        lines = content_of(commits[version]).splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _read_simple_log(log: Log) -> Snapshot | None:
    paths: set[str] = set()
    settings, has_actions = {}, False
    for actions in _commits(log):
        # A commit that only deletes some rows removes a file and adds it again.
        removed, added = (
            {unquote(action[verb]["path"]) for action in actions if action.get(verb)}
            for verb in ("remove", "add")
        )
        paths -= removed
        paths |= added
        has_actions |= any(actions)
        for action in actions:
            if action.get("sidecar"):
                raise _NotSimpleError("it has a V2 checkpoint with sidecar files")
            if _CATALOG_FEATURE.search(str(action.get("protocol"))):
                raise _NotSimpleError("a catalog manages its commits")
            if action.get("metaData"):
                settings = dict(action["metaData"].get("configuration") or ())
    return Snapshot(paths, settings.get(_MAPPING, "none") != "none") if has_actions else None


@contextmanager
def _on_disk(folder: Location, log: Log) -> Iterator[str]:
    """deltalake cannot use our filesystem, so it gets a copy of a log that lies in a store."""
    if path := folder.on_disk:
        yield path
        return
    with temporary_folder() as copy:
        for name, file in log.items():
            os.makedirs(os.path.dirname(path := os.path.join(copy, name)), exist_ok=True)
            with open(path, "xb") as saved:
                saved.write(content_of(file))
        yield copy


@contextmanager
def asking_deltalake() -> Iterator[Any]:
    """Gives its class for a table."""
    from deltalake import DeltaTable

    try:
        yield DeltaTable
    except (TabwmError, MemoryError):
        raise
    except Exception as error:  # Its errors have no base of their own.
        raise DamagedError(
            f"deltalake says: {' '.join(str(error).split())[:200]}; name the files with a glob,"
            " such as '**/*.parquet', to take them all"
        ) from None


def _read_with_deltalake(folder: Location, log: Log) -> Snapshot:
    with _on_disk(folder, log) as path, asking_deltalake() as delta_table:
        table = delta_table(path)
        paths = pa.table(table.get_add_actions()).column("path").to_pylist()
        mapping = table.metadata().configuration.get(_MAPPING, "none")
    return Snapshot(set(map(unquote, paths)), mapping != "none")


def has_deltalake() -> bool:
    return find_spec("deltalake") is not None


def read_snapshot(folder: Location, log: Log) -> Snapshot | None:
    """None if the log says nothing of any file."""
    if not has_deltalake():
        return _read_simple_log(log)
    if not folder.on_disk:  # A simple log need not be fetched whole.
        try:
            return _read_simple_log(log)
        except _NotSimpleError:
            return _read_with_deltalake(folder, log)
    try:
        return _read_with_deltalake(folder, log)
    except DamagedError as refusal:
        # It also refuses features that have no bearing on which files are the table.
        try:
            return _read_simple_log(log)
        except _NotSimpleError:
            raise refusal from None
