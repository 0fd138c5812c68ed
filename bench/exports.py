"""Time `--tables` on the eight tables of TPC-H at scale 1, beside marking them one by one."""

import shutil
import subprocess
import sys
from pathlib import Path

import tabwm_fast as tw
from bench.commands import KEY, beside, main, tabwm

# These have nothing to mark, so the peer only copies them.
LOOKUPS = ("nation", "region")


def generate(form):
    generator = shutil.which("tpchgen-cli", path=Path(sys.executable).parent) or "tpchgen-cli"
    subprocess.run([generator, form, "-s", "1", "--output-dir", form], check=True)


def one_by_one(folder, mark):
    for file in sorted(Path(folder).iterdir()):
        (shutil.copy if file.stem in LOOKUPS else mark)(file, f"out/{file.name}")


def rows_for(form, label):
    generate(form)
    yield beside(
        f"{label}, one command",
        lambda: tabwm("embed", form, "out", "--tables"),
        "a command for each table",
        lambda: one_by_one(form, lambda *ends: tabwm("embed", *ends)),
    )
    tw.fit(form, tables=True)  # Loads the kernels, as the peer's first table would for its others.
    yield beside(
        f"{label}, in a running process",
        lambda: tw.embed_file(form, "out", KEY, tables=True),
        "a call for each table",
        lambda: one_by_one(form, lambda *ends: tw.embed_file(*ends, KEY)),
        rounds=7,
    )
    shutil.rmtree(form)


main(__doc__, "exports", lambda: rows_for("parquet", "Parquet"), lambda: rows_for("csv", "CSV"))
