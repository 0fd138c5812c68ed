"""Windows: quickly, by removing the calls that it lacks, and slowly, on its own Python in Wine."""

import os
import subprocess

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import ROOT, orders, python

pytestmark = pytest.mark.usefixtures("here")
GOLDEN, EVERY_VERB = ROOT / "tests" / "golden", ROOT / "tests" / "every_verb.py"
WINE_PYTHON = ROOT / "scripts" / "wine-python"
WITHOUT_POSIX = """
import os, runpy, signal, sys
for name in (
    "pread preadv pwrite pwritev readv writev sendfile posix_fadvise posix_fallocate fdatasync"
    " sched_getaffinity major fork"
).split():
    vars(os).pop(name, None)
del signal.SIGHUP, signal.SIGKILL
sys.modules.update(fcntl=None, resource=None, termios=None)
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


@pytest.mark.slow
def test_every_verb_without_the_posix_calls():
    assert python(WITHOUT_POSIX, EVERY_VERB, GOLDEN) == "every verb works"


@pytest.fixture(scope="module")
def wine():
    if not (ROOT / "build" / "wine" / "installed").exists():
        pytest.skip("Windows' Python is not installed; run scripts/setup-wine")

    def run(*arguments, status=0, piped=b""):
        command = [WINE_PYTHON, *map(str, arguments)]
        done = subprocess.run(command, input=piped, capture_output=True, timeout=900)
        assert done.returncode == status, done.stderr.decode(errors="replace")
        return done

    assert run("-c", "import os; print(os.name)").stdout == b"nt\r\n"
    return run


@pytest.fixture
def tabwm(wine):
    return lambda *arguments, **options: wine("-m", "tabwm_fast", *arguments, **options)


def test_every_verb_under_wine(wine):
    assert wine(f"Z:{EVERY_VERB}", f"Z:{GOLDEN}").stdout == b"every verb works\r\n"


def test_the_demo_under_wine(wine):
    settings = {"DEMO_PYTHON": str(WINE_PYTHON), "DEMO_FOLDER": "demo"}
    done = subprocess.run(
        [ROOT / "scripts" / "demo"], input=b"", capture_output=True, env=os.environ | settings
    )
    assert done.returncode == 0, done.stderr
    assert b"any of these copies for globex" in done.stdout
    assert b"The claim holds: leak.csv carries the mark of globex" in done.stdout


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_pipes_carry_bytes_unchanged(tabwm, suffix):
    options = "--key", f"Z:{GOLDEN}/v1.key", "--plan", f"Z:{GOLDEN}/v2-ladder.json"
    original, expected = (GOLDEN / f"v2-{name}.{suffix}" for name in ("original", "ladder"))
    marked = tabwm("embed", "-", "-", *options, piped=original.read_bytes()).stdout
    if suffix == "csv":
        assert marked == expected.read_bytes()
    else:
        assert pq.read_table(pa.py_buffer(marked)).equals(pq.read_table(expected))
        tabwm("detect", "-", *options, piped=marked)


def test_a_console_that_lacks_a_columns_letters_prints_a_command_that_runs(wine, tabwm, key):
    pq.write_table(pa.table({"価格 price é": orders()["id"].to_numpy() * 7919 % 10**6}), "in.pq")
    refusal = tabwm("embed", "in.pq", "out 1.pq", "--key", "owner.key", status=2).stderr
    # The command ends with its line. Wine may add an error of its own as it stops the threads.
    arguments = refusal.decode("cp1252").partition("This would work: tabwm ")[2].splitlines()[0]
    assert r"\u4fa1\u683c price é" in arguments
    typed = "import os, sys; sys.exit(os.system(f'{sys.executable} -m tabwm_fast {sys.argv[1]}'))"
    assert rb"\u4fa1\u683c" in wine("-c", typed, arguments).stdout
    assert tw.detect("out 1.pq", key).detected


def test_the_benchmark(tabwm):
    assert b"plain copy" in tabwm("bench", "--size", 0.5, "--repeats", 1, "--scratch", ".").stdout
    assert os.listdir() == ["owner.key"]


def test_an_interrupt_leaves_no_temporary_file(wine):
    pq.write_table(orders(), "in.parquet")
    code = """
import signal, tabwm_fast.cli
from tabwm_fast.storage import output
output.LocalSink.sync = lambda sink: signal.raise_signal(signal.SIGINT)
tabwm_fast.cli.main()
"""
    wine("-c", code, "embed", "in.parquet", "out.parquet", "--key", "owner.key", status=130)
    assert sorted(os.listdir()) == ["in.parquet", "owner.key"]
