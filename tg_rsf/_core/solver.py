"""Solve to a bound on the error."""

from collections.abc import Callable

import numpy as np

from .._kernels.arrays import Array, Panel
from . import conditioning
from .blocks import Blocks
from .conditioning import ConvergenceError
from .krylov import conjugate_gradients, reduce_residual
from .memory import DOUBLE, SINGLE, DType
from .plan import Sampling
from .system import System
from .team import Team
from .workspace import Workspace

_RESTARTS = 4
_SAFE_EXPONENT = 16
# Leaves room for the rounding of the result, and for the drift of the residual's recurrence.
_MARGIN = 0.85

Opening = Callable[[Workspace, list[Panel]], Panel]
"""Finds a first solution, from three panels whose first is the right-hand side."""


class _Bounds:
    """What turns residuals into bounds on the error, for one system."""

    def __init__(self, system: System, adjoint: bool, team: Team) -> None:
        enter, leave = system.scales(adjoint)
        self.leave, self.leave_squared = leave, leave**2
        self.to_input = np.divide(1.0, enter, out=np.zeros_like(enter), where=enter > 1e-100) ** 2
        self.sizes = np.bincount(system.adjacency.component)[:, None]
        self.leave_sums = system.sum_components(leave)[:, None]
        wobble = leave - (self.leave_sums / self.sizes)[system.adjacency.component, 0]
        self.wobble_squares = system.sum_components(wobble**2)[:, None]
        self.uneven = leave.min() < leave.max()
        self.leave_wobble = leave * wobble
        stop = system.stop
        if system.adjacency.directed or conditioning.is_lopsided(system):
            stop = 1.0 / conditioning.walk_lengths(system, team, adjoint)
        # Undirected, the divided matrix is at least this diagonal.
        self.floor, self.lowest = stop, float(stop.min())
        self.energy_to_error = float((self.leave_squared / (system.total * stop)).max())
        self.peak_to_error = float(np.sqrt((self.leave_squared / stop**2).sum()))


class _Block:
    """The solve of one block. Lanes far from 1 are scaled, so that their squares stay in range."""

    def __init__(
        self, space: Workspace, panels: list[Panel], bounds: _Bounds, goal: Sampling, result: DType
    ) -> None:
        self.space, self.panels, self.bounds, self.goal = space, panels, bounds, goal
        self.tol = goal.tol or 0.0
        self.rounding = float(np.finfo(result).eps)
        self.limit = goal.max_iter or conditioning.product_limit(space.system)
        rhs = panels[0]
        # A power of two, so that the scaling is exact.
        exponent = np.frexp(space.largest(rhs))[1]
        exponent = np.maximum(exponent, np.finfo(space.dtype).minexp + 2)
        self.unit = np.ldexp(1.0, exponent * (np.abs(exponent) > _SAFE_EXPONENT))
        self._scale(rhs, 1.0 / self.unit)
        # Whether rounding can make the residual's recurrence drift enough to matter.
        self.drifts = self.tol * bounds.lowest < 200 * np.finfo(space.dtype).eps
        self.input_size = np.sqrt(space.dot(rhs, rhs, bounds.to_input)) if self.drifts else 0.0
        self.last_allowed = np.zeros(space.width)
        self.means = np.zeros((space.adjacency.num_components, space.width))
        if not goal.local and not (space.adjacency.directed and space.adjoint):
            self.means = space.component_means(rhs, space.system.total)
            space.remove_means(rhs, self.means)

    def _scale(self, panel: Panel, factors: Array) -> None:
        if (factors != 1).any():
            self.space.combine(panel, factors, panel, 0.0, panel)

    def sizes(self) -> tuple[Array, Array]:
        """The norms of the present result less its components' means, and of all of it."""
        space, bounds, means, solution = self.space, self.bounds, self.means, self.panels[1]
        square = space.dot(solution, solution, bounds.leave_squared)
        sums = space.component_sums(solution, bounds.leave)
        spread = square - (sums**2 / bounds.sizes).sum(axis=0)
        if bounds.uneven:
            cross = space.component_sums(solution, bounds.leave_wobble)
            spread += (means * (2 * cross + means * bounds.wobble_squares)).sum(axis=0)
        spread = np.maximum(spread, 0.0)
        whole = spread + ((sums + means * bounds.leave_sums) ** 2 / bounds.sizes).sum(axis=0)
        # With uneven scales "less the mean" has two readings; honour the stricter.
        return np.sqrt(np.minimum(spread, square)), np.sqrt(whole)

    def allowed(self, fallback: float = 0.0) -> Array:
        """The error that meets `tol`, or rounding, or `fallback` times the whole result."""
        spread, whole = self.sizes()
        rounding = max(self.rounding, fallback) * whole + 1e-14 * self.input_size
        self.last_allowed = np.maximum(self.tol / (1 + self.tol) * spread, rounding)
        return self.last_allowed

    def solve_directed(self) -> Array:
        to_error = max(self.bounds.peak_to_error, 1e-200)
        peak = reduce_residual(
            self.space, self.panels, lambda: _MARGIN * self.allowed() / to_error, self.limit
        )
        return peak * to_error

    def solve_undirected(self, from_zero: bool) -> Array:
        """Run conjugate gradients, again from the true residual if it drifts; bound the error."""
        space, bounds = self.space, self.bounds
        rhs, solution, residual, spare, _ = self.panels
        ceiling = None if from_zero else np.full(space.width, np.inf)
        growth = 2 * max(self.tol, self.rounding)

        def error_of(panel: Panel) -> Array:
            weight = space.system.total / bounds.floor
            return np.sqrt(bounds.energy_to_error * space.dot(panel, panel, weight))

        def settled(energy: Array) -> Array:
            nonlocal ceiling
            error = np.sqrt(bounds.energy_to_error * energy)
            # Measuring the result costs passes, so wait until it could have grown enough.
            if ceiling is None:
                ceiling = growth * error
            elif ((error > _MARGIN * self.last_allowed) & (error <= _MARGIN * ceiling)).any():
                ceiling = self.allowed() + growth * error
            return error <= _MARGIN * self.last_allowed

        for attempt in range(_RESTARTS):
            if from_zero and attempt == 0:
                space.combine(residual, 1.0, rhs, 0.0, rhs)
            else:
                space.residual(residual, solution, rhs)
            used, energy = conjugate_gradients(
                space, self.panels[1:], bounds.floor, settled, self.limit
            )
            self.limit -= used
            error = np.sqrt(bounds.energy_to_error * energy)
            if self.drifts:
                space.residual(spare, solution, rhs)
                direct = error_of(spare)
                space.combine(spare, 1.0, spare, -1.0, residual)
                error = np.minimum(error + error_of(spare), direct)
            if self.limit <= 0 or (error <= self.last_allowed).all():
                break
        return error

    def solve(self, opening: Opening | None) -> tuple[Panel, Array]:
        space, (rhs, solution, *_) = self.space, self.panels
        start = rhs if opening is None else opening(space, self.panels[:3])
        space.combine(solution, float(opening is not None), start, 0.0, start)
        directed = space.adjacency.directed
        error = self.solve_directed() if directed else self.solve_undirected(opening is None)
        met = (error <= self.last_allowed).all()
        if not (met or (error <= self.allowed(self.goal.fallback_tol)).all()):
            excess = float(np.max(error / np.maximum(self.last_allowed, 1e-300)))
            raise ConvergenceError(
                f"The solver did not converge: its bound on the error is still {excess:.2g} times "
                "what 'tol' allows. Raise 'tol', raise 'q' (or the teleport probability that "
                "'alpha' sets), or call tg_rsf.exact with a larger 'max_iter'."
            )
        self._scale(solution, self.unit)
        return solution, self.means * self.unit


def solve(
    system: System,
    x: Array,
    goal: Sampling,
    peak: float,
    team: Team,
    adjoint: bool = False,
    opening: Opening | None = None,
) -> Array:
    """Apply the system, or its transpose, to features of magnitude up to `peak`."""
    if ("bounds", adjoint) not in system.of_scales:
        system.of_scales["bounds", adjoint] = _Bounds(system, adjoint, team)
    bounds = system.of_scales["bounds", adjoint]
    directed = system.adjacency.directed

    def attempt(dtype: DType) -> Array:
        return Blocks(system, x, dtype, 8 if directed else 5, team).run(
            adjoint,
            lambda space, panels: _Block(space, panels, bounds, goal, x.dtype).solve(opening),
        )

    within_reach = (goal.tol or 0.0) * bounds.lowest > 4 * np.finfo(SINGLE).eps
    if (
        within_reach
        and not directed
        and x.dtype == SINGLE
        and conditioning.fits_single(system, peak)
    ):
        try:
            return attempt(SINGLE)
        except ConvergenceError:
            pass  # Double precision may yet get there.
    return attempt(DOUBLE)
