"""Alias tables, which draw a weighted neighbour in constant time."""

import numpy as np

from ..._runtime.arrays import Array, Csr, i64
from ..._runtime.jit import allocating_kernel


@allocating_kernel
def build_alias_tables(matrix: Csr, degree: Array, keep: Array, alias: Array) -> None:
    """Vose's method: slot s of a row stands with probability `keep`, or else yields to `alias`."""
    indptr, _, weights = matrix
    longest = 0
    for i in range(degree.size):
        longest = max(longest, i64(indptr[i + 1] - indptr[i]))
    share = np.empty(longest, np.float64)
    # Slots below their fair share stack up from the front, the others from the back.
    slots = np.empty(longest, np.int64)
    for i in range(degree.size):
        start = i64(indptr[i])
        length = i64(indptr[i + 1]) - start
        low, high = 0, length
        for s in range(length):
            share[s] = weights[start + s] * length / degree[i]
            keep[start + s], alias[start + s] = 1.0, s
            if share[s] < 1.0:
                slots[low] = s
                low += 1
            else:
                high -= 1
                slots[high] = s
        while low > 0 and high < length:
            poor, rich = slots[low - 1], slots[high]
            keep[start + poor], alias[start + poor] = share[poor], rich
            share[rich] -= 1.0 - share[poor]
            if share[rich] < 1.0:
                slots[low - 1] = rich
                high += 1
            else:
                low -= 1
