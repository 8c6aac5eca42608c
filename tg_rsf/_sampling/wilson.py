"""Sample random spanning forests."""

from typing import NamedTuple

import numpy as np

from .._problem.system import System
from .._runtime import tuning
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .kernels import trees, wilson
from .kernels.arrows import Walk
from .streams import derive_seed

_TOO_LONG = (
    "'q' (or the teleport probability that 'alpha' sets) is too small beside the edge weights: "
    "the walks that sample a forest would take too long to stop. Raise it, or scale the largest "
    "weights down."
)


class WalksTooLongError(ValueError):
    """Random walks would hardly ever stop."""

    def __init__(self, message: str = _TOO_LONG) -> None:
        super().__init__(message)


def draw_budget(num_nodes: int) -> int:
    """The most redraws that one forest may take: a second or two, or more on a huge graph."""
    return 100_000_000 + 100 * num_nodes


def check_walks(system: System, least_absorption_prob: float = 0.0) -> None:
    """Refuse at once a system on which the first walk of each component is already too long."""
    topology, budget = system.topology, draw_budget(system.q.size)
    # Walks that may end at known nodes are shorter than q alone would make them.
    may_be_long = least_absorption_prob * budget < topology.num_components and not system.boundary
    if may_be_long and not topology.directed:
        # A component's first walk takes about its total of q + degree over its total of q.
        diagonal = system.sum_components(system.diagonal)
        if (diagonal / system.components.mass).sum() > budget:
            raise WalksTooLongError


def walk_of(system: System, least_absorption_prob: float = 0.0) -> Walk:
    """Return what the sampler reads, once `check_walks` has passed."""
    check_walks(system, least_absorption_prob)
    topology = system.topology
    indptr, indices, _ = topology.matrix
    return indptr, indices, *topology.alias_tables, system.absorption_prob, topology.order


def pop_cycles(
    walk: Walk,
    key: np.uint64,
    arrow: Array,
    pops: Array,
    label: Array,
    executor: Executor,
    budget: int | None = None,
) -> int:
    """Pop cycles until `arrow` is a forest, set `label` to `~tree`, and count the trees."""
    # The kernels keep two counts in `tally`: the nodes that are still queued, and the trees.
    queue, tally = np.empty_like(arrow), np.zeros(2, np.int64)
    wilson.jump_to_roots(arrow, label, queue, tally)
    path = np.empty(tally[0], np.uint32)
    budget = budget or draw_budget(arrow.size)
    # Each call walks its path again, so give it enough draws to outweigh that.
    draws = max(min(tuning.DRAWS_BETWEEN_CHECKS, budget), path.size)
    while tally[0]:
        if budget <= 0:
            raise WalksTooLongError
        executor.check()
        wilson.walk_to_roots(walk, key, arrow, pops, label, queue, path, tally, draws)
        budget -= draws
    return int(tally[1])


class Forest(NamedTuple):
    """Each node's arrow and tree, and each tree's total q. A root's arrow points to itself."""

    arrow: Array
    tree: Array
    mass: Array

    def roots(self) -> Array:
        """The root of each tree."""
        nodes = np.flatnonzero(self.arrow == np.arange(self.arrow.size, dtype=np.uint32))
        roots = np.empty_like(nodes)
        roots[self.tree[nodes]] = nodes
        return roots


def sample_forest(
    walk: Walk, q: Array, seed: int, index: int, executor: Executor, tree: Array | None = None
) -> Forest:
    """Sample the seed's forest of the given number, with its trees written to `tree` if given."""
    key = np.uint64(derive_seed(seed, index))
    tree = np.empty(q.size, np.uint32) if tree is None else tree
    arrow, pops, label = np.empty_like(tree), np.empty_like(tree), tree.view(np.int32)
    wilson.draw_arrows(walk, key, arrow, pops)
    mass = np.empty(pop_cycles(walk, key, arrow, pops, label, executor))
    trees.weigh_trees(tree, q, mass)
    return Forest(arrow, tree, mass)
