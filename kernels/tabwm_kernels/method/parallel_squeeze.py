"""The squeeze's parallel driver. It lies apart, so that only bound columns pay to compile it."""

import numpy as np
from numba import prange

from tabwm_kernels.jit import INT, Array, Bytes, Floats, kernel
from tabwm_kernels.method.kinds import share_of
from tabwm_kernels.method.squeeze import SIGNATURE, squeeze_serial


@kernel(*SIGNATURE, INT, parallel=True)
def squeeze_parallel(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    rule: Floats,
    catchments: Array,
    parts: int,
) -> tuple[int, int]:
    marked = moved = 0
    for part in prange(parts):
        start, share = share_of(raw, kind, int(np.int64(part)), parts)
        counts = squeeze_serial(share, validity, first_bit + start, kind, unit, rule, catchments)
        marked += counts[0]
        moved += counts[1]
    return marked, moved
