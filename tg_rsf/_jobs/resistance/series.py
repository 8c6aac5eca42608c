"""Reduce a network of resistors by the rules for edges in series and in parallel."""

from typing import NamedTuple

import numpy as np

from ..._problem.topology import Topology, from_edges
from ..._runtime.arrays import Array
from .kernels import series as kernels


class Resistors(NamedTuple):
    """Undirected edges, each listed once with its lower end first."""

    first: Array
    second: Array
    weights: Array


def undirected_edges(topology: Topology) -> Resistors:
    """Return the graph's edges in the user's ids."""
    source, target, weights = topology.entries()
    once = source > target
    return Resistors(target[once], source[once], weights[once])


class SeriesReduction:
    """Eliminates nodes with one or two neighbours, unless `pinned`, which changes no resistance.

    Paths, trees, rings and ladders, on which random walks are slowest, vanish altogether. Edges are
    numbered as `undirected_edges` lists them, and nodes by the user's ids.

    Attributes:
        core: What remains. Its node k is the user's `nodes[k]`.
        first, second, weights: Its edges, between its own rows.
    """

    def __init__(self, edges: Resistors, pinned: Array) -> None:
        self._count = count = edges.weights.size
        room = count + pinned.size
        self._ends, self._weights = np.empty((room, 2), np.uint32), np.empty(room)
        self._ends[:count, 0], self._ends[:count, 1], self._weights[:count] = edges
        self._table = np.zeros(1 << (3 * room // 2).bit_length(), np.uint32)
        steps, shares = np.empty((pinned.size, 3), np.int64), np.empty(pinned.size)
        alive = np.zeros(room, bool)
        self._total, done = kernels.reduce_network(
            self._table, self._ends, self._weights, count, pinned, alive, steps, shares
        )
        self._steps, self._shares, self._alive = steps[:done], shares[:done], np.flatnonzero(alive)
        ends, self.weights = self._ends[self._alive], self._weights[self._alive]
        remains = pinned.copy()
        remains[ends] = True
        self.nodes, self._place = np.flatnonzero(remains), np.cumsum(remains, dtype=np.uint32) - 1
        first, second = self._place[ends[:, 0]], self._place[ends[:, 1]]
        self.core = from_edges(first, second, self.weights, self.nodes.size, False)[0]
        self.first, self.second = self.core.rank[first], self.core.rank[second]

    def rows_of(self, pinned_nodes: Array) -> Array:
        return self.core.rank[self._place[pinned_nodes]]

    def find(self, first: Array, second: Array) -> Array:
        """Return the number of the graph's edge between each pair of nodes, or -1."""
        found = np.empty(first.size, np.int64)
        kernels.find_edges(self._table, self._ends, first, second, found)
        found[found >= self._count] = -1
        return found

    def extend_resistances(self, value: Array, stderr: Array) -> tuple[Array, Array]:
        """Return all edges' resistances and standard errors, given those of the core's edges."""
        source, offset, gain = np.full(self._total, -1), np.zeros(self._total), np.ones(self._total)
        source[self._alive] = np.arange(self._alive.size)
        kernels.back_substitute(self._steps, self._weights, source, offset, gain)
        value, stderr = (gain * np.append(part, 0.0)[source] for part in (value, stderr))
        return (offset + value)[: self._count], stderr[: self._count]

    def extend_tree(self, in_tree: Array, random: np.random.Generator) -> Array:
        """Extend a spanning forest of the core to the graph, by the law that weights give it."""
        chosen, draws = np.zeros(self._total, bool), random.random((2, self._shares.size))
        chosen[self._alive] = in_tree
        kernels.extend_tree(self._steps, self._shares, self._weights, draws, chosen)
        return chosen[: self._count]
