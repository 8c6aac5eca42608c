"""The system that is left on the kept nodes: the Schur complement of the eliminated ones.

It is again a Laplacian plus a diagonal q, so the estimator runs on it as on any system. It has
fewer rows and needs fewer steps. Its matrix is never formed: a product sets the stars from the
kept nodes, and then reads both.
"""

from functools import partial
from typing import Any

import numpy as np

from .._kernels import steps, transfer
from .._kernels.arrays import Array, Panel
from .._kernels.elimination import scale_members
from .adjacency import Adjacency
from .elimination import elimination_of
from .memory import DOUBLE, DType
from .rows import NO_WEIGHTS
from .sharing import cut_by_entries, cut_evenly
from .system import System
from .team import Team
from .workspace import Workspace, misses_the_cache, row_sums

KEPT_SHARE = 2.0


def shares_of_neighbours(system: System) -> tuple[Array, Array]:
    """What a node adds if it is eliminated, per unit of weight, to a neighbour's q and degree.

    A kept node adds 0 and 2. The "degree" is a diagonal bound on the Laplacian that is left, so the
    divided matrix has its eigenvalues below 1. A leaf adds no edge to that Laplacian.
    """
    has_others = np.diff(system.adjacency.matrix[0]) > 1
    return system.stop, has_others * system.adjacency.degree * system.inverse_total


def kept_system(adjacency: Adjacency, q: Array, diagonal: Array) -> System:
    """`diagonal` is that of the whole system, which still multiplies each kept node's own value."""
    ones = np.ones(q.size)
    system = System(adjacency, q, ones, ones, np.empty(0, np.uint32), 0.0)
    system.lingers = 1.0 - diagonal * system.inverse_total
    return system


class Reduction:
    """`kept` is the smaller system. Its adjacency has the stars as further rows and columns."""

    def __init__(self, system: System) -> None:
        adjacency = system.adjacency
        self.elimination = parts = elimination_of(adjacency)
        count, self.num_rows = parts.num_kept, parts.starts.size - 1
        members = parts.starts, parts.nodes, NO_WEIGHTS
        self._far = far = misses_the_cache(adjacency, DOUBLE.itemsize)

        def by_row(values: Array, end: int | None = None) -> Array:
            """The values of the kept nodes, and their sums over each star."""
            return row_sums(members, parts.starts[1:][:end], values, False)

        of_q, of_degree = map(by_row, shares_of_neighbours(system))
        of_degree[:count] = KEPT_SHARE
        q = by_row(system.q, count) + row_sums(parts.matrix, parts.star_ends, of_q, far)
        left = Adjacency(
            parts.matrix,
            parts.ids[:count],
            adjacency.loops[:0],
            row_sums(parts.matrix, parts.matrix[0][1 : count + 1], of_degree, far),
            adjacency.component.take(parts.nodes[:count]),
            adjacency.num_components,
            directed=False,
            locality=adjacency.locality,
            derived=adjacency.derived.setdefault("of the kept nodes", {}),
        )
        self.kept = kept_system(left, q, by_row(system.total, count))
        # For a star, what turns the sum over its neighbours into that of its members' values.
        self.row_scale = by_row(system.inverse_total)
        self.row_scale[:count] = self.kept.inverse_total

    def two_stops(self) -> Array:
        """The chance that a walk from each kept node ends within two steps."""
        matrix, count, stop = self.elimination.matrix, self.elimination.num_kept, self.kept.stop
        ends = matrix[0][1:]
        stars = row_sums(matrix, ends, stop, self._far, count) * self.row_scale[count:]
        onward = row_sums(matrix, ends[:count], np.concatenate([stop, stars]), self._far)
        return stop * (1.0 + self.kept.lingers) + onward * self.kept.inverse_total

    def scales(self, system: System, adjoint: bool) -> tuple[Array, Array, Array]:
        """What multiplies x on its way in; and by the user's ids, x and the rows on the way out."""
        if ("reduced scales", adjoint) not in system.of_scales:
            parts, scales = self.elimination, (*system.scales(adjoint), system.inverse_total)
            out = np.empty_like(system.q), np.empty_like(system.q), np.empty_like(system.q)
            members = parts.starts, parts.nodes, parts.ids, parts.num_kept
            scale_members(*members, scales, self.row_scale, out)
            system.of_scales["reduced scales", adjoint] = out
        return system.of_scales["reduced scales", adjoint]


def reduction_of(system: System) -> Reduction:
    if "reduction" not in system.derived:
        system.derived["reduction"] = Reduction(system)
    return system.derived["reduction"]


class ReducedSpace(Workspace):
    """The kept nodes' system. A panel that is multiplied has room for the stars too."""

    def __init__(self, system: System, adjoint: bool, dtype: DType, width: int, team: Team) -> None:
        self._whole, self._reduction = system, reduction_of(system)
        super().__init__(self._reduction.kept, adjoint, dtype, width, team)
        self._parts = self._reduction.elimination
        stars = self._parts.num_kept, self._reduction.num_rows
        self._stars = cut_by_entries(self.matrix[0], *stars, *self._sharing)
        self._all_nodes = cut_evenly(system.adjacency.num_nodes, *self._sharing)

    @staticmethod
    def panel_rows(system: System, count: int) -> list[int]:
        reduction = reduction_of(system)
        return [reduction.elimination.num_kept] + [reduction.num_rows] * (count - 1)

    def load(self, x: Array, column: int, panels: list[Panel]) -> None:
        parts, (rhs, spare, *_) = self._parts, panels
        enter = self._reduction.scales(self._whole, self.adjoint)[0]
        pack = partial(transfer.pack, x, column, parts.starts, parts.ids, enter)
        self.over_rows(pack, rhs)
        self.over_rows(pack, spare, ranges=self._stars)
        scale = self.system.inverse_total
        self.over_product(steps.gather, parts.star_ends, scale, True, rhs, spare)

    def deliver(
        self, panel: Panel, shifts: Array | None, x: Array, out: Array, column: int
    ) -> None:
        if shifts is not None:
            self.shift(panel, self.system.leave, shifts)
        self._set_stars(panel)
        _, of_x, of_row = self._reduction.scales(self._whole, self.adjoint)
        arguments: Any = panel, self._parts.place, of_row, x, of_x, out, column
        self.over_rows(transfer.extend, *arguments, ranges=self._all_nodes)

    def start_from(self, rhs: Panel, spare: Panel) -> Panel:
        source, target = rhs["lanes"], spare["lanes"]
        self.over_rows(lambda start, stop: np.copyto(target[start:stop], source[start:stop]))
        return spare

    def step(
        self,
        target: Panel,
        current: Panel,
        previous: Panel,
        rhs: Panel,
        factors: tuple[float, float, float, float],
    ) -> None:
        self._set_stars(current)
        super().step(target, current, previous, rhs, factors)

    def _set_stars(self, panel: Panel) -> None:
        ends, scale = self.matrix[0][1:], self._reduction.row_scale
        self.over_rows(
            steps.gather,
            self.matrix,
            self.far,
            ends,
            scale,
            False,
            panel,
            panel,
            ranges=self._stars,
        )
