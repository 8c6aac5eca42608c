"""The mean of independent samples and its standard error, in memory for one sample."""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array
from .kernels.moments import add_sample


class Found(NamedTuple):
    """Values, their standard errors, and the number of forests that were really sampled."""

    value: Array
    stderr: Array
    num_forests: int


class Moments:
    """Running moments in float64, where the squares of float32 neither overflow nor vanish."""

    def __init__(self, *shape: int) -> None:
        self.mean, self._squares = np.zeros(shape), np.zeros(shape)
        self.count, self._weight = 0, 0.0

    def add(self, sample: Array, weight: float = 1.0) -> None:
        """Add a sample that is itself the mean of `weight` draws."""
        self.count += 1
        self._weight += weight
        mean, squares = self.mean.reshape(-1), self._squares.reshape(-1)
        add_sample(sample.reshape(-1), float(weight), weight / self._weight, mean, squares)

    def stderr(self) -> Array:
        """The root of an unbiased estimate of the mean's variance. Needs two samples."""
        variance = self._squares / ((self.count - 1) * self._weight)
        return np.sqrt(variance, out=variance)
