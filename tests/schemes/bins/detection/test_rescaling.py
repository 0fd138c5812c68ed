"""After any x -> a * x + b, the key alone finds the mark."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import tabwm_fast as tw
from tests.support import bars, changed, key_number, orders, real_table, standardised, tabwm

KEY, random = key_number(0), np.random.default_rng(0)
COLUMNS = {
    "normal": random.normal(5, 2, 2000),
    "skewed": random.lognormal(3, 1.5, 2000),
    "cents": random.lognormal(4, 0.6, 2000).round(2),
    "float32": random.gamma(2, 3, 2000).astype(np.float32),
}


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    ("name", "m", "factor", "offset"),
    [
        ("normal", 1000, -2.54, 17.3),
        ("normal", 20, 1.0, 0.123),
        ("normal", 10_000, 3e-9, 0.0),
        ("skewed", 1000, 1.8, 32.0),
        ("cents", 1000, -1.0, 0.0),
        ("cents", 20, 7.77, -1e6),
        ("float32", 100, 1 / 3, 5.0),
    ],
)
def test_it_finds_the_factor_and_the_offset(name, m, factor, offset):
    plan = tw.fit(table := pa.table({name: COLUMNS[name]}), m=m)
    suspect, width = (
        changed(tw.embed(table, KEY, plan), lambda x: factor * x + offset),
        plan.columns[0].width,
    )
    (known,) = tw.detect(suspect, KEY, plan, rescaled=True).columns
    values = np.quantile(COLUMNS[name], [0.25, 0.75])
    errors = (known.factor - factor) * values + known.offset - offset
    assert np.abs(errors).max() < abs(factor) * width
    result = tw.detect(suspect, KEY, rescaled=True)
    (guessed,) = result.columns
    assert (result.way, guessed.is_guessed, known.is_guessed) == ("rescaled", True, False)
    assert guessed.width == pytest.approx(abs(factor) * width, 0.01)
    assert guessed.factor * factor > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["abalone", "california", "magic", "shoppers", "wilt"])
def test_2000_standardised_rows_of_a_real_table_are_traced(name):
    copy = tw.embed(table := real_table(name), KEY.for_recipient("77"))
    leak = changed(copy.take(np.random.default_rng(0).permutation(len(table))[:2000]), standardised)
    accused = tw.trace(leak, KEY, map(str, range(100)), rescaled=True)
    assert [(each.recipient, each.way) for each in accused] == [("77", "rescaled")]


@pytest.mark.slow
def test_300_rows_are_enough_for_one_key():
    marked = tw.embed(pa.table({"x": COLUMNS["normal"]}), KEY)[:300]
    assert tw.detect(changed(marked, lambda x: 3 - 0.7 * x), KEY, rescaled=True).log10_p < -30


def test_another_currency_rounded_to_cents():
    marked = tw.embed(pa.table({"price": (COLUMNS["cents"] * 3).round(2)}), KEY)
    result = tw.detect(changed(marked, lambda x: (1.0837 * x).round(2)), KEY, rescaled=True)
    assert result.columns[0].factor == pytest.approx(1.0837, 1e-4)


@pytest.mark.slow
def test_bound_renamed_respelled_and_text_columns():
    def found(table, plan=None):
        return tw.detect(table, KEY, plan, rescaled=True).columns[0].marked_as

    assert found(changed(tw.embed(bars(), KEY).select(["low"]), standardised)) == "low"
    for scheme in ("ladder", "paper"):
        plan = tw.fit(table := pa.table({"net_pay": COLUMNS["normal"]}), scheme=scheme)
        suspect = changed(tw.embed(table, KEY, plan), standardised)
        assert found(suspect.rename_columns(["z"]), plan) == "net_pay"
    suspect = changed(tw.embed(table, KEY), standardised)
    assert found(suspect.rename_columns(["NetPay"])) == "Net_Pay"
    assert found(suspect.cast(pa.schema([("net_pay", pa.string())]))) == "net_pay"


def test_the_command_suggests_it_and_reports_the_rescaling(here, key):
    marked = tw.embed(orders(), key.for_recipient("acme")).select(["score"])
    pyarrow.csv.write_csv(changed(marked, lambda x: -1.25 * x), "leak.csv")
    Path("names").write_text("acme\nglobex\n")
    for verb, who in (("detect", "--recipient acme"), ("trace", "--recipients names")):
        command = [verb, "leak.csv", "--key", "owner.key", *who.split()]
        missed = tabwm(*command)
        assert missed.status == 1
        assert all(flag in missed.out for flag in ("--rescaled", "--original", "--plan"))
        assert len(tabwm(*command, "--json").json["suggestions"]) == 3
        assert "-1.25 × marked" in tabwm(*command, "--rescaled", "--report", "page.html").out
        assert "--rescaled --alpha" in Path("page.html").read_text()
