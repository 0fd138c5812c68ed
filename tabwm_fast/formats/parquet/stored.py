"""Values as Parquet stores them, to and from cells. Only fixed-length decimals differ."""

from tabwm_fast.formats.parquet.leaves import Leaf
from tabwm_fast.storage.buffers import allocate
from tabwm_kernels.jit import Array, Bytes
from tabwm_kernels.method.cells import NO_NULLS, ONCE_EACH, Cells
from tabwm_kernels.parquet.decimals import narrow_big_endian, widen_big_endian


def cells_from_stored(stored: Bytes, leaf: Leaf, uses: Array = ONCE_EACH) -> Cells:
    raw = stored
    if leaf.is_big_endian:
        raw = allocate(len(stored) // leaf.stored_size * 16)
        widen_big_endian(stored, leaf.stored_size, raw)
    return Cells(raw, NO_NULLS, 0, leaf.number.kind, leaf.number.unit, uses)


def stored_from_cells(cells: Cells, leaf: Leaf, stored: Bytes) -> None:
    """Bring `stored` up to date with the cells that were made from it."""
    if leaf.is_big_endian:
        narrow_big_endian(cells.raw, leaf.stored_size, stored)


def stored_form(raw: Bytes, leaf: Leaf) -> Bytes:
    """The stored form of cells, one to a row."""
    if not leaf.is_big_endian:
        return raw.reshape(-1, leaf.stored_size)
    stored = allocate(len(raw) // 16 * leaf.stored_size)
    narrow_big_endian(raw, leaf.stored_size, stored)
    return stored.reshape(-1, leaf.stored_size)
