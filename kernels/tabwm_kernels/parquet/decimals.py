"""Parquet's big-endian decimals, to and from the little-endian ones that the method works on."""

from tabwm_kernels.jit import BYTES_IN, BYTES_OUT, INT, Bytes, kernel


@kernel(BYTES_IN, INT, BYTES_OUT)
def widen_big_endian(packed: Bytes, size: int, wide: Bytes) -> None:
    """Big-endian signed integers of `size` bytes, to little-endian ones of 16."""
    for i in range(len(wide) // 16):
        item, out = packed[i * size : (i + 1) * size], wide[i * 16 : (i + 1) * 16]
        sign = 255 if item[0] & 128 else 0
        for byte in range(16):
            out[byte] = item[size - 1 - byte] if byte < size else sign


@kernel(BYTES_IN, INT, BYTES_OUT)
def narrow_big_endian(wide: Bytes, size: int, packed: Bytes) -> None:
    """The reverse of `widen_big_endian`."""
    for i in range(len(wide) // 16):
        item, out = wide[i * 16 : (i + 1) * 16], packed[i * size : (i + 1) * size]
        sign = 255 if item[15] & 128 else 0
        for byte in range(size):
            out[size - 1 - byte] = item[byte] if byte < 16 else sign
