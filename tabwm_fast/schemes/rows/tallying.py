"""Count, for each slot, the chosen rows of parity 0 less those of parity 1. It needs no key."""

import json
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import head_of
from tabwm_fast.arrow.edits import cells_at
from tabwm_fast.arrow.numbers import columns_or_nulls
from tabwm_fast.errors import listed
from tabwm_fast.model.grid import Grid
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Hint, PairDifferences, Tally, sum_tallies, tally_of
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.rows.carriers import (
    NO_PARITY,
    as_anchor,
    carrier_for,
    carriers_of,
    holds_numbers,
)
from tabwm_fast.schemes.rows.hashing import SLOTS, chosen_rows, hash_anchor, hash_cells
from tabwm_fast.schemes.rows.marking import anchor_names, mark_id, rules_of
from tabwm_fast.schemes.rows.matching import ColumnMatches, match_columns
from tabwm_kernels.arrays import Ints

_SLOT_GRID = Grid(0.0, 1.0, SLOTS)
# Where rows are dropped, a row's side stands in for a carrier.
SIDES = -1


class SlotCounts(NamedTuple):
    """What one entry of a tally counts. Its name in the tally is these fields, as JSON."""

    mark: str
    anchor: int
    anchor_columns: tuple[str, ...]
    carrier: int
    carrier_column: str
    # The places of those columns among the guesses for that anchor and that carrier.
    anchor_rank: int
    carrier_rank: int


def parsed_entry(name: str) -> SlotCounts | None:
    try:
        mark, anchor, columns, *rest = json.loads(name)
        return SlotCounts(mark, anchor, tuple(columns), *rest)
    except (ValueError, TypeError):  # It is a column's name, in a tally of bins.
        return None


def _parities(
    plan: Plan, matches: ColumnMatches, batch: pa.RecordBatch
) -> Iterator[tuple[SlotCounts, Ints, Ints]]:
    """For each entry, the slots and parities of one batch's chosen rows."""
    rules, names, mark = rules_of(plan), matches.names(), mark_id(plan)
    arrays = dict(zip(names, columns_or_nulls(batch, names), strict=True))
    numbers = {column.name for column in plan.columns if holds_numbers(column)}
    hashes: dict[tuple[str, bool], Ints] = {}

    def cell_hashes(planned: str, name: str) -> Ints:
        if (how := (name, planned in numbers)) not in hashes:
            hashes[how] = hash_cells(as_anchor(arrays[name], planned in numbers), rules.salt)
        return hashes[how]

    for number, anchor in enumerate(rules.anchors):
        own = carriers_of(anchor, plan.columns)
        for rank, columns in enumerate(matches.anchors[number]):
            cells = list(map(cell_hashes, anchor.columns, columns))
            chosen = chosen_rows(hash_anchor(cells, rules.salt), rules, number)
            entry = SlotCounts(mark, number, columns, SIDES, "", rank, 0)
            if rules.drop_rows:
                yield entry, chosen.slots, chosen.sides
            for place, at in enumerate(own):
                rows = chosen.carried_by(place, len(own))
                carrier = carrier_for(plan.columns[at], rules.salt)
                for guess, name in enumerate(matches.carriers[at]):
                    counted = entry._replace(carrier=at, carrier_column=name, carrier_rank=guess)
                    yield counted, rows.slots, carrier.parities(cells_at(arrays[name], rows.rows))


def _count(plan: Plan, matches: ColumnMatches, batches: Iterable[pa.RecordBatch]) -> Tally:
    totals: dict[SlotCounts, Ints] = {}
    for batch in filter(len, batches):
        for entry, slots, parities in _parities(plan, matches, batch):
            counts = np.bincount((2 * slots + parities)[parities != NO_PARITY], minlength=2 * SLOTS)
            totals[entry] = totals.get(entry, 0) + counts
    return tally_of(
        {
            (json.dumps(entry), _SLOT_GRID): PairDifferences(own[0::2] - own[1::2], int(own.sum()))
            for entry, own in totals.items()
        }
    )


def _hints(plan: Plan, matches: ColumnMatches) -> Iterator[Hint]:
    if not any(matches.anchors):
        yield Hint(
            f"the plan chooses rows by {anchor_names(plan)}, and the table has no whole anchor"
            " among its columns; if they were renamed, give them those names again"
        )
    elif plan.columns and not any(matches.carriers):
        yield Hint(f"the table lacks the marked columns, {listed(c.name for c in plan.columns)}")


def tally_table(source: Source, plan: Plan, first_rows: int | None = None) -> Tally:
    matches = match_columns(source, plan)
    hints, names = list(_hints(plan, matches)), matches.names()
    count = partial(_count, plan, matches)
    if hints:
        counted = Tally()
    elif first_rows:
        counted = count(head_of(source.first_rows(names, names, first_rows), len, first_rows))
    else:
        counted = source.tally_rows(names, count)
    return sum_tallies([counted], [*hints, *source.hints()])
