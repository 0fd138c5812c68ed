"""Real processes and real faults. The destination is absent, its old self, or complete."""

import hashlib
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import tabwm_fast as tw
from tabwm_fast.speed import workloads
from tests.hosts import without_write_privilege
from tests.support import TABWM

pytestmark = pytest.mark.slow
OLD = b"the old destination"
LIBRARY = "import sys, tabwm_fast as tw; tw.embed_file(*sys.argv[1:], tw.Key.load('owner.key'))"


def digest(path):
    return hashlib.sha256(Path(path).read_bytes()).digest()


@pytest.fixture(scope="module")
def large(tmp_path_factory, key):
    """Gzip makes the work slow enough to interrupt."""
    folder = tmp_path_factory.mktemp("large")
    workloads.write(folder / "source", workloads.dense, 16e6, group_rows=10_000, codec="gzip")
    tw.embed_file(folder / "source", folder / "complete", key)
    return folder / "source", digest(folder / "source"), digest(folder / "complete")


def partial_files():
    return list(Path().rglob("*.tabwm-partial"))


def written():
    try:
        return sum(path.stat().st_size for path in partial_files()) if partial_files() else -1
    except FileNotFoundError:
        return -1


def start(source, target="out", library=False, **options):
    command = [*TABWM, "embed", source, target, "--key", "owner.key", "--force"]
    command = [sys.executable, "-c", LIBRARY, source, target] if library else command
    options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )


def wait_until(process, condition):
    while process.poll() is None and not condition():
        time.sleep(0.002)


MOMENTS = {
    "while loading": lambda process: "llvmlite" in Path(f"/proc/{process.pid}/maps").read_text(),
    "on opening the output": lambda _: written() >= 0,
    "early": lambda _: written() > 1e6,
    "late": lambda _: written() > 11e6,
    "on renaming": lambda _: os.path.getsize("out") > len(OLD),
}


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize(
    "number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=lambda n: n.name
)
def test_signals(here, large, number, moment):
    source, unchanged, complete = large
    Path("out").write_bytes(OLD)
    process = start(source)
    wait_until(process, lambda: MOMENTS[moment](process))
    process.send_signal(number)
    errors = process.communicate()[1]
    assert digest(source) == unchanged
    assert Path("out").read_bytes() == OLD or digest("out") == complete
    if moment in ("while loading", "on opening the output", "early"):
        assert Path("out").read_bytes() == OLD
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    if number != signal.SIGKILL:
        assert (partial_files(), "Traceback" in errors) == ([], False)


@pytest.mark.parametrize("library", [False, True], ids=["command", "library"])
def test_an_interrupted_dataset_has_no_success_marker_and_resumes(here, large, key, library):
    source = large[0]
    os.mkdir("in")
    for number in range(4):
        os.link(source, f"in/{number}.parquet")
    process = start("in", library=library)
    wait_until(process, lambda: any(Path().glob("out/*.parquet")) and written() > 0)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1]
    assert (partial_files(), os.path.exists("out/_SUCCESS")) == ([], False)
    report = tw.embed_file("in", "out", key, resume=True)
    assert 0 < report.files_kept < 4
    assert len({digest(path) for path in Path("out").glob("*.parquet")}) == 1
    assert tw.detect("out", key).detected


def assert_failed_cleanly(process, cause):
    errors = process.communicate()[1]
    assert (process.returncode, errors.count("\n")) == (2, 1), errors
    assert cause in errors
    assert not partial_files()


def test_a_file_that_cannot_grow(here, large):
    Path("out").write_bytes(OLD)
    process = start(
        large[0], preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5 << 20,) * 2)
    )
    assert_failed_cleanly(process, "cannot write out: File too large")
    assert Path("out").read_bytes() == OLD


def test_a_full_disk(here, large):
    """On a small tmpfs in a mount namespace of its own; failing that, on /dev/full."""
    os.mkdir("disk")
    mounted = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
    mount = "mount -t tmpfs -o size=5m tmpfs disk"
    embed = [*TABWM, "embed", large[0], "disk/out", "--key", "owner.key", "--force"]
    if (
        shutil.which("unshare")
        and not subprocess.run([*mounted, mount], capture_output=True).returncode
    ):
        script = f'{mount}; echo old > disk/out; "$@"; echo $? $(ls -A disk) $(cat disk/out)'
        done = subprocess.run([*mounted, script, "sh", *embed], capture_output=True, text=True)
        assert done.stdout == "2 out old\n"
    else:
        with open("/dev/full", "wb") as full:
            done = subprocess.run(
                [*embed[:5], "-", *embed[6:]], stdout=full, stderr=subprocess.PIPE, text=True
            )
        assert done.returncode == 2
    assert done.stderr.endswith(": No space left on device\n")


def test_an_unwritable_folder(here, large):
    os.mkdir("locked", 0o555)
    process = start(large[0], "locked/out", preexec_fn=without_write_privilege)
    assert_failed_cleanly(process, "cannot write locked/out: Permission denied")


@pytest.mark.parametrize("change", ["shrinks", "is rewritten"])
def test_a_source_that_changes_while_it_is_read(here, large, change):
    shutil.copy(large[0], "source")
    process = start("source")
    wait_until(process, lambda: written() >= 0)
    process.send_signal(signal.SIGSTOP)
    if change == "shrinks":
        os.truncate("source", 1000)
    else:
        shutil.copyfile(large[0], "source")
    process.send_signal(signal.SIGCONT)
    assert_failed_cleanly(process, "source changed while it was read")
    assert not os.path.exists("out")
