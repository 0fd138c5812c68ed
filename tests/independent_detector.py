"""A detector written from docs/reference/format.md, with the standard library alone."""

import csv
import hashlib
import hmac
import json
import math
import re
import struct
import sys
import unicodedata
from collections import Counter
from datetime import date
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, Decimal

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
    return binomial_test(leaning_green(leans, stream[8:]))


def leaning_green(leans, bits):
    return [(d < 0) == bits[j // 8] >> (j % 8) & 1 for j, d in leans.items() if d]


def binomial_test(green):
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


MISSING = {b"", *rb"na n/a #n/a <na> nan nat null none \n inf -inf infinity".split()}
CLOCK = rb"([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d+))?)? ?"
CLOCK += rb"(?:z|utc|([-+])([01]\d|2[0-3])(?::?([0-5]\d))?)?"
DATE = rb"(\d{4})-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])(?:[ t](.+))?"
GROUPED = rb"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?![\d,])"
NUMERAL = rb"(?=[-+]?\.?\d)([-+]?\d*)(?:\.(\d*))?(e[-+]?\d{1,3})?"
WORD = 2**64


def siphash(salt, message, rounds=(1, 3)):
    constants = struct.unpack(">4Q", b"somepseudorandomlygeneratedbytes")
    v = [
        word ^ constant
        for word, constant in zip(struct.unpack("<2Q", salt) * 2, constants, strict=True)
    ]

    def mix(times):
        for _ in range(times):
            for a, b, bits in ((0, 1, 13), (2, 3, 16), (0, 3, 21), (2, 1, 17)):
                v[a] = (v[a] + v[b]) % WORD
                v[b] = (v[b] << bits | v[b] >> 64 - bits) % WORD ^ v[a]
                if b == 1:
                    v[a] = (v[a] << 32 | v[a] >> 32) % WORD

    padded = message + bytes(7 - len(message) % 8) + bytes([len(message) % 256])
    for (word,) in struct.iter_unpack("<Q", padded):
        v[3] ^= word
        mix(rounds[0])
        v[0] ^= word
    v[2] ^= 0xFF
    mix(rounds[1])
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def trimmed(text):
    return text.encode(errors="surrogateescape").strip(bytes(range(33))).lower()


def microseconds(cell, needs_date=True):
    """Of a trimmed cell, since 1970; None if it is no time."""
    days = 0
    if found := re.fullmatch(DATE, cell):
        year, month, day = map(int, found.groups()[:3])
        # The calendar repeats every 400 years, and Python's has no year 0.
        first = date(2000 + year % 400, month, 1) - date(1970, 1, 1)
        days, cell = first.days + (year // 400 - 5) * 146_097 + day - 1, found[4] or b"00:00"
    elif needs_date:
        return None
    if not (found := re.fullmatch(CLOCK, cell)):
        return None
    hours, minutes, seconds, fraction, sign, *zone = (part or b"0" for part in found.groups())
    ahead = (60 * int(zone[0]) + int(zone[1])) * (-1 if sign == b"-" else 1)
    seconds = int(seconds) + 60 * (int(minutes) - ahead + 60 * (int(hours) + 24 * days))
    return seconds * 10**6 + int(fraction[:6].ljust(6, b"0"))


def whole_bytes(value):
    return (value % WORD).to_bytes(8, "little") + b"\xf8"


def number_bytes(x):
    if not math.isfinite(x):
        return None
    if abs(x) < 1e-37 or (x.is_integer() and abs(x) < 2**63):
        return whole_bytes(int(x))
    narrow = struct.unpack("f", struct.pack("f", x))[0] if abs(x) < 1e38 else x
    rounded = Context(6, ROUND_HALF_UP).normalize(Decimal(repr(narrow)))
    power = rounded.as_tuple().exponent
    if power >= 0 and abs(x) < 2**63:
        return whole_bytes(int(rounded))
    return whole_bytes(1024 * int(rounded.scaleb(-power)) + power + 512)[:8] + b"\xf9"


def canonical(text):
    """A cell's canonical bytes, from its text; None for a null."""
    if (cell := trimmed(text)) in MISSING:
        return None
    if cell in (b"true", b"false"):
        return whole_bytes(cell == b"true")
    if (time := microseconds(cell, needs_date=False)) is not None:
        return whole_bytes(time // 10**6 * 1000)
    grouped = re.match(GROUPED, cell)
    plain = (
        grouped[0].replace(b",", b"") + cell[grouped.end() :]
        if grouped
        else cell.replace(b",", b".")
    )
    if not (numeral := re.fullmatch(NUMERAL, plain)):
        return cell
    if not numeral[3] and not int(numeral[2] or 0):
        return whole_bytes(int(numeral[1] if numeral[1].lstrip(b"+-") else 0))
    return number_bytes(float(Context(18, ROUND_DOWN).create_decimal(plain.decode())))


def anchor_hash(salt, cells):
    """From the canonical bytes of an anchor's cells."""
    if None in cells:
        return None
    hashes = [siphash(salt, cell) for cell in cells]
    return siphash(salt, struct.pack(f"<{len(cells)}Q", *hashes)) if cells[1:] else hashes[0]


def is_chosen(hashed, rules, anchor):
    count = int(2**33 * rules["rate"]) // len(rules["anchors"])
    return hashed is not None and (hashed >> 32) // count == anchor


def slot_stream(key, rules, anchor):
    names = map(fold, rules["anchors"][anchor]["columns"])
    label = "\0".join([rules["salt"], str(anchor), *names])
    return hashlib.shake_256(derive(key, "rows", label)).digest(512)


def carrier_of(plan, anchor, slot):
    own = set(map(fold, plan["row_rules"]["anchors"][anchor]["columns"]))
    carriers = [column for column in plan["columns"] if fold(column["name"]) not in own]
    return carriers[slot % len(carriers)]


def count_and_ways(carrier, x):
    """A number's count of steps, and those of -1 and 1 by which it may move."""
    has_step = carrier["decimals"] is not None
    scale, tick, phase = 10 ** (carrier["decimals"] or 0), carrier["tick"], carrier["phase"]

    def steps(value):
        return (value * scale - phase) / tick if has_step else value / carrier["width"]

    def value(count):
        return (count * tick + phase) / scale if has_step else count * carrier["width"]

    def count_of(x):
        within = max(0.05 if has_step else 0.5, abs(steps(x)) / 2**51)
        return round(steps(x)) if abs(steps(x) - round(steps(x))) <= within else None

    def is_on(kept, x):
        count = (x * 10 ** kept["decimals"] - kept["phase"]) / kept["tick"]
        return math.isclose(count, round(count), rel_tol=1e-14, abs_tol=1e-12)

    def is_free(count):
        margin = -0.05 if has_step else 0.5
        return (
            steps(carrier["minimum"]) + margin <= count <= steps(carrier["maximum"]) - margin
            and count not in map(count_of, [0.0, *carrier["spikes"]])
            and not any(is_on(kept, value(count)) for kept in carrier["kept_steps"])
        )

    if not math.isfinite(x) or (count := count_of(x)) is None or not is_free(count):
        return None, []
    return count, [w for w in (-1, 1) if is_free(count + w) and value(count) * value(count + w) > 0]


def value_of(carrier, text):
    if not carrier.get("holds_times"):
        return number(text)
    time = microseconds(trimmed(text))
    return math.nan if time is None else time / 10**6


def parity(carrier, text):
    """None if the cell cannot carry the mark."""
    if pairs := carrier.get("pairs"):
        return {canonical(pair[at]): at for pair in pairs for at in (0, 1)}.get(canonical(text))
    count, ways = count_and_ways(carrier, value_of(carrier, text))
    return count % 2 if ways else None


def detect_rows(key, rows, plan):
    """The first test of the rows scheme, which has 0.8 of alpha. Each row maps names to text."""
    rules, green = plan["row_rules"], []
    for at, anchor in enumerate(rules["anchors"]):
        leans, stream = Counter(), slot_stream(key, rules, at)
        for row in rows:
            cells = [canonical(row[name]) for name in anchor["columns"]]
            if not is_chosen(hashed := anchor_hash(bytes.fromhex(rules["salt"]), cells), rules, at):
                continue
            slot, bit = hashed % 4096, hashed >> 13 & 1
            if not rules["drop_rows"]:
                carrier = carrier_of(plan, at, slot)
                bit = parity(carrier, row[carrier["name"]])
            leans[slot] += {0: 1, 1: -1, None: 0}[bit]
        green += leaning_green(leans, stream)
    n, g, ln_p = binomial_test(green)
    return {"log10_p": min(0.0, ln_p - math.log(0.8)) / math.log(10), "slots": n, "green": g}


def main(table_path, key_path, plan_path, recipient):
    with open(table_path, newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    with open(key_path) as file:
        key = read_key(file.read(), recipient)
    plan = None
    if plan_path:
        with open(plan_path, encoding="utf-8") as file:
            plan = json.load(file)
    if plan and "row_rules" in plan:
        print(
            json.dumps(detect_rows(key, [dict(zip(names, row, strict=True)) for row in rows], plan))
        )
        return
    columns = {name: [number(row[i]) for row in rows] for i, name in enumerate(names)}
    print(json.dumps(detect(key, columns, plan)))


if __name__ == "__main__":
    main(*sys.argv[1:])
