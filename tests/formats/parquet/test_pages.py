"""Finding a chunk's pages by their headers, and using their values where they were read."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import Pages, data_rows, list_pages
from tabwm_fast.formats.parquet.tasks import find_pages
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import locate
from tabwm_kernels.parquet import pages as page
from tests.counting import Counting
from tests.formats.parquet.checks import assert_marked_copy

random = np.random.default_rng(0)
FLOATS = random.normal(size=100_000)
# Each has the values of one column, and the rows in a page.
CHUNKS = {
    "one page": (FLOATS[:100], 100),
    "large pages": (FLOATS, 10_000),
    "hundreds of small pages": (FLOATS, 100),
    "headers with long statistics": ([f"{n:04}" * 500 for n in range(400)], 20),
}


def write(path, values, rows, **options):
    table = pa.table({"x": values})
    pq.write_table(table, path, data_page_size=1, write_batch_size=rows, **options)


def opened(path, is_local):
    store = Counting(path.parent).filesystem
    file = InputFile(locate(path) if is_local else locate(path.name, store))
    assert (file.descriptor is not None) == is_local
    return file, Footer(file)


def read_whole(file, footer):
    content = file.read(0, file.size)
    return content, list_pages(content, footer.start, footer.start + footer.size)


@pytest.mark.parametrize("is_local", [True, False])
@pytest.mark.parametrize("has_dictionary", [True, False])
@pytest.mark.parametrize("chunk", CHUNKS)
def test_headers_alone_give_the_table_of_the_whole_chunk(tmp_path, chunk, has_dictionary, is_local):
    values, rows = CHUNKS[chunk]
    write(path := tmp_path / "in", values, rows, use_dictionary=has_dictionary)
    file, footer = opened(path, is_local)
    expected = read_whole(file, footer)[1][: page.HEADER_FIELDS]
    assert np.array_equal(find_pages(file, footer, 0), expected)
    first = find_pages(file, footer, 0, wanted_rows=rows)
    assert np.array_equal(first, expected[:, : 1 + has_dictionary])
    assert data_rows(first).sum() == rows


@pytest.mark.parametrize("is_local", [True, False])
def test_a_damaged_header_among_sound_ones_is_an_error(tmp_path, is_local):
    write(path := tmp_path / "in", FLOATS, 10_000, use_dictionary=False)
    content, table = read_whole(*opened(path, True))
    content[table[page.START, 5] : table[page.BODY, 5]] = 0xFF
    path.write_bytes(content)
    with pytest.raises(DamagedError, match="page header is damaged"):
        find_pages(*opened(path, is_local), 0)


@pytest.mark.parametrize("rows", [100, 10_000, 100_000])
def test_a_snappy_page_that_did_not_shrink_takes_no_more_memory(tmp_path, key, rows):
    write(source := tmp_path / "in", FLOATS, rows, use_dictionary=False, compression="snappy")
    file, footer = opened(source, True)
    content, table = read_whole(file, footer)
    pages = Pages(content, table, footer.codec)
    assert pages.data is content
    ends, sizes = table[page.CONTENT] + table[page.SIZE], 8 * table[page.ROWS]
    values = b"".join(content[end - size : end] for end, size in zip(ends, sizes, strict=True))
    assert values == FLOATS.tobytes()
    report = tw.embed_file(source, tmp_path / "out", key)
    assert assert_marked_copy(source, tmp_path / "out", key, report.plan) == 3


@pytest.mark.parametrize("values", [FLOATS, FLOATS.astype("f4"), (100 + FLOATS).round(4)])
def test_a_zstandard_file_keeps_its_size(tmp_path, key, values):
    source, output = tmp_path / "in", tmp_path / "out"
    write(source, values, 50_000, use_dictionary=False, compression="zstd", compression_level=3)
    report = tw.embed_file(source, output, key)
    assert assert_marked_copy(source, output, key, report.plan) == 3
    assert output.stat().st_size < 1.01 * source.stat().st_size
