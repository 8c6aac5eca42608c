"""How hard a system is: how long its walks last, and what precision it needs."""

from typing import Any, Protocol

import numpy as np

from .._kernels.arrays import Array, Panel
from .krylov import conjugate_gradients, reduce_residual
from .memory import DOUBLE, SINGLE, DType
from .reduction import reduction_of
from .system import System
from .team import Team
from .workspace import Workspace, product

# A q this far below the mean, by value and by chance of stopping, counts as none.
_TINY_SHARE = 0.05
_SLACK = 0.2
_EVEN = 2 / 3


class ConvergenceError(RuntimeError):
    """A solver stalled, or ran out of products, before it could vouch for its result."""


def product_limit(system: System) -> int:
    """The most products for one block: some seconds' worth, unless the graph is huge."""
    return int(np.clip(3e9 / system.adjacency.size, 3000, 100_000))


def has_tiny_q(system: System, mean_stop: float, mean_q: float) -> bool:
    """The means are the whole graph's, of which the system may be a block."""
    rare = _TINY_SHARE * mean_stop
    return bool(
        system.least_stop < rare
        and ((system.stop < rare) & (system.q < _TINY_SHARE * mean_q)).any()
    )


def is_lopsided(system: System) -> bool:
    """Whether some q is zero or tiny beside the rest, so that dividing by it is unsafe."""
    if system.least_stop >= _TINY_SHARE:
        return False
    if "lopsided" not in system.derived:
        system.derived["lopsided"] = has_tiny_q(system, system.stop.mean(), system.q.mean())
    return system.derived["lopsided"]


def solve_walk_lengths(space: Workspace, panels: list[Panel], directed: bool, limit: int) -> float:
    """Solve roughly, from eight panels that begin with 1, 0 and 1. Return the largest residual."""
    _, solution, residual = panels[:3]
    if not directed:
        limit -= conjugate_gradients(
            space, panels[1:5], 1.0, lambda _: space.largest(residual) < _SLACK / 2, limit
        )[0]
    peak = reduce_residual(space, panels, lambda: np.full(1, _SLACK), limit)[0]
    if not (peak <= _SLACK and space.largest(solution)[0] < 1e15):
        raise ConvergenceError(
            "'q' (or the teleport probability that 'alpha' sets) is too small beside the edge "
            "weights: from some nodes a walk hardly ever stops, and the system cannot be "
            "solved reliably. Raise it there, or scale the largest weights down."
        )
    return float(peak)


def walk_lengths(system: System, team: Team, adjoint: bool = False) -> Array:
    """A close upper bound on the divided system's solution for a right-hand side of ones.

    That is the mean length of a walk from each node. The inverse has no negative entry, so these
    times the largest residual bound the error.
    """
    key = "walk lengths", adjoint and system.adjacency.directed
    if key not in system.derived:
        space = Workspace(system, adjoint, DOUBLE, 1, team)
        panels = space.new_panels(8)
        rhs, solution, residual = panels[:3]
        rhs["lanes"], solution["lanes"], residual["lanes"] = 1.0, 0.0, 1.0
        peak = solve_walk_lengths(space, panels, system.adjacency.directed, product_limit(system))
        system.derived[key] = solution["lanes"][:, 0] / (1.0 - peak)
    return system.derived[key]


def is_even(system: "Summarised") -> bool:
    """Whether no node's walks are much longer than the mean, so that it can stand for all."""
    return system.least_stop > 0 and system.least_stop * system.mean_walk() > _EVEN


def nearby_lengths(stop: Array, two_stops: Array) -> Array:
    """Lengths of walks, judged by the chance that they end within two steps.

    A lone hub has easy neighbours, and so does not count as a hard region.
    """
    return (2.0 - stop) / two_stops


def length_powers(lengths: Array) -> tuple[Array, Array]:
    """Two powers whose sums have a ratio that leans towards the long walks."""
    squares = lengths * lengths
    return squares * lengths, squares


def typical_stop(system: System, team: Team, reduced: bool = False) -> float:
    """One over the length of a walk in the hardest region: the lowest eigenvalue that matters.

    The least chance of stopping would not do, as one hub makes it tiny. Nor would the mean, which
    lets easy nodes hide a hard region or a hard graph of a batch.
    """
    if ("typical stop", reduced) not in system.derived:
        walked = reduction_of(system).kept if reduced else system
        if reduced:
            lengths = nearby_lengths(walked.stop, reduction_of(system).two_stops())
        elif is_lopsided(system):
            lengths = walk_lengths(system, team)
        elif is_even(system):
            return 1.0 / system.mean_walk()
        else:
            onward = product(system.adjacency, system.stop) * system.inverse_total
            lengths = nearby_lengths(system.stop, system.stop + onward)
        cubes, squares = map(walked.sum_components, length_powers(lengths))
        system.derived["typical stop", reduced] = float((squares / cubes).min())
    return system.derived["typical stop", reduced]


class Summarised(Protocol):
    """What decides the precision: a system, or a summary with only the extremes of `total`."""

    total: Array
    least_stop: float
    derived: dict[Any, Any]

    def mean_walk(self) -> float: ...


def fits_single(system: Summarised, peak: float) -> bool:
    """Whether features up to `peak`, scaled by this system, stay within float32's range."""
    if "fits single" not in system.derived:
        system.derived["fits single"] = system.total.min() > 1e-9 and system.total.max() < 1e9
    return system.derived["fits single"] and (peak == 0 or 1e-15 < peak < 1e15)


def estimator_precision(system: Summarised, dtype: DType, peak: float) -> DType:
    """Rounding grows with the length of the walks, so long ones get double precision."""
    if dtype == DOUBLE or not fits_single(system, peak):
        return DOUBLE
    short = system.least_stop > 5e-4 or (system.least_stop > 1e-5 and system.mean_walk() < 2000)
    return SINGLE if short else DOUBLE
