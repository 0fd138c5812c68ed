"""Mark a sample of a table at several values of m, attack it, and see what evidence is left."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast import api
from tabwm_fast.arrow.cells import batch_of, floats_of, from_numpy
from tabwm_fast.audit.attacks import Attack, Trial, attacks
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.model.key import Key
from tabwm_fast.model.sampling import Profile
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.paths import open_path
from tabwm_fast.schemes.bins.planning.planner import fit_plan
from tabwm_fast.schemes.bins.planning.selection import Choices
from tabwm_fast.schemes.detector import check_options
from tabwm_fast.schemes.marker import Marker, mark_batch
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.refusal import require_markable
from tabwm_fast.storage.location import PathOrUri, locate
from tabwm_kernels.jit import Array, Floats

_MOST_CELLS = 1 << 21
# The further ways are slow, so they see only so many columns.
_MOST_SEARCHED = 16
Verdict = tuple[bool, float]


@dataclass(frozen=True)
class Outcome:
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
class Level:
    """Moves are in units of each column's sigma: the largest of any column, and the RMS of all."""

    m: int
    columns: tuple[str, ...] = ()
    largest_move: float = 0.0
    rms_move: float = 0.0
    outcomes: tuple[Outcome, ...] = ()


@dataclass(frozen=True)
class Stress:
    rows: int
    alpha: float
    levels: tuple[Level, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _column(profile: Profile, rows: int, random: np.random.Generator) -> Floats:
    """A sample with its share of nulls put back."""
    column = np.full(rows, np.nan)
    count = min(len(profile.sample), round(rows * profile.finite / profile.rows))
    column[random.permutation(rows)[:count]] = random.permutation(profile.sample)[:count]
    return column


def _table(names: Sequence[str], columns: Iterable[Array]) -> pa.RecordBatch:
    return batch_of(list(names), [from_numpy(np.ascontiguousarray(each)) for each in columns])


def _outcome(attack: Attack, trial: Trial, key: Key, plan: Plan, alpha: float) -> Outcome:
    def verdict(suspect: pa.RecordBatch, given: Plan | None, **how: Any) -> Verdict:
        result = api.detect(suspect, key, given, alpha, **how)
        return result.detected, result.log10_p

    names, rows = [column.name for column in plan.columns], attack.rows(trial)
    with np.errstate(all="ignore"):
        values = attack.values(trial)[:, rows]
    planned, alone = (verdict(_table(names, values), given) for given in (plan, None))
    if alone[0]:
        return Outcome(attack.name, *planned, *alone)
    names, values = names[:_MOST_SEARCHED], values[:_MOST_SEARCHED]
    row_id = max(names, key=len) + " row"  # Longer than any name, so it is none of them.
    original = _table([row_id, *names], [np.arange(trial.rows), *trial.original[: len(names)]])
    try:
        suspect = _table([row_id, *names], [rows, *values])
        compared = verdict(suspect, plan, original=original, on=[row_id])
    except TabwmError:  # No column follows the original any more.
        compared = False, 0.0
    rescaled = verdict(_table(names, values), None, rescaled=True) if attack.only_rescales else ()
    return Outcome(attack.name, *planned, *alone, *compared, *rescaled)


def _level(m: int, plan: Plan, sample: dict[str, pa.Array], key: Key, alpha: float) -> Level:
    names = [column.name for column in plan.columns]
    if not names:
        return Level(m)
    table = batch_of(names, [sample[name] for name in names])
    tables = table, mark_batch(Marker(key, plan), table, counted={})
    original, marked = (np.stack(list(map(floats_of, side.columns))) for side in tables)
    outcomes = [
        _outcome(attack, Trial(original, marked, np.random.default_rng(0)), key, plan, alpha)
        for attack in attacks()
    ]
    sigma = np.nanstd(original, axis=1, keepdims=True)
    moves = np.abs(marked - original) / np.where(sigma > 0, sigma, np.inf)
    sizes = float(np.nanmax(moves)), math.sqrt(np.nanmean(moves**2))
    return Level(m, tuple(names), *sizes, tuple(outcomes))


def _stress_source(
    source: Source, key: Key, choices: Choices, ms: Sequence[int], rows: int, alpha: float
) -> Stress:
    check_options(alpha)
    if source.one_pass:
        raise TabwmError("stress reads its source several times; give a file, not a pipe")
    plans = {m: fit_plan(source, choices._replace(m=m)) for m in ms}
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
    sample = {
        column.name: from_numpy(
            _column(profiles[column.name], rows, random).astype(column.number.float_dtype)
        )
        for column in source.columns
        if column.number and column.name in names
    }
    return Stress(
        rows, alpha, tuple(_level(m, plan, sample, key, alpha) for m, plan in plans.items())
    )


def stress(
    path: PathOrUri,
    key: Key,
    choices: Choices,
    ms: Sequence[int],
    rows: int,
    alpha: float,
    threads: int | None,
    csv: CsvOptions,
) -> Stress:
    with open_path(locate(path), Job.start(threads), csv) as source:
        return _stress_source(source, key, choices, ms, rows, alpha)
