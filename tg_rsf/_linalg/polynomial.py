"""Fixed linear maps that are close to an operator's inverse, and the simplest of them.

A `Preconditioner` serves the Krylov solvers, and a `Relaxation` the estimator. A `Polynomial` in
the operator needs nothing but products, so it is the relaxation that runs on every backend.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from .._runtime.arrays import Panel
from .backend import Terms
from .operators import Iterates, LinearOperator


class StepFit(NamedTuple):
    """The steps are `constant - per_log * ln(s)` over s or √s, for the lowest eigenvalue s."""

    constant: float
    per_log: float


class Preconditioner:
    """What a Krylov solver applies to each residual.

    This one is the identity. That amounts to Jacobi's preconditioner, because every operator is
    already divided by its diagonal.
    """

    def solve(self, backend: Any, target: Panel, rhs: Panel, transposed: bool = False) -> Panel:
        """Return an approximate solution for `rhs`, which is in `target` or is `rhs` itself."""
        return rhs


class Relaxation(ABC):
    """The steps that the estimator takes on one side of the forests.

    They form a linear map B that does not depend on the forests, and so bias no estimate. On the
    transposed operator they must give the transposed map.
    """

    @property
    @abstractmethod
    def num_products(self) -> int:
        """The cost, in products with the operator."""

    @abstractmethod
    def damping(self, lowest: float) -> float:
        """Return about what share they leave of a slow error, given the lowest eigenvalue."""

    @abstractmethod
    def improve(
        self, operator: LinearOperator, backend: Any, panels: Iterates, solution: Panel | None
    ) -> tuple[Panel, float]:
        """Work out z + B (b - A z), where z is the `solution`, one of `panels`, or else zero.

        The result is the returned panel times the returned factor, which is 1 unless z is zero.
        """


# The exponents of the Jacobi polynomials' weight, at the low and the high end of the spectrum.
# A forest's noise grows with the roughness of what it averages, so the smooth end matters less
# than it would to Chebyshev's polynomials, (-1/2, -1/2).
_LOW = 0.5
_HIGH = 0.0


@dataclass(frozen=True)
class Polynomial(Relaxation):
    """For each step, (rate, momentum) in z += rate * residual + momentum * (z - previous z)."""

    coefficients: tuple[tuple[float, float], ...] = ()

    @property
    def num_products(self) -> int:
        return len(self.coefficients)

    def damping(self, lowest: float) -> float:
        error = previous = 1.0
        for rate, momentum in self.coefficients:
            change = momentum * (error - previous) - rate * lowest * error
            previous = error
            error += change
        return abs(error)

    def improve(
        self, operator: LinearOperator, backend: Any, panels: Iterates, solution: Panel | None
    ) -> tuple[Panel, float]:
        rhs, first, second = panels
        steps = self.coefficients
        current = solution
        gain = 1.0
        if solution is None:
            # The first step from zero needs no product: it gives a multiple of the right-hand side.
            current = operator.as_iterate(backend, rhs, second)
            gain = steps[0][0] if steps else 0.0
            steps = steps[1:]
        previous, previous_gain = rhs, 0.0
        for rate, momentum in steps:
            target = second if current is first else first
            factors = rate * gain, (1.0 - rate + momentum) * gain, -momentum * previous_gain, rate
            operator.step(backend, target, Terms(current, previous, rhs, factors))
            previous, previous_gain = current, gain
            current, gain = target, 1.0
        return current, gain


def plain_steps(count: int) -> Polynomial:
    """Return Jacobi's iteration, which also converges on a complex spectrum."""
    return Polynomial(((1.0, 0.0),) * count)


@lru_cache(maxsize=64)
def accelerated_steps(count: int, lowest: float, highest: float) -> Polynomial:
    """Return steps whose error polynomial is small on [lowest, highest], and at most 1 below."""
    centre = (highest + lowest) / 2
    radius = (highest - lowest) / 2
    a, b = _LOW, _HIGH
    coefficients = []
    ratio = 0.0
    for n in range(count):
        # The recurrence P[n + 1] = (slope * t + offset) * P[n] - lag * P[n - 1].
        m = 2 * n + a + b
        common = (n + 1) * (n + a + b + 1)
        slope = (m + 1) * (m + 2) / (2 * common)
        offset = (m + 1) * (a * a - b * b) / (2 * common * m)
        lag = (n + a) * (n + b) * (m + 2) / (common * m) * radius**2 * ratio
        ratio = 1 / (slope * centre + offset * radius - lag)
        coefficients.append((slope * ratio, lag * ratio))
    return Polynomial(tuple(coefficients))
