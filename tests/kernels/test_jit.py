import shutil

import numpy as np
import pytest
from numba.core import config

import tabwm_kernels
from tabwm_kernels.cache import checksum_of_sources
from tabwm_kernels.jit import FLOATS_IN, kernel
from tabwm_kernels.method.embed import embed_serial


def test_a_change_to_any_source_file_renames_the_cached_kernels(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(tabwm_kernels.__path__[0], tmp_path / "copy", ignore=ignored)
    checksums = [checksum_of_sources(package)]
    assert embed_serial.dispatcher
    assert checksums[0] in embed_serial.cached_file().name
    for name in ("machine.py", "method/bins.py", "parquet/thrift.py", "text/numerals.py"):
        (package / name).write_text((package / name).read_text() + "\n")
        checksums.append(checksum_of_sources(package))
    assert len(set(checksums)) == 5


def first(values):
    return values[0]


@pytest.mark.parametrize("kept", [None, 0, 1000])
def test_a_cached_kernel_is_loaded_unless_it_was_cut_short(tmp_path, monkeypatch, kept):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    (original := kernel(FLOATS_IN)(first)).prepare()
    (path := original.cached_file()).write_bytes(path.read_bytes()[:kept])
    assert (again := kernel(FLOATS_IN)(first))(np.ones(1)) == 1
    assert sum(again.dispatcher.stats.cache_hits.values()) == (kept is None)
    assert [*path.parent.iterdir()] == [again.cached_file()]
