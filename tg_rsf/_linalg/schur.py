"""The system that is left on the coarse nodes: the Schur complement of the fine ones.

It is again a Laplacian plus a diagonal q, so the estimator runs on it as on any system. It has
fewer rows and needs fewer steps. Its matrix is never formed: a product sets the supervariables
from the coarse nodes, and then reads both. Leaves only add to their neighbour's q.
"""

from typing import NamedTuple

import numpy as np

from .._problem.kernels.elimination import scale_members
from .._problem.system import System
from .._runtime import tuning
from .._runtime.arrays import Array, DType, Panel, Segments
from .._runtime.ranges import cut_evenly
from .kernels import steps, transfer
from .numba_backend import NumbaBackend, ScaledMatrix, row_sums
from .operator import Columns, Iterates, LocalOperator


class CoarseRows(NamedTuple):
    """The vectors of a `System`, and `self_loop_prob`, the chance that a walk stays in place."""

    q: Array
    diagonal: Array
    inverse_diagonal: Array
    absorption_prob: Array
    self_loop_prob: Array


def coarse_rows(q: Array, to_fine: Array, to_coarse: Array) -> CoarseRows:
    """Scale the reduced rows, given their q and their weights to fine and to coarse nodes.

    `to_fine` weighs each edge by the chance that a walk goes on from its other end.
    Edges between coarse nodes count twice, as if half the walks along them stayed put. The scaled
    matrix then has no eigenvalue above 1, and no step rests on a difference of large terms.
    """
    diagonal = q + (to_fine + 2 * to_coarse)
    inverse = 1.0 / diagonal
    return CoarseRows(q, diagonal, inverse, q * inverse, to_coarse / diagonal)


class SchurComplement:
    """The part of the reduced operator that does not depend on the scales, and so is shared."""

    def __init__(self, system: System) -> None:
        topology = system.topology
        self.elimination = parts = topology.elimination
        self._locality = locality = topology.locality
        matrix, count = parts.matrix, parts.coarse.size

        def by_row(values: Array) -> Array:
            return row_sums(parts.members, parts.members.indptr[1:], values, 1.0)

        passed_on = system.absorption_prob.copy()
        passed_on[parts.coarse] = system.q.take(parts.coarse)
        of_q, onward = by_row(passed_on), by_row(topology.degree * system.inverse_diagonal)
        q = of_q[:count] + row_sums(matrix, parts.fine_ends, of_q, locality)
        to_fine = row_sums(matrix, parts.fine_ends, onward, locality)
        ends = matrix.indptr[1 : count + 1]
        if matrix.weights.size:
            to_coarse = row_sums(matrix._replace(indptr=parts.fine_ends), ends, np.ones(count), 1.0)
        else:
            to_coarse = (ends - parts.fine_ends).astype(float)
        self.rows, component = coarse_rows(q, to_fine, to_coarse), topology.component[parts.coarse]
        self.components = Segments(component, np.bincount(component, q, topology.num_components))
        # A supervariable's scale turns the sum over its neighbours into the sum over its nodes.
        self.row_scale = by_row(system.inverse_diagonal)
        self.row_scale[:count] = self.rows.inverse_diagonal

    def matrix(self, dtype: DType) -> ScaledMatrix:
        rows = self.elimination.matrix_in(dtype)
        return ScaledMatrix(rows, self._locality, self.row_scale, self.rows.self_loop_prob)

    @property
    def is_nearly_bipartite(self) -> bool:
        """Whether most edges lead to a fine node, so that a product already acts like a sweep."""
        share = np.average(self.rows.self_loop_prob, weights=self.rows.diagonal)
        return bool(share < tuning.LEAST_SHARE_OF_COARSE_EDGES)

    def absorbed_in_two(self) -> Array:
        """Return the chance that a walk from each coarse node ends within two steps."""
        matrix, count, once = self.elimination.matrix, self.rows.q.size, self.rows.absorption_prob
        ends = matrix.indptr[1:]
        fine = row_sums(matrix, ends, once, self._locality, count) * self.row_scale[count:]
        onward = row_sums(matrix, ends[:count], np.concatenate([once, fine]), self._locality)
        return once * (1.0 + self.rows.self_loop_prob) + onward * self.rows.inverse_diagonal


class SchurOperator(LocalOperator):
    """The reduced system of an undirected graph. Its panels have rows for supervariables too."""

    def __init__(self, system: System, schur: SchurComplement, transposed: bool = False) -> None:
        super().__init__(system, transposed)
        self._schur, self._parts, self.nodes = schur, schur.elimination, schur.elimination.coarse
        self.num_rows, self.work_rows = schur.rows.q.size, schur.row_scale.size
        self.diagonal, self.q = schur.rows.diagonal, schur.rows.q
        self.absorption_prob, self.components = schur.rows.absorption_prob, schur.components
        self._fine, self._ones = (self.num_rows, self.work_rows), np.ones(self.num_rows)
        self.input_scale = np.zeros(self.num_rows)
        # The first multiplies x on its way in. The result is `_of_x` times x plus `_of_row` times
        # a row of the solution, and these two are in the user's order.
        self._of_input, self._of_x, self._of_row = np.empty((3, system.q.size))
        input_scale, output_scale = system.scales(transposed)
        scales = input_scale * system.inverse_diagonal, output_scale, system.inverse_diagonal
        members = self._parts.members, self._parts.ids, self.num_rows
        scale_members(*members, scales, schur.row_scale, (self._of_input, self._of_x, self._of_row))

    def transpose(self) -> "SchurOperator":
        return SchurOperator(self.system, self._schur, not self.transposed)

    def matrix(self, dtype: DType) -> ScaledMatrix:
        return self._schur.matrix(dtype)

    def _matrix_for(self, backend: NumbaBackend, x: Panel) -> ScaledMatrix:
        """Set the supervariables of `x` from its coarse nodes, as the matrix reads both."""
        matrix = self.matrix(backend.dtype)
        backend.over_matrix(steps.gather, matrix, matrix.scale, x, rows=self._fine)
        return matrix

    def as_iterate(self, backend: NumbaBackend, rhs: Panel, spare: Panel) -> Panel:
        source, target = rhs["lanes"], spare["lanes"]
        backend.over_rows(lambda start, stop: np.copyto(target[start:stop], source[start:stop]))
        return spare

    def restrict_rhs(self, backend: NumbaBackend, columns: Columns, panels: Iterates) -> None:
        parts, matrix = self._parts, self.matrix(backend.dtype)
        sources = columns.x, columns.first, parts.members.indptr, parts.ids, self._of_input
        fine = backend.ranges_of(matrix.csr, *self._fine)
        backend.over_rows(transfer.pack, *sources, panels.rhs)
        backend.over_rows(transfer.pack, *sources, panels.first, ranges=fine)
        passed_on = parts.fine_ends, matrix.scale, True, panels.rhs, panels.first
        backend.over_matrix(steps.gather_in_double, matrix, *passed_on)

    def back_substitute(
        self, backend: NumbaBackend, solution: Panel, means: Array | None, columns: Columns
    ) -> None:
        if means is not None:
            backend.add_segments(solution, 1.0, self._ones, self.components, means)
        matrix = self.matrix(backend.dtype)
        sums = matrix.csr.indptr[1:], matrix.scale, False, solution, solution
        backend.over_matrix(steps.gather_in_double, matrix, *sums, rows=self._fine)
        terms = solution, self._parts.place, self._of_row, columns.x, self._of_x
        ranges = cut_evenly(len(columns.x), solution.itemsize, backend.executor.size)
        backend.over_rows(transfer.extend, *terms, columns.out, columns.first, ranges=ranges)
