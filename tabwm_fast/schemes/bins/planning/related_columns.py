"""Find, in a sample of rows, pairs of columns whose order or equality marking could break."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from tabwm_fast.model.step import Step
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_fast.schemes.survey import Survey
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method import pairs

# All pairs of about 2,000 columns. In a wider table, each column meets only those nearest to it.
_MOST_PAIRS, _MOST_PROBED_CELLS = 1 << 22, 1 << 24
_MOST_SETS_COMPARED = 1 << 21
# From so many columns, their pairs are worth a second thread.
_WIDE = 512


class ColumnRelation(NamedTuple):
    """Two of a survey's columns, by position. In an order, the first is the lower.

    In a recurrence, the same amounts occur in both, in any rows. A relation that is not `firm` is
    only suspected: the sample hints at it, but shows no row that marking would break.
    """

    first: int
    second: int
    kind: Literal["order", "equality", "recurrence"]
    firm: bool


def _counted_pairs(survey: Survey, values: Floats, moves: Floats, floors: Floats) -> Ints:
    columns, rows = values.shape
    shuffled = values.take(np.random.default_rng(0).permutation(rows), axis=1)
    furthest = max(1, _MOST_PAIRS // columns)
    probes = shuffled[:, : max(32, _MOST_PROBED_CELLS // (columns * min(columns, furthest)))]
    roundings = np.array([survey.info[name].number.rounding for name in survey.names])
    probes, room = np.ascontiguousarray(probes), 4096 + 4 * columns

    def count(distances: tuple[int, int]) -> Ints:
        counts = np.empty((pairs.FIELDS, room), np.int64)
        found = pairs.find_pairs(shuffled, probes, moves, floors, roundings, *distances, counts)
        return counts[:, :found]

    # Two tasks with about as many pairs each. Their number is fixed, since a plan must not depend
    # on the threads.
    middle = min(furthest // 2, 3 * columns // 10)
    tasks = [(1, middle), (middle + 1, furthest)] if columns >= _WIDE else [(1, furthest)]
    return np.hstack(list(survey.job.map(count, tasks)))[:, :room]


def _in_one_row(counts: Ints) -> Iterator[ColumnRelation]:
    first, second, rows, wrong, equal, chance_wrong, chance_equal, near, close = counts
    # Real tables have a few faulty rows. An order is no accident if other rows would break it.
    nearly_always = (1000 * wrong <= rows) | ((100 * wrong <= rows) & (wrong <= close))
    ordered = nearly_always & (chance_wrong >= 10 * wrong + 6) & (close > 0)
    often = (100 * equal >= rows) & (equal >= 3)
    alike = often & ((equal >= 4 * chance_equal + 5) | (10 * equal >= 9 * rows))
    just_ordered = (wrong == 0) & (near > 0)
    for i in np.flatnonzero(ordered | alike | just_ordered).tolist():
        pair = int(first[i]), int(second[i])
        if ordered[i] or just_ordered[i]:
            yield ColumnRelation(*pair, "order", bool(ordered[i] and near[i]))
        if alike[i]:
            yield ColumnRelation(*pair, "equality", bool(10 * equal[i] >= rows[i] or ordered[i]))


def _as_sets(numbers: Floats) -> Array:
    """Each row's values, hashed into a set of bits with room to spare."""
    sets = np.zeros((len(numbers), 1 << (8 * numbers.shape[1] - 1).bit_length() - 6), np.uint64)
    pairs.hash_into_sets(numbers, sets)
    return sets


def _count_common(first: Array, second: Array) -> Ints:
    counts: Ints = np.bitwise_count(first & second).sum(axis=1, dtype=np.int64)
    return counts


def _across_rows(
    survey: Survey, values: Floats, chosen: Ints, step: Step | None
) -> Iterator[ColumnRelation]:
    """Find recurrences among columns on one step. Values one step away show what is chance."""
    values = values if len(chosen) == len(values) else values[chosen]
    present = ~np.isnan(values)
    numbers = np.rint(values / step.size - step.phase / step.tick) if step else values
    sets, beside = (_as_sets(each) for each in (numbers, numbers + 1 if step else numbers * -1.001))
    sizes = _count_common(sets, sets)
    filled, flags = present.sum(axis=1), np.packbits(present, axis=1)
    typical = np.array([survey.info[survey.names[i]].stats.typical_size for i in chosen])
    seen = values.shape[1] / max(survey.rows.total, 1)
    for apart in range(1, min(len(chosen), 2 + _MOST_SETS_COMPARED // sets.size // 2)):
        one, other = slice(None, -apart), slice(apart, None)
        common, chance = (_count_common(sets[one], each[other]) for each in (sets, beside))
        z = (common - chance) / np.sqrt(common + chance + 1)
        share = (common - chance) / np.maximum(np.minimum(sizes[one], sizes[other]) - chance, 1)
        recur = ((z >= 3) & (share >= 0.75)) | ((z >= 6) & (share >= 0.25 * seen))
        # In a long journal the sample may lack each entry's other side, but it shows the layout.
        sides = np.minimum(filled[one], filled[other]) >= max(8, values.shape[1] / 10)
        sides &= _count_common(flags[one], flags[other]) == 0
        sides &= (typical[one] <= 2 * typical[other]) & (typical[other] <= 2 * typical[one])
        mutual = common >= 0.9 * np.maximum(sizes[one], sizes[other])
        mutual &= 2 * sizes[one] >= filled[one] / 2
        for i in np.flatnonzero(recur | sides).tolist():
            firm = bool(recur[i] and mutual[i])
            yield ColumnRelation(int(chosen[i]), int(chosen[i + apart]), "recurrence", firm)


def find_relations(
    survey: Survey, moves: Sequence[float], floors: Sequence[float]
) -> list[ColumnRelation]:
    """`moves` has each surveyed column's largest move, and `floors` the size it starts from."""
    if len(survey.names) < 2 or survey.rows.values.shape[1] < 2 or not any(moves):
        return []
    values = survey.sizes
    relations = list(_in_one_row(_counted_pairs(survey, values, np.array(moves), np.array(floors))))
    by_step: dict[Step | None, list[int]] = {}
    for position, name in enumerate(survey.names):
        by_step.setdefault(survey.info[name].stats.step, []).append(position)
    for step, chosen in by_step.items():
        if len(chosen) > 1 and values.shape[1] >= 8 and any(moves[i] for i in chosen):
            with np.errstate(all="ignore"):
                relations += _across_rows(survey, values, np.array(chosen), step)
    return relations


def could_break(survey: Survey, pair: ColumnRelation, mover: int, planned: PlannedColumn) -> bool:
    """Whether the sample has a row in which this column alone could move past the other."""
    if pair.kind == "recurrence":
        return True
    own, other = survey.rows.values[[mover, pair.first + pair.second - mover]]
    with np.errstate(all="ignore"):
        near = own[np.abs(own - other) <= planned.max_move * 1.001]
    can_move = (np.abs(near) > planned.floor) & (np.abs(near) <= planned.ceiling)
    return bool(np.any(can_move & ~np.isin(near, planned.spikes)))
