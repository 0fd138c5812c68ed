"""The direct path: PLAIN and dictionary pages hand their values straight to the kernels.

A new value depends only on the old one. So a dictionary is marked like any other run of values.
"""

from collections.abc import Mapping
from itertools import chain, pairwise

import numpy as np

from tabwm_fast.formats.parquet.decoded import Band, Decoded, edges_of
from tabwm_fast.formats.parquet.dictionaries import Dictionaries, Users, merge_equal_entries
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import rows_of
from tabwm_fast.formats.parquet.statistics import extremes_of
from tabwm_fast.formats.parquet.stored import stored_from_cells
from tabwm_fast.formats.parquet.tasks import Pieces
from tabwm_fast.formats.parquet.written import COPIED, Written
from tabwm_fast.schemes.bins.marking import Counts, Rule, mark_runs
from tabwm_fast.storage.input import Ranges, Stretch
from tabwm_kernels.jit import Array, Bytes
from tabwm_kernels.parquet import pages as page


def _watch(decoded: Decoded, band: Band, rules: Mapping[int, Rule]) -> None:
    """Each file's cells are watched alone, since each may be in a unit of its own."""
    footer, leaves = decoded.footer, decoded.leaf[band.pages]
    firsts = edges_of(footer.file[decoded.chunk[band.pages]] * footer.width + leaves)
    edges = np.append(0, band.counts.cumsum())[firsts].tolist()
    for number, (start, stop) in zip(leaves[firsts[:-1]].tolist(), pairwise(edges), strict=True):
        if stop > start and (rule := rules[number]).watch:
            rule.watch.see(rule.planned, band.runs.cells.part(start, stop))


def _mark(decoded: Decoded, rules: Mapping[int, Rule], written: Written) -> None:
    """Mark the values and put them back in their pages. Notes the counts and extremes."""
    merging, counts = [], np.zeros((decoded.footer.width, 3), np.int64)
    for band in decoded.bands():
        leaves, cells, edges, rows = band.runs
        # Formats differ in how many places a null takes up, so a leaf counts only its values.
        is_nested = decoded.footer.leaves[leaves[0]].is_nested
        counts[leaves, 0] += decoded.values_in(band) if is_nested else rows
        if not len(band.stored):
            continue
        own = [rules[number] for number in leaves]
        if own[0].watch:
            _watch(decoded, band, rules)
        counts[leaves, 1:] += mark_runs(own, cells, edges)
        stored_from_cells(cells, decoded.footer.leaves[leaves[0]], band.stored)
        found = extremes_of(cells, band.counts, decoded.chunk[band.pages])
        written.extremes.append((leaves[0], found))
        if len(cells.uses) and any(rule.may_merge_values for rule in own):
            merging.append(band)
    seen = np.unique(decoded.leaf)
    for number, total in rows_of(seen, counts[seen]):
        written.counts[rules[number].planned.name] = Counts(*total)
    decoded.put_back()
    for band in merging:
        _merge_entries(decoded, band)


def _merge_entries(decoded: Decoded, entries: Band) -> None:
    """It depends on the entries alone, so tasks that share a dictionary agree."""
    size = decoded.footer.leaves[entries.runs.leaves[0]].stored_size
    users, indices = decoded.users_of(entries)
    places = decoded.dictionary[users], decoded.starts[users], decoded.counts[users]
    merge_equal_entries(
        decoded.pages,
        Dictionaries(entries.pages, entries.stored, entries.counts, size),
        Users(users, *places, indices),
    )


def _read(file: Ranges, pieces: Pieces) -> tuple[Bytes, Pieces]:
    data, places = file.read_ranges(pieces.start, pieces.size)
    return data, pieces._replace(start=places)


def decode(file: Ranges, footer: Footer, pieces: Pieces, expands: bool) -> Decoded:
    return Decoded(footer, *_read(file, pieces), expands)


def _copied_blocks(pieces: Pieces) -> Array:
    sizes = pieces.size
    return np.stack([pieces.chunk, sizes, sizes, 0 * sizes, np.full_like(sizes, COPIED)])


def copy(file: Ranges, pieces: Pieces, is_shared: bool) -> Written:
    """For one copy, these bytes are not read until their place in the output is known."""
    stretch = Stretch(file, pieces.start, pieces.size)
    buffers = list(stretch.buffers()) if is_shared else [stretch]
    return Written(len(stretch), buffers, _copied_blocks(pieces))


class Rewriting:
    """Reads the pieces, and decodes those of `marked` chunks. The others will be copied."""

    def __init__(
        self, file: Ranges, footer: Footer, pieces: Pieces, marked: Array, is_shared: bool
    ) -> None:
        self._data, self._pieces = _read(file, pieces)
        self._is_marked, self._is_shared = marked[pieces.chunk], is_shared
        own = self._pieces.take(self._is_marked)
        self._decoded = Decoded(footer, self._data, own, expands=False)

    def __call__(self, rules: Mapping[int, Rule]) -> Written:
        pieces, is_marked = self._pieces, self._is_marked
        decoded = self._decoded.fork() if self._is_shared else self._decoded
        copied = np.flatnonzero(~is_marked)
        starts, sizes, content = pieces.start[copied], pieces.size[copied], self._data.data
        buffers = [[content[a:b]] for a, b in rows_of(starts, starts + sizes)]
        written = Written(bytes_read=int(pieces.size[pieces.borrows_dictionary :].sum()))
        _mark(decoded, rules, written)
        table = decoded.pages.table
        changed = decoded.holds_values & (decoded.counts > 0)
        codec = decoded.pages.codecs_as_framed(decoded.footer.codec[decoded.chunk])
        bodies, *page_sizes = decoded.pages.encode(changed, codec)
        buffers += bodies
        page_blocks = np.stack([decoded.chunk, *page_sizes, decoded.table_rows, table[page.TYPE]])
        blocks = np.hstack([_copied_blocks(pieces.take(copied)), page_blocks])
        owners = np.append(copied, np.flatnonzero(is_marked)[table[page.PIECE]])
        order = np.argsort(owners, kind="stable")
        order = order[owners[order] >= pieces.borrows_dictionary]
        written.buffers = list(chain.from_iterable(map(buffers.__getitem__, order.tolist())))
        written.blocks = blocks[:, order]
        return written
