"""What CatBoost learns from a table: its R2, or its macro F1, on the real test rows."""

import catboost
import joblib
import numpy as np
from sklearn import metrics

from bench.paper.generators import STORE


# Kept by the values themselves, so a change to the marking is always scored afresh.
@joblib.Memory(STORE / "scores", verbose=0).cache
def _score(features, targets, test_features, test_targets, has_classes):
    settings = {"iterations": 200, "random_seed": 0, "verbose": False, "allow_writing_files": False}
    if not has_classes:
        model = catboost.CatBoostRegressor(**settings).fit(features, targets)
        return metrics.r2_score(test_targets, model.predict(test_features))
    if len(np.unique(targets)) == 1:
        guesses = np.full_like(test_targets, targets[0])
    else:
        guesses = catboost.CatBoostClassifier(**settings).fit(features, targets)
        guesses = guesses.predict(test_features)
    return metrics.f1_score(test_targets, guesses, average="macro")


def score(table, split):
    arrays = [
        np.ascontiguousarray(rows[part])
        for rows in (table, split.test)
        for part in (split.features, split.target)
    ]
    return _score(*arrays, split.has_classes)
