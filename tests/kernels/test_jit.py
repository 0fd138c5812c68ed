import shutil

import tabwm_kernels
from tabwm_kernels.jit import checksum_of_sources
from tabwm_kernels.method.embed import embed_serial


def test_a_change_to_any_source_file_renames_the_cached_kernels(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(tabwm_kernels.__path__[0], tmp_path / "copy", ignore=ignored)
    checksums = [checksum_of_sources(package)]
    assert embed_serial.py_func.__qualname__.endswith(f"{checksums[0]:08x}")
    for name in ("machine.py", "method/bins.py", "parquet/thrift.py", "text/numerals.py"):
        (package / name).write_text((package / name).read_text() + "\n")
        checksums.append(checksum_of_sources(package))
    assert len(set(checksums)) == 5
