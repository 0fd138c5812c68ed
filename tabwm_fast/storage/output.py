"""Writing a file so that its destination is absent, its old self, or complete."""

import ctypes
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress

from pyarrow import fs as pafs

from tabwm_fast.errors import ExistsError, TabwmError
from tabwm_fast.interrupts import create, unfinished
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import Location, PathOrUri, explain_errors, locate
from tabwm_fast.storage.sinks import ComparingSink, LocalSink, Sink

TEMPORARY_SUFFIX = ".tabwm-partial"


def already_exists(target: Location) -> TabwmError:
    return ExistsError(f"{target.shown} exists; pass --force (force=True) to replace it")


def _temporary_beside(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:40]}.{secrets.token_hex(4)}{TEMPORARY_SUFFIX}")


def remove_temporaries(targets: Iterable[Location]) -> None:
    """Remove the temporary files that a killed run has left for these destinations."""
    by_folder: dict[str, set[str]] = {}
    for folder, name in (os.path.split(target.path) for target in targets if target.is_local):
        by_folder.setdefault(folder, set()).add(name[:40])
    pattern = re.compile(rf"\.(.*)\.[0-9a-f]{{8}}{re.escape(TEMPORARY_SUFFIX)}")
    for folder, names in by_folder.items():
        with suppress(OSError):
            for found in filter(None, map(pattern.fullmatch, os.listdir(folder))):
                if found[1] in names:
                    os.unlink(os.path.join(folder, found[0]))


def make_folder_for(target: Location) -> None:
    if not (target.is_pipe or target.is_object_store):
        with explain_errors(f"cannot make the folder of {target.shown}"):
            target.filesystem.create_dir(target.parent().path)


def _publish(temporary: str, path: str, target: Location, force: bool) -> None:
    try:
        if force:
            with suppress(OSError):
                shutil.copymode(path, temporary)
            os.replace(temporary, path)
        else:
            os.link(temporary, path)  # Unlike a rename, it fails if someone got there first.
    except OSError:
        if force:
            raise
        if os.path.lexists(path):
            raise already_exists(target) from None
        os.replace(temporary, path)  # This file system has no hard links.


def sync_folder(path: str) -> None:
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def _local_output(target: Location, force: bool, alone: bool) -> Iterator[Sink]:
    path = os.path.realpath(target.path) if os.path.islink(target.path) else target.path
    temporary, failure = _temporary_beside(path), f"cannot write {target.shown}"
    with unfinished(temporary):
        try:
            with explain_errors(failure):
                file = create(temporary)
            with file:
                yield (sink := LocalSink(target.shown, file))
                sink.sync()
            with explain_errors(failure):
                _publish(temporary, path, target, force)
        finally:
            with suppress(OSError):
                os.unlink(temporary)
    if alone:
        sync_folder(os.path.dirname(path))


def _move(filesystem: pafs.FileSystem, temporary: str, path: str) -> None:
    try:
        filesystem.move(temporary, path)
    except NotImplementedError:  # Azure's flat namespace has no rename, but copies in one step.
        filesystem.copy_file(temporary, path)
        filesystem.delete_file(temporary)


@contextmanager
def _remote_output(target: Location, force: bool) -> Iterator[Sink]:
    filesystem, failure = target.filesystem, f"cannot write {target.shown}"
    # These show an object only once its upload ends, and S3 cannot move one over 5 GB. Azure
    # empties the destination as soon as it is opened.
    appears_on_close = filesystem.type_name in ("s3", "gcs")
    path = target.path if appears_on_close else _temporary_beside(target.path)
    with explain_errors(failure):
        stream = filesystem.open_output_stream(path, compression=None)
    try:
        yield Sink(target.shown, stream)
        with explain_errors(failure):
            if appears_on_close:
                check_destination(target, force)
                stream.close()
            else:
                stream.close()
                check_destination(target, force)
                _move(filesystem, path, target.path)
    except BaseException:
        if appears_on_close:
            # pyarrow cannot abort an upload, and completes it when the stream is collected.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(stream))
        else:
            with suppress(OSError):
                stream.close()
            with suppress(OSError):
                filesystem.delete_file(path)
        raise


def check_destination(target: Location, force: bool) -> None:
    if target.is_pipe:
        return
    kind = target.kind()
    if kind == pafs.FileType.NotFound:
        return
    if kind != pafs.FileType.File or (
        target.is_local and not stat.S_ISREG(os.stat(target.path)[0])
    ):
        raise TabwmError(f"{target.shown} is a folder or a device; give the path of a file")
    if not force:
        raise already_exists(target)


@contextmanager
def open_output(target: Location, force: bool, alone: bool = True) -> Iterator[Sink]:
    """For a file that is not `alone`, the caller syncs the folder once all are written."""
    check_destination(target, force)
    if target.is_pipe:
        yield Sink("standard output", sys.stdout.buffer)
        with explain_errors("cannot write standard output"):
            sys.stdout.buffer.flush()
    elif target.is_local:
        with _local_output(target, force, alone) as sink:
            yield sink
    else:
        with _remote_output(target, force) as sink:
            yield sink


@contextmanager
def open_to_compare(target: Location) -> Iterator[Sink]:
    """Stands in for `open_output` where the file is there already, and must stay as it is."""
    with explain_errors(f"cannot read {target.shown}"):
        file = InputFile(target)
    with closing(file):
        yield (sink := ComparingSink(file))
        sink.finish()


def check_document(target: Location, replaces: str) -> None:
    """A plan or a report replaces only a file whose head holds the text `replaces`.

    A slip of the hand must not cost the user a key or a table.
    """
    check_destination(target, force=True)
    if not target.is_pipe and target.info().size:
        with (
            explain_errors(f"cannot write {target.shown}"),
            target.filesystem.open_input_stream(target.path, compression=None) as old,
        ):
            if replaces.encode() not in old.read(1024):
                raise TabwmError(f"{target.shown} is another kind of file; choose a new path")


def save_document(path: PathOrUri, text: str, replaces: str) -> None:
    check_document(target := locate(path), replaces)
    with open_output(target, force=True) as sink:
        sink.write([text.encode()])
