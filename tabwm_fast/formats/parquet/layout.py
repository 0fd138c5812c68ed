"""Where each chunk and page lies in the files that are being written."""

import numpy as np

from tabwm_fast.formats.parquet import written
from tabwm_fast.formats.parquet.schema import MAGIC
from tabwm_kernels.jit import Array, Ints
from tabwm_kernels.parquet import pages as page


class Layout:
    """Made from the table of all the blocks written, in order. Every chunk has at least one."""

    def __init__(self, blocks: Ints, files: Ints) -> None:
        """`files` has the file of each chunk."""
        chunk, kind = blocks[written.CHUNK], blocks[written.KIND]
        edges = np.searchsorted(chunk, np.arange(len(files) + 1))

        def running(row: int) -> Ints:
            return np.append(0, np.cumsum(blocks[row]))

        before, rows = running(written.SIZE), running(written.ROWS)
        offsets = len(MAGIC) + before[:-1] - before[edges[files.searchsorted(files)]][chunk]
        self.start, self.size = offsets[edges[:-1]], np.diff(before[edges])
        self.uncompressed_size = np.diff(running(written.UNCOMPRESSED_SIZE)[edges])
        self.has_dictionary: Array = kind[edges[:-1]] == page.DICTIONARY

        # The data pages of the marked chunks.
        data = np.flatnonzero((kind == page.DATA_V1) | (kind == page.DATA_V2))
        self.first_data_page = self.start.copy()
        owners, firsts = np.unique(chunk[data], return_index=True)
        self.first_data_page[owners] = offsets[data[firsts]]
        data = data[blocks[written.ROWS, data] > 0]
        self.page_chunk, self.page_offset = chunk[data], offsets[data]
        self.page_size = blocks[written.SIZE, data]
        self.page_first_row = rows[data] - rows[edges[chunk[data]]]
