import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.audit.stress import AttackInput, attacks
from tests.support import key_number, orders, outside, real_table, tabwm


@pytest.mark.slow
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


@pytest.mark.slow
def test_failures_are_shown_plainly(here):
    pq.write_table(orders().select(["price"]), "in.parquet")
    shown = tabwm("stress", "in.parquet", "--key", "owner.key", "-m", "1000", "-m", "100000").out
    needed = dict(line.strip().rsplit(maxsplit=1) for line in shown.splitlines())
    assert (needed["shuffle the rows"], needed["standardise"]) == ("key", "rescaled")
    assert needed["noise of 0.2 sigma on all cells"] == "lost"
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


@pytest.mark.slow
def test_the_further_ways_are_tried_where_the_key_alone_fails(here):
    pq.write_table(orders(4000).select(["price", "score", "weight"]), "in.parquet")
    (level,) = tabwm("stress", "in.parquet", "--key", "owner.key", "-m", "50", "--json").json[
        "levels"
    ]
    ways = {
        o["attack"]: (o["survived"], o["survived_with_original"], o["survived_rescaled"])
        for o in level["outcomes"]
    }
    assert ways["shuffle the rows"] == ways["resample the rows"] == (True, None, None)
    assert ways["multiply by 2.54"] == (False, True, True)
    assert ways["z-scores to 2 decimals"] == (False, True, None)
    assert ways["noise of 0.2 sigma on all cells"] == (False, False, None)


def test_the_attacks_do_what_they_say():
    original = np.random.default_rng(0).normal(size=(5, 2000))
    trial = AttackInput(original, original + 100, np.random.default_rng(0))
    values = {attack.name: attack.values(trial) for attack in attacks()}
    rows = {attack.name: attack.rows(trial) for attack in attacks()}
    assert np.count_nonzero((values["replace two columns"] < 50).all(axis=1)) == 2
    # Five standard errors of 10,000 draws.
    assert np.mean(values["replace 10% of cells"] < 50) == pytest.approx(0.1, abs=0.015)
    for column in values["reduce to ten quantiles"]:
        assert np.unique(column, return_counts=True)[1].tolist() == [200] * 10
    assert len(set(rows["delete 10% of rows"])) == 1800
    assert sorted(rows["shuffle the rows"]) == list(range(2000)) != list(rows["shuffle the rows"])
    assert len(set(rows["resample the rows"])) < len(rows["resample the rows"]) == 2000
