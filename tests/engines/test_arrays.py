"""NumPy and Arrow: who may write to whose memory."""

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw

VALUES = np.random.default_rng(0).normal(size=(500, 4))
LAYOUTS = {
    "C": np.copy,
    "Fortran": np.asfortranarray,
    "strided": lambda values: np.repeat(values, 2, axis=0)[::2],
    "big-endian": lambda values: values.astype(">f8"),
    "unaligned": lambda values: np.frombuffer(
        bytearray(b"\0" + values.tobytes()), offset=1
    ).reshape(values.shape),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_values_and_is_written_only_in_place(key, layout):
    array, expected = LAYOUTS[layout](VALUES), tw.embed(VALUES, key)
    marked = tw.embed(array, key)
    assert marked.dtype == array.dtype
    np.testing.assert_array_equal(marked, expected)
    np.testing.assert_array_equal(array, VALUES)
    assert tw.embed(array, key, inplace=True) is array
    np.testing.assert_array_equal(array, expected)
    assert tw.detect(array, key).detected


def test_one_dimension_is_the_first_column(key):
    np.testing.assert_array_equal(tw.embed(VALUES[:, 0], key), tw.embed(VALUES, key)[:, 0])


def test_masked_cells_stay(key):
    marked = tw.embed(np.ma.array(VALUES, mask=VALUES > 1), key)
    np.testing.assert_array_equal(marked.mask, VALUES > 1)
    np.testing.assert_array_equal(marked.data[VALUES > 1], VALUES[VALUES > 1])
    assert tw.detect(marked, key).detected


@pytest.mark.parametrize(
    "array", [np.ones((2, 2, 2)), np.array(1.5), np.array(["a", "b"]), np.arange(99)]
)
def test_arrays_that_cannot_be_marked(key, array):
    with pytest.raises(tw.TabwmError, match=r"dimensions|nothing can be marked"):
        tw.embed(array, key)


def test_a_read_only_array_is_an_error_in_place_only(key):
    (array := VALUES.copy()).flags.writeable = False
    assert tw.detect(tw.embed(array, key), key).detected
    with pytest.raises(tw.TabwmError, match="read-only"):
        tw.embed(array, key, inplace=True)


def test_arrow_in_place_writes_the_slice_and_nothing_around_it(key):
    values = VALUES[:, 0].copy()
    batch = pa.record_batch(
        {"x": pa.Array.from_buffers(pa.float64(), 500, [None, pa.py_buffer(values)])}
    )
    expected = tw.embed(batch.slice(100, 300), key)["x"].to_numpy()
    tw.embed(batch.slice(100, 300), key, inplace=True)
    np.testing.assert_array_equal(values, [*VALUES[:100, 0], *expected, *VALUES[400:, 0]])


def test_arrow_in_place_refuses_before_it_writes_anything(key):
    free = pa.array(VALUES[:, 0].tolist())
    frozen = pa.Array.from_buffers(pa.float64(), 500, [None, pa.py_buffer(VALUES[:, 1].tobytes())])
    with pytest.raises(tw.TabwmError, match="'b' is read-only"):
        tw.embed(pa.table({"a": free, "b": frozen}), key, inplace=True)
    with pytest.raises(tw.TabwmError, match="share memory"):
        tw.embed(pa.table({"a": free, "b": free}), key, inplace=True)
    assert free.to_pylist() == VALUES[:, 0].tolist()
