"""Compile kernels before they are needed, in other processes: in one, Numba does one at a time."""

import importlib
import pkgutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from tabwm_kernels.jit import Kernel, cache_folder

_PACKAGE = __spec__.parent or ""


def named(name: str) -> Kernel:
    module, _, function = name.rpartition(".")
    found: Kernel = getattr(importlib.import_module(f"{_PACKAGE}.{module}"), function)
    return found


def all_kernels() -> list[Kernel]:
    paths = sys.modules[_PACKAGE].__path__
    names = (module.name for module in pkgutil.walk_packages(paths, f"{_PACKAGE}."))
    # These hold no kernels, and another Numba may lack what they import.
    passed_over = (f"{_PACKAGE}.cache", f"{_PACKAGE}.compiler")
    modules = (importlib.import_module(name) for name in names if name not in passed_over)
    found = (each for module in modules for each in vars(module).values())
    return list({each.name: each for each in found if isinstance(each, Kernel)}.values())


@contextmanager
def compiled_meanwhile(kernels: Sequence[Kernel], processes: int = 1) -> Iterator[None]:
    """Compile these kernels into the cache in other processes. Any that fail compile on use."""
    missing = [kernel.name for kernel in kernels if not kernel.cached_file()]
    with ExitStack() as helpers:
        for share in range(min(processes, len(missing)) if missing and cache_folder() else 0):
            with suppress(OSError):
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __spec__.name, *missing[share::processes]],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                helpers.enter_context(helper)
                helpers.callback(helper.kill)
        yield


if __name__ == "__main__":
    for _name in sys.argv[1:]:
        named(_name).prepare()
