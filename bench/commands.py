"""Time whole commands by turns with a peer, in a working folder that holds the file `key`."""

import argparse
import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time

from bench.common import figure, key_number, markdown, publish

KEY, ROUNDS = key_number(0), 3
HEADER = ["", "seconds", "peer", "÷ the peer", "peak MB"]
# A child's own peak: the one that the system reports to a parent starts from the parent's size.
PEAK = "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
COMMAND = "import sys; from tabwm_fast.cli import run; assert not run(sys.argv[1:])"


def process(code, *arguments):
    """Returns its peak memory in MB."""
    command = [sys.executable, "-c", f"{code}\n{PEAK}", *map(str, arguments)]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    return int(done.stdout.split()[-1]) * 1024 / 1e6


def tabwm(*arguments):
    return process(COMMAND, *arguments, "--key", "key")


def beside(label, ours, peer_label, peer, rounds=ROUNDS):
    """By turns, so that a busy moment slows both."""
    times, peaks = ([], []), []
    for _ in range(rounds):
        for work, own in zip((ours, peer), times, strict=True):
            os.mkdir("out")
            started = time.perf_counter()
            result = work()
            own.append(time.perf_counter() - started)
            peaks += [result] * (work is ours and isinstance(result, float))
            shutil.rmtree("out")
    seconds, theirs = map(statistics.median, times)
    peak = f"{max(peaks):.0f}" if peaks else "-"
    return [label, figure(seconds), peer_label, f"{seconds / theirs:.2f}", peak]


def main(description, section, *row_makers):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--update-docs", action="store_true")
    update = parser.parse_args().update_docs
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder, contextlib.chdir(folder):
        KEY.save("key")
        rows = [row for make in row_makers for row in make()]
    publish("performance.md", section, markdown(HEADER, rows), update)
