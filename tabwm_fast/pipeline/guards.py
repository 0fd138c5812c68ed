"""What embedding refuses, because writing there would harm or mislabel data."""

import os
from contextlib import suppress

import pyarrow as pa
from pyarrow import fs as pafs

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.opening import OTHER_SUFFIXES, SUFFIXES, suffix_of
from tabwm_fast.model.key import holds_a_key
from tabwm_fast.pipeline.ledger import holds_a_ledger
from tabwm_fast.pipeline.listing import Listing
from tabwm_fast.pipeline.table_logs import DELTA, HUDI, ICEBERG, STREAM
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
    location: Location, but: str | None = None, cleared: set[str] | None = None
) -> None:
    """Such a table's log lists its files with their sizes and statistics.

    `cleared` gathers the folders that have been looked at, for the next location.
    """
    folder = locate(os.path.realpath(path)) if (path := location.on_disk) else location
    cleared = set() if cleared is None else cleared
    while folder.path.strip("/") and folder.path not in cleared:
        if (kind := _table_format(folder)) and kind != but:
            raise _managed(location, kind)
        cleared.add(folder.path)
        folder = folder.parent()


def check_source(source: Listing) -> None:
    # The files that a stream has committed make a sound dataset without its log.
    refuse_managed_table(source.root, but=STREAM)
    for folder, kind in source.logs.tables:
        if kind != STREAM:
            raise _managed(source.root.child(folder), kind)
    source.refuse_uncertain()


def _check_name(table: TableFile, source: Location, target: Location) -> None:
    """A name that the source has too misleads nobody further."""
    suffix, compression = suffix_of(target.path), compression_named(target.path)
    is_known = suffix in SUFFIXES or suffix in OTHER_SUFFIXES
    is_foreign = is_known and suffix not in (*table.suffixes, suffix_of(source.path))
    if is_foreign or not (
        table.can_be_compressed or compression in (None, compression_named(source.path))
    ):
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
    if kind := ("key" if holds_a_key(head) else "ledger" if holds_a_ledger(head) else None):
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
