"""Which nodes a set of nodes influences. All arrays are in the user's order."""

import numpy as np

from .._runtime.arrays import Array
from .kernels.ordering import spread_breadth_first
from .topology import Topology


def nearest_source(topology: Topology, is_source: Array) -> tuple[Array, int]:
    """The source fewest edges upstream of each node, or -1; and the most edges that this takes."""
    sources = np.flatnonzero(is_source[topology.order])
    indptr, indices, _ = topology.transposed
    found, queue = np.full(topology.num_nodes, -1), np.empty(topology.num_nodes, np.uint32)
    found[sources], queue[: sources.size] = topology.order[sources], sources
    hops = spread_breadth_first(indptr, indices, queue, sources.size, found)
    return topology.to_user_order(found), hops


def reached(topology: Topology, is_source: Array) -> Array:
    """Whether a path leads to each node from a source."""
    if topology.directed:
        return nearest_source(topology, is_source)[0] >= 0
    has_source = np.zeros(topology.num_components, bool)
    has_source[topology.component[is_source[topology.order]]] = True
    return topology.to_user_order(has_source[topology.component])
