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
from .adjacency import Adjacency
from .elimination import elimination_of
from .memory import DType, as_panel
from .system import System
from .team import Team
from .workspace import Workspace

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
        count, indptr = parts.num_kept, parts.matrix[0]
        self.ids = adjacency.order.take(parts.nodes)
        kept, members = parts.nodes[:count], parts.nodes[count:]
        self.num_rows = indptr.size - 1
        star = parts.place.take(self.ids[count:])

        def by_star(values: Array) -> Array:
            return np.bincount(star, values.take(members), self.num_rows).astype(float, copy=False)

        def add_neighbours(total: Array, values: Array, ends: Array) -> Array:
            panels = as_panel(total[:, None]), as_panel(values[:, None])
            steps.gather(parts.matrix, ends, ones, True, *panels, 0, count)
            return total

        ones = np.ones(count)
        self.star_scale = by_star(system.inverse_total)
        of_q, of_degree = map(by_star, shares_of_neighbours(system))
        of_degree[:count] = KEPT_SHARE
        q = add_neighbours(system.q.take(kept), of_q, parts.star_ends)
        degree = add_neighbours(np.zeros(count), of_degree, indptr[1:])
        left = Adjacency(
            parts.matrix,
            self.ids[:count],
            adjacency.loops[:0],
            degree,
            adjacency.component.take(kept),
            adjacency.num_components,
            directed=False,
            derived=adjacency.derived.setdefault("of the kept nodes", {}),
        )
        self.kept = kept_system(left, q, system.total.take(kept))

    def scales(self, system: System, adjoint: bool) -> tuple[Array, Array, Array]:
        """What multiplies x on its way in; and by the user's ids, x and the rows on the way out."""
        if ("reduced scales", adjoint) not in system.of_scales:
            parts, order = self.elimination, system.adjacency.order
            count, place = parts.num_kept, parts.place.take(order)
            enter, leave = system.scales(adjoint)
            packed = enter.take(parts.nodes)
            packed[:count] *= system.total.take(parts.nodes[:count]) * self.kept.inverse_total
            is_member = place >= count
            share = np.ones(order.size)
            np.divide(system.inverse_total, self.star_scale.take(place), share, where=is_member)
            outward = map(
                system.adjacency.to_user_order, (is_member * enter * leave, share * leave)
            )
            system.of_scales["reduced scales", adjoint] = packed, *outward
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
        self._stars = self.cut_rows(self._parts.num_kept, self._reduction.num_rows)

    @staticmethod
    def panel_rows(system: System, count: int) -> list[int]:
        reduction = reduction_of(system)
        return [reduction.elimination.num_kept] + [reduction.num_rows] * (count - 1)

    def load(self, x: Array, column: int, panels: list[Panel]) -> None:
        parts, (rhs, spare, *_) = self._parts, panels
        enter = self._reduction.scales(self._whole, self.adjoint)[0]
        pack = partial(transfer.pack, x, column, parts.starts, self._reduction.ids, enter)
        self.over_rows(pack, rhs)
        self.over_rows(pack, spare, ranges=self._stars)
        scale = self.system.inverse_total
        self.over_rows(steps.gather, self.matrix, parts.star_ends, scale, True, rhs, spare)

    def deliver(
        self, panel: Panel, shifts: Array | None, x: Array, out: Array, column: int
    ) -> None:
        if shifts is not None:
            self.shift(panel, self.system.leave, shifts)
        self._set_stars(panel)
        _, of_x, of_row = self._reduction.scales(self._whole, self.adjoint)
        arguments: Any = panel, self._parts.place, of_row, x, of_x, out, column
        self.over_rows(transfer.extend, *arguments, ranges=self.cut_evenly(len(x)))

    def start_from(self, rhs: Panel, spare: Panel) -> Panel:
        self.combine(spare, 1.0, rhs, 0.0, rhs)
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
        ends, scale = self.matrix[0][1:], self._reduction.star_scale
        self.over_rows(
            steps.gather, self.matrix, ends, scale, False, panel, panel, ranges=self._stars
        )
