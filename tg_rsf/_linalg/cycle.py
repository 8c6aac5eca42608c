"""A fixed polynomial in the factorised operator: the smoother of hard systems."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._runtime.arrays import DOUBLE, Panel
from .._runtime.executor import Executor
from .backend import Terms
from .composed import PreconditionedOperator
from .factor import Factor
from .krylov import KrylovPanels
from .numba_backend import NumbaBackend
from .operator import Iterates, LinearOperator
from .polynomial import Polynomial, accelerated_steps, plain_steps
from .preconditioner import Preconditioner
from .refinement import preconditioned_cg
from .setup import Setup

_LANCZOS_STEPS = 12
# Lanczos approaches both ends of the spectrum from inside.
_BELOW, _ABOVE = 0.8, 1.1
# What is left of the error, before the forests and after them, or after them alone.
_EACH_SIDE, _ONE_SIDE = 0.03, 2e-3


@dataclass(frozen=True, eq=False)
class MultilevelCycle(Preconditioner):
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
    """One for an error below 1%, from probes that depend on the system alone.

    `None` if it would cost more than `most_cost` products on each side.
    """
    factor, one_sided = setup.factor(executor), setup.summary.has_negligible_q
    operator = setup.operator()
    backend = NumbaBackend(operator.num_rows, DOUBLE, 1, executor)
    if setup.summary.directed:
        most = most_cost * (1 + one_sided) / (4 + 3 * factor.num_entries / setup.summary.size)
        count = _count_plain_steps(operator, backend, factor, one_sided, int(most))
        return None if count is None else MultilevelCycle(factor, plain_steps(count))
    lowest, highest = _spectrum(operator, backend, factor)
    rate = 2 * math.atanh(math.sqrt(lowest / highest))
    count = math.ceil(math.log(2 / (_ONE_SIDE if one_sided else _EACH_SIDE)) / rate)
    return MultilevelCycle(factor, accelerated_steps(count, lowest, highest))


def _spectrum(
    operator: LinearOperator, backend: NumbaBackend, factor: Factor
) -> tuple[float, float]:
    """An interval around the eigenvalues, from the Lanczos matrix that CG's scalars make."""
    panels = KrylovPanels(*backend.allocate(5))
    panels.rhs["lanes"][:, 0] = factor.white_noise()
    history = preconditioned_cg(operator, backend, factor, panels, np.full(1, 1e-6), _LANCZOS_STEPS)
    alpha, beta = np.array([(a[0], b[0]) for a, b in history if a[0] > 0] or [(1, 0)]).T
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    values = eigvalsh_tridiagonal(diagonal, np.sqrt(beta[:-1]) / alpha[:-1])
    return _BELOW * min(values[0], 1.0), _ABOVE * max(values[-1], 1.0)


def _count_plain_steps(
    operator: LinearOperator, backend: NumbaBackend, factor: Factor, one_sided: bool, most: int
) -> int | None:
    """The iteration has no negative entry, so no error shrinks more slowly than one of ones."""
    error, residual = backend.allocate(2)
    error["lanes"][:, 0] = factor.diagonal > 0
    for count in range(most + 1):
        operator.step(backend, residual, Terms(error, error, error, (-1.0, 1.0, 0.0, 0.0)))
        peak = backend.largest(error)[0]
        if one_sided:
            met = peak < _ONE_SIDE
        else:
            # The forests carry the residual over q, which the second side then shrinks.
            carried = np.abs(residual["lanes"][:, 0] / operator.absorption_prob).max()
            met = peak * max(peak, carried) < _EACH_SIDE**2
        if met:
            return max(count, 1)
        factor.solve(backend, residual, residual, False)
        backend.axpby(error, 1.0, error, -1.0, residual)
    return None
