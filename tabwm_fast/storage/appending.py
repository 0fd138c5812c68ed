"""A local file of lines that several processes add to, and that a kill leaves readable."""

import os
from collections.abc import Callable
from contextlib import suppress
from io import FileIO

from tabwm_fast.storage.locks import opened_to_append
from tabwm_fast.storage.output import sync_folder

_GLANCE = 1 << 16


def _tail(file: FileIO, size: int) -> bytes:
    """The file's end, from the start of its last line that is not blank."""
    length = _GLANCE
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
        rest = memoryview(b"\n" * bool(tail and not tail.endswith(b"\n")) + line + b"\n")
        try:
            while rest:
                rest = rest[file.write(rest) :]
            os.fsync(file.fileno())
        except OSError:
            with suppress(OSError):
                file.truncate(size)
            raise
    if not size:
        sync_folder(os.path.dirname(path))
    return line
