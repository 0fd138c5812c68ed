"""Find the series in a table: columns that only rise or only fall, and groups of rows.

A series may run through the whole table, start again now and then, or be one of many whose rows
are mixed, and which another column tells apart. That column is read only if the sample hints at it.
"""

import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.first_rows import group_numbers
from tabwm_fast.arrow.numbers import numbers_in
from tabwm_fast.schemes.survey import Survey, without_codes
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.pairs import count_changes

# Meters are reset, routes start again, and real tables have faulty rows.
ONE_WAY, _LEAST_CHANGES = 0.9, 20
# A hint is a statistic this many standard deviations from chance. A false one costs only time.
_HINT, _HINT_ROWS, _MOST_TRIED_IN_GROUPS = 3.5, 4096, 64


class Series(NamedTuple):
    """`earlier` and `later` hold the two ends of each step that was sampled."""

    rises: bool
    # The column whose groups each hold a series; None if each row follows the one before it.
    within: str | None
    earlier: Floats
    later: Floats

    @property
    def low_and_high(self) -> tuple[Floats, Floats]:
        return (self.earlier, self.later) if self.rises else (self.later, self.earlier)


def consecutive_rows(values: Floats, groups: Ints | None) -> tuple[Ints, Ints]:
    """For each step from a value to the next in its group: the two rows. NaN is passed over."""
    rows = np.flatnonzero(~np.isnan(values))
    if groups is None:
        return rows[:-1], rows[1:]
    rows = rows[np.argsort(groups[rows], kind="stable")]
    is_step = groups[rows[:-1]] == groups[rows[1:]]
    return rows[:-1][is_step], rows[1:][is_step]


def _as_series(values: Floats, within: str | None, groups: Ints | None) -> Series | None:
    earlier, later = (values[rows] for rows in consecutive_rows(values, groups))
    rises, falls = np.count_nonzero(later > earlier), np.count_nonzero(later < earlier)
    covers_the_rows = 3 * len(earlier) >= np.count_nonzero(~np.isnan(values))
    if covers_the_rows and max(rises, falls) >= max(_LEAST_CHANGES, ONE_WAY * (rises + falls)):
        return Series(bool(rises > falls), within, earlier, later)
    return None


def _hints_at_groups(values: Floats, rises: int, falls: int) -> bool:
    """Short series in turn show as more rises than falls, or the reverse.

    Mixed ones show in the rows of the sorted values: if the series lie apart, each value's row
    follows that of the one below it, and if they overlap, there is a trend.
    """
    if rises + falls < _LEAST_CHANGES:
        return False
    if abs(rises - falls) > _HINT * math.sqrt((rises + falls + 2) / 3):
        return True
    values = values[:: max(1, (rises + falls) // _HINT_ROWS)]
    _, ranks = np.unique(values[~np.isnan(values)], return_inverse=True)
    rows = np.bincount(ranks, np.arange(len(ranks))) / np.bincount(ranks)
    if (count := len(rows)) < _LEAST_CHANGES or not np.ptp(rows):
        return False
    following = np.sign(np.diff(rows)).sum() / math.sqrt(count / 3)
    centred = np.arange(count) - (count - 1) / 2
    trend = (rows * centred).sum() / rows.std() / math.sqrt(count**3 / 12)
    return bool(max(abs(following), abs(trend)) > _HINT)


def _groupings(survey: Survey, name: str) -> Iterator[tuple[str, pa.Array, Ints, Floats]]:
    """Each label column in the first rows: its name, cells and groups, and this column's sizes."""
    columns = survey.first_rows.columns([*survey.label_columns, name])
    if (cells := columns.pop(name, None)) is None:
        return
    values = without_codes(numbers_in(cells), survey.info[name].stats.codes)
    for label, labels in columns.items():
        rows = min(len(labels), len(values))
        yield label, labels, group_numbers(labels[:rows]), values[:rows]


def find_series(survey: Survey, names: Collection[str]) -> dict[str, Series]:
    """Those of the named columns that only rise or only fall."""
    count_changes(survey.sizes, changes := np.empty((len(survey.names), 2), np.int64))
    found, hinted, tried = {}, [], 0
    for position, (rises, falls) in enumerate(changes.tolist()):
        if (name := survey.names[position]) not in names or survey.info[name].is_listed:
            continue
        is_one_way = max(rises, falls) >= ONE_WAY * (rises + falls)
        if is_one_way and (series := _as_series(survey.sizes[position], None, None)):
            found[name] = series
        elif survey.label_columns and tried < _MOST_TRIED_IN_GROUPS:
            tried += 1
            if _hints_at_groups(survey.sizes[position], rises, falls):
                hinted.append(name)
    if hinted:  # One read serves them all.
        survey.first_rows.columns([*survey.label_columns, *hinted])
    for name in hinted:
        each = (_as_series(v, label, groups) for label, _, groups, v in _groupings(survey, name))
        if in_groups := list(filter(None, each)):
            # The finest steps are those of the true groups: the route, and not the stop.
            found[name] = min(in_groups, key=lambda s: np.median(np.abs(s.later - s.earlier)))
    return found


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
    best, most_rows = None, 0
    for label, labels, groups, values in _groupings(survey, name):
        rows = np.flatnonzero(~np.isnan(values) & ~np.isin(values, survey.info[name].stats.spikes))
        sizes, hits = (np.bincount(groups[rows], each) for each in (None, holds(values[rows])))
        full = np.flatnonzero((sizes >= _LEAST_ROWS) & (hits >= _NEARLY_ALL * sizes))
        members = [rows[groups[rows] == group] for group in full.tolist()]
        members = [own for own in members if len(np.unique(values[own])) >= _LEAST_DISTINCT]
        count, hits_in_them = sum(map(len, members)), hits[full].sum()
        # If it holds in most other rows too, these groups are nothing special.
        stand_out = 2 * (hits.sum() - hits_in_them) < len(rows) - sizes[full].sum()
        if stand_out and count > most_rows:
            spelled = (_spelled(labels[int(own[0])].as_py()) for own in members)
            best, most_rows = RowGroups(label, tuple(spelled)), count
    cells = survey.first_rows.columns([name]).get(name, ())
    if best or len(cells) >= survey.rows.total:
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
