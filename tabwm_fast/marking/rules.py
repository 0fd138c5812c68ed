"""A key and a plan, turned into what the embed kernel needs for each column."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import TabwmError
from tabwm_fast.model.key import SEED_BYTES, Key, column_stream, fold
from tabwm_fast.model.plan import Plan, PlannedColumn, require_markable
from tabwm_fast.model.selection import NameIndex
from tabwm_fast.model.source import Column, NumberType
from tabwm_kernels.jit import Floats
from tabwm_kernels.method import dispatch, embed


class Counts(NamedTuple):
    """`marked` cells end up green; `moved` of them were changed for that."""

    rows: int = 0
    marked: int = 0
    moved: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(self.rows + other.rows, self.marked + other.marked, self.moved + other.moved)


def _numbers_for(planned: PlannedColumn, number: NumberType) -> Floats:
    numbers = np.zeros(embed.SPIKES + len(planned.spikes))
    numbers[embed.ORIGIN], numbers[embed.WIDTH] = planned.origin, planned.width
    numbers[embed.MAX_MOVE], numbers[embed.REACH] = planned.max_move, number.reach
    if planned.decimals is not None:
        per_step = numbers[embed.PER_STEP] = float(10**planned.decimals)
        numbers[embed.POINTS] = round(planned.width * per_step)
        numbers[embed.FIRST_POINT] = math.ceil(planned.origin * per_step)
        numbers[embed.SPARE_DIGITS] = 0 if number.is_float else number.scale - planned.decimals
    with np.errstate(over="ignore"):
        stored = np.array([planned.minimum, planned.maximum, *planned.spikes], number.float_dtype)
    numbers[embed.MINIMUM], numbers[embed.MAXIMUM] = stored[:2]
    numbers[embed.SPIKES :] = stored[2:]
    return numbers


class Rule:
    """Marks one column's cells, for one way of storing them."""

    def __init__(self, planned: PlannedColumn, number: NumberType, stream: bytes) -> None:
        self.planned, self.number = planned, number
        self._numbers = _numbers_for(planned, number)
        self._seed = np.uint64(int.from_bytes(stream[:SEED_BYTES], "little"))
        bits = np.frombuffer(stream, np.uint8, offset=SEED_BYTES)
        self._moves = embed.moves_for(bits, planned.period)

    def apply(self, cells: dispatch.Cells, threads: int = 1) -> tuple[int, int]:
        """Mark the cells in place. Returns the numbers marked and moved."""
        return dispatch.embed(cells, self._numbers, self._moves, self._seed, threads)


class Rules:
    """Holds the planned columns' green bits, but not the key that they came from."""

    def __init__(self, key: Key, plan: Plan) -> None:
        require_markable(plan)
        self.plan = plan
        self._streams = [
            column_stream(key, fold(column.name), -(-column.period // 8)) for column in plan.columns
        ]

    def bind(self, columns: Sequence[Column]) -> dict[int, Rule]:
        """The rule for each planned column, by its position in a table."""
        index, rules = NameIndex(columns), {}
        for planned, stream in zip(self.plan.columns, self._streams, strict=True):
            position = index.position(planned.name, ", but the plan marks it; fit a new plan")
            if position in rules:
                raise TabwmError(f"two planned columns both match {planned.name!r}; fit a new plan")
            number = columns[position].number
            needed = math.inf if planned.decimals is None else planned.decimals
            if number is None or not (number.is_float or number.scale >= needed):
                raise TabwmError(
                    f"planned column {planned.name!r} now has type {columns[position].type_name},"
                    " which cannot hold its mark; cast it back, or fit a new plan"
                )
            rules[position] = Rule(planned, number, stream)
        return rules


def has_drifted(planned: PlannedColumn, counts: Counts) -> bool:
    """Whether far fewer cells were marked than the plan expected, beyond what chance explains."""
    return counts.marked < 0.85 * planned.markable_share * counts.rows - 2 * math.sqrt(counts.rows)


def drift_warning(planned: PlannedColumn) -> str:
    return (
        f"much of column {planned.name!r} could not be marked: its values are null, zero or"
        " spikes, or are too large, or too coarsely stored, for the plan's moves. Fit a new plan,"
        " or allow a larger max_shift"
    )
