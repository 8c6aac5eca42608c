"""A node's k-th arrow, as a pure function of the forest's key, the node's id and k."""

import numpy as np

from ..._runtime.arrays import Array, i64, u32, u64
from ..._runtime.hashing import DRAW_STRIDE, NODE_STRIDE, scramble, to_unit_interval
from ..._runtime.jit import inlined

Walk = tuple[Array, Array, Array, Array, Array, Array]
"""Row starts, columns, the alias table's `keep` and `alias`, absorption probabilities, and ids.

A plain tuple, as numba is slower to dispatch on a named one, and each forest takes several calls.
"""


@inlined
def choose(walk: Walk, key: np.uint64, node: int, k: int) -> float:
    """Return -1 to stop, or else a uniform point along the node's row."""
    indptr, _, _, _, stop, ids = walk
    bits = scramble(key + u64(ids[node]) * NODE_STRIDE + u64(k) * DRAW_STRIDE)
    length = i64(indptr[u64(node) + u64(1)]) - i64(indptr[node])
    # The product's high bits stay uniform given that `bits` is above the stopping threshold.
    point = to_unit_interval(bits * NODE_STRIDE) * length
    return -1.0 if to_unit_interval(bits) < stop[node] else point


@inlined
def follow(walk: Walk, node: int, point: float) -> int:
    """Return the neighbour at the chosen point, or the node itself if it stops.

    Masks stand in for branches, which the processor could not predict. LLVM would turn a
    comparison or a shift by a constant back into a branch, so neither makes a mask here.
    """
    indptr, indices, keep, alias, _, _ = walk
    if indices.size == 0:
        return u32(node)
    slot, start = i64(point), i64(indptr[node])
    stops = slot >> (63 - (indices.size >> 62))
    e = u64((start + slot) & ~stops)
    if keep.size:
        slot += (alias[e] - slot) * min(i64(point - slot - keep[e] + 1.0), 1)
        e = u64((start + slot) & ~stops)
    return u32((i64(indices[e]) & ~stops) | (i64(node) & stops))
