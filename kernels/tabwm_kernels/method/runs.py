"""Redraw many short columns in one call. A call for each would have threads queue for the GIL."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from numba import types

from tabwm_kernels.jit import (
    INT,
    Array,
    Bytes,
    Floats,
    Ints,
    Kernel,
    called_by_address,
    kernel,
    reads,
    writes,
)
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.method.embed import embed_serial
from tabwm_kernels.method.kinds import ITEM_SIZES
from tabwm_kernels.method.rule import SIGNATURE

_embed_at = called_by_address(embed_serial, types.UniTuple(INT, 2)(*SIGNATURE))


class Redraw(NamedTuple):
    rule: Floats
    moves: Array
    seed: np.uint64


@kernel(*SIGNATURE[:-1], reads(types.uint64), reads(INT, 2), INT, writes(INT, 2))
def embed_each(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    rules: Floats,
    moves: Array,
    seeds: Array,
    runs: Ints,
    address: int,
    counts: Ints,
) -> None:
    """A row of `runs` has its first cell and its end, and the lengths of its rule and its moves."""
    size, rule_at, moves_at = ITEM_SIZES[kind], 0, 0
    for i in range(len(runs)):
        start, stop = runs[i, 0], runs[i, 1]
        rule_end, moves_end = rule_at + runs[i, 2], moves_at + runs[i, 3]
        cells = raw[start * size : stop * size], validity, first_bit + start, kind, unit
        own = uses[start:stop], rules[rule_at:rule_end], moves[moves_at:moves_end], seeds[i]
        counts[i, 0], counts[i, 1] = _embed_at(address, cells + own)
        rule_at, moves_at = rule_end, moves_end


def embed_runs(redraws: Sequence[Redraw], cells: Cells, starts: Ints, stops: Ints) -> Ints:
    """For each run: how many cells end up green, and how many of those moved."""
    rules, moves, seeds = zip(*redraws, strict=True)
    runs = np.array([starts, stops, list(map(len, rules)), list(map(len, moves))]).T.copy()
    tables = np.concatenate(rules), np.concatenate(moves), np.array(seeds)
    counts = np.empty((len(runs), 2), np.int64)
    embed_each(*cells, *tables, runs, cast(Kernel, embed_serial).address, counts)
    return counts
