"""Compiled kernels on disk, one file each.

Numba's own cache is not read from a folder that cannot be written, and notices a change only in a
kernel's own file, not in those of the helpers that it calls.
"""

import os
import pickle
import secrets
import sys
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


def folders() -> list[Path]:
    """A kernel is sought in each, and saved in the first that can be written."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "tabwm")]
    return [_PACKAGE / "__pycache__", Path(AppDirs("numba", False).user_cache_dir, "tabwm")]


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
        self._paths = [folder / name for folder in folders()]

    def found(self) -> Path | None:
        return next((path for path in self._paths if os.access(path, os.R_OK)), None)

    @contextmanager
    def turn_to_compile(self) -> Iterator[None]:
        """Of several processes that lack a kernel, one compiles it and the others wait."""
        with ExitStack() as held:
            for path in () if self.found() else self._paths:
                with suppress(OSError, ImportError):
                    import fcntl

                    path.parent.mkdir(parents=True, exist_ok=True)
                    lock = held.enter_context(open(path.with_suffix(".lock"), "ab"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    held.callback(fcntl.flock, lock, fcntl.LOCK_UN)
                    held.callback(path.with_suffix(".lock").unlink, missing_ok=True)
                    break
            yield

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        for path in self._paths:
            with suppress(OSError):
                content = path.read_bytes()
                # A crash may leave a file empty or cut short.
                if len(content) > 4 and content[:4] == _checksum(content[4:]):
                    target_context.refresh()
                    return CompileResult._rebuild(target_context, *pickle.loads(content[4:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return
        content = serialize.dumps(compiled._reduce())
        for path in self._paths:
            temporary = path.with_suffix(f".{secrets.token_hex(4)}")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(_checksum(content) + content)
                temporary.replace(path)
                return
            except OSError:
                with suppress(OSError):
                    temporary.unlink()
