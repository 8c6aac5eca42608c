"""Sparse rows of a diffusion, by forward push from each source."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array, Csr
from ..._runtime.executor import Executor
from . import kernels as push

_ONES = np.empty(0)
_SPARE_ENTRIES = 1 << 16
# Below this, a value may be only the mark that the kernels leave on the nodes that they reach.
LEAST_VALUE = 1e-150


class PageRank(NamedTuple):
    """α Σ (1 - α)ᵏ Pᵏ. At a node with no way out, a walk `restarts` at its source or is lost."""

    alpha: float
    restarts: bool


Diffusion = PageRank | Array
"""PageRank, or the coefficients of a polynomial in the walk's matrix P."""


@dataclass
class Selection:
    """Keep each row's entries of at least `floor`, and of those the `top_k` largest, unless 0."""

    top_k: int = 0
    floor: float = LEAST_VALUE


class Rows(NamedTuple):
    """Consecutive sparse rows: the number of entries in each, their columns and their values."""

    lengths: Array
    columns: Array
    values: Array


def concatenate(pieces: list[Rows]) -> Rows:
    empty = Rows(np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0))
    return Rows(*map(np.concatenate, zip(empty, *pieces, strict=True)))


def out_degree(topology: Topology) -> Array:
    """The weight of the edges out of each node, less its loop."""
    if not topology.directed:
        return topology.degree
    _, sources, weights = topology.matrix
    return np.bincount(sources, weights if weights.size else None, topology.num_nodes).astype(float)


def push_budget(size: int) -> int:
    """The most entries that one source may visit: some seconds' worth, or more on a huge graph."""
    return 1_000_000_000 + 2000 * size


class Pusher:
    """A walk along the rows of a matrix, and the scratch areas of the threads that follow it.

    Node u is left with the chance `leaving[u] / (leaving[u] + loops[u])`, where `leaving` is
    usually the sum of its row. With d for that denominator, the entry from s to v is multiplied
    by (d_s / d_v) ** exponent. A node is pushed when it holds eps for each of its edges.
    """

    def __init__(
        self, matrix: Csr, leaving: Array, loops: Array, ids: Array, exponent: float = 0.0
    ) -> None:
        degree = leaving + loops
        dead_end = degree == 0
        degree[dead_end] = 1.0
        leave_prob = np.where(dead_end, 1.0, leaving / degree) if loops.any() else _ONES
        scale = degree**-exponent if exponent else _ONES
        self._walk = push.Transitions(*matrix, 1.0 / degree, leave_prob, scale, ids)
        self._thresholds = np.maximum(np.diff(matrix.indptr) + (loops > 0), 1.0)
        # Where light edges make the scale magnify a node's mass, it must be pushed sooner.
        self._tightening = None
        if exponent and matrix.weights.size:
            self._tightening = (degree / self._thresholds) ** exponent
            self._thresholds *= self._tightening
        # Threads take an area from here and put it back clean, so no call pays for all N nodes.
        self._idle: list[push.Scratch] = []

    def _take_scratch(self) -> push.Scratch:
        try:
            return self._idle.pop()
        except IndexError:
            size = self._thresholds.size
        state = np.zeros((size, 2))
        state[:, 1] = self._thresholds
        # A node that is pushed below its threshold can stand in a queue twice.
        touched, queues = np.empty(size + 1, np.uint32), np.empty((2, 2 * size + 1), np.uint32)
        output = np.empty(size + _SPARE_ENTRIES, np.uint32), np.empty(size + _SPARE_ENTRIES)
        marks = np.zeros(size), np.zeros(size, np.uint8)
        return push.Scratch(
            state, *marks, touched, queues[0], queues[1], np.empty(size + 1), *output
        )

    def rows(
        self,
        sources: Array,
        diffusion: Diffusion,
        eps: float,
        selection: Selection,
        executor: Executor,
    ) -> Iterator[Rows]:
        """The rows of `sources` in order, a few at a time. The floor may be raised in between."""
        tasks = tuning.PUSH_TASKS_PER_THREAD * executor.size
        step = int(np.clip(sources.size // tasks, 1, tuning.PUSH_SOURCES_PER_TASK))
        executor.progress.total = sources.size
        found: dict[int, list[Rows]] = {}

        def work(first: int) -> None:
            some = sources[first : first + step]
            found[first] = list(self._push(some, diffusion, eps, selection, executor))

        for start in range(0, sources.size, tasks * step):
            firsts = range(start, min(start + tasks * step, sources.size), step)
            executor.each(work, firsts)
            yield concatenate([piece for first in firsts for piece in found.pop(first)])

    def _push(
        self,
        sources: Array,
        diffusion: Diffusion,
        eps: float,
        selection: Selection,
        executor: Executor,
    ) -> Iterator[Rows]:
        scratch, walk = self._take_scratch(), self._walk
        levels = np.full(sources.size, eps)
        if self._tightening is not None:
            levels /= self._tightening[sources]
        while sources.size:
            executor.check()
            lengths = np.empty(sources.size, np.int64)
            shared = walk, scratch, sources, levels, selection.top_k, selection.floor, lengths
            if isinstance(diffusion, PageRank):
                budget = push_budget(walk.ids.size + walk.indices.size)
                done = push.pagerank_rows(*shared, *diffusion, budget)
                if done < 0:
                    raise ValueError(
                        f"'alpha' is {diffusion.alpha:g} and 'eps' is {eps:g}, so small that one "
                        "source would take too long. Raise either of them."
                    )
            else:
                tails = np.append(np.abs(diffusion)[:0:-1].cumsum()[::-1], 0.0)
                done = push.series_rows(*shared, diffusion, tails)
            size = lengths[:done].sum()
            yield Rows(lengths[:done], scratch.columns[:size].copy(), scratch.values[:size].copy())
            sources, levels = sources[done:], levels[done:]
            executor.progress.advance(done)
        self._idle.append(scratch)
