"""What many tests need: keys, tables, outside data, and ways to run the command."""

import contextlib
import functools
import hashlib
import io
import json
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from scipy import stats

import tabwm_fast as tw
from tabwm_fast.arrow.cells import floats_of, number_type
from tabwm_fast.cli import run
from tabwm_fast.pipeline.ledger.reading import read_ledgers
from tabwm_fast.schemes.base import scheme_of
from tabwm_fast.schemes.plan import groups_of
from tabwm_fast.storage.location import locate

ROOT = Path(__file__).parents[1]
OUTSIDE = ROOT.parent / "shared" / "data"
TABLES = ["abalone", "california", "magic", "shoppers", "wilt"]
TABWM = [sys.executable, "-m", "tabwm_fast"]


def key_number(number):
    return tw.Key(hashlib.sha256(b"test key %d" % number).digest())


def outside(name):
    if not (OUTSIDE / name).exists():
        pytest.skip(f"the outside test data is not at {OUTSIDE}")
    return OUTSIDE / name


@functools.cache
def real_table(name):
    options = pyarrow.csv.ParseOptions(delimiter=";" if name == "wilt" else ",")
    return pyarrow.csv.read_csv(outside(f"tables/{name}.csv"), parse_options=options)


def slow(values):
    """Cases for `parametrize` that the quick tests leave out."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def tied(rows=2500, seed=0):
    """Like real measurements: few digits, favourite values, zeros, and rows that recur."""
    random = np.random.default_rng(seed)
    favourite = random.choice([9.99, 19.99, 250.5], rows)
    columns = {
        "price": np.where(random.random(rows) < 0.3, favourite, random.lognormal(4, 1, rows)),
        "duration": random.exponential(900, rows) * (random.random(rows) < 0.6),
        "length": random.choice(random.normal(500, 120, rows // 4), rows),
        "depth": random.gamma(2, 40, rows),
    }
    table = pa.table({name: values.round(2) for name, values in columns.items()})
    return table.take(
        np.where(random.random(rows) < 0.1, random.integers(9, size=rows), range(rows))
    )


def tied_table(name):
    """One of `TIED_TABLES`. The made-up one needs no outside data, so every clone tests it."""
    return tied() if name == "made up" else real_table(name)


TIED_TABLES = ["made up", *slow(TABLES)]


def orders(rows=3000, seed=0):
    """`price`, `score`, `weight` and `total` are marked by default."""
    random = np.random.default_rng(seed)
    cents = random.integers(1, 10**7, rows).tolist()
    return pa.table(
        {
            "id": np.arange(rows),
            "region": pa.array(random.choice(["north", "south", "east"], rows)),
            "price": np.round(random.lognormal(4, 1, rows), 2),
            "score": pa.array(random.standard_normal(rows), mask=random.random(rows) < 0.1),
            "weight": random.gamma(2, 3, rows).astype(np.float32),
            "total": pa.array([Decimal(c).scaleb(-2) for c in cents], pa.decimal128(12, 2)),
        }
    )


def bars(rows=3000, seed=0):
    """Daily prices: `low` <= `open`, `close` <= `high`, and each day opens at the last close."""
    random = np.random.default_rng(seed)
    close = np.round(30 * np.exp(np.linspace(0, 3, rows) + random.normal(0, 0.01, rows)), 2)
    start = np.append(30, close[:-1])
    reach = random.exponential(0.003, (2, rows)) * close
    high, low = np.maximum(start, close) + reach[0], np.minimum(start, close) - reach[1]
    return pa.table({"open": start, "high": high.round(2), "low": low.round(2), "close": close})


def delicate(rows=3000, seed=0):
    """A column or two for each rule that keeps a mark from doing harm."""
    random = np.random.default_rng(seed)
    people = np.rint(random.lognormal(10, 1, rows))
    people[::10] += np.round(random.uniform(0.01, 0.99, len(people[::10])), 2)
    forecast = random.normal(0, 50, rows)
    is_certain = random.random(rows) < 0.3
    ceiling = forecast + np.where(is_certain, 0, random.exponential(0.5, rows))
    columns = {
        "id": np.arange(rows),
        "created": np.round(1.7e9 + random.uniform(0, 3e7, rows), 3),
        "future": np.rint(random.uniform(4000, 36_000, rows)) / 4,
        "shelf": np.round(np.rint(random.uniform(1000, 30_000, rows)) + 0.99, 2),
        "people": people,
        "gdp": random.lognormal(23, 2.5, rows),
        "lat": np.round(random.uniform(25, 49, rows), 7),
        "forecast": pa.array(forecast, mask=random.random(rows) < 0.1),
        "ceiling": ceiling,
    }
    prices = bars(rows, seed)
    return pa.table(columns | {name: prices[name] for name in prices.column_names})


LEVELS = {
    "EUR": 0.9,
    "GBP": 0.7,
    "NOK": 9,
    "CZK": 24,
    "INR": 70,
    "JPY": 120,
    "HUF": 330,
    "KRW": 1200,
}


def widened(values, decimals=None):
    """As a feed delivers them: through float32, and perhaps printed to so many decimals."""
    values = np.asarray(values, np.float32).astype(np.float64)
    return values if decimals is None else values.round(decimals)


def long_table(days=300, seed=0):
    """Eight series whose rows are mixed, with a column for each rule that plan version 3 added."""
    random, shape = np.random.default_rng(seed), (days, len(LEVELS))
    levels, rows = np.array(list(LEVELS.values())), days * len(LEVELS)
    low = (levels * random.lognormal(0, 0.1, shape)).round(4)
    amount = random.lognormal(5, 1, shape)
    depth = random.normal(300, 80, rows).round(2)
    depth[[11, rows // 2]] = -9999
    columns = {
        "currency": np.tile(list(LEVELS), days),
        "rate": (levels[::-1] * random.lognormal(0, 0.1, shape)).round(4),
        "low": low,
        "high": (low * (1 + random.exponential(0.002, shape))).round(4),
        "total": (levels + random.exponential(3, shape).cumsum(axis=0)).round(3),
        "amount": np.where(levels == LEVELS["JPY"], amount.round(), amount.round(2)),
        "depth": depth,
        "close": widened(random.uniform(20, 900, rows).round(2)),
        "printed": widened(random.uniform(1000, 3000, rows).round(2), 6),
        "agreement": random.integers(7, size=rows) / 6,
    }
    return pa.table({name: values.ravel() for name, values in columns.items()})


def numbers(table):
    """Each column as floats, with NaN for null."""
    names = [field.name for field in table.schema if number_type(field.type)]
    return SimpleNamespace(**{name: floats_of(table[name]) for name in names})


def groups(plan):
    return [[column.name for column in group] for group in groups_of(plan)]


def reasons(plan):
    return {column.name: column.reason for column in plan.skipped}


def most_by_chance(trials, chance):
    """A count that `trials` tries with this chance exceed once in a million runs."""
    return stats.binom.isf(1e-6, trials, chance)


def read_ledger(*paths):
    return read_ledgers([locate(path) for path in paths])


def under_key(ledger, owner):
    """A ledger's contents, as if another key had made its copies."""
    lines = [replace(copy, fingerprint=owner.fingerprint) for copy in ledger.releases]
    return replace(ledger, releases=lines)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def assert_refused(self, *words):
        assert self.status == 2, self
        assert self.err.startswith("tabwm: ")
        assert self.err.count("\n") == 1, self.err
        assert "as a bug" not in self.err, self.err
        for word in words:
            assert word in self.err, self.err


def tabwm(*arguments):
    """Run the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def verify_tables(original, marked, *options):
    """Run `verify` on two tables, whose row groups do not line up."""
    pyarrow.parquet.write_table(original, "in.parquet", 700)
    pyarrow.parquet.write_table(marked, "out.parquet", 1100)
    return tabwm("verify", "in.parquet", "out.parquet", "--json", *options)


def tabwm_process(*arguments, **options):
    return subprocess.run([*TABWM, *map(str, arguments)], capture_output=True, **options)


def python(code, *arguments, **options):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=500,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def changed(table, change, names=None):
    """With `change` applied to each float column, or to each of those named."""
    names = names or [field.name for field in table.schema if pa.types.is_floating(field.type)]
    for name in names:
        column = pa.array(change(floats_of(table[name])))
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def standardised(values):
    return (values - np.nanmean(values)) / np.nanstd(values)


def to_digits(values, digits=2):
    return np.array([float(f"{value:.{digits - 1}e}") for value in values])


def noisy(size, seed=0):
    random = np.random.default_rng(seed)
    return lambda values: values + random.normal(0, size * np.nanstd(values), len(values))


def survey(rows=8000, seed=0):
    """No fine numbers: an id, an age, five answers on one scale, and a few codes."""
    random = np.random.default_rng(seed)
    answers = random.choice([1, 2, 3, 4, 5], (5, rows), p=[0.1, 0.2, 0.3, 0.25, 0.15])
    answers[0, random.random(rows) < 0.03] = -9
    columns = {
        "respondent_id": random.permutation(rows) + 100_000,
        "age": np.clip(random.normal(45, 15, rows), 18, 90).astype(int),
        "region": random.integers(1, 9, rows),
        "zip": random.integers(10_000, 99_999, rows),
        "year": random.integers(2019, 2025, rows),
        "gender": random.choice(["female", "male", "other"], rows, p=[0.5, 0.48, 0.02]),
    }
    return pa.table(columns | {f"q{at}": own for at, own in enumerate(answers, 1)})


def events(rows=8000, seed=0):
    """A log in order of time, with a count that may be null and a duration."""
    random = np.random.default_rng(seed)
    seconds = 1_700_000_000 + random.integers(0, 9, rows).cumsum()
    return pa.table(
        {
            "event_id": np.arange(rows) + 10**6,
            "at": pa.array(1000 * seconds, pa.timestamp("ms")),
            "user": [f"u{n}" for n in random.integers(rows // 8, size=rows)],
            "kind": random.choice(["view", "click", "add, to cart", 'say "hi"'], rows),
            "items": pa.array(random.poisson(4, rows), pa.int16(), mask=random.random(rows) < 0.02),
            "duration_ms": random.gamma(3, 60, rows).astype(np.int32) + 1,
        }
    )


def contacts(rows=8000, seed=0):
    """Text alone."""
    random = np.random.default_rng(seed)
    names = random.choice(["Ada", "Bo", "Chidi", "Dagný", "Émile", "Farah"], rows)
    return pa.table(
        {
            "name": [f"{name} {chr(65 + row % 26)}." for row, name in enumerate(names)],
            "email": [f"{n.lower()}.{row:x}@example.com" for row, n in enumerate(names)],
            "city": random.choice(["Oslo", "Lima", "Pune", "Washington, DC"], rows),
        }
    )


def rows_plan(source, seed=0, **options):
    """A plan of the rows scheme whose salt is the same in every run."""
    plan = tw.fit(source, scheme="rows", **options)
    return scheme_of(plan).repeatable(plan, key_number(-1 - seed))
