"""How each generator is trained, and where its model and samples are kept."""

import hashlib
import json
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from bench.common import ROOT
from bench.paper.trainer import uses_synthcity

STORE = ROOT / "build" / "paper"
SAMPLES, UPDATES = 10, 5000
# Whatever is not named keeps its package's default. docs/paper.md gives the reasons.
SETTINGS = {
    "TVAE": {"batch_size": 500},
    "CTGAN": {
        "batch_size": 100,
        "pac": 1,
        "embedding_dim": 32,
        "generator_dim": [128, 128],
        "generator_lr": 5e-4,
        "discriminator_lr": 1e-3,
    },
    "TabDDPM": {"batch_size": 500, "lr": 3e-3, "num_timesteps": 100, "scheduler": "linear"},
}
# Each training gets one core, so that its samples do not depend on the number of cores.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1")


class Training:
    """One generator on one table. Other rows or settings get another folder."""

    def __init__(self, table, split, generator):
        self.table, self.split, self.generator = table, split, generator
        self.uses_synthcity = uses_synthcity(generator)
        settings = SETTINGS[generator]
        self.epochs = math.ceil(UPDATES * settings["batch_size"] / len(split.train))
        self.recipe = json.dumps(
            {
                "generator": generator,
                "epochs": self.epochs,
                "settings": settings,
                "target": split.target,
                "has_classes": split.has_classes,
            }
        )
        rows = pd.util.hash_pandas_object(split.train, index=False).to_numpy().tobytes()
        digest = hashlib.sha256(self.recipe.encode() + rows).hexdigest()[:8]
        self.folder = STORE / f"{table}-{generator}-{digest}".lower()
        self.paths = [self.folder / f"sample-{number}.parquet" for number in range(SAMPLES)]

    def __str__(self):
        return f"{self.generator} on {self.table}"

    def is_done(self):
        return all(path.exists() for path in self.paths)

    def run(self, python):
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "recipe.json").write_text(self.recipe)
        self.split.train.to_parquet(self.folder / "train.parquet", index=False)
        print(f"Running {self}", file=sys.stderr, flush=True)
        command = [python, "-m", "bench.paper.trainer", self.folder, str(SAMPLES)]
        with (self.folder / "log.txt").open("w") as log:
            done = subprocess.run(
                command, cwd=ROOT, env=os.environ | ONE_THREAD, stdout=log, stderr=log
            )
        if done.returncode:
            raise SystemExit(f"{self} failed; see {log.name}. The next run goes on from here.")

    def samples(self):
        return [pd.read_parquet(path) for path in self.paths]


def finish(trainings, synthcity):
    """Run those that still lack samples. `synthcity` is the Python that has that package."""
    left = [training for training in trainings if not training.is_done()]
    pythons = [synthcity if one.uses_synthcity else sys.executable for one in left]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(Training.run, left, pythons))
