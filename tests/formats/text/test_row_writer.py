"""CSV under a marker that needs whole rows: each byte stays that the mark does not need."""

import csv
import io
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.text import encoding
from tests.support import rows_plan, tabwm

ROWS = 1200
random = np.random.default_rng(0)
LABELS = random.choice(["plain", "Mixed Case", "a, b", 'say "hi"', "two\nlines", "café"], ROWS)
COUNTS = random.integers(1990, 2010, ROWS)
MOMENTS = [
    datetime(2024, 2, 28, 23, 59) + timedelta(minutes=int(m))
    for m in random.integers(3, size=ROWS) + 1440 * random.integers(4, size=ROWS)
]


def text_of(rows, **dialect):
    csv.writer(out := io.StringIO(), **dialect).writerows(rows)
    return out.getvalue()


def rows_of(text, **dialect):
    return list(csv.reader(io.StringIO(text, newline=""), **dialect))


DIALECTS = {
    "minimal quotes": ({}, "utf-8"),
    "all quoted, with a BOM": ({"quoting": csv.QUOTE_ALL, "lineterminator": "\n"}, "utf-8-sig"),
    "tabs, in UTF-16": ({"delimiter": "\t"}, "utf-16"),
    "an unnamed code page": ({"delimiter": ";"}, "cp1252"),
}


@pytest.mark.sweep(quick=6)
@pytest.mark.parametrize(
    "options", [{"columns": ["label", "count", "at"]}, {"drop_rows": True}], ids=["cells", "rows"]
)
@pytest.mark.parametrize("name", DIALECTS)
def test_the_copy_is_what_the_same_writer_would_write(here, key, monkeypatch, name, options):
    dialect, code_page = DIALECTS[name]
    cells = zip(range(ROWS), LABELS, COUNTS, MOMENTS, strict=True)
    rows = [
        [f'"{n}" x', label, f"${count:,}.00", f"{at:%Y-%m-%dT%H:%MZ}"]
        for n, label, count, at in cells
    ]
    (here / "in.csv").write_bytes(
        text_of([["id", "label", "count", "at"], *rows], **dialect).encode(code_page)
    )
    plan = rows_plan("in.csv", anchors=["id"], rate=0.3, **options)
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 20_000)
    tw.embed_file("in.csv", "out.csv", key, plan)
    text = (here / "out.csv").read_bytes().decode(code_page)
    header, *marked = rows_of(text, **dialect)
    assert (
        text_of([header, *marked], **dialect).encode(code_page) == (here / "out.csv").read_bytes()
    )
    assert 0.25 * ROWS < ROWS - sum(row in rows for row in marked) < 0.35 * ROWS
    for _, label, count, at in marked:
        assert label in LABELS
        assert re.fullmatch(r"\$\d,\d{3}\.00", count)
        assert f"{datetime.fromisoformat(at):%Y-%m-%dT%H:%MZ}" == at
    assert all(column.green_share == 1 for column in tw.detect("out.csv", key, plan).columns)
    plan.save("plan.json")
    assert tabwm("verify", "in.csv", "out.csv", "--plan", "plan.json").status == 0


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_only_rows_of_data_are_dropped(here, key, ending):
    lines = ["# made by a logger", "id,count", *(f"{n},{n % 7}" for n in range(300))]
    lines[100:100] = ["", "# a pause"]
    (here / "in.csv").write_bytes(ending.join(lines).encode())
    for seed in range(4):  # The first row and the last are each dropped under some salt.
        plan = rows_plan("in.csv", seed, drop_rows=True, rate=0.5, anchors=["id"])
        report = tw.embed_file("in.csv", "out.csv", key, plan, force=True)
        kept = (here / "out.csv").read_bytes().decode().removesuffix(ending).split(ending)
        assert kept == [line for line in lines if line in kept or not line[:1].isdigit()]
        assert 100 < len(lines) - len(kept) == report.rows_dropped


@pytest.mark.parametrize(
    "form",
    [
        "{:%Y-%m-%d}",
        "{:%Y-%m-%d %H:%M:%S}",
        "{:%Y-%m-%dT%H:%M:%S}.250+02:00",
        " {:%Y-%m-%d %H:%M:%S.%f} UTC",
    ],
)
def test_times_keep_their_spelling(here, key, form):
    moments = [datetime(1999, 12, 1) + timedelta(seconds=s) for s in random.uniform(0, 9e6, ROWS)]
    lines = [f"{n},{form.format(moment)}" for n, moment in enumerate(moments)]
    (here / "in.csv").write_text("\n".join(["id,at", *lines]))
    plan = rows_plan("in.csv", columns=["at"], anchors=["id"], rate=0.2)
    tw.embed_file("in.csv", "out.csv", key, plan)
    marked = (here / "out.csv").read_text().splitlines()[1:]
    assert [re.sub(r"\d", "0", line) for line in marked] == [
        re.sub(r"\d", "0", line) for line in lines
    ]
    assert tw.detect("out.csv", key, plan).columns[0].green_share == 1
