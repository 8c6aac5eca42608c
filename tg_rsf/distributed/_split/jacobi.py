"""The Jacobi-scaled operator of a split graph."""

from typing import Any

import numpy as np

from ..._linalg.backend import Terms
from ..._linalg.jacobi import JacobiOperator
from ..._linalg.operator import Columns, Iterates, LinearOperator
from ..._runtime.arrays import Array, DType
from ..._runtime.panels import as_panel
from .._tasks import Task, each
from .backend import DaskBackend, Parts, local_backend, vector
from .partition import Block, SplitGraph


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
