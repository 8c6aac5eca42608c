"""Sample edges by weight times resistance, so that components stay whole and nothing is biased.

An unbiased Laplacian needs each edge's exact chance of being kept, and a random spanning tree's
are only estimated. But one picked among the trees that were sampled holds each edge with a known
chance: its frequency in them. Independent draws then raise every chance to its target.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.samples import samples
from ..._sampling.streams import derive_seed
from .bridges import Bridges
from .network import Network
from .series import SeriesReduction, undirected_edges


class Sparsified(NamedTuple):
    """The factor on each column's weight, and the least share of edges that can be asked for."""

    factors: Array
    least_share: float


def inclusion_probabilities(scores: Array, floor: Array, total: float) -> Array:
    """Return `c * scores`, held between `floor` and 1, for the c ≥ 1 that gives the `total`."""
    if total >= scores.size:
        return np.ones(scores.size)
    low, high = 0.0, -np.log(scores.min(initial=1.0))
    while high - low > 1e-4:
        middle = (low + high) / 2
        enough = np.clip(np.exp(middle) * scores, floor, 1.0).sum() >= total
        low, high = (low, middle) if enough else (middle, high)
    return np.clip(np.exp(low) * scores, floor, 1.0)


def sparsify(
    topology: Topology,
    columns: tuple[Array, Array],
    keep: float,
    seed: int,
    count: int,
    executor: Executor,
) -> Sparsified:
    """Choose the edges. Columns with the same ends stay or go together, and loops always stay."""
    bridges, q = Bridges(topology), np.zeros(topology.num_nodes)
    edges, num_edges = bridges.remove_from(undirected_edges(topology)), topology.num_entries // 2
    reduction = SeriesReduction(edges, q > 0)
    network, weights = Network(reduction, q), edges.weights

    def fill(key: np.uint64, out: Array, executor: Executor) -> None:
        arrow = network.arrows(key, executor)
        network.estimate(arrow, out[: network.size])
        out[network.size :] = network.in_forest(arrow)

    sums = np.zeros(2 * network.size)
    for sample in samples(fill, sums.size, seed, count, executor):
        sums += sample
    resistance, frequency = sums.reshape(2, -1) / count
    # An edge's frequency estimates its weight times its resistance, so the same rules extend it.
    leverage, in_tree = (
        weights * reduction.extend_resistances(part, part)[0]
        for part in (resistance, frequency / reduction.weights)
    )
    # No resistance is below one over either end's degree, so no edge is left without a chance.
    degree = topology.to_user_order(topology.degree)
    least = np.maximum(weights / np.minimum(degree[edges.first], degree[edges.second]), 1e-300)
    leverage, in_tree = np.clip(leverage, least, 1.0), np.minimum(in_tree, 1.0)
    num_bridges = num_edges - weights.size
    chance = inclusion_probabilities(leverage, in_tree, keep * num_edges - num_bridges)

    random = np.random.default_rng(derive_seed(seed, count))
    key = np.uint64(derive_seed(seed, int(random.integers(count))))
    kept = reduction.extend_tree(network.in_forest(network.arrows(key, executor)), random)
    kept |= random.random(kept.size) * (1.0 - in_tree) < chance - in_tree
    factors = np.append(kept / chance, 0.0)[reduction.find(*columns)]
    factors[(columns[0] == columns[1]) | (bridges.between(*columns) > 0)] = 1.0
    fewest = num_bridges + float(np.maximum(leverage, in_tree).sum())
    return Sparsified(factors, fewest / max(num_edges, 1))
