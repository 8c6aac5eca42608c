"""Krylov iterations. Each lane of a panel is a column of its own, with its own scalars."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array, Panel
from .backend import Backend, Vector
from .operators import Iterates, LinearOperator
from .polynomial import Preconditioner, plain_steps

# BiCGSTAB's rounds double in length from this, and Jacobi's turns between them stop growing here.
FIRST_BICGSTAB_ROUND, LONGEST_JACOBI_ROUND = 64, 2048
# A residual that has grown by this factor will not come back accurately.
DIVERGED = 1e8

_IDENTITY = Preconditioner()


class KrylovPanels(NamedTuple):
    """Conjugate gradients need the first five, and BiCGSTAB all."""

    rhs: Panel
    solution: Panel
    residual: Panel
    direction: Panel
    product: Panel
    correction: Panel = None
    shadow: Panel = None
    second_product: Panel = None


class Iteration(NamedTuple):
    """The scalars of one step of conjugate gradients, for each lane.

    `alpha` is the step's length, which is zero at the start and in lanes that have finished.
    `beta` is the share of the old direction in the new one. `rho` is the residual's inner product
    with its preconditioned self, and `weighted_square` its squared norm in the caller's weight.
    """

    alpha: Array
    beta: Array
    rho: Array
    weighted_square: Array


def ratio(top: Array, bottom: Array, wanted: Array) -> Array:
    """Return a quotient, or zero in the lanes that have finished or have broken down."""
    return np.divide(top, bottom, out=np.zeros(top.size), where=wanted & (np.abs(bottom) > 1e-290))


def conjugate_gradients(
    operator: LinearOperator,
    backend: Backend,
    panels: KrylovPanels,
    settled: Callable[[Iteration], Array | np.bool_],
    limit: int,
    preconditioner: Preconditioner = _IDENTITY,
    weight: Vector = None,
) -> int:
    """Improve the solution, whose residual is given, and return the number of products taken.

    `settled` is asked at the start and after each step which lanes may stop. A norm in a second
    `weight` costs no pass of its own, so it is offered to callers that bound the error by one.
    """
    _, solution, residual, direction, product = panels[:5]
    weights = operator.diagonal, operator.diagonal if weight is None else weight

    def update_residual(alpha: Array, change: Panel) -> tuple[Panel, Array, Array]:
        square, weighted_square = backend.update_residual(residual, alpha, change, weights)
        solved = preconditioner.solve(backend, product, residual)
        rho = square if solved is residual else backend.dot(residual, solved, operator.diagonal)
        return solved, rho, weighted_square

    alpha = beta = np.zeros(backend.width)
    solved, rho, weighted_square = update_residual(alpha, residual)
    backend.copy(direction, solved)
    active, products = rho > 0, 0
    while True:
        active &= ~settled(Iteration(alpha, beta, rho, weighted_square))
        if products >= limit or not active.any():
            return products
        curvature, products = operator.apply(backend, product, direction), products + 1
        active &= curvature > 0
        alpha, before = ratio(rho, curvature, active), rho
        solved, rho, weighted_square = update_residual(alpha, product)
        beta = ratio(rho, before, active)
        backend.update_solution(solution, alpha, direction, beta, solved)


def _bicgstab(
    operator: LinearOperator, backend: Backend, panels: KrylovPanels, goal: Array, limit: int
) -> int:
    """Solve for the residual into `panels.correction`, until no entry left exceeds `goal`."""
    _, _, residual, direction, product, correction, shadow, second = panels
    weight = operator.diagonal
    backend.axpby(correction, 0.0, residual, 0.0, residual)
    backend.copy(shadow, residual)
    backend.copy(direction, residual)
    rho = backend.dot(shadow, residual, weight)
    start = peak = backend.largest(residual)
    active = np.ones(backend.width, bool)
    for products in range(0, limit, 2):
        active &= (peak > goal) & (peak < DIVERGED * start) & (rho != 0)
        if not active.any():
            return products
        operator.apply(backend, product, direction)
        alpha = ratio(rho, backend.dot(shadow, product, weight), active)
        active &= np.abs(alpha) < DIVERGED**2
        alpha = alpha * active
        backend.axpby(correction, 1.0, correction, alpha, direction)
        backend.axpby(residual, 1.0, residual, -alpha, product)
        along = operator.apply(backend, second, residual)
        omega = ratio(along, backend.dot(second, second, weight), active)
        backend.axpby(correction, 1.0, correction, omega, residual)
        backend.axpby(residual, 1.0, residual, -omega, second)
        before, rho = rho, backend.dot(shadow, residual, weight)
        beta = ratio(rho * alpha, before * omega, active)
        backend.axpby(direction, beta, direction, -beta * omega, product)
        backend.axpby(direction, 1.0, residual, 1.0, direction)
        peak = backend.largest(residual)
    return limit


def reduce_residual(
    operator: LinearOperator,
    backend: Backend,
    panels: KrylovPanels,
    goal: Callable[[], Array],
    limit: int,
) -> tuple[int, Array]:
    """Bring the residual's largest entry below `goal()`; return the products and that entry.

    BiCGSTAB is fast but can fail, as on a long cycle. So it runs in rounds, and after a round that
    gains nothing Jacobi's steps take a turn, as they cannot fail.
    """
    rhs, solution, residual, spare = panels.rhs, panels.solution, panels.residual, panels.shadow
    span, rounding, used = FIRST_BICGSTAB_ROUND, 2 * np.finfo(backend.dtype).eps, 0
    while True:
        operator.residual(backend, residual, solution, rhs)
        peak, used = backend.largest(residual), used + 1
        target = np.maximum(goal(), rounding * backend.largest(solution))
        open_lanes = peak > target
        # A step of BiCGSTAB takes two products, and two residuals follow the round.
        room = (limit - used - 2) // 2 * 2
        if room <= 0 or not open_lanes.any():
            return used, peak
        # The goal grows with the solution, so aim no further than a sure gain at first.
        aim = np.where(open_lanes, np.where(target > 0, target / 2, peak / 100), np.inf)
        used += _bicgstab(operator, backend, panels, aim, min(span, room)) + 1
        backend.axpby(spare, 1.0, solution, 1.0, panels.correction)
        operator.residual(backend, residual, spare, rhs)
        better = backend.largest(residual) < peak
        backend.axpby(solution, 1.0, solution, better, panels.correction)
        if (open_lanes & ~better).any() and used + 1 < limit:
            steps = plain_steps(min(4 * span, LONGEST_JACOBI_ROUND, limit - used - 1))
            result, _ = steps.improve(operator, backend, Iterates(rhs, solution, spare), solution)
            backend.copy(solution, result)
            used += steps.num_products
        span *= 2
