"""A detector written from docs/format.md, with the standard library alone."""

import csv
import hashlib
import hmac
import json
import math
import sys
import unicodedata
from collections import Counter

# Of alpha, for the test with the plan and for the one with the key alone.
SHARE = 0.45


def derive(key, purpose, name):
    return hmac.digest(key, f"tabwm-v1 {purpose}\0{name}".encode(), "sha256")


def normal(name):
    return unicodedata.normalize("NFC", name.strip())


def fold(name):
    return normal(normal(name).casefold())


def read_key(line, recipient):
    label, secret, fingerprint = line.strip().split(":")
    key = bytes.fromhex(secret)
    if label != "tabwm-key-v1" or derive(key, "fingerprint", "")[:8].hex() != fingerprint:
        raise ValueError("the key is damaged")
    return derive(key, "recipient", normal(recipient)) if recipient else key


def trial(key, name, values, origin, width, period):
    """The pairs that lean, those that lean green, and ln p. Bound columns' bits have no name."""
    seed = derive(key, "together", "") if name is None else derive(key, "column", fold(name))
    stream = hashlib.shake_256(seed).digest(8 + (period + 7) // 8)
    leans = Counter()
    for x in values:
        position = (x - origin) * (1 / width)
        if x != 0 and math.isfinite(position) and abs(index := math.floor(position)) < 2**50:
            leans[index // 2 % period] += -1 if index % 2 else 1
    green = [(d < 0) == stream[8 + j // 8] >> (j % 8) & 1 for j, d in leans.items() if d]
    n, g = len(green), sum(green)
    return n, g, math.log(sum(math.comb(n, k) for k in range(g, n + 1))) - n * math.log(2)


def combine(ln_p):
    ln_p, count = sorted(ln_p), len(ln_p)
    sizes = [2**power for power in range(count) if 2**power < count] + [count]

    def ln_q(k):
        t = -sum(ln_p[:k])
        series = sum(t**i / math.factorial(i) for i in range(k))
        return math.log(math.comb(count, k)) - t + math.log(series)

    return min(0.0, math.log(len(sizes)) + min(map(ln_q, sizes)))


def trials_without_a_plan(columns):
    leads = (1, 2, 2.5, 5)  # 2.5 is no rung of the ladder, but a common tick.
    widths = [float(f"{lead}e{power}") for power in range(-8, 9) for lead in leads]
    grids = [(-(math.sqrt(2) - 1) * width, width, 4096) for width in widths]
    trials = {name: [(name, grid) for grid in grids] for name in columns}
    return trials | {None: [trial for own in trials.values() for trial in own]}


def trials_of(plan):
    if plan["version"] > 3:
        raise ValueError("the plan is from a later version")
    trials = {}
    for column in plan["columns"]:
        bits = column["name"] if column.get("group") is None else None
        for band in (column, *column.get("bands", ())):
            grid = band["origin"], band["width"], column["period"]
            trials.setdefault(bits, []).append((column["name"], grid))
    return trials


def detect(key, columns, plan):
    """One test for each name's bits. A trial is a column and a grid."""
    best, ln_p = {}, []
    for bits, trials in (trials_of(plan) if plan else trials_without_a_plan(columns)).items():
        results = [(name, trial(key, bits, columns[name], *grid)) for name, grid in trials]
        for name, result in results:
            best[name] = min(best.get(name, result), result, key=lambda each: each[2])
        ln_p.append(min(0.0, min(result[2] for _, result in results) + math.log(len(trials))))
    return {"log10_p": min(0.0, combine(ln_p) - math.log(SHARE)) / math.log(10), "columns": best}


def number(text):
    try:
        return float(text)
    except ValueError:
        return math.nan


def main(table_path, key_path, plan_path, recipient):
    with open(table_path, newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    with open(key_path) as file:
        key = read_key(file.read(), recipient)
    plan = None
    if plan_path:
        with open(plan_path, encoding="utf-8") as file:
            plan = json.load(file)
    columns = {name: [number(row[i]) for row in rows] for i, name in enumerate(names)}
    print(json.dumps(detect(key, columns, plan)))


if __name__ == "__main__":
    main(*sys.argv[1:])
