import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import key_number, orders, outside, real_table, tabwm


def test_it_shows_what_survives_and_what_does_not(here):
    arguments = ["stress", outside("tables/magic.csv"), "--key", "owner.key", "-m", "1000,4"]
    fine, coarse = tabwm(*arguments, "--json").json["levels"]
    for level in (fine, coarse):
        assert 0 < level["rms_move"] < level["largest_move"] <= 1 / level["m"]
    lost = [
        {o["attack"] for o in level["outcomes"] if not o["survived"]} for level in (fine, coarse)
    ]
    assert {"standardise", "multiply by 2.54", "noise of 0.05 sigma on all cells"} <= lost[0]
    assert not lost[0] & {"none", "keep 200 rows", "cast to float32", "dilute to 10% of rows"}
    assert "noise of 0.05 sigma on all cells" not in lost[1]


def test_failures_are_shown_plainly(here):
    pq.write_table(orders().select(["price"]), "in.parquet")
    shown = tabwm("stress", "in.parquet", "--key", "owner.key", "-m", "1000", "-m", "100000").out
    assert "LOST / LOST" in next(line for line in shown.splitlines() if "standardise" in line)
    assert "At m = 100000, embed would refuse" in shown


@pytest.mark.parametrize("number", range(5))
def test_magic_at_m_4_survives_noise_on_every_cell(number):
    table, key, random = (
        real_table("magic").drop_columns("class"),
        key_number(number),
        np.random.default_rng(number),
    )
    marked = tw.embed(table, key, plan := tw.fit(table, m=4))
    noisy = {
        n: marked[n].to_numpy() + random.normal(0, 0.05 * np.std(table[n].to_numpy()), len(table))
        for n in table.column_names
    }
    assert tw.detect(pa.table(noisy), key, plan).log10_p < -6
