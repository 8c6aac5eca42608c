"""Sparse rows of a diffusion, by forward push from each source."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array, Csr
from ..._runtime.executor import Executor
from .kernels import push
from .kernels.records import (
    CURSOR_WIDTH,
    THRESHOLD,
    WORK,
    Hubs,
    Queries,
    Ranking,
    Scratch,
    Settling,
    Transitions,
)

ONES, NO_NODES, _NO_POINTERS = np.empty(0), np.empty(0, np.uint32), np.empty(0, np.int64)
_NO_HUBS = Hubs(NO_NODES, np.empty((0, 0)), np.empty((0, 0), np.uint32), ONES)
_NO_SETTLING = Settling(ONES, NO_NODES, 2**62, 0.0, 1.0)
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
    """Keep each row's entries of at least `floor`, and of those the `top_k` largest, unless 0.

    Each node's entry is first multiplied by its `scale`, if there is one, and zero rules it out.
    """

    top_k: int = 0
    floor: float = LEAST_VALUE
    scale: Array = field(default_factory=lambda: ONES)


class Rows(NamedTuple):
    """Consecutive sparse rows: the number of entries in each, their columns and their values."""

    lengths: Array
    columns: Array
    values: Array


def concatenate(pieces: list[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    empty = Rows(np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0))
    return Rows(*map(np.concatenate, zip(empty, *pieces, strict=True)))


def from_each(sources: Array) -> Queries:
    """Ask for one row from each of these nodes."""
    return Queries(sources, _NO_POINTERS, ONES, NO_NODES, _NO_POINTERS)


def num_rows(queries: Queries) -> int:
    return queries.seed_ptr.size - 1 if queries.seed_ptr.size else queries.seeds.size


def out_degree(topology: Topology) -> Array:
    """Return the weight of the edges out of each node, less its loop."""
    if not topology.directed:
        return topology.degree
    _, sources, weights = topology.matrix
    return np.bincount(sources, weights if weights.size else None, topology.num_nodes).astype(float)


def edge_counts(matrix: Csr, loops: Array) -> Array:
    """Return the multiple of eps that each node is pushed at: its number of edges, or 1."""
    return np.maximum(np.diff(matrix.indptr) + (loops > 0), 1.0)


def push_budget(size: int) -> int:
    """The most entries that one source may visit: some seconds' worth, or more on a huge graph."""
    return 1_000_000_000 + 2000 * size


class Task(NamedTuple):
    """What to push, and how far. Rows that `settling` leaves open are flagged in `unsettled`."""

    queries: Queries
    diffusion: Diffusion
    eps: float
    selection: Selection
    hubs: Hubs = _NO_HUBS
    settling: Settling = _NO_SETTLING
    unsettled: Array = np.empty(0, bool)


class Pusher:
    """A walk along the rows of a matrix, and the scratch areas of the threads that follow it.

    Node u is left with the chance `leaving[u] / (leaving[u] + loops[u])`, where `leaving` is
    usually the sum of its row. With d for that denominator, `walk.scale` is d ** -exponent: the
    push divides by the source's, and a `Selection` may multiply by the reached node's. A node is
    pushed when it holds eps for each of its edges.
    """

    def __init__(
        self, matrix: Csr, leaving: Array, loops: Array, ids: Array, exponent: float = 0.0
    ) -> None:
        degree = leaving + loops
        self.ids, self.dead_ends = ids, degree == 0
        degree[self.dead_ends] = 1.0
        leave_prob = np.where(self.dead_ends, 1.0, leaving / degree) if loops.any() else ONES
        scale = degree**-exponent if exponent else ONES
        self.thresholds, tightening = edge_counts(matrix, loops), ONES
        if exponent and matrix.weights.size:
            # Where light edges make the scale magnify a node's mass, it must be pushed sooner.
            tightening = (degree / self.thresholds) ** exponent
            self.thresholds *= tightening
        self.walk = Transitions(*matrix, 1.0 / degree, leave_prob, scale, tightening)
        self.size = ids.size + matrix.indices.size
        # Threads take an area from here and put it back clean, so no call pays for all N nodes.
        self._idle: list[Scratch] = []

    @contextmanager
    def scratch(self, hubs: Hubs = _NO_HUBS) -> Iterator[Scratch]:
        """Lend a scratch area. After an error it may be half used, and so is not kept."""
        try:
            scratch = self._idle.pop()
        except IndexError:
            scratch = self._new_scratch()
        if hubs.nodes.size:
            scratch.state[hubs.nodes, THRESHOLD] = np.inf
        yield scratch._replace(hub_mass=np.zeros(len(hubs.rows))) if hubs.nodes.size else scratch
        if hubs.nodes.size:
            scratch.state[hubs.nodes, THRESHOLD] = self.thresholds[hubs.nodes]
        self._idle.append(scratch)

    def _new_scratch(self) -> Scratch:
        size = self.ids.size
        state = np.zeros((size, 2))
        state[:, THRESHOLD] = self.thresholds
        return Scratch(
            state,
            score=np.zeros(size),
            marks=np.zeros(size, np.uint8),
            touched=np.empty(size + 1, np.uint32),
            # A node that is pushed below its threshold can stand in a queue twice.
            queue=np.empty(2 * size + 1, np.uint32),
            next_queue=np.empty(2 * size + 1, np.uint32),
            amounts=np.empty(size + 1),
            hub_mass=ONES,
            cursor=np.zeros(CURSOR_WIDTH),
            columns=np.empty(size + _SPARE_ENTRIES, np.uint32),
            values=np.empty(size + _SPARE_ENTRIES),
        )

    def rows(self, task: Task, executor: Executor) -> Iterator[Rows]:
        """Yield the rows in order, a few at a time. The floor may be raised in between."""
        count, parts = num_rows(task.queries), tuning.PUSH_TASKS_PER_THREAD * executor.size
        step = min(max(count // parts, 1), tuning.PUSH_SOURCES_PER_TASK)
        if count * self.size < tuning.LEAST_PUSH_SIZE_TO_SPLIT:
            step = max(count, 1)
        executor.progress.total = count
        found: dict[int, list[Rows]] = {}

        def work(first: int) -> None:
            found[first] = list(self.push(task, first, min(first + step, count), executor))
            executor.progress.advance(min(step, count - first))

        for start in range(0, count, parts * step):
            firsts = range(start, min(start + parts * step, count), step)
            executor.each(work, firsts)
            yield concatenate([piece for first in firsts for piece in found.pop(first)])

    def push(self, task: Task, first: int, end: int, executor: Executor) -> Iterator[Rows]:
        """Yield these rows, from this thread."""
        diffusion, selection, budget = task.diffusion, task.selection, push_budget(self.size)
        ranking = Ranking(selection.top_k, selection.floor, self.ids, selection.scale)
        kernel: Any = push.pagerank_rows
        if isinstance(diffusion, PageRank):
            rest: tuple[Any, ...] = *diffusion, task.settling, task.unsettled, budget
        else:
            tails = np.append(np.abs(diffusion)[:0:-1].cumsum()[::-1], 0.0)
            kernel, rest = push.series_rows, (diffusion, tails)
        with self.scratch(task.hubs) as scratch:
            while first < end:
                executor.check()
                lengths, given = np.empty(end - first, np.int64), (task.queries, ranking, task.hubs)
                done = kernel(self.walk, scratch, *given, first, task.eps, lengths, *rest)
                if not done and isinstance(diffusion, PageRank) and scratch.cursor[WORK] > budget:
                    raise ValueError(
                        f"'alpha' is {diffusion.alpha:g} and 'eps' is {task.eps:g}, so small that "
                        "one source would take too long. Raise either of them."
                    )
                size, first = lengths[:done].sum(), first + done
                columns, values = scratch.columns[:size].copy(), scratch.values[:size].copy()
                yield Rows(lengths[:done], columns, values)
