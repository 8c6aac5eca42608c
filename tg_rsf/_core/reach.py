"""Which nodes a set of nodes influences. All arrays are in the user's order."""

import numpy as np

from .._kernels.arrays import Array
from .._kernels.ordering import spread_breadth_first
from .adjacency import Adjacency


def nearest_source(adjacency: Adjacency, is_source: Array) -> tuple[Array, int]:
    """The source fewest edges upstream of each node, or -1; and the most edges that this takes."""
    sources = np.flatnonzero(is_source[adjacency.order])
    indptr, indices, _ = adjacency.operator(np.float64, transposed=True)
    found, queue = np.full(adjacency.num_nodes, -1), np.empty(adjacency.num_nodes, np.uint32)
    found[sources], queue[: sources.size] = adjacency.order[sources], sources
    hops = spread_breadth_first(indptr, indices, queue, sources.size, found)
    return adjacency.to_user_order(found), hops


def reached(adjacency: Adjacency, is_source: Array) -> Array:
    """Whether a path leads to each node from a source."""
    if adjacency.directed:
        return nearest_source(adjacency, is_source)[0] >= 0
    has_source = np.zeros(adjacency.num_components, bool)
    has_source[adjacency.component[is_source[adjacency.order]]] = True
    return adjacency.to_user_order(has_source[adjacency.component])
