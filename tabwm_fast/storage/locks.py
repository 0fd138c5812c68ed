"""Locks between processes, and appending a line to a locked file.

The system releases a lock when its holder ends, however that happens.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from typing import Any

from tabwm_fast.errors import TabwmError
from tabwm_fast.interrupts import unfinished
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import sync_folder, write_all

# Windows removes such a file once no process has it open.
_REMOVED_ON_CLOSE = getattr(os, "O_TEMPORARY", 0)
_CREATE_NEW = os.O_CREAT | os.O_EXCL | os.O_WRONLY
_PAUSE_SECONDS, _MOST_WAIT_SECONDS, _MOST_DENIALS = 0.01, 60, 100

try:
    import fcntl as _fcntl

    fcntl: Any = _fcntl
except ImportError:
    fcntl = None


def _lock_file_for(path: str) -> str:
    folder, name = os.path.split(os.path.realpath(path))
    return os.path.join(folder, f".{name}.tabwm-lock")


@contextmanager
def _held_by_creating(lock_path: str, wait_seconds: float) -> Iterator[None]:
    """Where there is no `flock`, whoever creates the lock file holds the lock."""
    deadline, denials = time.monotonic() + wait_seconds, 0
    while True:
        try:
            descriptor = os.open(lock_path, _CREATE_NEW | _REMOVED_ON_CLOSE)
            break
        except FileExistsError:
            denials = 0
            if time.monotonic() >= deadline:
                raise BlockingIOError(
                    f"another run holds its lock; if none is running, delete {lock_path}"
                ) from None
        except PermissionError:  # Windows also says this of a file that it is just removing.
            denials += 1
            if denials == _MOST_DENIALS:
                raise
        time.sleep(_PAUSE_SECONDS)
    try:
        yield
    finally:
        os.close(descriptor)
        if not _REMOVED_ON_CLOSE:
            os.unlink(lock_path)


@contextmanager
def _held_by_flock(lock_path: str) -> Iterator[None]:
    with FileIO(lock_path, "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file after we had opened it.
            is_held = os.path.samestat(os.fstat(file.fileno()), os.stat(lock_path))
        except (BlockingIOError, FileNotFoundError):
            is_held = False
        except OSError:  # This file system has no locks.
            os.unlink(lock_path)
            raise
        if not is_held:
            raise BlockingIOError("another run is writing it; wait for that one to end")
        try:
            with unfinished(lock_path):
                yield
        finally:
            with suppress(OSError):
                os.unlink(lock_path)


@contextmanager
def destination_locked(target: Location) -> Iterator[bool]:
    """Keeps other runs out of a folder that is being written. Gives whether it could be locked."""
    with ExitStack() as held:
        is_locked = False
        if path := target.on_disk:
            lock_path = _lock_file_for(path)
            try:
                os.makedirs(os.path.dirname(lock_path), exist_ok=True)
                lock = _held_by_flock(lock_path) if fcntl else _held_by_creating(lock_path, 0)
                held.enter_context(lock)
                is_locked = True
            except BlockingIOError as error:
                raise TabwmError(f"cannot write {target.shown}: {error}") from None
            except OSError:  # The folder may be writable though the one around it is not.
                pass
        yield is_locked


@contextmanager
def opened_to_append(path: str) -> Iterator[FileIO]:
    """Waits until no other process has the file open in this way."""
    with FileIO(path, "a+") as file, ExitStack() as held:
        if fcntl is None:
            held.enter_context(_held_by_creating(_lock_file_for(path), _MOST_WAIT_SECONDS))
        else:
            try:
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError:
                raise OSError("it cannot be locked there; keep it on a local disk") from None
        yield file


@contextmanager
def opened_to_read(path: str) -> Iterator[FileIO]:
    """Where there is `flock`, it waits for a line that is being appended."""
    with FileIO(path) as file:
        if fcntl:
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_SH)
        yield file


_TAIL_BYTES = 1 << 16


def _tail(file: FileIO, size: int) -> bytes:
    """The file's end, from the start of its last line that is not blank."""
    length = _TAIL_BYTES
    while True:
        file.seek(max(0, size - length))
        tail = file.readall()
        if (edge := tail.rstrip().rfind(b"\n")) >= 0 or length >= size:
            return tail[edge + 1 :]
        length *= 4


def append_line(path: str, line_after: Callable[[bytes], bytes]) -> bytes:
    """Add the line that `line_after` makes from the last one, and return it once it is on disk."""
    with opened_to_append(path) as file:
        tail = _tail(file, size := os.fstat(file.fileno()).st_size)
        line = line_after(tail)
        # A line that was cut short stays, and is ended first.
        ending = b"\n" if tail and not tail.endswith(b"\n") else b""
        try:
            write_all(file, ending + line + b"\n")
            os.fsync(file.fileno())
        except OSError:
            with suppress(OSError):
                file.truncate(size)
            raise
    if not size:
        sync_folder(os.path.dirname(path))
    return line
