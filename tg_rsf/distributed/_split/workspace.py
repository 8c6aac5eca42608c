"""The core's workspace and forests, for a split graph. Their methods only record tasks."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._core.memory import DType, as_panel
from ..._core.system import System
from ..._core.team import Team
from ..._core.workspace import Workspace
from ..._kernels import steps
from ..._kernels.arrays import Array
from .._tasks import Task, each
from .forests import find_roots
from .groups import STOP, TOTAL, Groups, Q, Weight
from .mail import Inbox
from .partition import Block, SplitGraph

_FORESTS_PER_BATCH = 8
PRODUCT = 1.0, 0.0, 0.0, 0.0


@dataclass(eq=False)
class Parts:
    """A panel or a table, as the task that last set it in each block."""

    tasks: list[Task]

    def __isub__(self, other: "Parts") -> "Parts":
        return Parts(each(np.subtract, self.tasks, other.tasks))


class SplitForests:
    """A seed's forests, sampled once and kept on the workers for all columns."""

    def __init__(self, graph: SplitGraph, seed: int, count: int, by_root: bool) -> None:
        self.count, self._batches = count, []
        for first in range(0, count, _FORESTS_PER_BATCH):
            indices = range(first, min(first + _FORESTS_PER_BATCH, count))
            roots = find_roots(graph, seed, indices)
            self._batches.append(Groups(graph, roots, len(indices), by_root))

    def batches(self, team: None) -> Iterator[Groups]:
        return iter(self._batches)


class SplitWorkspace:
    """What `estimate_block` asks of a `Workspace`."""

    adjoint, team = False, None
    system = SimpleNamespace(total=TOTAL, q=Q)

    def __init__(self, graph: SplitGraph, components: Any, dtype: DType) -> None:
        self._graph, self._components, self.dtype = graph, components, dtype

    def load(self, x: list[Any], width: int) -> Parts:
        return Parts(each(_pack, self._graph.blocks, x, self.dtype, width))

    def deliver(self, panel: Parts, shifts: Parts | None, x: list[Any], width: int) -> list[Task]:
        return each(_unpack, self._graph.blocks, self.shifted(panel, shifts), x)

    def shifted(self, panel: Parts, shifts: Parts | None) -> list[Task]:
        if shifts is None:
            return panel.tasks
        return self._components.add(panel.tasks, 1.0, shifts.tasks, None, 1.0)

    start_from = Workspace.start_from

    def component_means(self, panel: Parts, weight: Weight) -> Parts:
        return Parts(self._components.means(panel.tasks, weight, np.float64))

    def remove_means(self, rhs: Parts, means: Parts) -> None:
        rhs.tasks = self._components.add(rhs.tasks, 1.0, means.tasks, STOP, -1.0)

    def step(
        self, target: Parts, current: Parts, previous: Parts, rhs: Parts, factors: tuple[float, ...]
    ) -> None:
        blocks, ghosts = self._graph.blocks, self._graph.ghost_rows(current.tasks)
        target.tasks = each(
            _step, blocks, current.tasks, ghosts, previous.tasks, rhs.tasks, factors
        )

    residual = Workspace.residual

    def add_forests(
        self,
        target: Parts,
        source: Parts,
        gain: float,
        residual: Parts,
        batch: Groups,
        share: float,
    ) -> None:
        means = batch.means(residual.tasks, TOTAL, self.dtype)
        target.tasks = batch.add(source.tasks, gain, means, None, share)


def local_space(block: Block, panel: Array) -> Workspace:
    return Workspace(block.system, False, panel.dtype, panel.shape[1], Team())


def _as_matrix(chunk: Array) -> Array:
    return np.require(chunk, np.promote_types(chunk.dtype, np.float32), ["C", "W", "A"])


def _pack(block: Block, chunk: Array, dtype: DType, width: int) -> Array:
    panel = np.empty((block.num_rows, width), dtype)
    local_space(block, panel).pack(_as_matrix(chunk), 0, as_panel(panel))
    return panel


def _unpack(block: Block, panel: Array, chunk: Array) -> Array:
    system, x = block.system, _as_matrix(chunk)
    out = np.empty_like(x)
    # A copy, as the kernel spoils it.
    local_space(block, panel).unpack(as_panel(panel.copy()), None, out, 0)
    out[system.detached] = system.teleport * x[system.detached]
    return out.astype(chunk.dtype, copy=False)


def _step(
    block: Block, current: Array, ghosts: Inbox, previous: Array, rhs: Array, factors: Any
) -> Array:
    known = np.concatenate([current, *(rows for _, rows in ghosts)])
    return local_step(block, block.system, known, previous, rhs, factors)


def local_step(
    block: Block, system: System, known: Array, previous: Array, rhs: Array, factors: Any
) -> Array:
    """A step on the block's rows, with the vectors of `system`. `known` includes the ghosts."""
    target, matrix = np.empty_like(rhs), block.system.adjacency.operator(rhs.dtype, False)
    panels = as_panel(target), as_panel(known), as_panel(previous), as_panel(rhs)
    steps.step(
        matrix, False, system.inverse_total, system.lingers, *panels, factors, 0, len(target)
    )
    return target
