"""Pop one block's part of the cycles that run through several blocks of a split graph."""

import numpy as np

from ..._runtime.arrays import Array
from ..._runtime.jit import kernel
from ..._sampling.kernels.arrows import Walk, choose, follow


@kernel
def pop_stretches(
    walk: Walk, key: np.uint64, arrow: Array, pops: Array, entries: Array, num_own: int
) -> None:
    """Redraw each node on the way from each entry to the first node past the block's own."""
    for entry in entries:
        node = entry
        while node < num_own:
            onward = arrow[node]
            pops[node] += 1
            arrow[node] = follow(walk, node, choose(walk, key, node, pops[node]))
            node = onward
