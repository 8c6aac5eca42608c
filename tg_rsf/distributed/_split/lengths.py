"""The lengths of the walks, which set the steps.

Where some q is zero or tiny, they take the solver of one machine, whose every scalar product is a
trip to the client.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.conditioning import (
    ConvergenceError,
    length_powers,
    nearby_lengths,
    solve_walk_lengths,
)
from ..._core.memory import DOUBLE, as_panel
from ..._core.workspace import Workspace
from ..._kernels.arrays import Array
from .._tasks import Task, each
from .groups import TOTAL, Groups, Weight
from .mail import Post, note
from .partition import Block, SplitGraph
from .workspace import Parts, SplitWorkspace, local_space

_MOST_PRODUCTS = 1000
# The step that turns chances of stopping at once into those of stopping within two steps.
_TWO_STOPS = 1.0, 0.0, 0.0, 1.0


class _Place(NamedTuple):
    """Stands for a panel among a method's arguments."""

    number: int


class _SolvingWorkspace(SplitWorkspace):
    """What the Krylov iterations ask of a `Workspace` of one lane."""

    width = 1

    def __init__(self, graph: SplitGraph, values: list[float]) -> None:
        super().__init__(graph, None, DOUBLE)
        self.panels = [Parts(each(constant_panel, graph.blocks, value)) for value in values]
        self._products = 0

    def step(self, *arguments: Any) -> None:
        self._products += 1
        if self._products > _MOST_PRODUCTS:
            raise ConvergenceError(
                "'q' is so small at some nodes that their walks are too long to measure on a split "
                "graph. Raise it there, or pass 'edge_index' as a tensor."
            )
        super().step(*arguments)

    def multiply(self, target: Parts, source: Parts) -> Array:
        self.step(target, source, source, source, (-1.0, 1.0, 0.0, 0.0))
        return self.dot(target, source, TOTAL)

    def combine(self, *arguments: Any) -> None:
        self._locally(Workspace.combine, arguments, written=(0,))

    def advance(self, *arguments: Any) -> None:
        self._locally(Workspace.advance, arguments, written=(0, 2))

    def lower_residual(self, *arguments: Any) -> Any:
        return sum(self._gather(self._locally(Workspace.lower_residual, arguments, written=(0,))))

    def dot(self, *arguments: Any) -> Any:
        return sum(self._gather(self._locally(Workspace.dot, arguments)))

    def largest(self, panel: Parts) -> Array:
        return np.max(self._gather(self._locally(Workspace.largest, (panel,))), axis=0)

    def _locally(self, method: Callable[..., Any], arguments: tuple, written: tuple = ()) -> list:
        """Call a method of one machine's workspace in each block."""
        panels = list(dict.fromkeys(a for a in arguments if isinstance(a, Parts)))
        places = tuple(_Place(panels.index(a)) if isinstance(a, Parts) else a for a in arguments)
        posts = each(_call, self._graph.blocks, method, places, *(p.tasks for p in panels))
        for k in written:
            arguments[k].tasks = each(_changed, posts, places[k].number)
        return posts

    def _gather(self, posts: list) -> Any:
        current = [task for panel in self.panels for task in panel.tasks]
        return self._graph.job.results(each(note, posts), current)


def constant_panel(block: Block, value: float) -> Array:
    return np.full((block.num_rows, 1), value)


def _call(block: Block, method: Callable[..., Any], places: tuple, *panels: Array) -> Post:
    copies = [panel.copy() for panel in panels]

    def resolve(value: Any) -> Any:
        if isinstance(value, _Place):
            return as_panel(copies[value.number])
        return value.of(block.system) if isinstance(value, Weight) else value

    return Post(copies, {}, method(local_space(block, copies[0]), *map(resolve, places)))


def _changed(post: Post, number: int) -> Array:
    return post.kept[number]


def solved_lengths(graph: SplitGraph, directed: bool) -> list[Task]:
    space: Any = _SolvingWorkspace(graph, [1.0, 0.0, 1.0] + [0.0] * 5)
    slack = solve_walk_lengths(space, space.panels, directed, 2 * _MOST_PRODUCTS)
    return each(np.divide, space.panels[1].tasks, 1.0 - slack)


def judged_lengths(graph: SplitGraph, space: SplitWorkspace) -> list[Task]:
    stop, two_stops = Parts(each(_stops, graph.blocks)), Parts([])
    space.step(two_stops, stop, stop, stop, _TWO_STOPS)
    return each(_lengths, stop.tasks, two_stops.tasks)


def _lengths(stop: Array, two_stops: Array) -> Array:
    """Zero at eliminated nodes, where no walk stops."""
    return nearby_lengths(stop, np.where(two_stops > 0, two_stops, np.inf))


def typical_stop(graph: SplitGraph, components: Groups, lengths: list[Task]) -> float:
    """As the core's function of this name."""
    means = components.means(each(_padded_powers, graph.blocks, lengths), TOTAL, DOUBLE)
    return min(graph.job.results(each(_least_ratio, means)))


def _stops(block: Block) -> Array:
    return block.system.stop[:, None].copy()


def _padded_powers(block: Block, lengths: Array) -> Array:
    """Divided by the weight that the means will apply, and as wide as a panel."""
    return np.pad(np.hstack(length_powers(lengths)) / block.system.total[:, None], [(0, 0), (0, 2)])


def _least_ratio(means: Array) -> float:
    return float((means[:, 1] / means[:, 0]).min())
