"""A detection or a trace from Python writes the report that the command would."""

import copy
import gc
import hashlib
import html
import os
import pickle
import re
import shlex
import weakref
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import orders, tabwm


@pytest.fixture(autouse=True)
def files(here, key):
    pq.write_table(orders(500), "in.parquet")
    tw.release("in.parquet", "leak.parquet", key, ["globex"], ledger="ledger/")


def saved(result):
    result.save_report("report.html")
    return Path("report.html").read_text("utf-8")


def without_how_to_repeat(page):
    return re.sub(r"<h2>How to repeat it.*?</section>", "", page, flags=re.DOTALL)


def test_the_page_is_the_commands(key):
    page = saved(tw.trace("leak.parquet", key, ledger="ledger/"))
    tabwm(
        "trace", "leak.parquet", "--key", "owner.key", "--ledger", "ledger/", "--report", "r.html"
    )
    assert "mark of <bdi>globex" in page
    assert without_how_to_repeat(page) == without_how_to_repeat(Path("r.html").read_text("utf-8"))


def test_its_command_repeats_the_search(key):
    (plan := tw.fit("in.parquet")).save("PLAN")
    tw.embed_file("in.parquet", "-odd name.parquet", key, plan)
    found = tw.detect("-odd name.parquet", key, plan, 1e-9, original="in.parquet", on="id")
    page = saved(found)
    for path in ("-odd name.parquet", "in.parquet", "PLAN"):
        assert hashlib.sha256(Path(path).read_bytes()).hexdigest() in page
    key.save("KEYFILE")
    _, verb, *words = shlex.split(html.unescape(re.search(r"class=command>(.*?)<", page)[1]))
    assert tabwm(verb, "--json", *words).json["log10_p"] == found.log10_p


@pytest.mark.parametrize("form", [lambda table: table, pa.Table.to_reader, tw.tally])
def test_a_table_in_memory_has_no_hash_and_the_page_says_so(key, form):
    page = saved(tw.detect(form(tw.embed(orders(500), key)), key))
    assert "The watermark was found" in page
    assert "has no hash" in page
    assert "class=command>" not in page


def test_a_detection_keeps_neither_the_table_nor_the_key(key):
    frame = orders(500).to_pandas()
    found, alive = tw.detect(frame, key, original=frame, on="id"), weakref.ref(frame)
    del frame
    gc.collect()
    assert alive() is None
    assert "500 rows" in saved(found)
    for other in (pickle.loads(pickle.dumps(found)), copy.copy(found), tw.Detection(**vars(found))):
        assert other == found
        with pytest.raises(tw.TabwmError, match="the one that detect returned"):
            other.save_report("other.html")


def test_a_file_that_was_replaced_is_not_hashed_in_its_place(key):
    traced = tw.trace("leak.parquet", key, ["globex"])
    os.replace("in.parquet", "leak.parquet")
    with pytest.raises(tw.TabwmError, match=r"leak\.parquet changed"):
        traced.save_report("report.html")
    assert not os.path.exists("report.html")


def test_nor_may_a_file_have_left_the_folder(key):
    os.mkdir("folder")
    for name in ("in.parquet", "leak.parquet"):
        os.rename(name, f"folder/{name}")
    traced = tw.trace("folder", key, ["globex"])
    assert "folder/leak.parquet" in saved(traced)
    os.remove("folder/leak.parquet")
    with pytest.raises(tw.TabwmError, match=r"leak\.parquet was removed"):
        traced.save_report("report.html")


def test_it_replaces_no_other_kind_of_file(key):
    with pytest.raises(tw.TabwmError, match=r"owner\.key"):
        tw.detect("in.parquet", key).save_report("owner.key")
    assert tw.Key.load("owner.key") == key
