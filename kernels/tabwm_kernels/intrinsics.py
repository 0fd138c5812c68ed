"""Low-level operations that Numba lacks: on bits, the stack, the cache, and bytes at any position.

NUMBA_BOUNDSCHECK covers those that touch an array.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tabwm_kernels.arrays import Bytes, Ints, writes
from tabwm_kernels.jit import helper, kernel

# Values per block: few enough that a kernel's scratch and its table stay in the L1 cache.
BLOCK = 256
CACHE_LINE = 64
# A word times this has well-mixed high bits, for a hash table.
SCRAMBLE = 0x9E3779B97F4A7C15 - (1 << 64)
_BYTE, _WORD, _FLAG = ir.IntType(8), ir.IntType(64), ir.IntType(1)


def _counting(instruction: str, *flags: Any) -> Callable[[Any], int]:
    def typed(typing_context: Any, word: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(arguments[0], *flags)

        return types.int64(types.uint64), generate

    return cast(Callable[[Any], int], intrinsic(typed))


def _multiply_high(typing_context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), _WORD)

    return types.uint64(types.uint64, types.uint64), generate


def _either(typing_context: Any, condition: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        same = ir.InlineAsm(ir.FunctionType(_WORD, [_WORD]), "", "=r,0")
        zero = builder.call(same, [_WORD(0)], attrs=("readnone", "nounwind"))
        chosen = builder.select(*arguments)
        bits = builder.bitcast(chosen, ir.IntType(second.bitwidth))
        return builder.bitcast(builder.xor(bits, builder.trunc(zero, bits.type)), chosen.type)

    return second(types.boolean, second, second), generate


def _array(context: Any, builder: Any, kind: Any, pointer: Any, length: Any) -> Any:
    item = context.get_data_type(kind.dtype)
    array, size = context.make_array(kind)(context, builder), _WORD(context.get_abi_sizeof(item))
    data = builder.bitcast(pointer, item.as_pointer())
    layout = {"shape": [length], "strides": [size], "itemsize": size}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()


def _stack_block(typing_context: Any, dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = cgutils.alloca_once(builder, context.get_data_type(dtype.dtype), size=BLOCK)
        pointer.align = CACHE_LINE
        return _array(context, builder, signature.return_type, pointer, _WORD(BLOCK))

    return types.Array(dtype.dtype, 1, "C")(dtype), generate


def _prefer_wide_vectors(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Added as to a plain set, since llvmlite admits only the attributes that it lists.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


def _bytes_at(context: Any, builder: Any, kind: Any, *span: Any) -> Any:
    array, at, length = span
    parts = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for edge in (at, length, builder.add(at, length)):
            cgutils.do_boundscheck(context, builder, edge, builder.add(parts.nitems, _WORD(1)))
    return builder.gep(parts.data, [at])


def _items_at(typing_context: Any, data: Any, at: Any, count: Any, dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = builder.mul(arguments[2], _WORD(dtype.dtype.bitwidth // 8))
        pointer = _bytes_at(context, builder, data, *arguments[:2], size)
        return _array(context, builder, signature.return_type, pointer, arguments[2])

    items = types.Array(dtype.dtype, 1, "C", readonly=not data.mutable, aligned=False)
    return items(data, types.intp, types.intp, dtype), generate


def _prefetch(typing_context: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag, start = ir.IntType(32), context.make_array(data)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [place.type, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(hint, [place, flag(0), flag(2), flag(1)])
        return context.get_dummy_value()

    return types.void(data, types.intp), generate


def _load_word(typing_context: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _bytes_at(context, builder, data, *arguments, _WORD(8))
        return builder.load(builder.bitcast(pointer, _WORD.as_pointer()), align=1)

    return types.int64(data, types.intp), generate


def _store_word(typing_context: Any, data: Any, at: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _bytes_at(context, builder, data, *arguments[:2], _WORD(8))
        builder.store(arguments[2], builder.bitcast(pointer, _WORD.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(data, types.intp, types.int64), generate


def _load_byte(typing_context: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _bytes_at(context, builder, data, *arguments, _WORD(1))
        return builder.zext(builder.load(pointer), _WORD)

    return types.int64(data, types.intp), generate


def _copy_bytes(
    typing_context: Any, source: Any, start: Any, length: Any, target: Any, at: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        read = _bytes_at(context, builder, source, *arguments[:3])
        written = _bytes_at(context, builder, target, *arguments[3:], arguments[2])
        cgutils.raw_memmove(builder, written, read, arguments[2], 1)
        return builder.add(arguments[4], arguments[2])

    return types.int64(source, types.intp, types.intp, target, types.intp), generate


def _matches(typing_context: Any, data: Any, at: Any, byte: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        line = ir.VectorType(_BYTE, CACHE_LINE)
        pointer = _bytes_at(context, builder, data, *arguments[:2], _WORD(CACHE_LINE))
        found = builder.load(builder.bitcast(pointer, line.as_pointer()), align=1)
        first = builder.insert_element(line(None), builder.trunc(arguments[2], _BYTE), _WORD(0))
        wanted = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), 64)(None))
        return builder.bitcast(builder.icmp_unsigned("==", found, wanted), _WORD)

    return types.int64(data, types.intp, types.int64), generate


def _unpack_eight(
    typing_context: Any, data: Any, at: Any, width: Any, mask: Any, out: Any, place: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, start, bits, low_bits = arguments[:4]
        words, numbers = ir.VectorType(_WORD, 8), ir.VectorType(ir.IntType(32), 8)
        loaded, shifts, masks = words(None), words(None), numbers(None)
        for lane in range(8):
            # Two neighbours are cut from one word.
            first_bit = builder.mul(bits, _WORD(lane & ~1))
            byte = builder.add(start, builder.lshr(first_bit, _WORD(3)))
            pointer = _bytes_at(context, builder, data, array, byte, _WORD(8))
            word = builder.load(builder.bitcast(pointer, _WORD.as_pointer()), align=1)
            shift = builder.add(builder.and_(first_bit, _WORD(7)), bits if lane & 1 else _WORD(0))
            loaded = builder.insert_element(loaded, word, _WORD(lane))
            shifts = builder.insert_element(shifts, shift, _WORD(lane))
            masks = builder.insert_element(masks, low_bits, _WORD(lane))
        unpacked = builder.and_(builder.trunc(builder.lshr(loaded, shifts), numbers), masks)
        pointer = _bytes_at(context, builder, out, *arguments[4:], _WORD(8))
        builder.store(unpacked, builder.bitcast(pointer, numbers.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(data, types.intp, types.intp, types.uint32, out, types.intp), generate


def _read_at(
    typing_context: Any, pread: Any, descriptor: Any, out: Any, length: Any, position: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _bytes_at(context, builder, out, arguments[2], _WORD(0), arguments[3])
        number = builder.trunc(arguments[1], ir.IntType(32))
        shape = ir.FunctionType(_WORD, [number.type, target.type, _WORD, _WORD])
        function = builder.inttoptr(arguments[0], shape.as_pointer())
        return builder.call(function, [number, target, *arguments[3:]])

    return types.int64(types.int64, types.int64, out, types.intp, types.int64), generate


count_ones = _counting("ctpop")
leading_zeros, trailing_zeros = _counting("ctlz", _FLAG(0)), _counting("cttz", _FLAG(0))
# The upper half of the 128-bit product.
multiply_high = cast(Callable[[Any, Any], Any], intrinsic(_multiply_high))
# `first if condition else second`, flipped by a zero that LLVM cannot see. Where a cell may keep
# its value, LLVM would use a masked store, which is several times slower on AMD's AVX2.
either = cast(Callable[[Any, Any, Any], Any], intrinsic(_either))
# An array of BLOCK aligned items, which LLVM knows to overlap with nothing else.
stack_block = cast(Callable[[Any], Any], intrinsic(_stack_block))
# A hint that cannot fault, whatever the position.
prefetch = cast(Callable[[Any, int], None], intrinsic(_prefetch))
# The rest work at any position in an array of bytes.
items_at = cast(Callable[[Any, int, int, Any], Any], intrinsic(_items_at))
load_byte = cast(Callable[[Any, int], int], intrinsic(_load_byte))
load_word = cast(Callable[[Any, int], int], intrinsic(_load_word))
store_word = cast(Callable[[Any, int, int], None], intrinsic(_store_word))
# The source, start and length; the target and a position. Returns the position after the copy.
copy_bytes = cast(Callable[[Any, int, int, Any, int], int], intrinsic(_copy_bytes))
# A bit for each of the next 64 bytes, set where it is the given one.
matches = cast(Callable[[Any, int, int], int], intrinsic(_matches))
# Eight bit-packed numbers, as one vector. It takes the bytes and a position; the width in bits, up
# to 32 but not 31; a mask for each number; and an array of uint32 with the place to put them.
unpack_eight = cast(Callable[[Any, int, int, int, Any, int], None], intrinsic(_unpack_eight))
# Lets the calling kernel or routine use all of AVX-512. On Intel, LLVM would use half its lanes.
prefer_wide_vectors = cast(Callable[[], None], intrinsic(_prefer_wide_vectors))
# Calls the C library's `pread`, given its address first. It fills the start of the array.
read_at = cast(Callable[[int, int, Any, int, int], int], intrinsic(_read_at))


@helper
def word_at(data: Bytes, at: int) -> int:
    """Eight bytes as a little-endian integer, with zeros for any past the end."""
    if at + 8 <= len(data):
        return load_word(data, at)
    word = 0
    for byte in range(len(data) - at):
        word |= load_byte(data, at + byte) << (8 * byte)
    return word


@kernel(target=writes("uint8"))
def _copy_ranges(source: Bytes, starts: Ints, lengths: Ints, target: Bytes, places: Ints) -> bool:
    for i in range(len(starts)):
        start, length, at = starts[i], lengths[i], places[i]
        if (start | length | at) < 0 or length > len(source) - start or length > len(target) - at:
            return False
        copy_bytes(source, start, length, target, at)
    return True


def copy_ranges(source: Bytes, starts: Ints, lengths: Ints, target: Bytes, places: Ints) -> None:
    if not _copy_ranges(source, starts, lengths, target, places):
        raise IndexError("a range lies outside its buffer")
