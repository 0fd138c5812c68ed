"""Compiled kernels on disk, one file each.

Numba's own cache is not read from a folder that cannot be written, and notices a change only in a
kernel's own file, not in those of the helpers that it calls.
"""

import os
import pickle
import re
import secrets
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import config, serialize
from numba.core.compiler import CompileResult

_PACKAGE = Path(__file__).parent
# A kernel's name, then checksums: of the sources, of the tools and the CPU, and of the path of the
# install that saved it. Files from older releases lack the last.
_FILE_NAME = re.compile(r"[\w.]+-(?P<sources>\w{8})-\w{8}(?:-(?P<install>\w{8}))?\.\w+")
_KEPT_FOR_OTHERS_SECONDS = 30 * 24 * 3600


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _sources(entry)


def checksum_of_sources(package: Traversable) -> str | None:
    """The package may be in a zip file. None if its code cannot be read, as in a frozen program."""
    sources = b"".join(_sources(package))
    return _checksum(sources).hex() if sources else None


@cache
def _own_checksums() -> tuple[str | None, str]:
    """The checksums of this install's sources, and of its path."""
    return checksum_of_sources(files(__package__)), _checksum(os.fsencode(_PACKAGE)).hex()


def _folders() -> Iterator[Path]:
    """A kernel is sought in each, and saved in the first that can be written."""
    if _own_checksums()[0] is None:  # A kernel of another version could not be told apart.
        return
    if config.CACHE_DIR:
        yield Path(config.CACHE_DIR, "tabwm")
        return
    yield _PACKAGE / "__pycache__"
    import platformdirs  # Only now: most runs find their kernels beside the package.

    with suppress(RuntimeError):  # The user has no home.
        yield platformdirs.user_cache_path("numba", appauthor=False) / "tabwm"


def writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None


def _remove_outdated(folder: Path) -> None:
    """Remove kernels of other sources. Another install that shares the folder keeps its own."""
    sources, install = _own_checksums()
    for path in folder.iterdir():
        found = _FILE_NAME.fullmatch(path.name)
        if found and found["sources"] != sources:
            with suppress(OSError):
                is_old = time.time() - path.stat().st_mtime > _KEPT_FOR_OTHERS_SECONDS
                if found["install"] in (install, None) or is_old:
                    path.unlink()


@cache
def _checked_content(path: Path, *version: int) -> bytes | None:
    """Cached, since a start asks for it several times. A crash may have cut the file short."""
    content = path.read_bytes()
    return content[4:] if content[:4] == _checksum(content[4:]) else None


class KernelFile:
    """One kernel's file in the cache. It replaces a Numba dispatcher's own cache object."""

    cache_path = None
    # Whether the kernel calls Numba's runtime, which must then be started before it is loaded.
    needs_runtime = True

    def __init__(self, name: str, target_context: Any) -> None:
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = target_context.codegen().magic_tuple(), config.BOUNDSCHECK, int(config.OPT)
        build = _checksum(repr((tools, settings)).encode()).hex()
        sources, install = _own_checksums()
        self._stem = f"{name}-{sources}-{build}"
        self._own_name = f"{self._stem}-{install}.nbc"

    def _candidates(self) -> Iterator[Path]:
        """Any install's file will do: this one may have been moved since it was warmed."""
        yield from (folder / self._own_name for folder in _folders())
        for folder in _folders():
            with suppress(OSError):
                yield from folder.glob(f"{self._stem}-*.nbc")

    def _read(self) -> tuple[Path, bytes] | None:
        for path in self._candidates():
            with suppress(OSError):
                status = path.stat()
                if content := _checked_content(path, status.st_size, status.st_mtime_ns):
                    return path, content
        return None

    def found(self) -> Path | None:
        return read[0] if (read := self._read()) else None

    @contextmanager
    def turn_to_compile(self) -> Iterator[None]:
        """Of several processes that lack a kernel, one compiles it and the others wait."""
        with ExitStack() as held:
            if not self.found() and (folder := writable_folder()):
                with suppress(OSError, ImportError):
                    import fcntl

                    path = (folder / self._own_name).with_suffix(".lock")
                    lock = held.enter_context(open(path, "ab"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    held.callback(fcntl.flock, lock, fcntl.LOCK_UN)
                    held.callback(path.unlink, missing_ok=True)
            yield

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        if not (read := self._read()):
            return None
        # This imports all that Numba can compile, which takes longer than marking a small file.
        if self.needs_runtime:
            target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(read[1]))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals or not (folder := writable_folder()):
            return
        content, path = serialize.dumps(compiled._reduce()), folder / self._own_name
        temporary = path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            temporary.write_bytes(_checksum(content) + content)
            temporary.replace(path)
            _remove_outdated(folder)
        except OSError:  # A full disk costs only the next run's time.
            with suppress(OSError):
                temporary.unlink()
