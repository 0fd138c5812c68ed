"""`plan` and `embed` say what happens to the table, and what they say is true."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import delicate, long_table, numbers, tabwm

TABLE = delicate()
EMBED = ("embed", "in.parquet", "out.parquet", "--key", "owner.key")
each_verb = pytest.mark.parametrize("command", [("plan", "in.parquet"), EMBED], ids=lambda c: c[0])


@pytest.fixture(autouse=True)
def source(here):
    pq.write_table(TABLE, "in.parquet")


def rows_of(outcome):
    return {words[0]: words[1:] for words in map(str.split, outcome.out.splitlines())}


@pytest.mark.parametrize("options", [(), ("-m", 50), ("--max-shift", "gdp=1e8")])
def test_the_stated_moves_bound_the_real_ones(options):
    planned, done = rows_of(tabwm("plan", "in.parquet", *options)), rows_of(tabwm(*EMBED, *options))
    before, after = vars(numbers(TABLE)), vars(numbers(pq.read_table("out.parquet")))
    for name in TABLE.column_names[2:]:
        assert planned[name][:2] == done[name][:2]
        moves, (most, share) = np.abs(after[name] - before[name]), done[name][:2]
        assert float(most) / 3 < np.nanmax(moves) <= float(most) * (1 + 1e-5)
        percent = np.inf if share == "any" else float(share.removesuffix("%"))
        assert 100 * np.nanmax(moves / np.abs(before[name])) <= percent
        assert options or percent <= 1


@each_verb
def test_what_moves_together_and_what_stays(command):
    lines = tabwm(*command).out.splitlines()
    for words in [
        ("move together", "'open', 'high', 'low', 'close'."),
        ("move together", "'forecast', 'ceiling'."),
        ("'people'", "whole numbers remain so"),
        ("created", "dates or times"),
        ("id", "ids or codes"),
    ]:
        assert any(all(word in line for word in words) for line in lines), words


@each_verb
def test_the_exclude_in_a_warning_keeps_the_identity(command):
    net, fee = np.round(np.random.default_rng(0).lognormal(5, 1, (2, 3000)), 2)
    columns = {"net pay": net, "fee": fee, "total": np.round(net + fee, 2), "gdp": TABLE["gdp"]}
    pq.write_table(pa.table(columns), "in.parquet")
    assert tabwm(*command).err.endswith("add --exclude 'net pay,fee,total'\n")
    assert not tabwm(*EMBED, "--force", "--exclude", "net pay,fee,total").err
    assert pq.read_table("out.parquet").drop_columns("gdp") == pa.table(columns).drop_columns("gdp")


@each_verb
def test_what_was_found_in_a_long_table(command):
    pq.write_table(long_table(), "in.parquet")
    lines = tabwm(*command).out.splitlines()
    for words in [
        ("'total'", "a series that rises within each 'currency'"),
        ("'depth'", "-9999", "a code"),
        ("'rate'", "many values are small", "0.1%"),
        ("'close', 'printed'", "float32"),
        ("agreement", "7 different values", "no evidence"),
    ]:
        assert any(all(word in line for word in words) for line in lines), words
