"""What Numba has no words for: counting bits, stack scratch, prefetch and unaligned words."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tabwm_kernels.jit import helper

# Values per block: few enough that a kernel's scratch and its table stay in the L1 cache.
BLOCK = 256
CACHE_LINE = 64


@helper
def count_ones(word: np.uint64) -> int:
    # LLVM knows this pattern and emits the CPU's own instruction.
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    twos = np.uint64(0x3333333333333333)
    word = (word & twos) + ((word >> np.uint64(2)) & twos)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))


def _stack_block(typing_context: Any, dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = cgutils.alloca_once(builder, context.get_data_type(dtype.dtype), size=BLOCK)
        pointer.align = CACHE_LINE
        return pointer

    return types.CPointer(dtype.dtype)(dtype), generate


def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag, pointer = ir.IntType(32), cgutils.voidptr_t
        shape = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), flag(0), flag(2), flag(1)])
        return context.get_dummy_value()

    return types.void(types.intp), generate


def _word_pointer(context: Any, builder: Any, array_type: Any, array: Any, at: Any) -> Any:
    parts = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for edge in (at, builder.add(at, at.type(7))):
            cgutils.do_boundscheck(context, builder, edge, parts.nitems)
    return builder.bitcast(builder.gep(parts.data, [at]), ir.IntType(64).as_pointer())


def _load_word(typing_context: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_pointer(context, builder, array, *arguments), align=1)

    return types.int64(array, types.intp), generate


def _store_word(typing_context: Any, array: Any, at: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _word_pointer(context, builder, array, *arguments[:2]), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.int64), generate


# Eight bytes at any position in an array of bytes. NUMBA_BOUNDSCHECK covers these too.
load_word = cast(Callable[[Any, int], int], intrinsic(_load_word))
store_word = cast(Callable[[Any, int, int], None], intrinsic(_store_word))
# A pointer to BLOCK aligned items, which LLVM knows to overlap with nothing else.
stack_block = cast(Callable[[Any], Any], intrinsic(_stack_block))
# A hint that cannot fault, whatever the address.
prefetch = cast(Callable[[int], None], intrinsic(_prefetch))
