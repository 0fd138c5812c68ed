"""From pytest-benchmark's results to the tables and the chart of docs/performance.md."""

from importlib.metadata import version

from bench import data
from bench.charts import draw_times
from bench.common import markdown
from bench.test_files import AWKWARD, MAIN
from bench.test_kernels import KINDS
from tabwm_fast.job import available_threads
from tabwm_fast.speed.peers import COPIES, SCAN
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED

SIZES = {
    "dense": "dense, 1 GB",
    "10 GB": "dense, 10 GB",
    "one row group": "100M rows in one row group",
}
SIZES |= {name: name for name in AWKWARD[1:]}


class Results:
    def __init__(self, saved):
        self.machine = saved["machine_info"]
        self._runs = {run["name"].removeprefix("test_"): run for run in saved["benchmarks"]}

    def _run(self, test, case):
        return self._runs.get(f"{test}[{'-'.join(case)}]" if case else test)

    def __call__(self, test, *case):
        """The median in seconds, or None for a case that is not run."""
        return (run := self._run(test, case)) and run["stats"]["median"]

    def extra(self, test, *case):
        (value,) = self._run(test, case)["extra_info"].values()
        return value

    def per_value(self, test, *case):
        return self(test, *case) / self.extra(test, *case)


def machine(results):
    cpu, names = results.machine["cpu"], ["numba", "pyarrow", "polars", "duckdb"]
    return (
        f"{cpu['brand_raw']}, {available_threads()} virtual cores, {results.machine['system']};"
        f" Python {results.machine['python_version']},"
        f" {', '.join(f'{name} {version(name)}' for name in names)}.\n"
    )


def _file_targets(results):
    for workload, target in zip(MAIN, (0.35, 0.5, 1.0), strict=True):
        ratio = results("file", workload, EMBED) / results("file", workload, "Polars copy")
        yield f"`embed_file`, planning included ÷ Polars' copy: {workload}", target, ratio
    for workload in MAIN:
        ratio = results("file", workload, DETECT) / results("file", workload, SCAN)
        yield f"`detect` with a plan ÷ Polars' sum: {workload}", 1.25, ratio
    ratio = results("file", "dense", DETECT_ALONE) / results("file", "dense", DETECT)
    yield "`detect` with the key alone ÷ with a plan: dense", 2, ratio
    sizes = (
        results.extra("file", w, EMBED) / data.workload(w).stat().st_size for w in MAIN + AWKWARD
    )
    yield "output size ÷ input size, at worst", 1.05, max(sizes)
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
    for name in ("embed", "tally"):
        ratio = max(results("kernel", kind, name) for kind in KINDS) / results(
            "kernel", "float64", name
        )
        yield f"{name} kernel, the slowest type ÷ float64", 2, ratio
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


def files(results):
    def seconds(test, name):
        return [f"{time:.2f}" if (time := results(test, w, name)) else "-" for w in MAIN + AWKWARD]

    sizes = [f"{data.workload(name).stat().st_size / 1e9:.2f}" for name in MAIN + AWKWARD]
    rows = [["size in GB", *sizes]]
    for name in (EMBED, *COPIES, DETECT, DETECT_ALONE, SCAN):
        rows.append([f"**{name}**" if name in (EMBED, DETECT) else name, *seconds("file", name)])
        rows += [["the same, on one thread", *seconds("one_thread", name)]] * (
            name in (EMBED, DETECT)
        )
    return markdown(["seconds", *MAIN, *AWKWARD], rows)


def kernels(results):
    def nanoseconds(*case):
        return f"{results.per_value(*case) * 1e9:.2f}"

    rows = [
        [kind, nanoseconds("kernel", kind, "embed"), nanoseconds("kernel", kind, "tally")]
        for kind in KINDS
    ]
    rows.append(
        [
            "a parallel multiply, and sum",
            nanoseconds("floor", "multiply"),
            nanoseconds("floor", "sum"),
        ]
    )
    rows.append(["vectorised NumPy", nanoseconds("plain", "NumPy"), "-"])
    rows.append(["a Python loop over the cells", nanoseconds("plain", "loop"), "-"])
    return markdown(["ns per value", "embed", "tally"], rows)


def memory(results):
    names = (EMBED, DETECT, DETECT_ALONE, "Polars copy")
    rows = [
        [label, *(f"{results.extra('memory', size, name) / 1e6:.0f}" for name in names)]
        for size, label in SIZES.items()
    ]
    return markdown(["peak MB", *names], rows)


def processes(results):
    rows = [
        ['`python -c "import numba, pyarrow.parquet"`', results("process", "imports")],
        ["`tabwm embed` on 1 MB", results("process", "1 MB")],
        ["`tabwm embed` on dense", results("process", "dense")],
        ["`tabwm embed` on 1 MB, the first time, which compiles the kernels", results("first_run")],
        ["from Ctrl-C to exit, in the middle of dense", results("interrupt")],
    ]
    return markdown(["whole process", "seconds"], [[label, f"{time:.2f}"] for label, time in rows])


def cost(results):
    size = data.workload("mixed").stat().st_size
    ways = {
        "`tabwm embed` on the files": results("one_thread", "mixed", EMBED),
        "Spark: read, `tw.embed`, write": results("spark", "embed"),
        "Spark: read and write alone": results("spark", "copy"),
    }
    hours = {way: 1e14 / size * seconds / 3600 for way, seconds in ways.items() if seconds}
    rows = [
        [way, f"{size / ways[way] / 1e6:.0f}", f"{h:,.0f}", f"{h / 256 * 60:,.0f}"]
        for way, h in hours.items()
    ]
    return markdown(["way", "MB/s a core", "core-hours", "minutes on 256 cores"], rows)


def chart(results, update):
    seconds = {w: [results("file", w, name) for name in (EMBED, *COPIES)] for w in MAIN}
    draw_times("speed.png", update, ["tabwm embed", *COPIES], seconds)
