"""A system with known nodes, whose rows are those of the identity."""

from dataclasses import replace

import numpy as np

from .._problem import csr
from .._problem.boundary import Boundary
from .._problem.system import System
from .._runtime.arrays import DOUBLE, Array, DType, Panel
from .._runtime.panels import as_panel
from .backend import Terms
from .grounded import Grounded
from .jacobi import JacobiOperator
from .numba_backend import NumbaBackend, ScaledMatrix, row_sums
from .operator import Columns, Iterates, LocalOperator


class SeveralMasksError(Exception):
    """The system is hard, and one factorisation cannot serve columns with different known nodes."""


class DirichletOperator(LocalOperator):
    """The Jacobi-scaled operator on the free entries, in double precision.

    x holds the values of the known entries, and sources at the free ones. The transposed map
    solves on the free entries alone, and then adds to each known one what flows into it.
    """

    def __init__(self, system: System, boundary: Boundary, transposed: bool = False) -> None:
        super().__init__(system, transposed)
        self._boundary, masks = boundary, boundary.known.shape[1]
        self.width = masks if masks > 1 else None
        self.free, self.input_scale = boundary.free, system.scales(transposed)[0]
        # Each lane may have a diagonal of its own, so x is divided by it once it is in a panel.
        unscaled = replace(system, inverse_diagonal=np.ones(self.num_rows))
        self._whole = JacobiOperator(unscaled, transposed)
        self._scale = boundary.free / boundary.diagonal
        self._matrix = self._scaled_by(self._scale)

    def _scaled_by(self, scale: Array) -> ScaledMatrix:
        by_lane = as_panel(scale) if self.width else scale[:, 0]
        return self._whole.matrix(DOUBLE)._replace(scale=by_lane)

    def start(self, backend: NumbaBackend, solution: Panel, rhs: Panel) -> bool:
        # The known rows must start out right, as the operator is symmetric on the others alone.
        np.multiply(rhs["lanes"], self._boundary.known, out=solution["lanes"])
        return False

    def grounded(self) -> Grounded:
        """Turn edges from known nodes into edges to the ground; drop those from stranded ones."""
        if self.width:
            raise SeveralMasksError
        boundary, topology, free = self._boundary, self.system.topology, self.free[:, 0]
        matrix, known = topology.matrix, boundary.known[:, 0].astype(float)
        ground = free * (self.q + row_sums(matrix, matrix.indptr[1:], known, topology.locality))
        if self.directed and boundary.stranded.any():
            live = ~boundary.stranded[matrix.indices, 0]
            matrix = matrix._replace(weights=csr.with_weights(matrix).weights * live)
        return Grounded(matrix, free, ground, free * boundary.diagonal[:, 0])

    def transpose(self) -> "DirichletOperator":
        return DirichletOperator(self.system, self._boundary, not self.transposed)

    def matrix(self, dtype: DType) -> ScaledMatrix:
        return self._matrix

    def rhs_means(self, backend: NumbaBackend, rhs: Panel) -> Array:
        """Return the mean of the known values if the map keeps constants, and otherwise zero."""
        if self.transposed or self.system.teleport:
            return np.zeros((self.components.mass.size, backend.width))
        counts = np.stack([*map(self.system.sum_components, self._boundary.known.T)], axis=1)
        sums = backend.segment_sums(rhs, np.ones(self.num_rows), self.components)
        return sums / np.maximum(counts, 1)

    def remove_means(self, backend: NumbaBackend, rhs: Panel, means: Array) -> None:
        rhs["lanes"] -= self._boundary.known * means[self.components.of_row]

    def restrict_rhs(self, backend: NumbaBackend, columns: Columns, panels: Iterates) -> None:
        self._whole.restrict_rhs(backend, columns, panels)
        panels.rhs["lanes"] *= self._scale + (0 if self.transposed else self._boundary.known)

    def back_substitute(
        self, backend: NumbaBackend, solution: Panel, means: Array | None, columns: Columns
    ) -> None:
        if self.transposed:
            given, free = backend.allocate(2)
            self._whole.restrict_rhs(backend, columns, Iterates(given, free, free))
            given["lanes"] *= self._boundary.known
            np.multiply(solution["lanes"], self._boundary.free, out=free["lanes"])
            inflow = self._scaled_by(self._boundary.known.astype(DOUBLE))
            backend.step(inflow, solution, Terms(free, given, solution, (1.0, 0.0, 1.0, 1.0)))
        elif means is not None:
            solution["lanes"] += ~self._boundary.stranded * means[self.components.of_row]
        self._whole.back_substitute(backend, solution, None, columns)
