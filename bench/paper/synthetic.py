"""The experiments on Gaussian tables: m = 1000, raw fractional parts, a new key for each table."""

import itertools
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import stats

import tabwm_fast as tw
from bench.common import key_number

M, ALPHA = 1000, 0.005
TESTS = {"chi2": "chi2_log10_p", "exact": "exact_log10_p"}


class Scores(NamedTuple):
    rate: float
    specificity: float
    auc: float


def as_table(columns):
    return pa.table({f"x{number}": column for number, column in enumerate(columns)})


def as_matrix(table):
    return np.stack([column.to_numpy() for column in table.columns])


def raw_plan(table):
    """Every column is named, so none is filtered out. The wide range lets every value move."""
    span = as_table(
        np.tile([-1e3, *np.random.default_rng(0).standard_normal(200), 1e3], (table.num_columns, 1))
    )
    return tw.fit(span, span.column_names, m=M, scheme="paper-raw")


def auc(marked, unmarked):
    """The chance that a marked table has the smaller p-value."""
    return stats.mannwhitneyu(unmarked, marked).statistic / (len(marked) * len(unmarked))


def scores(marked, unmarked):
    result = {}
    for test, field in TESTS.items():
        hits, misses = (np.array([getattr(r, field) for r in side]) for side in (marked, unmarked))
        cut = np.log10(ALPHA)
        result[test] = Scores(np.mean(hits <= cut), np.mean(misses > cut), auc(hits, misses))
    return result


def detected(table, key, plan):
    """Both tests' figures. Asking for chi2 spares the searches for a mark of another scheme."""
    return tw.detect(table, key, plan, test="chi2")


def densities(rows=2000):
    table = as_table(np.random.default_rng(0).standard_normal((1, rows)))
    return as_matrix(table)[0], as_matrix(tw.embed(table, key_number(0), raw_plan(table)))[0]


def correlations(rows=10_000, columns=1000):
    """The correlation matrices of a chain of columns, before and after marking."""
    values = np.random.default_rng(0).standard_normal((columns, rows))
    for column in range(1, columns):
        values[column] += values[column - 1] * (1.1 if column % 2 else 1 / 1.1)
    table = as_table(values)
    marked = as_matrix(tw.embed(table, key_number(0), raw_plan(table)))
    return np.corrcoef(values), np.corrcoef(marked)


def detection(rows, columns, trials, attacks=((0, 0),), scopes=("one", "all")):
    """Scores by attack, as a variance and a share of cells, and by the columns that are marked."""
    random = np.random.default_rng([rows, columns])
    plan = raw_plan(as_table(np.ones((columns, 1))))
    unmarked, marked = [], {case: [] for case in itertools.product(attacks, scopes)}
    for key in map(key_number, range(trials)):
        values = random.standard_normal((columns, rows))
        unmarked.append(detected(table := as_table(values), key, plan))
        every = as_matrix(tw.embed(table, key, plan))
        tables = {"one": np.vstack([every[:1], values[1:]]), "all": every}
        noise, draw = random.standard_normal(values.shape), random.random(values.shape)
        for ((variance, share), scope), results in marked.items():
            attacked = tables[scope] + np.sqrt(variance) * noise * (draw < share)
            results.append(detected(as_table(attacked), key, plan))
    return {case: scores(results, unmarked) for case, results in marked.items()}
