"""Folders in which a log says which files are the table: Delta, Iceberg, Hudi, Spark's streams.

The package `deltalake` reads any Delta log. Without it, only a simple one is read.
"""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.errors import DamagedError, TabwmError, listed
from tabwm_fast.formats.compression import compression_of, reader_of
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.input import InputFile, content_of
from tabwm_fast.storage.location import Location, explain_errors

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
        with closing(InputFile(checkpoints[start])) as file:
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
def deltalake_errors() -> Iterator[Any]:
    """Yields deltalake's `DeltaTable`, and turns that package's errors into ours."""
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
    with _on_disk(folder, log) as path, deltalake_errors() as delta_table:
        table = delta_table(path)
        paths = pa.table(table.get_add_actions()).column("path").to_pylist()
        mapping = table.metadata().configuration.get(_MAPPING, "none")
    return Snapshot(set(map(unquote, paths)), mapping != "none")


def has_deltalake() -> bool:
    return find_spec("deltalake") is not None


def read_snapshot(folder: Location, log: Log) -> Snapshot | None:
    """The files of a Delta table's latest version. None if the log says nothing of any file."""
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


DELTA, HUDI, ICEBERG, STREAM = "a Delta", "a Hudi", "an Iceberg", "a Spark streaming"
# For each kind of table, the names of its log's files below the table's folder.
_LOGS = {
    DELTA: r"_delta_log/.+",
    HUDI: r"\.hoodie/.+",
    ICEBERG: r"metadata/[^/]*\.metadata\.json[^/]*",
    STREAM: r"_spark_metadata/.+",
}
_ANY_LOG = re.compile("(.*/)?(?:" + "|".join(f"({log})" for log in _LOGS.values()) + ")", re.DOTALL)
_HUDI_FILE = re.compile(r"((?:.*/)?(.+))_[\d-]+_\d+\.parquet")
_WRITTEN_BY_AN_ENGINE = re.compile(r"(?:^|/)(?:part-[^/]*|deletion_vector_[^/]*)$|\.parquet$")
_ICEBERG_OWN_FILE = re.compile(r"metadata/[^/]*\.(?:avro|stats|puffin|text|metadata\.json[^/]*)")


@dataclass
class TableLogs:
    """What the logs under a root say. Files and folders are named below that root."""

    # Each table's folder, with its last slash, and its kind.
    tables: list[tuple[str, str]] = field(default_factory=list)
    own_files: set[str] = field(default_factory=set)
    # Files in a table's folder that its log does not list.
    unlisted: list[str] = field(default_factory=list)
    # Files that a log lists and its folder lacks, as the log spells them.
    missing: list[str] = field(default_factory=list)
    # The Delta tables with column mapping, and whether each has all its files in its folder.
    mapped: dict[str, bool] = field(default_factory=dict)
    # Each .git folder, whose history may hold tables that were deleted.
    repositories: list[str] = field(default_factory=list)

    def outdated(self) -> list[str]:
        """The unlisted files that the table's engine wrote, and then removed or never committed."""
        return [name for name in self.unlisted if _WRITTEN_BY_AN_ENGINE.search(name)]

    def hints(self) -> list[str]:
        notes = {
            "they hold Git's history (check out a version to search it)": self.repositories,
            "the table's log does not list them (a glob would search them)": self.outdated(),
        }
        return [
            f"not read, because {why}: {listed(names)}" for why, names in notes.items() if names
        ]


def _unpacked(file: Location) -> bytes:
    content = content_of(file)
    read = reader_of(pa.BufferReader(content), compression_of(content))
    return b"".join(iter(lambda: read(1 << 20), b""))


def _committed_in_stream(log: Log) -> set[str]:
    batches = (file for name, file in log.items() if re.search(r"/\d+(\.compact)?$", name))
    lines = (line for file in batches for line in _unpacked(file).splitlines())
    return {unquote(json.loads(line)["path"]) for line in lines if line.startswith(b"{")}


def _all_live_in_iceberg(log: Log, names: Sequence[str]) -> bool:
    """Whether every file is current. Its file lists are Avro, so we compare the JSON's count."""
    latest = max(log, key=lambda name: [int(n) for n in re.findall(r"/v?(\d+)[^/]*$", name)])
    metadata = json.loads(_unpacked(log[latest]))
    for snapshot in metadata.get("snapshots", ()):
        if snapshot["snapshot-id"] == metadata.get("current-snapshot-id"):
            stated = snapshot.get("summary", {}).get("total-data-files")
            return stated is None or int(stated) == sum(n.endswith(".parquet") for n in names)
    return True


def _all_live_in_hudi(log: Log, names: Sequence[str]) -> bool:
    """Whether every file is current: no file group has two versions, or has been replaced."""
    files = [found for name in names if (found := _HUDI_FILE.fullmatch(name))]
    if len({found[1] for found in files}) < len(files):
        return False
    present = {found[2] for found in files}
    for file in (file for name, file in log.items() if name.endswith(".replacecommit")):
        if not (content := content_of(file)).lstrip().startswith(b"{"):
            return False  # From Hudi 1.0 on it is Avro.
        replaced = json.loads(content).get("partitionToReplaceFileIds") or {}
        if any(present.intersection(groups) for groups in replaced.values()):
            return False
    return True


def _located(paths: Iterable[str], names: Sequence[str]) -> dict[str, str | None]:
    """The file that each path means. A log may give one in full, from before the folder moved."""
    present = set(names)

    def name_of(path: str) -> str | None:
        parts = path.split("/")
        endings = ("/".join(parts[start:]) for start in range(len(parts)))
        return next((ending for ending in endings if ending in present), None)

    return {path: name_of(path) for path in paths}


def _listed_paths(kind: str, folder: Location, log: Log, names: Sequence[str]) -> Snapshot | None:
    """The files that a log says are the table. None if every file in the folder is."""
    if kind == STREAM:
        return Snapshot(_committed_in_stream(log), False)
    if kind == DELTA:
        # A glob may have caught only the checkpoints.
        return read_snapshot(folder, log) if any(name.endswith(".json") for name in log) else None
    if not (_all_live_in_hudi if kind == HUDI else _all_live_in_iceberg)(log, names):
        raise TabwmError(
            f"{folder.shown} is {kind} table that may still hold files of its earlier versions."
            " Read it with its engine and pass the data frame, or name the files with a glob,"
            " such as '**/*.parquet', to take them all"
        )
    return None


def _log_files(entries: Iterable[FileEntry]) -> dict[tuple[str, str], dict[str, Location]]:
    logs: dict[tuple[str, str], dict[str, Location]] = {}
    for entry in entries:
        if found := _ANY_LOG.fullmatch(entry.name):
            kind = next(kind for kind, log in zip(_LOGS, found.groups()[1:], strict=True) if log)
            folder = found[1] or ""
            logs.setdefault((folder, kind), {})[entry.name.removeprefix(folder)] = entry.location
    return logs


def read_logs(
    root: Location,
    everything: Sequence[FileEntry],
    visible: Sequence[FileEntry],
    is_listed_whole: Callable[[str], bool],
) -> TableLogs:
    """`visible` are the files that engines do not pass over. A glob may list a folder in part."""
    heads = (entry.name for entry in everything if f"/{entry.name}".endswith("/.git/HEAD"))
    logs = TableLogs(repositories=[head.removesuffix("/HEAD") for head in heads])
    unlisted: set[str] = set()
    for (folder, kind), log in _log_files(everything).items():
        logs.tables.append((folder, kind))
        logs.own_files.update(folder + name for name in log)
        names = [e.name.removeprefix(folder) for e in visible if e.name.startswith(folder)]
        if kind == ICEBERG:
            logs.own_files.update(folder + n for n in names if _ICEBERG_OWN_FILE.fullmatch(n))
        location = root.child(folder.rstrip("/")) if folder else root
        with explain_errors(f"cannot read the log of {location.shown}, {kind} table"):
            try:
                snapshot = _listed_paths(kind, location, log, names)
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
                raise DamagedError("it is damaged; name the files with a glob") from None
        if snapshot is None:
            continue
        # Delta's feed of changes holds rows of its earlier versions.
        unlisted.update(e.name for e in everything if e.name.startswith(f"{folder}_change_data/"))
        located = _located(snapshot.paths, names)
        unlisted.update(folder + name for name in set(names) - set(located.values()))
        if is_listed_whole(folder):
            logs.missing += sorted(path for path, name in located.items() if name is None)
            if snapshot.maps_columns:
                logs.mapped[folder] = all(path == name for path, name in located.items())
    logs.unlisted = sorted(unlisted)
    return logs
