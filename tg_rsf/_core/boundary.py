"""The system that is left for the unknown entries, once the known ones are pinned."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._kernels import boundary as kernels
from .._kernels.arrays import Array, Panel
from .conditioning import ConvergenceError, product_limit
from .forests import derive_seed, draw_budget
from .krylov import conjugate_gradients, reduce_residual
from .memory import DOUBLE
from .system import System
from .team import Team
from .workspace import Workspace

_SLACK = 0.5
_KEPT_FORESTS = 8
_TOO_FAR = "'known' nodes are too far from some others, or the edges towards them too light"


class Walks(NamedTuple):
    """For each column, from upper bounds on the expected length of the walk from each node.

    A length times the largest residual bounds that entry's error. `typical` is the mean weighted
    by the lengths themselves, so that a slow corner of the graph counts.
    """

    typical: Array
    longest: Array
    norm: Array


class PinnedSpace(Workspace):
    """Steps that keep zeros wherever an entry is not free, so that any iteration can use them."""

    def __init__(self, boundary: "Boundary", adjoint: bool, width: int, team: Team) -> None:
        system = boundary.system
        # In both directions, values pass into and out of panels unscaled.
        system = system.rescaled(system.leave, system.enter) if adjoint else system
        super().__init__(system, adjoint, DOUBLE, width, team)
        self.scale, *self.panels = self.new_panels(9)
        np.divide(boundary.free, boundary.degree, out=self.scale["lanes"])

    def step(
        self,
        target: Panel,
        current: Panel,
        previous: Panel,
        rhs: Panel,
        factors: tuple[float, float, float, float],
    ) -> None:
        panels = target, current, previous, rhs
        arguments = self.matrix, self.scale, *panels, factors
        self.over_rows(kernels.pinned_step, *arguments, ranges=self._of_products)
        self.team.progress.advance()

    def multiply(self, target: Panel, source: Panel) -> Array:
        self.step(target, source, source, source, (-1.0, 1.0, 0.0, 0.0))
        return self.dot(source, target, self.system.total)

    def settle(self, goal: Callable[[], Array]) -> None:
        """Improve the second panel, until no residual for the first is above `goal()`."""
        rhs, solution, residual = self.panels[:3]
        limit = product_limit(self.system)
        if not self.adjacency.directed:
            self.residual(residual, solution, rhs)
            limit -= conjugate_gradients(
                self, self.panels[1:5], 1.0, lambda _: self.largest(residual) <= 0.9 * goal(), limit
            )[0]
        if not (reduce_residual(self, self.panels, goal, limit) <= goal()).all():
            raise ConvergenceError(
                f"{_TOO_FAR}: the solver did not converge. Add known nodes there, scale the "
                "largest weights down, or raise 'tol' if it is set."
            )


class Boundary:
    """As many columns of the mask as a panel has lanes, or one that holds for all lanes.

    An entry is known, free, or stranded: no path leads to it from a known one. Stranded entries
    have nothing to tell, so their edges are left out. Arrays are in the adjacency's order.
    """

    def __init__(self, system: System, known: Array, team: Team) -> None:
        self.system, self.width, adjacency = system, known.shape[1], system.adjacency
        self._state = known.T.astype(np.uint8, order="C")
        kernels.free_reached(adjacency.operator(DOUBLE, transposed=True), self._state)
        state = np.ascontiguousarray(self._state.T)
        self.known, self.free = known, state == kernels.FREE
        self.stranded = state == kernels.STRANDED
        self.degree = system.total[:, None]
        if adjacency.directed and self.stranded.any():
            space = Workspace(system, False, DOUBLE, self.width, team)
            live, share = space.new_panels(2)
            live["lanes"] = ~self.stranded
            space.step(share, live, live, live, (1.0, 0.0, 0.0, 0.0))
            left = share["lanes"] * self.degree + system.q[:, None]
            self.degree = np.where(self.free, left, 1.0)
        self._walks: dict[bool, Walks] = {}
        self._kept: dict[int, Array] = {}

    def walks(self, team: Team, adjoint: bool = False) -> Walks:
        adjoint = adjoint and self.system.adjacency.directed
        if adjoint not in self._walks:
            space = PinnedSpace(self, adjoint, self.width, team)
            ones, lengths = space.panels[:2]
            ones["lanes"], lengths["lanes"] = self.free, 0.0
            space.settle(lambda: np.full(self.width, _SLACK))
            weight = np.full(len(ones), 1 / (1 - _SLACK))
            total = np.maximum(space.dot(lengths, ones, weight), 1.0)
            square = np.maximum(space.dot(lengths, lengths, weight**2), 1.0)
            longest = np.maximum(space.largest(lengths) / (1 - _SLACK), 1.0)
            self._walks[adjoint] = Walks(square / total, longest, np.sqrt(square))
        return self._walks[adjoint]

    def forests(self, seed: int, count: int, team: Team) -> Iterator[Array]:
        """For each forest, every column's root of each node. A boundary serves one seed."""
        adjacency = self.system.adjacency
        walk = *adjacency.matrix[:2], *adjacency.alias_tables(), self.system.stop, adjacency.order
        budget = draw_budget(adjacency.num_nodes)
        for index in range(count):
            roots = self._kept.get(index)
            if roots is None:
                roots = np.empty(self._state.shape, np.uint32)
                key = np.uint64(derive_seed(seed, index))
                for state, root in zip(self._state, roots, strict=True):
                    team.check()
                    if not kernels.find_roots(walk, key, state, root, budget):
                        raise ValueError(
                            f"{_TOO_FAR}: the walks that sample a forest would take too long. Add "
                            "known nodes there, or solve without sampling by 'tol'."
                        )
                if self.width == 1 and index < _KEPT_FORESTS:
                    self._kept[index] = roots
            team.progress.advance()
            yield roots
