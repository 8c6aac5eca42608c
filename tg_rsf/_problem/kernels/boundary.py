"""Interpolation, where each column may have known nodes of its own.

`state[c, i]` says what node i is in column c of the mask.
"""

import numpy as np

from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.jit import allocating_kernel

STRANDED, KNOWN, FREE = 0, 1, 2


@allocating_kernel
def free_reached(outflow: Csr, state: Array) -> None:
    """Turn the stranded nodes that a path from a known one leads to into free ones."""
    indptr, indices, _ = outflow
    queue = np.empty(state.shape[1] + 1, np.uint32)
    for column in state:
        head, tail = u64(0), u64(0)
        for i in range(column.size):
            queue[tail] = i
            tail += u64(column[i] == KNOWN)
        while head < tail:
            node = u64(queue[head])
            head += u64(1)
            for e in range(u64(indptr[node]), u64(indptr[node + u64(1)])):
                other = indices[e]
                is_new = u64(column[other] == STRANDED)
                column[other] += is_new * u64(FREE)
                queue[tail] = other
                tail += is_new
