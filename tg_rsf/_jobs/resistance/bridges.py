"""Find the bridges of an undirected graph: the edges that lie on no cycle.

Every spanning tree holds them, and at q = 0 they change no other edge's resistance. A walk would
take long to cross a light one, so trees are sampled without them.
"""

import numpy as np

from ..._problem.topology import Topology
from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.hashing import scramble
from ..._runtime.jit import inlined, kernel
from .series import Resistors

_NO_PARENT = 0xFFFFFFFF


class Bridges:
    """A graph's bridges, by the user's ids."""

    def __init__(self, topology: Topology) -> None:
        size = topology.num_nodes
        parent = np.full(size, _NO_PARENT, np.uint32)
        weight = np.zeros(size)
        order = np.empty_like(parent)
        cut = np.zeros(size, np.uint64)
        find_bridges(topology.matrix, order, parent, weight, cut)
        self._parent = topology.to_user_order(topology.order[parent])
        self._weight = topology.to_user_order(weight)

    def between(self, first: Array, second: Array) -> Array:
        """Return the weight of the bridge between each pair of nodes, or zero."""
        up, down = self._parent.take(first) == second, self._parent.take(second) == first
        return self._weight.take(np.where(up, first, second)) * (up | down)

    def remove_from(self, edges: Resistors) -> Resistors:
        others = self.between(edges.first, edges.second) == 0
        return Resistors(*(part[others] for part in edges))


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
        if parent[start] == _NO_PARENT:
            parent[start], order[tail] = start, start
            tail += 1
        while head < tail:
            node = order[head]
            head += 1
            for e in range(u64(indptr[node]), u64(indptr[node + 1])):
                other = indices[e]
                cut[node] ^= _hash(node, other)
                if parent[other] == _NO_PARENT:
                    parent[other], order[tail] = node, other
                    weight[other] = weights[e] if weights.size else 1.0
                    tail += 1
    for k in range(order.size - 1, -1, -1):
        node = order[k]
        if cut[node] != _hash(node, parent[node]):
            weight[node] = 0.0
        cut[parent[node]] ^= cut[node]
