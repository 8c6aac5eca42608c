"""Relaxation by a polynomial in the operator."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from .._runtime.arrays import Panel
from .backend import Terms
from .operator import Iterates, LinearOperator
from .preconditioner import Relaxation

# The exponents of the Jacobi polynomials' weight, at the low and the high end of the spectrum.
# A forest's noise grows with the roughness of what it averages, so the smooth end matters less
# than it would to Chebyshev's polynomials, (-1/2, -1/2).
_LOW, _HIGH = 0.5, 0.0


@dataclass(frozen=True)
class Polynomial(Relaxation):
    """For each step, (rate, momentum) in z += rate * residual + momentum * (z - previous z)."""

    coefficients: tuple[tuple[float, float], ...] = ()

    @property
    def num_products(self) -> int:
        return len(self.coefficients)

    def improve(
        self, operator: LinearOperator, backend: Any, panels: Iterates, solution: Panel | None
    ) -> tuple[Panel, float]:
        (rhs, first, second), steps = panels, self.coefficients
        current, gain = solution, 1.0
        if solution is None:
            # The first step from zero needs no product: it gives a multiple of the right-hand side.
            current, gain = operator.as_iterate(backend, rhs, second), steps[0][0] if steps else 0.0
            steps = steps[1:]
        previous, previous_gain = rhs, 0.0
        for rate, momentum in steps:
            target = second if current is first else first
            factors = rate * gain, (1.0 - rate + momentum) * gain, -momentum * previous_gain, rate
            operator.step(backend, target, Terms(current, previous, rhs, factors))
            previous, previous_gain, current, gain = current, gain, target, 1.0
        return current, gain


def plain_steps(count: int) -> Polynomial:
    """Return Jacobi's iteration, which also converges on a complex spectrum."""
    return Polynomial(((1.0, 0.0),) * count)


@lru_cache(maxsize=64)
def accelerated_steps(count: int, lowest: float, highest: float) -> Polynomial:
    """Return steps whose error polynomial is small on [lowest, highest], and at most 1 below."""
    centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
    a, b = _LOW, _HIGH
    coefficients, ratio = [], 0.0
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
