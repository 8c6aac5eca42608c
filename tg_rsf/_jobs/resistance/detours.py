"""Paths of strong edges between the ends of weak ones."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._sampling.wilson import draw_budget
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


def find_detours(first: Array, second: Array, weights: Array, q: Array) -> Detours | None:
    """Choose the weak edges and all pairs of weight zero. Each component needs a positive q."""
    ground, grounded, edges = q.size, np.flatnonzero(q), weights > 0
    weak = tuning.WEAK_EDGE_SHARE
    # With equal weights and a q for all, the ground is the only strong path, and needs no detour.
    if q.all() and weights.min(initial=np.inf) > 2 * weak * weights.max(initial=0.0):
        return None
    rows = np.concatenate([first[edges], grounded]).astype(np.int32)
    columns = np.concatenate([second[edges], np.full(grounded.size, ground)]).astype(np.int32)
    costs = -np.concatenate([weights[edges], q[grounded]])
    tree = minimum_spanning_tree(csr_array((costs, (rows, columns)), (ground + 1,) * 2)).tocoo()
    order, parent = breadth_first_order(tree, ground, directed=False)
    parent[ground], depth, upward = ground, np.empty(ground + 1, np.uint32), np.zeros(ground + 1)
    parent = parent.astype(np.uint32)
    kernels.find_depths(order, parent, depth)
    with np.errstate(divide="ignore", over="ignore"):
        upward[np.where(parent[tree.row] == tree.col, tree.row, tree.col)] = -1.0 / tree.data
        limit = weak / weights
    chosen, used = np.empty(first.size, bool), np.zeros(ground + 1, bool)
    budget = draw_budget(ground + first.size)
    paths = parent, depth, upward
    if not kernels.choose_detours(first, second, limit, *paths, chosen, used, budget):
        raise ValueError(
            "'edge_weight' has many edges of negligible weight between nodes that are far apart, "
            "whose resistances would take too long to measure. Remove those edges."
        )
    if not chosen.any():
        return None
    # An edge outside the tree closes a cycle, and one inside it does if a detour runs along it.
    in_cycle = np.where(
        parent[first] == second, used[first], (parent[second] != first) | used[second]
    )
    return Detours(np.flatnonzero(chosen), parent, depth, in_cycle & ~chosen)
