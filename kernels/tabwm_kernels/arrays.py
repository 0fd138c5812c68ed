"""The arrays that kernels take: their annotations, and their Numba types."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Array = NDArray[Any]


def reads(dtype: str, ndim: int = 1) -> Any:
    return types.Array(getattr(types, dtype), ndim, "C", readonly=True)


def writes(dtype: str, ndim: int = 1) -> Any:
    return types.Array(getattr(types, dtype), ndim, "C")


NUMBA_TYPES: dict[Any, Any] = {int: types.int64, float: types.float64, np.uint64: types.uint64}
NUMBA_TYPES |= {Bytes: reads("uint8"), Ints: reads("int64"), Floats: reads("float64")}


def zip_arrays(*arrays: Array) -> Any:
    """Iterate over arrays side by side, as Python numbers, which are faster than NumPy's."""
    return zip(*(array.tolist() for array in arrays), strict=True)
