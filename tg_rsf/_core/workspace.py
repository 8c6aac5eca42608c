"""Panels, and the operations on them, for one block of columns at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels import steps, transfer, trees, vectors
from .._kernels.arrays import Array, Csr, Panel
from .adjacency import Adjacency
from .batches import Batch
from .memory import as_panel, new_panels, row_type
from .sharing import Ranges, cut_by_entries, cut_evenly
from .system import System
from .team import Team

_CACHED_BYTES = 3 << 20
_NO_SCALE = np.empty(0)


def misses_the_cache(adjacency: Adjacency, row_bytes: int) -> bool:
    """Whether a product reads rows that are neither in the cache nor close to the last ones."""
    return adjacency.num_nodes * row_bytes > _CACHED_BYTES and adjacency.locality < 0.95


def product(adjacency: Adjacency, values: Array) -> Array:
    """The matrix times one vector of doubles."""
    far = misses_the_cache(adjacency, values.itemsize)
    return row_sums(adjacency.matrix, adjacency.matrix[0][1:], values, far)


def row_sums(matrix: Csr, ends: Array, values: Array, far: bool, first: int = 0) -> Array:
    """The same for the rows from `first` on that have an entry in `ends`, and up to it."""
    out = np.empty((ends.size, 1))
    panels = as_panel(out), as_panel(values[:, None])
    steps.gather_in_double(matrix, far, ends, _NO_SCALE, False, *panels, first, ends.size)
    return out[first:, 0]


class Workspace:
    """The system, divided by its diagonal, acting on panels of one width and precision."""

    def __init__(
        self, system: System, adjoint: bool, dtype: np.dtype[Any], width: int, team: Team
    ) -> None:
        self.system, self.adjoint, self.team = system, adjoint, team
        self.dtype, self.width = dtype, width
        self.adjacency = adjacency = system.adjacency
        self.matrix = adjacency.operator(dtype, adjoint)
        self.far = misses_the_cache(adjacency, width * dtype.itemsize)
        self._sums = np.empty(0, row_type(dtype, width))
        self._factors = np.empty((2, width), dtype)
        self._factor_panel = as_panel(self._factors)
        self._sharing = width * dtype.itemsize, team.size
        self._of_products = cut_by_entries(self.matrix[0], 0, adjacency.num_nodes, *self._sharing)
        self._ranges = cut_evenly(adjacency.num_nodes, *self._sharing)

    @staticmethod
    def panel_rows(system: System, count: int) -> list[int]:
        """The rows that each of a job's panels needs. The first is the right-hand side."""
        return [system.adjacency.num_nodes] * count

    def new_panels(self, count: int) -> list[Panel]:
        return new_panels([self.adjacency.num_nodes] * count, self.dtype, self.width)

    def over_rows(
        self, kernel: Callable[..., None], *arguments: Any, ranges: Ranges | None = None
    ) -> None:
        """Run a kernel whose last two parameters are a range of rows."""
        ranges = ranges or self._ranges
        if len(ranges) == 1:
            self.team.check()
            kernel(*arguments, *ranges[0])
        else:
            self.team.each(lambda rows: kernel(*arguments, *rows), ranges)

    def over_product(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """The same for a kernel whose first two are the matrix and whether its reads are far."""
        self.over_rows(kernel, self.matrix, self.far, *arguments, ranges=self._of_products)

    def pack(self, x: Array, column: int, panel: Panel) -> None:
        enter, _ = self.system.scales(self.adjoint)
        order = self.adjacency.order
        self.over_rows(transfer.pack, x, column, order[:0], order, enter, panel)

    def unpack(self, panel: Panel, shifts: Array | None, out: Array, column: int) -> None:
        _, leave = self.system.scales(self.adjoint)
        table = panel[:0] if shifts is None else as_panel(shifts.astype(self.dtype, copy=False))
        component, order = self.adjacency.component, self.adjacency.order
        self.over_rows(transfer.unpack, panel, table, component, leave, order, out, column)

    def load(self, x: Array, column: int, panels: list[Panel]) -> None:
        """Put the right-hand side in the first panel. May spoil the others."""
        self.pack(x, column, panels[0])

    def deliver(
        self, panel: Panel, shifts: Array | None, x: Array, out: Array, column: int
    ) -> None:
        """Write the result for `x`, from the solution for what `load` made of it."""
        self.unpack(panel, shifts, out, column)

    def start_from(self, rhs: Panel, spare: Panel) -> Panel:
        """The right-hand side in a panel that can be multiplied."""
        return rhs

    def component_sums(self, panel: Panel, weight: Array) -> Array:
        sums = np.zeros((self.adjacency.num_components, self.width))
        transfer.sum_components(panel, weight, self.adjacency.component, as_panel(sums))
        return sums

    def component_means(self, panel: Panel, weight: Array) -> Array:
        """Each component's weighted sum of rows, over its total q."""
        sums = self.component_sums(panel, weight)
        sums /= self.system.component_q[:, None]
        return sums

    def remove_means(self, rhs: Panel, means: Array) -> None:
        """Change a right-hand side so that its solution falls by `means`."""
        self.shift(rhs, self.system.stop, -means)

    def shift(self, panel: Panel, weight: Array, shifts: Array) -> None:
        table = as_panel(shifts.astype(self.dtype, copy=False))
        self.over_rows(transfer.shift_components, panel, weight, self.adjacency.component, table)

    def step(
        self,
        target: Panel,
        current: Panel,
        previous: Panel,
        rhs: Panel,
        factors: tuple[float, float, float, float],
    ) -> None:
        scales = self.system.inverse_total, self.system.lingers
        self.over_product(steps.step, *scales, target, current, previous, rhs, factors)
        self.team.progress.advance()

    def multiply(self, target: Panel, source: Panel) -> Array:
        """Set `target` to the matrix times `source`, and return their product in the diagonal."""
        self.team.progress.advance()
        scales = self.system.inverse_total, self.system.total
        arguments = self.matrix, self.far, *scales, target, source
        return self._reduce(steps.multiply, *arguments, ranges=self._of_products)[0]

    def residual(self, target: Panel, solution: Panel, rhs: Panel, gain: float = 1.0) -> None:
        """Set `target` to the residual of `gain * solution`."""
        self.step(target, solution, rhs, rhs, (gain, -gain, 0.0, 1.0))

    def add_forests(
        self, target: Panel, source: Panel, gain: float, residual: Panel, batch: Batch, share: float
    ) -> None:
        """Set `target` to `gain * source` plus `share` of each forest's solution for `residual`."""
        give, take = (batch.take, batch.give) if self.adjoint else (batch.give, batch.take)
        most = max(scale.size for scale in batch.scales)
        # Taking forests together saves passes, but their sums must stay small beside the panels.
        room = max(take.shape[1] // 2, 16 * take.size // target.itemsize)
        together = min(max(room // most, 1), len(take), trees.MOST_FORESTS)
        if self._sums.size < together * most:
            (self._sums,) = new_panels([together * (most + most // 16)], self.dtype, self.width)
        stride = np.uint64(most)

        def add_up(f: int) -> None:
            sums = self._sums[f % together * most :]
            trees.sum_trees(residual, self.system.total, give[f], batch.scales[f], share, sums)

        team = self.team if len(self._ranges) > 1 else self.team.alone()
        for first in range(0, len(take), together):
            slots = take[first : first + together]
            team.each(add_up, range(first, first + len(slots)))
            self.over_rows(trees.spread_trees, target, source, gain, slots, self._sums, stride)
            source, gain = target, 1.0
        self.team.progress.advance(len(take))

    def combine(self, target: Panel, of_a: Any, a: Panel, of_b: Any, b: Panel) -> None:
        """Set `target` to `of_a * a + of_b * b`, with one factor in all or one for each lane."""
        self._factors[0], self._factors[1] = of_a, of_b
        self.over_rows(vectors.combine, target, a, b, self._factor_panel)

    def lower_residual(
        self, residual: Panel, length: Array, product: Panel, weight: Array
    ) -> Array:
        """Subtract `length * product`; return the squared norms in the diagonal and in `weight`."""
        self._factors[0] = -length
        weights = self.system.total, weight
        return self._reduce(vectors.lower_residual, residual, product, self._factor_panel, weights)

    def advance(
        self, solution: Panel, length: Array, direction: Panel, turn: Array, residual: Panel
    ) -> None:
        """Add `length * direction`, and make `residual + turn * direction` the next direction."""
        self._factors[0], self._factors[1] = length, turn
        self.over_rows(vectors.advance, solution, direction, residual, self._factor_panel)

    def dot(self, a: Panel, b: Panel, weight: Array) -> Array:
        return self._reduce(vectors.dot, a, b, weight)[0]

    def largest(self, a: Panel) -> Array:
        return self._reduce(vectors.largest, a, merge=np.maximum)[0]

    def _reduce(
        self,
        kernel: Callable[..., None],
        *arguments: Any,
        merge: Any = np.add,
        ranges: Ranges | None = None,
    ) -> Array:
        """Run a kernel that leaves up to two rows of totals, and merge those of the ranges."""
        ranges = ranges or self._ranges
        parts = np.zeros((2 * len(ranges), self.width))
        out = as_panel(parts)
        if len(parts) == 2:
            self.over_rows(kernel, *arguments, out, ranges=ranges)
            return parts
        self.team.each(lambda k: kernel(*arguments, out[2 * k :], *ranges[k]), range(len(ranges)))
        return merge.reduce(parts.reshape(-1, 2, self.width))
