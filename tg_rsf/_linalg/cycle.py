"""A fixed polynomial in the factorised operator: the relaxation of hard systems."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._runtime import tuning
from .._runtime.arrays import DOUBLE, Panel
from .._runtime.executor import Executor
from .composed import PreconditionedOperator
from .factor import Factor
from .krylov import KrylovPanels
from .numba_backend import NumbaBackend
from .operator import Iterates, LinearOperator
from .polynomial import Polynomial, accelerated_steps, plain_steps
from .preconditioner import Relaxation
from .refinement import solve_by_gain
from .setup import Setup


@dataclass(frozen=True, eq=False)
class MultilevelCycle(Relaxation):
    """A polynomial in the operator, after that is preconditioned by a factorisation."""

    factor: Factor
    polynomial: Polynomial

    @property
    def num_products(self) -> int:
        return self.polynomial.num_products

    def improve(
        self,
        operator: LinearOperator,
        backend: NumbaBackend,
        panels: Iterates,
        solution: Panel | None,
    ) -> tuple[Panel, float]:
        scaled, (rhs,) = PreconditionedOperator(operator, self.factor, backend), backend.allocate(1)
        scaled.precondition(backend, rhs, panels.rhs)
        return self.polynomial.improve(scaled, backend, panels._replace(rhs=rhs), solution)


def make_cycle(setup: Setup, executor: Executor, most_cost: float) -> MultilevelCycle | None:
    """Build a cycle that leaves under 1% of the error.

    It is tuned on fixed probes, never on x, which would bias the estimate. Return `None` if it
    would cost more than `most_cost` products on each side.
    """
    factor, one_sided = setup.factor(executor), setup.summary.has_negligible_q
    left = _left_by_one_side(setup, executor) if one_sided else tuning.CYCLE_LEAVES
    operator = setup.operator()
    backend = NumbaBackend(operator.num_rows, DOUBLE, 1, executor)
    if setup.summary.directed:
        # A step costs about four products, and three more for each matrix's worth of factors.
        most = most_cost * (1 + one_sided) / (4 + 3 * factor.num_entries / setup.summary.size)
        count = _count_plain_steps(setup, backend, factor, left, int(most))
        return None if count is None else MultilevelCycle(factor, plain_steps(count))
    lowest, highest = _spectrum(operator, backend, factor)
    rate = 2 * math.atanh(math.sqrt(lowest / highest))
    count = math.ceil(math.log(2 / left) / rate)
    return MultilevelCycle(factor, accelerated_steps(count, lowest, highest))


def _left_by_one_side(setup: Setup, executor: Executor) -> float:
    """Return the share of its noise that a forest which goes first may leave.

    That noise is as large as the input, while the result may be nearly flat, as on an expander with
    few known nodes. It varies about as much as the walks' lengths do, and at least at those nodes.
    """
    system, lengths = setup.grounded, setup.rough_lengths(executor)
    at_the_ground = math.sqrt(system.ground.sum() / max(system.diagonal.sum(), 1e-300))
    variation = max(lengths.std() / max(lengths.mean(), 1.0), at_the_ground, 1e-3)
    return tuning.CYCLE_LEAVES_ONE_SIDED * min(variation / tuning.FLAT_RESULT, 1.0)


def _spectrum(
    operator: LinearOperator, backend: NumbaBackend, factor: Factor
) -> tuple[float, float]:
    """Return an interval around the eigenvalues, from the Lanczos matrix of CG's scalars."""
    panels = KrylovPanels(*backend.allocate(5))
    panels.rhs["lanes"][:, 0] = factor.white_noise()
    history = solve_by_gain(
        operator, backend, factor, panels, np.full(1, 1e-6), tuning.LANCZOS_STEPS
    )
    scalars = [(step.alpha[0], step.beta[0]) for step in history if step.alpha[0] > 0]
    alpha, beta = np.array(scalars or [(1, 0)]).T
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    values = eigvalsh_tridiagonal(diagonal, np.sqrt(beta[:-1]) / alpha[:-1])
    return tuning.LANCZOS_BELOW * min(values[0], 1.0), tuning.LANCZOS_ABOVE * max(values[-1], 1.0)


def _count_plain_steps(
    setup: Setup, backend: NumbaBackend, factor: Factor, left: float, most: int
) -> int | None:
    """Count the steps that a directed graph needs, or return `None` if that is over `most`.

    The iteration has no negative entry, so no error shrinks more slowly than one of all ones.
    """
    operator, (error, residual) = setup.operator(), backend.allocate(2)
    error["lanes"][:, 0] = factor.diagonal > 0
    for count in range(most + 1):
        operator.multiply(backend, residual, error)
        peak = backend.largest(error)[0]
        if setup.summary.has_negligible_q:
            met = peak < left
        else:
            # The forests carry the residual over q, which the second side then shrinks.
            carried = np.abs(residual["lanes"][:, 0] / operator.absorption_prob).max()
            met = peak * max(peak, carried) < left**2
        if met:
            return max(count, 1)
        factor.solve(backend, residual, residual, False)
        backend.axpby(error, 1.0, error, -1.0, residual)
    return None
