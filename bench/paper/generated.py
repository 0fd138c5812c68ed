"""The experiments on tables from trained generators. They need the extra `generators`."""

import pickle

import numpy as np
from scipy import stats

import tabwm_fast as tw
from bench.common import ROOT, key_number
from bench.paper.synthetic import scores

# The separator, the target, and the sizes of the paper's training and test sets.
TABLES = {
    "california": (",", "median_house_value", 13_209, 4128),
    "wilt": (";", "class", 3096, 968),
}


def split(folder, name):
    import pandas as pd

    separator, target, train, test = TABLES[name]
    table = pd.read_csv(folder / f"{name}.csv", sep=separator).dropna()
    if name == "california":
        # The paper's edition has averages for a household where this one has totals.
        for column in ("total_rooms", "total_bedrooms", "population"):
            table[f"{column}_each"] = table[column] / table["households"]
        table = table.drop(
            columns=["total_rooms", "total_bedrooms", "households", "ocean_proximity"]
        )
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    return table[:train], table[-test:], target


def samples(name, generator, train, target, copies, epochs):
    """Tables of the training set's size. They are kept, because training takes minutes."""
    path = ROOT / "build" / "bench" / f"{name}-{generator}-{copies}-{epochs}.pickle"
    if not path.exists():
        import ctgan

        model = getattr(ctgan, generator)(epochs=epochs)
        model.set_random_state(0)
        model.fit(train, [target] if name == "wilt" else [])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps([model.sample(len(train)) for _ in range(copies)]))
    return pickle.loads(path.read_bytes())


def utility(table, test, target):
    """CatBoost's R2, or its macro F1, on the real test set."""
    import catboost
    from sklearn import metrics

    is_class = test[target].nunique() == 2
    if is_class and table[target].nunique() == 1:
        return metrics.f1_score(test[target], [table[target].iloc[0]] * len(test), average="macro")
    kind = catboost.CatBoostClassifier if is_class else catboost.CatBoostRegressor
    model = kind(iterations=300, random_seed=0, verbose=False, allow_writing_files=False)
    guesses = model.fit(table.drop(columns=target), table[target]).predict(
        test.drop(columns=target)
    )
    if is_class:
        return metrics.f1_score(test[target], guesses, average="macro")
    return metrics.r2_score(test[target], guesses)


def distance(first, second, names):
    """Wasserstein-1 between normalised columns, averaged over them."""
    return np.mean(
        [stats.wasserstein_distance(first[n], second[n]) / first[n].std() for n in names]
    )


def attacked(table, names, random):
    """Noise of 0.01 sigma on 95% of the cells."""
    noise = 0.01 * random.standard_normal((len(table), len(names))) * table[names].std().to_numpy()
    return table.assign(**(table[names] + noise * (random.random(noise.shape) < 0.95)))


def experiment(folder, name, generator, copies=50, models=20, epochs=300):
    train, test, target = split(folder, name)
    features, random = [n for n in train.columns if n != target], np.random.default_rng(0)
    found = {figure: [] for figure in ("selected", "to real", "to marked", "plain", "marked")}
    results = {(side, attack): [] for side in ("marked", "plain") for attack in (False, True)}
    for number, table in enumerate(samples(name, generator, train, target, copies, epochs)):
        key, plan = key_number(number), tw.fit(table, exclude=[target], scheme="paper")
        names = [column.name for column in plan.columns]
        sides = {"plain": table, "marked": tw.embed(table, key, plan)}
        found["selected"].append(len(names))
        found["to real"].append(distance(train, table, features))
        found["to marked"].append(distance(table, sides["marked"], names))
        for (side, attack), detections in results.items():
            suspect = attacked(sides[side], features, random) if attack else sides[side]
            detections.append(tw.detect(suspect, key, plan))
        for side, suspect in sides.items() if number < models else ():
            found[side].append(utility(suspect, test, target))
    for attack, label in ((False, "before"), (True, "after")):
        found[label] = scores(results["marked", attack], results["plain", attack])
    return found | {"features": len(features)}
