"""What the iterations ask of the memory and the processors that they run on."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from .._runtime.arrays import Array, DType, Panel

Vector = Any
"""One double for each row, in the backend's own form."""


class Terms(NamedTuple):
    """The sum that one step computes.

    The four `factors` multiply a matrix's product with `current`, then `current` itself,
    `previous` and `rhs`.
    """

    current: Panel
    previous: Panel
    rhs: Panel
    factors: tuple[float, float, float, float]


class Correction(NamedTuple):
    """Set `target` to `gain * source` plus an estimate of the solution for `residual`."""

    target: Panel
    source: Panel
    gain: float
    residual: Panel


class Backend(ABC):
    """Operations on whole panels of one precision and width. A scalar may be one for each lane."""

    dtype: DType
    width: int

    @abstractmethod
    def allocate(self, count: int) -> list[Panel]:
        """Return panels with any contents."""

    @abstractmethod
    def axpby(self, target: Panel, a: Any, x: Panel, b: Any, y: Panel) -> None:
        """Set `target` to `a * x + b * y`."""

    @abstractmethod
    def dot(self, x: Panel, y: Panel, weight: Vector) -> Array:
        """Return each lane's sum of `weight * x * y`."""

    @abstractmethod
    def largest(self, x: Panel) -> Array:
        """Return each lane's largest magnitude."""

    @abstractmethod
    def step(self, matrix: Any, target: Panel, terms: Terms) -> None:
        """Set `target`, which may be any of the panels but `current`, in one pass."""

    @abstractmethod
    def segment_means(self, x: Panel, weight: Vector, segments: Any) -> Any:
        """Return a table of each segment's weighted sum of rows, over the segment's total q."""

    @abstractmethod
    def add_segments(self, x: Panel, a: float, weight: Vector, segments: Any, table: Any) -> None:
        """Add to each row `a` times its weight times its segment's row of `table`."""

    def copy(self, target: Panel, x: Panel) -> None:
        self.axpby(target, 1.0, x, 0.0, x)

    def update_residual(
        self, residual: Panel, alpha: Array, product: Panel, weights: tuple[Vector, Vector]
    ) -> Any:
        """Subtract `alpha * product`, and return the squared norm in each of the weights."""
        self.axpby(residual, 1.0, residual, -alpha, product)
        return [self.dot(residual, residual, weight) for weight in weights]

    def update_solution(
        self, solution: Panel, alpha: Array, direction: Panel, beta: Array, residual: Panel
    ) -> None:
        """Add `alpha * direction`, and make `residual + beta * direction` the next direction."""
        self.axpby(solution, 1.0, solution, alpha, direction)
        self.axpby(direction, beta, direction, 1.0, residual)
