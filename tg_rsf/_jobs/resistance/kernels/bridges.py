"""Find the edges that lie on no cycle."""

import numpy as np

from ...._runtime.arrays import Array, Csr, u64
from ...._runtime.hashing import scramble
from ...._runtime.jit import inlined, kernel

NO_PARENT = 0xFFFFFFFF


@inlined
def _hash(a: int, b: int) -> np.uint64:
    return scramble(u64(min(a, b)) << u64(32) | u64(max(a, b)))


@kernel
def find_bridges(matrix: Csr, order: Array, parent: Array, weight: Array, cut: Array) -> None:
    """Grow a spanning forest, and leave each node the `weight` to its parent if that is a bridge.

    `cut` is the XOR of the hashes of the edges at a subtree's nodes, in which inner edges cancel.
    If only the edge to the parent remains, nothing else leaves the subtree.
    """
    indptr, indices, weights = matrix
    head = tail = 0
    for start in range(order.size):
        if parent[start] == NO_PARENT:
            parent[start], order[tail] = start, start
            tail += 1
        while head < tail:
            node = order[head]
            head += 1
            for e in range(u64(indptr[node]), u64(indptr[node + 1])):
                other = indices[e]
                cut[node] ^= _hash(node, other)
                if parent[other] == NO_PARENT:
                    parent[other], order[tail] = node, other
                    weight[other] = weights[e] if weights.size else 1.0
                    tail += 1
    for k in range(order.size - 1, -1, -1):
        node = order[k]
        if cut[node] != _hash(node, parent[node]):
            weight[node] = 0.0
        cut[parent[node]] ^= cut[node]
