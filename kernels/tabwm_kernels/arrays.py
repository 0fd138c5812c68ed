"""The types of the kernels' arguments: for annotations, and for Numba's signatures."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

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
