import os
import shutil
import zipfile

import numpy as np
import pytest
from numba.core import config

import tabwm_fast as tw
import tabwm_kernels
from tabwm_fast.job import Job
from tabwm_fast.speed.warming import warm
from tabwm_kernels import cache, jit
from tabwm_kernels.arrays import Floats
from tabwm_kernels.cache import checksum_of_sources
from tabwm_kernels.jit import kernel
from tabwm_kernels.method.embed import embed_serial


def test_a_change_to_any_source_file_renames_the_cached_kernels(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(tabwm_kernels.__path__[0], tmp_path / "copy", ignore=ignored)
    checksums = [checksum_of_sources(package)]
    assert embed_serial.dispatcher
    assert checksums[0] in embed_serial.cached_file().name
    for name in ("intrinsics.py", "method/rule.py", "parquet/thrift.py", "text/numerals.py"):
        (package / name).write_text((package / name).read_text() + "\n")
        checksums.append(checksum_of_sources(package))
    assert len(set(checksums)) == 5


def first(values: Floats):
    return values[0]


@pytest.mark.parametrize("kept", [None, 0, 1000])
def test_a_cached_kernel_is_loaded_unless_it_was_cut_short(tmp_path, monkeypatch, kept):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    (original := kernel()(first)).prepare()
    (path := original.cached_file()).write_bytes(path.read_bytes()[:kept])
    assert (again := kernel()(first))(np.ones(1)) == 1
    assert sum(again.dispatcher.stats.cache_hits.values()) == (kept is None)
    assert [*path.parent.iterdir()] == [again.cached_file()]


def test_a_zipped_package_has_the_checksum_of_its_sources(tmp_path):
    checksums = []
    for version in (b"1", b"2"):
        with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
            archive.writestr("package/method/rule.py", version)
        with zipfile.ZipFile(tmp_path / "package.zip") as archive:
            checksums.append(checksum_of_sources(zipfile.Path(archive, "package/")))
    assert None not in checksums
    assert checksums[0] != checksums[1]
    assert checksum_of_sources(tmp_path) is None


def test_saving_a_kernel_removes_those_of_older_sources(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    (folder := tmp_path / "tabwm").mkdir()
    sources, install = cache._own_checksums()
    outdated = [
        f"method.embed-00000000-12345678-{install}.nbc",
        f"method.embed-00000000-12345678-{install}.lock",
        "method.embed-00000000-12345678.nbc",
        "method.tally-00000000-12345678-long0ago.nbc",
    ]
    kept = [
        f"method.embed-{sources}-othercpu-{install}.nbc",
        "method.embed-00000000-12345678-another0.nbc",
        "bins.cpython-311.pyc",
    ]
    for name in outdated + kept:
        (folder / name).touch()
    os.utime(folder / outdated[-1], (0, 0))
    (new := kernel()(first)).prepare()
    assert sorted(os.listdir(folder)) == sorted([*kept, new.cached_file().name])


def test_a_missing_hook_costs_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_private_hooks_work", True)  # So that it is put back.
    monkeypatch.delattr(cache, "serialize")
    with pytest.warns(tw.TabwmWarning, match="every run compiles again"):
        assert kernel()(first)(np.ones(1)) == 1
    with pytest.raises(tw.TabwmError, match="cannot be kept"):
        warm(Job())


def test_numba_disable_jit_is_named(key, monkeypatch):
    monkeypatch.setattr(config, "DISABLE_JIT", 1)
    with pytest.raises(tw.TabwmError, match="NUMBA_DISABLE_JIT"):
        tw.embed(np.random.default_rng(0).random(999), key)
