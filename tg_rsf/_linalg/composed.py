"""Operators that hard systems are solved on, in double precision."""

import numpy as np

from .._problem.system import System
from .._runtime.arrays import Panel
from .backend import Terms
from .factor import Factor
from .grounded import Grounded
from .kernels.flows import step_by_differences
from .numba_backend import NumbaBackend
from .operator import LinearOperator


class DifferenceOperator(LinearOperator):
    """A system's operator as Σ w (z_j - z_i), so that a large common value adds no rounding."""

    def __init__(self, system: System, grounded: Grounded) -> None:
        self._matrix, self.diagonal, free = grounded.matrix, grounded.diagonal, grounded.free
        self.directed = system.topology.directed
        self._scale = np.divide(1.0, self.diagonal, out=np.zeros(free.size), where=free)
        self.absorption_prob = np.where(free, system.q * self._scale, 1.0)

    def step(self, backend: NumbaBackend, target: Panel, terms: Terms) -> None:
        matrix = self._matrix, self._scale, self.absorption_prob
        ranges = backend.ranges_of(self._matrix, 0, backend.num_rows)
        backend.over_rows(step_by_differences, *matrix, target, *terms, ranges=ranges)
        backend.executor.progress.advance()


class ShiftedOperator(LinearOperator):
    """A + shift I: at each step, a walk has one more way to end."""

    def __init__(self, inner: LinearOperator, shift: float) -> None:
        self._inner, self._shift = inner, shift
        self.directed, self.transposed = inner.directed, inner.transposed

    def step(self, backend: NumbaBackend, target: Panel, terms: Terms) -> None:
        product, current, previous, rhs = terms.factors
        factors = product, current - self._shift * product, previous, rhs
        self._inner.step(backend, target, terms._replace(factors=factors))


class PreconditionedOperator(LinearOperator):
    """B A, where B is a factor's inverse times `damping`. It has a panel, and so one backend."""

    # The product of two symmetric matrices is not symmetric.
    directed = True

    def __init__(
        self, inner: LinearOperator, factor: Factor, backend: NumbaBackend, damping: float = 1.0
    ) -> None:
        self._inner, self._factor, self._damping = inner, factor, damping
        # Its residuals are close to errors, so every node counts the same.
        self.diagonal, (self._scratch,) = np.ones(backend.num_rows), backend.allocate(1)

    def precondition(self, backend: NumbaBackend, target: Panel, rhs: Panel) -> None:
        self._factor.solve(backend, target, rhs, self._inner.transposed)
        if self._damping != 1:
            backend.axpby(target, self._damping, target, 0.0, target)

    def step(self, backend: NumbaBackend, target: Panel, terms: Terms) -> None:
        current, previous, rhs, (of_product, of_current, of_previous, of_rhs) = terms
        scratch = self._scratch
        self._inner.multiply(backend, scratch, current)
        self.precondition(backend, scratch, scratch)
        backend.axpby(scratch, -of_product, scratch, of_product + of_current, current)
        backend.axpby(target, of_previous, previous, of_rhs, rhs)
        backend.axpby(target, 1.0, target, 1.0, scratch)
