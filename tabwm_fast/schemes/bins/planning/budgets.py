"""How one column may be marked: its largest move (its budget), steps, digits and floor."""

import math
import re
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from tabwm_fast.display import figure
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import ColumnInfo, as_widened, minor_steps_of
from tabwm_fast.model.grid import MAX_PERIOD, MAX_WIDTH, MIN_WIDTH, rung_at_most, rung_width
from tabwm_fast.model.names import as_option
from tabwm_fast.model.sampling import scale_margin
from tabwm_fast.model.source import Column
from tabwm_fast.model.step import MAX_DECIMALS, NEARLY_ALL, Step, spacing_at
from tabwm_fast.schemes.bins.planning import paper
from tabwm_fast.schemes.bins.planning.selection import Selection
from tabwm_fast.schemes.plan import MAX_DIGITS, SkipCause
from tabwm_fast.shell import quoted_names
from tabwm_kernels.arrays import Array, Floats
from tabwm_kernels.method.kinds import FLOAT64
from tabwm_kernels.method.rule import EXACT

_ENOUGH, _PROBES, _SAMPLE = 4, 16, 400
# Among the names of the types that cannot be marked, as the engines spell them.
_MAY_HOLD_NUMBERS = re.compile(r"(?i)unknown|decimal|int128|map|list|array|struct|union|extension")
_KINDS_OF_TYPES = {
    r"(large_)?(string|utf8)(_view)?|str|text|varchar|stringtype.*|[<>]u\d+": "text",
    r"categor.*|enum.*|dictionary<values=(large_)?string.*": "text labels",
    r"bool(ean)?(type.*)?": "true and false",
    r"partition key": "the names of partition folders",
    r"(date|time|duration|interval).*": "dates or times",
}


def _digits_in(value: float) -> int:
    return len(repr(abs(value)).partition("e")[0].replace(".", "").strip("0"))


def _digits_on_step(value: float, decimals: int) -> int:
    return math.floor(math.log10(abs(value))) + 1 + decimals


def _largest(body: Floats, count: int) -> list[float]:
    ends = body[::-1] if body[-1] > -body[0] else body
    return list(dict.fromkeys(ends[: 4 * count].tolist()))[:count]


def significant_digits(info: ColumnInfo) -> int | None:
    """The column's number of significant digits, if that is what limits its decimals."""
    stats, body, decimals = info.stats, info.stats.body, info.stats.decimals
    if info.number.kind != FLOAT64 or info.number.is_widened or decimals == 0:
        return None
    # Nearly every column is ruled out by its largest value or two.
    top = float(max(body[-1], -body[0]))
    if _digits_in(top) >= (MAX_DIGITS + 1 if decimals is None else _digits_on_step(top, decimals)):
        return None
    largest, most = _largest(body, _PROBES), MAX_DIGITS
    if decimals is not None:
        on_step = _digits_on_step(largest[0], decimals)
        largest = [value for value in largest if _digits_on_step(value, decimals) == on_step]
        most = min(most, on_step - 1)
    if any(_digits_in(value) > most for value in largest):
        return None
    # Rounding would take a value off any other tick.
    if any(step and (10 % step.tick or step.phase) for step in (stats.step, *stats.usual_steps)):
        return None
    # One or two large values may end in zero by chance, unless the smallest shows the rule too.
    smallest = float(np.abs(body).min())
    has_more_decimals = _digits_in(smallest) > _digits_on_step(smallest, decimals or 0)
    if len(largest) < _ENOUGH and not has_more_decimals:
        return None
    counts = sorted(map(_digits_in, body[:: max(1, len(body) // _SAMPLE)].tolist()))
    digits = counts[int(NEARLY_ALL * (len(counts) - 1))]
    return digits if digits == max(map(_digits_in, largest)) else None


def has_room(values: Floats, digits: int | None, width: float) -> Array | bool:
    """For each value, whether every bin near it holds a number with so few digits."""
    if digits is None:
        return True
    room: Array = np.abs(values) < 10.0 ** (math.floor(math.log10(width) + 1e-9) + digits)
    return room


class Rule(IntEnum):
    """The rules that may bend if a table gives no proof under them, the least harmful first."""

    # Columns are bound, or squeezed, on a mere hint of an order.
    PRECAUTIONS = auto()
    # Columns stay if their strict order would often become a tie.
    STRICT_ORDER = auto()
    # The values on a step that only a minority lies on stay on it.
    MINOR_STEPS = auto()
    # A column stays if its tick, its digits or its order with another leave no room for a move.
    TICKS_AND_ORDER = auto()
    # A column stays if one step exceeds its budget. This bends only to spare a rule below it.
    BUDGET = auto()
    SCALES = auto()
    SERIES = auto()
    COORDINATES = auto()
    # This bends only if nothing can be marked under all the rules.
    TIMES_AND_KEYS = auto()


class SkipColumn(Exception):
    """The column is not marked. `shift` is a max_shift that would admit it."""

    # The rule that holds it back.
    rule = Rule.TICKS_AND_ORDER

    def __init__(self, problem: str, remedy: str = "", shift: float | None = None) -> None:
        super().__init__(f"{problem}; {remedy}" if remedy else problem)
        self.shift = shift
        self.cause = SkipCause(problem, "other" if shift is None else "over budget")

    def under(self, rule: Rule) -> "SkipColumn":
        self.rule = rule
        return self


class _NoNumbers(SkipColumn):
    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.cause = SkipCause(problem, "not numeric")


class NeedsNaming(SkipColumn):
    def __init__(self, name: str, problem: str, is_nested: bool = False) -> None:
        option = quoted_names(as_option([name]))
        super().__init__(problem, f"name it to mark it (--columns {option})")
        self.cause = SkipCause(problem, "nested and unnamed" if is_nested else "unnamed")


def step_too_large(step: float, budget: float, values: str = "its values") -> str:
    return f"{values} go in steps of {figure(step, 6)}, but may move by only {figure(budget, 3)}"


def needs_shift(name: str, problem: str, amount: float, or_one_step: bool = False) -> SkipColumn:
    option = "--one-step, or " if or_one_step else ""
    option += f"--max-shift {quoted_names(f'{name}={figure(amount, 15)}')}"
    remedy = f"to mark it, allow moves of {figure(amount, 6)} ({option})"
    return SkipColumn(problem, remedy, amount)


@dataclass(frozen=True)
class ColumnLimits:
    """How far a column's values may move (`budget`), and the steps that they must stay on."""

    info: ColumnInfo
    budget: float
    step: Step | None
    kept_steps: tuple[Step, ...] = ()
    # Values up to the floor never move. It is a hundred moves, but no more than this.
    highest_floor: float = 0.0
    # The budget is one step only because nothing less will do, so it follows a group's step.
    is_elastic: bool = False
    # The origin and m, under the paper's schemes.
    paper: tuple[float, int] | None = None
    digits: int | None = None
    # Unlike `kept_steps`, these have no say in the width of the bins.
    minor_steps: tuple[Step, ...] = ()


def _unmarkable_type(type_name: str) -> SkipColumn:
    """Each library has its own names for types, so the usual ones are put in ordinary words."""
    for names, kind in _KINDS_OF_TYPES.items():
        if re.fullmatch(names, type_name.lower()):
            return _NoNumbers(f"it holds {kind}, not numbers")
    skip = SkipColumn if _MAY_HOLD_NUMBERS.search(type_name) else _NoNumbers
    return skip(f"values of its type, {type_name}, cannot be marked")


def left_out(column: Column, selection: Selection) -> SkipColumn | None:
    """Why the column is not marked, whatever its values."""
    if column.name in selection.excluded:
        return SkipColumn("excluded")
    if selection.only is not None and column.name not in selection.only:
        return SkipColumn("not among the chosen columns")
    if column.is_nested and not selection.is_named(column.name):
        return NeedsNaming(column.name, "its floats lie inside a list or a struct", is_nested=True)
    if column.number is None:
        return _unmarkable_type(column.type_name)
    if not selection.is_named(column.name):
        if column.role:
            return NeedsNaming(column.name, f"it is a {column.role} column")
        if not column.number.has_fractions:
            return NeedsNaming(column.name, "integers may be ids or codes")
    return None


def rounding_of_move(info: ColumnInfo) -> float:
    """How much longer a move can get when both its ends are rounded to a narrow float."""
    dtype = info.number.float_dtype
    return 0.0 if dtype == "f8" else 2 * spacing_at(info.stats.large_size, dtype)


def one_step(info: ColumnInfo, step: Step) -> float:
    return step.size + min(rounding_of_move(info), step.size / 2)


def finest_budget(info: ColumnInfo) -> float:
    """The least budget without a step: bins must be wider than the gaps between floats."""
    size = info.stats.typical_size
    spacing = spacing_at(size, info.number.float_dtype)
    return 5 * max(spacing, 4 * size / EXACT, MIN_WIDTH)


def _decimal_steps(info: ColumnInfo) -> list[Step]:
    """The decimal steps to try, coarsest first. A decimal type may go down to its own scale."""
    number, stats = info.number, info.stats
    if number.is_float:
        return [] if stats.decimals is None else [Step(stats.decimals)]
    exact = max(0, math.floor(math.log10(EXACT / 16 / stats.large_size)))
    finest = min(number.scale, MAX_DECIMALS, max(exact, stats.decimals or 0))
    coarsest = finest if stats.decimals is None else min(stats.decimals, finest)
    return list(map(Step, range(coarsest, finest + 1)))


class Protection(NamedTuple):
    """Why a column is left alone, even with --one-step, unless it is named."""

    rule: Rule
    problem: str


def protection_of(info: ColumnInfo, is_series: bool = False) -> Protection | None:
    """Coordinates are not among these: they are marked if their moves can be small enough."""
    kind = semantic_types.kind_that_stays(info, is_series)
    if kind == "times":
        return Protection(Rule.TIMES_AND_KEYS, "it holds dates or times")
    if kind == "keys":
        return Protection(Rule.TIMES_AND_KEYS, "it holds ids or codes that have a fraction")
    if kind == "levels":
        problem = f"it has only {info.stats.distinct} different values, which would add no evidence"
        return Protection(Rule.SCALES, problem)
    return None


def _held_from_one_step(info: ColumnInfo) -> str | None:
    if semantic_types.coordinate_limit(info):
        return "it holds coordinates"
    return protection.problem if (protection := protection_of(info)) else None


def _within(
    info: ColumnInfo, budget: float, steps: list[Step], selection: Selection
) -> ColumnLimits:
    """The limits on the coarsest of these steps that fits the budget. Raises if none does."""
    name, is_set = info.name, info.name in selection.max_shift
    may_stretch = selection.is_ladder and not is_set
    if step := next((step for step in steps if step.size <= budget), None):
        if selection.one_step and may_stretch:
            budget = max(budget, one_step(info, step))
        return ColumnLimits(info, min(budget, EXACT / 10**step.decimals), step)
    if steps and selection.one_step and may_stretch:
        return ColumnLimits(info, one_step(info, steps[0]), steps[0])
    if steps:
        own = info.stats.step if selection.is_ladder else None
        size = (own if own and own.tick > 1 else steps[-1]).size
        problem = step_too_large(size, budget)
        if may_stretch and not selection.is_named(name) and (held := _held_from_one_step(info)):
            raise needs_shift(name, f"{held}, and {problem}", size)
        raise needs_shift(name, problem, size, may_stretch).under(Rule.BUDGET)
    if budget < (finest := finest_budget(info)):
        problem = f"its values are stored too coarsely for moves of {figure(budget, 3)}"
        raise needs_shift(name, problem, rung_width(rung_at_most(finest) + 1))
    return ColumnLimits(info, min(budget, MAX_WIDTH), None)


def _paper_limits(info: ColumnInfo, selection: Selection) -> ColumnLimits:
    name, sample = info.name, info.profile.sample
    mean, sigma = 0.0, 1.0
    if selection.scheme == "paper":
        size = float(np.abs(sample).max())
        unit_sample, margin = sample / size, scale_margin(info.profile)
        mean, sigma = float(unit_sample.mean()) * size, float(unit_sample.std()) * size * margin
    m: int | None = selection.m
    if name in selection.max_shift:
        m = max(1, math.ceil(min(sigma / selection.max_shift[name] * (1 - 1e-12), MAX_PERIOD)))
    elif sigma and not selection.is_named(name):
        m = paper.choose_m((sample - mean) / sigma, selection.m)
    if m is None:
        raise NeedsNaming(name, "it fails the paper's smoothness filter")
    budget = min(sigma / m, selection.max_shift.get(name, math.inf))
    return replace(_within(info, budget, _decimal_steps(info), selection), paper=(mean, m))


def basic_limits(info: ColumnInfo, selection: Selection) -> ColumnLimits:
    """The limits that the budget and the decimals alone give, with no further precautions."""
    name, profile, stats = info.name, info.profile, info.stats
    if not len(profile.sample):
        raise _NoNumbers("it holds no numbers")
    if profile.minimum == profile.maximum:
        raise SkipColumn("it is constant")
    if not len(stats.body):
        raise SkipColumn("it holds only zeros and a few frequent values, which never move")
    if stats.is_whole and not selection.is_named(name):
        raise NeedsNaming(name, "whole numbers may be ids or codes")
    if not selection.is_ladder:
        return _paper_limits(info, selection)
    budget = selection.max_shift.get(name) or stats.scale * scale_margin(profile) / selection.m
    return _within(info, budget, _decimal_steps(info), selection)


def with_usual_steps(limits: ColumnLimits, highest_floor: float) -> ColumnLimits:
    step, usual = limits.step, limits.info.stats.usual_steps
    kept = tuple(u for u in usual if step is None or (u.size > step.size and u.lies_on(step)))
    return ColumnLimits(limits.info, limits.budget, step, kept, highest_floor, limits.is_elastic)


def highest_floor(info: ColumnInfo, selection: Selection) -> float:
    return 0.0 if info.name in selection.max_shift else info.stats.scale / 10


def careful_limits(plain: ColumnLimits, selection: Selection) -> ColumnLimits:
    """Add the precautions: a floor, kept steps and digits, and care for places."""
    info, limits = as_widened(plain.info) or plain.info, plain
    name, tick = info.name, info.stats.step
    ticks = [tick] if tick and tick.tick > 1 else []
    if name not in selection.max_shift and (limit := semantic_types.coordinate_limit(info)):
        # One step may be a kilometre, so --one-step applies only if the column is named.
        strict = selection._replace(one_step=selection.one_step and selection.is_named(name))
        steps = ticks or _decimal_steps(info)
        needed = min((one_step(info, s) for s in steps), default=finest_budget(info))
        if needed > limit and not strict.one_step:
            problem = f"it holds coordinates, which are too coarse for moves of {figure(limit)}"
            raise needs_shift(name, problem, rung_width(rung_at_most(needed * 0.999) + 1))
        largest = limit if steps else max(limit, needed)
        limits = _within(info, min(plain.budget, largest), steps, strict)
    elif ticks and (ticks[0].size <= plain.budget or not semantic_types.is_measurement(info)):
        limits = _within(info, plain.budget, ticks, selection)
    elif info.number.is_widened:
        limits = _within(info, plain.budget, _decimal_steps(info), selection)
    limits = with_usual_steps(limits, highest_floor(info, selection))
    digits, minor = significant_digits(info), minor_steps_of(info)
    if digits:  # Its large values have fewer decimals, and keep to them anyway.
        last_digit = 10.0 ** (math.floor(math.log10(info.stats.large_size)) + 1 - digits)
        minor = tuple(step for step in minor if step.size > 1.5 * last_digit or step == Step(0))
    return replace(limits, digits=digits, minor_steps=minor) if digits or minor else limits
