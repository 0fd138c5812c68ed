"""Search a few rows of real tables as a web page, where only their loose numbers can be tested."""

import argparse
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import tabwm_fast as tw
from bench.common import key_number, markdown, publish

KEY = key_number(0)


def log10_p(frame, rows, plan=None):
    with tempfile.TemporaryDirectory() as folder:
        page = frame.sample(rows, random_state=0).to_html(float_format=lambda x: repr(float(x)))
        (path := Path(folder, "page.html")).write_text(page)
        return f"{tw.detect(path, KEY, plan).log10_p:z.0f}"


def row(path):
    is_csv = path.suffix == ".csv"
    frame = pd.read_csv(path, sep=None, engine="python") if is_csv else pd.read_parquet(path)
    marked = tw.embed(frame, KEY, plan := tw.fit(frame))
    with_the_key = (log10_p(marked, rows) for rows in (200, 400))
    with_the_plan = (log10_p(each, 200, plan) for each in (marked, frame))
    return [path.stem, len(plan.columns), *with_the_key, *with_the_plan]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", type=Path, help="a folder of CSV and Parquet files")
parser.add_argument("--update-docs", action="store_true")
options = parser.parse_args()
warnings.simplefilter("ignore", tw.TabwmWarning)
header = ["", "marked columns", "key alone, 200 rows", "400 rows", "plan, 200 rows", "unmarked"]
rows = list(map(row, sorted(options.tables.iterdir())))
publish("robustness.md", "pages", markdown(header, rows), options.update_docs)
