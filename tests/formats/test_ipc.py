from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import orders, tabwm, tabwm_process

FORMS = {
    "file": (pa.ipc.new_file, pa.ipc.open_file),
    "stream": (pa.ipc.new_stream, pa.ipc.open_stream),
}
TABLE = orders().set_column(1, "region", orders()["region"].dictionary_encode())
TABLE = TABLE.replace_schema_metadata({"owner": "sales"})


def content(form, table, compression=None):
    options, sink = pa.ipc.IpcWriteOptions(compression=compression), pa.BufferOutputStream()
    with FORMS[form][0](sink, table.schema, options=options) as writer:
        for batch in table.to_batches(800):
            writer.write_batch(batch, custom_metadata={"rows": str(len(batch))})
    return sink.getvalue().to_pybytes()


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
@pytest.mark.parametrize("form", FORMS)
def test_the_output_has_the_inputs_form_batches_and_codec(here, key, form, compression):
    Path("in.arrow").write_bytes(content(form, TABLE, compression))
    tw.embed_file("in.arrow", "out.arrow", key)
    expected = tw.embed(TABLE, key)
    assert FORMS[form][1]("out.arrow").read_all().equals(expected, check_metadata=True)
    assert Path("out.arrow").stat().st_size == len(content(form, expected, compression))
    assert tw.detect("out.arrow", key).detected


def test_a_file_that_polars_wrote(here, key):
    (frame := pl.from_arrow(TABLE)).write_ipc("in.feather", compression="zstd")
    tw.embed_file("in.feather", "out.feather", key)
    assert pl.read_ipc("out.feather").equals(tw.embed(frame, key))


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("form", [*FORMS, "Parquet"])
def test_pipes(here, key, form):
    pq.write_table(TABLE, "in.parquet")
    piped = content(form, TABLE) if form in FORMS else Path("in.parquet").read_bytes()
    done = tabwm_process("embed", "-", "-", "--key", "owner.key", input=piped)
    output = pa.BufferReader(done.stdout)
    found = FORMS[form][1](output).read_all() if form in FORMS else pq.read_table(output)
    assert found.equals(tw.embed(TABLE, key))
    assert (
        tabwm_process("detect", "/dev/stdin", "--key", "owner.key", input=done.stdout).returncode
        == 0
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_cut_file_is_an_error(here, form):
    Path("in.arrow").write_bytes(content(form, TABLE)[:-5000])
    tabwm("detect", "in.arrow", "--key", "owner.key").assert_refused("cannot read in.arrow")


@pytest.mark.parametrize("has_deltas", [False, True])
def test_a_stream_has_dictionaries_that_grow_only_if_its_source_had(here, key, has_deltas):
    options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=has_deltas)
    batches = [
        pa.record_batch(
            {"shop": pa.array(shops * 200).dictionary_encode(), "x": TABLE["price"].chunk(0)[:400]}
        )
        for shops in (["a", "a"], ["a", "b"])
    ]
    with pa.ipc.new_stream("in", batches[0].schema, options=options) as writer:
        for batch in batches:
            writer.write_batch(batch)
    tw.embed_file("in", "out", key)
    with pa.ipc.open_stream("out") as reader:
        assert reader.read_all()["shop"].to_pylist() == ["a"] * 400 + ["a", "b"] * 200
        assert reader.stats.num_dictionary_deltas == has_deltas


@pytest.mark.parametrize("form", ["ipc", "ipc_stream", "parquet"])
def test_polars_integers_of_128_bits_block_nothing(here, key, form):
    frame = pl.from_arrow(TABLE).with_columns(
        signed=pl.Series([None, *(-(2**126) - i for i in range(2999))], dtype=pl.Int128),
        unsigned=pl.Series([2**127 + i for i in range(3000)], dtype=pl.UInt128),
    )
    getattr(frame, f"write_{form}")("in", compression="zstd")
    plan = tw.embed_file("in", "out", key).plan
    marked = getattr(pl, f"read_{form}")("out")
    assert (marked.schema, marked.equals(tw.embed(frame, key, plan))) == (frame.schema, True)
    assert tw.detect("out", key).detected
    assert tabwm("verify", "in", "out").status == 0
