"""What the project aims for, and whether a run met it. It is printed, not published."""

from bench import data
from bench.common import markdown
from bench.test_files import AWKWARD, MAIN
from bench.test_kernels import KINDS
from bench.test_processes import SIZES
from tabwm_fast.speed.peers import SCAN
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED


def _file_targets(results):
    for workload, target in zip(MAIN, (0.35, 0.5, 1.0), strict=True):
        ratio = results("file", workload, EMBED) / results("file", workload, "Polars copy")
        yield f"`embed_file`, planning included ÷ Polars' copy: {workload}", target, ratio
    for workload in MAIN:
        ratio = results("file", workload, DETECT) / results("file", workload, SCAN)
        yield f"`detect` with a plan ÷ Polars' sum: {workload}", 1.25, ratio
    ratio = results("file", "dense", DETECT_ALONE) / results("file", "dense", DETECT)
    yield "`detect` with the key alone ÷ with a plan: dense", 2, ratio
    yield "output size ÷ input size, at worst", 1.05, max(map(results.growth, MAIN + AWKWARD))
    peaks = (
        results.extra("memory", size, name)
        for size in SIZES
        for name in (EMBED, DETECT, DETECT_ALONE)
    )
    yield "peak memory in MB, at worst", 512, max(peaks) / 1e6
    yield (
        "the whole process on 1 MB ÷ importing Numba and pyarrow",
        2,
        results("process", "1 MB") / results("process", "imports"),
    )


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
    columns, kernel = results.extra("small_batch", "marker"), results("small_batch", "kernel")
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


def targets(results):
    rows = [
        [
            measure,
            f"≤ {target}",
            f"{value:.{0 if value > 99 else 2}f}",
            "met" if value <= target else "**missed**",
        ]
        for measure, target, value in (*_file_targets(results), *_kernel_targets(results))
    ]
    # "Linear" allows 15% over the larger of the ratio of sizes and the plain copy's ratio.
    ours, floor = (
        results("ten_gigabytes", name) / results("file", "dense", name)
        for name in (EMBED, "plain copy")
    )
    size = data.workload("10 GB").stat().st_size / data.workload("dense").stat().st_size
    linear = "met" if ours <= 1.15 * max(size, floor) else "**missed**"
    rows.append(
        ["time at 10 GB ÷ at 1 GB", "linear", f"{ours:.1f} (plain copy {floor:.1f})", linear]
    )
    return markdown(["measure", "target", "measured", ""], rows)
