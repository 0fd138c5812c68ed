"""The tables and charts of the experiments on Gaussian data."""

import itertools

import numpy as np
from scipy import stats

from bench.charts import OTHERS, OURS, chart, draw_rates
from bench.common import markdown
from bench.paper import reported, synthetic

SIZES, VARIANCES, SHARES = (10, 100, 1000), (0.001, 0.01, 0.1, 1, 10), (0.5, 0.75, 0.9, 0.95)
TRIALS = {10: 1000, 100: 300, 1000: 50, 10_000: 10}
SCOPES = {"one": "One column marked", "all": "All columns marked"}
HEADER = ["rate, χ² test", "rate, exact test", "AUC, χ² test", "AUC, exact test"]


def both(cases, figure, summary=np.mean):
    """A figure of each test, summed up over the cases."""
    return [
        f"{summary([getattr(scores[test], figure) for scores in cases]):.3f}"
        for test in synthetic.TESTS
    ]


def cells(cases, summary=np.mean):
    return [*both(cases, "rate", summary), *both(cases, "auc", summary)]


def rate_lines(groups, scores_along):
    """For each scope, a line for each group and test. `scores_along` gives a line's points."""
    return {
        title: {
            (label, test): [scores[test].rate for scores in scores_along(group, scope)]
            for (label, group), test in itertools.product(groups.items(), synthetic.TESTS)
        }
        for scope, title in SCOPES.items()
    }


def fidelity(update):
    (before, after), (plain, marked) = synthetic.densities(), synthetic.correlations()
    grid = np.linspace(-4, 4, 300)
    with chart("paper-fidelity.png", update, 3) as (left, middle, right):
        left.plot(grid, stats.gaussian_kde(before)(grid), lw=4, color=OTHERS, label="before")
        left.plot(grid, stats.gaussian_kde(after)(grid), lw=1, color=OURS, label="after")
        left.set_title("Density of 2000 Gaussian values")
        left.legend(frameon=False)
        for axes, matrix, title in (
            (middle, marked, "Correlations, marked"),
            (right, marked - plain, "Marked minus unmarked"),
        ):
            axes.figure.colorbar(axes.imshow(matrix), shrink=0.8)
            axes.set_title(title)
    rows = [
        ["largest move, 2000 x 1", "at most 0.001", f"{np.abs(after - before).max():.5f}"],
        [
            "Wasserstein-1, 2000 x 1",
            "at most 0.001",
            f"{stats.wasserstein_distance(before, after):.5f}",
        ],
        [
            "largest change of a correlation, 10000 x 1000",
            "about 0.01",
            f"{np.abs(marked - plain).max():.1e}",
        ],
    ]
    return markdown(["measure", "paper", "ours"], rows)


def detection(update):
    found = {
        (rows, columns): synthetic.detection(rows, columns, TRIALS[columns])
        for rows, columns in itertools.product(SIZES, SIZES)
    }
    one = {size: scores[(0, 0), "one"] for size, scores in found.items()}
    found[100, 10_000] = synthetic.detection(100, 10_000, TRIALS[10_000], scopes=["all"])
    every = {size: scores[(0, 0), "all"] for size, scores in found.items()}
    lines = rate_lines(
        {f"{rows} rows": rows for rows in SIZES},
        lambda rows, scope: [found[rows, columns][(0, 0), scope] for columns in SIZES],
    )
    draw_rates("paper-detection.png", update, "columns", SIZES, lines)
    table = [
        [f"{size[0]} x {size[1]}", *cells([one[size]]), theirs]
        for size, theirs in reported.AUC_OF_ONE_COLUMN.items()
    ]
    rest = [
        one[size]
        for size in itertools.product(SIZES, SIZES)
        if size not in reported.AUC_OF_ONE_COLUMN
    ]
    table.append(["the worst of the other five sizes", *cells(rest, min), 1])
    table.append(["the worst size, with all columns marked", *cells(every.values(), min), 1])
    trials = [TRIALS[columns] for _, columns in found]
    chi2, exact = both(every.values(), "specificity", lambda each: np.average(each, weights=trials))
    return (
        markdown(["one column marked, in", *HEADER, "AUC, published"], table)
        + f"\nOver all {sum(trials):,} unmarked tables, the specificity is {chi2} for the χ² test,"
        + f" and {exact} for the exact test.\n"
    )


def noise(update):
    found = synthetic.detection(5000, 100, 100, list(itertools.product(VARIANCES, SHARES)))

    def along(share, scope):
        return [found[(variance, share), scope] for variance in VARIANCES]

    lines = rate_lines({f"{share:.0%} of cells": share for share in SHARES}, along)
    draw_rates("paper-noise.png", update, "variance of the noise", VARIANCES, lines)
    table = [[f"{share:.0%} of cells attacked", *cells(along(share, "one"))] for share in SHARES]
    every = [scores for share in SHARES for scores in along(share, "all")]
    table.append(["the worst case, with all columns marked", *cells(every, min)])
    published = [[f"{s:.0%} of cells attacked", *reported.AUC_UNDER_NOISE[s]] for s in SHARES]
    variances = [f"variance {variance}" for variance in (0.001, 0.1, 1, 10)]
    return (
        f"{markdown(['one column marked', *HEADER], table)}\n"
        f"{markdown(['AUC, published', *variances], published)}"
    )
