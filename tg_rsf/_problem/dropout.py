"""Edge dropout that depends on the seed and the nodes, not on the order of the edge list."""

import numpy as np

from .._runtime.arrays import Array
from .._runtime.hashing import draw_for_pairs
from .topology import Topology, from_edges


def dropout_factors(
    source: Array, target: Array, directed: bool, p: float, key: np.uint64
) -> Array:
    """Return the factor of each edge's weight: 0 or 1 / (1 - p), and 1 for a loop."""
    # Both directions of an undirected edge must draw the same number.
    first = source if directed else np.minimum(source, target)
    second = target if directed else np.maximum(source, target)
    chance = np.empty(source.size)
    draw_for_pairs(key, first, second, chance)
    return np.where(source == target, 1.0, (chance >= p) / (1.0 - p) if p < 1 else 0.0)


def drop_edges(topology: Topology, p: float, key: np.uint64) -> Topology:
    source, target, weights = topology.edge_list()
    weights *= dropout_factors(source, target, topology.directed, p, key)
    return from_edges(source, target, weights, topology.num_nodes, topology.directed)[0]
