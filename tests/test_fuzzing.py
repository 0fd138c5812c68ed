from pathlib import Path

import pytest

from tests import fuzzing
from tests.support import ROOT


@pytest.mark.parametrize("target", fuzzing.TARGETS)
def test_the_fuzzers_seeds_and_findings(target, tmp_path):
    attempt, seeds = fuzzing.TARGETS[target]
    findings = sorted((ROOT / "tests" / "fuzz_findings").glob(f"{target}-*"))
    for content in [*seeds(tmp_path), *map(Path.read_bytes, findings)]:
        attempt(content, tmp_path)
