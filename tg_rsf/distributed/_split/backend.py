"""The backend of a split graph. Its methods record tasks, and only a sum waits for the workers."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from ..._linalg.backend import (
    EMPTY,
    Backend,
    Correction,
    NoiseWeights,
    NumbaBackend,
    ScaledMatrix,
    Terms,
)
from ..._linalg.operators import Columns, Iterates, JacobiOperator, LinearOperator
from ..._problem.csr import NO_IDS
from ..._runtime.arrays import Array, DType, Segments, as_panel
from ..._runtime.executor import Executor
from .._tasks import Inline, Task, each
from .groups import Groups
from .mail import Inbox, with_halo
from .partition import Block, SplitGraph


@dataclass(eq=False)
class Parts:
    """A panel or a table, as the task that last set it in each block."""

    tasks: list[Task]

    def __isub__(self, other: "Parts") -> "Parts":
        return Parts(each(np.subtract, self.tasks, other.tasks))


def vector(holders: list[Task], name: str) -> list[Task]:
    """Return each block's part of the vector at the attribute `name` of its holder."""
    return [Inline(attrgetter(name), holder) for holder in holders]


class DaskBackend(Backend):
    """Its matrix is the `SplitGraph`, scaled by its diagonal, and its segments are `Groups`."""

    def __init__(self, graph: SplitGraph, dtype: DType, width: int) -> None:
        self._job, self.dtype, self.width = graph.job, dtype, width
        self._panels: list[Parts] = []

    def allocate(self, count: int) -> list[Parts]:
        self._panels += [Parts([]) for _ in range(count)]
        return self._panels[-count:]

    def axpby(self, target: Parts, a: Any, x: Parts, b: Any, y: Parts) -> None:
        target.tasks = each(_axpby, a, x.tasks, b, y.tasks)

    def dot(self, x: Parts, y: Parts, weight: list[Task]) -> Array:
        return np.sum(self._gather(each(_dot, x.tasks, y.tasks, weight)), axis=0)

    def largest(self, x: Parts) -> Array:
        return np.max(self._gather(each(_largest, x.tasks)), axis=0)

    def step(self, matrix: SplitGraph, target: Parts, terms: Terms) -> None:
        current, previous, rhs, factors = terms
        panels = current.tasks, matrix.halo_rows(current.tasks), previous.tasks, rhs.tasks
        target.tasks = each(_step, matrix.blocks, *panels, factors)

    def segment_means(self, x: Parts, weight: list[Task] | None, segments: Groups) -> Parts:
        return Parts(segments.means(x.tasks, weight, np.float64))

    def add_segments(
        self, x: Parts, a: float, weight: list[Task] | None, segments: Groups, table: Parts
    ) -> None:
        x.tasks = segments.add(x.tasks, 1.0, table.tasks, weight, a)

    def measure(
        self, correction: Correction, segments: Groups, table: Parts | None, weights: NoiseWeights
    ) -> Array:
        _, source, gain, residual = correction
        values = source.tasks
        if table is not None:
            values, gain = segments.add(values, gain, table.tasks, None, 1.0), 1.0
        parts = np.array(self._gather(each(_measure, values, gain, residual.tasks, *weights)))
        return np.vstack([parts[:, :2].sum(axis=0), parts[:, 2].max(axis=0)])

    def _gather(self, tasks: list[Task]) -> list[Any]:
        """Fetch the tasks' values. The panels are kept, or the next sum would recompute them."""
        return self._job.results(tasks, [task for panel in self._panels for task in panel.tasks])


def _axpby(a: Any, x: Array, b: Any, y: Array) -> Array:
    return (a * x + b * y).astype(x.dtype, copy=False)


def _dot(x: Array, y: Array, weight: Array) -> Array:
    return np.einsum("i,ij,ij->j", weight, x, y)


def _largest(x: Array) -> Array:
    return np.abs(x).max(axis=0)


def local_backend(panel: Array) -> NumbaBackend:
    return NumbaBackend(len(panel), panel.dtype, panel.shape[1], Executor())


def _measure(values: Array, gain: float, residual: Array, *weights: Array) -> Array:
    correction = Correction(None, as_panel(values), gain, as_panel(residual))
    no_segments = Segments(NO_IDS, EMPTY)
    return local_backend(values).measure(correction, no_segments, None, NoiseWeights(*weights))


def _step(
    block: Block, current: Array, halo: Inbox, previous: Array, rhs: Array, factors: Any
) -> Array:
    return local_step(block, Terms(with_halo(current, halo), previous, rhs, factors))


def local_step(block: Block, terms: Terms, scales: tuple[Array, Array] | None = None) -> Array:
    """Take a step on one block. `terms.current` includes the rows of its halo.

    `scales` are an inverse diagonal to use in place of the system's, and a diagonal to add.
    """
    system, target = block.system, np.empty_like(terms.rhs)
    rows = system.topology.matrix_in(target.dtype)
    matrix = ScaledMatrix(rows, 1.0, *scales or (system.inverse_diagonal, EMPTY))
    current, previous, rhs = map(as_panel, (terms.current, terms.previous, terms.rhs))
    panels = Terms(current, previous, rhs, terms.factors)
    local_backend(target).step(matrix, as_panel(target), panels)
    return target


# The Jacobi-scaled operator of a split graph.


class SplitJacobiOperator(LinearOperator):
    """The operator on all nodes. Finding `components` takes rounds, so they are set on demand."""

    def __init__(self, graph: SplitGraph, directed: bool) -> None:
        self.graph, self.directed = graph, directed
        self.diagonal, self.q, self.absorption_prob = (
            vector(graph.blocks, f"system.{name}") for name in ("diagonal", "q", "absorption_prob")
        )

    def step(self, backend: DaskBackend, target: Parts, terms: Terms) -> None:
        backend.step(self.graph, target, terms)

    def restrict_rhs(self, backend: DaskBackend, x: list[Any]) -> list[Task]:
        return each(_pack, self.graph.blocks, x, backend.dtype, backend.width)

    def back_substitute(
        self, backend: DaskBackend, solution: list[Task], x: list[Any]
    ) -> list[Task]:
        return each(_unpack, self.graph.blocks, solution, x)


def _as_matrix(chunk: Array) -> Array:
    return np.require(chunk, np.promote_types(chunk.dtype, np.float32), ["C", "W", "A"])


def _pack(block: Block, chunk: Array, dtype: DType, width: int) -> Array:
    panel = np.empty((block.num_rows, width), dtype)
    x, panels = _as_matrix(chunk), Iterates(as_panel(panel), None, None)
    JacobiOperator(block.system).restrict_rhs(local_backend(panel), Columns(x, x, 0), panels)
    return panel


def _unpack(block: Block, panel: Array, chunk: Array) -> Array:
    system, x = block.system, _as_matrix(chunk)
    # The kernel overwrites the solution, which other tasks may still read, so it gets a copy.
    out, solution = np.empty_like(x), as_panel(panel.copy())
    JacobiOperator(system).back_substitute(local_backend(panel), solution, None, Columns(x, out, 0))
    out[system.detached] = system.teleport * x[system.detached]
    return out.astype(chunk.dtype, copy=False)
