import pytest

from tests import fuzzing
from tests.support import ROOT

FINDINGS = sorted((ROOT / "tests" / "fuzz_findings").iterdir())
# These findings are sound files. The others are damaged, and must be refused.
SOUND = {"csv-6c8f6b75d9f3", "csv-c454a9e11c63"}


@pytest.mark.parametrize("target", fuzzing.TARGETS)
def test_every_seed_is_taken_and_junk_is_not(target, tmp_path):
    attempt, seeds = fuzzing.TARGETS[target]
    taken = [attempt(seed, tmp_path) for seed in list(seeds(tmp_path))]
    assert len(taken) > 1
    assert [number for number, is_taken in enumerate(taken) if not is_taken] == []
    assert not attempt(bytes(range(256)), tmp_path)


@pytest.mark.parametrize("path", FINDINGS, ids=lambda path: path.name)
def test_what_once_crashed_is_taken_or_refused(path, tmp_path):
    attempt, _ = fuzzing.TARGETS[path.name.partition("-")[0]]
    assert attempt(path.read_bytes(), tmp_path) == (path.name in SOUND)
