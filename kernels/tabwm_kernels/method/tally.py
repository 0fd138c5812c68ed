"""Detection's kernels: a histogram of the bins, and how well it agrees with each of many keys."""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, Ints, reads, writes
from tabwm_kernels.intrinsics import BLOCK, count_ones, prefer_wide_vectors, stack_block
from tabwm_kernels.jit import helper, kernel, unsigned
from tabwm_kernels.method.kinds import ITEM_SIZES, fetch_ahead, load_block
from tabwm_kernels.method.rule import position_of, slot_of


@helper
def _are_all_equal(slots: Array) -> bool:
    differences = np.uint32(0)
    for i in range(BLOCK):
        differences = np.uint32(differences | (slots[i] ^ slots[0]))
    return bool(differences == 0)


@kernel(uses=reads("uint32"), counts=writes("int32", 2))
def tally_serial(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    origins: Floats,
    widths: Floats,
    counts: Array,
) -> None:
    """Add the cells to one row of `counts` per grid. A row's last entry is scrap."""
    prefer_wide_vectors()
    values, slots = stack_block(np.float64), stack_block(np.uint32)
    item_size, bins = ITEM_SIZES[kind], counts.shape[1] - 1
    for start in range(0, len(raw) // item_size, BLOCK):
        size = load_block(raw, validity, first_bit, kind, unit, start, values)
        for grid in range(len(widths)):
            origin, width, own = origins[grid], widths[grid], counts[grid]
            for i in range(BLOCK):
                index = np.floor(position_of(values[i], origin, width))
                slots[i] = slot_of(values[i], index, bins, 0.0)
            if len(uses):
                for i in range(size):
                    own[slots[i]] += uses[start + i]
                continue
            # In a sorted column, such as an id, each addition would wait for the one before it.
            if slots[0] == slots[BLOCK - 1] and _are_all_equal(slots):
                own[slots[0]] += BLOCK
                continue
            for group in range(BLOCK // 8):
                fetch_ahead(raw, item_size, start + 8 * group)
                for i in range(8):
                    own[slots[unsigned(8 * group + i)]] += 1


@kernel(
    green=reads("uint64", 3),
    leaning=reads("uint64", 2),
    towards=reads("uint64", 2),
    out=writes("int64", 2),
)
def count_agreement(
    green: Array, leaning: Array, towards: Array, names: Ints, tallies: Ints, out: Ints
) -> None:
    """Set `out[k, i]` to the bits of `leaning[t]` where `towards[t]` equals `green[k, n]`.

    Here `n = names[i]` and `t = tallies[i]`.
    """
    for key in range(len(green)):
        for i in range(len(names)):
            name, tally = np.uint64(names[i]), np.uint64(tallies[i])
            total = 0
            for word in range(green.shape[2]):
                same = ~(green[key, name, word] ^ towards[tally, word])
                total += count_ones(same & leaning[tally, word])
            out[key, i] = total
