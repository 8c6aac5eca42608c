"""Forests as the coarse grid of a two-grid cycle: each tree is an aggregate."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._linalg.backend import Correction
from .._linalg.numba_backend import NumbaBackend
from .._linalg.operator import LinearOperator
from .._runtime import tuning
from .._runtime.executor import Executor
from .batches import Batch, Sampler


class ForestSet(ABC):
    """Some of a seed's forests on a system. Each estimates its inverse without bias."""

    @abstractmethod
    def correct(self, operator: LinearOperator, backend: Any, correction: Correction) -> None:
        """Correct by the forests' mean; on a transposed operator, by its transpose."""


@dataclass(frozen=True)
class LocalForestSet(ForestSet):
    """Forests that are `kept` in memory, or else sampled anew, a few at a time, at each use."""

    sampler: Sampler
    seed: int
    indices: range
    kept: Batch | None

    def _batches(self, executor: Executor) -> Iterator[Batch]:
        size = max(tuning.FORESTS_PER_BATCH, executor.size)
        for first in range(0, len(self.indices), size):
            yield self.sampler.sample(self.seed, self.indices[first : first + size], executor)

    def correct(
        self, operator: LinearOperator, backend: NumbaBackend, correction: Correction
    ) -> None:
        for batch in self._batches(backend.executor) if self.kept is None else [self.kept]:
            batch.add(operator, backend, correction, 1.0 / len(self.indices))
            correction = correction._replace(source=correction.target, gain=1.0)
            del batch  # Or it would still be held while the next is sampled.


class ForestCache:
    """The last seed's forests, kept if they are few, for other columns, calls and gradients."""

    def __init__(self, sampler: Sampler, kept_nodes: int) -> None:
        self._sampler, self._last = sampler, LocalForestSet(sampler, 0, range(0), None)
        self._kept_nodes = kept_nodes

    def forests(
        self, seed: int, indices: range, reused: bool, executor: Executor
    ) -> LocalForestSet:
        """Return the seed's forests with these indices. `reused` says that blocks share them."""
        last, sampler = self._last, self._sampler
        first, end = indices.start - last.indices.start, indices.stop - last.indices.start
        if last.kept and last.seed == seed and first >= 0 and end <= len(last.indices):
            return LocalForestSet(sampler, seed, indices, last.kept.part(slice(first, end)))
        # Let go of the old forests before the new ones take their memory.
        self._last = last = LocalForestSet(sampler, seed, indices, None)
        room = max(self._kept_nodes, tuning.KEPT_FOREST_NODES * reused)
        if len(indices) <= tuning.KEPT_FORESTS or len(indices) * sampler.forest_size <= room:
            kept = sampler.sample(seed, indices, executor)
            self._last = last = LocalForestSet(sampler, seed, indices, kept)
        return last
