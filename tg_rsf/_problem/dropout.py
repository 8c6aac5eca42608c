"""Edge dropout that depends on the seed and the nodes, not on the order of the edge list."""

import numpy as np

from .._runtime.arrays import Array
from .._runtime.hashing import draw_for_pairs
from .topology import Topology, from_edges


def dropout_factors(
    source: Array, target: Array, directed: bool, p: float, key: np.uint64
) -> Array:
    """What multiplies each edge's weight. Loops stay as they are."""
    ends = (
        (source, target) if directed else (np.minimum(source, target), np.maximum(source, target))
    )
    chance = np.empty(source.size)
    draw_for_pairs(key, *ends, chance)
    return np.where(source == target, 1.0, (chance >= p) / (1.0 - p) if p < 1 else 0.0)


def drop_edges(topology: Topology, p: float, key: np.uint64) -> Topology:
    source, target, weights = topology.edge_list()
    weights *= dropout_factors(source, target, topology.directed, p, key)
    return from_edges(source, target, weights, topology.num_nodes, topology.directed)[0]
