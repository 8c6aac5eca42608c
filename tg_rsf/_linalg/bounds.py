"""From a residual to a bound on the error, and the size of the result to compare it with."""

import numpy as np

from .._runtime.arrays import Array, Panel
from .krylov import Iteration
from .numba_backend import NumbaBackend
from .operator import LocalOperator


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
