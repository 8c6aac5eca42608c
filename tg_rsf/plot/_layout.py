"""Positions for a small graph that has none."""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._runtime.arrays import Array

MOST_NODES = 3000
# Kamada and Kawai's layout untangles paths and meshes best, but is slow beyond this.
_MOST_NODES_BY_DISTANCE = 400


def lay_out(ends: Array, num_nodes: int) -> Array:
    """Return coordinates for the graph of these sorted pairs, the same at every call."""
    if num_nodes > MOST_NODES:
        raise ValueError(
            f"'pos' is missing, and {num_nodes:,} nodes are too many to lay out; the limit is "
            f"{MOST_NODES:,}. Pass 'pos', the nodes' coordinates, or draw a subgraph."
        )
    return _lay_out(ends.astype(np.int64).tobytes(), num_nodes).copy()


# A layout can take seconds, and a figure often draws one graph several times.
@lru_cache(maxsize=4)
def _lay_out(pairs: bytes, num_nodes: int) -> Array:
    ends = np.frombuffer(pairs, np.int64).reshape(2, -1).copy()
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (num_nodes, num_nodes)).tocsr()
    count, component = connected_components(links, directed=False)
    parts = sorted((np.flatnonzero(component == k) for k in range(count)), key=len, reverse=True)
    # Components would repel each other without end, so each gets a square of its own, in rows.
    sides = [math.sqrt(len(nodes)) for nodes in parts]
    width = math.sqrt(1.4 * sum((side + 0.5) ** 2 for side in sides))
    points, left, top, height = np.empty((num_nodes, 2)), 0.0, 0.0, 0.0
    for nodes, side in zip(parts, sides, strict=True):
        if left + side > width:
            left, top, height = 0.0, top - height, 0.0
        centre = np.array([left + side / 2, top - side / 2])
        points[nodes] = centre + (side - 0.5) / 2 * _lay_out_component(links[nodes][:, nodes])
        left, height = left + side + 0.5, max(height, side + 0.5)
    return points


def _lay_out_component(links: coo_array) -> Array:
    """Return coordinates from -1 to 1 for a connected graph."""
    try:
        import networkx
    except ImportError as missing:
        raise ImportError(
            "Laying out a graph needs NetworkX. Run 'pip install networkx', or pass 'pos'."
        ) from missing
    graph = networkx.from_scipy_sparse_array(links)
    if len(graph) <= _MOST_NODES_BY_DISTANCE:
        places = networkx.kamada_kawai_layout(graph)
    else:
        places = networkx.spring_layout(graph, seed=0)
    return np.array([places[node] for node in range(len(graph))])
