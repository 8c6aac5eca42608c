"""Choose how to find the diagonal of (Q + L)⁻¹ or resistances, by what the walks will cost.

Forests are the usual way. But a walk is trapped wherever a cluster's edges far outweigh its way
out, as behind a light cut or under a tiny q. Exact elimination then takes over if its fill is
small, and otherwise random projections by the solver (Spielman and Srivastava 2008).
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._linalg.conditioning import ConvergenceError
from .._linalg.grounded import with_heavy_forest
from .._linalg.selected import Pattern, find_pattern, links_of
from .._linalg.setup import Setup
from .._problem import csr
from .._problem.options import SolverOptions
from .._problem.system import System
from .._runtime import tuning
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._sampling.kernels.wilson import draw_arrows
from .._sampling.streams import derive_seed
from .._sampling.wilson import WalksTooLongError, draw_budget, pop_cycles, walk_of
from .route import factorised_route
from .solver import Solver

# The pilot forests have a seed of their own, so that the route depends on the system alone.
_PILOT_SEED = 0x9E3779B9


class EntryRoute(NamedTuple):
    """The method, and for an elimination its pattern."""

    method: Literal["forests", "elimination", "projections"]
    pattern: Pattern | None = None


def choose_entry_route(
    system: System,
    count: int,
    executor: Executor,
    pairs: tuple[Array, Array] | None = None,
    may_sample: bool = True,
) -> EntryRoute:
    """Race `count` forests against an elimination, with more patience for both in each round.

    The elimination covers the edges, and the `pairs` of rows if there are any.
    """
    topology, size = system.topology, system.topology.size
    quick = min(tuning.FEW_DRAWS + tuning.USUAL_DRAWS_PER_ENTRY * size, tuning.MOST_QUICK_DRAWS)
    draws, links = max(quick, tuning.FEW_DRAWS_PER_ENTRY * size), None
    while not (may_sample and _walks_end_within(system, draws, count, executor)):
        links = links or links_of(topology, pairs)
        is_last = not topology.directed and draws > tuning.DRAWS_WORTH_PROJECTIONS * size
        most_work = max(tuning.WORK_WORTH_A_DRAW * count * draws, is_last * tuning.SMALL_WORK)
        if pattern := find_pattern(links, np.arange(topology.num_nodes), most_work):
            return EntryRoute("elimination", pattern)
        if is_last:
            return EntryRoute("projections")
        if draws > draw_budget(topology.num_nodes):
            raise WalksTooLongError
        draws *= 4
    return EntryRoute("forests")


def _walks_end_within(system: System, draws: int, count: int, executor: Executor) -> bool:
    """Whether a forest takes at most so many `draws`: by bounds, or else by pilot forests."""
    with np.errstate(divide="ignore", over="ignore"):
        # A node draws K_ii over its chance of absorption, and K_ii is at most 1.
        if (1.0 / system.absorption_prob).sum() <= draws:
            return True
    arrow, pops, label = np.empty((3, system.q.size), np.uint32)
    with suppress(WalksTooLongError):
        walk = walk_of(system)
        # A trapped walk escapes early now and then, which matters more before many forests.
        for index in range(1 + (count > tuning.FORESTS_FOR_TRACE)):
            key = np.uint64(derive_seed(_PILOT_SEED, index))
            draw_arrows(walk, key, arrow, pops)
            pop_cycles(walk, key, arrow, pops, label.view(np.int32), executor, draws)
        return True
    return False


def random_potentials(
    system: System, seed: int, count: int, executor: Executor, centred: bool = False
) -> Iterator[Array]:
    """Yield a few vectors for each of `count` forests, whose covariance is (Q + L)⁻¹.

    Each solves for a current of ±√w through every edge, and of ±√q into every node. If `centred`,
    its q-weighted mean in each component is zero, which takes 1 / Σq off the covariance there.
    """
    topology, size = system.topology, system.q.size
    incidence, ones = _weighted_incidence(system), np.ones(size)
    setup = Setup(system.rescaled(ones, ones))
    if not centred and _is_lightened(setup):
        raise ConvergenceError("The solver would lighten edges, and so change their resistances.")
    # What traps the walks also stalls a solver on one level, so it is not tried.
    route = factorised_route(setup.summary, SolverOptions(tuning.PROBE_TOL))
    solver = Solver(setup, route, executor, transposed=False, kept_nodes=0)
    random, per_solve = np.random.default_rng(derive_seed(seed, 0)), tuning.FORESTS_PER_PROBE_SOLVE
    for first in range(0, count, per_solve):
        forests = min(per_solve, count - first)
        shape = incidence.shape[0], forests * tuning.PROBES_PER_FOREST
        currents = incidence.T @ (2.0 * random.integers(2, size=shape, dtype=bool) - 1.0)
        if centred:
            for column in currents.T:
                means = system.sum_components(column) / system.components.mass
                column -= system.q * means[topology.component]
        rhs = topology.to_user_order(currents)
        found = solver.apply(rhs, float(np.abs(rhs).max()), 0, executor)[0][topology.order]
        # The power that goes in equals the heat that comes out, unless rounding has blurred them.
        power, drops = np.einsum("ij,ij->j", currents, found), incidence @ found
        if not np.allclose(np.einsum("ij,ij->j", drops, drops), power, tuning.PROBE_POWER_TOL, 0):
            raise ConvergenceError("The weights span too many decades for double precision.")
        yield from np.ascontiguousarray(found.T)
        for _ in range(forests):
            executor.progress.advance()


def _is_lightened(setup: Setup) -> bool:
    used = csr.with_weights(with_heavy_forest(setup.grounded).matrix)
    return bool((used.weights < csr.with_weights(setup.grounded.matrix).weights).any())


def _weighted_incidence(system: System) -> csr_array:
    """Return B, with a row for each edge and for each node, such that BᵀB = Q + L."""
    matrix, nodes = csr.with_weights(system.topology.matrix), np.arange(system.q.size)
    rows = csr.row_of_entries(matrix)
    once = rows < matrix.indices
    roots, edges = np.sqrt(matrix.weights[once]), nodes.size + np.arange(np.count_nonzero(once))
    places = np.concatenate([[nodes, nodes], [edges, rows[once]], [edges, matrix.indices[once]]], 1)
    return csr_array((np.concatenate([np.sqrt(system.q), roots, -roots]), tuple(places)))
