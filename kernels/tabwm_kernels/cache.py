"""Compiled kernels on disk, one file each.

Numba's own cache is not read from a folder that cannot be written, and notices a change only in a
kernel's own file, not in those of the helpers that it calls.
"""

import pickle
import secrets
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import config, serialize
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parent


@cache
def checksum_of_sources(package: Path) -> int:
    return zlib.crc32(b"".join(map(Path.read_bytes, sorted(package.rglob("*.py")))))


def _folders() -> list[Path]:
    """A kernel is sought in each, and saved in the first that can be written."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "tabwm")]
    return [_PACKAGE / "__pycache__", Path(AppDirs("numba", False).user_cache_dir, "tabwm")]


def writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


class KernelFile:
    """It stands in for a Numba dispatcher's cache."""

    cache_path = None

    def __init__(self, name: str, target_context: Any) -> None:
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = target_context.codegen().magic_tuple(), config.BOUNDSCHECK, int(config.OPT)
        build = _checksum(repr((tools, settings)).encode()).hex()
        name = f"{name}-{checksum_of_sources(_PACKAGE):08x}-{build}.nbc"
        self._paths = [folder / name for folder in _folders()]

    def _read(self) -> tuple[Path, bytes] | None:
        for path in self._paths:
            with suppress(OSError):
                content = path.read_bytes()
                # A crash may leave a file empty or cut short.
                if len(content) > 4 and content[:4] == _checksum(content[4:]):
                    return path, content[4:]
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

                    path = (folder / self._paths[0].name).with_suffix(".lock")
                    lock = held.enter_context(open(path, "ab"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    held.callback(fcntl.flock, lock, fcntl.LOCK_UN)
                    held.callback(path.unlink, missing_ok=True)
            yield

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        if not (read := self._read()):
            return None
        target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(read[1]))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals or not (folder := writable_folder()):
            return
        content, path = serialize.dumps(compiled._reduce()), folder / self._paths[0].name
        temporary = path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            temporary.write_bytes(_checksum(content) + content)
            temporary.replace(path)
        except OSError:  # A full disk costs only the next run's time.
            with suppress(OSError):
                temporary.unlink()
