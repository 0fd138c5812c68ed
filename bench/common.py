"""What the benchmarks share: seeded keys, Markdown tables, and the pages that hold the results."""

import hashlib
import os
import re
from pathlib import Path

import numpy as np

import tabwm_fast as tw

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# An installed package has its bytecode. Without any, each timed process would compile the source.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def key_number(number):
    return tw.Key(hashlib.sha256(b"benchmark key %d" % number).digest())


def figure(value):
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(page, section, text, update):
    """Print a result. With `update`, also put it between its markers in a page of the docs."""
    print(f"\n{section}\n\n{text}", flush=True)
    if update:
        markers = re.compile(rf"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
        path = DOCS / page
        new, count = markers.subn(lambda found: f"{found[1]}\n{text}\n{found[2]}", path.read_text())
        assert count == 1, f"{page} has no place for {section}"
        path.write_text(new)
