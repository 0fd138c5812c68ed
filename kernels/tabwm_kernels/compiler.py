"""Compile kernels faster through Numba's private classes. `jit.py` does without if this fails.

A part is a function that only kernels call. Numba would compile it again for each constant
argument, and would optimise it and make machine code of it before each caller did the same. Here it
is lowered once, and optimised with its kernel.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils, codegen, compiler, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from tabwm_kernels.cache import KernelFile
from tabwm_kernels.cache import writable_folder as writable_folder


def kernel_file(name: str) -> KernelFile:
    return KernelFile(name, cpu_target.target_context)


def compile_kernel(
    name: str, function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Returns Numba's dispatcher, with the kernel loaded from the cache or saved to it."""
    # Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
    without_runtime = {} if options["parallel"] else {"_nrt": False, "no_rewrites": True}
    dispatcher = numba.njit(**options, **without_runtime, no_cfunc_wrapper=True)(function)
    if not hasattr(dispatcher, "_cache"):
        raise AttributeError("a dispatcher has no _cache")
    dispatcher._cache = file = kernel_file(name)
    file.needs_runtime = options["parallel"]
    with global_compiler_lock, file.turn_to_compile():
        dispatcher.compile(arguments)
    dispatcher.disable_compile()
    return dispatcher


def address_of(dispatcher: Any) -> int:
    (compiled,) = dispatcher.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def type_of(function: Any) -> Any:
    """The Numba type of an intrinsic that has just been made."""
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(function)


class _LinkedOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _lowered(function: Callable[..., Any], arguments: tuple[Any, ...], inline: bool) -> Any:
    flags, context = compiler.Flags(), cpu_target.target_context
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inline
    library = _LinkedOnly(context.codegen(), function.__name__)
    contexts = cpu_target.typing_context, context
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)


def part(function: Callable[..., Any], inline: bool) -> Any:
    lowered: dict[tuple[Any, ...], Any] = {}

    def typed(typing_context: Any, *given: Any) -> Any:
        if (arguments := tuple(map(types.unliteral, given))) not in lowered:
            lowered[arguments] = _lowered(function, arguments, inline)
        result = lowered[arguments]

        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, result.signature, values)

        return result.signature.return_type(*arguments), call

    # Numba reads an intrinsic's arguments from its signature, after the context.
    first, own = inspect.signature(typed).parameters["typing_context"], inspect.signature(function)
    typed.__dict__["__signature__"] = own.replace(parameters=[first, *own.parameters.values()])
    typed.__name__ = function.__name__
    return intrinsic(typed)


def called_at(signature: Any) -> Any:
    """Calls the kernel that has this signature and the given address, on a tuple of arguments."""

    def typed(typing_context: Any, address: Any, arguments: Any) -> Any:
        def call(context: Any, builder: Any, _: Any, values: Any) -> Any:
            convention, kinds = context.call_conv, (signature.return_type, signature.args)
            callee = builder.inttoptr(values[0], convention.get_function_type(*kinds).as_pointer())
            unpacked = cgutils.unpack_tuple(builder, values[1])
            status, result = convention.call_function(builder, callee, *kinds, unpacked)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return signature.return_type(types.int64, types.Tuple(signature.args)), call

    return intrinsic(typed)
