"""The library works wherever a program may put it."""

import os
import shutil
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import tabwm_fast
import tabwm_kernels
from tabwm_kernels.method import dispatch
from tests.hosts import without_write_privilege
from tests.support import ROOT, delicate, orders, python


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
    for package in (tabwm_fast, tabwm_kernels):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(package.__path__[0], here / "site" / package.__name__, ignore=ignored)
    for path in [here / "site", *Path("site").rglob("*")]:
        path.chmod(0o555)
    code = """
import numpy, tabwm_fast as tw, tabwm_kernels
key = tw.Key.load("owner.key")
print(tw.detect(tw.embed(numpy.random.default_rng(0).random(999), key), key).detected)
print(tabwm_kernels.__file__)
"""
    environment = {"HOME": str(here / "site"), "PYTHONPATH": str(here / "site")}
    found, origin = python(code, env=environment, preexec_fn=without_write_privilege).split()
    assert (found, Path(origin).is_relative_to(here)) == ("True", True)
    assert not list(Path("site").rglob("*.nbc"))


def test_kernels_are_cached_on_disk():
    code = """
from tabwm_kernels.method.embed import embed_serial
print(sum(embed_serial.dispatcher.stats.cache_hits.values()))
"""
    python(code)
    assert python(code) == "1"
