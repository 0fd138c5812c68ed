import gzip
import json
from pathlib import Path

import pytest

import tabwm_fast as tw
from tabwm_fast.formats.opening import readonly_format_of
from tests.support import key_number, orders, tabwm, tabwm_process

KEY = key_number(0)
PLAIN = orders(300).select(["id", "region", "price"])
FRAMES = {True: tw.embed(PLAIN, KEY).to_pandas(), False: PLAIN.to_pandas()}


def records(frame):
    return frame.to_dict("records")


def lines(values, end="\n"):
    return "".join(json.dumps(value) + end for value in values)


SHAPES = {
    **{
        orient: (lambda frame, orient=orient: frame.to_json(orient=orient), place)
        for orient, place in {
            "records": (),
            "columns": (),
            "index": (),
            "split": ("data",),
            "table": ("data",),
        }.items()
    },
    "lines": (lambda frame: lines(records(frame)), ()),
    "lines with commas": (lambda frame: lines(records(frame), ",\r\n"), ()),
    "remarks": (lambda frame: "// Orders\n# all\n" + lines(records(frame), " // one\n"), ()),
    "fenced": (lambda frame: f"```json\n{frame.to_json()}\n```\n", ()),
    "pages": (lambda frame: lines([records(frame[:150]), records(frame[150:])]), ()),
    "indented": (lambda frame: json.dumps(records(frame), indent=2), ()),
    "wrapped": (
        lambda frame: json.dumps({"ok": 1, "result": {"n": 2.5, "rows": records(frame)}}),
        ("result.rows",),
    ),
    "wrapped pages": (
        lambda frame: lines({"page": n, "items": records(frame[n::3])} for n in range(3)),
        ("items",),
    ),
    "nested": (lambda frame: json.dumps([{"order": row} for row in records(frame)]), ()),
    "children": (
        lambda frame: json.dumps([{"items": records(frame[n::5])} for n in range(5)]),
        ("items",),
    ),
    "lists of columns": (lambda frame: json.dumps(frame.to_dict("list")), ("[]",)),
    "a header and rows": (lambda f: json.dumps([[*f.columns], *f.to_numpy().tolist()]), ()),
    "text": (lambda frame: frame.astype(str).to_json(orient="records"), ()),
    "ragged": (
        lambda f: lines([{"price": "n/a"}, {"id": 10**400}, {"\ud800": 1}, {}, *records(f)]),
        (),
    ),
}


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape(here, shape, is_long, monkeypatch):
    if is_long:  # As if no value but a record fitted in the text at hand.
        monkeypatch.setattr("tabwm_fast.formats.readonly.json._AHEAD", 450)
        monkeypatch.setattr("tabwm_fast.formats.readonly.json._CHUNK_BYTES", 97)
    save, places = SHAPES[shape]
    for is_marked, frame in FRAMES.items():
        Path("leak").write_text(save(frame))
        result = tw.detect("leak", KEY)
        assert (result.detected, result.places) == (is_marked, places * is_marked)
        assert not is_marked or max(column.cells for column in result.columns) == 300


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("north", "nörd").encode("cp1252"),
        lambda text: gzip.compress(b"\n " + text.encode()),
    ],
    ids=range(5),
)
def test_as_it_is_saved(here, encode):
    Path("leak.csv").write_bytes(encode(FRAMES[True].to_json(orient="records")))
    assert tw.detect("leak.csv", KEY).columns == tw.detect(FRAMES[True], KEY).columns


@pytest.mark.slow
def test_a_pipe_and_a_folder(here, key):
    frame = tw.embed(PLAIN, key).to_pandas()
    piped = frame.to_json(orient="records").encode()
    assert tabwm_process("detect", "-", "--key", "owner.key", input=piped).returncode == 0
    Path("out").mkdir()
    for part in range(30):
        Path(f"out/part-{part:02}.json").write_text(lines(records(frame[part::30])))
    assert tw.detect("out", key).places == ("part-00.json and 29 more like it",)
    assert tw.detect(tw.tally("out"), key).detected


def test_what_comes_before_a_fault_is_searched(here):
    for is_marked, frame in FRAMES.items():
        Path("leak.json").write_text(frame.to_json(orient="records")[:-100])
        if is_marked:
            assert "cannot read all of leak.json" in tw.detect("leak.json", KEY).warnings[0]
        else:
            with pytest.raises(tw.TabwmError, match=r"its JSON is (damaged|cut short)"):
                tw.detect("leak.json", KEY)


@pytest.mark.parametrize("depth", [70, 100_000])
@pytest.mark.parametrize(("opening", "closing"), [("[[", "]]"), ('{"a":', "}"), ('[{"a":', "}]")])
def test_the_limit_on_nesting(here, opening, closing, depth):
    Path("deep").write_text(opening * depth + "1.5" + closing * depth)
    tabwm("detect", "deep", "--key", "owner.key").assert_refused("limit of 64 levels")


@pytest.mark.slow
def test_the_limits_on_size(here, monkeypatch):
    Path("wide").write_text(json.dumps([{f"c{n}": 1.5 for n in range(50_001)}]))
    tabwm("detect", "wide", "--key", "owner.key").assert_refused("limit of 50,000 columns")
    monkeypatch.setattr("tabwm_fast.formats.readonly.json._MOST_HELD", 8 << 20)
    Path("long").write_text(json.dumps({"a": "x" * (9 << 20)}))
    tabwm("detect", "long", "--key", "owner.key").assert_refused("limit of 8 MiB")
    Path("records").write_text(json.dumps({"a": [{"b": "x" * 9000, "c": 1.5}] * 2000}))
    assert tabwm("detect", "records", "--key", "owner.key").status == 1


@pytest.mark.parametrize(
    "head", [b"[id],[price]\n1,2.5\n", b"[0, 5),2.5\n", b"[1],2.5\n", b'{"a": 1},2.5\n', b"{x},y\n"]
)
def test_csv_is_not_taken_for_json(head):
    assert readonly_format_of(head) is readonly_format_of(b'# {"a": 1}\n' + head) is None
