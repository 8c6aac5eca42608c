"""Running means and variances."""

from ..._runtime.arrays import Array
from ..._runtime.jit import kernel


@kernel
def add_sample(sample: Array, weight: float, share: float, mean: Array, squares: Array) -> None:
    """Welford's update, for a sample whose weight is `share` of all so far."""
    for i in range(sample.size):
        deviation = sample[i] - mean[i]
        mean[i] += share * deviation
        squares[i] += weight * (1.0 - share) * deviation * deviation
