"""The system that is left on the kept nodes: the Schur complement of the eliminated ones.

It is again a Laplacian plus a diagonal q, so the estimator runs on it as on any system. It has
fewer rows and needs fewer steps. Its matrix is never formed: a product sets the stars from the
kept nodes, and then reads both. Leaves add only to their neighbour's q, and take no part in it.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._kernels import steps, transfer
from .._kernels.arrays import Array, Panel
from .._kernels.elimination import scale_members
from .adjacency import Adjacency
from .elimination import elimination_of
from .memory import DOUBLE, DType
from .sharing import cut_by_entries, cut_evenly
from .system import System
from .team import Team
from .workspace import Workspace, misses_the_cache, row_sums


def kept_system(adjacency: Adjacency, q: Array, to_stars: Array, to_kept: Array) -> System:
    """`to_stars` weighs each edge to a node of a star by the chance that a walk goes on from there.

    Edges between kept nodes count twice, as if half the walks along them stayed put. The divided
    matrix then has no eigenvalue above 1, and no step rests on a difference of large terms.
    """
    adjacency = replace(adjacency, degree=to_stars + 2 * to_kept)
    ones, lingers = np.ones(q.size), to_kept / (q + adjacency.degree)
    return System(adjacency, q, ones, ones, np.empty(0, np.uint32), 0.0, lingers)


class Reduction:
    """`kept` is the smaller system. Its adjacency has the stars as further rows and columns."""

    def __init__(self, system: System) -> None:
        adjacency = system.adjacency
        self.elimination = parts = elimination_of(adjacency)
        matrix, count = parts.matrix, parts.kept.size
        self._far = far = misses_the_cache(adjacency, DOUBLE.itemsize)

        def by_row(values: Array) -> Array:
            return row_sums(parts.members, parts.members[0][1:], values, False)

        passed_on = system.stop.copy()
        passed_on[parts.kept] = system.q.take(parts.kept)
        of_q, onward = by_row(passed_on), by_row(adjacency.degree * system.inverse_total)
        q = of_q[:count] + row_sums(matrix, parts.star_ends, of_q, far)
        to_stars = row_sums(matrix, parts.star_ends, onward, far)
        ends = matrix[0][1 : count + 1]
        if matrix[2].size:
            to_kept = row_sums((parts.star_ends, *matrix[1:]), ends, np.ones(count), False)
        else:
            to_kept = (ends - parts.star_ends).astype(float)
        left = replace(
            adjacency,
            matrix=matrix,
            order=adjacency.order.take(parts.kept),
            component=adjacency.component.take(parts.kept),
            derived=adjacency.derived.setdefault("of the kept nodes", {}),
            last_system=None,
        )
        self.kept = kept_system(left, q, to_stars, to_kept)
        # For a star, what turns the sum over its neighbours into that of its members' values.
        self.row_scale = by_row(system.inverse_total)
        self.row_scale[:count] = self.kept.inverse_total

    def two_stops(self) -> Array:
        """The chance that a walk from each kept node ends within two steps."""
        matrix, count, stop = self.elimination.matrix, self.kept.q.size, self.kept.stop
        ends = matrix[0][1:]
        stars = row_sums(matrix, ends, stop, self._far, count) * self.row_scale[count:]
        onward = row_sums(matrix, ends[:count], np.concatenate([stop, stars]), self._far)
        return stop * (1.0 + self.kept.lingers) + onward * self.kept.inverse_total

    def scales(self, system: System, adjoint: bool) -> tuple[Array, Array, Array]:
        """What multiplies x on its way in; and by the user's ids, x and the rows on the way out."""
        if ("reduced scales", adjoint) not in system.of_scales:
            parts, scales = self.elimination, (*system.scales(adjoint), system.inverse_total)
            out = np.empty_like(system.q), np.empty_like(system.q), np.empty_like(system.q)
            scale_members(parts.members, parts.ids, parts.kept.size, scales, self.row_scale, out)
            system.of_scales["reduced scales", adjoint] = out
        return system.of_scales["reduced scales", adjoint]


def reduction_of(system: System) -> Reduction:
    if "reduction" not in system.derived:
        system.derived["reduction"] = Reduction(system)
    return system.derived["reduction"]


class ReducedSpace(Workspace):
    """The kept nodes' system, for the estimator only: the solver's products would miss the stars.

    A panel that is multiplied has room for the stars too.
    """

    def __init__(self, system: System, adjoint: bool, dtype: DType, width: int, team: Team) -> None:
        self._whole, self._reduction = system, reduction_of(system)
        super().__init__(self._reduction.kept, adjoint, dtype, width, team)
        self._parts = self._reduction.elimination
        stars = self._parts.kept.size, self._parts.num_rows
        self._stars = cut_by_entries(self.matrix[0], *stars, *self._sharing)
        self._all_nodes = cut_evenly(system.adjacency.num_nodes, *self._sharing)

    @staticmethod
    def panel_rows(system: System, count: int) -> list[int]:
        parts = elimination_of(system.adjacency)
        return [parts.kept.size] + [parts.num_rows] * (count - 1)

    def load(self, x: Array, column: int, panels: list[Panel]) -> None:
        parts, (rhs, spare, *_) = self._parts, panels
        enter = self._reduction.scales(self._whole, self.adjoint)[0]
        pack = partial(transfer.pack, x, column, parts.members[0], parts.ids, enter)
        self.over_rows(pack, rhs)
        self.over_rows(pack, spare, ranges=self._stars)
        scale = self.system.inverse_total
        self.over_product(steps.gather_in_double, parts.star_ends, scale, True, rhs, spare)

    def deliver(
        self, panel: Panel, shifts: Array | None, x: Array, out: Array, column: int
    ) -> None:
        if shifts is not None:
            self.shift(panel, self.system.leave, shifts)
        stars = self.matrix[0][1:], self._reduction.row_scale, False, panel, panel
        self.over_rows(steps.gather_in_double, self.matrix, self.far, *stars, ranges=self._stars)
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
        scale = self._reduction.row_scale
        self.over_rows(steps.gather, self.matrix, self.far, scale, current, ranges=self._stars)
        super().step(target, current, previous, rhs, factors)
