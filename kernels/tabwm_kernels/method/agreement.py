"""Count, for many keys at once, the pairs of bins that lean towards green."""

import numpy as np
from numba import types

from tabwm_kernels.jit import INT, INTS_IN, Array, Ints, helper, kernel, reads, writes

WORDS = reads(types.uint64, 2)


@helper
def count_ones(word: np.uint64) -> int:
    # LLVM knows this pattern and emits the CPU's own instruction.
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    twos = np.uint64(0x3333333333333333)
    word = (word & twos) + ((word >> np.uint64(2)) & twos)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))


@kernel(reads(types.uint64, 3), WORDS, WORDS, INTS_IN, INTS_IN, writes(INT, 2))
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
