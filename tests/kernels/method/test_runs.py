"""Cells that lie in several stretches of a buffer behave as the same cells side by side."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tabwm_fast.formats.parquet.statistics import extremes_of
from tabwm_kernels.method import kinds
from tabwm_kernels.method.cells import DTYPES, ONCE_EACH, CellRuns

LENGTHS = st.lists(st.integers(1, 70), min_size=1, max_size=6)


def scattered(values, lengths, kind=kinds.FLOAT64, uses=ONCE_EACH):
    """Runs of these values, with three other bytes before each, so that few are aligned."""
    edges = np.cumsum([0, *lengths])
    content = b"".join(b"gap" + run.tobytes() for run in np.split(values, edges[1:-1]))
    starts = edges[:-1] * values.itemsize + 3 * np.arange(1, len(edges))
    return CellRuns(np.frombuffer(content, np.uint8).copy(), starts, edges, kind, 1.0, uses)


@given(LENGTHS, st.data())
def test_any_part_reads_and_writes_only_its_own_cells(lengths, data):
    values = np.arange(sum(lengths), dtype=float)
    start = data.draw(st.integers(0, len(values) - 1))
    stop = data.draw(st.integers(start + 1, len(values) + 5))
    part = (runs := scattered(values, lengths)).part(start, stop)
    assert part.floats(0, part.length).tolist() == values[start:stop].tolist()
    assert runs.floats_at(np.array([start, 0])).tolist() == [start, 0]
    (cells := part.joined()).items[:] = values[start:stop] = -1
    part.put_back(cells)
    assert runs.raw.tobytes() == scattered(values, lengths).raw.tobytes()


def exact_numbers(items):
    if items.dtype.names:
        return [(high << 64) + low for low, high in items.tolist()]
    return items.tolist()


@pytest.mark.parametrize("has_unused", [False, True])
@pytest.mark.parametrize("kind", range(len(DTYPES)))
def test_extremes_are_exact_and_leave_out_nan_and_unused_entries(kind, has_unused):
    random, lengths = np.random.default_rng(kind), [300, 9, 64, 33, 1000]
    values = np.frombuffer(random.bytes(sum(lengths) * DTYPES[kind].itemsize), DTYPES[kind]).copy()
    if values.dtype.kind == "f":
        values[[0, 5, 301, 320]] = np.nan, np.inf, -np.nan, -np.inf
    if kind == kinds.INT128:
        values["high"] %= 3  # So that the low words decide.
    uses = random.integers(4, size=len(values), dtype=np.uint32) if has_unused else ONCE_EACH
    runs = scattered(values, lengths, kind, uses)
    _, smallest, largest = extremes_of(runs, np.arange(len(lengths)))
    expected = []
    for run in np.split(np.arange(len(values)), runs.edges[1:-1]):
        used = exact_numbers(values[run[uses[run] > 0] if has_unused else run])
        numbers = [value for value in used if value == value]
        expected.append((min(numbers), max(numbers)))
    assert list(zip(exact_numbers(smallest), exact_numbers(largest), strict=True)) == expected


def test_a_run_of_nan_gives_nan_and_an_unused_run_gives_nothing():
    uses = np.array([1, 1, 0, 0, 1], np.uint32)
    runs = scattered(np.array([np.nan, np.nan, 1, 2, 3]), [2, 2, 1], uses=uses)
    chunks, smallest, largest = extremes_of(runs, np.array([10, 11, 12]))
    assert chunks.tolist() == [10, 12]
    np.testing.assert_array_equal([smallest, largest], [[np.nan, 3]] * 2)
