"""From a residual to a bound on the error, and the size of the result to compare it with."""

from abc import ABC, abstractmethod

import numpy as np

from .._runtime.arrays import DOUBLE, Array, Panel, as_panel
from .._runtime.executor import Executor
from .backend import NumbaBackend
from .factor import Factor, factorise, weigh_rows
from .grounded import add_to_parents, along_paths, route
from .krylov import Iteration
from .multilevel import DifferenceOperator, ShiftedOperator, refine
from .operators import Iterates, LinearOperator, LocalOperator
from .setup import SLACK_OF_LENGTHS, ConvergenceError, Setup, too_hard_error


class ErrorBounds:
    """Factors that turn a residual into a bound on the error's 2-norm, after the output scale.

    `floor` is a diagonal that the operator on all nodes is known to exceed. On an undirected graph
    an error's energy, e'(Q + L)e, is then at most its residual's squared norm in `weight`. The
    squared error is at most `energy_to_error` times that energy, and no eigenvalue is below
    `lowest`. On any graph the error is at most `peak_to_error` times the largest residual.
    """

    def __init__(self, operator: LocalOperator, floor: Array) -> None:
        system = operator.system
        squares = system.scales(operator.transposed)[1] ** 2
        self.energy_to_error = float((squares / (system.diagonal * floor)).max())
        self.peak_to_error = float(np.sqrt((squares / floor**2).sum()))
        # Fine nodes follow exactly from the coarse ones, which leaves the energy as it is.
        floor = floor if operator.nodes is None else operator.absorption_prob
        self.weight, self.lowest = operator.diagonal / floor, float(floor.min())


class EnergyBound:
    """Follows conjugate gradients on one level with an upper bound on each lane's error energy.

    It is the smaller of the residual's weighted norm and of Gauss-Radau quadrature, whose fixed
    node lies just below the lowest eigenvalue.
    """

    def __init__(self, lowest: float) -> None:
        self._node, self._energy, self._radau = 0.99 * lowest, np.array(np.inf), np.array(0.0)

    def update(self, step: Iteration) -> Array:
        """Take in the next step's scalars, and return the bound."""
        # The quadrature starts afresh at the first step, and wherever rounding has undercut it.
        slack, self._radau = self._radau - step.alpha, np.full(step.rho.size, 1.0 / self._node)
        np.divide(slack, self._node * slack + step.beta, out=self._radau, where=slack > 0)
        bound = np.minimum(self._radau * step.rho, step.weighted_square)
        # A lane that has finished keeps its last bound.
        self._energy = np.where((step.alpha > 0) | np.isinf(self._energy), bound, self._energy)
        return self._energy


class ResultSize:
    """Measures the norms that `tol` and rounding are relative to.

    A reduced operator sees only some nodes, which gives smaller norms and so errs on the safe side.
    """

    def __init__(self, operator: LocalOperator) -> None:
        components, input_scale = operator.components, operator.input_scale
        _, scale = operator.system.scales(operator.transposed)
        scale = scale if operator.nodes is None else scale[operator.nodes]
        usable = input_scale > 1e-100
        self._to_input = np.divide(1.0, input_scale, out=np.zeros(usable.size), where=usable) ** 2
        self._components, self._scale, self._squares = components, scale, scale**2
        self._sizes = np.bincount(components.of_row)[:, None]
        self._scale_sums = np.bincount(components.of_row, scale)[:, None]
        deviation = scale - (self._scale_sums / self._sizes)[components.of_row, 0]
        self._deviation_squares = np.bincount(components.of_row, deviation**2)[:, None]
        self._scaled_deviation = scale * deviation if scale.min() < scale.max() else None

    def of_input(self, backend: NumbaBackend, rhs: Panel) -> Array:
        return np.sqrt(backend.dot(rhs, rhs, self._to_input))

    def of_result(
        self, backend: NumbaBackend, solution: Panel, means: Array
    ) -> tuple[Array, Array]:
        """Return two norms of `solution + means`, scaled: less its components' means, and whole."""
        square = backend.dot(solution, solution, self._squares)
        sums = backend.segment_sums(solution, self._scale, self._components)
        spread = square - (sums**2 / self._sizes).sum(axis=0)
        if self._scaled_deviation is not None:
            cross = backend.segment_sums(solution, self._scaled_deviation, self._components)
            spread += (means * (2 * cross + means * self._deviation_squares)).sum(axis=0)
        spread = np.maximum(spread, 0.0)
        whole = spread + ((sums + means * self._scale_sums) ** 2 / self._sizes).sum(axis=0)
        # With uneven scales "less the mean" has two readings; honour the stricter.
        return np.sqrt(np.minimum(spread, square)), np.sqrt(whole)


# Bounds on a hard system's error, which hold however the solution was found.

_EPS = float(np.finfo(DOUBLE).eps)


class Certificate(ABC):
    """An operator and a factor to solve with, and a bound on the error after the output scale."""

    operator: LinearOperator
    factor: Factor

    @abstractmethod
    def bound(self, backend: NumbaBackend, solution: Panel, residual: Panel, spare: Panel) -> Array:
        """Return a bound on the 2-norm of each lane's error. `spare` is overwritten."""


class FlowCertificate(Certificate):
    """Bounds the error on an undirected graph by a flow f that carries the residual to the ground.

    The error's energy is at most Σ f² / w, by Thomson's principle. No entry of the error exceeds
    Σ |f| / w, which holds whatever the scale of a node's weights.
    """

    def __init__(self, setup: Setup, transposed: bool, executor: Executor) -> None:
        self._system = system = setup.grounded
        self.operator = DifferenceOperator(setup.system, system)
        self.factor = setup.factor(executor)
        assert system.forest is not None
        self._forest = order, parent, link = system.forest
        scale = setup.system.scales(transposed)[1] * system.free
        # The forest's inverse is above the system's, and its row sums bound its eigenvalues.
        sums = scale.copy()
        add_to_parents(order, parent, sums)
        sums /= link
        along_paths(order, parent, sums, False)
        self._energy_to_error = float((scale * sums).max())
        self._peak_to_error, self._direct = float(np.linalg.norm(scale)), None
        if (ground := np.where(system.free, system.ground, 1.0)).min() > 1e-200:
            # Sending each node's residual along its own edge to the ground is another such flow.
            self._direct = system.diagonal * (system.diagonal / ground)
            self._energy_to_error = min(self._energy_to_error, float((scale**2 / ground).max()))

    def bound(self, backend: NumbaBackend, solution: Panel, residual: Panel, spare: Panel) -> Array:
        backend.over_rows(weigh_rows, spare, residual, self._system.diagonal)
        energy, peak = totals = np.zeros((2, backend.width))
        route(*self._forest, spare, as_panel(totals))
        if self._direct is not None:
            energy = np.minimum(energy, backend.dot(residual, residual, self._direct))
        return np.minimum(np.sqrt(energy) * self._energy_to_error**0.5, peak * self._peak_to_error)


class WalkCertificate(Certificate):
    """Bounds a node's error on a directed graph by its walk's length times the largest residual.

    Rounding leaves a residual too, so walks that are too long for `tol` are cut short at random.
    If that would move a node's value, the system is refused.
    """

    def __init__(self, setup: Setup, transposed: bool, tol: float, executor: Executor) -> None:
        system, scale = setup.grounded, setup.system.scales(transposed)[1]
        self._free, self._limit = system.free.astype(float), setup.summary.product_limit
        self.factor = setup.factor(executor)
        # The transpose's rows do not sum to q, so they are no sums of differences.
        by_differences = DifferenceOperator(setup.system, system)
        self.operator = setup.operator(True) if transposed else by_differences
        shift = min(4 * _EPS / tol, 1e-9)
        lengths = self._walk_lengths(executor, 1e14)
        # Where most walks are that long, the values are close together, and so is their rounding.
        if lengths is None or np.sqrt(np.mean(lengths**2)) > 1 / shift > np.median(lengths):
            self.operator = ShiftedOperator(self.operator, shift := max(shift, 1e-13))
            leaky = system._replace(ground=system.ground + shift * system.diagonal)
            self.factor = factorise(leaky, True, executor)
            lengths = self._walk_lengths(executor, np.inf)
            if lengths is None:
                raise too_hard_error()
            # The chance that a node's walk is cut short is `shift` times its length.
            if moved := np.count_nonzero(shift * lengths > max(tol, 1e-3)):
                raise ConvergenceError(
                    f"'edge_weight' leaves {moved} nodes nearly detached: their walks take over "
                    f"{max(tol, 1e-3) / shift:.0e} steps to end, which rounding cannot resolve. "
                    "Clamp the weights to fewer decades, or smooth less strongly."
                )
        self._peak_to_error = float(np.linalg.norm(scale * lengths))

    def _peak(self, backend: NumbaBackend, solution: Panel, residual: Panel, spare: Panel) -> Array:
        """Return the largest residual at a free node, plus what rounding may hide of it."""
        backend.over_rows(weigh_rows, spare, residual, self._free)
        values = solution["lanes"]
        size = backend.largest(solution) if self.operator.transposed else np.ptp(values, axis=0)
        return backend.largest(spare) + _EPS * size

    def _walk_lengths(self, executor: Executor, most: float) -> Array | None:
        """Return upper bounds on the walks' lengths, or `None` if one may exceed `most`."""
        backend = NumbaBackend(self._free.size, DOUBLE, 1, executor)
        panels, peak = Iterates(*backend.allocate(3)), np.ones(1)
        panels.rhs["lanes"][:, 0], panels.first["lanes"] = self._free, 0.0
        # The factors understate every walk, so a walk that they find too long really is.
        self.factor.solve(backend, panels.second, panels.rhs, self.operator.transposed)
        if not backend.largest(panels.second)[0] < most:
            return None

        def judge(residual: Panel, spare: Panel) -> tuple[Array, Array]:
            peak[:] = self._peak(backend, panels.first, residual, spare)
            return peak, np.full(1, SLACK_OF_LENGTHS)

        refine(self.operator, backend, self.factor, panels, judge, 1e-3, self._limit)
        return (
            panels.first["lanes"][:, 0] / (1.0 - peak[0]) if peak[0] <= SLACK_OF_LENGTHS else None
        )

    def bound(self, backend: NumbaBackend, solution: Panel, residual: Panel, spare: Panel) -> Array:
        return self._peak(backend, solution, residual, spare) * self._peak_to_error
