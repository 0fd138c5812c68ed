"""Fit a plan to a table: a grid for each column that can be marked, a reason for each other."""

import math
import shlex
from collections import Counter

import numpy as np

from tabwm_fast.errors import TabwmError
from tabwm_fast.model.grid import (
    MAX_PERIOD,
    MAX_WIDTH,
    MIN_WIDTH,
    Grid,
    ladder_grid,
    rung_at_most,
    rung_width,
)
from tabwm_fast.model.plan import TOO_SMALL, Plan, PlannedColumn, SkippedColumn
from tabwm_fast.model.profile import Profile, margin_of, sample_size
from tabwm_fast.model.selection import Choices, Selection, select
from tabwm_fast.model.shape import MAX_DECIMALS, Shape, describe
from tabwm_fast.model.source import Column, NumberType, Source
from tabwm_fast.planning import paper
from tabwm_kernels.method.bins import EXACT

# Pairs of bins that must hold values for p < 1e-6, and what a column's search of widths costs.
_PAIRS_FOR_PROOF, _PAIRS_FOR_SEARCH = 22, 5


class _Skip(Exception):
    """The column is not marked, for the reason given."""


def _needs_shift(name: str, problem: str, amount: float) -> _Skip:
    option = shlex.quote(f"{name}={amount:g}")
    return _Skip(f"{problem}; a max_shift of {amount:g} would admit it (--max-shift {option})")


def _needs_naming(name: str, problem: str) -> _Skip:
    return _Skip(f"{problem}; name it to mark it (--columns {shlex.quote(name)})")


def _rule_out(column: Column, selection: Selection) -> None:
    if column.name in selection.excluded:
        raise _Skip("excluded")
    if selection.only is not None and column.name not in selection.only:
        raise _Skip("not among the chosen columns")
    if column.number is None:
        raise _Skip(f"its type, {column.type_name}, is not one that can be marked")
    if not selection.is_named(column.name):
        if column.role:
            raise _needs_naming(column.name, f"it is a {column.role} column")
        if not column.number.is_float and column.number.scale == 0:
            raise _needs_naming(column.name, "integers may be ids or codes")


def _choose_decimals(name: str, number: NumberType, shape: Shape, budget: float) -> int | None:
    """The coarsest step of the column's values. A decimal may fall back on its own scale."""
    if number.is_float:
        choices = [shape.decimals]
    else:
        exact = max(0, math.floor(math.log10(EXACT / 16 / shape.large_size)))
        finest = min(number.scale, MAX_DECIMALS, max(exact, shape.decimals or 0))
        coarsest = finest if shape.decimals is None else min(shape.decimals, finest)
        choices = list(range(coarsest, finest + 1))
    for decimals in choices:
        if decimals is None or 1 / 10**decimals <= budget:
            return decimals
    step = 1 / 10 ** (choices[-1] or 0)
    raise _needs_shift(name, f"one step of {step:g} exceeds the budget of {budget:.3g}", step)


def _longest_move(width: float, decimals: int | None) -> float:
    if decimals is None:
        return 2 * width
    per_step: int = 10**decimals
    return (2 * round(width * per_step) - 1) / per_step


def _widest_ladder_grid(budget: float, decimals: int | None) -> Grid:
    rung = rung_at_most(budget)
    while _longest_move(rung_width(rung), decimals) > budget:
        rung -= 1
    return ladder_grid(rung)


def _paper_terms(
    name: str, profile: Profile, selection: Selection, margin: float
) -> tuple[float, float, int]:
    """The origin, budget and m of a column under the paper's scheme."""
    mean, sigma = 0.0, 1.0
    if selection.scheme == "paper":
        size = float(np.abs(profile.sample).max())
        unit_sample = profile.sample / size
        mean, sigma = float(unit_sample.mean()) * size, float(unit_sample.std()) * size * margin
    m: int | None = selection.m
    if name in selection.max_shift:
        m = max(1, math.ceil(min(sigma / selection.max_shift[name] * (1 - 1e-12), MAX_PERIOD)))
    elif sigma and not selection.is_named(name):
        m = paper.choose_m((profile.sample - mean) / sigma, selection.m)
    if m is None:
        raise _needs_naming(name, "it fails the paper's smoothness filter")
    return mean, min(sigma / m, selection.max_shift.get(name, math.inf)), m


def _plan_column(
    name: str, number: NumberType, profile: Profile, selection: Selection
) -> tuple[PlannedColumn, int]:
    """The column's plan, and how many pairs of bins its values fill."""
    shape = describe(profile.sample, number.float_dtype)
    if not len(profile.sample):
        raise _Skip("it holds no numbers")
    if profile.minimum == profile.maximum:
        raise _Skip("it is constant")
    if not len(shape.body):
        raise _Skip("it holds only zeros and spikes, which never move")
    if shape.is_whole and not selection.is_named(name):
        raise _needs_naming(name, "whole numbers may be ids or codes")

    margin = margin_of(profile)
    if selection.scheme == "ladder":
        origin, m = 0.0, selection.m
        budget = selection.max_shift.get(name, shape.scale * margin / m)
    else:
        origin, budget, m = _paper_terms(name, profile, selection, margin)
    decimals = _choose_decimals(name, number, shape, budget)
    budget = min(budget, MAX_WIDTH if decimals is None else EXACT / 10**decimals)

    spacing = float(np.spacing(np.array(shape.typical_size, number.float_dtype)))
    finest = max(spacing, 4 * shape.typical_size / EXACT, MIN_WIDTH)
    if decimals is None and budget < 5 * finest:
        problem = f"its values are stored too coarsely for a budget of {budget:.3g}"
        raise _needs_shift(name, problem, rung_width(rung_at_most(5 * finest) + 1))
    if selection.scheme == "ladder":
        grid = _widest_ladder_grid(budget, decimals)
    else:
        grid = paper.paper_grid(origin, budget / 2, m, decimals)

    max_move = _longest_move(grid.width, decimals)
    if decimals is not None and number.float_dtype != "f8":
        # Both ends of a move are rounded to the narrow type.
        rounding = float(np.spacing(np.array(shape.large_size, number.float_dtype)))
        max_move = min(budget, max_move + 2 * rounding)
    markable = len(shape.body) / len(profile.sample) * profile.finite / profile.rows
    planned = PlannedColumn(
        name,
        max_move,
        *grid,
        decimals,
        profile.minimum + 0.0,
        profile.maximum + 0.0,
        tuple(shape.spikes),
        shape.centre,
        shape.scale,
        round(min(markable, 1.0), 4),
    )
    with np.errstate(over="ignore"):
        pairs = np.floor((shape.body - grid.origin) / (2 * grid.width))
    return planned, min(grid.period, 1 + int(np.count_nonzero(pairs[1:] != pairs[:-1])))


def fit_plan(source: Source, choices: Choices) -> Plan:
    selection = select(source.columns, choices)
    reasons: dict[int, str] = {}
    numbers: dict[str, NumberType] = {}
    repeats = Counter(column.name for column in source.columns)
    for position, column in enumerate(source.columns):
        try:
            _rule_out(column, selection)
        except _Skip as skip:
            reasons[position] = str(skip)
            continue
        if repeats[column.name] > 1:
            raise TabwmError(
                f"{repeats[column.name]} columns are called {column.name!r}; rename one, or leave"
                " them out with --exclude"
            )
        assert column.number is not None
        numbers[column.name] = column.number

    profiles = source.profile(numbers, sample_size(len(numbers)), whole=True)

    def plan_one(position: int) -> tuple[PlannedColumn, int] | None:
        name = source.columns[position].name
        try:
            return _plan_column(name, numbers[name], profiles[name], selection)
        except _Skip as skip:
            reasons[position] = str(skip)
            return None

    candidates = [position for position in range(len(source.columns)) if position not in reasons]
    planned = list(filter(None, source.job.map(plan_one, candidates)))
    skipped = tuple(
        SkippedColumn(column.name, reasons[position], selection.is_named(column.name))
        for position, column in enumerate(source.columns)
        if position in reasons
    )
    warnings = []
    if (
        planned
        and sum(max(0, pairs - _PAIRS_FOR_SEARCH) for _, pairs in planned) < _PAIRS_FOR_PROOF
    ):
        warnings.append(
            f"{TOO_SMALL}: its marked values fill only {sum(pairs for _, pairs in planned)} pairs"
            " of bins. Mark more rows or columns, or use finer bins (a larger m)"
        )
    return Plan(selection.scheme, tuple(column for column, _ in planned), skipped, tuple(warnings))


def plan_for_marking(source: Source, given: Plan | Choices) -> Plan:
    """The given plan, or one that is fitted without using up a table that can be read only once."""
    if isinstance(given, Plan):
        return given
    source.plan_from_head = True
    return fit_plan(source, given)
