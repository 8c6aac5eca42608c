"""Sums over the trees of a few forests at once. `slots[f, i]` is node i's row in `sums`."""

import numpy as np

from ..._runtime.arrays import Array, Panel, u64
from ..._runtime.jit import kernel
from ..._runtime.lanes import load, store, zeros

MOST_FORESTS = 4
"""How many forests `spread_trees` takes at once."""


@kernel
def sum_trees(
    source: Panel, weight: Array, slots: Array, scale: Array, factor: float, sums: Panel
) -> None:
    """Set each tree's row to `factor * scale[tree]` times its weighted sum of `source`."""
    for tree in range(scale.size):
        store(sums[tree], zeros(sums))
    for i in range(slots.size):
        row = sums[slots[i]]
        store(row, load(row) + load(source[i]) * weight[i])
    for tree in range(scale.size):
        store(sums[tree], load(sums[tree]) * (scale[tree] * factor))


@kernel
def spread_trees(
    target: Panel,
    source: Panel,
    gain: float,
    slots: Array,
    sums: Panel,
    stride: np.uint64,
    start: int,
    stop: int,
) -> None:
    """Set `target` to `gain * source` plus each node's trees. Forests are `stride` rows apart."""
    count = slots.shape[0]
    for i in range(u64(start), u64(stop)):
        # Spelt out, as a loop this short costs more than its body.
        total = load(source[i]) * gain + load(sums[slots[0, i]])
        if count > 1:
            total = total + load(sums[stride + slots[1, i]])
        if count > 2:
            total = total + load(sums[stride * u64(2) + slots[2, i]])
        if count > 3:
            total = total + load(sums[stride * u64(3) + slots[3, i]])
        store(target[i], total)
