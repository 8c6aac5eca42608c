"""Edge dropout that depends on the seed and the nodes, not on the order of the edge list."""

import numpy as np

from .._kernels.arrays import Array
from .._kernels.arrows import draw_for_pairs
from .adjacency import Adjacency, from_edges
from .forests import Stream, derive_seed


def dropout_factors(source: Array, target: Array, directed: bool, p: float, seed: int) -> Array:
    """What multiplies each edge's weight. Loops stay as they are."""
    ends = (
        (source, target) if directed else (np.minimum(source, target), np.maximum(source, target))
    )
    chance = np.empty(source.size)
    draw_for_pairs(np.uint64(derive_seed(seed, Stream.DROPOUT)), *ends, chance)
    return np.where(source == target, 1.0, (chance >= p) / (1.0 - p))


def drop_edges(adjacency: Adjacency, p: float, seed: int) -> Adjacency:
    source, target, weights = adjacency.edge_list()
    weights *= dropout_factors(source, target, adjacency.directed, p, seed)
    return from_edges(source, target, weights, adjacency.num_nodes, adjacency.directed)[0]
