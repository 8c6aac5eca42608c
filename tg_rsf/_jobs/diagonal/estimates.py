"""The diagonal of K and its trace, by whichever route suits the system."""

from collections.abc import Iterator

import numpy as np

from ..._linalg.conditioning import ConvergenceError
from ..._linalg.selected import exact_diagonals
from ..._problem.system import System, build_system
from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.moments import Found, Moments
from ..._sampling.samples import samples
from ..._sampling.wilson import WalksTooLongError
from ..._solve.inverse_entries import choose_entry_route, random_potentials
from .leaves import Leaves
from .mixture import Mixture


class StrengthTooSmallError(ValueError):
    """No route can cope with so small a q."""


def leaves_of(topology: Topology) -> Leaves | None:
    has_leaves = not topology.directed and (np.diff(topology.matrix.indptr) == 1).any()
    return Leaves(topology) if has_leaves else None


def estimate_diagonal(
    system: System, seed: int, count: int, executor: Executor, leaves: Leaves | None = None
) -> Found:
    """Return K_ii in the user's order. Calls on one graph may share their `leaves`."""
    leaves = leaves or leaves_of(system.topology)
    core = build_system(leaves.core, leaves.core_q(system.q)) if leaves else system
    value, stderr, num_forests = _measure(core, False, seed, count, executor)
    if leaves:
        value, stderr = leaves.extend_diagonal(system.q, value, stderr)
    value, stderr = map(system.topology.to_user_order, (value, stderr))
    value[system.detached] = system.teleport
    return Found(value, stderr, num_forests)


def estimate_trace(system: System, seed: int, count: int, executor: Executor) -> Found:
    """Return the trace of K."""
    (value,), (stderr,), num_forests = _measure(system, True, seed, count, executor)
    # The system has a 1 for each node without a degree, where K has the teleport probability.
    return Found(value - system.detached.size * (1.0 - system.teleport), stderr, num_forests)


def _measure(system: System, summed: bool, seed: int, count: int, executor: Executor) -> Found:
    """Return K_ii for each of the system's rows or, if `summed`, their sum alone."""
    size = system.q.size
    moments = Moments(1 if summed else size)
    try:
        method, pattern = choose_entry_route(system, count, executor)
        if pattern:
            (value,) = exact_diagonals(
                system.topology, pattern, system.q[None, pattern.order], executor
            )
            value = value.sum(keepdims=True) if summed else value[pattern.step]
            return Found(value, np.zeros_like(value), 0)
        if method == "forests":
            found = samples(Mixture(system, summed).sample, size, seed, count, executor)
        else:
            found = _projected(system, seed, count, executor)
        for sample in found:
            moments.add(sample.sum(keepdims=True) if summed else sample)
    except (WalksTooLongError, ConvergenceError):
        raise StrengthTooSmallError(
            "'q' (or 'alpha') is too small beside the edge weights: random walks would take too "
            "long to stop, and the graph is too large to solve exactly. Raise it, or clamp the "
            "largest weights."
        ) from None
    return Found(moments.mean, moments.stderr(), count if method == "forests" else 0)


def _projected(system: System, seed: int, count: int, executor: Executor) -> Iterator[Array]:
    """Yield estimates of K_ii. The components' means, most of it under a tiny q, are exact."""
    of_means = 1.0 / system.components.mass[system.topology.component]
    for potential in random_potentials(system, seed, count, executor, centred=True):
        yield system.q * (of_means + potential**2)
