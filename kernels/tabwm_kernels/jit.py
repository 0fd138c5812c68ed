"""How kernels are compiled, and the names of their argument types."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from tabwm_kernels.cache import KernelFile
from tabwm_kernels.compiler import part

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

# An index of this type spares a hot loop the test for counting from the end.
unsigned = np.uint64


class Kernel:
    """An entry point with exactly one signature. It is compiled, or loaded, when first called."""

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], parallel: bool, brief: bool
    ) -> None:
        self.name = f"{function.__module__.partition('.')[2]}.{function.__name__}"
        self._function, self._arguments, self._is_parallel = function, arguments, parallel
        self._is_brief = brief

    @property
    def file(self) -> KernelFile:
        return KernelFile(self.name, cpu_target.target_context)

    @cached_property
    def dispatcher(self) -> Any:
        # No fast-math anywhere: a file marked on one CPU must read the same on another.
        options = {"nogil": not self._is_brief, "error_model": "numpy", "no_cfunc_wrapper": True}
        # Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
        plain = {"_nrt": False, "no_rewrites": True}
        decorate = numba.njit(**options, **({"parallel": True} if self._is_parallel else plain))
        dispatcher = decorate(self._function)
        dispatcher._cache = file = self.file
        with global_compiler_lock, file.turn_to_compile():
            dispatcher.compile(self._arguments)
        dispatcher.disable_compile()
        return dispatcher

    def prepare(self) -> None:
        _ = self.dispatcher

    @property
    def address(self) -> int:
        """For `called_at`, through which another kernel calls it without compiling it again."""
        (compiled,) = self.dispatcher.overloads.values()
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    @property
    def _numba_type_(self) -> Any:
        """Lets a parallel driver call it."""
        return numba.typeof(self.dispatcher)

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)


def kernel(
    *arguments: Any, parallel: bool = False, brief: bool = False
) -> Callable[[Function], Function]:
    """A `brief` one keeps the GIL: handing it over would take longer than the work."""

    def decorate(function: Function) -> Function:
        return cast(Function, Kernel(function, arguments, parallel, brief))

    return decorate


def helper(function: Function) -> Function:
    """A part of a hot loop, always inlined. Only kernels call it, and cache it."""
    return cast(Function, part(function, inline=True))


def routine(function: Function) -> Function:
    """Like `helper`, for a part that is not worth a copy in each caller."""
    return cast(Function, part(function, inline=False))
