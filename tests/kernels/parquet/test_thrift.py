import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.thrift import empty_structs, integers, structs_at
from tabwm_kernels.parquet.thrift import I64, LIST, MAX_DEPTH, STRUCT


def struct(content):
    return structs_at(np.frombuffer(content, np.uint8), np.zeros(1, np.int64))


def test_encoding_follows_the_compact_protocol():
    edited = empty_structs(1).edit(1, integers(np.array([-3]))).edit(40, integers(np.array([300])))
    assert edited.encoded() == b"\x16\x05" + b"\x06\x50\xd8\x04" + b"\x00"


@given(st.dictionaries(st.integers(1, 400), st.integers(-(2**63), 2**63 - 1), max_size=8))
def test_fields_read_back_in_any_order_of_writing(fields):
    tree = empty_structs(1)
    for number, value in fields.items():
        tree = tree.edit(number, integers(np.array([value])))
    assert {number: tree.field(number, I64).numbers[0] for number in fields} == fields


def test_unknown_fields_survive_an_edit():
    a_map, a_double, a_uuid = b"\x1b\x01\x85\x01k\x02", b"\x17" + bytes(8), b"\x1d" + bytes(16)
    bools = b"\x11\x19\x21\x01\x02"
    rest = a_map + a_double + a_uuid + bools + b"\x00"
    assert struct(b"\x16\x02" + rest).edit(1, integers(np.array([64]))).encoded() == (
        b"\x16\x80\x01" + rest
    )


@given(st.binary(max_size=60))
def test_any_bytes_are_read_within_bounds_or_refused(content):
    try:
        tree = struct(content)
        items = tree.field(1, LIST).items(STRUCT)
    except DamagedError:
        return
    assert tree.ends[0] <= len(content)
    assert (items.ends <= tree.ends[0]).all()


@pytest.mark.parametrize(
    "content",
    [
        b"\x18\xff\xff\xff\xff\x0f",
        b"\x19\xfc\xff\xff\xff\xff\x07\x00",
        b"\x16" + b"\x80" * 11,
        b"\x1e\x00",
    ],
    ids=["long binary", "long list", "long integer", "unknown kind"],
)
def test_lengths_are_checked(content):
    with pytest.raises(DamagedError, match="damaged"):
        struct(content)


def test_nesting_is_limited():
    assert struct(b"\x1c" * (MAX_DEPTH - 1) + bytes(MAX_DEPTH)).ends[0] == 2 * MAX_DEPTH - 1
    with pytest.raises(DamagedError, match=f"limit of {MAX_DEPTH}"):
        struct(b"\x1c" * 100_000 + bytes(100_001))


@pytest.mark.parametrize("kind", [STRUCT, LIST])
def test_a_hollowed_struct_keeps_its_other_fields_and_can_be_filled_again(kind):
    inner = empty_structs(3).edit(1, integers(np.array([1, 2**40, 3])))
    inner = inner.grouped(np.array([2, 0, 1])) if kind == LIST else inner
    whole = empty_structs(3).edit(1, integers(np.array([4, 5, 6]))).edit(2, inner)
    whole = whole.edit(30, integers(np.array([7, 2**50, 9])))
    hollow = whole.hollowed(whole.field(2, kind))
    assert hollow.field(30, I64).numbers.tolist() == [7, 2**50, 9]
    emptied = hollow.field(2, kind)
    assert (emptied.ends - emptied.starts).tolist() == [1, 1, 1]
    filled = hollow.edit(2, whole.field(2, kind))
    assert [*map(filled.encoded, range(3))] == [*map(whole.encoded, range(3))]
