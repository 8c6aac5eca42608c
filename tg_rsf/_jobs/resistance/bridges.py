"""The edges whose removal splits a component."""

import numpy as np

from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from .kernels.bridges import NO_PARENT, find_bridges


class Bridges:
    """Those of an undirected graph, by the user's ids.

    Every spanning tree holds them, and without a ground they change no other resistance. A walk
    would take long to cross a light one, so trees are best sampled without them.
    """

    def __init__(self, topology: Topology) -> None:
        size = topology.num_nodes
        parent, weight = np.full(size, NO_PARENT, np.uint32), np.zeros(size)
        order, cut = np.empty_like(parent), np.zeros(size, np.uint64)
        find_bridges(topology.matrix, order, parent, weight, cut)
        self._parent = topology.to_user_order(topology.order[parent])
        self._weight = topology.to_user_order(weight)

    def between(self, first: Array, second: Array) -> Array:
        """The weight of the bridge between each pair of nodes, or zero."""
        up, down = self._parent.take(first) == second, self._parent.take(second) == first
        return self._weight.take(np.where(up, first, second)) * (up | down)

    def remove_from(self, edges: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, second, weights = edges
        others = self.between(first, second) == 0
        return first[others], second[others], weights[others]
