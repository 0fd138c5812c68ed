"""Count, for many keys at once, the pairs of bins that lean towards green."""

import numpy as np
from numba import types

from tabwm_kernels.jit import INT, INTS_IN, Array, Ints, kernel, reads, writes
from tabwm_kernels.machine import count_ones

WORDS = reads(types.uint64, 2)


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
