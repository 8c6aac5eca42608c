"""An array from each of a seed's forests, made on several threads."""

from collections.abc import Callable, Iterator

import numpy as np

from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .streams import derive_seed

Fill = Callable[[np.uint64, Array, Executor], None]
"""Fills an array from the forest with the given key."""


def samples(fill: Fill, size: int, seed: int, count: int, executor: Executor) -> Iterator[Array]:
    """Yield each forest's array in order, whatever the threads. The next may overwrite it."""
    executor = executor.for_size(size)
    buffers = np.empty((min(executor.size, count), size))

    def run(index: int) -> None:
        fill(np.uint64(derive_seed(seed, index)), buffers[index % len(buffers)], executor)
        executor.progress.advance()

    for first in range(0, count, len(buffers)):
        indices = range(count)[first : first + len(buffers)]
        executor.each(run, indices)
        yield from buffers[: len(indices)]
