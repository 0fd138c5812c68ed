"""How kernels are compiled, and the names of their argument types."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Array = NDArray[Any]


def reads(dtype: Any, ndim: int = 1) -> Any:
    return types.Array(dtype, ndim, "C", readonly=True)


def writes(dtype: Any, ndim: int = 1) -> Any:
    return types.Array(dtype, ndim, "C")


INT, FLOAT = types.int64, types.float64
BYTES_IN, BYTES_OUT = reads(types.uint8), writes(types.uint8)
INTS_IN, INTS_OUT = reads(INT), writes(INT)
FLOATS_IN, FLOATS_OUT = reads(FLOAT), writes(FLOAT)

# No fast-math anywhere: a file marked on one CPU must read the same on another.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def checksum_of_sources(package: Path) -> int:
    """Numba notices a change only in a kernel's own file, not in those of the helpers it calls."""
    return zlib.crc32(b"".join(map(Path.read_bytes, sorted(package.rglob("*.py")))))


_SOURCES = checksum_of_sources(Path(__file__).parent)


def kernel(*arguments: Any, parallel: bool = False) -> Callable[[Function], Function]:
    """Compile an entry point for exactly one signature, cached on disk where that is possible.

    Numba's cache can mix up two signatures of a function when processes compile at the same time.
    """

    def compile_function(function: Function) -> Function:
        function.__qualname__ += f"_{_SOURCES:08x}"

        def compiled(cache: bool) -> Function:
            decorate = numba.njit([arguments], cache=cache, parallel=parallel, **_OPTIONS)
            return cast(Function, decorate(function))

        try:
            return compiled(cache=True)
        except (RuntimeError, OSError):  # No folder to cache in, or no room in it.
            return compiled(cache=False)

    return compile_function


def _internal(function: Function, inline: bool) -> Function:
    # Without Numba's runtime it cannot allocate, and it pays for no reference counts.
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(forceinline=inline, **options, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a part of a hot loop, always inlined. Only kernels call it, and cache it."""
    return _internal(function, inline=True)


def routine(function: Function) -> Function:
    """Like `helper`, for a part that is not worth a copy in each caller."""
    return _internal(function, inline=False)
