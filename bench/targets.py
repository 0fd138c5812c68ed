"""What the project aims for, and whether a run met it. It is printed, not published."""

from bench import data
from bench.common import markdown
from bench.test_clusters import EXECUTORS
from bench.test_files import PLAIN, POLARS, WORKLOADS
from bench.test_kernels import KINDS
from bench.test_processes import GROWN, MEASURED, SIZES
from tabwm_fast.speed.peers import SCAN, SCAN_ALL
from tabwm_fast.speed.timing import (
    DETECT,
    DETECT_ALONE,
    DETECT_QUICK,
    DETECT_UNMARKED,
    EMBED,
    EMBED_PLANNED,
)

BESIDE_PEERS = {
    (EMBED, PLAIN): {"dense": 1.5, "lineitem": 1.8},
    (EMBED, POLARS): {
        "dense": 0.9,
        "lineitem": 0.22,
        "mixed": 0.4,
        "CSV": 1.5,
        "1,000 files": 2,
        "2,000 columns": 1.5,
        "Zstandard": 1.0,
        "10,000 row groups": 1.0,
        "embeddings": 1.2,
    },
    (EMBED_PLANNED, POLARS): {"CSV": 1.0},
    (DETECT, SCAN): {"lineitem": 1.25, "mixed": 1.25, "dense": 1.25, "CSV": 1.5},
    (DETECT_ALONE, SCAN_ALL): {"mixed": 1.4},
    (DETECT_UNMARKED, SCAN_ALL): {"mixed": 2},
    (DETECT_QUICK, SCAN): {"mixed": 0.3},
}


def _headline_targets(results):
    """Those that a headline run measures. In it, the ratios of other cases are left out."""
    for (name, peer), by_workload in BESIDE_PEERS.items():
        for workload, target in by_workload.items():
            if ratio := results.ratio("file", workload, name, peer):
                yield f"{name} ÷ {peer}: {workload}", target, ratio
    read = results.extra("quick share", "bytes_read", "mixed")
    yield "percent of mixed that a quick detect reads", 5, 100 * read
    yield "the whole process on 1 MB ÷ importing Numba and pyarrow", 1.7, results.ratio("start")
    yield "`trace` on 200 files in a zip ÷ on one", 20, results.ratio("many_members", "marked")


def _file_targets(results):
    planned = results("file", "dense", DETECT, SCAN)
    alone = results("file", "dense", DETECT_ALONE, SCAN_ALL)
    yield f"{DETECT_ALONE} ÷ with a plan: dense", 2, alone / planned
    growth = results.ratio("quick_at_ten_times_the_size")
    yield "a quick detect at 10 GB ÷ at 1 GB: flat", 1.25, growth
    growth = max(results.extra("growth", "file", w, EMBED, POLARS) for w in WORKLOADS)
    yield "output size ÷ input size, at worst", 1.05, growth
    shares = (results.extra("share", "bytes_read", workload) for workload in WORKLOADS)
    yield "bytes read through `filesystem=` ÷ the source's size, at worst", 1.2, max(shares)
    for name, label in EXECUTORS.items():
        if ratio := results.ratio("executor", name):
            yield f"a core's time on {label} ÷ without an executor", 2, ratio


def _process_targets(results):
    def peak(size):
        return max(results.extra("peak", "memory", size, name) for name in MEASURED[:3]) / 1e6

    yield "peak memory in MB, at worst", 512, max(map(peak, SIZES))
    growth = max(peak(f"{size} × 10") / peak(size) for size in GROWN)
    yield "peak memory at ten times the size ÷ at once, at worst: flat", 1.25, growth
    yield "the whole process with an empty cache ÷ compiling one sum", 6, results.ratio("first_run")
    yield "`tw.embed` in place ÷ a parallel multiply", 3, results.ratio("in_place", "no plan")
    # "Linear" allows 15% over the larger of the ratio of sizes and the plain copy's ratio.
    small, large = "dense", "dense × 10"
    size = data.size_of(data.workload(large)) / data.size_of(data.workload(small))
    floor = results.extra("peer", "on_disk", large) / results.extra("peer", "on_disk", small)
    ours = results("on_disk", large) / results("on_disk", small)
    yield "time at 10 GB ÷ at 1 GB, on disk: linear", round(1.15 * max(size, floor), 2), ours


def _kernel_targets(results):
    for name, floor, target in (("embed", "multiply", 2), ("tally", "sum", 3)):
        ratio = results("kernel", "float64", name) / results("floor", floor)
        yield f"{name} kernel on 50M float64 ÷ a parallel {floor}", target, ratio
    for name in ("embed", "squeeze", "tally"):
        ratio = max(results("kernel", kind, name) for kind in KINDS) / results(
            "kernel", "float64", name
        )
        yield f"{name} kernel, the slowest type ÷ float64", 2, ratio
    planning = results("planning", "2000") / results("planning", "500")
    yield "`fit` on 2,000 columns ÷ on 500: linear, with 15% to spare", 4.6, planning
    columns = results.extra("columns", "small_batch", "marker")
    kernel = results("small_batch", "kernel")
    overhead = results("small_batch", "marker") - kernel
    yield (
        "`Marker`'s overhead on 1,000 rows ÷ (2 × kernel + 20 µs a column)",
        1,
        overhead / (2 * kernel + 20e-6 * columns),
    )
    added = (
        results("recipients", given, "trace") - results("recipients", given, "detect")
        for given in ("plan", "key alone")
    )
    yield "seconds that 10,000 recipients add, on 16 columns", 2, max(added)


def targets(results, headline_only):
    others = () if headline_only else (_file_targets, _process_targets, _kernel_targets)
    rows = [
        [
            measure,
            f"≤ {target}",
            f"{value:.{0 if value > 99 else 2}f}",
            "met" if value <= target else "**missed**",
        ]
        for group in (_headline_targets, *others)
        for measure, target, value in group(results)
    ]
    return markdown(["measure", "target", "measured", ""], rows)
