"""Find and run the manual's `python` and `console` examples."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tabwm_fast.speed import workloads
from tests.support import ROOT

PAGES = ["README.md", "CONTRIBUTING.md"]
PAGES += sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))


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


def write_export():
    """The table that the README's quick start makes."""
    workloads.write(Path("export.parquet"), workloads.mixed, 1e6)


def without_figures(text):
    """Figures depend on the key and the machine, and the spaces between them on their lengths."""
    return " ".join(re.sub(r"\b[0-9a-f]{16}\b|\d[\d,.e-]*", "0", text).split())


def run_command(command, shown):
    """`shown` is the output that the page gives, if any. It may end in an ellipsis."""
    done = run_script(command)
    assert done.returncode == command.endswith("exits with 1"), (command, done.stderr)
    expected, printed = without_figures(shown), without_figures(done.stdout)
    if expected.endswith("..."):
        assert printed.startswith(expected.removesuffix("...")), (command, done.stdout)
    elif expected:
        assert printed == expected, command


def run_examples(chosen, names):
    """In the working folder."""
    assert chosen
    for example in chosen:
        if example.language == "python":
            exec(example.code, names)
            continue
        assert example.code.startswith("$ ")
        for step in re.split(r"^\$ ", example.code, flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            run_command(command, shown)
