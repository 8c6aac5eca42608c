"""The contract between a system's matrix and the iterations that solve it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._problem.system import System
from .._runtime.arrays import Array, DType, Panel
from .backend import Backend, Terms, Vector
from .grounded import Grounded
from .numba_backend import NumbaBackend, ScaledMatrix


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
    `input_scale` leads from x to the right-hand side, or is zero where no one factor does.
    """

    width: int | None = None
    nodes: Array | None = None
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
