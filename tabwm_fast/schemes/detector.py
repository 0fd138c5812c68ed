"""Results, and what each way of looking for the mark must give towards them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import Key
from tabwm_fast.pipeline.ledger import Release
from tabwm_kernels.jit import Floats

TESTS = ("exact", "chi2")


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


@dataclass(frozen=True)
class Detection:
    detected: bool
    log10_p: float
    alpha: float
    test: str
    exact_log10_p: float = 0.0
    # The paper's test for a table. Ties break it.
    chi2: float = 0.0
    chi2_log10_p: float = 0.0
    columns: tuple[ColumnEvidence, ...] = ()
    warnings: tuple[str, ...] = ()
    way: str | None = None
    # The sheets, tables or members that carry the mark, strongest first.
    places: tuple[str, ...] = ()
    matched_rows: int | None = None
    suggestions: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.detected

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Accusation:
    """`log10_p` is corrected for the number of recipients; the columns' evidence is not."""

    recipient: str
    log10_p: float
    columns: tuple[ColumnEvidence, ...] = field(repr=False)
    way: str | None = None
    places: tuple[str, ...] = ()
    matched_rows: int | None = None
    # From a ledger: this recipient's copies whose plans fit what was found.
    releases: tuple[Release, ...] = ()


def check_options(alpha: float, test: str = "exact") -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise TabwmError(f"alpha must be above 0 and below 1, such as 1e-6, not {alpha!r}")
    if test not in TESTS:
        raise TabwmError(f"the test must be one of {listed(TESTS)}, not {test!r}")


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
    # What a user should check before trusting a "not found".
    hints: Sequence[str] = ()

    @abstractmethod
    def log_p(self, keys: Sequence[Key]) -> Floats:
        """Each pays for this way's own search, but not for other ways or keys."""

    @abstractmethod
    def evidence(self, key: Key) -> Evidence: ...

    def least_log_p(self) -> float:
        """What a perfect mark would give."""
        return -math.inf
