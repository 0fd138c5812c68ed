"""Fill the cache of compiled kernels: all of it, or the part that a run is about to need."""

from contextlib import AbstractContextManager
from typing import NamedTuple

from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_kernels.jit import cache_folder, private_hooks_work
from tabwm_kernels.warming import all_kernels, compiled_meanwhile, named

# Each process takes about 200 MB.
_MOST_HELPERS = 3
_PLANNING = ("method.column_stats.describe_runs", "method.pairs.find_pairs")
_FOR_PARQUET = (
    "method.runs.embed_each",
    "method.extremes.find_extremes",
    "parquet.headers.write_headers",
    "parquet.dictionaries.merge_entries",
    "parquet.dictionaries.renumber",
)


class Warmed(NamedTuple):
    folder: str
    kernels: int
    compiled: int


def warm(job: Job) -> Warmed:
    kernels = all_kernels()
    missing = [kernel for kernel in kernels if not kernel.cached_file()]
    if missing and cache_folder():
        # The helpers start from the other end, and all stop where they meet.
        with compiled_meanwhile(missing[::-1], min(job.threads - 1, _MOST_HELPERS)):
            for kernel in missing:
                kernel.prepare()
                if not private_hooks_work():
                    break
    paths = [kernel.cached_file() for kernel in kernels]
    if not private_hooks_work():
        raise TabwmError("compiled kernels cannot be kept with this Numba; install another")
    if not (paths[0] and all(paths)):
        raise TabwmError(
            "the compiled kernels cannot be saved; set NUMBA_CACHE_DIR to a folder that can be"
            " written and has room, here and for later runs"
        )
    return Warmed(str(paths[0].parent), len(kernels), len(missing))


def compiling_for_embed(job: Job, source: str, plans: bool) -> AbstractContextManager[None]:
    """On a first run, other cores compile the slowest kernels while this one reads the file."""
    last = _FOR_PARQUET if source.endswith(".parquet") else ()
    planning = _PLANNING if plans else ()
    kernels = list(map(named, ["method.embed.embed_serial", *planning, *last]))
    return compiled_meanwhile(kernels, min(job.threads - 1, _MOST_HELPERS))
