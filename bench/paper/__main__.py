"""Repeat the paper's experiments, and set its figures beside ours."""

import argparse
import shutil
import warnings
from importlib.util import find_spec
from pathlib import Path

import tabwm_fast as tw
from bench.common import ROOT, publish
from bench.paper import synthetic_report

ON_GAUSSIAN_DATA = {
    "fidelity": synthetic_report.fidelity,
    "detection": synthetic_report.detection,
    "noise": synthetic_report.noise,
}
PARTS = [*ON_GAUSSIAN_DATA, "generators"]


def require(packages):
    if absent := [name for name in packages if not find_spec(name)]:
        raise SystemExit(f"This needs {', '.join(absent)}; run scripts/setup generators")


def trainings_for(options):
    """Whatever is missing is named now, not after hours of other work."""
    require(["pandas"])
    from bench.paper import generators, real

    if absent := [s.file for s in real.SOURCES.values() if not (options.tables / s.file).exists()]:
        raise SystemExit(f"{options.tables} lacks {', '.join(absent)}; see docs/paper.md")
    splits = {table: real.split(options.tables, table) for table in real.SOURCES}
    trainings = [
        generators.Training(table, split, generator)
        for table, split in splits.items()
        for generator in generators.SETTINGS
    ]
    needs_synthcity = any(one.uses_synthcity and not one.is_done() for one in trainings)
    if needs_synthcity and not shutil.which(options.synthcity):
        raise SystemExit(
            f"TabDDPM needs a Python with synthcity, and {options.synthcity} is none;"
            " make it as docs/paper.md says, or name yours with --synthcity"
        )
    require(["catboost", "ctgan"])
    return trainings


def on_generated_data(trainings, synthcity):
    from bench.paper import generated_report, generators, utility

    generators.finish(trainings, synthcity)
    return generated_report.sections(trainings, utility.score)


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m bench.paper", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--tables", type=Path, help="the folder of the paper's real tables")
    parser.add_argument(
        "--synthcity",
        type=lambda python: Path(shutil.which(python) or python).absolute(),
        default=ROOT / ".venv-synthcity" / "bin" / "python",
        help="the Python that runs TabDDPM",
    )
    parser.add_argument("--update-docs", action="store_true")
    options = parser.parse_args(arguments)
    parts = options.only or PARTS
    if options.only and "generators" in parts and not options.tables:
        parser.error("the generators need --tables")
    trainings = trainings_for(options) if options.tables and "generators" in parts else None
    if not ON_GAUSSIAN_DATA.keys().isdisjoint(parts):
        require(["matplotlib"])
    warnings.simplefilter("ignore", tw.TabwmWarning)
    for name, section in ON_GAUSSIAN_DATA.items():
        if name in parts:
            publish("paper.md", name, section(options.update_docs), options.update_docs)
    if trainings:
        for name, text in on_generated_data(trainings, options.synthcity).items():
            publish("paper.md", name, text, options.update_docs)
    elif "generators" in parts:
        print("\nThe generators were left out: they need --tables.")


if __name__ == "__main__":
    main()
