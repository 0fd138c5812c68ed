"""Repeat the paper's experiments, and set its figures beside ours."""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import tabwm_fast as tw
from bench.charts import OTHERS, OURS, chart, draw_rates
from bench.common import markdown, publish
from bench.paper import generated, synthetic

SIZES, VARIANCES, SHARES = (10, 100, 1000), (0.001, 0.01, 0.1, 1, 10), (0.5, 0.75, 0.9, 0.95)
TRIALS = {10: 1000, 100: 300, 1000: 50, 10_000: 10}
SCOPES = {"one": "One column marked", "all": "All columns marked"}
# The paper's own figures. It gives none for a variance of 0.01.
AUC_OF_ONE_COLUMN = {10: (0.85, 0.70, 0.58), 100: (1, 1, 0.97), 1000: (1, 1, 1)}
AUC_UNDER_NOISE = {0.9: (1, None, 0.97, 0.99, 0.87), 0.95: (1, None, 0.78, 0.85, 0.69)}
GENERATED = {
    ("california", "TVAE"): ("8/8", 0.1327, 0.0004, "0.736, 0.735"),
    ("california", "CTGAN"): ("8/8", 0.1683, 0.0004, "0.577, 0.577"),
    ("wilt", "TVAE"): ("5/5", 0.0906, 0.0003, "0.500, 0.494"),
    ("wilt", "CTGAN"): ("5/5", 0.1003, 0.0004, "0.666, 0.666"),
}


def both(scores, which):
    return " / ".join(f"{scores[test][which]:.3f}" for test in synthetic.TESTS)


def rate_lines(groups, scores_along):
    """For each scope, a line for each group and test. `scores_along` gives a line's points."""
    return {
        title: {
            (label, test): [scores[test][0] for scores in scores_along(group, scope)]
            for (label, group), test in itertools.product(groups.items(), synthetic.TESTS)
        }
        for scope, title in SCOPES.items()
    }


def fidelity(options):
    (before, after), (plain, marked) = synthetic.densities(), synthetic.correlations()
    grid = np.linspace(-4, 4, 300)
    with chart("paper-fidelity.png", options.update_docs, 3) as (left, middle, right):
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


def detection(options):
    rows, found = [], {}
    for count, columns in [*itertools.product(SIZES, SIZES), (100, 10_000)]:
        found[count, columns] = synthetic.detection(count, columns, TRIALS[columns])
        one, every = (found[count, columns][(0, 0), scope] for scope in SCOPES)
        theirs = (
            f"{AUC_OF_ONE_COLUMN[count][SIZES.index(columns)]:.3f}" if columns in SIZES else "-"
        )
        ours = both(one, 1), both(one, 0), both(one, 2), theirs, both(every, 0), both(every, 2)
        rows.append([f"{count} x {columns}", TRIALS[columns], *ours])
    lines = rate_lines(
        {f"{count} rows": count for count in SIZES},
        lambda count, scope: [found[count, columns][(0, 0), scope] for columns in SIZES],
    )
    draw_rates("paper-detection.png", options.update_docs, "columns", SIZES, lines)
    header = [
        "rows x columns",
        "tables",
        "specificity",
        "one: rate",
        "one: AUC",
        "one: paper's AUC",
    ]
    return markdown([*header, "all: rate", "all: AUC"], rows)


def noise(options):
    found = synthetic.detection(5000, 100, 100, list(itertools.product(VARIANCES, SHARES)))
    lines = rate_lines(
        {f"{share:.0%} of cells": share for share in SHARES},
        lambda share, scope: [found[(variance, share), scope] for variance in VARIANCES],
    )
    draw_rates("paper-noise.png", options.update_docs, "variance of the noise", VARIANCES, lines)
    rows = []
    for share, (number, variance) in itertools.product(SHARES, enumerate(VARIANCES)):
        one, every = found[(variance, share), "one"], found[(variance, share), "all"]
        theirs = AUC_UNDER_NOISE.get(share, (1, None, 1, 1, 1))[number]
        ours = (
            both(one, 0),
            both(one, 2),
            f"{theirs:.3f}" if theirs else "-",
            both(every, 0),
            both(every, 2),
        )
        rows.append([f"{share:.0%}", variance, *ours])
    header = ["cells attacked", "variance", "one: rate", "one: AUC", "one: paper's AUC"]
    return markdown([*header, "all: rate", "all: AUC"], rows)


def generators(options):
    columns = []
    for (name, generator), (selected, to_real, to_marked, utility) in GENERATED.items():
        found = generated.experiment(options.tables, name, generator)
        fewest, most = min(found["selected"]), max(found["selected"])
        span = fewest if fewest == most else f"{fewest} to {most}"
        ours = ", ".join(
            f"{np.mean(found[side]):.3f} ± {np.std(found[side]):.3f}"
            for side in ("plain", "marked")
        )
        columns.append(
            [
                f"{name.title()}, {generator}",
                f"{span} of {found['features']} ({selected})",
                f"{np.mean(found['to real']):.4f} ({to_real})",
                f"{np.mean(found['to marked']):.4f} ({to_marked})",
                f"{both(found['before'], 2)} (1.000)",
                f"{both(found['after'], 2)} (1.000)",
                f"{ours} ({utility})",
            ]
        )
    labels = ["ours (the paper's)", "columns selected", "Wasserstein-1, real to generated"]
    labels += ["Wasserstein-1, generated to marked", "AUC", "AUC after the attack"]
    labels += ["R² or F1: unmarked, marked"]
    header, *rows = zip(labels, *columns, strict=True)
    return markdown(header, rows)


def main():
    parts = {part.__name__: part for part in (fidelity, detection, noise, generators)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--tables", type=Path, help="the folder of california.csv and wilt.csv")
    parser.add_argument("--update-docs", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tw.TabwmWarning)
    for name in options.only or parts:
        if name == "generators" and not options.tables:
            print("\nThe generators were left out: they need --tables.")
        else:
            publish("paper.md", name, parts[name](options), options.update_docs)


main()
