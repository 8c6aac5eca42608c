"""Krylov iterations, each lane with its own scalars."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array, Panel
from .backend import Backend, Vector
from .operator import Iterates, LinearOperator
from .polynomial import plain_steps

_FIRST_SPAN = 64
_LONGEST_FALLBACK = 2048
_DIVERGED = 1e8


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


def ratio(top: Array, bottom: Array, wanted: Array) -> Array:
    """A quotient, or zero in the lanes that are finished or have broken down."""
    return np.divide(top, bottom, out=np.zeros(top.size), where=wanted & (np.abs(bottom) > 1e-290))


def conjugate_gradients(
    operator: LinearOperator,
    backend: Backend,
    panels: KrylovPanels,
    weight: Vector,
    lowest: float,
    settled: Callable[[Array], Array],
    limit: int,
) -> tuple[int, Array]:
    """Improve a solution, whose residual is given, until every lane has settled.

    `settled` receives a bound on each error's energy, e'(Q + L)e, which is also returned beside
    the number of products. It is the residual's squared norm in `weight`, or if smaller,
    Gauss-Radau quadrature with a node below `lowest`. It holds if the operator is at least
    diag(diagonal / weight), whose least entry is `lowest`.
    """
    _, solution, residual, direction, product = panels[:5]
    weights, lowest = (operator.diagonal, weight), 0.99 * lowest
    backend.copy(direction, residual)
    square, energy = backend.update_residual(residual, np.zeros(1), direction, weights)
    radau = np.full_like(square, 1.0 / lowest)
    active = square > 0
    for products in range(limit):
        active &= ~settled(energy)
        if not active.any():
            return products, energy
        curvature = operator.apply(backend, product, direction)
        active &= curvature > 0
        alpha, before = ratio(square, curvature, active), square
        square, plain = backend.update_residual(residual, alpha, product, weights)
        beta = ratio(square, before, active)
        backend.update_solution(solution, alpha, direction, beta, residual)
        # Rounding can undercut the quadrature, and then the plain bound takes over.
        slack = radau - alpha
        radau = np.full_like(square, 1.0 / lowest)
        np.divide(slack, lowest * slack + beta, out=radau, where=slack > 0)
        energy = np.where(active, np.minimum(radau * square, plain), energy)
    return limit, energy


def _bicgstab(
    operator: LinearOperator, backend: Backend, panels: KrylovPanels, goal: Array, limit: int
) -> int:
    """Set the correction to the solution for the residual, until all of that is below `goal`."""
    _, _, residual, direction, product, correction, shadow, second = panels
    weight = operator.diagonal
    backend.axpby(correction, 0.0, residual, 0.0, residual)
    backend.copy(shadow, residual)
    backend.copy(direction, residual)
    rho = backend.dot(shadow, residual, weight)
    start = peak = backend.largest(residual)
    active = np.ones(backend.width, bool)
    for products in range(0, limit, 2):
        active &= (peak > goal) & (peak < _DIVERGED * start) & (rho != 0)
        if not active.any():
            return products
        operator.apply(backend, product, direction)
        alpha = ratio(rho, backend.dot(shadow, product, weight), active)
        active &= np.abs(alpha) < _DIVERGED**2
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

    BiCGSTAB is fast but can fail, as on a long cycle. Jacobi's steps, which cannot, then take a
    turn.
    """
    rhs, solution, residual, spare = *panels[:3], panels.shadow
    span, rounding, used = _FIRST_SPAN, 2 * np.finfo(backend.dtype).eps, 0
    while True:
        operator.residual(backend, residual, solution, rhs)
        peak = backend.largest(residual)
        target = np.maximum(goal(), rounding * backend.largest(solution))
        open_lanes = peak > target
        if used >= limit or not open_lanes.any():
            return used, peak
        # The goal grows with the solution, so aim no further than a sure gain at first.
        aim = np.where(open_lanes, np.where(target > 0, target / 2, peak / 100), np.inf)
        used += _bicgstab(operator, backend, panels, aim, min(span, limit - used)) + 2
        backend.axpby(spare, 1.0, solution, 1.0, panels.correction)
        operator.residual(backend, residual, spare, rhs)
        better = backend.largest(residual) < peak
        backend.axpby(solution, 1.0, solution, better, panels.correction)
        if (open_lanes & ~better).any() and used < limit:
            steps = plain_steps(min(4 * span, _LONGEST_FALLBACK, limit - used))
            result, _ = steps.improve(operator, backend, Iterates(rhs, solution, spare), solution)
            backend.copy(solution, result)
            used += steps.num_products
        span *= 2
