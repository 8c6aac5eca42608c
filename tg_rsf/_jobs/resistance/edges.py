"""List an undirected graph's edges, look them up by their ends, and find the bridges among them.

A bridge lies on no cycle, so every spanning tree holds it, and at q = 0 it changes no other edge's
resistance. A walk would take long to cross a light one, so trees are sampled without them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._problem.topology import Topology
from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.hashing import scramble
from ..._runtime.jit import inlined, kernel

_NO_PARENT = 0xFFFFFFFF


class Resistors(NamedTuple):
    """Undirected edges, each listed once."""

    first: Array
    second: Array
    weights: Array

    def select(self, mask: Array) -> "Resistors":
        return Resistors(*(part[mask] for part in self))


def undirected_edges(topology: Topology) -> Resistors:
    """Return the graph's edges in the user's ids, each with its lower end first."""
    source, target, weights = topology.entries()
    return Resistors(target, source, weights).select(source > target)


def find_edges(edges: Resistors, columns: tuple[Array, Array], num_nodes: int) -> Array:
    """Return each column's place among the `undirected_edges`, or -1."""
    if not columns[0].size:
        return np.empty(0, np.intp)
    numbers = np.arange(1, edges.weights.size + 1)
    table = csr_array((numbers, (edges.first, edges.second)), shape=(num_nodes, num_nodes))
    return table[np.minimum(*columns), np.maximum(*columns)] - 1


def mark_bridges(topology: Topology, edges: Resistors) -> Array:
    """Return whether each of the graph's edges is a bridge."""
    parent = np.full(topology.num_nodes, _NO_PARENT, np.uint32)
    find_bridges(topology.matrix, np.empty_like(parent), parent, np.zeros(parent.size, np.uint64))
    parent = topology.to_user_order(topology.order[parent])
    return (parent.take(edges.first) == edges.second) | (parent.take(edges.second) == edges.first)


@inlined
def _hash(a: int, b: int) -> np.uint64:
    return scramble(u64(min(a, b)) << u64(32) | u64(max(a, b)))


@kernel
def find_bridges(matrix: Csr, order: Array, parent: Array, cut: Array) -> None:
    """Grow a spanning forest, and make a node its own `parent` unless a bridge leads to that.

    `cut` is the XOR of the hashes of the edges at a subtree's nodes, in which inner edges cancel.
    If only the edge to the parent remains, nothing else leaves the subtree.
    """
    indptr, indices, _ = matrix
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
                    tail += 1
    for k in range(order.size - 1, -1, -1):
        node = order[k]
        is_bridge = cut[node] == _hash(node, parent[node])
        cut[parent[node]] ^= cut[node]
        if not is_bridge:
            parent[node] = node
