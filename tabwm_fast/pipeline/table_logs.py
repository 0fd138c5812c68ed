"""Folders in which a log says which files are the table: Delta, Iceberg, Hudi, Spark's streams."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

import pyarrow as pa

from tabwm_fast.errors import DamagedError, TabwmError, listed
from tabwm_fast.formats.compression import packing_of, reader_of
from tabwm_fast.pipeline.delta_log import Log, Snapshot, read_snapshot
from tabwm_fast.storage.folders import Entry
from tabwm_fast.storage.input import content_of
from tabwm_fast.storage.location import Location, explained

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
class Logs:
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
    read = reader_of(pa.BufferReader(content), packing_of(content))
    return b"".join(iter(lambda: read(1 << 20), b""))


def _committed_in_stream(log: Log) -> set[str]:
    batches = (file for name, file in log.items() if re.search(r"/\d+(\.compact)?$", name))
    lines = (line for file in batches for line in _unpacked(file).splitlines())
    return {unquote(json.loads(line)["path"]) for line in lines if line.startswith(b"{")}


def _all_live_in_iceberg(log: Log, names: Sequence[str]) -> bool:
    """Its lists of files are Avro. The JSON says only how many there are."""
    latest = max(log, key=lambda name: [int(n) for n in re.findall(r"/v?(\d+)[^/]*$", name)])
    metadata = json.loads(_unpacked(log[latest]))
    for snapshot in metadata.get("snapshots", ()):
        if snapshot["snapshot-id"] == metadata.get("current-snapshot-id"):
            stated = snapshot.get("summary", {}).get("total-data-files")
            return stated is None or int(stated) == sum(n.endswith(".parquet") for n in names)
    return True


def _all_live_in_hudi(log: Log, names: Sequence[str]) -> bool:
    """A file group may have several versions, or have been replaced by another group."""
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
    """None if every file counts."""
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


def _log_files(entries: Iterable[Entry]) -> dict[tuple[str, str], dict[str, Location]]:
    logs: dict[tuple[str, str], dict[str, Location]] = {}
    for entry in entries:
        if found := _ANY_LOG.fullmatch(entry.name):
            kind = next(kind for kind, log in zip(_LOGS, found.groups()[1:], strict=True) if log)
            folder = found[1] or ""
            logs.setdefault((folder, kind), {})[entry.name.removeprefix(folder)] = entry.location
    return logs


def read_logs(
    root: Location,
    everything: Sequence[Entry],
    visible: Sequence[Entry],
    is_listed_whole: Callable[[str], bool],
) -> Logs:
    """`visible` are the files that engines do not pass over. A glob may list a folder in part."""
    heads = (entry.name for entry in everything if f"/{entry.name}".endswith("/.git/HEAD"))
    logs = Logs(repositories=[head.removesuffix("/HEAD") for head in heads])
    unlisted: set[str] = set()
    for (folder, kind), log in _log_files(everything).items():
        logs.tables.append((folder, kind))
        logs.own_files.update(folder + name for name in log)
        names = [e.name.removeprefix(folder) for e in visible if e.name.startswith(folder)]
        if kind == ICEBERG:
            logs.own_files.update(folder + n for n in names if _ICEBERG_OWN_FILE.fullmatch(n))
        location = root.child(folder.rstrip("/")) if folder else root
        with explained(f"cannot read the log of {location.shown}, {kind} table"):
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
