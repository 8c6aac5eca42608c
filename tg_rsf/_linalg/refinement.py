"""Krylov iterations under a factorisation, in rounds that each end with a bound on the error."""

from collections.abc import Callable

import numpy as np

from .._runtime.arrays import Array, Panel
from .composed import PreconditionedOperator
from .factor import Factor
from .krylov import KrylovPanels, ratio, reduce_residual
from .numba_backend import NumbaBackend
from .operator import Iterates, LinearOperator

# One round's rounding allows no greater gain.
_BEST_GAIN = 1e-11
_LONGEST_ROUND, _MOST_SETBACKS = 400, 4
# Plain steps under an undirected factorisation could diverge at full length.
_DAMPING = 0.05


def preconditioned_cg(
    operator: LinearOperator,
    backend: NumbaBackend,
    factor: Factor,
    panels: KrylovPanels,
    gain: Array,
    limit: int,
) -> list[tuple[Array, Array]]:
    """Solve from zero, until the error's energy norm has about fallen by `gain`.

    Return each iteration's alpha and beta.
    """
    rhs, solution, residual, direction, product = panels[:5]
    backend.axpby(solution, 0.0, rhs, 0.0, rhs)
    backend.copy(residual, rhs)
    factor.solve(backend, direction, residual, False)
    rho = backend.dot(residual, direction, factor.diagonal)
    history: list[tuple[Array, Array]] = []
    goal = gain**2 * rho
    active = rho > goal
    while active.any() and len(history) < limit:
        curvature = operator.apply(backend, product, direction)
        alpha = ratio(rho, curvature, active & (curvature > 0))
        backend.axpby(residual, 1.0, residual, -alpha, product)
        factor.solve(backend, product, residual, False)
        before, rho = rho, backend.dot(residual, product, factor.diagonal)
        beta = ratio(rho, before, active)
        backend.update_solution(solution, alpha, direction, beta, product)
        history.append((alpha, beta))
        active &= (rho > goal) & (alpha > 0)
    return history


def refine(
    operator: LinearOperator,
    backend: NumbaBackend,
    factor: Factor,
    panels: Iterates,
    judge: Callable[[Panel, Panel], tuple[Array, Array]],
    first_gain: float,
    limit: int,
) -> int:
    """Improve the solution in `panels.first`, and return the number of products.

    `judge` gets the residual, which replaces the right-hand side, and a spare panel. It returns
    each lane's bound on the error, and the error that it may have.
    """
    residual, solution, correction = panels
    operator.residual(backend, residual, solution, residual)
    by_cg, used, setbacks, best = not operator.directed, 0, 0, np.full(backend.width, np.inf)
    work, gain = backend.allocate(3 if by_cg else 7), np.full(backend.width, first_gain)
    while True:
        span = min(limit - used, _LONGEST_ROUND)
        if by_cg:
            krylov = KrylovPanels(residual, correction, *work)
            used += len(preconditioned_cg(operator, backend, factor, krylov, gain, span))
        else:
            krylov = KrylovPanels(work[0], correction, *work[1:])
            used += _bicgstab_round(operator, backend, factor, residual, krylov, gain, span)
        backend.axpby(solution, 1.0, solution, 1.0, correction)
        # Updated, and not computed anew, or the solution's own rounding would swamp the bound.
        operator.residual(backend, residual, correction, residual)
        error, allowed = judge(residual, correction)
        unmet = ~(error <= allowed)
        stalled = (unmet & ~(error < best / 2)).any()
        setbacks, best, used = setbacks + stalled, np.minimum(best, error), used + 1
        if not unmet.any() or used >= limit or setbacks > _MOST_SETBACKS:
            return used
        if stalled and by_cg:
            # Conjugate gradients weigh a node by its degree, and are blind to the lightest.
            by_cg, work = False, work + backend.allocate(4)
        gain = np.where(unmet, np.clip(0.3 * ratio(allowed, error, unmet), _BEST_GAIN, 0.3), 2.0)


def _bicgstab_round(
    operator: LinearOperator,
    backend: NumbaBackend,
    factor: Factor,
    residual: Panel,
    panels: KrylovPanels,
    gain: Array,
    limit: int,
) -> int:
    scaled = PreconditionedOperator(operator, factor, backend, 1 if operator.directed else _DAMPING)
    scaled.precondition(backend, panels.rhs, residual)
    backend.axpby(panels.solution, 0.0, residual, 0.0, residual)
    goal = gain * backend.largest(panels.rhs)
    return reduce_residual(scaled, backend, panels, lambda: goal, limit)[0]
