"""The fixed iterations that run on each side of the forests."""

from functools import lru_cache

Coefficients = tuple[tuple[float, float], ...]
"""For each step, (gain, momentum) in z += gain * residual + momentum * (z - previous z)."""

# The exponents of the Jacobi polynomials' weight, at the low and the high end of the spectrum.
# A forest's noise grows with the roughness of what it averages, so the smooth end matters less
# than it would to Chebyshev's polynomials, (-1/2, -1/2).
_LOW, _HIGH = 0.5, 0.0


def plain_steps(count: int) -> Coefficients:
    """Jacobi's iteration, which also converges on a complex spectrum."""
    return ((1.0, 0.0),) * count


@lru_cache(maxsize=64)
def accelerated_steps(count: int, lowest: float, highest: float) -> Coefficients:
    """Steps whose error polynomial is small on [lowest, highest], and at most 1 below it."""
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
    return tuple(coefficients)
