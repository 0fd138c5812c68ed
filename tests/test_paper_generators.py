"""The experiments on generated data, with stand-ins for the generators and for CatBoost."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bench.paper import generated, generated_report, generators, real, reported, synthetic, trainer
from bench.paper.__main__ import main
from tests.support import most_by_chance, outside


@pytest.fixture(autouse=True)
def small_store(tmp_path, monkeypatch):
    monkeypatch.setattr(generators, "STORE", tmp_path)
    monkeypatch.setattr(generators, "SAMPLES", 2)


@pytest.fixture(scope="module")
def wilt():
    return real.split(outside("tables"), "Wilt")


@pytest.fixture
def fits(monkeypatch):
    """Runs the trainer in this process, on a generator that redraws rows. Lists what it fits."""
    fitted = []

    def train(recipe, rows, folder):
        fitted.append(recipe["generator"])
        return lambda seed: rows.sample(frac=1, replace=True, random_state=seed)

    def run(command, **options):
        trainer.main(command[-2], int(command[-1]))
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(trainer, "trained_by_ctgan", train)
    monkeypatch.setattr(trainer, "trained_by_synthcity", train)
    monkeypatch.setattr(generators.subprocess, "run", run)
    return fitted


@pytest.mark.parametrize(
    ("name", "train", "test", "features"),
    [
        ("California", 13_209, 4128, 8),
        ("Gesture", 6318, 1975, 32),
        ("House", 14_581, 4557, 16),
        ("Wilt", 3096, 968, 5),
        ("Higgs", 15_688, 19_610, 28),
    ],
)
def test_the_splits(name, train, test, features):
    split = real.split(outside("tables"), name)
    assert (len(split.train), len(split.test), len(split.features)) == (train, test, features)
    assert split.train.index.intersection(split.test.index).empty
    assert np.isfinite(split.train.to_numpy(float)).all()
    assert split.has_classes == (split.train[split.target].nunique() <= trainer.MOST_CATEGORIES)
    assert all((name, generator) in reported.GENERATED for generator in generators.SETTINGS)


def test_a_table_too_short_to_split_is_refused(tmp_path):
    pd.read_parquet(outside("tables/house.parquet"))[:15_000].to_parquet(tmp_path / "house.parquet")
    with pytest.raises(SystemExit, match=r"house\.parquet has 15000 rows"):
        real.split(tmp_path, "House")


def test_a_stopped_run_goes_on_without_training_again(wilt, fits):
    training = generators.Training("Wilt", wilt, "TVAE")
    generators.finish([training], None)
    first, second = training.samples()
    assert first.shape == wilt.train.shape
    assert not first.equals(second)
    written = training.paths[0].stat().st_mtime_ns
    training.paths[1].rename(training.paths[1].with_suffix(".partial"))
    assert not training.is_done()
    generators.finish([training], None)
    assert fits == ["TVAE"]
    assert training.paths[0].stat().st_mtime_ns == written
    assert training.samples()[1].equals(second)


def test_other_rows_or_settings_never_reuse_a_model(wilt, monkeypatch):
    def folder(split=wilt):
        return generators.Training("Wilt", split, "TVAE").folder

    kept = folder()
    assert folder(real.split(outside("tables"), "Wilt")) == kept
    assert folder(wilt._replace(train=wilt.train.assign(SD_pan=1.5))) != kept
    monkeypatch.setitem(generators.SETTINGS["TVAE"], "loss_factor", 3)
    assert folder() != kept


def test_a_failed_training_names_its_log(wilt):
    training = generators.Training("Wilt", wilt, "TabDDPM")
    with pytest.raises(SystemExit, match=r"TabDDPM on Wilt failed; see .*log\.txt"):
        generators.finish([training], sys.executable)
    assert "ModuleNotFoundError" in (training.folder / "log.txt").read_text()
    assert json.loads((training.folder / "recipe.json").read_text())["epochs"] == 808


def test_what_is_missing_is_named_before_any_work(tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"lacks california\.csv, gesture\.parquet"):
        main(["--tables", str(tmp_path)])
    with pytest.raises(SystemExit, match="TabDDPM needs a Python with synthcity"):
        main(["--tables", str(outside("tables")), "--synthcity", str(tmp_path / "python")])
    with pytest.raises(SystemExit):
        main(["--only", "generators"])
    assert "need --tables" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_the_attack(wilt):
    before = wilt.train[wilt.features]
    after = generated.attacked(wilt.train, wilt.features, np.random.default_rng(0))
    moves = ((after[wilt.features] - before) / before.std()).to_numpy().ravel()
    assert abs(np.mean(moves != 0) - 0.95) < 5 * np.sqrt(0.95 * 0.05 / moves.size)
    assert moves[moves != 0].std() == pytest.approx(0.01, rel=5 / np.sqrt(2 * 0.95 * moves.size))
    assert after[wilt.target].equals(wilt.train[wilt.target])


@pytest.mark.parametrize("method", ["paper", "default"])
def test_an_outcome(method):
    random, features = np.random.default_rng(0), list("abcdefgh")
    sample = pd.DataFrame(random.standard_normal((10_000, 9)), columns=[*features, "target"])
    # Three levels, as in Higgs. They fail the paper's filter, and would add no evidence.
    sample["h"] = random.integers(3, size=len(sample)) * 1.0865
    found = generated.outcome([sample], features, generated.METHODS[method], seed=0)
    assert found.selected == [7]
    assert 0 < found.distance <= 0.001
    assert found.marked[0]["target"].equals(sample["target"])
    # The 3,500 cells that the attack misses stand 13 deviations above chance.
    assert found.auc == found.attacked_auc == 1
    assert found.found == found.found_after_attack == found.found_with_plan == found.trials == 5
    assert found.false_alarms <= most_by_chance(found.trials, synthetic.ALPHA) < 5


def test_the_tables_set_each_figure_beside_the_papers(wilt, fits, monkeypatch):
    monkeypatch.setattr(generated, "KEYS_FOR_A_SAMPLE", 1)
    trainings = [generators.Training("Wilt", wilt, name) for name in ("TVAE", "TabDDPM")]
    for training in trainings:
        generators.finish([training], None)
    # For each training: the real rows, two samples, and two copies by each method.
    scores = iter([0.9, 0.6, 0.7, 0.61, 0.71, 0.62, 0.72, 0.9, *[0.8] * 6])
    sections = generated_report.sections(trainings, lambda table, split: next(scores))
    cells = {}
    for section in ("generators-auc", "generators-distances", "generators-scores"):
        header, _, poor, good = (
            line.strip("| ").split(" | ") for line in sections[section].splitlines()
        )
        assert (poor[0], good[0]) == ("Wilt, TVAE †", "Wilt, TabDDPM")
        cells |= dict(zip(header, poor, strict=True))
    expected = {
        "intact, paper's scheme": "1",
        "intact, default": "1",
        "generating, published": "0.091",
        "real rows": "0.900",
        "unmarked, ours": "0.650 ± 0.071",
        "unmarked, published": "0.500",
        "marked, paper's scheme": "0.660",
        "marked, default": "0.670",
        "marked, published": "0.494",
    }
    assert {heading: cells[heading] for heading in expected} == expected
    assert "| of 4 trials | method | Wilt |" in sections["verdicts"]
    for method in generated_report.METHOD_NAMES:
        assert f"| marked, found | {method} | 4 |" in sections["verdicts"]


def test_a_collapsed_generator_is_named(wilt, fits):
    collapsed = wilt._replace(train=(wilt.train > wilt.train.median()).astype(float))
    training = generators.Training("Wilt", collapsed, "TVAE")
    generators.finish([training], None)
    with pytest.raises(SystemExit, match="TVAE on Wilt cannot be marked"):
        generated_report.measure(training, None, seed=0)


def test_levels_pass_for_numbers_and_come_back_exactly():
    rows = real.split(outside("tables"), "Higgs").train.drop(columns="target")
    levels = {name: np.unique(rows[name]) for name in trainer.categories(rows)}
    assert list(levels) == ["x9", "x13", "x17", "x21"]
    assert trainer.categories(blurred := trainer.blurred(rows, levels)) == []
    assert trainer.on_levels(blurred, levels).equals(rows)
