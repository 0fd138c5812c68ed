"""The direct path: PLAIN and dictionary pages hand their values straight to the kernels.

A new value depends only on the old one. So a dictionary is marked like any other run of values.
"""

from collections.abc import Mapping
from itertools import chain

import numpy as np

from tabwm_fast.formats.parquet.decoded import ENTRIES, INDICES, PLAIN, Decoded
from tabwm_fast.formats.parquet.dictionaries import Dictionaries, Users, merge_equal_entries
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import data_rows
from tabwm_fast.formats.parquet.statistics import extremes_of
from tabwm_fast.formats.parquet.stored import stored_from_cells
from tabwm_fast.formats.parquet.tasks import Pieces
from tabwm_fast.formats.parquet.written import COPIED, Written
from tabwm_fast.marking.rules import Counts, Rule
from tabwm_fast.storage.input import Ranges, Stretch
from tabwm_kernels.jit import Array, Bytes, Ints
from tabwm_kernels.parquet import pages as page


def _cuts(decoded: Decoded, pages: Ints) -> list[int]:
    """Where a new file starts among the values of these pages."""
    if decoded.footer.file_count == 1:
        return []
    is_first = np.diff(decoded.footer.file[decoded.chunk[pages]]) > 0
    cuts: list[int] = decoded.counts[pages].cumsum()[:-1][is_first].tolist()
    return cuts


def _mark(decoded: Decoded, rules: Mapping[int, Rule], written: Written) -> None:
    """Mark the values and put them back in their pages. Notes the counts and extremes."""
    for column, number in enumerate(decoded.leaves):
        rule, leaf = rules[number], decoded.footer.leaves[number]
        counts = Counts(decoded.section(column, PLAIN, INDICES).rows)
        for (pages, stored, _, _), cells in decoded.runs(column):
            counts = counts.plus(Counts(0, *rule.apply(cells, 1, _cuts(decoded, pages))))
            stored_from_cells(cells, leaf, stored)
            found = extremes_of(cells, decoded.counts[pages], decoded.chunk[pages])
            written.extremes.append((number, found))
        written.counts[rule.planned.name] = counts
    decoded.put_back()
    for column, number in enumerate(decoded.leaves):
        if rules[number].may_merge_values:
            _merge_entries(decoded, column)


def _merge_entries(decoded: Decoded, column: int) -> None:
    """It depends on the entries alone, so tasks that share a dictionary agree."""
    entries, indices = decoded.section(column, ENTRIES), decoded.section(column, INDICES)
    if not len(entries.pages):
        return
    size, counts = decoded.footer.leaves[decoded.leaves[column]].stored_size, decoded.counts
    users = indices.pages[counts[indices.pages] > 0]
    places = decoded.dictionary[users], decoded.starts[users], counts[users]
    merge_equal_entries(
        decoded.pages,
        Dictionaries(entries.pages, entries.stored, counts[entries.pages], size),
        Users(users, *places, decoded.indices[indices.span]),
    )


def _read(file: Ranges, pieces: Pieces) -> tuple[Bytes, Pieces]:
    data, places = file.read_ranges(pieces.start, pieces.size)
    return data, pieces._replace(start=places)


def decode(file: Ranges, footer: Footer, pieces: Pieces, expands: bool) -> Decoded:
    return Decoded(footer, *_read(file, pieces), expands)


def _copied_blocks(pieces: Pieces) -> Array:
    sizes = pieces.size
    return np.stack([pieces.chunk, sizes, sizes, 0 * sizes, np.full_like(sizes, COPIED)])


def copy(file: Ranges, pieces: Pieces) -> Written:
    """These bytes are not read until their place in the output is known."""
    stretch = Stretch(file, pieces.start, pieces.size)
    return Written(len(stretch), [stretch], _copied_blocks(pieces))


def rewrite(
    file: Ranges, footer: Footer, pieces: Pieces, marked: Array, rules: Mapping[int, Rule]
) -> Written:
    """Mark the pieces of `marked` chunks, and copy the others."""
    data, pieces = _read(file, pieces)
    is_marked = marked[pieces.chunk]
    copied = np.flatnonzero(~is_marked)
    starts, sizes, content = pieces.start[copied], pieces.size[copied], data.data
    buffers = [
        [content[a:b]] for a, b in zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
    ]
    written = Written(bytes_read=int(pieces.size[pieces.borrows_dictionary :].sum()))
    decoded = Decoded(footer, data, pieces.take(is_marked), expands=False)
    _mark(decoded, rules, written)
    table = decoded.pages.table
    changed = decoded.holds_values & (decoded.counts > 0)
    codec = decoded.pages.codecs_as_framed(footer.codec[decoded.chunk])
    bodies, *page_sizes = decoded.pages.encode(changed, codec)
    buffers += bodies
    page_blocks = np.stack([decoded.chunk, *page_sizes, data_rows(table), table[page.TYPE]])
    blocks = np.hstack([_copied_blocks(pieces.take(copied)), page_blocks])
    owners = np.append(copied, np.flatnonzero(is_marked)[table[page.PIECE]])
    order = np.argsort(owners, kind="stable")
    order = order[owners[order] >= pieces.borrows_dictionary]
    written.buffers = list(chain.from_iterable(map(buffers.__getitem__, order.tolist())))
    written.blocks = blocks[:, order]
    return written
