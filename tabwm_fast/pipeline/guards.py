"""Checks before writing: refuse a source or destination where a copy would harm or mislead."""

import os
from contextlib import suppress

import pyarrow as pa
from pyarrow import fs as pafs

from tabwm_fast.errors import ExistsError, TabwmError, listed
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.opening import OTHER_SUFFIXES, SUFFIXES, suffix_of
from tabwm_fast.pipeline.ledger.lines import protected_kind
from tabwm_fast.pipeline.listing import FileKind, Listing, is_bookkeeping
from tabwm_fast.pipeline.table_logs import DELTA, HUDI, ICEBERG, STREAM
from tabwm_fast.storage.folders import list_folder
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import Location, locate, path_below
from tabwm_fast.storage.output import check_destination

_LOG_FOLDERS = {"_delta_log": DELTA, ".hoodie": HUDI, "_spark_metadata": STREAM}


def _table_format(folder: Location) -> str | None:
    # Not being allowed to look at a parent folder is no reason to stop.
    with suppress(OSError, pa.ArrowException):
        paths = [folder.child(name).path for name in (*_LOG_FOLDERS, "metadata")]
        *logs, metadata = folder.filesystem.get_file_info(paths)
        for log, kind in zip(logs, _LOG_FOLDERS.values(), strict=True):
            if log.type == pafs.FileType.Directory:
                return kind
        if metadata.type == pafs.FileType.Directory:
            files = folder.filesystem.get_file_info(pafs.FileSelector(metadata.path))
            if any(".metadata.json" in file.base_name for file in files):
                return ICEBERG
    return None


def _managed(location: Location, kind: str) -> TabwmError:
    return TabwmError(
        f"{location.shown} belongs to {kind} table, whose log must match its files. Open the table"
        " with its engine, pass that to tabwm_fast.embed, and write the result through the engine"
    )


def refuse_managed_table(
    location: Location, but: str | None = None, checked: set[str] | None = None
) -> None:
    """Refuse a path inside a table whose log lists its files, with their sizes and statistics.

    `checked` collects the folders that are known to be no such table, for the next call.
    """
    folder = locate(os.path.realpath(path)) if (path := location.on_disk) else location
    checked = set() if checked is None else checked
    while folder.path.strip("/") and folder.path not in checked:
        if (kind := _table_format(folder)) and kind != but:
            raise _managed(location, kind)
        checked.add(folder.path)
        folder = folder.parent()


def check_source(source: Listing) -> None:
    # The files that a stream has committed make a sound dataset without its log.
    refuse_managed_table(source.root, but=STREAM)
    for folder, kind in source.logs.tables:
        if kind != STREAM:
            raise _managed(source.root.child(folder), kind)
    source.refuse_uncertain()


def _check_name(table: TableFile, source: Location, target: Location) -> None:
    """Refuse a name that suggests another format, unless the source has that suffix too."""
    suffix, compression = suffix_of(target.path), compression_named(target.path)
    is_known = suffix in SUFFIXES or suffix in OTHER_SUFFIXES
    is_other_format = is_known and suffix not in (*table.suffixes, suffix_of(source.path))
    adds_compression = compression not in (None, compression_named(source.path))
    if is_other_format or (adds_compression and not table.can_be_compressed):
        raise TabwmError(
            f"the output has the source's format, {table.format_name}; give {target.shown} a name"
            f" that ends in {table.suffixes[0]}"
        )


def check_file_target(table: TableFile, source: Location, target: Location, force: bool) -> None:
    if not (source.is_pipe or target.is_pipe) and path_below(target, source) == ".":
        raise TabwmError(f"{target.shown} is the source itself; write the marked copy elsewhere")
    _check_name(table, source, target)
    check_destination(target, force)
    head = first_bytes(target) if force and not target.is_pipe and target.info().size else b""
    if kind := protected_kind(head):
        raise TabwmError(f"{target.shown} is a {kind}, and a {kind} is never overwritten")


def refuse_overlap(source: Listing, target: Location) -> None:
    """The copy must neither replace the dataset's files nor become part of it."""
    overlaps = path_below(source.root, target) is not None
    if below := path_below(target, source.root):
        overlaps |= any(source.would_include(f"{below}/{entry.name}") for entry in source.tables)
    if overlaps:
        raise TabwmError(
            f"{target.shown} and the source dataset lie one inside the other; write the marked copy"
            " elsewhere"
        )


def check_folder_target(source: Listing, target: Location, may_exist: bool) -> set[str]:
    """Check the destination of a dataset. Returns the names of the files that it holds already."""
    refuse_overlap(source, target)
    if target.is_pipe or target.kind() == pafs.FileType.File:
        raise TabwmError(f"the source is a dataset, so {target.shown} must be a folder")
    ours = {entry.name: entry.location for entry in source.tables + source.of_kind(FileKind.OTHER)}
    present = {
        entry.name
        for entry in list_folder(target).files
        # An empty object may stand for one of the folders to come.
        if entry.size or target.on_disk or not any(n.startswith(f"{entry.name}/") for n in ours)
    }
    if present and not may_exist:
        raise ExistsError(
            f"{target.shown} is not empty; pass --resume (resume=True) to continue an"
            " interrupted run, or --force (force=True) to write it again"
        )
    if strays := sorted(name for name in present - ours.keys() if not is_bookkeeping(name)):
        raise TabwmError(
            f"{target.shown} holds files that the copy will not have, such as"
            f" {listed(strays, 3)}; remove them, or choose an empty folder"
        )
    if target.on_disk and present:
        for name, original in ours.items():
            if path_below(target.child(name), original):
                raise TabwmError(f"{target.child(name).shown} is a link to the source; remove it")
    return present
