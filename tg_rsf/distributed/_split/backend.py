"""The backend and the operator of a split graph.

A panel is a task for each block, which runs the kernels of one machine on that block's rows and its
halo. The methods only record such tasks, and only a sum over all nodes waits for the workers.
"""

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
from .._inputs import checked_result
from .._tasks import Inline, Task, each
from .groups import Groups
from .mail import Inbox, with_halo
from .partition import NodeBlock, SplitGraph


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
        self._job = graph.job
        self.dtype = dtype
        self.width = width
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


def _local_backend(panel: Array) -> NumbaBackend:
    return NumbaBackend(len(panel), panel.dtype, panel.shape[1], Executor())


def _measure(values: Array, gain: float, residual: Array, *weights: Array) -> Array:
    correction = Correction(None, as_panel(values), gain, as_panel(residual))
    no_segments = Segments(NO_IDS, EMPTY)
    return _local_backend(values).measure(correction, no_segments, None, NoiseWeights(*weights))


def _step(
    block: NodeBlock, current: Array, halo: Inbox, previous: Array, rhs: Array, factors: Any
) -> Array:
    system = block.system
    target = np.empty_like(rhs)
    rows = system.topology.matrix_in(target.dtype)
    matrix = ScaledMatrix(rows, 1.0, system.inverse_diagonal, EMPTY)
    terms = Terms(as_panel(with_halo(current, halo)), as_panel(previous), as_panel(rhs), factors)
    _local_backend(target).step(matrix, as_panel(target), terms)
    return target


class SplitJacobiOperator(LinearOperator):
    """The operator on all nodes. Finding `components` takes rounds, so they are set on demand."""

    def __init__(self, graph: SplitGraph, directed: bool) -> None:
        self.graph = graph
        self.directed = directed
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


def _pack(block: NodeBlock, chunk: Array, dtype: DType, width: int) -> Array:
    panel = np.empty((block.num_rows, width), dtype)
    x = _as_matrix(chunk)
    panels = Iterates(as_panel(panel), None, None)
    JacobiOperator(block.system).restrict_rhs(_local_backend(panel), Columns(x, x, 0), panels)
    return panel


def _unpack(block: NodeBlock, panel: Array, chunk: Array) -> Array:
    system = block.system
    x = _as_matrix(chunk)
    # The kernel overwrites the solution, which other tasks may still read, so it gets a copy.
    out = np.empty_like(x)
    solution = as_panel(panel.copy())
    JacobiOperator(system).back_substitute(
        _local_backend(panel), solution, None, Columns(x, out, 0)
    )
    out[system.detached] = system.teleport * x[system.detached]
    return checked_result(out, chunk.dtype)
