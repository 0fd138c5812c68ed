"""From pytest-benchmark's results to the tables and the chart of docs/performance.md."""

from importlib.metadata import version

import numpy as np

from bench import data
from bench.charts import draw_times
from bench.common import markdown
from bench.test_files import AWKWARD, MAIN
from bench.test_kernels import KINDS
from bench.test_processes import SIZES
from tabwm_fast.job import available_threads
from tabwm_fast.speed.peers import COPIES, SCAN
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED

VECTOR_FLAGS = {"avx512f": "AVX-512", "avx2": "AVX2"}
SIZE_LABELS = {
    "dense": "dense, 1 GB",
    "10 GB": "dense, 10 GB",
    "one row group": "100M rows in one row group",
}


def machine(results):
    cpu, names = results.machine["cpu"], ["numba", "pyarrow", "polars", "duckdb"]
    vectors = [name for flag, name in VECTOR_FLAGS.items() if flag in cpu.get("flags", ())]
    return (
        f"{' with '.join([cpu['brand_raw'], *vectors[:1]])}, {available_threads()} virtual cores,"
        f" {results.machine['system']}; Python {results.machine['python_version']},"
        f" {', '.join(f'{name} {version(name)}' for name in names)}.\n"
    )


def files(results):
    def row(label, cell):
        return [label, *map(cell, MAIN + AWKWARD)]

    def seconds(label, name):
        return row(label, lambda workload: f"{results('file', workload, name):.2f}")

    def ratio(label, name, peer, test="file"):
        def cell(workload):
            theirs = results(test, workload, peer)
            return f"{results('file', workload, name) / theirs:.2f}" if theirs else "-"

        return row(label, cell)

    rows = [
        row("size in GB", lambda workload: f"{data.workload(workload).stat().st_size / 1e9:.2f}"),
        seconds("**embed**, planning included, in seconds", EMBED),
        *(ratio(f"÷ {peer}", EMBED, peer) for peer in COPIES),
        ratio("÷ embed on one thread", EMBED, EMBED, "one_thread"),
        row("output's size ÷ input's", lambda workload: f"{results.growth(workload):.2f}"),
        seconds("**detect with a plan**, in seconds", DETECT),
        ratio(f"÷ {SCAN} of the marked columns", DETECT, SCAN),
        ratio("÷ detect on one thread", DETECT, DETECT, "one_thread"),
        seconds("**detect with the key alone**, in seconds", DETECT_ALONE),
    ]
    return markdown(["", *MAIN, *AWKWARD], rows)


def kernels(results):
    multiply, add_up = (results.per_value("floor", name) for name in ("multiply", "sum"))

    def cells(seconds, floor):
        return f"{seconds * 1e9:,.2f}", f"{seconds / floor:,.1f}"

    rows = [
        [
            kind,
            *cells(results.per_value("kernel", kind, "embed"), multiply),
            *cells(*(results.per_value("kernel", kind, name) for name in ("squeeze", "embed"))),
            *cells(results.per_value("kernel", kind, "tally"), add_up),
        ]
        for kind in KINDS
    ]
    for label, peer in (("vectorised NumPy", "NumPy"), ("a Python loop", "loop")):
        rows.append([label, *cells(results.per_value("plain", peer), multiply), *"----"])
    header = [
        "",
        "redraw, ns a value",
        "÷ a parallel multiply",
        "squeeze, ns a value",
        "÷ the redraw",
        "tally, ns a value",
        "÷ a parallel sum",
    ]
    return markdown(header, rows)


def memory(results):
    names = (EMBED, DETECT, DETECT_ALONE, "Polars copy")
    rows = [
        [
            SIZE_LABELS.get(size, size),
            *(f"{results.extra('memory', size, name) / 1e6:.0f}" for name in names),
        ]
        for size in SIZES
    ]
    return markdown(["peak MB", *names], rows)


def others(results):
    def figure(value):
        return np.format_float_positional(value, precision=2, fractional=False, trim="-")

    def row(label, ours, peer="-", theirs=None):
        return [label, figure(ours), peer, figure(ours / theirs) if theirs else "-"]

    imports = "Python importing Numba and pyarrow", results("process", "imports")
    copy = "plain copy", results("file", "dense", "plain copy")
    large_copy = "plain copy", results("ten_gigabytes", "plain copy")
    kernel = "its kernel calls alone", results("small_batch", "kernel")
    detect = "`detect`", results("recipients", "plan", "detect")
    narrower = "the same on 500 columns", results("planning", "500")
    trace = results("recipients", "plan", "trace")
    rows = [
        row("`tabwm embed` on 1 MB, the whole process", results("process", "1 MB"), *imports),
        row("the same the first time, which compiles the kernels", results("first_run"), *imports),
        row("`tabwm embed` on dense, the whole process", results("process", "dense"), *copy),
        row("embed on 10 GB of dense", results("ten_gigabytes", EMBED), *large_copy),
        row("`fit` on 2,000 columns of 20,000 rows", results("planning", "2000"), *narrower),
        row("a `Marker` on 1,000 rows of dense", results("small_batch", "marker"), *kernel),
        row("`trace` among 10,000 recipients, on 100,000 rows of dense", trace, *detect),
        row("from Ctrl-C to exit, in the middle of dense", results("interrupt")),
    ]
    return markdown(["", "seconds", "peer", "÷ the peer"], rows)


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
