"""Destinations that embedding refuses, because writing there would harm or mislabel data."""

import os
from contextlib import suppress

import pyarrow as pa
from pyarrow import fs as pafs

from tabwm_fast.datasets.listing import Listing
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.recognition import SUFFIXES, suffix_of
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.model.key import holds_a_key
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import check_destination

_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi"}


def _real(location: Location) -> Location:
    return (
        location._replace(path=os.path.realpath(location.path)) if location.is_local else location
    )


def _table_format(folder: Location) -> str | None:
    # Not being allowed to look at a parent folder is no reason to stop.
    with suppress(OSError, pa.ArrowException):
        paths = [folder.child(name).path for name in (*_LOGS, "metadata")]
        *logs, metadata = folder.filesystem.get_file_info(paths)
        for log, kind in zip(logs, _LOGS.values(), strict=True):
            if log.type == pafs.FileType.Directory:
                return kind
        if metadata.type == pafs.FileType.Directory:
            files = folder.filesystem.get_file_info(pafs.FileSelector(metadata.path))
            if any(".metadata.json" in file.base_name for file in files):
                return "an Iceberg"
    return None


def refuse_managed_table(location: Location) -> None:
    """Such a table's log lists its files with their sizes and statistics."""
    folder = _real(location)
    while folder.path.strip("/"):
        if kind := _table_format(folder):
            raise TabwmError(
                f"{location.shown} belongs to {kind} table, whose log must match its files. Read"
                " the table with its engine, pass the data frame to tabwm_fast.embed, and write"
                " the result through the engine"
            )
        folder = folder.parent()


def check_file_target(table: TableFile, source: Location, target: Location, force: bool) -> None:
    if not (source.is_pipe or target.is_pipe) and target.is_inside(source):
        raise TabwmError(f"{target.shown} is the source itself; write the marked copy elsewhere")
    suffix = suffix_of(target.path)
    if suffix in SUFFIXES and suffix not in (*table.suffixes, suffix_of(source.path)):
        raise TabwmError(
            f"the output has the source's format, {table.format_name}; give {target.shown} a name"
            f" that ends in {table.suffixes[0]}"
        )
    check_destination(target, force)
    if force and not target.is_pipe and target.info().size and holds_a_key(first_bytes(target)):
        raise TabwmError(f"{target.shown} is a key, and a key is never overwritten")


def refuse_overlap(source: Listing, target: Location) -> None:
    """The copy must neither replace the dataset's files nor become part of it."""
    root = source.root
    overlaps = root.is_inside(target)
    if target.is_inside(root):
        below = os.path.relpath(_real(target).path, _real(root).path)
        overlaps |= any(source.would_include(f"{below}/{entry.name}") for entry in source.tables)
    if overlaps:
        raise TabwmError(
            f"{target.shown} and the source dataset lie one inside the other; write the marked copy"
            " elsewhere"
        )
