"""A scheme that the product knows nothing of. It reads one column, and writes another.

Each row's `quantity` is given the parity of a keyed hash of its `email`.
"""

import hashlib
import math

import numpy as np
import pyarrow as pa
from scipy import stats

from tabwm_fast.model.key import column_stream
from tabwm_fast.model.names import NameIndex
from tabwm_fast.schemes.base import BatchMarker, Detector, Evidence, KeyedPlan, Scheme, WeightedTest
from tabwm_fast.schemes.plan import Plan, PlannedColumn
from tabwm_fast.schemes.report import Counts

NAMES = ANCHOR, CARRIER = "email", "quantity"


def secret_of(key):
    return column_stream(key, CARRIER, 16)


def bits_of(secret, emails):
    return np.array([hashlib.sha256(secret + email.encode()).digest()[0] % 2 for email in emails])


class ToyMarker(BatchMarker):
    def __init__(self, keyed, columns):
        self.planned, self._secret = keyed.plan.columns, keyed.secret
        self.reads = list(map(NameIndex(columns).position, NAMES))
        self.writes = self.reads[1:]

    def mark(self, batch, threads=1, inplace=False):
        anchors, carriers = batch
        old = carriers.to_numpy()
        new = old - old % 2 + bits_of(self._secret, anchors.to_pylist())
        counts = Counts(len(old), len(old), int(np.sum(new != old)))
        return [pa.array(new, carriers.type)], {CARRIER: counts}


class KeyedToy(KeyedPlan):
    def __init__(self, key, plan):
        self.plan, self.secret = plan, secret_of(key)

    def bind(self, columns):
        return ToyMarker(self, columns)


class ToyDetector(Detector):
    has_tests = True

    def __init__(self, source):
        table = pa.Table.from_batches(list(source.rows(NAMES, verbatim=[ANCHOR])))
        self._emails = table[ANCHOR].cast(pa.string()).to_pylist()
        self._parities = table[CARRIER].to_numpy() % 2

    def log_p(self, keys):
        agreeing = [np.sum(bits_of(secret_of(k), self._emails) == self._parities) for k in keys]
        return stats.binom.logsf(np.array(agreeing) - 1, len(self._emails), 0.5)

    def evidence(self, key):
        return Evidence()

    def least_log_p(self):
        return -len(self._emails) * math.log(2)


class Toy(Scheme):
    def fit(self, source, options, *, for_marking=False):
        grid, extremes = (0.0, 1.0, 1), (0.0, 1000.0)
        column = PlannedColumn(CARRIER, 1.0, *grid, 0, *extremes, (), 500.0, 300.0, 1.0)
        return Plan(options.scheme, (column,))

    def plan_fault(self, plan):
        return (
            None if [column.name for column in plan.columns] == [CARRIER] else "it has no carrier"
        )

    def with_key(self, key, plan):
        return KeyedToy(key, plan)

    def detectors(self, request):
        yield WeightedTest("parity", 1.0, lambda: ToyDetector(request.table))

    def tally(self, source, plan):
        raise NotImplementedError

    def verifier(self, original, plan):
        raise NotImplementedError


SCHEME = Toy()
