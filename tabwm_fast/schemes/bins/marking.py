"""Mark with bins: turn a key and a plan into a rule for each column, and apply the rules."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import chunks_of, number_type, writable_cells
from tabwm_fast.arrow.columns import is_numeral, map_leaves
from tabwm_fast.arrow.text import mark_numerals
from tabwm_fast.errors import PlanMismatchError, TabwmError, listed
from tabwm_fast.model.key import SEED_BYTES, Key, column_stream
from tabwm_fast.model.names import NameIndex, qualified
from tabwm_fast.model.source import DOUBLE, Column, NumberType
from tabwm_fast.model.step import FLOAT_KINDS
from tabwm_fast.schemes.base import BatchMarker, CellRule, KeyedPlan
from tabwm_fast.schemes.plan import Plan, PlannedColumn, name_of_bits, split_bands
from tabwm_fast.schemes.report import Counts
from tabwm_fast.shell import quoted_names
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.method import dispatch, embed, kinds, squeeze
from tabwm_kernels.method import rule as at
from tabwm_kernels.method.cells import AnyCells, CellRuns, Cells
from tabwm_kernels.method.embed import Redraw
from tabwm_kernels.method.runs import embed_runs

Kernel = Callable[[Any, int], tuple[int, int]]
# With this many doubles within a column's scale, two entries of a full dictionary collide only
# once in ten thousand dictionaries.
_ROOMY = 2.0**47


def _numbers_for(planned: PlannedColumn, number: NumberType) -> list[float]:
    numbers = [0.0] * at.KEPT
    numbers[at.ORIGIN], numbers[at.WIDTH] = planned.origin, planned.width
    numbers[at.MAX_MOVE], numbers[at.REACH] = planned.max_move, number.reach
    numbers[at.FLOOR], numbers[at.CEILING], numbers[at.TICK] = planned.floor, planned.ceiling, 1
    numbers[at.CODES_BELOW], numbers[at.CODES_ABOVE] = planned.codes_beyond or (-math.inf, math.inf)
    rounded = planned.rounded_as(number)
    numbers[at.ROUNDS_AS], numbers[at.ON_STEP_WITHIN] = number.kind, rounded.step_tolerance
    if rounded.is_widened:
        printed = planned.printed_decimals
        numbers[at.ROUNDS_AS] = kinds.FLOAT32
        numbers[at.PRINTED] = 0.0 if printed is None else float(10**printed)
    if step := planned.step:
        per_step, tick, phase = numbers[at.PER_STEP : at.PHASE + 1] = step.numbers
        numbers[at.POINTS] = round(planned.width * per_step / tick)
        numbers[at.FIRST_POINT] = math.ceil((planned.origin * per_step - phase) / tick)
        numbers[at.SPARE_DIGITS] = 0 if number.is_float else number.scale - step.decimals
    numbers[at.KEPT_COUNT] = len(planned.kept_steps)
    return numbers + [each for kept in planned.kept_steps for each in kept.numbers]


def _as_stored(values: list[float], number: NumberType) -> list[float]:
    if number.float_dtype == "f8":
        return values
    with np.errstate(over="ignore"):
        return np.array(values, number.float_dtype).tolist()  # type: ignore[no-any-return]


def _moves_for(planned: PlannedColumn, stream: bytes) -> Array:
    return embed.moves_for(np.frombuffer(stream, np.uint8, offset=SEED_BYTES), planned.period)


def _keeping_digits(
    planned: PlannedColumn, kernel: Kernel, cells: Cells, threads: int
) -> tuple[int, int]:
    from tabwm_kernels.method.digits import POWERS, keep_digits

    before = cells.floats()
    marked, moved = kernel(cells, threads)
    grid, is_bound = (planned.origin, planned.width), planned.group is not None
    sizes = planned.floor, planned.ceiling
    barriers = np.array([*sizes, planned.minimum, planned.maximum, *planned.spikes])
    limits = planned.digits or 0, is_bound, *grid, planned.max_move, barriers, POWERS
    unmoved, unmarked = keep_digits(before, cells.items, cells.uses, *limits)
    return marked - unmarked, moved - unmoved


class ColumnRule(CellRule):
    """Marks one column's cells, for one way of storing them.

    Each band takes a pass of its own. No value leaves its band, so none is moved twice.
    """

    def __init__(
        self, planned: PlannedColumn, number: NumberType, how: bytes | list[Kernel]
    ) -> None:
        """`how` is the column's keyed stream, or else its group's squeeze for each band."""
        self.planned, self.number, self._how = planned, number, how
        self._keeps_digits = planned.digits and number.kind == kinds.FLOAT64
        self._made: list[Redraw] = []

    def _redraws(self, stream: bytes) -> list[Redraw]:
        """Built on first use, by whichever worker needs them."""
        self._made = self._made or _redraws(self.planned, self.number, stream)
        return self._made

    def plain_redraws(self) -> list[Redraw]:
        """A redraw for each band, if that is all that marking this column takes."""
        how = self._how
        return self._redraws(how) if isinstance(how, bytes) and not self._keeps_digits else []

    @cached_property
    def may_merge_values(self) -> bool:
        """A double without a step has so many values to land on that none collide."""
        planned = self.planned
        has_steps = planned.step or planned.kept_steps or planned.digits or planned.widened
        if has_steps or planned.group is not None or self.number.kind != kinds.FLOAT64:
            return True
        return math.ulp(abs(planned.centre) + planned.scale) * _ROOMY > planned.scale

    def mark(self, cells: AnyCells, threads: int = 1) -> tuple[int, int]:
        """Only the squeeze takes runs of cells, and only if no digits are to be kept."""
        how = self._how
        if isinstance(how, bytes):
            how = [partial(dispatch.embed, redraw) for redraw in self._redraws(how)]
        if self._keeps_digits:
            bands = zip(split_bands(self.planned), how, strict=True)
            how = [partial(_keeping_digits, band, kernel) for band, kernel in bands]
        marked = moved = 0
        for kernel in how:
            counts = kernel(cells, threads)
            marked, moved = marked + counts[0], moved + counts[1]
        return marked, moved

    def apply(self, cells: Cells, threads: int = 1) -> tuple[int, int]:
        if self.monitor:
            self.monitor.observe(self.planned, cells)
        return self.mark(cells, threads)

    def _mark_where_they_lie(self, cells: CellRuns) -> tuple[int, int]:
        """For a column that takes more than plain redraws."""
        if not self._keeps_digits:
            return self.mark(cells)
        counts = self.mark(joined := cells.joined())
        cells.put_back(joined)
        return counts

    @classmethod
    def mark_runs(cls, rules: Sequence[Self], cells: CellRuns, edges: Ints) -> Ints:
        counts, redraws, owners = np.zeros((len(rules), 2), np.int64), [], []
        for column, (start, stop) in enumerate(pairwise(edges.tolist())):
            if stop > start and (own := rules[column].plain_redraws()):
                redraws += own
                owners += [column] * len(own)
            elif stop > start:
                counts[column] = rules[column]._mark_where_they_lie(cells.part(start, stop))
        if redraws:
            some = np.array(owners)
            np.add.at(counts, some, embed_runs(redraws, cells, edges[some], edges[some + 1]))
        return counts


def _redraws(planned: PlannedColumn, number: NumberType, stream: bytes) -> list[Redraw]:
    moves, redraws = _moves_for(planned, stream), []
    seed = np.uint64(int.from_bytes(stream[:SEED_BYTES], "little"))
    for band in split_bands(planned):
        numbers, limits = _numbers_for(band, number), [band.floor, band.minimum, band.maximum]
        stored = _as_stored([*limits, band.ceiling, *band.spikes], number)
        numbers[at.FLOOR : at.MAXIMUM + 1], numbers[at.CEILING] = stored[:3], stored[3]
        numbers[at.INWARD] = planned.skimmed
        redraws.append(Redraw(np.array(numbers + stored[4:], float), moves, seed))
    return redraws


def _squeezes(group: list[tuple[PlannedColumn, NumberType]], stream: bytes) -> list[ColumnRule]:
    """One map for the whole group: it has every member's barriers, and suits the narrowest type."""
    first, moves = group[0][0], _moves_for(group[0][0], stream)
    narrowest = min((c.rounded_as(number) for c, number in group), key=lambda n: n.float_dtype)
    barriers = [limit for c, _ in group for limit in (c.minimum, c.maximum, *c.spikes)]
    stored = np.append(barriers, _as_stored(barriers, narrowest))
    kernels: list[list[Kernel]] = [[] for _ in group]
    for band in split_bands(first):
        shared = np.array(_numbers_for(band, narrowest), float)
        shared[at.REACH] = min(band.ceiling, *(number.reach for _, number in group))
        shared[at.FLOOR] = max(band.floor, *_as_stored([band.floor], narrowest))
        shared[at.GROUP_KIND] = FLOAT_KINDS[narrowest.float_dtype]
        shared[at.ROUNDING] = narrowest.rounding
        free_bins, catchments = squeeze.prepare(shared, moves, stored)
        for (planned, number), own in zip(group, kernels, strict=True):
            numbers, storing = np.append(shared, free_bins), _numbers_for(planned, number)
            for position in (at.SPARE_DIGITS, at.ROUNDS_AS, at.PRINTED):
                numbers[position] = storing[position]
            own.append(partial(dispatch.squeeze, numbers, catchments))
    return [ColumnRule(*member, own) for member, own in zip(group, kernels, strict=True)]


def _how_to_go_on_without(planned: PlannedColumn) -> str:
    name = qualified(planned.table, planned.name)
    return (
        ", but the plan marks it. To go on with the same marks in the other columns, add --exclude"
        f" {quoted_names(name)}, or in Python use plan.without({name!r}); or else fit a new plan"
    )


def _place_of(
    planned: PlannedColumn, columns: Sequence[Column], index: NameIndex
) -> tuple[int, NumberType] | None:
    """The column's position and type. None if it is optional, and absent or without fractions."""
    if planned.optional and not index.matches(planned.name):
        return None
    advice = "" if index.matches(planned.name) else _how_to_go_on_without(planned)
    position = index.position(planned.name, advice, PlanMismatchError)
    number = columns[position].number
    needed = math.inf if planned.decimals is None else planned.decimals
    if number and (number.is_float or number.scale >= needed):
        return position, number
    if planned.optional:
        return None
    raise PlanMismatchError(
        f"planned column {planned.name!r} now has type {columns[position].type_name}, which cannot"
        " hold its mark; cast it back, or fit a new plan"
    )


def _require_nothing_to_mark(plan: Plan, columns: Sequence[Column], index: NameIndex) -> None:
    """Optional columns do not excuse a table that would get no mark at all."""
    types = {columns[p].type_name.lower() for c in plan.columns for p in index.matches(c.name)}
    if types != {"null"}:
        raise PlanMismatchError(
            f"it has none of the planned columns ({listed(c.name for c in plan.columns)}) in a type"
            " that can hold the mark; cast one, mark this table on its own, or leave it out"
        )


class KeyedBins(KeyedPlan):
    def __init__(self, key: Key, plan: Plan) -> None:
        self.plan = plan
        sizes = ((name_of_bits(column), -(-column.period // 8)) for column in plan.columns)
        self._streams = [column_stream(key, name, size) for name, size in sizes]

    def bind(self, columns: Sequence[Column]) -> BatchMarker:
        index, rules = NameIndex(columns), {}
        taken: set[int] = set()
        groups: dict[tuple[int, bytes], list[tuple[int | None, PlannedColumn, NumberType]]] = {}
        for planned, stream in zip(self.plan.columns, self._streams, strict=True):
            # A column that is absent still adds its barriers to its group's map.
            position, number = _place_of(planned, columns, index) or (None, DOUBLE)
            if position in taken:
                raise TabwmError(f"two planned columns both match {planned.name!r}; fit a new plan")
            if position is not None:
                taken.add(position)
            if planned.group is not None:
                groups.setdefault((planned.group, stream), []).append((position, planned, number))
            elif position is not None:
                rules[position] = ColumnRule(planned, number, stream)
        for (_, stream), members in groups.items():
            squeezes = zip(members, _squeezes([m[1:] for m in members], stream), strict=True)
            rules |= {place: rule for (place, *_), rule in squeezes if place is not None}
        if not rules:
            _require_nothing_to_mark(self.plan, columns, index)
        for rule in rules.values():
            rule.monitor = self.monitor
        return _BinsMarker(_by_top_column(columns, rules), rules)


Rules = KeyedBins  # Its name in pickles from earlier releases.


class _TopColumn(NamedTuple):
    """One of a table's own columns, with the rule for it or for each of its leaves, by name."""

    name: str
    rules: dict[str, ColumnRule]
    is_nested: bool

    def map(self, array: pa.Array, change: Callable[[str, pa.Array], pa.Array]) -> pa.Array:
        if self.is_nested:
            return map_leaves(array, self.name, self.rules, change)
        return change(self.name, array)


def _by_top_column(
    columns: Sequence[Column], rules: Mapping[int, ColumnRule]
) -> dict[int, _TopColumn]:
    positions = {c.name: position for position, c in enumerate(columns) if c.parent == c.name}
    tops: dict[int, _TopColumn] = {}
    for position, rule in rules.items():
        name, parent = columns[position].name, columns[position].parent
        top = position if parent is None else positions[parent]
        tops.setdefault(top, _TopColumn(columns[top].name, {}, parent is not None))
        tops[top].rules[name] = rule
    return tops


class _BinsMarker(BatchMarker):
    def __init__(self, tops: dict[int, _TopColumn], rules: Mapping[int, ColumnRule]) -> None:
        self._tops, self._rules = tops, rules
        self.reads = self.writes = list(tops)
        self.planned = [rule.planned for top in tops.values() for rule in top.rules.values()]

    def split(self) -> Sequence[BatchMarker]:
        return [_BinsMarker({position: top}, {}) for position, top in self._tops.items()]

    def cell_rules(self) -> Mapping[int, CellRule]:
        return self._rules

    def mark(
        self, batch: Sequence[pa.Array], threads: int = 1, inplace: bool = False
    ) -> tuple[list[pa.Array], dict[str, Counts]]:
        counts = {}

        def mark_values(top: _TopColumn, name: str, array: pa.Array) -> pa.Array:
            rule, rows = top.rules[name], len(array)
            planned = rule.planned.name
            if top.is_nested and is_numeral(array.type):
                array, marked, moved = mark_numerals(array, rule.apply)
            elif top.is_nested and number_type(array.type) != rule.number:
                raise TabwmError(f"the floats in {planned!r} differ in type; cast them to one")
            else:
                # Formats differ in how many places a nested null takes up, so none is counted.
                rows -= array.null_count if top.is_nested else 0
                array, cells = writable_cells(array, rule.number, inplace)
                marked, moved = rule.apply(cells, threads)
            counts[planned] = Counts(rows, marked, moved)
            return array

        pairs = zip(self._tops.values(), batch, strict=True)
        return [top.map(array, partial(mark_values, top)) for top, array in pairs], counts

    def require_in_place(self, table: pa.Table | pa.RecordBatch) -> None:
        """Every column is checked first, so that a refusal leaves all of them as they were."""
        names, spans = table.schema.names, []

        def add_span(position: int, _: str, array: pa.Array) -> pa.Array:
            if len(array):
                buffer = array.buffers()[1]
                if position in self._tops and (is_numeral(array.type) or not buffer.is_mutable):
                    raise TabwmError(
                        f"column {names[position]!r} is read-only; leave out inplace=True"
                    )
                bits = array.type.bit_width
                start = buffer.address + array.offset * bits // 8
                spans.append((start, start + len(array) * bits // 8, position))
            return array

        for position, column in enumerate(table.columns):
            for chunk in chunks_of(column):
                if position in self._tops:
                    self._tops[position].map(chunk, partial(add_span, position))
                elif pa.types.is_primitive(column.type):
                    add_span(position, "", chunk)
        for (_, end, first), (start, _, second) in pairwise(sorted(spans)):
            if start < end and first != second and (first in self._tops or second in self._tops):
                raise TabwmError(
                    f"columns {names[first]!r} and {names[second]!r} share memory; leave out"
                    " inplace=True"
                )
