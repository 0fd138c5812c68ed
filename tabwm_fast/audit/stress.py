"""Mark a sample of a table at several values of m, attack it, and see what evidence is left."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import batch_of, floats_of, from_numpy
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.display import Summarised
from tabwm_fast.errors import TabwmError, counted
from tabwm_fast.model.key import Key
from tabwm_fast.model.sampling import Profile
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.base import PlanOptions, scheme_of
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.marker import keyed_plan, mark_batch
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.refusals import require_markable
from tabwm_fast.search.results import check_options
from tabwm_fast.search.runner import SearchOptions, run_detection
from tabwm_fast.search.tables import read_options
from tabwm_kernels.arrays import Array, Floats


class AttackInput(NamedTuple):
    original: Floats
    marked: Floats
    random: np.random.Generator

    @property
    def rows(self) -> int:
        return int(self.marked.shape[1])

    @property
    def sigma(self) -> Floats:
        return np.asarray(np.nanstd(self.original, axis=1, keepdims=True))

    def some_rows(self, count: float) -> Array:
        """True for that many rows, picked at random."""
        return np.asarray(self.random.permutation(self.rows) < count)

    def some_columns(self, count: float) -> Array:
        return np.asarray(self.random.permutation(len(self.marked)) < count)[:, None]

    def some_cells(self, share: float) -> Array:
        return np.asarray(self.random.random(self.marked.shape) < share)


class Attack(NamedTuple):
    name: str
    values: Callable[[AttackInput], Floats] = lambda trial: trial.marked
    # The numbers of the rows that come back, in their new order.
    rows: Callable[[AttackInput], Array] = lambda trial: np.arange(trial.rows)
    only_rescales: bool = False


def _sample(rows: int, trial: AttackInput) -> Array:
    return np.flatnonzero(trial.some_rows(rows))


def _dilute(share: float, trial: AttackInput) -> Floats:
    return np.where(trial.some_rows(share * trial.rows), trial.marked, trial.original)


def _keep_columns(share: float, trial: AttackInput) -> Floats:
    return np.where(trial.some_columns(max(1, share * len(trial.marked))), trial.marked, np.nan)


def _replace(trial: AttackInput, where: Array) -> Floats:
    """Replace the chosen cells with unmarked values from other rows."""
    return np.where(where, trial.random.permuted(trial.original, axis=1), trial.marked)


def _round_to_digits(digits: int, trial: AttackInput) -> Floats:
    shift = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(trial.marked))))
    return np.where(trial.marked == 0, 0.0, np.rint(trial.marked * shift) / shift)


def _round_to_decimals(decimals: int, trial: AttackInput) -> Floats:
    return np.round(trial.marked, decimals)


def _to_quantiles(count: int, trial: AttackInput) -> Floats:
    """Each value becomes the median of its share of the column."""
    coarse = trial.marked.copy()
    for column in coarse:
        if (known := np.isfinite(column)).any():
            marks = np.quantile(column[known], np.linspace(0, 1, 2 * count + 1))
            column[known] = marks[1::2][marks[2:-1:2].searchsorted(column[known])]
    return coarse


def _standardise(trial: AttackInput) -> Floats:
    mean = np.nanmean(trial.marked, axis=1, keepdims=True)
    return np.asarray((trial.marked - mean) / trial.sigma)


def _add_noise(size: float, share: float, trial: AttackInput) -> Floats:
    noise = trial.random.normal(size=trial.marked.shape) * size * trial.sigma
    return np.asarray(trial.marked + noise * trial.some_cells(share))


def _multiply_by_noise(size: float, trial: AttackInput) -> Floats:
    return trial.marked * trial.random.normal(1.0, size, trial.marked.shape)


def attacks() -> Iterator[Attack]:
    yield Attack("none")
    yield Attack("shuffle the rows", rows=lambda t: t.random.permutation(t.rows))
    yield Attack("resample the rows", rows=lambda t: t.random.integers(t.rows, size=t.rows))
    yield Attack("delete 10% of rows", rows=lambda t: np.flatnonzero(t.some_rows(0.9 * t.rows)))
    for rows in (1000, 200, 50):
        yield Attack(f"keep {rows} rows", rows=partial(_sample, rows))
    for share in (0.1, 0.01):
        yield Attack(f"dilute to {share:.0%} of rows", partial(_dilute, share))
    yield Attack("keep half the columns", partial(_keep_columns, 0.5))
    yield Attack("keep one column", partial(_keep_columns, 0.0))
    yield Attack("replace two columns", lambda trial: _replace(trial, trial.some_columns(2)))
    yield Attack("replace 10% of cells", lambda trial: _replace(trial, trial.some_cells(0.1)))
    for decimals in (3, 2, 0):
        yield Attack(f"round to {decimals} decimals", partial(_round_to_decimals, decimals))
    for digits in (6, 4, 2):
        yield Attack(f"round to {digits} digits", partial(_round_to_digits, digits))
    yield Attack("reduce to ten quantiles", partial(_to_quantiles, 10))
    yield Attack("cast to float32", lambda trial: trial.marked.astype(np.float32).astype(float))
    yield Attack("multiply by 100", lambda trial: trial.marked * 100, only_rescales=True)
    yield Attack("multiply by 2.54", lambda trial: trial.marked * 2.54, only_rescales=True)
    yield Attack("standardise", _standardise, only_rescales=True)
    yield Attack("z-scores to 2 decimals", lambda trial: _standardise(trial).round(2))
    for share in (0.5, 0.9):
        yield Attack(f"noise of 0.1 sigma on {share:.0%} of cells", partial(_add_noise, 0.1, share))
    for size in (0.0001, 0.001, 0.01, 0.05, 0.1, 0.2):
        yield Attack(f"noise of {size} sigma on all cells", partial(_add_noise, size, 1.0))
    for size in (0.0001, 0.01, 0.1):
        yield Attack(f"multiply by noise of {size:.2%}", partial(_multiply_by_noise, size))


_MOST_CELLS = 1 << 21
# The searches with --original and --rescaled are slow, so they get only this many columns.
_MOST_SEARCHED = 16
Verdict = tuple[bool, float]


@dataclass(frozen=True)
class AttackOutcome:
    attack: str
    survived: bool
    log10_p: float
    survived_without_plan: bool
    log10_p_without_plan: float
    # These are tried only where the key alone loses the mark.
    survived_with_original: bool | None = None
    log10_p_with_original: float | None = None
    survived_rescaled: bool | None = None
    log10_p_rescaled: float | None = None


@dataclass(frozen=True)
class StressLevel:
    """Moves are in units of each column's sigma: the largest of any column, and the RMS of all."""

    m: int
    columns: tuple[str, ...] = ()
    largest_move: float = 0.0
    rms_move: float = 0.0
    outcomes: tuple[AttackOutcome, ...] = ()
    # The rows scheme has one level, with this rate and an `m` of 0. Its columns include anchors.
    rate: float | None = None


@dataclass(frozen=True)
class StressResult(Summarised):
    """What a mark survived in `stress`. Print it to see that as a table.

    Attributes
    ----------
    rows : int
        The rows in the sample.
    alpha : float
        The largest p-value that counts as proof.
    levels : tuple
        One for each value of `m`, or only one for the rows scheme. Each has its `m` or `rate`;
        the names of its `columns`; its `largest_move` and `rms_move`, in standard deviations; and
        its `outcomes`. An outcome has these fields:

        - `attack`, the change that was made.
        - `survived` and `log10_p`, for the search with the plan.
        - `survived_without_plan` and `log10_p_without_plan`, for that with the key alone.
        - `survived_with_original` and `log10_p_with_original`; None if the key alone was enough.
        - `survived_rescaled` and `log10_p_rescaled`; likewise, and only for a change of scale.

    Examples
    --------
    >>> import numpy as np, pyarrow as pa
    >>> import tabwm_fast as tw
    >>> visits = np.random.default_rng(0).poisson(20, 9000)
    >>> table = pa.table({"id": np.arange(9000), "visits": visits})
    >>> result = tw.stress(table, tw.Key.generate(), scheme="rows")
    >>> result
    <StressResult: 9,000 rows, at rate 0.01>
    >>> outcome = result.to_dict()["levels"][0]["outcomes"][1]
    >>> outcome["attack"], outcome["survived"]
    ('shuffle the rows', True)
    """

    rows: int
    alpha: float
    levels: tuple[StressLevel, ...]

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            What ``tabwm stress --json`` prints.
        """
        return asdict(self)

    def __repr__(self) -> str:
        levels = [f"rate {each.rate:g}" if each.rate else f"m = {each.m}" for each in self.levels]
        return f"<StressResult: {counted(self.rows, 'row')}, at {', '.join(levels)}>"


def check_stress_options(source: Source, rows: int, alpha: float) -> None:
    check_options(alpha)
    if not (isinstance(rows, Integral) and 1 <= rows <= 10**6):
        raise TabwmError(f"rows must be a whole number from 1 to 1,000,000, not {rows!r:.60}")
    if source.one_pass:
        raise TabwmError(
            "stress reads its source several times; give a file or a table, not a pipe or a stream"
        )


class AttackSearch(NamedTuple):
    """Searches the attacked copies of a sample for one key's mark."""

    key: Key
    alpha: float
    threads: int

    def verdict(self, suspect: pa.RecordBatch, plan: Plan | None, **how: Any) -> Verdict:
        options = SearchOptions.for_plan(plan, **how)
        reading = read_options(self.threads, None, None, plan)
        result = run_detection(suspect, [self.key], self.alpha, options, reading)
        return result.detected, result.log10_p


def _column(profile: Profile, rows: int, random: np.random.Generator) -> Floats:
    """A sample with its share of nulls put back."""
    column = np.full(rows, np.nan)
    count = min(len(profile.sample), round(rows * profile.finite / profile.rows))
    column[random.permutation(rows)[:count]] = random.permutation(profile.sample)[:count]
    return column


def _table(names: Sequence[str], columns: Iterable[Array]) -> pa.RecordBatch:
    return batch_of(list(names), [from_numpy(np.ascontiguousarray(each)) for each in columns])


def _outcome(attack: Attack, trial: AttackInput, plan: Plan, search: AttackSearch) -> AttackOutcome:
    verdict = search.verdict
    names, rows = [column.name for column in plan.columns], attack.rows(trial)
    with np.errstate(all="ignore"):
        values = attack.values(trial)[:, rows]
    attacked = _table(names, values)
    planned, alone = verdict(attacked, plan), verdict(attacked, None)
    if alone[0]:
        return AttackOutcome(attack.name, *planned, *alone)
    names, values = names[:_MOST_SEARCHED], values[:_MOST_SEARCHED]
    row_id = max(names, key=len) + " row"  # Longer than any name, so it is none of them.
    original = _table([row_id, *names], [np.arange(trial.rows), *trial.original[: len(names)]])
    try:
        suspect = _table([row_id, *names], [rows, *values])
        compared = verdict(suspect, plan, original=original, on=[row_id])
    except TabwmError:  # No column follows the original any more.
        compared = False, 0.0
    rescaled = verdict(_table(names, values), None, rescaled=True) if attack.only_rescales else ()
    return AttackOutcome(attack.name, *planned, *alone, *compared, *rescaled)


def _level(m: int, plan: Plan, sample: dict[str, pa.Array], search: AttackSearch) -> StressLevel:
    names = [column.name for column in plan.columns]
    if not names:
        return StressLevel(m)
    table = batch_of(names, [sample[name] for name in names])
    marker = keyed_plan(search.key, plan, DriftMonitor()).bind(columns_of(table.schema))
    tables = table, mark_batch(marker, table)[0]
    original, marked = (np.stack(list(map(floats_of, side.columns))) for side in tables)
    outcomes = [
        _outcome(attack, AttackInput(original, marked, np.random.default_rng(0)), plan, search)
        for attack in attacks()
    ]
    sigma = np.nanstd(original, axis=1, keepdims=True)
    moves = np.abs(marked - original) / np.where(sigma > 0, sigma, np.inf)
    sizes = float(np.nanmax(moves)), math.sqrt(np.nanmean(moves**2))
    return StressLevel(m, tuple(names), *sizes, tuple(outcomes))


def stress_bins(
    source: Source, choices: PlanOptions, ms: Sequence[int], rows: int, search: AttackSearch
) -> StressResult:
    plans = {m: scheme_of(choices).fit(source, choices._replace(m=m)) for m in ms}
    require_markable(max(plans.values(), key=lambda plan: len(plan.columns)))
    # At a level where a named column cannot be marked, embed would refuse.
    plans = {
        m: Plan(plan.scheme, ()) if any(column.named for column in plan.skipped) else plan
        for m, plan in plans.items()
    }
    names = dict.fromkeys(column.name for plan in plans.values() for column in plan.columns)
    rows = min(rows, max(1000, _MOST_CELLS // len(names)))
    profiles = source.profile(names, rows, whole=True)
    rows, random = min(rows, max(p.rows for p in profiles.values())), np.random.default_rng(0)
    sample = {}
    for column in source.columns:
        if column.number and column.name in names:
            values = _column(profiles[column.name], rows, random)
            sample[column.name] = from_numpy(values.astype(column.number.float_dtype))
    levels = (_level(m, plan, sample, search) for m, plan in plans.items())
    return StressResult(rows, search.alpha, tuple(levels))
