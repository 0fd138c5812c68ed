"""Thin parallel drivers: each thread runs the serial kernel on its own share of the cells."""

from typing import Any

import numpy as np
from numba import prange

from tabwm_kernels.arrays import INT, Array, Bytes, Floats, Ints
from tabwm_kernels.jit import kernel
from tabwm_kernels.method import squeeze, tally
from tabwm_kernels.method.embed import embed_serial
from tabwm_kernels.method.kinds import share_of
from tabwm_kernels.method.rule import SIGNATURE
from tabwm_kernels.method.squeeze import squeeze_serial
from tabwm_kernels.method.tally import tally_serial


@kernel(*SIGNATURE, INT, parallel=True)
def embed_parallel(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    rule: Floats,
    moves: Array,
    seed: Any,
    parts: int,
) -> tuple[int, int]:
    marked = moved = 0
    for part in prange(parts):
        start, share = share_of(raw, kind, int(np.int64(part)), parts)
        bit, own = first_bit + start, uses[start:]
        counts = embed_serial(share, validity, bit, kind, unit, own, rule, moves, seed)
        marked += counts[0]
        moved += counts[1]
    return marked, moved


@kernel(*squeeze.SIGNATURE, INT, parallel=True)
def squeeze_parallel(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    rule: Floats,
    catchments: Array,
    parts: int,
) -> tuple[int, int]:
    marked = moved = 0
    for part in prange(parts):
        start, share = share_of(raw, kind, int(np.int64(part)), parts)
        bit, own = first_bit + start, uses[start:]
        counts = squeeze_serial(share, validity, bit, kind, unit, own, rule, catchments)
        marked += counts[0]
        moved += counts[1]
    return marked, moved


@kernel(*tally.SIGNATURE[:-1], tally.SIGNATURE[-1].copy(ndim=3), parallel=True)
def tally_parallel(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    origins: Floats,
    widths: Floats,
    counts: Ints,
) -> None:
    """Fill one set of histograms per thread, along the first axis of `counts`."""
    for part in prange(len(counts)):
        start, share = share_of(raw, kind, int(np.int64(part)), len(counts))
        bit, own = first_bit + start, uses[start:]
        tally_serial(share, validity, bit, kind, unit, own, origins, widths, counts[part])
