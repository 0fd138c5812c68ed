"""Train one generator and draw its samples: python -m bench.paper.trainer FOLDER SAMPLES

FOLDER holds recipe.json and train.parquet, and gains the model and the samples. Whatever it has
already is kept. This also runs in synthcity's environment, so it imports nothing of the product.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

# synthcity takes a column with this few values for a category.
MOST_CATEGORIES = 10


def uses_synthcity(generator):
    return generator == "TabDDPM"


def categories(rows):
    return [name for name in rows if rows[name].nunique() <= MOST_CATEGORIES]


def blurred(rows, levels):
    """Noise that is too small to carry a value to another level, but makes the values distinct."""
    random = np.random.default_rng(0)
    return rows.assign(
        **{
            name: rows[name] + np.diff(values).min() * random.uniform(-0.1, 0.1, len(rows))
            for name, values in levels.items()
        }
    )


def on_levels(rows, levels):
    return rows.assign(
        **{
            name: values[np.searchsorted((values[1:] + values[:-1]) / 2, rows[name])]
            for name, values in levels.items()
        }
    )


def trained_by_ctgan(recipe, rows, folder):
    import ctgan

    model = getattr(ctgan, recipe["generator"])(epochs=recipe["epochs"], **recipe["settings"])
    model.set_random_state(0)
    model.fit(rows, categories(rows))

    def draw(seed):
        model.set_random_state(seed)
        return model.sample(len(rows))

    return draw


def trained_by_synthcity(recipe, rows, folder):
    from synthcity.plugins.core.dataloader import GenericDataLoader
    from synthcity.plugins.generic.plugin_ddpm import TabDDPMPlugin

    model = TabDDPMPlugin(
        n_iter=recipe["epochs"],
        is_classification=recipe["has_classes"],
        workspace=folder / "workspace",
        # Strict sampling drops repeated rows, then draws a whole table again to replace them.
        strict=False,
        **recipe["settings"],
    )
    # The paper's features are all numeric. As categories, Higgs's four make the model diverge.
    levels = {name: np.unique(rows[name]) for name in categories(rows) if name != recipe["target"]}
    model.fit(GenericDataLoader(blurred(rows, levels), target_column=recipe["target"]))
    return lambda seed: on_levels(model.generate(len(rows), random_state=seed).dataframe(), levels)


def keep(path, content):
    """A run that is stopped leaves a whole file or none."""
    partial = path.with_suffix(".partial")
    partial.write_bytes(content)
    partial.replace(path)


def main(folder, samples):
    import cloudpickle

    recipe = json.loads((folder / "recipe.json").read_text())
    rows, model = pd.read_parquet(folder / "train.parquet"), folder / "model.pickle"
    if not model.exists():
        train = trained_by_synthcity if uses_synthcity(recipe["generator"]) else trained_by_ctgan
        keep(model, cloudpickle.dumps(train(recipe, rows, folder)))
    draw = cloudpickle.loads(model.read_bytes())
    for number in range(samples):
        if not (path := folder / f"sample-{number}.parquet").exists():
            keep(path, draw(number + 1).astype(rows.dtypes).to_parquet(index=False))


if __name__ == "__main__":
    import torch

    # Weight decay leaves subnormal weights, which a CPU multiplies many times more slowly.
    torch.set_flush_denormal(True)
    main(Path(sys.argv[1]), int(sys.argv[2]))
