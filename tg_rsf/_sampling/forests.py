"""A few forests at a time, in the forms that the estimators use."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._linalg.backend import Correction, NumbaBackend
from .._linalg.operators import LinearOperator
from .._problem.system import System
from .._runtime.arrays import Array, u32, u64
from .._runtime.executor import Executor
from .._runtime.jit import kernel
from . import wilson
from .wilson import NO_ROOT, Walk, forest_key

# Forests that are not kept are sampled this many at a time, which one pass can add to a panel.
FORESTS_PER_BATCH = 4
# Up to this many forests are kept for the next block of columns, call or gradient. More are kept
# only if several blocks use them, and they have at most this many nodes in all.
KEPT_FORESTS, KEPT_FOREST_NODES = 8, 1 << 20


class TreeBatch(NamedTuple):
    """Forests as estimators of the inverse of Q + L.

    In forest f, node i adds its entry to row `restrict_index[f, i]` and receives row
    `prolong_index[f, i]`, which `scales[f]` has multiplied.
    """

    restrict_index: Array
    prolong_index: Array
    scales: list[Array]

    def part(self, forests: slice) -> "TreeBatch":
        return TreeBatch._make(field[forests] for field in self)

    def add(
        self, operator: LinearOperator, backend: NumbaBackend, correction: Correction, share: float
    ) -> None:
        """Correct by `share` of each forest's solution. Transposed, the two indices swap."""
        mirrored = self.prolong_index, self.restrict_index, self.scales
        backend.add_trees(
            correction, operator.diagonal, mirrored if operator.transposed else self, share
        )


class RootedBatch(NamedTuple):
    """Forests rooted at known nodes: for each forest and mask, each node's root."""

    roots: Array
    diagonal: Array

    def part(self, forests: slice) -> "RootedBatch":
        return RootedBatch(self.roots[forests], self.diagonal)

    def add(
        self, operator: LinearOperator, backend: NumbaBackend, correction: Correction, share: float
    ) -> None:
        target, source, gain, residual = correction
        backend.axpby(target, gain, source, 0.0, source)
        values, sums = residual["lanes"], target["lanes"]
        for roots in self.roots:
            carry(roots, self.diagonal, values, sums, share, operator.transposed)
            backend.executor.progress.advance()


Batch = TreeBatch | RootedBatch


class Sampler:
    """Samples a system's forests for the tree or the root estimator, on all or the coarse nodes."""

    def __init__(self, system: System, walk: Walk, by_root: bool, reduced: bool) -> None:
        self._system, self._walk, self._by_root, self._reduced = system, walk, by_root, reduced
        self.forest_size = system.q.size if system.boundary is None else system.boundary.state.size

    def sample(self, seed: int, indices: range, executor: Executor) -> Batch:
        system = self._system
        if system.boundary is not None:
            keys = [forest_key(seed, index) for index in indices]
            masks = range(len(system.boundary.state))
            roots = [wilson.known_roots(system, mask, keys, executor) for mask in masks]
            return RootedBatch(np.stack(roots, axis=1), system.boundary.diagonal)
        coarse = system.topology.elimination.coarse if self._reduced else None
        shape = len(indices), system.q.size if coarse is None else coarse.size
        prolong, scales = np.empty(shape, np.uint32), [np.empty(0)] * len(indices)
        restrict = np.empty_like(prolong) if self._by_root else prolong

        def fill(f: int) -> None:
            tree = prolong[f] if coarse is None else None
            forest = wilson.sample_forest(self._walk, forest_key(seed, indices[f]), executor, tree)
            if coarse is not None:
                # The inverse on the coarse nodes is a part of the whole one, so only the trees
                # that hold a coarse node are needed.
                mass = forest.mass(system.q)
                size = mass.size
                number, scale = np.empty(size, np.uint32), np.empty(size + 1)
                count = restrict_trees(forest.tree, mass, coarse, number, prolong[f], scale)
                scales[f] = scale[:count].copy()
            elif self._by_root:
                # Only a root's entry counts, so the other nodes add to an extra row of scale zero.
                roots = forest.roots()
                restrict[f] = roots.size
                restrict[f, roots] = forest.tree[roots]
                scales[f] = np.append(1.0 / system.q[roots], 0.0)
            else:
                scales[f] = 1.0 / forest.mass(system.q)

        executor.for_size(system.q.size).each(fill, range(len(indices)))
        return TreeBatch(restrict, prolong, scales)


@kernel
def restrict_trees(
    tree: Array, mass: Array, nodes: Array, number: Array, slots: Array, scale: Array
) -> int:
    """Number anew the trees that hold one of `nodes`, set `scale` to 1 / mass, and count them."""
    unseen, count = u32(0xFFFFFFFF), u64(0)
    number[:] = unseen
    for i in range(nodes.size):
        old = tree[nodes[i]]
        # A new tree takes the next number, and `min` does that without a branch.
        new = min(u64(number[old]), count)
        number[old], slots[i] = new, new
        count += u64(new == count)
    for old in range(mass.size):
        # The trees without any of the nodes all write to the entry past the last.
        scale[min(u64(number[old]), count)] = 1.0 / mass[old]
    return int(count)


@kernel
def carry(
    roots: Array, weight: Array, source: Array, target: Array, share: float, to_roots: bool
) -> None:
    """Add a share of each known node's weighted value to all its tree, or the other way round.

    `roots` has a row, and `weight` a column, for each column of `source` or one for all.
    """
    stride = int(len(roots) > 1)
    for i in range(len(source)):
        for c in range(source.shape[1]):
            root = roots[c * stride, i]
            if root != NO_ROOT:
                sender, receiver = (u32(i), root) if to_roots else (root, u32(i))
                target[receiver, c] += share * weight[sender, c * stride] * source[sender, c]


# Forests as the coarse grid of a two-grid cycle: each tree is an aggregate.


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
        size = max(FORESTS_PER_BATCH, executor.size)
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
        room = max(self._kept_nodes, KEPT_FOREST_NODES * reused)
        if len(indices) <= KEPT_FORESTS or len(indices) * sampler.forest_size <= room:
            kept = sampler.sample(seed, indices, executor)
            self._last = last = LocalForestSet(sampler, seed, indices, kept)
        return last
