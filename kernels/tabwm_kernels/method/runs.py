"""Mark or count cells that lie in many runs, where they lie, with one call from Python."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numba import types

from tabwm_kernels.arrays import Array, Floats, Ints, reads, writes
from tabwm_kernels.jit import Kernel, called_by_address, helper, kernel
from tabwm_kernels.method.cells import CellRuns
from tabwm_kernels.method.embed import Redraw, embed_serial
from tabwm_kernels.method.kinds import ITEM_SIZES
from tabwm_kernels.method.squeeze import squeeze_serial
from tabwm_kernels.method.tally import tally_serial

# The kernels take the fields of `CellRuns` as one tuple.
_FIELDS = reads("int64"), reads("int64"), types.int64, types.float64, reads("uint32")
_WRITTEN, _READ = (types.Tuple((raw, *_FIELDS)) for raw in (writes("uint8"), reads("uint8")))
_COUNTS = types.UniTuple(types.int64, 2)
_embed_at = called_by_address(embed_serial, _COUNTS)
_squeeze_at = called_by_address(squeeze_serial, _COUNTS)
_tally_at = called_by_address(tally_serial, types.none)


@helper
def _cells_of(runs: Any, number: int) -> Any:
    """One run, as the six fields of `Cells`."""
    raw, starts, edges, kind, unit, uses = runs
    first, stop = edges[number], edges[number + 1]
    own = raw[starts[number] : starts[number] + (stop - first) * ITEM_SIZES[kind]]
    return own, raw[:0], 0, kind, unit, uses[first:stop]


@helper
def _count_of(runs: Any) -> int:
    _, starts, _, _, _, _ = runs
    return len(starts)


@kernel(
    runs=_WRITTEN,
    columns=reads("int64", 2),
    moves=reads("int8"),
    seeds=reads("uint64"),
    counts=writes("int64", 2),
)
def embed_each(
    runs: Any, columns: Ints, rules: Floats, moves: Array, seeds: Array, address: int, counts: Ints
) -> None:
    """A row of `columns` has its first run and their end, and the lengths of its rule and moves."""
    rule_at = moves_at = 0
    for i in range(len(columns)):
        rule_end, moves_end = rule_at + columns[i, 2], moves_at + columns[i, 3]
        redraw = rules[rule_at:rule_end], moves[moves_at:moves_end], seeds[i]
        for number in range(columns[i, 0], columns[i, 1]):
            marked, moved = _embed_at(address, _cells_of(runs, number) + redraw)
            counts[i, 0] += marked
            counts[i, 1] += moved
        rule_at, moves_at = rule_end, moves_end


@kernel(runs=_WRITTEN, catchments=reads("int8"))
def squeeze_each(runs: Any, rule: Floats, catchments: Array, address: int) -> tuple[int, int]:
    marked = moved = 0
    for number in range(_count_of(runs)):
        counts = _squeeze_at(address, _cells_of(runs, number) + (rule, catchments))  # noqa: RUF005
        marked += counts[0]
        moved += counts[1]
    return marked, moved


@kernel(runs=_READ, counts=writes("int32", 2))
def tally_each(runs: Any, origins: Floats, widths: Floats, counts: Array, address: int) -> None:
    for number in range(_count_of(runs)):
        _tally_at(address, _cells_of(runs, number) + (origins, widths, counts))  # noqa: RUF005


def embed_runs(redraws: Sequence[Redraw], runs: CellRuns, starts: Ints, stops: Ints) -> Ints:
    """Mark each column, from its first cell to its end, which are edges of runs.

    Returns for each how many cells end up green, and how many of those moved.
    """
    rules, moves, seeds = zip(*redraws, strict=True)
    spans = runs.edges.searchsorted(starts), runs.edges.searchsorted(stops)
    columns = np.array([*spans, list(map(len, rules)), list(map(len, moves))]).T.copy()
    tables = np.concatenate(rules), np.concatenate(moves), np.array(seeds)
    counts = np.zeros((len(columns), 2), np.int64)
    embed_each(tuple(runs), columns, *tables, cast(Kernel, embed_serial).address, counts)
    return counts


def squeeze_runs(rule: Floats, catchments: Array, runs: CellRuns) -> tuple[int, int]:
    return squeeze_each(tuple(runs), rule, catchments, cast(Kernel, squeeze_serial).address)


def tally_runs(runs: CellRuns, origins: Floats, widths: Floats, counts: Array) -> None:
    tally_each(tuple(runs), origins, widths, counts, cast(Kernel, tally_serial).address)
