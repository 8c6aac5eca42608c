"""The diagonal of K for several teleport probabilities: exact where that is cheap."""

import math

import numpy as np

from ..._problem.system import System, Teleport, build_system
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.streams import derive_seed
from .kernels.selected import solve_components
from .leaves import Leaves
from .mixture import estimate_diagonal, leaves_of

MOST_EXACT_NODES = 512
# Ctrl-C is seen between calls, and this many nodes take under a second even in cliques.
_NODES_PER_CALL = 512


def _enough_forests(
    system: System, leaves: Leaves | None, large: Array, seed: int, executor: Executor
) -> int:
    """Return how many forests the `large` components' nodes need for the target error.

    The pilot forests are then set aside, since a count chosen by the result's own would bias it.
    """
    pilots, most = tuning.ENCODING_PILOT_FORESTS, tuning.ENCODING_MOST_FORESTS
    value, stderr = estimate_diagonal(system, derive_seed(seed, most), pilots, executor, leaves)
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
    sizes, out = np.bincount(topology.component), np.empty((topology.num_nodes, alphas.size))
    nodes = np.argsort(topology.component, kind="stable")
    if topology.num_nodes > MOST_EXACT_NODES and sizes.max() > MOST_EXACT_NODES:
        large = (sizes > MOST_EXACT_NODES)[topology.component]
        nodes, sizes = nodes[~large[nodes]], sizes[sizes <= MOST_EXACT_NODES]
        large, leaves = topology.to_user_order(large), leaves_of(topology)
        for column, alpha in enumerate(alphas.tolist()):
            system = build_system(topology, Teleport(alpha, 0.5, add_self_loops))
            forests = count or _enough_forests(system, leaves, large, seed, executor)
            value, _ = estimate_diagonal(system, seed, forests, executor, leaves)
            out[:, column] = value[topology.order]

    degree = Teleport(0.5, 0.5, add_self_loops).degree(topology.degree, topology.loops)
    detached = degree == 0
    degree[detached] = 1.0
    place, odds = np.empty(topology.num_nodes, np.uint32), alphas / (1.0 - alphas)
    ends, first, start = sizes.cumsum(), 0, 0
    while first < sizes.size:
        executor.check()
        last = int(ends.searchsorted(start + _NODES_PER_CALL)) + 1
        batch = nodes[start:], sizes[first:last]
        solve_components(topology.matrix, *batch, degree, odds, place, out)
        first, start = last, ends[min(last, ends.size) - 1]
    out[detached] = alphas
    return topology.to_user_order(out)
