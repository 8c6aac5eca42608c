"""Read an array from each of a seed's forests, and keep their mean and its standard error.

The forests are sampled on several threads and added up in order, so that a seed gives the same bits
on any number of them. The memory does not grow with the forests.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._runtime.jit import kernel
from .wilson import forest_key


class Found(NamedTuple):
    """Values, their standard errors, and the number of forests that were really sampled."""

    value: Array
    stderr: Array
    num_forests: int


class Moments:
    """Running moments in float64, where the squares of float32 neither overflow nor vanish."""

    def __init__(self, *shape: int) -> None:
        self.mean, self._squares = np.zeros(shape), np.zeros(shape)
        self.count = 0
        self._weight = 0.0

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


@kernel
def add_sample(sample: Array, weight: float, share: float, mean: Array, squares: Array) -> None:
    """Welford's update, for a sample whose weight is `share` of all so far."""
    for i in range(sample.size):
        deviation = sample[i] - mean[i]
        mean[i] += share * deviation
        squares[i] += weight * (1.0 - share) * deviation * deviation


Fill = Callable[[np.uint64, Array, Executor], None]
"""Fills an array from the forest with the given key."""


def samples(fill: Fill, size: int, seed: int, count: int, executor: Executor) -> Iterator[Array]:
    """Yield each forest's array in order, whatever the threads. The next may overwrite it."""
    executor = executor.for_size(size)
    buffers = np.empty((min(executor.size, count), size))

    def run(index: int) -> None:
        fill(forest_key(seed, index), buffers[index % len(buffers)], executor)
        executor.progress.advance()

    for first in range(0, count, len(buffers)):
        indices = range(count)[first : first + len(buffers)]
        executor.each(run, indices)
        yield from buffers[: len(indices)]
