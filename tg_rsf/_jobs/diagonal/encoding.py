"""The diagonal of K for several teleport probabilities, as a structural encoding.

Small components are always eliminated exactly, so that equal molecules get equal encodings in any
batch. The others are found as `diagonal` finds them.
"""

import math

import numpy as np

from ..._linalg.inverse import exact_diagonals, find_pattern, links_of
from ..._problem.system import System, Teleport, build_system
from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.moments import Found
from ..._solve.inverse_entries import EntryRoute, find_entries
from .functions import MOST_EXACT_NODES, Diagonal, advising

# Small components are eliminated about this many nodes at a time, so that their fill stays cached.
_NODES_PER_GROUP = 2048
# A large alpha needs few forests, and an encoding has no error bars that would need more.
_LEAST_FORESTS = 16
_NO_NODES = np.empty(0, bool)


def _in_groups(component: Array, nodes: Array) -> list[Array]:
    """Split the nodes into groups of whole components."""
    nodes = nodes[np.argsort(component[nodes], kind="stable")]
    labels = component[nodes]
    return np.split(nodes, np.searchsorted(labels, labels[_NODES_PER_GROUP::_NODES_PER_GROUP]))


class LargeComponents(Diagonal):
    """The diagonal, with errors only at the user's `large` nodes, as the others are replaced."""

    def __init__(self, whole: System, earlier: Diagonal | None, large: Array) -> None:
        super().__init__(whole, earlier)
        self._large = large

    def measure(self, route: EntryRoute, seed: int, count: int, executor: Executor) -> Found:
        found = super().measure(route, seed, count, executor)
        return found._replace(stderr=found.stderr * self._large)


def return_probabilities(
    topology: Topology,
    alphas: Array,
    add_self_loops: bool,
    seed: int,
    count: int | None,
    executor: Executor,
) -> Array:
    """Return K_ii, with a row for each of the user's nodes and a column for each of `alphas`."""
    out = np.empty((topology.num_nodes, alphas.size))
    groups = [np.arange(topology.num_nodes)]
    large = _NO_NODES
    if topology.num_nodes > MOST_EXACT_NODES:
        large = (np.bincount(topology.component) > MOST_EXACT_NODES)[topology.component]
        groups = _in_groups(topology.component, np.flatnonzero(~large))
    if large.any():
        large = topology.to_user_order(large)
        entries = None
        for column, alpha in enumerate(alphas.tolist()):
            system = build_system(topology, Teleport(alpha, 0.5, add_self_loops))
            entries = LargeComponents(system, entries, large)
            with advising():
                found = find_entries(entries, seed, count, _LEAST_FORESTS, executor)
            out[:, column] = found.value[topology.order]

    degree = Teleport(0.5, 0.5, add_self_loops).degree(topology.degree, topology.loops)
    detached = degree == 0
    degree[detached] = 1.0
    links = links_of(topology)
    odds = (alphas / (1.0 - alphas))[:, None]
    for nodes in groups:
        pattern = find_pattern(links, nodes, math.inf)
        assert pattern is not None, "The fill of small components always fits."
        q = odds * degree[pattern.order]
        out[pattern.order] = exact_diagonals(topology, pattern, q, executor).T
    out[detached] = alphas
    return topology.to_user_order(out)
