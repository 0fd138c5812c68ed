"""Time the ways to find a changed mark, each beside the plain test on the unchanged table."""

import argparse
import time
from functools import partial

import numpy as np
import pyarrow as pa

import tabwm_fast as tw
from bench.common import figure, key_number, markdown, publish
from tabwm_fast.speed.workloads import dense

KEY, NAMES = key_number(0), [f"r{number}" for number in range(10_000)]
GUILTY = KEY.for_recipient("r7")


def changed(table, change):
    return pa.table({name: change(table[name].to_numpy()) for name in table.column_names})


def seconds(work):
    """The best of up to five runs, within about five seconds."""
    times = []
    while len(times) < 5 and sum(times) < 5:
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def row(label, search, suspect, unchanged, **how):
    ours, result = seconds(partial(search, suspect, **how))
    plain, _ = seconds(partial(search, unchanged))
    best = result[0] if isinstance(result, list) and result else result
    found = f"{best.log10_p:.0f}" if best else "not found"
    return [label, f"{len(suspect):,}", found, figure(ours), f"{ours / plain:.0f}"]


def rows():
    random = np.random.default_rng(0)
    detect, trace = partial(tw.detect, key=GUILTY), partial(tw.trace, key=KEY, recipients=NAMES)
    searches = {"`detect`": detect, "`trace`": trace}
    table = dense(random, 0, 1_000_000, 10)
    marked = tw.embed(table, GUILTY, tw.fit(table, m=100))
    noisy = changed(marked, lambda x: x + random.normal(0, 0.2 * x.std(), len(x)))
    for verb, search in searches.items():
        label = f"{verb} with the original: m = 100, noise of 0.2 sigma"
        yield row(label, search, noisy, marked, original=table)
    marked = tw.embed(table[:2000], GUILTY)
    for verb, search in searches.items():
        for leak in (marked, marked[:300]):
            suspect = changed(leak, lambda x: 17 - 2.54 * x)
            yield row(f"{verb}, rescaled", search, suspect, leak, rescaled=True)
    yield row("`detect`, rescaled, unmarked", detect, table[:2000], table[:2000], rescaled=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--update-docs", action="store_true")
update = parser.parse_args().update_docs
header = ["", "rows", "log10 p", "seconds", "÷ the plain test"]
publish("performance.md", "searches", markdown(header, rows()), update)
