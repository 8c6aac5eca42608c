"""Krylov iterations under a factorisation, in rounds that each end with a bound on the error."""

from collections.abc import Callable

import numpy as np

from .._runtime import tuning
from .._runtime.arrays import Array, Panel
from .composed import PreconditionedOperator
from .factor import Factor
from .krylov import Iteration, KrylovPanels, conjugate_gradients, ratio, reduce_residual
from .numba_backend import NumbaBackend
from .operator import Iterates, LinearOperator


def solve_by_gain(
    operator: LinearOperator,
    backend: NumbaBackend,
    factor: Factor,
    panels: KrylovPanels,
    gain: Array,
    limit: int,
) -> list[Iteration]:
    """Run conjugate gradients from zero, until the error's energy norm has about fallen by `gain`.

    Return the scalars of each step.
    """
    backend.axpby(panels.solution, 0.0, panels.rhs, 0.0, panels.rhs)
    backend.copy(panels.residual, panels.rhs)
    history: list[Iteration] = []

    def settled(iteration: Iteration) -> Array:
        history.append(iteration)
        return iteration.rho <= gain**2 * history[0].rho

    conjugate_gradients(operator, backend, panels, settled, limit, factor)
    return history[1:]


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

    The residual replaces the right-hand side. `judge` is given it and a spare panel, and returns
    each lane's bound on the error, and the error that it may have.
    """
    residual, solution, correction = panels
    operator.residual(backend, residual, solution, residual)
    by_cg, used, setbacks, best = not operator.directed, 1, 0, np.full(backend.width, np.inf)
    work, gain = backend.allocate(3 if by_cg else 7), np.full(backend.width, first_gain)
    while True:
        # One product is kept for the residual that ends the round.
        span = min(limit - used - 1, tuning.LONGEST_FACTORED_ROUND)
        if span <= 0:
            judge(residual, correction)
            return used
        if by_cg:
            krylov = KrylovPanels(residual, correction, *work)
            used += len(solve_by_gain(operator, backend, factor, krylov, gain, span))
        else:
            damping = 1.0 if operator.directed else tuning.DAMPING_UNDER_A_FACTOR
            scaled = PreconditionedOperator(operator, factor, backend, damping)
            krylov = KrylovPanels(work[0], correction, *work[1:])
            scaled.precondition(backend, krylov.rhs, residual)
            backend.axpby(correction, 0.0, residual, 0.0, residual)
            goal = gain * backend.largest(krylov.rhs)
            used += reduce_residual(scaled, backend, krylov, goal.copy, span)[0]
        backend.axpby(solution, 1.0, solution, 1.0, correction)
        # A residual computed anew would hold the solution's rounding, which would swamp the bound.
        operator.residual(backend, residual, correction, residual)
        error, allowed = judge(residual, correction)
        unmet = ~(error <= allowed)
        stalled = (unmet & ~(error < best / 2)).any()
        setbacks, best, used = setbacks + stalled, np.minimum(best, error), used + 1
        if not unmet.any() or setbacks > tuning.MOST_SETBACKS:
            return used
        if stalled and by_cg:
            # Conjugate gradients weigh a node by its degree, and are blind to the lightest.
            by_cg, work = False, work + backend.allocate(4)
        # The next round aims a little past what is missing. A gain above 1 lets a lane rest.
        missing = np.clip(0.3 * ratio(allowed, error, unmet), tuning.BEST_GAIN_OF_A_ROUND, 0.3)
        gain = np.where(unmet, missing, 2.0)
