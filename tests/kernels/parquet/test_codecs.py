"""Our Snappy decoder agrees with pyarrow's, on good bytes and bad."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tabwm_fast.formats.parquet.codecs import snappy_literal_header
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
