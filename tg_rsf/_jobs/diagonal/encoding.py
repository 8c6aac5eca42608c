"""The diagonal of K for several teleport probabilities: exact where that is cheap."""

import math

import numpy as np

from ..._linalg.selected import exact_diagonals, find_pattern, links_of
from ..._problem.system import System, Teleport, build_system
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.streams import derive_seed
from .estimates import estimate_diagonal, leaves_of
from .leaves import Leaves

MOST_EXACT_NODES = 512
# Small components are eliminated about this many nodes at a time, so that their fill stays cached.
_NODES_PER_GROUP = 2048
_NO_NODES = np.empty(0, bool)


def _in_groups(component: Array, nodes: Array) -> list[Array]:
    """Split the nodes into groups of whole components."""
    nodes = nodes[np.argsort(component[nodes], kind="stable")]
    labels = component[nodes]
    return np.split(nodes, np.searchsorted(labels, labels[_NODES_PER_GROUP::_NODES_PER_GROUP]))


def _enough_forests(
    system: System, leaves: Leaves | None, large: Array, seed: int, executor: Executor
) -> int:
    """Return how many forests the `large` components' nodes need for the target error.

    The pilot forests are then set aside, since a count chosen by the result's own would bias it.
    """
    pilots, most = tuning.ENCODING_PILOT_FORESTS, tuning.ENCODING_MOST_FORESTS
    pilot_seed = derive_seed(seed, most)
    value, stderr, _ = estimate_diagonal(system, pilot_seed, pilots, executor, leaves)
    variance = pilots * float(np.mean((stderr[large] / value[large]) ** 2))
    needed = math.ceil(variance / tuning.ENCODING_TARGET_ERROR**2)
    return min(max(needed, tuning.ENCODING_LEAST_FORESTS), most)


def return_probabilities(
    topology: Topology,
    alphas: Array,
    add_self_loops: bool,
    seed: int,
    count: int | None,
    executor: Executor,
) -> Array:
    """Return K_ii, with a row for each of the user's nodes and a column for each of `alphas`."""
    out, groups = np.empty((topology.num_nodes, alphas.size)), [np.arange(topology.num_nodes)]
    large = _NO_NODES
    if topology.num_nodes > MOST_EXACT_NODES:
        large = (np.bincount(topology.component) > MOST_EXACT_NODES)[topology.component]
        groups = _in_groups(topology.component, np.flatnonzero(~large))
    if large.any():
        large, leaves = topology.to_user_order(large), leaves_of(topology)
        for column, alpha in enumerate(alphas.tolist()):
            system = build_system(topology, Teleport(alpha, 0.5, add_self_loops))
            forests = count or _enough_forests(system, leaves, large, seed, executor)
            value = estimate_diagonal(system, seed, forests, executor, leaves).value
            out[:, column] = value[topology.order]

    degree = Teleport(0.5, 0.5, add_self_loops).degree(topology.degree, topology.loops)
    detached = degree == 0
    degree[detached] = 1.0
    links, odds = links_of(topology), (alphas / (1.0 - alphas))[:, None]
    for nodes in groups:
        pattern = find_pattern(links, nodes, math.inf)
        assert pattern is not None, "The fill of small components always fits."
        q = odds * degree[pattern.order]
        out[pattern.order] = exact_diagonals(topology, pattern, q, executor).T
    out[detached] = alphas
    return topology.to_user_order(out)
