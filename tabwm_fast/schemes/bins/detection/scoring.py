"""The exact test: score a tally against keys.

If the data were made without the key, each pair of bins that leans at all leans towards green by
a fair coin. All tallies tried against one name's green bits form one test, which pays for their
number; tests on different names' bits are independent. Bound columns count as one name.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.grid import LADDER_PERIOD, Grid, is_ladder_grid
from tabwm_fast.model.key import Key, fold, green_bytes
from tabwm_fast.model.names import respelled
from tabwm_fast.model.tally import Lean, Leans
from tabwm_fast.schemes.plan import Plan, PlannedColumn
from tabwm_fast.schemes.statistics import combine, log_binomial_tail
from tabwm_kernels.jit import Array, Floats, Ints
from tabwm_kernels.method.agreement import count_agreement

# Past this many trials, a column that is there under its own name is not sought under others.
_MOST_TRIALS = 1 << 20
_MOST_KEYED_TRIALS = 1 << 26
_SCORES_AT_ONCE = 1 << 19


class Test(NamedTuple):
    """The tallies to try against one name's bits: those expected to match, and the others."""

    # None for the bits that all bound columns share.
    name: str | None
    expected: list[int]
    others: list[int]


def _family(grid: Grid) -> Grid | str:
    """Grids that are the same but for a change of unit."""
    return f"{grid.width:.14e}".partition("e")[0] if is_ladder_grid(grid) else grid


def _by_name(probes: list[tuple[str, Grid]]) -> dict[str, list[int]]:
    by_name: dict[str, list[int]] = {}
    for position, (name, _) in enumerate(probes):
        by_name.setdefault(fold(name), []).append(position)
    return by_name


def _respelled_tests(probes: list[tuple[str, Grid]], keys: int) -> list[Test]:
    by_name = _by_name(probes)
    spellings = respelled(dict.fromkeys(name for name, _ in probes), keys)
    return [
        Test(spelling, [], [p for name in dict.fromkeys(map(fold, names)) for p in by_name[name]])
        for spelling, names in spellings.items()
    ]


def _list_tests(probes: list[tuple[str, Grid]], plan: Plan | None, keys: int) -> list[Test]:
    by_name = _by_name(probes)
    if plan is None:
        tests = [Test(probes[group[0]][0], [], group) for group in by_name.values()]
        return tests + [Test(None, [], list(range(len(probes))))] * bool(probes)

    family = cache(_family)
    by_family: dict[Grid | str, list[int]] = {}
    for position, (_, grid) in enumerate(probes):
        by_family.setdefault(family(grid), []).append(position)
    trials = sum(len(by_family.get(family(column.grid), ())) for column in plan.columns)
    affordable = trials <= _MOST_TRIALS and trials * keys <= _MOST_KEYED_TRIALS
    sharing_bits: dict[str | None, list[PlannedColumn]] = {}
    for column in plan.columns:
        sharing_bits.setdefault(fold(column.name) if column.group is None else None, []).append(
            column
        )
    tests = []
    for folded, columns in sharing_bits.items():
        families = {family(column.grid) for column in columns}
        present = [(p, c.grid) for c in columns for p in by_name.get(fold(c.name), ())]
        pool = sorted({p for p, _ in present if family(probes[p][1]) in families})
        expected = sorted({p for p, grid in present if probes[p][1] == grid})
        if affordable or not pool or folded is None:
            pool = sorted(p for each in families for p in by_family.get(each, ()))
        if pool:
            others = sorted(set(pool) - set(expected))
            tests.append(Test(None if folded is None else columns[0].name, expected, others))
    return tests


def _pooled(leans: list[Lean]) -> Lean:
    differences = np.zeros(len(leans[0].differences), np.int64)
    for lean in leans:
        differences += lean.differences
    return Lean(differences, sum(lean.cells for lean in leans), max(x.tie_chance for x in leans))


def _packed(rows: list[Array], words: int) -> Array:
    packed = np.zeros((len(rows), 8 * words), np.uint8)
    for row, bits in zip(packed, rows, strict=True):
        row[: -(-len(bits) // 8)] = np.packbits(bits, bitorder="little")
    return packed.view(np.uint64)


class Scorer:
    """A trial is one tally against one test's bits. Trials are listed test by test."""

    def __init__(
        self, leans: Leans, plan: Plan | None, keys: int, other_spellings: bool = False
    ) -> None:
        self.probes, self.leans = list(leans), list(leans.values())
        if other_spellings:
            self.tests = _respelled_tests(self.probes, keys)
        else:
            self.tests = _list_tests(self.probes, plan, keys)
        for test in self.tests:
            if test.name is None:
                self._add_pools(test)
        self._folded = [None if test.name is None else fold(test.name) for test in self.tests]
        self._words = max((-(-grid.period // 64) for _, grid in self.probes), default=0)
        self._leaning = _packed([lean.differences != 0 for lean in self.leans], self._words)
        self._towards = _packed([lean.differences < 0 for lean in self.leans], self._words)
        self.pairs: Ints = np.bitwise_count(self._leaning).sum(axis=1, dtype=np.int64)

        classes = [group for test in self.tests for group in (test.expected, test.others)]
        sizes = np.array(list(map(len, classes)), np.int64).reshape(-1, 2)
        self.tallies: Ints = np.array([p for group in classes for p in group], np.int64)
        self.bounds: Ints = np.append(0, np.cumsum(sizes.sum(axis=1)))
        self._test_of_trial = np.repeat(np.arange(len(self.tests)), sizes.sum(axis=1))
        # Where there are both, the expected trials get half of alpha and the others the rest.
        shares = np.count_nonzero(sizes, axis=1)[:, None]
        self.searched: Floats = np.repeat((sizes * shares).ravel(), sizes.ravel()).astype(float)

    def _add_pools(self, test: Test) -> None:
        """Bound columns are also tried as one, so that a few rows of several still give proof.

        A pool has a lean, after the others, but no probe.
        """
        by_grid: dict[Grid, list[int]] = {}
        for position in (*test.expected, *test.others):
            if (grid := self.probes[position][1]).period == LADDER_PERIOD:
                by_grid.setdefault(grid, []).append(position)
        expected = set(test.expected)
        pools = [(test.others, pool) for pool in by_grid.values() if not expected.issuperset(pool)]
        for trials, pool in [(test.expected, list(test.expected)), *pools]:
            if len(pool) > 1:
                trials.append(len(self.leans))
                self.leans.append(_pooled([self.leans[position] for position in pool]))

    def green_bits(self, keys: Sequence[Key]) -> Array:
        content = green_bytes(keys, self._folded, 8 * self._words)
        return np.frombuffer(content, np.uint64).reshape(len(keys), len(self.tests), self._words)

    def score_trials(self, green: Array) -> tuple[Ints, Floats]:
        """For each key and trial: the pairs that lean green, and log p, paying for the search."""
        agreeing = np.empty((len(green), len(self.tallies)), np.int64)
        trials = (self._test_of_trial, self.tallies)
        count_agreement(green, self._leaning, self._towards, *trials, agreeing)
        # Many keys give few distinct outcomes.
        outcomes, where = np.unique(self.pairs[self.tallies] << 32 | agreeing, return_inverse=True)
        log_p = log_binomial_tail(outcomes & 0xFFFFFFFF, outcomes >> 32)[where]
        return agreeing, np.minimum(log_p.reshape(agreeing.shape) + np.log(self.searched), 0.0)

    def best_of_tests(self, trial_log_p: Floats) -> Floats:
        return np.minimum.reduceat(trial_log_p, self.bounds[:-1], axis=1)

    def table_log_p(self, keys: Sequence[Key]) -> Iterator[float]:
        at_once = max(1, _SCORES_AT_ONCE // max(len(self.tallies), len(self.tests) * self._words))
        for start in range(0, len(keys), at_once):
            _, log_p = self.score_trials(self.green_bits(keys[start : start + at_once]))
            yield from combine(self.best_of_tests(log_p)).tolist()
