"""Find the series in a table: columns that only rise or only fall, and groups of rows.

A series may run through the whole table, start again now and then, or be one of many whose rows
are mixed, and which another column tells apart. That column is read only if the sample hints at it.
"""

import math
from collections.abc import Callable, Collection
from itertools import combinations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.numbers import numbers_in
from tabwm_fast.schemes.plan import Direction
from tabwm_fast.schemes.survey import Survey, without_codes
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.pairs import count_changes

# Meters are reset, routes start again, and real tables have faulty rows.
ONE_WAY, _LEAST_CHANGES = 0.9, 20
# More is asked where some groups rise and others fall.
_EACH_ITS_OWN_WAY, _LEAST_OWN_CHANGES = 0.98, 8
# Groups may take two columns to tell apart, such as a site and a channel.
_MOST_PAIRED = 4
# A hint is a statistic this many standard deviations from chance. A false one costs only time.
_HINT, _HINT_ROWS, _MOST_TRIED_IN_GROUPS = 3.5, 4096, 64


class Series(NamedTuple):
    """`earlier` and `later` hold the two ends of each step that was sampled."""

    direction: Direction
    # The columns whose groups each hold a series. With none, each row follows the one before it.
    within: tuple[str, ...]
    earlier: Floats
    later: Floats


def consecutive_rows(values: Floats, groups: Ints) -> tuple[Ints, Ints]:
    """For each step from a value to the next in its group: the two rows. NaN is passed over."""
    rows = np.flatnonzero(~np.isnan(values))
    own = groups[rows]
    # NumPy sorts small types many times faster.
    rows = rows[np.argsort(own.astype(np.min_scalar_type(own.max(initial=0))), kind="stable")]
    is_step = groups[rows[:-1]] == groups[rows[1:]]
    return rows[:-1][is_step], rows[1:][is_step]


def _as_series(values: Floats, within: tuple[str, ...], groups: Ints) -> Series | None:
    first, second = consecutive_rows(values, groups)
    earlier, later = values[first], values[second]
    is_rise, is_fall = later > earlier, later < earlier
    up, down = np.count_nonzero(is_rise), np.count_nonzero(is_fall)
    changes = up + down
    if changes < _LEAST_CHANGES or 3 * len(first) < np.count_nonzero(~np.isnan(values)):
        return None
    if max(up, down) >= ONE_WAY * changes:
        return Series("rises" if up > down else "falls", within, earlier, later)
    if np.count_nonzero(is_rise[1:] & is_fall[:-1]) > changes / _LEAST_OWN_CHANGES:
        return None  # It turns too often for the closer look below.
    rises, falls = (np.bincount(groups[first], each) for each in (is_rise, is_fall))
    # In a short group, all the steps may go one way by chance.
    are_long = changes >= _LEAST_OWN_CHANGES * np.count_nonzero(rises + falls)
    if are_long and np.maximum(rises, falls).sum() >= _EACH_ITS_OWN_WAY * changes:
        return Series("rises or falls", within, earlier, later)
    return None


def _is_orderly(values: Floats) -> bool:
    """Whether more steps go one way than by chance, or the same way as the step before."""
    ways = np.sign(np.diff(values))
    ways = ways[ways != 0]
    is_one_sided = abs(ways.sum()) > _HINT * math.sqrt((len(ways) + 2) / 3)
    # By chance, a third of the steps go the same way as the one before.
    return bool(is_one_sided or np.count_nonzero(ways[1:] == ways[:-1]) > 0.75 * len(ways))


def _hints_at_groups(values: Floats) -> bool:
    """Series that come one after another show from row to row.

    Mixed ones show in the rows of the sorted values: if the series lie apart, each value's row
    follows that of the one below it, and if they overlap, there is a trend.
    """
    values = values[~np.isnan(values)]
    if _is_orderly(values[:_HINT_ROWS]):
        return True
    _, ranks = np.unique(values[:: max(1, len(values) // _HINT_ROWS)], return_inverse=True)
    rows = np.bincount(ranks, np.arange(len(ranks))) / np.bincount(ranks)
    if (count := len(rows)) < _LEAST_CHANGES or not np.ptp(rows):
        return False
    centred = np.arange(count) - (count - 1) / 2
    trend = (rows * centred).sum() / rows.std() / math.sqrt(count**3 / 12)
    return bool(abs(trend) > _HINT or _is_orderly(rows))


def _first_sizes(survey: Survey, name: str) -> Floats:
    """A column's values in the first rows, with NaN for zeros and codes."""
    cells = survey.first_rows.columns([*survey.label_columns, name]).get(name, pa.nulls(0))
    return without_codes(numbers_in(cells), survey.info[name].stats.codes)


def _series_in_groups(survey: Survey, name: str) -> Series | None:
    values = _first_sizes(survey, name)
    labels = [label for label in survey.label_columns if label != name]
    for size, some in ((1, labels), (2, labels[:_MOST_PAIRED])):
        found = []
        for within in combinations(some, size):
            groups = survey.first_rows.groups(within)[: len(values)]
            if series := _as_series(values[: len(groups)], within, groups):
                found.append(series)
        if found:
            # The finest steps are those of the true groups: the route, and not the stop.
            return min(found, key=lambda series: np.median(np.abs(series.later - series.earlier)))
    return None


def _search(survey: Survey, names: Collection[str]) -> dict[str, Series | None]:
    count_changes(survey.sizes, changes := np.empty((len(survey.names), 2), np.int64))
    found: dict[str, Series | None] = dict.fromkeys(names)
    hinted, tried = [], 0
    for position, (rises, falls) in enumerate(changes.tolist()):
        name = survey.names[position]
        if name not in found or survey.info[name].is_listed or rises + falls < _LEAST_CHANGES:
            continue
        if max(rises, falls) >= ONE_WAY * (rises + falls):
            values = survey.sizes[position]
            found[name] = _as_series(values, (), np.zeros(len(values), np.int64))
        elif survey.label_columns and tried < _MOST_TRIED_IN_GROUPS:
            tried += 1
            if _hints_at_groups(survey.sizes[position]):
                hinted.append(name)
    if hinted:  # One read serves them all.
        survey.first_rows.columns([*survey.label_columns, *hinted])
    return found | {name: _series_in_groups(survey, name) for name in hinted}


# A plan is drafted several times from one survey.
_KNOWN: WeakKeyDictionary[Survey, dict[str, Series | None]] = WeakKeyDictionary()


def find_series(survey: Survey, names: Collection[str]) -> dict[str, Series]:
    """Those of the named columns that only rise or only fall."""
    known = _KNOWN.setdefault(survey, {})
    if new := [name for name in names if name not in known]:
        known |= _search(survey, new)
    return {name: series for name in names if (series := known[name])}


_LEAST_ROWS, _LEAST_DISTINCT, _LEAST_RUN, _NEARLY_ALL = 30, 10, 64, 0.95


class RowGroups(NamedTuple):
    """The rows that have these labels in one column. With no column, a long stretch of rows."""

    column: str | None = None
    labels: tuple[str, ...] = ()


def _spelled(label: object) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def groups_where(survey: Survey, name: str, holds: Callable[[Floats], Array]) -> RowGroups | None:
    """The groups of rows in which something `holds` for nearly all of a column's values."""
    best, most_rows, values = None, 0, _first_sizes(survey, name)
    rows = np.flatnonzero(~np.isnan(values) & ~np.isin(values, survey.info[name].stats.spikes))
    is_held = holds(values[rows])
    for label, labels in survey.first_rows.columns(survey.label_columns).items():
        groups = survey.first_rows.groups([label])
        if label == name or len(groups) < len(values):
            continue
        sizes, hits = (np.bincount(groups[rows], each) for each in (None, is_held))
        full = np.flatnonzero((sizes >= _LEAST_ROWS) & (hits >= _NEARLY_ALL * sizes))
        members = [rows[groups[rows] == group] for group in full.tolist()]
        members = [own for own in members if len(np.unique(values[own])) >= _LEAST_DISTINCT]
        count, hits_in_them = sum(map(len, members)), hits[full].sum()
        # If it holds in most other rows too, these groups are nothing special.
        stand_out = 2 * (hits.sum() - hits_in_them) < len(rows) - sizes[full].sum()
        if stand_out and count > most_rows:
            spelled = (_spelled(labels[int(own[0])].as_py()) for own in members)
            best, most_rows = RowGroups(label, tuple(spelled)), count
    if best or len(values) >= survey.rows.total:
        return best
    # In a long table that is sorted by its groups, most of them come after the first rows.
    sampled = survey.sizes[survey.names.index(name)]
    sampled = sampled[~np.isnan(sampled)]
    edges = np.concatenate([[-1], np.flatnonzero(~holds(sampled)), [len(sampled)]])
    if 2 * len(edges) < len(sampled):
        return None
    longest = int(np.diff(edges).argmax())
    run = sampled[edges[longest] + 1 : edges[longest + 1]]
    return (
        RowGroups() if len(run) >= _LEAST_RUN and len(np.unique(run)) >= _LEAST_DISTINCT else None
    )
