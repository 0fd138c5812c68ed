"""Find a plan's anchors and carriers among a leak's columns, by name or else by their cells.

No key is used, so the detector has only to pay for each match that it tries.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.first_rows import FirstRows
from tabwm_fast.arrow.numbers import numbers_in, plain_array
from tabwm_fast.arrow.text import TextCells
from tabwm_fast.arrow.times import seconds_in
from tabwm_fast.model.names import pair_names
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.plan import Anchor, CellKind, Plan, PlannedColumn
from tabwm_fast.schemes.rows.carriers import NO_PARITY, carrier_for, holds_numbers
from tabwm_fast.schemes.rows.hashing import hash_cells
from tabwm_fast.schemes.rows.marking import rules_of
from tabwm_kernels.rows.siphash import NULL

_LOOKED_AT, _MOST_UNKNOWN = 2048, 256
_MOST_FOR_ANCHOR, _MOST_FOR_CARRIER = 4, 12
# What it counts for that a column stands where the planned one did, in units of unlikeness.
_SAME_PLACE = 0.5


class ColumnMatches(NamedTuple):
    """For each anchor and each carrier, the leak's columns that may be it, the likeliest first."""

    anchors: list[list[tuple[str, ...]]]
    carriers: list[list[str]]

    def names(self) -> list[str]:
        of_anchors = (name for tried in self.anchors for columns in tried for name in columns)
        return list(dict.fromkeys([*of_anchors, *(n for tried in self.carriers for n in tried)]))


def kind_and_size(cells: pa.Array, salt: bytes) -> tuple[CellKind, float]:
    """What most cells hold in any format, and their median size: a value, or a text's length."""
    cells = plain_array(cells[:_LOOKED_AT])
    filled = hash_cells(cells, salt) != NULL
    kinds: dict[CellKind, np.ndarray] = {"time": seconds_in(cells), "number": numbers_in(cells)}
    for kind, values in kinds.items():
        if 2 * len(known := values[np.isfinite(values)]) > np.count_nonzero(filled):
            return kind, float(np.median(np.abs(known)))
    if not (pa.types.is_large_binary(cells.type) and filled.any()):
        return "text", 36.0  # As long as a UUID, which is what such cells mostly are.
    _, starts, ends = TextCells.from_arrow(cells)
    return "text", float(np.median((ends - starts)[filled]))


def _unlike_anchor(anchor: Anchor, cells: pa.Array, salt: bytes) -> float:
    hashes = hash_cells(cells, salt)
    kind, size = kind_and_size(cells, salt)
    distinct_share = len(np.unique(hashes[hashes != NULL])) / max(len(hashes), 1)
    if kind != anchor.kind or distinct_share < anchor.distinct_share / 4:
        return math.inf
    # An id grows with its row, so its size says less than a repeat does.
    sizes_apart = abs(math.log10((size + 1) / (anchor.size + 1)))
    return sizes_apart / 4 + 10 * max(0.0, anchor.distinct_share - distinct_share)


def _unlike_carrier(planned: PlannedColumn, cells: pa.Array, salt: bytes) -> float:
    share = float(np.mean(carrier_for(planned, salt).parities(cells) != NO_PARITY))
    if share < planned.markable_share / 4:
        return math.inf
    apart = abs(share - planned.markable_share)
    if holds_numbers(planned) and planned.scale:
        values = numbers_in(cells)
        low, middle, high = np.quantile(values[np.isfinite(values)], [0.25, 0.5, 0.75]).tolist()
        apart += abs(middle - planned.centre) / (planned.scale + high - low)
    return apart


def _ranked(costs: Sequence[Mapping[str, float]], most: int) -> list[list[str]]:
    """For each planned column, those that may be it. No two have the same one first."""
    firsts: dict[int, str] = {}
    every = ((cost, at, name) for at, own in enumerate(costs) for name, cost in own.items())
    for cost, at, name in sorted(every):
        if cost < math.inf and at not in firsts and name not in firsts.values():
            firsts[at] = name
    ranked = []
    for at, own in enumerate(costs):
        others = sorted((name for name in own if own[name] < math.inf), key=own.__getitem__)
        ranked.append(list(dict.fromkeys([firsts[at], *others]))[:most] if at in firsts else [])
    return ranked


def match_columns(source: Source, plan: Plan) -> ColumnMatches:
    rules, present = rules_of(plan), [column.name for column in source.columns]
    planned = [column.name for column in plan.columns] + [column.name for column in plan.skipped]
    known = {planned[at]: present[there] for at, there in pair_names(planned, present).items()}
    matches = ColumnMatches(
        [
            [tuple(map(known.__getitem__, a.columns))] if known.keys() >= {*a.columns} else []
            for a in rules.anchors
        ],
        [[known[column.name]] if column.name in known else [] for column in plan.columns],
    )
    unknown = [c.name for c in source.columns if c.name not in known.values() and not c.parent]
    if not unknown or all([*matches.anchors, *matches.carriers]):
        return matches
    heads = FirstRows(source, _LOOKED_AT).columns(unknown[:_MOST_UNKNOWN])
    heads = {name: cells for name, cells in heads.items() if len(cells)}

    def bonus(name: str, position: int | None) -> float:
        return _SAME_PLACE if present.index(name) == position else 0.0

    lost = [at for at, tried in enumerate(matches.anchors) if not tried]
    anchors = {at: rules.anchors[at] for at in lost if len(rules.anchors[at].columns) == 1}
    costs = [
        {
            n: _unlike_anchor(a, cells, rules.salt) - bonus(n, a.position)
            for n, cells in heads.items()
        }
        for a in anchors.values()
    ]
    for at, names in zip(anchors, _ranked(costs, _MOST_FOR_ANCHOR), strict=True):
        matches.anchors[at] = [(name,) for name in names]
    carriers = {at: plan.columns[at] for at, tried in enumerate(matches.carriers) if not tried}
    costs = [
        {
            n: _unlike_carrier(c, cells, rules.salt) - bonus(n, c.position)
            for n, cells in heads.items()
        }
        for c in carriers.values()
    ]
    for at, names in zip(carriers, _ranked(costs, _MOST_FOR_CARRIER), strict=True):
        matches.carriers[at] = names
    return matches
