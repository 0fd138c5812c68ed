"""What the mark does to a generator's samples, and how well it is found in them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import stats

import tabwm_fast as tw
from bench.common import key_number
from bench.paper.synthetic import scores

KEYS_FOR_A_SAMPLE = 5


class Method(NamedTuple):
    scheme: str
    test: str
    needs_plan: bool


METHODS = {"paper": Method("paper", "chi2", True), "default": Method("ladder", "exact", False)}


class Outcome(NamedTuple):
    """Of one method on one generator's samples. `marked` has copies of the first few."""

    marked: list
    selected: list
    distance: float
    auc: float
    attacked_auc: float
    trials: int
    found: int
    found_after_attack: int
    found_with_plan: int
    false_alarms: int


def distance(first, second, names):
    """Wasserstein-1 in units of the first table's deviation, averaged over the columns."""
    return np.mean(
        [stats.wasserstein_distance(first[n], second[n]) / first[n].std() for n in names]
    )


def attacked(table, names, random):
    """Noise of 0.01 sigma on 95% of the cells."""
    noise = 0.01 * random.standard_normal((len(table), len(names))) * table[names].std().to_numpy()
    return table.assign(**(table[names] + noise * (random.random(noise.shape) < 0.95)))


def outcome(samples, features, method, seed, kept_copies=1):
    """Each seed has keys of its own, so false alarms can be added up over seeds."""
    random, detections = np.random.default_rng(seed), defaultdict(list)
    copies, selected, distances = [], [], []
    for sample in samples:
        plan = tw.fit(sample, exclude=list(sample.columns.drop(features)), scheme=method.scheme)
        given = plan if method.needs_plan else None
        for key in map(key_number, random.integers(2**62, size=KEYS_FOR_A_SAMPLE)):
            marked = tw.embed(sample, key, plan)
            noisy = attacked(marked, features, random)
            suspects = {
                "plain": sample,
                "marked": marked,
                "plain, attacked": attacked(sample, features, random),
                "marked, attacked": noisy,
            }
            for case, suspect in suspects.items():
                detections[case].append(tw.detect(suspect, key, given, test=method.test))
            if not method.needs_plan:
                detections["with the plan"].append(tw.detect(noisy, key, plan, test=method.test))
        if len(copies) < kept_copies:
            copies.append(marked)
        selected.append(len(plan.columns))
        distances.append(distance(sample, marked, [column.name for column in plan.columns]))
    plain = scores(detections["marked"], detections["plain"])[method.test]
    under_noise = scores(detections["marked, attacked"], detections["plain, attacked"])[method.test]
    with_plan = detections["marked, attacked" if method.needs_plan else "with the plan"]
    trials = len(samples) * KEYS_FOR_A_SAMPLE
    return Outcome(
        marked=copies,
        selected=selected,
        distance=np.mean(distances),
        auc=plain.auc,
        attacked_auc=under_noise.auc,
        trials=trials,
        found=sum(one.detected for one in detections["marked"]),
        found_after_attack=sum(one.detected for one in detections["marked, attacked"]),
        found_with_plan=sum(one.detected for one in with_plan),
        false_alarms=round(trials * (1 - plain.specificity)),
    )
