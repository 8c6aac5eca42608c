"""From a residual to a bound on the error, and the size of the result to compare it with."""

import numpy as np

from .._runtime.arrays import Array, Panel
from .numba_backend import NumbaBackend
from .operator import LocalOperator


class ErrorBounds:
    """Errors are 2-norms over all nodes, after the output scale.

    Undirected, the system on all nodes is at least diag(`floor`), and the operator is at least a
    diagonal whose least entry is `lowest`. So an error's energy is at most its residual's squared
    norm in `weight`, and a squared error at most `energy_to_error` times that energy. On any graph
    an error is at most `peak_to_error` times the largest residual on all nodes.
    """

    def __init__(self, operator: LocalOperator, floor: Array) -> None:
        system = operator.system
        squares = system.scales(operator.transposed)[1] ** 2
        self.energy_to_error = float((squares / (system.diagonal * floor)).max())
        self.peak_to_error = float(np.sqrt((squares / floor**2).sum()))
        # Fine nodes follow exactly from the coarse ones, which leaves the energy as it is.
        floor = floor if operator.nodes is None else operator.absorption_prob
        self.weight, self.lowest = operator.diagonal / floor, float(floor.min())


class ResultSize:
    """The norms that `tol` and rounding are relative to. On some of the nodes, they are smaller."""

    def __init__(self, operator: LocalOperator) -> None:
        system, components = operator.system, operator.components
        input_scale, scale = system.scales(operator.transposed)
        if operator.nodes is not None:
            input_scale, scale = np.zeros(operator.num_rows), scale[operator.nodes]
        elif system.boundary is None:
            input_scale = input_scale * system.inverse_diagonal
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
        """The norms of the result of `solution + means`: less its components' means, and whole."""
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
