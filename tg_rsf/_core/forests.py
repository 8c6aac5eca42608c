"""Sample random spanning forests."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._kernels import trees, wilson
from .._kernels.arrays import Array
from .._kernels.arrows import Walk
from .system import System
from .team import Team

_DRAWS_BETWEEN_CHECKS = 1 << 21
_MASK = (1 << 64) - 1


class WalksTooLongError(ValueError):
    """Random walks would hardly ever stop."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "'q' (or the teleport probability that 'alpha' sets) is too small beside the edge "
            "weights: the walks that sample a forest would take too long to stop. Raise it, scale "
            "the largest weights down, or solve without sampling by 'tol' or tg_rsf.exact."
        )


class Stream(IntEnum):
    """A seed's streams besides its forests, which take the numbers from zero up."""

    DROPOUT = -2
    SOLUTION = -3
    ADJOINT = -4


def derive_seed(seed: int, stream: int) -> int:
    """A 64-bit key for one of a seed's independent streams, by two rounds of SplitMix64."""
    bits = 0
    for word in (seed, stream):
        bits = (bits + (word + 1) * 0x9E3779B97F4A7C15) & _MASK
        bits = ((bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
        bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & _MASK
        bits ^= bits >> 31
    return bits


def draw_budget(num_nodes: int) -> int:
    """The most redraws that one forest may take: a second or two, or more on a huge graph."""
    return 100_000_000 + 100 * num_nodes


def walk_of(system: System) -> Walk:
    """What the sampler reads. Refuses at once where the first walks alone are out of reach."""
    if "walk" not in system.derived:
        adjacency = system.adjacency
        budget = draw_budget(adjacency.num_nodes)
        if not adjacency.directed and system.least_stop * budget < adjacency.num_components:
            first_walks = system.sum_components(system.total) / system.component_q
            if first_walks.sum() > budget:
                raise WalksTooLongError
        indptr, indices, _ = adjacency.matrix
        keep, alias = adjacency.alias_tables()
        system.derived["walk"] = indptr, indices, keep, alias, system.stop, adjacency.order
    return system.derived["walk"]


def pop_cycles(
    walk: Walk, key: np.uint64, arrow: Array, pops: Array, label: Array, team: Team
) -> int:
    """Pop cycles until `arrow` is a forest, set `label` to `~tree`, and count the trees."""
    queue = np.empty_like(arrow)
    tally = np.zeros(2, np.int64)
    wilson.jump_to_roots(arrow, label, queue, tally)
    path = np.empty(tally[0], np.uint32)
    budget = draw_budget(arrow.size)
    # Each call walks its path again, so give it enough draws to outweigh that.
    draws = max(_DRAWS_BETWEEN_CHECKS, path.size)
    while tally[0]:
        if budget <= 0:
            raise WalksTooLongError
        team.check()
        wilson.walk_to_roots(walk, key, arrow, pops, label, queue, path, tally, draws)
        budget -= draws
    return int(tally[1])


@dataclass
class Forest:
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
    system: System, seed: int, index: int, team: Team, tree: Array | None = None
) -> Forest:
    """Sample the seed's forest of the given number, with its trees written to `tree` if given."""
    walk, key = walk_of(system), np.uint64(derive_seed(seed, index))
    size = system.adjacency.num_nodes
    tree = np.empty(size, np.uint32) if tree is None else tree
    arrow, pops, label = np.empty_like(tree), np.empty_like(tree), tree.view(np.int32)
    wilson.draw_arrows(walk, key, arrow, pops)
    mass = np.empty(pop_cycles(walk, key, arrow, pops, label, team))
    trees.weigh_trees(tree, system.q, mass)
    return Forest(arrow, tree, mass)


def sample_parents(system: System, seed: int, count: int, team: Team) -> tuple[Array, Array]:
    """Each forest's root and parent of each node, in the user's order and ids."""
    ids = system.adjacency.order.astype(np.int64)
    root, parent = np.empty((count, ids.size), np.int64), np.empty((count, ids.size), np.int64)
    team.progress.total = count

    def fill(index: int) -> None:
        forest = sample_forest(system, seed, index, team)
        roots = ids[forest.roots()]
        root[index, ids], parent[index, ids] = roots[forest.tree], ids[forest.arrow]
        parent[index, roots] = -1
        team.progress.advance()

    team.for_size(ids.size).each(fill, range(count))
    return root, parent
