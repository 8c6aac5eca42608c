"""Choose how to find the diagonal of (Q + L)⁻¹ or resistances, and with how many forests.

By default an exact elimination comes first, where it costs no more than the forests would.
Otherwise pilot forests tell how many are needed, and are then discarded, so that they bias nothing.

A walk is trapped wherever a cluster's edges far outweigh its way out, as behind a light cut or
under a tiny q. Even where forests were asked for, the elimination then takes over if its fill is
small, and otherwise random projections by the solver (Spielman and Srivastava 2008).
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.special import erfc

from .._linalg.grounded import with_heavy_forest
from .._linalg.inverse import Pattern, find_pattern, links_of
from .._linalg.setup import ConvergenceError, Setup
from .._problem import csr
from .._problem.options import SolverOptions
from .._problem.system import System
from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._runtime.hashing import derive_seed
from .._sampling.moments import Found
from .._sampling.wilson import WalksTooLongError, draw_budget, forest_key, sample_forest, walk_of
from .route import factorised_route
from .solver import Solver

# The default brings 99% of the values within this relative error. It aims to leave out a smaller
# share, as the errors' tails are heavier than normal, and the pilots see little of them.
_TARGET_ERROR, _SHARE_BEYOND_TARGET = 0.1, 0.002
# There is one pilot forest for each so many that count, and at least the second number. Heavy tails
# need many forests, and it takes many pilots to see them.
_FORESTS_PER_PILOT, _LEAST_PILOTS = 4, 12
# The pilots' variances at this many of the values tell the share that would miss the target.
_VALUES_SURVEYED = 1 << 14
# Projections in place of this many forests meet the target on any graph. They take about as long as
# the second number of forests.
_FORESTS_AS_PROJECTIONS, _MOST_FORESTS = 448, 4096
# Sampling and reading a forest takes as long as this many of an elimination's multiplications, for
# each node and entry. The second number takes a hundredth of a second, and is always worth it.
_WORK_WORTH_A_FOREST, _NEGLIGIBLE_WORK = 16, 5e6

# Walks count as quick if a forest needs few draws: up to this many, plus this many for each node
# and entry, as long as that keeps a call to about half a second.
_FEW_DRAWS, _USUAL_DRAWS_PER_ENTRY, _MOST_QUICK_DRAWS = 10_000, 20, 250_000
# A draw takes about as long as ten of an elimination's multiplications. Walks that overran a limit
# are likely to need twice as many draws.
_WORK_WORTH_A_DRAW = 20
# Projections take about as long as this many draws for each node and entry.
_DRAWS_WORTH_PROJECTIONS = 10
# An elimination of this many multiplications takes two seconds, which an exact result is worth.
_SMALL_WORK = 1e9
# A trapped walk escapes early now and then, so more forests than this are worth a second trial.
_FORESTS_FOR_ONE_TRIAL = 16
# The trial forests have a seed of their own, so that the race depends on the system alone.
_TRIAL_SEED = 0x9E3779B9

# Four projections in place of each of 128 forests leave an error of 6%. A solve takes a full panel.
_PROBES_PER_FOREST, _FORESTS_PER_SOLVE = 4, 4
# Potentials differ far less within a cluster than across a light cut, so they need many digits.
_PROBE_TOL, _POWER_TOL = 1e-9, 1e-3


class EntryRoute(NamedTuple):
    """The method, and for an elimination its pattern."""

    method: Literal["forests", "elimination", "projections"]
    pattern: Pattern | None = None


class Eliminations:
    """Looks for an elimination that covers a graph's edges and some other `pairs` of its rows.

    The pattern does not depend on q, so the systems on one graph share a search.
    """

    def __init__(self, topology: Topology, pairs: tuple[Array, Array] | None = None) -> None:
        self._topology = topology
        self._pairs = pairs
        self.known: EntryRoute | None = None
        self._work_tried = 0.0

    def within(self, most_work: float) -> EntryRoute | None:
        """Return an elimination of at most so many multiplications, or one that is known."""
        if self.known is None and most_work > self._work_tried:
            self._work_tried = most_work
            links = links_of(self._topology, self._pairs)
            if pattern := find_pattern(links, np.arange(self._topology.num_nodes), most_work):
                self.known = EntryRoute("elimination", pattern)
        return self.known

    def cheaper_than(self, count: int) -> EntryRoute | None:
        """Return an elimination that takes no longer than `count` forests, if there is one."""
        return self.within(_NEGLIGIBLE_WORK + _WORK_WORTH_A_FOREST * count * self._topology.size)


class Entries(Protocol):
    """Some entries of a system's inverse, all of which its `eliminations` cover."""

    system: System
    eliminations: Eliminations

    def choose_route(self, count: int, executor: Executor) -> EntryRoute:
        """Return the route for `count` forests: those, unless their walks are too slow."""

    def measure(self, route: EntryRoute, seed: int, count: int, executor: Executor) -> Found:
        """Return the values that the user asked for."""


def find_entries(
    entries: Entries, seed: int, count: int | None, least: int, executor: Executor
) -> Found:
    """Measure with `count` forests. By default solve, or take `least` or as many as needed."""
    if count is not None:
        return entries.measure(entries.choose_route(count, executor), seed, count, executor)
    eliminations = entries.eliminations
    route = eliminations.cheaper_than(least) or entries.choose_route(least, executor)
    count = least
    pilots = 0
    # A count that has more than doubled is checked by more pilots.
    while route.method == "forests" and count // _FORESTS_PER_PILOT > 2 * pilots:
        pilots = max(count // _FORESTS_PER_PILOT, _LEAST_PILOTS)
        # No forest that counts has so high a number, so these are independent of them.
        pilot = entries.measure(route, derive_seed(seed, _MOST_FORESTS + pilots), pilots, executor)
        count = _enough_forests(pilot, least)
        if count > _MOST_FORESTS:
            route = choose_entry_route(entries.system, eliminations, least, executor, False)
        elif count > 1.5 * least:
            route = eliminations.cheaper_than(count) or route
    if route.method == "projections":
        count = _FORESTS_AS_PROJECTIONS
    return entries.measure(route, seed, count, executor)


def _enough_forests(pilot: Found, count: int) -> int:
    """Raise `count` until it would meet the target, or is more than may be sampled."""
    noisy = np.flatnonzero(pilot.stderr)
    noisy = noisy[:: 1 + noisy.size // _VALUES_SURVEYED]
    # This is the target in standard deviations of one forest's estimate.
    room = _TARGET_ERROR * np.abs(pilot.value[noisy]) / pilot.stderr[noisy] / pilot.num_forests**0.5
    allowed = _SHARE_BEYOND_TARGET * noisy.size
    while count <= _MOST_FORESTS and erfc(room * math.sqrt(count / 2)).sum() > allowed:
        count += count // 8
    return count


def unseen_error(size: Array, chance: Array | float, count: int) -> Array:
    """Return the standard error from an event that moves one forest's estimate by `size`.

    Under a large q most of the variance comes from such events, and `count` forests that all miss
    them show no spread. This is the spread that one of them would have shown, or the true one if
    they are rarer than that.
    """
    return size * np.sqrt(np.minimum(chance, 1.0 / count) / count)


def choose_entry_route(
    system: System,
    eliminations: Eliminations,
    count: int,
    executor: Executor,
    may_sample: bool = True,
) -> EntryRoute:
    """Race `count` forests against an elimination, with more patience for both in each round."""
    topology = system.topology
    size = topology.size
    quick = min(_FEW_DRAWS + _USUAL_DRAWS_PER_ENTRY * size, _MOST_QUICK_DRAWS)
    # On any graph, a draw for each node and entry costs about as much as reading the forest.
    draws = max(quick, size)
    while not (may_sample and _walks_end_within(system, draws, count, executor)):
        is_last = not topology.directed and draws > _DRAWS_WORTH_PROJECTIONS * size
        most_work = max(_WORK_WORTH_A_DRAW * count * draws, is_last * _SMALL_WORK)
        if route := eliminations.within(most_work):
            return route
        if is_last:
            return EntryRoute("projections")
        if draws > draw_budget(topology.num_nodes):
            raise WalksTooLongError
        draws *= 4
    return EntryRoute("forests")


def _walks_end_within(system: System, draws: int, count: int, executor: Executor) -> bool:
    """Whether a forest takes at most so many `draws`: by bounds, or else by trial forests."""
    with np.errstate(divide="ignore", over="ignore"):
        # A node draws K_ii over its chance of absorption, and K_ii is at most 1.
        if (1.0 / system.absorption_prob).sum() <= draws:
            return True
    with suppress(WalksTooLongError):
        walk = walk_of(system)
        for index in range(1 + (count > _FORESTS_FOR_ONE_TRIAL)):
            sample_forest(walk, forest_key(_TRIAL_SEED, index), executor, budget=draws)
        return True
    return False


def random_potentials(
    system: System, seed: int, count: int, executor: Executor, centred: bool = False
) -> Iterator[Array]:
    """Yield a few vectors for each of `count` forests, whose covariance is (Q + L)⁻¹.

    Each solves for a current of ±√w through every edge, and of ±√q into every node. If `centred`,
    its q-weighted mean in each component is zero, which takes 1 / Σq off the covariance there.
    """
    topology = system.topology
    incidence = _weighted_incidence(system)
    ones = np.ones(system.q.size)
    setup = Setup(system.rescaled(ones, ones))
    if not centred and _is_lightened(setup):
        raise ConvergenceError("The solver would lighten edges, and so change their resistances.")
    # What traps the walks also stalls a solver on one level, so it is not tried.
    route = factorised_route(setup.summary, SolverOptions(_PROBE_TOL))
    solver = Solver(setup, route, executor, transposed=False, kept_nodes=0)
    random = np.random.default_rng(derive_seed(seed, 0))
    for first in range(0, count, _FORESTS_PER_SOLVE):
        forests = min(_FORESTS_PER_SOLVE, count - first)
        shape = incidence.shape[0], forests * _PROBES_PER_FOREST
        currents = incidence.T @ (2.0 * random.integers(2, size=shape, dtype=bool) - 1.0)
        if centred:
            for column in currents.T:
                means = system.sum_components(column) / system.components.mass
                column -= system.q * means[topology.component]
        rhs = topology.to_user_order(currents)
        found = solver.apply(rhs, float(np.abs(rhs).max()), 0, executor)[0][topology.order]
        # The power that goes in equals the heat that comes out, unless rounding has blurred them.
        power = np.einsum("ij,ij->j", currents, found)
        drops = incidence @ found
        if not np.allclose(np.einsum("ij,ij->j", drops, drops), power, _POWER_TOL, 0):
            raise ConvergenceError("The weights span too many decades for double precision.")
        yield from np.ascontiguousarray(found.T)
        executor.progress.advance(forests)


def _is_lightened(setup: Setup) -> bool:
    used = csr.with_weights(with_heavy_forest(setup.grounded).matrix)
    return bool((used.weights < csr.with_weights(setup.grounded.matrix).weights).any())


def _weighted_incidence(system: System) -> csr_array:
    """Return B, with a row for each edge and for each node, such that BᵀB = Q + L."""
    matrix = csr.with_weights(system.topology.matrix)
    nodes = np.arange(system.q.size)
    rows = csr.row_of_entries(matrix)
    once = rows < matrix.indices
    roots = np.sqrt(matrix.weights[once])
    edges = nodes.size + np.arange(roots.size)
    places = np.concatenate([[nodes, nodes], [edges, rows[once]], [edges, matrix.indices[once]]], 1)
    return csr_array((np.concatenate([np.sqrt(system.q), roots, -roots]), tuple(places)))
