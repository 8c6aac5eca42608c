"""Panels in memory, and the kernels that run on them in ranges of rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime import tuning
from .._runtime.arrays import Array, Csr, DType, Panel, Segments
from .._runtime.executor import Executor
from .._runtime.panels import as_panel, new_panels, row_type
from .._runtime.ranges import Ranges, cut_by_entries, cut_evenly
from .backend import Backend, Correction, Terms
from .kernels import steps, transfer, trees, vectors

EMPTY = np.empty(0)
_VALUES_PER_TASK = 1 << 20


class ScaledMatrix(NamedTuple):
    """`scale * csr`, plus a diagonal unless that is empty. `locality` is that of `Topology`."""

    csr: Csr
    locality: float
    scale: Array
    diagonal: Array = EMPTY


def misses_the_cache(num_bytes: int, locality: float) -> bool:
    """Whether a product reads rows that are neither in the cache nor close to the last ones."""
    return num_bytes > tuning.CACHED_BYTES and locality < tuning.LOCAL_ENOUGH


def row_sums(matrix: Csr, ends: Array, values: Array, locality: float, first: int = 0) -> Array:
    """Return `matrix @ values` for rows `first` to `len(ends)`, with row i cut off at `ends[i]`."""
    out, far = np.empty((ends.size, 1)), misses_the_cache(values.nbytes, locality)
    panels = as_panel(out), as_panel(values[:, None])
    steps.gather_in_double(matrix, far, ends, EMPTY, False, *panels, first, ends.size)
    return out[first:, 0]


def largest_magnitude(matrix: Array, executor: Executor) -> float:
    """Return the largest absolute value, or NaN if there is one."""
    # Without the sign, floats are ordered as their bits are, and NaN comes last.
    bits = matrix.reshape(-1).view(f"u{matrix.itemsize}")
    unsigned = bits.dtype.type((1 << 8 * matrix.itemsize - 1) - 1)
    peaks = [0]

    def scan(first: int) -> None:
        peaks.append(int(transfer.largest_bits(bits[first : first + _VALUES_PER_TASK], unsigned)))

    executor.each(scan, range(0, bits.size, _VALUES_PER_TASK))
    return float(bits.dtype.type(max(peaks)).view(matrix.dtype))


class NumbaBackend(Backend):
    """Works on panels of `num_rows` rows. It has scratch space, so each thread needs its own."""

    def __init__(self, num_rows: int, dtype: DType, width: int, executor: Executor) -> None:
        self.num_rows, self.dtype, self.width, self.executor = num_rows, dtype, width, executor
        self._sums = np.empty(0, row_type(dtype, width))
        self._scalars = np.empty((2, width), dtype)
        self._scalar_panel = as_panel(self._scalars)
        self._row_bytes = width * dtype.itemsize
        self._ranges = cut_evenly(num_rows, self._row_bytes, executor.size)
        self._cuts: dict[tuple[int, tuple[int, int] | None], tuple[Array, bool, Ranges]] = {}

    def allocate(self, count: int) -> list[Panel]:
        return new_panels([self.num_rows] * count, self.dtype, self.width)

    def axpby(self, target: Panel, a: Any, x: Panel, b: Any, y: Panel) -> None:
        self._scalars[0], self._scalars[1] = a, b
        self.over_rows(vectors.axpby, target, x, y, self._scalar_panel)

    def dot(self, x: Panel, y: Panel, weight: Array) -> Array:
        return self._reduce(vectors.dot, x, y, weight)[0]

    def largest(self, x: Panel) -> Array:
        return self._reduce(vectors.largest, x, merge=np.maximum)[0]

    def update_residual(
        self, residual: Panel, alpha: Array, product: Panel, weights: tuple[Array, Array]
    ) -> Array:
        self._scalars[0] = -alpha
        return self._reduce(vectors.update_residual, residual, product, self._scalar_panel, weights)

    def update_solution(
        self, solution: Panel, alpha: Array, direction: Panel, beta: Array, residual: Panel
    ) -> None:
        self._scalars[0], self._scalars[1] = alpha, beta
        self.over_rows(vectors.update_solution, solution, direction, residual, self._scalar_panel)

    def step(self, matrix: ScaledMatrix, target: Panel, terms: Terms) -> None:
        self.over_matrix(steps.step, matrix, matrix.scale, matrix.diagonal, target, *terms)
        self.executor.progress.advance()

    def multiply(self, matrix: ScaledMatrix, target: Panel, x: Panel, weight: Array) -> Array:
        """Set `target` to `x - matrix @ x`, and return their `dot`."""
        self.executor.progress.advance()
        _, far, ranges = self._cut(matrix, None)
        arguments = matrix.csr[:], far, matrix.scale, matrix.diagonal, weight, target, x
        return self._reduce(steps.multiply, *arguments, ranges=ranges)[0]

    def segment_sums(self, x: Panel, weight: Array, segments: Segments) -> Array:
        sums = np.zeros((segments.mass.size, self.width))
        transfer.sum_components(x, weight, segments.of_row, as_panel(sums))
        return sums

    def segment_means(self, x: Panel, weight: Array, segments: Segments) -> Array:
        sums = self.segment_sums(x, weight, segments)
        return np.divide(sums, segments.mass[:, None], out=sums)

    def add_segments(
        self, x: Panel, a: float, weight: Array, segments: Segments, table: Array
    ) -> None:
        shifts = as_panel((a * table).astype(self.dtype, copy=False))
        self.over_rows(transfer.shift_components, x, weight, segments.of_row, shifts)

    def add_trees(
        self, correction: Correction, weight: Array, forests: tuple, share: float
    ) -> None:
        """Correct by `share` times each forest's sums of `weight * residual`: see `TreeBatch`."""
        (target, source, gain, x), (restrict, prolong, scales) = correction, forests
        most = max(scale.size for scale in scales)
        # Taking forests together saves passes, but their sums must stay small beside the panels.
        at_once = min(len(prolong), trees.MOST_FORESTS)
        room = max(self.num_rows // 2, 16 * at_once * self.num_rows // self._row_bytes)
        together = min(max(room // most, 1), at_once)
        if self._sums.size < together * most:
            (self._sums,) = new_panels([together * (most + most // 16)], self.dtype, self.width)
        stride = np.uint64(most)

        def add_up(f: int) -> None:
            sums = self._sums[f % together * most :]
            trees.sum_trees(x, weight, restrict[f], scales[f], share, sums)

        executor = self.executor if len(self._ranges) > 1 else self.executor.serial()
        for first in range(0, len(prolong), together):
            slots = prolong[first : first + together]
            executor.each(add_up, range(first, first + len(slots)))
            self.over_rows(trees.spread_trees, target, source, gain, slots, self._sums, stride)
            source, gain = target, 1.0
        self.executor.progress.advance(len(prolong))

    def ranges_of(self, matrix: Csr, first: int, end: int) -> Ranges:
        return cut_by_entries(matrix.indptr, first, end, self._row_bytes, self.executor.size)

    def over_rows(
        self, kernel: Callable[..., None], *arguments: Any, ranges: Ranges | None = None
    ) -> None:
        """Run a kernel whose last two parameters are a range of rows."""
        ranges = ranges or self._ranges
        if len(ranges) == 1:
            self.executor.check()
            kernel(*arguments, *ranges[0])
        else:
            self.executor.each(lambda rows: kernel(*arguments, *rows), ranges)

    def over_matrix(
        self,
        kernel: Callable[..., None],
        matrix: ScaledMatrix,
        *arguments: Any,
        rows: tuple[int, int] | None = None,
    ) -> None:
        """Run such a kernel, whose first parameters are a matrix and whether to prefetch."""
        _, far, ranges = self._cut(matrix, rows)
        # numba takes a microsecond longer to dispatch on a named tuple, which small graphs notice.
        self.over_rows(kernel, matrix.csr[:], far, *arguments, ranges=ranges)

    def _cut(
        self, matrix: ScaledMatrix, rows: tuple[int, int] | None
    ) -> tuple[Array, bool, Ranges]:
        """Return the row starts, whether to prefetch, and each thread's rows, worked out once."""
        # The entry holds on to the row starts, so that no other array can take their id.
        key = id(matrix.csr.indptr), rows
        if key not in self._cuts:
            far = misses_the_cache(self.num_rows * self._row_bytes, matrix.locality)
            ranges = self.ranges_of(matrix.csr, *rows or (0, self.num_rows))
            self._cuts[key] = matrix.csr.indptr, far, ranges
        return self._cuts[key]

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
        pieces = range(len(ranges))
        self.executor.each(lambda k: kernel(*arguments, out[2 * k :], *ranges[k]), pieces)
        return merge.reduce(parts.reshape(-1, 2, self.width))
