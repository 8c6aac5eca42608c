"""How hard a system is: how long its walks last, and what precision it needs."""

from typing import NamedTuple

import numpy as np

from .._problem.system import System
from .._runtime import tuning
from .._runtime.arrays import DOUBLE, SINGLE, Array, DType
from .backend import Backend
from .krylov import Iteration, KrylovPanels, conjugate_gradients, reduce_residual
from .operator import LinearOperator


class ConvergenceError(RuntimeError):
    """A solver stalled, or ran out of products, before it could vouch for its result."""


def too_hard_error() -> ConvergenceError:
    return ConvergenceError(
        "'q' (or the teleport probability that 'alpha' sets) is too small beside the edge "
        "weights: from many nodes a walk hardly ever stops, and the system cannot be solved "
        "reliably. Raise it there, or scale the largest weights down."
    )


class Summary(NamedTuple):
    """The few numbers of a system that decide its plan and its precision.

    `mean_walk` is the mean length of a walk if each stayed among nodes like its first.
    `has_negligible_q` says that some q is zero or tiny beside the rest, and unsafe to divide by.
    """

    size: int
    directed: bool
    least_absorption_prob: float
    mean_walk: float
    least_diagonal: float
    largest_diagonal: float
    has_negligible_q: bool = False
    has_known: bool = False

    @property
    def is_even(self) -> bool:
        """Whether no node's walks are much longer than the mean, so that it can stand for all."""
        least = self.least_absorption_prob
        return least > 0 and least * self.mean_walk > tuning.EVEN_WALKS

    @property
    def product_limit(self) -> int:
        """The most products for one block: some seconds' worth, unless the graph is huge."""
        return int(np.clip(3e9 / self.size, 3000, 100_000))

    @property
    def fits_single(self) -> bool:
        """Whether the system's scales keep ordinary features within float32's range."""
        # Beside known nodes nothing else limits the length of a walk.
        return self.least_diagonal > 1e-9 and self.largest_diagonal < 1e9 and not self.has_known

    @property
    def estimator_precision(self) -> DType:
        """Rounding grows with the length of the walks, so long ones get double precision."""
        least = self.least_absorption_prob
        short = least > 5e-4 or (least > 1e-5 and self.mean_walk < 2000)
        return SINGLE if short and self.fits_single else DOUBLE


def in_single_range(peak: float) -> bool:
    """Whether features of this largest magnitude leave float32 room for a system's scales."""
    return peak == 0 or 1e-15 < peak < 1e15


def has_tiny_q(system: System, mean_absorption_prob: float, mean_q: float) -> bool:
    """Whether some q is negligible beside the means of a graph, of which this may be a block."""
    rare = system.absorption_prob < tuning.NEGLIGIBLE_SHARE * mean_absorption_prob
    return bool((rare & (system.q < tuning.NEGLIGIBLE_SHARE * mean_q)).any())


def summarise(system: System) -> Summary:
    q, diagonal, chance = system.q, system.diagonal, system.absorption_prob
    least, has_known = float(chance.min(initial=1.0)), system.boundary is not None
    mean_walk = float((diagonal / q).sum()) / max(q.size, 1) if least > 1e-200 else np.inf
    negligible = has_known or (
        least < tuning.NEGLIGIBLE_SHARE and has_tiny_q(system, chance.mean(), q.mean())
    )
    extremes = float(diagonal.min(initial=1.0)), float(diagonal.max(initial=1.0))
    size, directed = system.topology.size, system.topology.directed
    return Summary(size, directed, least, mean_walk, *extremes, negligible, has_known)


def solve_walk_lengths(
    operator: LinearOperator,
    backend: Backend,
    panels: KrylovPanels,
    limit: int,
    slack: float = tuning.SLACK_OF_LENGTHS,
) -> Array:
    """Solve for a right-hand side of ones until no residual exceeds `slack`; return the largest.

    Conjugate gradients aim a little lower, since their own residual may drift from the true one.
    """
    backend.axpby(panels.solution, 0.0, panels.rhs, 0.0, panels.rhs)
    backend.copy(panels.residual, panels.rhs)

    def settled(_: Iteration) -> Array:
        return backend.largest(panels.residual) < slack - 0.1

    if not operator.directed:
        limit -= conjugate_gradients(operator, backend, panels, settled, limit)
    _, peak = reduce_residual(operator, backend, panels, lambda: np.full(1, slack), limit)
    if not (peak.max() <= slack and backend.largest(panels.solution).max() < 1e15):
        raise too_hard_error()
    return peak


def nearby_lengths(absorbed_in_one: Array, absorbed_in_two: Array) -> Array:
    """Estimate the lengths of walks from the chances that they end within one step and within two.

    A lone hub has easy neighbours, and so does not count as a hard region.
    """
    return (2.0 - absorbed_in_one) / absorbed_in_two


def length_powers(lengths: Array) -> tuple[Array, Array]:
    """Return two powers whose sums have a ratio that leans towards the long walks."""
    squares = lengths * lengths
    return squares * lengths, squares
