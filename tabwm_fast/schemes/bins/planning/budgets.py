"""How one column may be marked: its largest move (its budget), steps, digits and floor."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import Facts
from tabwm_fast.model.grid import MAX_PERIOD, MAX_WIDTH, MIN_WIDTH, rung_at_most, rung_width
from tabwm_fast.model.sampling import margin_of
from tabwm_fast.model.source import Column
from tabwm_fast.model.step import MAX_DECIMALS, NEARLY_ALL, Step, spacing_at
from tabwm_fast.schemes.bins.planning import paper
from tabwm_fast.schemes.bins.planning.selection import Selection, as_option
from tabwm_fast.schemes.plan import MAX_DIGITS, NESTED, REMEDY
from tabwm_fast.shell import quoted_names
from tabwm_kernels.jit import Array, Floats
from tabwm_kernels.method.bins import EXACT
from tabwm_kernels.method.kinds import FLOAT64

_ENOUGH, _PROBES, _SAMPLE = 4, 16, 400


def _digits_in(value: float) -> int:
    return len(repr(abs(value)).partition("e")[0].replace(".", "").strip("0"))


def _digits_on_step(value: float, decimals: int) -> int:
    return math.floor(math.log10(abs(value))) + 1 + decimals


def _largest(body: Floats, count: int) -> list[float]:
    ends = body[::-1] if body[-1] > -body[0] else body
    return list(dict.fromkeys(ends[: 4 * count].tolist()))[:count]


def significant_digits(facts: Facts) -> int | None:
    """None unless the large values have fewer decimals than the small ones, for that reason."""
    shape, body, decimals = facts.shape, facts.shape.body, facts.shape.decimals
    if facts.number.kind != FLOAT64 or decimals == 0:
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
    if any(step and (10 % step.tick or step.phase) for step in (shape.step, *shape.usual_steps)):
        return None
    counts = sorted(map(_digits_in, body[:: max(1, len(body) // _SAMPLE)].tolist()))
    digits = counts[int(NEARLY_ALL * (len(counts) - 1))]
    # One or two large values may end in zero by chance, unless the smallest shows the rule too.
    smallest = float(np.abs(body).min())
    is_shown = len(largest) >= _ENOUGH or _digits_in(smallest) > _digits_on_step(
        smallest, decimals or 0
    )
    return digits if is_shown and digits == max(map(_digits_in, largest)) else None


def has_room(values: Floats, digits: int | None, width: float) -> Array | bool:
    """Whether each bin near these values holds one of so many digits."""
    if digits is None:
        return True
    room: Array = np.abs(values) < 10.0 ** (math.floor(math.log10(width) + 1e-9) + digits)
    return room


class Skip(Exception):
    """The column is not marked. `shift` is a max_shift that would admit it."""

    def __init__(self, problem: str, remedy: str = "", shift: float | None = None) -> None:
        super().__init__(problem + REMEDY + remedy if remedy else problem)
        self.problem, self.shift = problem, shift


class NeedsNaming(Skip):
    def __init__(self, name: str, problem: str) -> None:
        option = quoted_names(as_option([name]))
        super().__init__(problem, f"name it to mark it (--columns {option})")


def needs_shift(name: str, problem: str, amount: float, or_one_step: bool = False) -> Skip:
    admits = "--one-step or a max_shift" if or_one_step else "a max_shift"
    option = quoted_names(f"{name}={amount:.15g}")
    return Skip(problem, f"{admits} of {amount:g} would admit it (--max-shift {option})", amount)


@dataclass(frozen=True)
class Terms:
    facts: Facts
    budget: float
    step: Step | None
    kept_steps: tuple[Step, ...] = ()
    # The floor is a hundred moves, but no more than this.
    highest_floor: float = 0.0
    # The budget is one step only because nothing less will do, so it follows a group's step.
    is_elastic: bool = False
    # The origin and m, under the paper's schemes.
    paper: tuple[float, int] | None = None
    digits: int | None = None


def left_out(column: Column, selection: Selection) -> Skip | None:
    """Why the column is not marked, whatever its values."""
    if column.name in selection.excluded:
        return Skip("excluded")
    if selection.only is not None and column.name not in selection.only:
        return Skip("not among the chosen columns")
    if column.is_nested and not selection.is_named(column.name):
        return NeedsNaming(column.name, NESTED)
    if column.number is None:
        return Skip(f"its type, {column.type_name}, is not one that can be marked")
    if not selection.is_named(column.name):
        if column.role:
            return NeedsNaming(column.name, f"it is a {column.role} column")
        if not column.number.has_fractions:
            return NeedsNaming(column.name, "integers may be ids or codes")
    return None


def rounding_of_move(facts: Facts) -> float:
    """Both ends of a move are rounded to a narrow type."""
    dtype = facts.number.float_dtype
    return 0.0 if dtype == "f8" else 2 * spacing_at(facts.shape.large_size, dtype)


def one_step(facts: Facts, step: Step) -> float:
    return step.size + min(rounding_of_move(facts), step.size / 2)


def finest_budget(facts: Facts) -> float:
    """Without a step, bins must be wider than the gaps between the type's own values."""
    size = facts.shape.typical_size
    spacing = spacing_at(size, facts.number.float_dtype)
    return 5 * max(spacing, 4 * size / EXACT, MIN_WIDTH)


def _decimal_steps(facts: Facts) -> list[Step]:
    """The coarsest step of the column's values. A decimal may fall back on its own scale."""
    number, shape = facts.number, facts.shape
    if number.is_float:
        return [] if shape.decimals is None else [Step(shape.decimals)]
    exact = max(0, math.floor(math.log10(EXACT / 16 / shape.large_size)))
    finest = min(number.scale, MAX_DECIMALS, max(exact, shape.decimals or 0))
    coarsest = finest if shape.decimals is None else min(shape.decimals, finest)
    return list(map(Step, range(coarsest, finest + 1)))


def _held_back_as(facts: Facts) -> str | None:
    """What --one-step leaves alone, unless it is named."""
    if semantic_types.place_limit(facts):
        return "coordinates"
    return "dates or times" if semantic_types.is_time(facts) else None


def _within(facts: Facts, budget: float, steps: list[Step], selection: Selection) -> Terms:
    """On the coarsest of these steps that fits the budget."""
    name, is_set = facts.name, facts.name in selection.max_shift
    may_stretch = selection.scheme == "ladder" and not is_set
    if step := next((step for step in steps if step.size <= budget), None):
        if selection.one_step and may_stretch:
            budget = max(budget, one_step(facts, step))
        return Terms(facts, min(budget, EXACT / 10**step.decimals), step)
    if steps and selection.one_step and may_stretch:
        return Terms(facts, one_step(facts, steps[0]), steps[0])
    if steps:
        own = facts.shape.step if selection.scheme == "ladder" else None
        size = (own if own and own.tick > 1 else steps[-1]).size
        problem = f"one step of {size:g} exceeds the budget of {budget:.3g}"
        if may_stretch and not selection.is_named(name) and (held := _held_back_as(facts)):
            raise needs_shift(name, f"it holds {held}, and {problem}", size)
        raise needs_shift(name, problem, size, may_stretch)
    if budget < (finest := finest_budget(facts)):
        problem = f"its values are stored too coarsely for a budget of {budget:.3g}"
        raise needs_shift(name, problem, rung_width(rung_at_most(finest) + 1))
    return Terms(facts, min(budget, MAX_WIDTH), None)


def _paper_terms(facts: Facts, selection: Selection) -> Terms:
    name, sample = facts.name, facts.profile.sample
    mean, sigma = 0.0, 1.0
    if selection.scheme == "paper":
        size = float(np.abs(sample).max())
        unit_sample, margin = sample / size, margin_of(facts.profile)
        mean, sigma = float(unit_sample.mean()) * size, float(unit_sample.std()) * size * margin
    m: int | None = selection.m
    if name in selection.max_shift:
        m = max(1, math.ceil(min(sigma / selection.max_shift[name] * (1 - 1e-12), MAX_PERIOD)))
    elif sigma and not selection.is_named(name):
        m = paper.choose_m((sample - mean) / sigma, selection.m)
    if m is None:
        raise NeedsNaming(name, "it fails the paper's smoothness filter")
    budget = min(sigma / m, selection.max_shift.get(name, math.inf))
    return replace(_within(facts, budget, _decimal_steps(facts), selection), paper=(mean, m))


def plain_terms(facts: Facts, selection: Selection) -> Terms:
    """By the budget and the decimals alone. No other rule may leave a table without a mark."""
    name, profile, shape = facts.name, facts.profile, facts.shape
    if not len(profile.sample):
        raise Skip("it holds no numbers")
    if profile.minimum == profile.maximum:
        raise Skip("it is constant")
    if not len(shape.body):
        raise Skip("it holds only zeros and spikes, which never move")
    if shape.is_whole and not selection.is_named(name):
        raise NeedsNaming(name, "whole numbers may be ids or codes")
    if selection.scheme != "ladder":
        return _paper_terms(facts, selection)
    budget = selection.max_shift.get(name) or shape.scale * margin_of(profile) / selection.m
    return _within(facts, budget, _decimal_steps(facts), selection)


def with_usual_steps(terms: Terms, highest_floor: float) -> Terms:
    step, usual = terms.step, terms.facts.shape.usual_steps
    kept = tuple(u for u in usual if step is None or (u.size > step.size and u.lies_on(step)))
    return Terms(terms.facts, terms.budget, step, kept, highest_floor, terms.is_elastic)


def highest_floor(facts: Facts, selection: Selection) -> float:
    return 0.0 if facts.name in selection.max_shift else facts.shape.scale / 10


def careful_terms(plain: Terms, selection: Selection) -> Terms:
    """With a floor, and with regard to what the values stand for."""
    facts, terms = plain.facts, plain
    name, tick = facts.name, facts.shape.step
    if not selection.is_named(name) and semantic_types.is_time(facts):
        raise NeedsNaming(name, "it holds dates or times")
    ticks = [tick] if tick and tick.tick > 1 else []
    if name not in selection.max_shift and (limit := semantic_types.place_limit(facts)):
        # A step may be a kilometre. Only a user who names the column can mean that.
        strict = selection._replace(one_step=selection.one_step and selection.is_named(name))
        steps = ticks or _decimal_steps(facts)
        needed = min((one_step(facts, s) for s in steps), default=finest_budget(facts))
        if needed > limit and not strict.one_step:
            problem = f"it holds coordinates, which are too coarse for moves of {limit:g}"
            raise needs_shift(name, problem, rung_width(rung_at_most(needed * 0.999) + 1))
        terms = _within(facts, min(plain.budget, max(limit, needed * (not steps))), steps, strict)
    elif ticks and (ticks[0].size <= plain.budget or not semantic_types.is_reading(facts)):
        terms = _within(facts, plain.budget, ticks, selection)
    terms = with_usual_steps(terms, highest_floor(facts, selection))
    return replace(terms, digits=digits) if (digits := significant_digits(facts)) else terms
