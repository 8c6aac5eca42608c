"""Krylov iterations on the divided system, each lane with its own scalars."""

from collections.abc import Callable

import numpy as np

from .._kernels.arrays import Array, Panel
from .estimator import iterate
from .polynomial import plain_steps
from .workspace import Workspace

_FIRST_SPAN = 64
_LONGEST_FALLBACK = 2048
_DIVERGED = 1e8


def _ratio(top: Array, bottom: Array, wanted: Array) -> Array:
    """A quotient, or zero in the lanes that are finished or have broken down."""
    return np.divide(top, bottom, out=np.zeros(top.size), where=wanted & (np.abs(bottom) > 1e-290))


def conjugate_gradients(
    space: Workspace,
    panels: list[Panel],
    floor: float | Array,
    settled: Callable[[Array], Array],
    limit: int,
) -> tuple[int, Array]:
    """Improve a solution, given its residual and two spare panels, until every lane has settled.

    `settled` receives a bound on each error's energy, e'(Q + L)e, which is also returned beside
    the number of products. It holds if the divided matrix is at least diag(`floor`). It is the
    residual's norm in the inverse of that, or if smaller, Gauss-Radau quadrature with a node at
    the least of `floor`.
    """
    solution, residual, direction, product = panels
    weight, lowest = space.system.total / floor, 0.99 * float(np.min(floor))
    space.combine(direction, 1.0, residual, 0.0, residual)
    square, energy = space.lower_residual(residual, np.zeros(1), direction, weight)
    radau = np.full_like(square, 1.0 / lowest)
    active = square > 0
    for products in range(limit):
        active &= ~settled(energy)
        if not active.any():
            return products, energy
        curvature = space.multiply(product, direction)
        active &= curvature > 0
        length = _ratio(square, curvature, active)
        before, (square, plain) = square, space.lower_residual(residual, length, product, weight)
        turn = _ratio(square, before, active)
        space.advance(solution, length, direction, turn, residual)
        # Rounding can undercut the quadrature, and then the plain bound takes over.
        slack = radau - length
        radau = np.full_like(square, 1.0 / lowest)
        np.divide(slack, lowest * slack + turn, out=radau, where=slack > 0)
        energy = np.where(active, np.minimum(radau * square, plain), energy)
    return limit, energy


def _bicgstab(space: Workspace, panels: list[Panel], goal: Array, limit: int) -> int:
    """Solve for the residual, from zero, until its largest entry is below `goal`."""
    correction, residual, shadow, direction, product, second = panels
    weight = space.system.total
    space.combine(correction, 0.0, residual, 0.0, residual)
    for copy in (shadow, direction):
        space.combine(copy, 1.0, residual, 0.0, residual)
    overlap = space.dot(shadow, residual, weight)
    start = peak = space.largest(residual)
    active = np.ones(space.width, bool)
    for products in range(0, limit, 2):
        active &= (peak > goal) & (peak < _DIVERGED * start) & (overlap != 0)
        if not active.any():
            return products
        space.multiply(product, direction)
        length = _ratio(overlap, space.dot(shadow, product, weight), active)
        active &= np.abs(length) < _DIVERGED**2
        length = length * active
        space.combine(correction, 1.0, correction, length, direction)
        space.combine(residual, 1.0, residual, -length, product)
        along = space.multiply(second, residual)
        smoothing = _ratio(along, space.dot(second, second, weight), active)
        space.combine(correction, 1.0, correction, smoothing, residual)
        space.combine(residual, 1.0, residual, -smoothing, second)
        before, overlap = overlap, space.dot(shadow, residual, weight)
        turn = _ratio(overlap * length, before * smoothing, active)
        space.combine(direction, turn, direction, -turn * smoothing, product)
        space.combine(direction, 1.0, residual, 1.0, direction)
        peak = space.largest(residual)
    return limit


def reduce_residual(
    space: Workspace, panels: list[Panel], goal: Callable[[], Array], limit: int
) -> Array:
    """Bring the residual's largest entry below `goal()` on any graph, and return that entry.

    Takes eight panels: the right-hand side, the solution to improve, and spares. BiCGSTAB is
    fast but can fail, as on a long cycle. Jacobi's steps, which cannot, then take a turn.
    """
    rhs, solution, correction, residual, spare, *_ = panels
    span, rounding = _FIRST_SPAN, 2 * np.finfo(space.dtype).eps
    while True:
        space.residual(residual, solution, rhs)
        peak = space.largest(residual)
        target = np.maximum(goal(), rounding * space.largest(solution))
        open_lanes = peak > target
        if limit <= 0 or not open_lanes.any():
            return peak
        # The goal grows with the solution, so aim no further than a sure gain at first.
        aim = np.where(open_lanes, np.where(target > 0, target / 2, peak / 100), np.inf)
        limit -= _bicgstab(space, panels[2:], aim, min(span, limit)) + 2
        space.combine(spare, 1.0, solution, 1.0, correction)
        space.residual(residual, spare, rhs)
        better = space.largest(residual) < peak
        space.combine(solution, 1.0, solution, better, correction)
        if (open_lanes & ~better).any() and limit > 0:
            count = min(4 * span, _LONGEST_FALLBACK, limit)
            result, _gain = iterate(
                space, [rhs, solution, spare], solution, 1.0, plain_steps(count)
            )
            space.combine(solution, 1.0, result, 0.0, result)
            limit -= count
        span *= 2
