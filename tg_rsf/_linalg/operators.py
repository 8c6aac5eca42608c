"""The contract between a system's matrix and the iterations that solve it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._problem import csr
from .._problem.colouring import Stages
from .._problem.elimination import scale_members
from .._problem.system import Boundary, System
from .._runtime.arrays import DOUBLE, Array, DType, Panel, Segments, as_panel
from .._runtime.executor import cut_evenly
from .backend import (
    Backend,
    NumbaBackend,
    ScaledMatrix,
    Terms,
    Vector,
    gather,
    gather_in_double,
    row_sums,
)
from .grounded import Grounded
from .transfer import extend, pack, unpack


class Iterates(NamedTuple):
    """A right-hand side, and two panels that take turns to hold the latest solution."""

    rhs: Panel
    first: Panel
    second: Panel


class Columns(NamedTuple):
    """A panel's worth of the columns of x and of the result, from `first` on."""

    x: Array
    out: Array
    first: int


class LinearOperator(ABC):
    """A = D⁻¹M, for M a Laplacian plus diag(q), or its transpose, and D a positive diagonal.

    Unless `directed`, A is self-adjoint in the inner product that `diagonal` weighs. An operator
    holds no panels, so threads share it, each with a backend of its own.
    """

    directed: bool
    transposed: bool = False
    diagonal: Vector
    q: Vector
    absorption_prob: Vector
    components: Any = None

    @abstractmethod
    def step(self, backend: Any, target: Panel, terms: Terms) -> None:
        """Take the backend's step with the matrix I - A. Every iteration is made of these."""

    def multiply(self, backend: Any, target: Panel, x: Panel) -> None:
        """Set `target` to `A @ x`."""
        self.step(backend, target, Terms(x, x, x, (-1.0, 1.0, 0.0, 0.0)))

    def apply(self, backend: Any, target: Panel, x: Panel) -> Array:
        """Set `target` to `A @ x`, and return each lane's x'Mx."""
        self.multiply(backend, target, x)
        return backend.dot(x, target, self.diagonal)

    def residual(
        self, backend: Backend, target: Panel, solution: Panel, rhs: Panel, gain: float = 1.0
    ) -> None:
        """Set `target` to the residual of `gain * solution`."""
        self.step(backend, target, Terms(solution, rhs, rhs, (gain, -gain, 0.0, 1.0)))

    def as_iterate(self, backend: Any, rhs: Panel, spare: Panel) -> Panel:
        """Return the right-hand side in a panel that `step` can multiply."""
        return rhs

    def rhs_means(self, backend: Any, rhs: Panel) -> Any:
        """Return a constant near the solution for each component: if undirected, its mean by q."""
        return backend.segment_means(rhs, self.diagonal, self.components)

    def remove_means(self, backend: Any, rhs: Panel, means: Any) -> None:
        """Change a right-hand side so that its solution falls by `means`."""
        backend.add_segments(rhs, -1.0, self.absorption_prob, self.components, means)

    def solution_means(self, backend: Backend, solution: Panel) -> Any:
        return backend.segment_means(solution, self.q, self.components)


class LocalOperator(LinearOperator):
    """An operator on one machine, with the way from the user's x to its panels and back.

    It has `num_rows` unknowns, and a panel that it multiplies needs `work_rows` rows. `width` is
    the number of lanes that it must have, if it matters. `nodes` lists the nodes of its unknowns,
    unless that is all of them. `free` is false at the entries whose rows are the identity's, and
    `input_scale` leads from x to the right-hand side, or is zero where no one factor does. With
    `stages`, threads can share the rows of a sweep.
    """

    width: int | None = None
    nodes: Array | None = None
    stages: Stages | None = None
    free: Array = np.ones((1, 1), bool)
    input_scale: Array

    def __init__(self, system: System, transposed: bool) -> None:
        self.system, self.transposed, self.directed = system, transposed, system.topology.directed
        self.num_rows = self.work_rows = system.topology.num_nodes
        self.diagonal, self.q = system.diagonal, system.q
        self.absorption_prob, self.components = system.absorption_prob, system.components

    @abstractmethod
    def matrix(self, dtype: DType) -> ScaledMatrix:
        """Return I - A, with weights of this precision."""

    def _matrix_for(self, backend: NumbaBackend, x: Panel) -> ScaledMatrix:
        return self.matrix(backend.dtype)

    def step(self, backend: NumbaBackend, target: Panel, terms: Terms) -> None:
        backend.step(self._matrix_for(backend, terms.current), target, terms)

    def apply(self, backend: NumbaBackend, target: Panel, x: Panel) -> Array:
        return backend.multiply(self._matrix_for(backend, x), target, x, self.diagonal)

    def start(self, backend: NumbaBackend, solution: Panel, rhs: Panel) -> bool:
        """Set `solution` to where a solver begins, and return whether that is zero."""
        backend.axpby(solution, 0.0, rhs, 0.0, rhs)
        return True

    def grounded(self) -> Grounded:
        """Return the system on all nodes as a graph, which is what a factorisation reads."""
        system = self.system
        return Grounded(system.topology.matrix, system.q >= 0, system.q, system.diagonal)

    @abstractmethod
    def transpose(self) -> "LocalOperator":
        """Return the operator of the transposed map."""

    @abstractmethod
    def restrict_rhs(self, backend: NumbaBackend, columns: Columns, panels: Iterates) -> None:
        """Make the right-hand side for the columns. This may overwrite the other panels."""

    @abstractmethod
    def back_substitute(
        self, backend: NumbaBackend, solution: Panel, means: Array | None, columns: Columns
    ) -> None:
        """Write the result for the columns, from `solution + means`, which it may overwrite."""


# A system divided by its diagonal.


class JacobiOperator(LocalOperator):
    """I - D⁻¹W, with D the diagonal of Q + L. Two scales lead from x and to the result."""

    def __init__(self, system: System, transposed: bool = False) -> None:
        super().__init__(system, transposed)
        input_scale, self.output_scale = system.scales(transposed)
        self.input_scale = input_scale * system.inverse_diagonal

    def transpose(self) -> "JacobiOperator":
        return JacobiOperator(self.system, not self.transposed)

    def matrix(self, dtype: DType) -> ScaledMatrix:
        topology = self.system.topology
        rows = topology.matrix_in(dtype, self.transposed)
        return ScaledMatrix(rows, topology.locality, self.system.inverse_diagonal)

    def restrict_rhs(self, backend: NumbaBackend, columns: Columns, panels: Iterates) -> None:
        (x, _, first), order = columns, self.system.topology.order
        backend.over_rows(pack, x, first, order[:0], order, self.input_scale, panels.rhs)

    def back_substitute(
        self, backend: NumbaBackend, solution: Panel, means: Array | None, columns: Columns
    ) -> None:
        table = solution[:0] if means is None else as_panel(means.astype(backend.dtype, copy=False))
        places = self.components.of_row, self.output_scale, self.system.topology.order
        backend.over_rows(unpack, solution, table, *places, columns.out, columns.first)


# The system that is left on the coarse nodes: the Schur complement of the fine ones.
#
# It is again a Laplacian plus a diagonal q, so the estimator runs on it as on any system. It has
# fewer rows and needs fewer steps. Its matrix is never formed: a product sets the supervariables
# from the coarse nodes, and then reads both. Leaves only add to their neighbour's q.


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

    def share_of_coarse_edges(self) -> float:
        """Return the share of the diagonal that edges between coarse nodes make up, on average."""
        return float(np.average(self.rows.self_loop_prob, weights=self.rows.diagonal))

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
        self.stages = schur.elimination.stages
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
        backend.over_matrix(
            gather, matrix, matrix.scale, x, backend.rounding_key(), rows=self._fine
        )
        return matrix

    def as_iterate(self, backend: NumbaBackend, rhs: Panel, spare: Panel) -> Panel:
        source, target = rhs["lanes"], spare["lanes"]
        backend.over_rows(lambda start, stop: np.copyto(target[start:stop], source[start:stop]))
        return spare

    def restrict_rhs(self, backend: NumbaBackend, columns: Columns, panels: Iterates) -> None:
        parts, matrix = self._parts, self.matrix(backend.dtype)
        sources = columns.x, columns.first, parts.members.indptr, parts.ids, self._of_input
        fine = backend.ranges_of(matrix.csr, *self._fine)
        backend.over_rows(pack, *sources, panels.rhs)
        backend.over_rows(pack, *sources, panels.first, ranges=fine)
        passed_on = parts.fine_ends, matrix.scale, True, panels.rhs, panels.first
        backend.over_matrix(gather_in_double, matrix, *passed_on)

    def back_substitute(
        self, backend: NumbaBackend, solution: Panel, means: Array | None, columns: Columns
    ) -> None:
        if means is not None:
            backend.add_segments(solution, 1.0, self._ones, self.components, means)
        matrix = self.matrix(backend.dtype)
        sums = matrix.csr.indptr[1:], matrix.scale, False, solution, solution
        backend.over_matrix(gather_in_double, matrix, *sums, rows=self._fine)
        terms = solution, self._parts.place, self._of_row, columns.x, self._of_x
        ranges = cut_evenly(len(columns.x), solution.itemsize, backend.executor.size)
        backend.over_rows(extend, *terms, columns.out, columns.first, ranges=ranges)


# A system with known nodes, whose rows are those of the identity.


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
