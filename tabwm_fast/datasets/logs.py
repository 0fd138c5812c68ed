"""Folders in which a log says which files are the table: Delta, Iceberg, Hudi, Spark's streams."""

import json
import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.errors import DamagedError, TabwmError
from tabwm_fast.formats.packing import packing_of, reader_of
from tabwm_fast.storage.folders import Entry
from tabwm_fast.storage.input import Input
from tabwm_fast.storage.location import explained

DELTA, HUDI, ICEBERG, STREAM = "a Delta", "a Hudi", "an Iceberg", "a Spark streaming"
# For each kind of table, the names of its log's files below the table's folder.
_LOGS = {
    DELTA: r"_delta_log/.+",
    HUDI: r"\.hoodie/.+",
    ICEBERG: r"metadata/[^/]*\.metadata\.json[^/]*",
    STREAM: r"_spark_metadata/.+",
}
_ANY_LOG = re.compile("(.*/)?(?:" + "|".join(f"({log})" for log in _LOGS.values()) + ")", re.DOTALL)
_DELTA_FILE = re.compile(r"_delta_log/(\d+)\.(?:json|(checkpoint)\..*(?:parquet|json))$")
_HUDI_FILE = re.compile(r"(.+)_[\d-]+_\d+\.parquet$")

# A table's folder below the root, with its last slash, and its kind; then the files of its log.
Logs = dict[tuple[str, str], list[Entry]]


def logs_among(entries: Iterable[Entry]) -> Logs:
    logs: Logs = {}
    for entry in entries:
        if found := _ANY_LOG.fullmatch(entry.name):
            kind = next(kind for kind, log in zip(_LOGS, found.groups()[1:], strict=True) if log)
            logs.setdefault((found[1] or "", kind), []).append(entry)
    return logs


def _content(entry: Entry) -> bytes:
    with closing(Input(entry.location)) as file:
        content = file.read(0, file.size).tobytes()
    read = reader_of(pa.BufferReader(content), packing_of(content))
    return b"".join(iter(lambda: read(1 << 20), b""))


def _actions(entry: Entry) -> list[dict[str, Any]]:
    if not entry.name.endswith(".parquet"):
        return [json.loads(line) for line in _content(entry).splitlines() if line.startswith(b"{")]
    with closing(Input(entry.location)) as file:
        table = pq.ParquetFile(file.file).read(["add.path", "sidecar.path"])
    return list(table.to_pylist())


def _delta_actions(log: Sequence[Entry]) -> Iterator[list[dict[str, Any]]]:
    """Commit by commit, from the last checkpoint on."""
    files = [(int(m[1]), bool(m[2]), e) for e in log if (m := _DELTA_FILE.search(e.name))]
    start = max((version for version, is_checkpoint, _ in files if is_checkpoint), default=-1)
    by_name = {posixpath.basename(entry.name): entry for entry in log}
    for version, is_checkpoint, entry in sorted(files, key=lambda file: file[0]):
        if version == start if is_checkpoint else version > start:
            yield (actions := _actions(entry))
            for sidecar in filter(None, (action.get("sidecar") for action in actions)):
                yield _actions(by_name[posixpath.basename(sidecar["path"])])


def _live_in_delta(log: Sequence[Entry], data: Sequence[Entry]) -> list[Entry]:
    if not any(entry.name.endswith(".json") for entry in log):  # A glob caught only checkpoints.
        return list(data)
    live: set[str] = set()
    has_spoken = False
    for actions in _delta_actions(log):
        # A commit that only deletes some rows removes a file and adds it again.
        removed, added = (
            {unquote(action[verb]["path"]) for action in actions if action.get(verb)}
            for verb in ("remove", "add")
        )
        live, has_spoken = live - removed | added, has_spoken or any(actions)
    return _named(live, data) if has_spoken else list(data)


def _committed_in_stream(log: Sequence[Entry], data: Sequence[Entry]) -> list[Entry]:
    batches = (entry for entry in log if re.search(r"/\d+(\.compact)?$", entry.name))
    return _named({unquote(file["path"]) for entry in batches for file in _actions(entry)}, data)


def _named(paths: Iterable[str], data: Sequence[Entry]) -> list[Entry]:
    """The log may give a path in full, from before the folder was moved."""
    ends = {"/".join(p.split("/")[start:]) for p in paths for start in range(p.count("/") + 1)}
    return [entry for entry in data if entry.name in ends]


def _all_live_in_iceberg(log: Sequence[Entry], data: Sequence[Entry]) -> bool:
    """Its lists of files are Avro. The JSON says only how many there are."""
    latest = max(log, key=lambda e: [int(n) for n in re.findall(r"/v?(\d+)[^/]*$", e.name)])
    metadata = json.loads(_content(latest))
    for snapshot in metadata.get("snapshots", ()):
        if snapshot["snapshot-id"] == metadata.get("current-snapshot-id"):
            stated = snapshot.get("summary", {}).get("total-data-files")
            return stated is None or int(stated) == sum(e.name.endswith(".parquet") for e in data)
    return True


def _all_live_in_hudi(data: Sequence[Entry]) -> bool:
    groups = [found[1] for entry in data if (found := _HUDI_FILE.match(entry.name))]
    return len(set(groups)) == len(groups)


def _live_in(kind: str, log: Sequence[Entry], data: Sequence[Entry]) -> Sequence[Entry] | None:
    if kind in (STREAM, DELTA):
        return (_committed_in_stream if kind == STREAM else _live_in_delta)(log, data)
    is_whole = _all_live_in_hudi(data) if kind == HUDI else _all_live_in_iceberg(log, data)
    return data if is_whole else None


def dead_files(logs: Logs, entries: Sequence[Entry], shown: str) -> set[str]:
    """The names of the files that their table has removed, or never committed."""
    dead = set()
    for (folder, kind), log in logs.items():
        below = (entry for entry in entries if entry.name.startswith(folder))
        data = [entry._replace(name=entry.name[len(folder) :]) for entry in below]
        with explained(f"cannot read the log of {posixpath.join(shown, folder)}"):
            try:
                live = _live_in(kind, log, data)
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
                raise DamagedError("it is damaged; name the files with a glob") from None
        if live is None:
            raise TabwmError(
                f"{posixpath.join(shown, folder)} is {kind} table that still holds files of its"
                " earlier versions. Read it with its engine and pass the data frame, or name the"
                " files with a glob, such as '**/*.parquet', to take them all"
            )
        dead |= {folder + name for name in {e.name for e in data} - {e.name for e in live}}
    return dead
