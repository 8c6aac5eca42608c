"""The edges whose removal splits a component."""

import numpy as np

from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from .kernels.bridges import NO_PARENT, find_bridges
from .series import Resistors


class Bridges:
    """The bridges of an undirected graph, by the user's ids.

    Every spanning tree holds them, and at q = 0 they change no other edge's resistance. A walk
    would take long to cross a light one, so trees are sampled without them.
    """

    def __init__(self, topology: Topology) -> None:
        size = topology.num_nodes
        parent, weight = np.full(size, NO_PARENT, np.uint32), np.zeros(size)
        order, cut = np.empty_like(parent), np.zeros(size, np.uint64)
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
