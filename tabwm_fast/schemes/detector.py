"""What a scheme's detectors are asked, and what each must give."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tabwm_fast.model.key import Key
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Hint, Tally
from tabwm_fast.schemes.plan import Plan
from tabwm_kernels.jit import Floats


@dataclass(frozen=True)
class ColumnEvidence:
    name: str
    # The name that the column had when it was marked.
    marked_as: str
    width: float
    cells: int
    green_share: float
    pairs: int
    green_pairs: int
    log10_p: float
    # The paper's test for one column. Ties break it.
    binomial_log10_p: float = 0.0
    # Where a rescaling was fitted: the column is the marked one times `factor`, plus `offset`.
    factor: float | None = None
    offset: float | None = None
    # Without a plan or the original, those two are only the simplest of several that fit.
    is_guessed: bool = False


class Evidence(NamedTuple):
    """What one way shows for one key. The paper's test goes with counted bins alone."""

    columns: tuple[ColumnEvidence, ...] = ()
    chi2: float = 0.0
    chi2_log10_p: float = 0.0
    chi2_warnings: tuple[str, ...] = ()


def strongest(columns: Iterable[ColumnEvidence]) -> list[ColumnEvidence]:
    """One for each name."""
    best: dict[str, ColumnEvidence] = {}
    for column in columns:
        if column.name not in best or column.log10_p < best[column.name].log10_p:
            best[column.name] = column
    return list(best.values())


class Detector(ABC):
    """One way to look for the mark. What it holds was worked out without any key."""

    has_tests: bool
    # What a user should check before trusting a "not found"; and what to tell in any case.
    hints: Sequence[Hint] = ()
    warnings: Sequence[str] = ()
    # If it compared with the original: the rows that matched, and why that may have gone wrong.
    matched_rows: int | None = None
    matching_problem: str | None = None

    @abstractmethod
    def log_p(self, keys: Sequence[Key]) -> Floats:
        """For each key. It pays for this detector's own search, but not for others or for keys."""

    @abstractmethod
    def evidence(self, key: Key) -> Evidence: ...

    def least_log_p(self) -> float:
        """What a perfect mark would give."""
        return -math.inf


class WeightedTest(NamedTuple):
    """A detector, which is built only when its turn comes, and its share of alpha."""

    name: str
    share: float
    build: Callable[[], Detector]
    # It is slow, and is left out once anyone's mark has been found.
    is_last_resort: bool = False


class SearchRequest(NamedTuple):
    """One table to search."""

    table: Source | Tally
    plan: Plan | None
    keys: Sequence[Key]
    rescaled: bool = False
    # It opens the unmarked table, whose rows are matched by the columns in `on`.
    original: Callable[[], Source] | None = None
    on: Sequence[str] = ()
    # Besides `keys`, those whose mark the original must not carry.
    other_keys: Sequence[Key] = ()
    # The columns in which the test of a given name has found someone's mark so far.
    columns_found: Callable[[str], Iterable[ColumnEvidence]] = lambda _: ()
