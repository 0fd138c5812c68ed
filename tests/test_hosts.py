"""The library works wherever a program may put it."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from llvmlite.binding import get_host_cpu_features

import tabwm_fast
import tabwm_kernels
from tabwm_kernels.method import dispatch
from tests.hosts import without_write_privilege
from tests.support import ROOT, TABWM, delicate, orders, python, tabwm, tabwm_process

pytestmark = pytest.mark.slow


def read_only_install(here, left_out):
    """Copy the packages. Returns the options for a process that uses them, and has no home."""
    for package in (tabwm_fast, tabwm_kernels):
        copy, ignored = here / "site" / package.__name__, shutil.ignore_patterns(left_out)
        shutil.copytree(package.__path__[0], copy, ignore=ignored, dirs_exist_ok=True)
    for path in [here / "site", *Path("site").rglob("*")]:
        path.chmod(0o555)
    environment = {"HOME": str(here / "site"), "PYTHONPATH": str(here / "site")}
    return {"env": environment, "preexec_fn": without_write_privilege}


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_threads_and_pools_under_each_threading_layer(here, layer):
    # The wheel of TBB puts its library where the loader does not look.
    libraries = f"{sys.prefix}/lib:{os.environ.get('LD_LIBRARY_PATH', '')}"
    environment = os.environ | {
        "NUMBA_THREADING_LAYER": layer,
        "LD_LIBRARY_PATH": libraries,
        "PYTHONPATH": str(ROOT),
    }
    module = f"numba.np.ufunc.{layer}{'' if layer == 'workqueue' else 'pool'}"
    probe = f"try:\n import {module}\nexcept ImportError:\n print('absent')"
    if python(probe, env=environment):
        pytest.skip(f"Numba's {layer} layer is not installed")
    pq.write_table(orders(), "in.parquet", 500)
    methods = ["fork", "spawn"] if layer == "omp" else ["fork"]
    assert python("from tests.hosts import *; everywhere()", *methods, env=environment) == layer


def test_a_host_keeps_its_own_parallel_kernels_and_its_choice_of_start_method(here):
    pq.write_table(orders(), "in.parquet", 500)
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue", "PYTHONPATH": str(ROOT)}
    assert (
        python("from tests.hosts import *; beside_a_kernel_of_its_own()", env=environment) == "True"
    )


def test_plain_threads_give_the_parallel_drivers_values(key, monkeypatch):
    table = delicate(150_001).slice(3)
    plan, results = tabwm_fast.fit(table), []
    for answer in (True, False):
        monkeypatch.setattr(dispatch, "may_enter_numba_threads", lambda answer=answer: answer)
        marked = tabwm_fast.embed(table, key, plan, threads=3)
        results.append((marked, tabwm_fast.tally(marked, plan, threads=3).to_bytes()))
    assert results[0] == results[1]


def test_a_read_only_install_with_no_writable_home(here):
    options = read_only_install(here, "__pycache__")
    code = """
import numpy, tabwm_fast as tw, tabwm_kernels
key = tw.Key.load("owner.key")
print(tw.detect(tw.embed(numpy.random.default_rng(0).random(999), key), key).detected)
print(tabwm_kernels.__file__)
"""
    found, origin = python(code, **options).split()
    assert (found, Path(origin).is_relative_to(here)) == ("True", True)
    assert not list(Path("site").rglob("*.nbc"))
    refused = tabwm_process("warm", text=True, **options)
    assert (refused.returncode, "NUMBA_CACHE_DIR" in refused.stderr) == (2, True)


def test_after_warm_a_read_only_install_compiles_nothing(here):
    warmed = tabwm("warm", "--json").json
    assert tabwm("warm", "--json").json == warmed | {"compiled": 0}
    shutil.copytree(warmed["folder"], "site/tabwm_kernels/__pycache__")
    pq.write_table(table := delicate(), "in.parquet")
    pyarrow.csv.write_csv(table, "in.csv")
    code = """
import numpy, tabwm_fast as tw
from numba.core import event
key = tw.Key.load("owner.key")
with event.install_recorder("numba:compile") as compiled:
    assert tw.detect(tw.embed(numpy.random.default_rng(0).random(10**6), key), key)
    for suffix in ("parquet", "csv"):
        tw.embed_file(f"in.{suffix}", f"out.{suffix}", key)
        assert tw.detect(f"out.{suffix}", key)
print(len(compiled.buffer))
"""
    assert python(code, **read_only_install(here, "*.pyc")) == "0"


def test_a_first_run_on_avx2_compiles_what_it_needs_and_gives_the_golden_values(here):
    has_avx2 = platform.machine() == "x86_64" and get_host_cpu_features().get("avx2")
    cpu = {"NUMBA_CPU_NAME": "x86-64-v3" if has_avx2 else "generic", "NUMBA_CPU_FEATURES": ""}
    golden, (terminal, stderr) = ROOT / "tests" / "golden", os.openpty()
    options = ["--key", golden / "v1.key", "--plan", golden / "v2-ladder.json", "--threads", "2"]
    subprocess.run(
        [*TABWM, "embed", golden / "v2-original.parquet", "out.parquet", *options],
        stderr=stderr,
        env=os.environ | cpu | {"NUMBA_CACHE_DIR": "cache"},
        check=True,
    )
    os.close(stderr)
    with open(terminal, "rb", 0) as shown:
        assert b"compiling" in shown.read(1 << 16)
    assert pq.read_table("out.parquet").equals(pq.read_table(golden / "v2-ladder.parquet"))
    compiled = " ".join(os.listdir("cache/tabwm"))
    assert "embed_serial" in compiled
    assert not any(unneeded in compiled for unneeded in ("text.", "tally", "parallel", "pairs"))


REMOVED_HOOKS = {
    "a class to import": "del numba.core.codegen.JITCodeLibrary",
    "a method that is missed only after compiling": "del numba.core.compiler.CompileResult._reduce",
}


@pytest.mark.parametrize("hook", REMOVED_HOOKS)
def test_a_numba_that_lacks_a_private_hook_gives_the_golden_values(here, hook):
    code = f"""
import sys, warnings, numba.core.codegen, numba.core.compiler
{REMOVED_HOOKS[hook]}
import tabwm_fast as tw
golden = sys.argv[1]
key, plan = tw.Key.load(f"{{golden}}/v1.key"), tw.Plan.load(f"{{golden}}/v2-ladder.json")
with warnings.catch_warnings(record=True) as caught:
    for suffix in sys.argv[2:]:
        tw.embed_file(f"{{golden}}/v2-original.{{suffix}}", suffix, key, plan)
    print(tw.detect("parquet", key, plan).log10_p)
print(*(warning.message for warning in caught if "Numba" in str(warning.message)), sep="\\n")
"""
    golden, environment = ROOT / "tests" / "golden", os.environ | {"NUMBA_CACHE_DIR": "cache"}
    suffixes = ["parquet", "csv"] if hook == "a class to import" else ["parquet"]
    log10_p, warning = python(code, golden, *suffixes, env=environment).splitlines()
    assert "every run compiles again" in warning
    assert pq.read_table("parquet").equals(pq.read_table(golden / "v2-ladder.parquet"))
    if "csv" in suffixes:
        assert Path("csv").read_bytes() == (golden / "v2-ladder.csv").read_bytes()
    key, plan = tabwm_fast.Key.load(golden / "v1.key"), golden / "v2-ladder.json"
    assert float(log10_p) == tabwm_fast.detect("parquet", key, tabwm_fast.Plan.load(plan)).log10_p
