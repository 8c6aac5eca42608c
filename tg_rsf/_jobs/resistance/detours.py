"""Paths of strong edges between the ends of weak ones."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra, minimum_spanning_tree

from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._sampling.wilson import WalksTooLongError, draw_budget
from .kernels import resistance as kernels


class Detours(NamedTuple):
    """The `pairs` whose voltage is summed along their path in a maximum spanning tree.

    That tree is rooted at the ground, and gives each node a `parent` and a `depth`. `in_cycle`
    marks the edges that are not weak and are sure to be no bridge.
    """

    pairs: Array
    parent: Array
    depth: Array
    in_cycle: Array


def _in_shortest_paths(
    first: Array, second: Array, weights: Array, roots: Array, size: int
) -> Array:
    """Mark the edges of the paths of least resistance from the roots."""
    lengths = csr_array((1.0 / weights, (first, second)), (size, size))
    parent = dijkstra(lengths, False, roots, return_predecessors=True, min_only=True)[1]
    return (parent[first] == second) | (parent[second] == first)


def find_detours(
    first: Array, second: Array, weights: Array, q: Array, hubs: Array
) -> Detours | None:
    """Choose the weak edges and all pairs of weight zero, unless their paths are too long to sum.

    Each component needs a positive q, and `hubs` holds its heaviest node.
    """
    ground, grounded, edges = q.size, np.flatnonzero(q), weights > 0
    weak = tuning.WEAK_EDGE_SHARE
    # With equal weights and a q for all, the ground is the only strong path, and needs no detour.
    if q.all() and weights.min(initial=np.inf) > 2 * weak * weights.max(initial=0.0):
        return None
    rows = np.concatenate([first[edges], grounded]).astype(np.int32)
    columns = np.concatenate([second[edges], np.full(grounded.size, ground)]).astype(np.int32)
    conductances, count = np.concatenate([weights[edges], q[grounded]]), np.count_nonzero(edges)
    gains = np.ones(conductances.size)
    if count < first.size:
        # Each edge of a pair's path adds noise, and the tree of the heaviest edges may wind far.
        short = _in_shortest_paths(rows[:count], columns[:count], weights[edges], hubs, ground)
        gains[np.flatnonzero(short)] = tuning.GAIN_OF_SHORT_PATHS
    links, shape = (rows, columns), (ground + 1, ground + 1)
    tree = minimum_spanning_tree(csr_array((-gains * conductances, links), shape))
    order, parent = breadth_first_order(tree, ground, directed=False)
    parent[ground], depth, upward = ground, np.empty(ground + 1, np.uint32), np.zeros(ground + 1)
    parent = parent.astype(np.uint32)
    kernels.find_depths(order, parent, depth)
    with np.errstate(divide="ignore", over="ignore"):
        for child, other in links, links[::-1]:
            in_tree = parent[child] == other
            upward[child[in_tree]] = 1.0 / conductances[in_tree]
        limit = weak / weights
    chosen, used = np.empty(first.size, bool), np.zeros(ground + 1, bool)
    budget = draw_budget(ground + first.size)
    paths = parent, depth, upward
    if not kernels.choose_detours(first, second, limit, *paths, chosen, used, budget):
        raise WalksTooLongError
    if not chosen.any():
        return None
    # An edge outside the tree closes a cycle, and one inside it does if a detour runs along it.
    in_cycle = np.where(
        parent[first] == second, used[first], (parent[second] != first) | used[second]
    )
    return Detours(np.flatnonzero(chosen), parent, depth, in_cycle & ~chosen)
