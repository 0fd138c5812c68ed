"""From pytest-benchmark's results to the tables and the chart of docs/performance.md."""

from importlib.metadata import version

from bench import data
from bench.charts import draw_times
from bench.common import figure, markdown
from bench.test_clusters import EXECUTORS
from bench.test_files import DETECTION, EMBEDDING, FOR_MAIN, MAIN, PLAIN, POLARS, WORKLOADS
from bench.test_kernels import KINDS
from bench.test_processes import MEASURED, SIZES
from tabwm_fast.job import available_threads
from tabwm_fast.speed.peers import COPIES
from tabwm_fast.speed.timing import EMBED

VECTOR_FLAGS = {"avx512f": "AVX-512", "avx2": "AVX2"}


def machine(results):
    cpu, names = results.machine["cpu"], ["numba", "pyarrow", "polars", "duckdb"]
    vectors = [name for flag, name in VECTOR_FLAGS.items() if flag in cpu.get("flags", ())]
    return (
        f"{' with '.join([cpu['brand_raw'], *vectors[:1]])}, {available_threads()} virtual cores,"
        f" {results.machine['system']}; Python {results.machine['python_version']},"
        f" {', '.join(f'{name} {version(name)}' for name in names)}.\n"
    )


def files(results):
    def row(label, figure):
        return [label, *("-" if (x := figure(w)) is None else f"{x:.2f}" for w in WORKLOADS)]

    def ratio(label, name, peer):
        return row(label, lambda workload: results.ratio("file", workload, name, peer))

    pairs = FOR_MAIN + EMBEDDING[1:] + DETECTION
    rows = [
        row("size in GB", lambda w: data.size_of(data.workload(w)) / 1e9),
        row("seconds to embed, with planning", lambda w: results("file", w, EMBED, POLARS)),
        ratio(f"**embed ÷ {POLARS}**", EMBED, POLARS),
        *(ratio(f"{name} ÷ {peer}", name, peer) for name, peer in pairs),
        row("output ÷ input", lambda w: results.extra("growth", "file", w, EMBED, POLARS)),
        row("read through `filesystem=` ÷ size", lambda w: results.extra("share", "bytes_read", w)),
        row(
            "percent that a quick detect reads",
            lambda w: 100 * results.extra("quick share", "bytes_read", w),
        ),
    ]
    return markdown(["", *WORKLOADS], rows)


def headline(results):
    labels = {
        "lineitem": "TPC-H lineitem, 1 of 16 columns marked",
        "mixed": "orders, 4 of 9 columns marked",
        "dense": "floats, all 16 columns marked",
        "CSV": "orders as CSV",
        "2,000 columns": "floats, all 2,000 columns marked",
    }
    rows = []
    for workload, label in labels.items():
        size, ours = data.size_of(data.workload(workload)), results("file", workload, EMBED, POLARS)
        theirs = ours / results.ratio("file", workload, EMBED, POLARS)
        rows.append([label, f"{size / 1e9:.1f} GB", f"{ours:.2f} s", f"{theirs:.2f} s"])
    return markdown(["table", "size", "tabwm-fast marks it in", "Polars copies it in"], rows)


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
    def cell(size, name):
        peak = results.extra("peak", "memory", size, name)
        return f"{peak / 1e6:.0f}" if peak else "-"

    rows = [[size, *(cell(size, name) for name in MEASURED)] for size in SIZES]
    return markdown(["peak MB", *MEASURED], rows)


def others(results):
    def row(label, case, peer="-", theirs=()):
        ours = results(*case)
        ratio = ours / results(*theirs) if theirs else peer != "-" and results.ratio(*case)
        return [label, figure(ours), peer, figure(ratio) if ratio else "-"]

    multiply, one_sum = "a parallel multiply", "Python compiling one parallel sum"
    rows = [
        row("`tabwm embed` on 1 MB", ["start"], "Python importing Numba and pyarrow"),
        row("the same with an empty cache", ["first_run"], one_sum),
        row("`tw.embed` in place on 50M float64", ["in_place", "no plan"], multiply),
        row("the same with a plan", ["in_place", "plan"], multiply),
        row("a plain copy of 1 GB that also runs the kernels", ["kernels_in_a_plain_copy"], PLAIN),
        row("embed on 10 GB of dense, from disk to disk", ["on_disk", "dense × 10"], PLAIN),
        row(
            "the same",
            ["on_disk", "dense × 10"],
            "the same on 1 GB",
            ["on_disk", "dense"],
        ),
        row(
            "a quick detect on 10 GB of dense", ["quick_at_ten_times_the_size"], "the same on 1 GB"
        ),
        row(
            "`fit` on 2,000 columns of 20,000 rows, in memory",
            ["planning", "2000"],
            "the same on 500 columns",
            ["planning", "500"],
        ),
        row(
            "a `Marker` on 1,000 rows of dense",
            ["small_batch", "marker"],
            "its kernel calls alone",
            ["small_batch", "kernel"],
        ),
        row(
            "`trace` among 10,000 recipients, on 100,000 rows of dense",
            ["recipients", "plan", "trace"],
            "`detect`",
            ["recipients", "plan", "detect"],
        ),
        row(
            "`trace` among 100 recipients, on a zip of 200 CSV files of 100 rows",
            ["many_members", "marked"],
            "the same rows in one file",
        ),
        row("the same, unmarked", ["many_members", "unmarked"], "the same rows in one file"),
        row("from Ctrl-C to exit, in the middle of dense", ["interrupt"]),
    ]
    return markdown(["", "seconds", "peer", "÷ the peer"], rows)


def cost(results):
    size, native = data.size_of(data.workload("8 files")), results.extra("peer", "executor", "pool")
    # Each executor ran by turns with the plain call, so it is scaled by that ratio.
    ratios = {label: results.ratio("executor", name) for name, label in EXECUTORS.items()}
    ways = {
        "`embed_file`": native,
        **{f"`embed_file` on {label}": ratio and ratio * native for label, ratio in ratios.items()},
        "Spark's frames: read, `tw.embed`, write": results("frames", "embed"),
        "Spark's frames: read and write alone": results("frames", "copy"),
    }
    hours = {way: 1e14 / size * seconds / 3600 for way, seconds in ways.items() if seconds}
    rows = [
        [way, f"{size / ways[way] / 1e6:.0f}", f"{h:,.0f}", f"{h / 256 * 60:,.0f}"]
        for way, h in hours.items()
    ]
    return markdown(["way", "MB/s a core", "core-hours", "minutes on 256 cores"], rows)


def chart(results, update):
    def seconds(workload):
        ours = results("file", workload, EMBED, POLARS)
        return [ours, *(ours / results.ratio("file", workload, EMBED, peer) for peer in COPIES)]

    draw_times("speed.png", update, ["tabwm embed", *COPIES], {w: seconds(w) for w in MAIN})
