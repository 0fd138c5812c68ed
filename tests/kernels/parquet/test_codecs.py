"""Our Snappy decoder and encoder agree with pyarrow's, on good bytes and bad."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tabwm_fast.formats.parquet.codecs import snappy_literal_header, snappy_of_integers
from tabwm_kernels.parquet import codecs, pages

SNAPPY, GUARD = pa.Codec("snappy"), 16
repetitive = st.lists(
    st.tuples(st.binary(min_size=1, max_size=20), st.integers(1, 30)), max_size=20
)
contents = repetitive.map(lambda runs: b"".join(text * times for text, times in runs))


def ours(packed, size):
    data = np.frombuffer(packed + b"\7" * (size + 2 * GUARD), np.uint8).copy()
    out, table = data[len(packed) :], np.zeros((pages.PAGE_FIELDS, 1), np.int64)
    fields = [pages.END, pages.SIZE, pages.CONTENT, pages.CODEC]
    table[fields, 0] = len(packed), size, len(packed) + GUARD, codecs.SNAPPY
    status = codecs.decompress_pages(data, table)
    assert (out[:GUARD] == 7).all()
    assert (out[-GUARD:] == 7).all()
    return None if status < 0 else data[table[pages.CONTENT, 0] :][:size].tobytes()


@given(contents)
def test_what_pyarrow_packs(content):
    packed = SNAPPY.compress(content, asbytes=True)
    assert ours(packed, len(content)) == content
    assert ours(packed, len(content) + 1) is None


@pytest.mark.parametrize("size", [1, 7, 8, 60, 61, 256, 257, 65_536, 300_000])
def test_long_literals(size):
    content = np.random.default_rng(size).bytes(size)
    literal = snappy_literal_header(size) + content
    assert ours(literal, size) == ours(SNAPPY.compress(content, asbytes=True), size) == content
    assert SNAPPY.decompress(literal, size, asbytes=True) == content


def test_a_copy_with_a_four_byte_offset():
    assert ours(b"\x07\x04ab\x13\x02\0\0\0", 7) == b"abababa"


@settings(max_examples=500)
@given(contents.filter(len), st.data())
def test_spoiled_bytes(content, data):
    packed = bytearray(SNAPPY.compress(content, asbytes=True))
    # Past the stated size, which pyarrow does not hold to ours.
    place = data.draw(st.integers(1 + (len(content) > 127), len(packed) - 1))
    packed[place : place + data.draw(st.integers(1, 2))] = data.draw(st.binary(max_size=2))
    try:
        expected = SNAPPY.decompress(bytes(packed), len(content), asbytes=True)
    except OSError:
        expected = None
    assert ours(bytes(packed), len(content)) == expected


def integers(kind, count):
    random = np.random.default_rng(count)
    return {
        "amounts": random.integers(10**5, 10**7, count),
        "signed": random.integers(-(10**6), 10**6, count),
        "ids": np.arange(count) + 5_000_000,
        "runs": random.integers(10**9, size=count // 9 + 1).repeat(9)[:count],
        "wide": random.integers(-(2**63), 2**63, count),
        "far apart": np.resize(random.integers(2**40, size=8192), count),
    }[kind]


KINDS = ["amounts", "signed", "ids", "runs", "wide", "far apart"]


@pytest.mark.parametrize("count", [0, 1, 2, 5, 300, 20_000])
@pytest.mark.parametrize("kind", KINDS)
def test_integers_after_levels_of_any_length(kind, count):
    for levels in (bytes(length) for length in range(count == 0, 10)):
        content = levels + integers(kind, count).tobytes()
        packed = snappy_of_integers(np.frombuffer(content, np.uint8), 2 * len(content) + 8)
        assert SNAPPY.decompress(packed.tobytes(), len(content), asbytes=True) == content
        assert ours(packed.tobytes(), len(content)) == content
        assert ours(SNAPPY.compress(content, asbytes=True), len(content)) == content


@pytest.mark.parametrize("kind", KINDS)
def test_the_encoder_for_integers_gives_up_past_its_limit(kind):
    content = integers(kind, 20_000).view(np.uint8)
    length = len(snappy_of_integers(content, 2 * len(content)))
    assert len(snappy_of_integers(content, length)) == length
    assert snappy_of_integers(content, length - 1) is None
    if kind in ("amounts", "ids"):
        assert length < 1.02 * len(SNAPPY.compress(content))


@settings(max_examples=500)
@given(st.sampled_from(KINDS[:4]), st.data())
def test_spoiled_short_elements(kind, data):
    packed = bytearray(SNAPPY.compress(content := integers(kind, 40).tobytes(), asbytes=True))
    packed[data.draw(st.integers(2, len(packed) - 1))] = data.draw(st.integers(0, 255))
    try:
        expected = SNAPPY.decompress(bytes(packed), len(content), asbytes=True)
    except OSError:
        expected = None
    assert ours(bytes(packed), len(content)) == expected
