"""How kernels are compiled.

`compiler.py` and `cache.py` use Numba's private classes, to compile sooner and keep the result. If
that fails in any way, Numba's public decorators take over, and give the same values.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import typeof_impl

import tabwm_kernels
from tabwm_kernels.arrays import NUMBA_TYPES

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")


# An index of this type spares a hot loop the test for counting from the end.
unsigned = np.uint64


# Once it is false, it stays so.
_private_hooks_work = True


def private_hooks_work() -> bool:
    return _private_hooks_work


def _with_private_hooks(use: Callable[[Any], Result]) -> Result | None:
    """Call `use` with the module `compiler`. None means that the public decorators must serve."""
    global _private_hooks_work
    if not _private_hooks_work:
        return None
    try:
        return use(import_module(f"{__package__}.compiler"))
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"
    _private_hooks_work = False
    warnings.warn(
        f"Numba {numba.__version__} lacks a part that tabwm-fast uses to keep compiled kernels"
        f" ({cause}). The results are the same, but every run compiles again; install tabwm-fast"
        " again, so that pip picks a Numba that it was tested with",
        tabwm_kernels.warning_class,
        stacklevel=1,
    )
    return None


def cache_folder() -> Path | None:
    """Where a compiled kernel would be saved, if anywhere."""
    return _with_private_hooks(lambda compiler: compiler.writable_folder())


class Kernel:
    """An entry point with exactly one signature. It is compiled, or loaded, when first called."""

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], parallel: bool, brief: bool
    ) -> None:
        self.name = f"{function.__module__.partition('.')[2]}.{function.__name__}"
        self._function, self.arguments = function, arguments
        # No fast-math anywhere: a file marked on one CPU must read the same on another.
        self._options = {"nogil": not brief, "error_model": "numpy", "parallel": parallel}

    def cached_file(self) -> Path | None:
        return _with_private_hooks(lambda compiler: compiler.kernel_file(self.name).found())

    @cached_property
    def _with_hooks(self) -> Any:
        what = self.name, self._function, self.arguments, self._options
        return _with_private_hooks(lambda compiler: compiler.compile_kernel(*what))

    @cached_property
    def _without_hooks(self) -> Any:
        # Not with Numba's own cache, which could serve a kernel whose helpers have changed.
        return numba.njit([self.arguments], **self._options)(self._function)

    @property
    def dispatcher(self) -> Any:
        if numba.config.DISABLE_JIT:
            raise tabwm_kernels.error_class(
                "NUMBA_DISABLE_JIT is set, and the kernels cannot run without being compiled;"
                " unset it for this program"
            )
        return (_private_hooks_work and self._with_hooks) or self._without_hooks

    def prepare(self) -> None:
        _ = self.dispatcher

    @cached_property
    def address(self) -> int:
        """For `called_by_address`, which does not use it once the private hooks have failed."""
        dispatcher = self.dispatcher
        return _with_private_hooks(lambda compiler: compiler.address_of(dispatcher)) or 0

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)


class _Part:
    """A function that only kernels call. It is compiled in the way that its caller is."""

    def __init__(
        self, function: Callable[..., Any], inline: bool, intrinsic_of: Callable[[Any], Any]
    ) -> None:
        self._function, self._inline, self._intrinsic_of = function, inline, intrinsic_of

    @cached_property
    def type_with_hooks(self) -> Any:
        return _with_private_hooks(lambda compiler: compiler.type_of(self._intrinsic_of(compiler)))

    @cached_property
    def dispatcher(self) -> Any:
        return numba.njit(error_model="numpy", forceinline=self._inline)(self._function)


def _type_of_kernel(called: Kernel, context: Any) -> Any:
    return numba.typeof(called.dispatcher)


def _type_of_part(called: _Part, context: Any) -> Any:
    return (_private_hooks_work and called.type_with_hooks) or numba.typeof(called.dispatcher)


# These let compiled code call them.
typeof_impl.register(Kernel, _type_of_kernel)
typeof_impl.register(_Part, _type_of_part)


def kernel(
    *, parallel: bool = False, brief: bool = False, **given: Any
) -> Callable[[Function], Function]:
    """Make a function a kernel. Its arguments' Numba types are `given` by name, or else annotated.

    An annotated array is one-dimensional and read-only. A `brief` kernel keeps the GIL, since
    handing it over would take longer than the work.
    """

    def decorate(function: Function) -> Function:
        annotated = (item for item in function.__annotations__.items() if item[0] != "return")
        arguments = tuple(given.get(name) or NUMBA_TYPES[kind] for name, kind in annotated)
        return cast(Function, Kernel(function, arguments, parallel, brief))

    return decorate


def helper(function: Function) -> Function:
    """A part of a hot loop, always inlined. Only kernels call it, and cache it."""
    return cast(Function, _Part(function, True, lambda compiler: compiler.part(function, True)))


def routine(function: Function) -> Function:
    """Like `helper`, for a part that is not worth a copy in each caller."""
    return cast(Function, _Part(function, False, lambda compiler: compiler.part(function, False)))


def called_by_address(callee: Any, result: Any) -> Callable[[int, Any], Any]:
    """A part that takes a kernel's address and a tuple of arguments, and calls that kernel.

    Called by its name, the kernel would be copied into its caller and compiled again.
    """

    def call_by_name(address: int, arguments: Any) -> Any:
        return callee(*arguments)

    signature = result(*callee.arguments)
    part = _Part(call_by_name, False, lambda compiler: compiler.called_at(signature))
    return cast(Callable[[int, Any], Any], part)
