"""Find and run the manual's `python` and `console` examples."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from tabwm_fast.speed.workloads import mixed
from tests.support import ROOT

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]


class Example(NamedTuple):
    section: str
    language: str
    code: str


def examples(page):
    return [
        Example(section.split("\n")[0], *block)
        for section in (ROOT / page).read_text().split("\n## ")
        for block in re.findall(r"```(python|console)\n(.*?)```", section, re.DOTALL)
    ]


def run_script(script):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = ["bash", "-o", "pipefail", "-c", script]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def run_examples(chosen, names):
    """In the working folder, beside a small export. A command's comment may give its status."""
    assert chosen
    pq.write_table(mixed(np.random.default_rng(0), 0, 5000), "export.parquet")
    for example in chosen:
        if example.language == "python":
            exec(example.code, names)
            continue
        for line in example.code.splitlines():
            done = run_script(line)
            assert done.returncode == line.endswith("exit 1"), (line, done.stderr)
