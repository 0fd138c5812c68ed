"""The tables of the experiments on generated data, with the paper's figures beside ours."""

import sys
from collections import defaultdict
from typing import NamedTuple

import numpy as np

import tabwm_fast as tw
from bench.common import markdown
from bench.paper import generated, reported
from bench.paper.generators import Training
from bench.paper.synthetic import ALPHA

SCORED_SAMPLES = 5
METHOD_NAMES = ("paper's scheme", "default")


class Result(NamedTuple):
    """`outcomes` and `marked_scores` hold an item for each method."""

    training: Training
    to_real: float
    real_score: float
    scores: list
    outcomes: list
    marked_scores: list

    @property
    def is_poor(self):
        """Whether the samples take the model less than halfway from a guess to the real rows."""
        split = self.training.split
        guess = 1 / split.test[split.target].nunique() if split.has_classes else 0
        return np.mean(self.scores) < (guess + self.real_score) / 2


def measure(training, score, seed):
    """`score(table, split)` says how well a model that learns from the table does."""
    print(f"Measuring {training}", file=sys.stderr, flush=True)
    split, samples = training.split, training.samples()
    try:
        outcomes = [
            generated.outcome(samples, split.features, method, seed, SCORED_SAMPLES)
            for method in generated.METHODS.values()
        ]
    except tw.TabwmError as error:
        raise SystemExit(
            f"The samples of {training} cannot be marked, as when a generator has collapsed;"
            f" change its settings. The cause: {error}"
        ) from error

    def scores(tables):
        return [score(table, split) for table in tables[:SCORED_SAMPLES]]

    return Result(
        training=training,
        to_real=np.mean([generated.distance(split.train, one, split.features) for one in samples]),
        real_score=score(split.train, split),
        scores=scores(samples),
        outcomes=outcomes,
        marked_scores=[scores(outcome.marked) for outcome in outcomes],
    )


def span(counts):
    return str(min(counts)) if min(counts) == max(counts) else f"{min(counts)}-{max(counts)}"


def area(value):
    return "1" if value == 1 else f"{value:.3f}"


def by_method(title, cells):
    return {f"{title}, {name}": cell for name, cell in zip(METHOD_NAMES, cells, strict=True)}


def figures(result):
    """For each section of the page, the cells of this result's row by their headings."""
    training, outcomes = result.training, result.outcomes
    theirs = reported.GENERATED[training.table, training.generator]
    return {
        "generators-columns": {
            "epochs": training.epochs,
            "columns, published": theirs.selected,
            **by_method("columns", [span(one.selected) for one in outcomes]),
        },
        "generators-distances": {
            "generating, published": f"{theirs.to_real:.3f}",
            "generating, ours": f"{result.to_real:.3f}",
            "marking, published": f"{theirs.to_marked:.4f}",
            **by_method("marking", [f"{one.distance:.5f}" for one in outcomes]),
        },
        "generators-auc": {
            **by_method("intact", [area(one.auc) for one in outcomes]),
            **by_method("attacked", [area(one.attacked_auc) for one in outcomes]),
        },
        "generators-scores": {
            "real rows": f"{result.real_score:.3f}",
            "unmarked, published": f"{theirs.score:.3f}",
            "marked, published": f"{theirs.marked_score:.3f}",
            "unmarked, ours": f"{np.mean(result.scores):.3f} ± {np.std(result.scores, ddof=1):.3f}",
            **by_method("marked", [f"{np.mean(one):.3f}" for one in result.marked_scores]),
        },
    }


def tables_of_figures(results):
    labels = [
        f"{result.training.table}, {result.training.generator}{' †' if result.is_poor else ''}"
        for result in results
    ]
    every = list(map(figures, results))
    for section, headings in every[0].items():
        rows = [[label, *own[section].values()] for label, own in zip(labels, every, strict=True)]
        yield section, markdown(["table, generator", *headings], rows)


def total(results, field):
    """A count for each method, over the results."""
    per_method = zip(*(result.outcomes for result in results), strict=True)
    return [sum(getattr(one, field) for one in outcomes) for outcomes in per_method]


def verdicts(results):
    """An AUC only ranks tables. These count how often the test says "found"."""
    tables = defaultdict(list)
    for result in results:
        tables[result.training.table].append(result)
    lines = {
        "marked, found": "found",
        "attacked, found": "found_after_attack",
        "attacked, found with the plan": "found_with_plan",
        f"unmarked, p at most {ALPHA}": "false_alarms",
    }
    rows = [
        [label, name, *(total(some, field)[method] for some in tables.values())]
        for method, name in enumerate(METHOD_NAMES)
        for label, field in lines.items()
    ]
    trials = total(next(iter(tables.values())), "trials")[0]
    return markdown([f"of {trials} trials", "method", *tables], rows)


def sections(trainings, score):
    results = [measure(training, score, seed) for seed, training in enumerate(trainings)]
    return dict(tables_of_figures(results), verdicts=verdicts(results))
