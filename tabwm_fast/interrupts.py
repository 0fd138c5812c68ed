"""Stopping a process at once, without leaving temporary files."""

import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_unfinished: set[str] = set()
# Held while such a file is created, so that no worker adds one behind the sweep.
creating = threading.RLock()


def _release_in_child() -> None:
    creating._at_fork_reinit()  # type: ignore[attr-defined]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)


@contextmanager
def unfinished(path: str) -> Iterator[None]:
    """While this lasts, a signal that ends the process removes the file or folder."""
    _unfinished.add(path)
    try:
        yield
    finally:
        _unfinished.discard(path)


def _clean_up_and_exit(number: int, frame: object) -> None:
    # An exception could be swallowed by a compiler callback, and would wait for the workers.
    creating.acquire(timeout=0.5)
    for path in list(_unfinished):
        with suppress(OSError):
            shutil.rmtree(path) if os.path.isdir(path) else os.unlink(path)
    with suppress(OSError):
        os.write(2, b"tabwm: interrupted\n")
    os._exit(128 + number)


def exit_cleanly_on_signals() -> None:
    """For a program that owns its process. As a library, we clean up as exceptions pass."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        # `nohup` and background jobs ask for a signal to be ignored.
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _clean_up_and_exit)
