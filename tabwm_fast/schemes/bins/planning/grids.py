"""Turn columns' limits into planned columns: a grid, a largest move, and a floor."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tabwm_fast.model.column_stats import ColumnInfo, is_deliberate
from tabwm_fast.model.grid import Grid, grid_of_width, ladder_grid, rung_at_most, rung_width
from tabwm_fast.model.step import USUALLY, Step, common_step
from tabwm_fast.schemes.bins.planning import paper
from tabwm_fast.schemes.bins.planning.budgets import (
    ColumnLimits,
    has_room,
    one_step,
    rounding_of_move,
)
from tabwm_fast.schemes.bins.planning.proof import PlannedGroup, bits_of
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.rule import EXACT

# A catchment (the values that share a nearest green bin) never moves if it holds a column's
# extreme. Groups larger than this share one range, or too few catchments would be left to move.
_MOST_OWN_RANGES = 32
# Bins to a kept step, so that most catchments hold none of its values.
_BINS_PER_KEPT_STEP = 10
# A fence is a step whose values never move. With fewer steps between two, little else could.
LEAST_STEPS_PER_FENCE = 4
_MOST_STEPS = EXACT / 32
# A precaution may make a group's bins this many times finer; more if it keeps whole numbers whole.
MOST_SHRINKING, _MOST_SHRINKING_FOR_WHOLE = 16, 1000
# Surveys count their codes down from 99.
_LEAST_POSITIVE_CODE = 90.0


def longest_redraw(width: float, step: Step | None) -> float:
    if step is None:
        return 2 * width
    per_step, tick, _ = step.numbers
    return (2 * round(width * per_step) - tick) / per_step


def widest_grid(budget: float, step: Step | None, widest: float = math.inf) -> Grid:
    """The widest rung that is a whole number of steps and keeps a redraw in budget; or one step."""
    rung = rung_at_most(min(budget, widest))
    while step is None or rung_width(rung) >= step.size:
        width = rung_width(rung)
        if (step is None or step.points_in(width)) and longest_redraw(width, step) <= budget:
            return ladder_grid(rung)
        rung -= 1
    return grid_of_width(step.size)


def _floor(limits: ColumnLimits, max_move: float) -> float:
    # In binary, 100 x 0.0019 is a little under 0.19.
    hundred_moves = float(f"{100 * max_move:.12g}")
    is_over_budget = max_move > 1.5 * limits.budget
    return hundred_moves if is_over_budget else min(hundred_moves, limits.highest_floor)


def _planned(
    info: ColumnInfo, movable: int, grid: Grid, step: Step | None, **rule: Any
) -> PlannedColumn:
    """`movable` counts the sampled values that can move. `rule` has the remaining fields."""
    profile, stats = info.profile, info.stats
    share = profile.share_of_rows(movable)
    # Adding zero turns -0.0 into 0.0.
    rule = {"minimum": profile.minimum + 0.0, "maximum": profile.maximum + 0.0} | rule
    return PlannedColumn(
        name=info.name,
        spikes=tuple(stats.spikes),
        centre=stats.centre,
        scale=stats.scale,
        markable_share=round(min(share, 1.0), 4),
        skimmed=profile.is_skimmed,
        codes=stats.codes,
        widened=info.number.is_widened,
        printed_decimals=info.printed_decimals,
        **grid._asdict(),
        **(vars(step) if step else {"decimals": None}),
        **rule,
    )


def _codes_beyond(limits: ColumnLimits) -> tuple[float, float] | None:
    """Far outside the column's range, a whole number is a code that the sample did not show."""
    profile, stats = limits.info.profile, limits.info.stats
    if limits.paper or stats.is_whole or (limits.step and limits.step.size > 0.1):
        return None
    low = float(stats.body[0]) if profile.minimum in stats.codes else profile.minimum
    high = float(stats.body[-1]) if profile.maximum in stats.codes else profile.maximum
    below = 0.0 if low >= 0 else low - (high - low)
    above = max(high + (high - low), _LEAST_POSITIVE_CODE)
    return (below, above) if math.isfinite(above - below) else None


def plan_redraw(limits: ColumnLimits) -> PlannedGroup:
    """The plan of a column that is marked on its own."""
    info, budget, step, body = limits.info, limits.budget, limits.step, limits.info.stats.body
    affordable = [kept for kept in limits.kept_steps if kept.size <= budget]
    if limits.paper:
        origin, m = limits.paper
        grid = paper.paper_grid(origin, budget / 2, m, step.decimals if step else None)
    else:
        grid = widest_grid(budget, affordable[-1] if affordable else step)
    longest = max_move = longest_redraw(grid.width, step)
    if affordable or (step and rounding_of_move(info)):
        max_move = min(budget, longest + rounding_of_move(info))
    floor = _floor(limits, max_move)
    # To move, a value must lie on any step that alone suits the grid, and on none over budget.
    needed = affordable[-1:] if max_move < 0.9 * longest else []
    fixed, kept_steps = limits.kept_steps[len(affordable) :], limits.kept_steps
    if limits.minor_steps:
        fixed += tuple(minor for minor in limits.minor_steps if minor.size > grid.width)
        kept_steps = tuple(sorted({*kept_steps, *limits.minor_steps}, key=_coarseness))

    def movable() -> Array:
        can_move: Array = (np.abs(body) > floor) & has_room(body, limits.digits, grid.width)
        for kept in needed:
            can_move &= kept.holds(body, info.number.float_dtype)
        for kept in fixed:
            can_move &= ~kept.holds(body, info.number.float_dtype)
        return can_move

    def bits() -> float:
        can_move = movable()
        return bits_of(body[can_move], [body[~can_move], info.stats.spikes], grid)

    if limits.digits or needed or fixed:
        count = int(np.count_nonzero(movable()))
    else:  # The body is sorted, so a wide table need not go through each column's again.
        count = len(body) - len(info.stats.body_up_to(floor))
    rule = {"max_move": max_move, "floor": floor, "kept_steps": kept_steps}
    rule |= {"digits": limits.digits, "codes_beyond": _codes_beyond(limits)}
    return PlannedGroup([_planned(info, count, grid, step, **rule)], bits, [info])


def step_of(members: Sequence[ColumnLimits]) -> Step | None:
    step = common_step([limits.step for limits in members if limits.step])
    largest = max(limits.info.stats.large_size for limits in members)
    # With fifteen digits, the squeeze's sums of steps would no longer be exact.
    while step and step.decimals and step.tick == 1 and largest / step.size > _MOST_STEPS:
        step = Step(step.decimals - 1)
    return step


def budget_of(members: Sequence[ColumnLimits], step: Step | None) -> float:
    return min(
        max(each.budget, one_step(each.info, step)) if each.is_elastic and step else each.budget
        for each in members
    )


def _steps_of_group(
    members: Sequence[ColumnLimits], fences: Collection[Step]
) -> tuple[Step | None, tuple[Step, ...]]:
    """The step that all land on, and the coarser ones whose values stay."""
    step, kept = step_of(members), set(fences)
    budget = budget_of(members, step)
    for usual in sorted({s for limits in members for s in limits.kept_steps}, key=_coarseness):
        if step and step.lies_on(usual):
            continue
        # A last digit may go, but a column with cents must not come back in whole numbers.
        is_slight = (usual.tick == 1 and usual.decimals > 0) or 100 * usual.size <= budget
        suits_all = is_slight or all(
            usual.share_of(limits.info.stats.body, limits.info.number.float_dtype) >= USUALLY
            for limits in members
        )
        has_room = all(fence.size >= _BINS_PER_KEPT_STEP * usual.size for fence in kept)
        if suits_all and has_room and usual.size <= budget and (not step or usual.lies_on(step)):
            step = usual
        elif usual == Step(0) or not step or usual.size >= LEAST_STEPS_PER_FENCE * step.size:
            kept.add(usual)
    # No move crosses a value of a kept step, so the bins must fit between them.
    for minor in {
        s for each in members for s in each.minor_steps if is_deliberate(s, each.info.stats)
    }:
        widest = minor.size / _BINS_PER_KEPT_STEP
        shrinking = _MOST_SHRINKING_FOR_WHOLE if minor == Step(0) else MOST_SHRINKING
        has_room = not step or (widest >= step.size and minor.lies_on(step))
        if has_room and widest * shrinking >= budget / 2:
            kept.add(minor)
    finest = [s for s in kept if not any(s != other and s.lies_on(other) for other in kept)]
    return step, tuple(sorted(finest, key=_coarseness))


def _coarseness(step: Step) -> tuple[float, int]:
    return step.size, step.phase


def _slots(values: Floats, grid: Grid) -> Ints:
    bins = np.clip(np.floor((values - grid.origin) / grid.width), -EXACT, EXACT)
    return np.asarray(bins.astype(np.int64) % (2 * grid.period))


def _held_slots(barriers: Floats, grid: Grid) -> Array:
    """The bins of one period that may share a catchment with a barrier."""
    held = np.zeros(2 * grid.period, bool)
    held[(_slots(barriers, grid)[:, None] + np.arange(-2, 3)) % len(held)] = True
    return held


def clear_of_steps(body: Floats, kept: Sequence[Step], grid: Grid) -> Array:
    """For each value, whether it is too far from these steps to share a catchment with one."""
    clear = np.ones(len(body), bool)
    for step in kept:
        place = (body * step.numbers[0] - step.phase) / step.tick
        clear &= np.abs(place - np.rint(place)) * step.size > 1.5 * grid.width
    return clear


def plan_squeeze(
    members: Sequence[ColumnLimits], fences: Collection[Step], group: int
) -> PlannedGroup:
    """Plan a group of bound columns. No value moves onto, off or across a step in `fences`."""
    step, kept = _steps_of_group(members, fences)
    budget, info = budget_of(members, step), [limits.info for limits in members]
    grid = widest_grid(budget, step, kept[0].size / _BINS_PER_KEPT_STEP if kept else math.inf)
    max_move = grid.width
    if step:
        max_move = max(max_move, min(budget, max_move + max(map(rounding_of_move, info))))
    floor = max(_floor(limits, max_move) for limits in members)
    ends = [end for each in info for end in (each.profile.minimum, each.profile.maximum)]
    extremes = (min(ends), max(ends)) if len(members) > _MOST_OWN_RANGES else None
    spikes = {spike for each in info for spike in each.stats.spikes}
    barriers = np.array([*(extremes or ends), *spikes, -floor, floor])
    reach = grid.width / 4 / max(each.number.rounding for each in info)
    reach = min(reach, EXACT / 4 / 10**step.decimals) if step else reach
    each_digits = [limits.digits or 0 for limits in members]
    digits = max(each_digits) if all(each_digits) else None

    with np.errstate(all="ignore"):
        held, bodies = _held_slots(barriers, grid), [each.stats.body for each in info]
        movable = []
        for body in bodies:
            in_reach = (np.abs(body) > floor) & (np.abs(body) < reach)
            is_clear = ~held[_slots(body, grid)] & clear_of_steps(body, kept, grid)
            movable.append(in_reach & is_clear & has_room(body, digits, grid.width))
    rule = {"max_move": max_move, "floor": floor, "kept_steps": kept, "digits": digits}
    if extremes:
        rule |= {"minimum": extremes[0] + 0.0, "maximum": extremes[1] + 0.0}
    counted = zip(info, (int(np.count_nonzero(mask)) for mask in movable), strict=True)
    columns = [_planned(each, count, grid, step, group=group, **rule) for each, count in counted]
    if len({(each.number.float_dtype, each.printed_decimals) for each in info}) > 1:
        # Equal values must stay equal, so those that passed through float32 get plain decimals.
        decimals = step.decimals if step else None
        columns = [replace(c, printed_decimals=decimals) if c.widened else c for c in columns]

    def bits() -> float:
        some = list(zip(bodies, movable, strict=True))[:_MOST_OWN_RANGES]
        marked = np.sort(np.concatenate([body[mask] for body, mask in some]))
        return bits_of(marked, [*(body[~mask] for body, mask in some), [*spikes]], grid)

    return PlannedGroup(columns, bits, info)
