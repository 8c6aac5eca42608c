"""Sample edges by weight times resistance, so that components stay whole and nothing is biased.

An unbiased Laplacian needs each edge's exact chance of being kept, and a random spanning tree's
are only estimated. But one picked among the trees that were sampled holds each edge with a known
chance: its frequency in them. Independent draws then raise every chance to its target. So the
trees may come from any distribution, and where walks are too slow, greedy ones serve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._runtime.hashing import derive_seed
from ..._sampling.moments import samples
from ..._sampling.wilson import forest_key
from .edges import find_edges, mark_bridges, undirected_edges
from .network import Network, advising

# Without forests, it picks among this many greedy trees. More would hardly thin the graph further.
_MOST_GREEDY_TREES = 16


class Sparsified(NamedTuple):
    """The factor on each column's weight, and the least share of edges that can be asked for."""

    factors: Array
    least_share: float


class _Trees(NamedTuple):
    """Some spanning trees of a network, with each edge's resistance and its frequency in them.

    `holds(k)` marks the edges of the k-th tree.
    """

    num_trees: int
    holds: Callable[[int], Array]
    resistance: Array
    frequency: Array


def _sample_trees(network: Network, seed: int, count: int, executor: Executor) -> _Trees:
    forests, size = network.forests, network.size

    def fill(key: np.uint64, out: Array, executor: Executor) -> None:
        arrow = forests.arrows(key, executor)
        forests.estimate(arrow, out[:size])
        out[size:] = forests.in_forest(arrow)

    def holds(index: int) -> Array:
        return forests.in_forest(forests.arrows(forest_key(seed, index), executor))

    sums = np.zeros(2 * size)
    for sample in samples(fill, sums.size, seed, count, executor):
        sums += sample
    return _Trees(count, holds, sums[:size] / count, sums[size:] / count)


def _greedy_trees(
    network: Network, resistance: Array, seed: int, count: int, executor: Executor
) -> _Trees:
    """Grow trees without walks, by Kruskal's algorithm in a random order that favours high w R."""
    random = np.random.default_rng(derive_seed(seed, 1))
    count = min(count, _MOST_GREEDY_TREES)
    first, second, weights = network.links
    ends = first.astype(np.int32), second.astype(np.int32)
    shape = network.core.num_nodes, network.core.num_nodes
    held = np.zeros((count, network.size), bool)
    rank = np.empty(network.size)
    for tree in held:
        executor.check()
        order = np.argsort(-weights * resistance / random.exponential(size=network.size))
        rank[order] = np.arange(1, order.size + 1)
        ranks = minimum_spanning_tree(csr_array((rank, ends), shape)).data
        tree[order[ranks.astype(np.intp) - 1]] = True
    return _Trees(count, held.__getitem__, resistance, held.mean(axis=0))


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
    all_edges = undirected_edges(topology)
    in_cycle = ~mark_bridges(topology, all_edges)
    edges = all_edges.select(in_cycle)
    weights = edges.weights
    num_edges = in_cycle.size
    q = np.zeros(topology.num_nodes)
    network = Network(edges, q)
    with advising(q):
        route = network.choose_route(count, executor)
        if route.method == "forests":
            trees = _sample_trees(network, seed, count, executor)
        else:
            resistance = network.measure(route, seed, count, executor).value
            trees = _greedy_trees(network, resistance, seed, count, executor)
    # No resistance is below one over either end's degree, so no edge is left without a chance.
    degree = topology.to_user_order(topology.degree)
    least = np.maximum(weights / np.minimum(degree[edges.first], degree[edges.second]), 1e-300)
    leverage = np.clip(weights * trees.resistance, least, 1.0)
    in_tree = trees.frequency
    num_bridges = num_edges - weights.size
    chance = inclusion_probabilities(leverage, in_tree, keep * num_edges - num_bridges)

    random = np.random.default_rng(derive_seed(seed, count))
    in_chosen_tree = trees.holds(int(random.integers(trees.num_trees)))
    kept = in_chosen_tree | (random.random(weights.size) * (1.0 - in_tree) < chance - in_tree)
    of_edges = np.ones(num_edges)
    of_edges[in_cycle] = kept / chance
    factors = np.append(of_edges, 0.0)[find_edges(all_edges, columns, topology.num_nodes)]
    factors[columns[0] == columns[1]] = 1.0
    fewest = num_bridges + float(np.maximum(leverage, in_tree).sum())
    return Sparsified(factors, fewest / max(num_edges, 1))
