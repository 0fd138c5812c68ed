"""Stopping a process at once, without leaving temporary files."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from io import FileIO
from typing import Any
from weakref import WeakSet

_unfinished: set[str] = set()
_open_files: WeakSet[Any] = WeakSet()
_creating = threading.RLock()


def _start_afresh() -> None:
    global _creating
    _creating = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


@contextmanager
def unfinished(path: str) -> Iterator[None]:
    """While this lasts, a signal that ends the process removes the file or folder."""
    _unfinished.add(path)
    try:
        yield
    finally:
        _unfinished.discard(path)


@contextmanager
def temporary_folder(parent: str | None = None) -> Iterator[str]:
    with (
        tempfile.TemporaryDirectory("", "tabwm-", parent, ignore_cleanup_errors=True) as folder,
        unfinished(folder),
    ):
        yield folder


def close_on_signal(file: Any) -> None:
    """Windows cannot remove a file that is open."""
    if os.name == "nt":
        with _creating:
            _open_files.add(file)


def create(path: str, mode: int = 0o666) -> FileIO:
    """Create a file. It blocks once a signal's clean-up has begun, so that none is left behind."""
    with _creating:
        close_on_signal(file := FileIO(path, "x", opener=partial(os.open, mode=mode)))
        return file


def _clean_up_and_exit(number: int, frame: object) -> None:
    # An exception could be swallowed by a compiler callback, and would wait for the workers.
    _creating.acquire(timeout=0.5)
    for file in list(_open_files):
        with suppress(Exception):
            file.close()
    for path in list(_unfinished):
        with suppress(OSError):
            remove = shutil.rmtree if os.path.isdir(path) else os.unlink
            remove(path)
    with suppress(OSError):
        os.write(2, b"tabwm: interrupted\n")
    os._exit(128 + number)


def exit_cleanly_on_signals() -> None:
    """Install signal handlers. Only the command does: the library cleans up on exceptions."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        # `nohup` and background jobs ask for a signal to be ignored.
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _clean_up_and_exit)
