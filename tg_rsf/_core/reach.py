"""Which nodes a set of nodes influences. All arrays are in the user's order."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from .._kernels.arrays import Array
from .adjacency import Adjacency


def nearest_source(adjacency: Adjacency, is_source: Array) -> Array:
    """The source that is fewest edges upstream of each node, or -1."""
    sources = np.flatnonzero(is_source[adjacency.order])
    if not sources.size:
        return np.full(adjacency.num_nodes, -1)
    indptr, indices, _ = adjacency.operator(np.float64, transposed=True)
    shape = adjacency.num_nodes, adjacency.num_nodes
    flow = csr_array((np.ones(indices.size), indices, indptr), shape=shape)
    _, _, found = dijkstra(flow, indices=sources, min_only=True, return_predecessors=True)
    ids = adjacency.order.astype(np.int64)
    return adjacency.to_user_order(np.where(found >= 0, ids[np.maximum(found, 0)], -1))


def reached(adjacency: Adjacency, is_source: Array) -> Array:
    """Whether a path leads to each node from a source."""
    if adjacency.directed:
        return nearest_source(adjacency, is_source) >= 0
    has_source = np.zeros(adjacency.num_components, bool)
    has_source[adjacency.component[is_source[adjacency.order]]] = True
    return adjacency.to_user_order(has_source[adjacency.component])
