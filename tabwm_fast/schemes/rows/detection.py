"""The exact test on a tally of rows: do the slots lean towards their green parity?

The bits are fair coins that are independent of the salt, so it holds for any data. Each anchor has
bits of its own, and each of its slots has one carrier, so their counts are independent.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from itertools import groupby

import numpy as np

from tabwm_fast.model.key import Key
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import PairDifferences, Tally, tally_contents
from tabwm_fast.schemes.base import ColumnEvidence, Detector, Evidence, SearchRequest, WeightedTest
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.rows.hashing import SLOTS
from tabwm_fast.schemes.rows.marking import mark_id, packed_bits, rules_of
from tabwm_fast.schemes.rows.proof import rows_for_proof
from tabwm_fast.schemes.rows.tallying import SIDES, SlotCounts, parsed_entry, tally_table
from tabwm_fast.schemes.statistics import LN10, combine, log_binomial_tail
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.tally import count_agreement

WAY = "rows"
_KEYS_AT_ONCE, _SAMPLE_SHARE = 1024, 0.1
# For an entry: its group, and its trial in that group. None leaves it out.
Placing = Callable[[SlotCounts], tuple[Hashable, Hashable] | None]


def _all_as_one(entry: SlotCounts) -> tuple[Hashable, Hashable] | None:
    return None if entry.anchor_rank or entry.carrier_rank else ((), ())


def _by_anchor(entry: SlotCounts) -> tuple[Hashable, Hashable] | None:
    return None if entry.carrier_rank else (entry.anchor, entry.anchor_columns)


def _by_carrier(entry: SlotCounts) -> tuple[Hashable, Hashable] | None:
    return (entry.anchor, entry.carrier), (entry.anchor_columns, entry.carrier_column)


# The later two find the mark where some anchors or carriers were spoiled, or wrongly guessed.
_TESTS = ((_all_as_one, 0.8), (_by_anchor, 0.1), (_by_carrier, 0.09))


class SlotDetector(Detector):
    """A trial adds up some entries. Each group pays for its trials, and groups are combined."""

    def __init__(self, tally: Tally, plan: Plan, placing: Placing) -> None:
        counted, self.hints = tally_contents(tally)
        self._plan, self._mark = plan, mark_id(plan)
        self._entries: list[SlotCounts] = []
        self._counts: list[PairDifferences] = []
        # A trial must not count a slot twice, as it could if a tally's parts differ in their names.
        groups: dict[Hashable, dict[Hashable, dict[tuple[int, int], int]]] = {}
        for (name, _), counts in counted.items():
            entry = parsed_entry(name)
            if entry and entry.mark == self._mark and (place := placing(entry)):
                trial = groups.setdefault(place[0], {}).setdefault(place[1], {})
                self._add(trial, entry, counts)
        self._groups = [[list(t.values()) for t in trials.values()] for trials in groups.values()]
        self.has_tests = bool(self._entries)
        differences = np.array([c.differences for c in self._counts], np.int64).reshape(-1, SLOTS)
        self._leaning, self._towards = (
            np.packbits(flags, axis=1, bitorder="little").view(np.uint64)
            for flags in (differences != 0, differences < 0)
        )
        self._pairs: Ints = np.count_nonzero(differences, axis=1)

    def _add(
        self, trial: dict[tuple[int, int], int], entry: SlotCounts, counts: PairDifferences
    ) -> None:
        at = trial.setdefault((entry.anchor, entry.carrier), len(self._entries))
        if at == len(self._entries):
            self._entries.append(entry)
            self._counts.append(counts)
        else:
            differences = np.add(self._counts[at].differences, counts.differences, dtype=np.int64)
            self._counts[at] = PairDifferences(differences, self._counts[at].cells + counts.cells)

    def _bits(self, keys: Sequence[Key]) -> Array:
        rules = rules_of(self._plan)
        anchors = range(len(rules.anchors))
        content = b"".join(packed_bits(key, rules, at) for key in keys for at in anchors)
        return np.frombuffer(content, np.uint64).reshape(len(keys), len(anchors), -1)

    def _agreeing(self, keys: Sequence[Key]) -> Ints:
        """For each key and entry, the slots that lean green."""
        anchors = np.array([entry.anchor for entry in self._entries])
        agreeing = np.empty((len(keys), len(anchors)), np.int64)
        entries = np.arange(len(anchors))
        count_agreement(self._bits(keys), self._leaning, self._towards, anchors, entries, agreeing)
        return agreeing

    def _of_trials(self, agreeing: Ints, trials: list[list[int]]) -> Floats:
        """For each key and each trial of one group, log p, paying for their number."""
        heads = np.stack([agreeing[:, trial].sum(axis=1) for trial in trials], axis=1)
        tosses = np.array([self._pairs[trial].sum() for trial in trials])
        log_p: Floats = np.minimum(log_binomial_tail(heads, tosses) + math.log(len(trials)), 0.0)
        return log_p

    def _combined(self, agreeing: Ints) -> Floats:
        best = [self._of_trials(agreeing, trials).min(axis=1) for trials in self._groups]
        return combine(np.stack(best, axis=1))

    def log_p(self, keys: Sequence[Key]) -> Floats:
        batches = (keys[at : at + _KEYS_AT_ONCE] for at in range(0, len(keys), _KEYS_AT_ONCE))
        return np.concatenate([self._combined(self._agreeing(some)) for some in batches])

    def least_log_p(self) -> float:
        return float(self._combined(self._pairs[None])[0])

    def _names(self, at: int) -> tuple[str, str]:
        """An entry's column as the leak and the plan name it: its carrier, or else its anchor."""
        entry = self._entries[at]
        if entry.carrier != SIDES:
            return entry.carrier_column, self._plan.columns[entry.carrier].name
        planned = rules_of(self._plan).anchors[entry.anchor].columns
        return ",".join(entry.anchor_columns), ",".join(planned)

    def evidence(self, key: Key) -> Evidence:
        agreeing, columns = self._agreeing([key]), []
        bits = np.unpackbits(self._bits([key])[0].view(np.uint8), axis=1, bitorder="little")
        best = (trials[self._of_trials(agreeing, trials)[0].argmin()] for trials in self._groups)
        shown = sorted((at for trial in best for at in trial), key=self._names)
        for (name, marked_as), group in groupby(shown, self._names):
            own = list(group)
            cells = sum(self._counts[at].cells for at in own)
            # The green cells less the red ones.
            lead = sum(
                int(
                    self._counts[at].differences
                    @ (1 - 2 * bits[self._entries[at].anchor].astype(int))
                )
                for at in own
            )
            carrier = self._entries[own[0]].carrier
            evidence = ColumnEvidence(
                name=name,
                marked_as=marked_as,
                width=0.0 if carrier == SIDES else self._plan.columns[carrier].max_move,
                cells=cells,
                green_share=(cells + lead) / (2 * cells),
                pairs=int(self._pairs[own].sum()),
                green_pairs=int(agreeing[0, own].sum()),
                log10_p=float(self._of_trials(agreeing, [own])[0, 0]) / LN10,
                mark_id=self._mark,
            )
            columns.append(evidence)
        return Evidence(tuple(columns))


def list_tests(request: SearchRequest) -> Iterator[WeightedTest]:
    table, plan, left = request.table, request.plan, 1.0
    assert plan
    if not rules_of(plan).anchors:  # Such a plan was refused, and marked nothing.
        return

    @cache
    def tally(first_rows: int | None) -> Tally:
        return table if isinstance(table, Tally) else tally_table(table, plan, first_rows)

    def build(placing: Placing, first_rows: int | None = None) -> Detector:
        return SlotDetector(tally(first_rows), plan, placing)

    if request.quick and isinstance(table, Source):
        left -= _SAMPLE_SHARE
        of_sample = partial(build, _all_as_one, 4 * rows_for_proof(plan))
        yield WeightedTest(WAY, _SAMPLE_SHARE, of_sample, is_of_sample=True)
    for placing, share in _TESTS:
        yield WeightedTest(WAY, share * left, partial(build, placing))
