"""The table of the experiments on generated data, with the paper's figures beside ours."""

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
HEADER = [
    "table, generator",
    "epochs",
    "columns",
    "W₁, real to generated",
    "W₁, to marked, × 10⁴",
    "AUC",
    "AUC, attacked",
    "score: real rows",
    "score: generated",
    "score: marked",
]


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


def beside(ours, theirs):
    return f"{' / '.join(ours)} ({theirs})"


def span(counts):
    return str(min(counts)) if min(counts) == max(counts) else f"{min(counts)}-{max(counts)}"


def area(value):
    return "1" if value == 1 else f"{value:.3f}"


def row(result):
    training, outcomes = result.training, result.outcomes
    theirs = reported.GENERATED[training.table, training.generator]
    return [
        f"{training.table}, {training.generator}{' †' if result.is_poor else ''}",
        training.epochs,
        beside([span(one.selected) for one in outcomes], theirs.selected),
        beside([f"{result.to_real:.3f}"], f"{theirs.to_real:.3f}"),
        beside([f"{one.distance * 1e4:.1f}" for one in outcomes], round(theirs.to_marked * 1e4)),
        beside([area(one.auc) for one in outcomes], reported.AUC_OF_GENERATED),
        beside([area(one.attacked_auc) for one in outcomes], reported.AUC_OF_GENERATED),
        f"{result.real_score:.3f}",
        beside(
            [f"{np.mean(result.scores):.3f} ± {np.std(result.scores, ddof=1):.3f}"],
            f"{theirs.score:.3f}",
        ),
        beside(
            [f"{np.mean(one):.3f}" for one in result.marked_scores], f"{theirs.marked_score:.3f}"
        ),
    ]


def total(results, field):
    """A count for each method, over the results."""
    by_method = zip(*(result.outcomes for result in results), strict=True)
    return [sum(getattr(one, field) for one in outcomes) for outcomes in by_method]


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
        [label, *(" / ".join(map(str, total(some, field))) for some in tables.values())]
        for label, field in lines.items()
    ]
    trials = total(next(iter(tables.values())), "trials")[0]
    return markdown([f"of {trials} trials", *tables], rows)


def sections(trainings, score):
    results = [measure(training, score, seed) for seed, training in enumerate(trainings)]
    return {"generators": markdown(HEADER, map(row, results)), "verdicts": verdicts(results)}
