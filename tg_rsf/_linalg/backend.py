"""What the iterations ask of the memory and the processors that they run on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._runtime.arrays import (
    Array,
    Csr,
    DType,
    Panel,
    Segments,
    as_panel,
    new_panels,
    row_type,
    u64,
)
from .._runtime.executor import Executor, Ranges, cut_by_entries, cut_evenly
from .._runtime.hashing import NODE_STRIDE, scramble
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import (
    double_zeros,
    load,
    magnitude,
    maximum,
    muladd,
    prefetch,
    store,
    store_rounded,
    zeros,
)
from .transfer import largest_bits, shift_components, sum_components

# A product prefetches only if its panel is larger than this, and its locality is below this.
CACHED_BYTES, LOCAL_ENOUGH = 3 << 20, 0.95

Vector = Any
"""One double for each row, in the backend's own form."""


class Terms(NamedTuple):
    """The sum that one step computes.

    The four `factors` multiply a matrix's product with `current`, then `current` itself,
    `previous` and `rhs`.
    """

    current: Panel
    previous: Panel
    rhs: Panel
    factors: tuple[float, float, float, float]


class Correction(NamedTuple):
    """Set `target` to `gain * source` plus an estimate of the solution for `residual`."""

    target: Panel
    source: Panel
    gain: float
    residual: Panel


class NoiseWeights(NamedTuple):
    """The rows' weights in the squared size of a result, and in two measures of a residual."""

    size: Vector
    spread: Vector
    spike: Vector


class Backend(ABC):
    """Operations on whole panels of one precision and width. A scalar may be one for each lane."""

    dtype: DType
    width: int

    @abstractmethod
    def allocate(self, count: int) -> list[Panel]:
        """Return panels with any contents."""

    @abstractmethod
    def axpby(self, target: Panel, a: Any, x: Panel, b: Any, y: Panel) -> None:
        """Set `target` to `a * x + b * y`."""

    @abstractmethod
    def dot(self, x: Panel, y: Panel, weight: Vector) -> Array:
        """Return each lane's sum of `weight * x * y`."""

    @abstractmethod
    def largest(self, x: Panel) -> Array:
        """Return each lane's largest magnitude."""

    @abstractmethod
    def step(self, matrix: Any, target: Panel, terms: Terms) -> None:
        """Set `target`, which may be any of the panels but `current`, in one pass."""

    @abstractmethod
    def segment_means(self, x: Panel, weight: Vector, segments: Any) -> Any:
        """Return a table of each segment's weighted sum of rows, over the segment's total q."""

    @abstractmethod
    def add_segments(self, x: Panel, a: float, weight: Vector, segments: Any, table: Any) -> None:
        """Add to each row `a` times its weight times its segment's row of `table`."""

    @abstractmethod
    def measure(
        self, correction: Correction, segments: Any, table: Any, weights: NoiseWeights
    ) -> Array:
        """Return three rows of weighted squares for each lane, in double precision.

        They are the sum over `gain * source` plus the segments' rows of `table`, unless that is
        `None`; the sum over the residual; and the largest in the residual.
        """

    def begin_stage(self, stage: int) -> None:  # noqa: B027
        """Note that a new part of a cycle begins. Only random rounding needs to know."""

    def copy(self, target: Panel, x: Panel) -> None:
        self.axpby(target, 1.0, x, 0.0, x)

    def update_residual(
        self, residual: Panel, alpha: Array, product: Panel, weights: tuple[Vector, Vector]
    ) -> Any:
        """Subtract `alpha * product`, and return the squared norm in each of the weights."""
        self.axpby(residual, 1.0, residual, -alpha, product)
        return [self.dot(residual, residual, weight) for weight in weights]

    def update_solution(
        self, solution: Panel, alpha: Array, direction: Panel, beta: Array, residual: Panel
    ) -> None:
        """Add `alpha * direction`, and make `residual + beta * direction` the next direction."""
        self.axpby(solution, 1.0, solution, alpha, direction)
        self.axpby(direction, beta, direction, 1.0, residual)


# Panels in memory, and the kernels that run on them in ranges of rows.


EMPTY = np.empty(0)
_NO_KEY = u64(0)
_VALUES_PER_TASK = 1 << 20


class ScaledMatrix(NamedTuple):
    """`scale * csr`, plus a diagonal unless that is empty. `locality` is that of `Topology`."""

    csr: Csr
    locality: float
    scale: Array
    diagonal: Array = EMPTY


def misses_the_cache(num_bytes: int, locality: float) -> bool:
    """Whether a product reads rows that are neither in the cache nor close to the last ones."""
    return num_bytes > CACHED_BYTES and locality < LOCAL_ENOUGH


def row_sums(matrix: Csr, ends: Array, values: Array, locality: float, first: int = 0) -> Array:
    """Return `matrix @ values` for rows `first` to `len(ends)`, with row i cut off at `ends[i]`."""
    out, far = np.empty((ends.size, 1)), misses_the_cache(values.nbytes, locality)
    panels = as_panel(out), as_panel(values[:, None])
    gather_in_double(matrix, far, ends, EMPTY, False, *panels, first, ends.size)
    return out[first:, 0]


def largest_magnitude(matrix: Array, executor: Executor) -> float:
    """Return the largest absolute value, or NaN if there is one."""
    # Without the sign, floats are ordered as their bits are, and NaN comes last.
    bits = matrix.reshape(-1).view(f"u{matrix.itemsize}")
    unsigned = bits.dtype.type((1 << 8 * matrix.itemsize - 1) - 1)
    peaks = [0]

    def scan(first: int) -> None:
        peaks.append(int(largest_bits(bits[first : first + _VALUES_PER_TASK], unsigned)))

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

    def rounding_key(self) -> np.uint64:
        """Return the key by which the next pass rounds, if its panel is in half precision."""
        return _NO_KEY

    def axpby(self, target: Panel, a: Any, x: Panel, b: Any, y: Panel) -> None:
        self._scalars[0], self._scalars[1] = a, b
        self.over_rows(axpby, target, x, y, self._scalar_panel, self.rounding_key())

    def dot(self, x: Panel, y: Panel, weight: Array) -> Array:
        return self._reduce(dot, x, y, weight)[0]

    def largest(self, x: Panel) -> Array:
        return self._reduce(largest, x, merge=np.maximum)[0]

    def update_residual(
        self, residual: Panel, alpha: Array, product: Panel, weights: tuple[Array, Array]
    ) -> Array:
        self._scalars[0] = -alpha
        return self._reduce(update_residual, residual, product, self._scalar_panel, weights)

    def update_solution(
        self, solution: Panel, alpha: Array, direction: Panel, beta: Array, residual: Panel
    ) -> None:
        self._scalars[0], self._scalars[1] = alpha, beta
        self.over_rows(update_solution, solution, direction, residual, self._scalar_panel)

    def step(self, matrix: ScaledMatrix, target: Panel, terms: Terms) -> None:
        key = self.rounding_key()
        self.over_matrix(step, matrix, matrix.scale, matrix.diagonal, target, *terms, key)
        self.executor.progress.advance()

    def multiply(self, matrix: ScaledMatrix, target: Panel, x: Panel, weight: Array) -> Array:
        """Set `target` to `x - matrix @ x`, and return their `dot`."""
        self.executor.progress.advance()
        _, far, ranges = self._cut(matrix, None)
        arguments = matrix.csr[:], far, matrix.scale, matrix.diagonal, weight, target, x
        return self._reduce(multiply, *arguments, ranges=ranges)[0]

    def segment_sums(self, x: Panel, weight: Array, segments: Segments) -> Array:
        sums = np.zeros((segments.mass.size, self.width))
        sum_components(x, weight, segments.of_row, as_panel(sums))
        return sums

    def segment_means(self, x: Panel, weight: Array, segments: Segments) -> Array:
        sums = self.segment_sums(x, weight, segments)
        return np.divide(sums, segments.mass[:, None], out=sums)

    def add_segments(
        self, x: Panel, a: float, weight: Array, segments: Segments, table: Array
    ) -> None:
        shifts = as_panel((a * table).astype(self.dtype, copy=False))
        self.over_rows(shift_components, x, weight, segments.of_row, shifts)

    def measure(
        self, correction: Correction, segments: Segments, table: Array | None, weights: NoiseWeights
    ) -> Array:
        _, source, gain, residual = correction
        shifts = source[:0] if table is None else as_panel(table.astype(self.dtype, copy=False))
        arguments = source, gain, shifts, segments.of_row, residual, weights[:]
        parts = self._totals(measure, arguments, self._ranges, 3)
        parts[0, :2] = parts[:, :2].sum(axis=0)
        parts[0, 2] = parts[:, 2].max(axis=0)
        return parts[0]

    def add_trees(
        self, correction: Correction, weight: Array, forests: tuple, share: float
    ) -> None:
        """Correct by `share` times each forest's sums of `weight * residual`: see `TreeBatch`."""
        (target, source, gain, x), (restrict, prolong, scales) = correction, forests
        most = max(scale.size for scale in scales)
        # Taking forests together saves passes, but their sums must stay small beside the panels.
        at_once = min(len(prolong), MOST_FORESTS)
        together = min(max(self._room_for_sums(at_once) // most, 1), at_once)
        if self._sums.size < together * most:
            (self._sums,) = new_panels([together * (most + most // 16)], self.dtype, self.width)
        stride = np.uint64(most)

        def add_up(f: int) -> None:
            sums = self._sums[f % together * most :]
            sum_trees(x, weight, restrict[f], scales[f], share, sums)

        executor = self.executor if len(self._ranges) > 1 else self.executor.serial()
        for first in range(0, len(prolong), together):
            slots = prolong[first : first + together]
            executor.each(add_up, range(first, first + len(slots)))
            trees = slots, self._sums, stride
            self.over_rows(spread_trees, target, source, gain, trees, self.rounding_key())
            source, gain = target, 1.0
        self.executor.progress.advance(len(prolong))

    def _room_for_sums(self, num_forests: int) -> int:
        return max(self.num_rows // 2, 16 * num_forests * self.num_rows // self._row_bytes)

    def ranges_of(self, matrix: Csr, first: int, end: int) -> Ranges:
        return cut_by_entries(matrix.indptr, first, end, self._row_bytes, self.executor.size)

    def over_rows(
        self, kernel: Callable[..., None], *arguments: Any, ranges: Ranges | None = None
    ) -> None:
        """Run a kernel whose last two parameters are a range of rows."""
        self.executor.over(partial(kernel, *arguments), ranges or self._ranges)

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
        parts = self._totals(kernel, arguments, ranges or self._ranges, 2)
        return parts[0] if len(parts) == 1 else merge.reduce(parts)

    def _totals(
        self, kernel: Callable[..., None], arguments: tuple[Any, ...], ranges: Ranges, count: int
    ) -> Array:
        """Run a kernel that leaves `count` rows of totals, and return them for each range."""
        parts = np.zeros((count * len(ranges), self.width))
        out = as_panel(parts)
        if len(ranges) == 1:
            self.over_rows(kernel, *arguments, out, ranges=ranges)
        else:
            pieces = range(len(ranges))
            self.executor.each(lambda k: kernel(*arguments, out[count * k :], *ranges[k]), pieces)
        return parts.reshape(-1, count, self.width)


# The sparse product, fused with the vector work of one step of an iteration.
#
# With `far`, rows are fetched some entries early. That pays only where they are not in the cache.

_ONE, _TWO = u64(1), u64(2)
_AHEAD = u64(128)


@inlined
def _row_sum(matrix: Csr, source: Panel, far: bool, e: int, last: int) -> Any:
    _, indices, weights = matrix
    # Two sums, so that an addition need not wait for the one before.
    total = other = zeros(source)
    fetches = far and last + _AHEAD <= u64(indices.size)
    while e + _ONE < last:
        if fetches:
            prefetch(source, indices[e + _AHEAD])
            prefetch(source, indices[e + _AHEAD + _ONE])
        first, second = load(source[indices[e]]), load(source[indices[e + _ONE]])
        if weights.size:
            total, other = (
                muladd(first, weights[e], total),
                muladd(second, weights[e + _ONE], other),
            )
        else:
            total, other = total + first, other + second
        e += _TWO
    if e < last:
        if fetches:
            prefetch(source, indices[e + _AHEAD])
        first = load(source[indices[e]])
        total = muladd(first, weights[e], total) if weights.size else total + first
    return total + other


@inlined
def store_row(panel: Panel, i: int, value: Any, key: np.uint64) -> None:
    """Write a row. Its columns share their noise, so that none depends on its place in a block."""
    store_rounded(panel[i], value, scramble(key + u64(i) * NODE_STRIDE))


@kernel
def step(
    matrix: Csr,
    far: bool,
    scale: Array,
    diagonal: Array,
    target: Panel,
    current: Panel,
    previous: Panel,
    rhs: Panel,
    factors: tuple[float, float, float, float],
    key: np.uint64,
    start: int,
    stop: int,
) -> None:
    """Set `target` to a combination of a product with `current` and the three panels.

    The product is by `scale * matrix` plus `diagonal`, which is zero if empty. `scale` is a
    vector, or a panel with a value for each lane. `target` may be `previous` or `rhs`.
    """
    indptr, _, _ = matrix
    of_product, of_current, of_previous, of_rhs = factors
    for i in range(u64(start), u64(stop)):
        total = _row_sum(matrix, current, far, u64(indptr[i]), u64(indptr[i + _ONE]))
        rest = muladd(load(previous[i]), of_previous, load(rhs[i]) * of_rhs)
        own = of_current + of_product * diagonal[i] if diagonal.size else of_current
        rest = muladd(load(current[i]), own, rest)
        store_row(target, i, muladd(total, load(scale[i]) * of_product, rest), key)


@kernel
def gather(
    matrix: Csr, far: bool, scale: Array, panel: Panel, key: np.uint64, start: int, stop: int
) -> None:
    """Set rows of the panel to `scale * (matrix @ panel)`. They may not be each other's columns."""
    indptr, _, _ = matrix
    for i in range(u64(start), u64(stop)):
        total = _row_sum(matrix, panel, far, u64(indptr[i]), u64(indptr[i + _ONE]))
        store_row(panel, i, total * scale[i], key)


@kernel
def gather_in_double(
    matrix: Csr,
    far: bool,
    ends: Array,
    scale: Array,
    adds: bool,
    target: Panel,
    source: Panel,
    start: int,
    stop: int,
) -> None:
    """Set `target` to `scale * (matrix @ source)`, or add that to it.

    For values that may share a large offset. Rows stop at `ends`, and an empty `scale` is one.
    """
    starts, indices, weights = matrix
    for i in range(u64(start), u64(stop)):
        total = double_zeros(source)
        for e in range(u64(starts[i]), u64(ends[i])):
            if far and e + _AHEAD < u64(indices.size):
                prefetch(source, indices[e + _AHEAD])
            total = muladd(load(source[indices[e]]), weights[e] if weights.size else 1.0, total)
        total = total * (scale[i] if scale.size else 1.0)
        store(target[i], total + load(target[i]) if adds else total)


@kernel
def multiply(
    matrix: Csr,
    far: bool,
    scale: Array,
    diagonal: Array,
    weight: Array,
    target: Panel,
    source: Panel,
    out: Panel,
    start: int,
    stop: int,
) -> None:
    """Set `target` to `source` less the product of `step`, and `out[0]` to their weighted dot."""
    indptr, _, _ = matrix
    dot = zeros(out)
    for i in range(u64(start), u64(stop)):
        total = _row_sum(matrix, source, far, u64(indptr[i]), u64(indptr[i + _ONE]))
        own = load(source[i]) * (1.0 - diagonal[i] if diagonal.size else 1.0)
        product = muladd(total, load(scale[i]) * -1.0, own)
        store(target[i], product)
        dot = muladd(product * load(source[i]), weight[i], dot)
    store(out[0], dot)


# The vector work of the iterations, with separate scalars for each lane.


@kernel
def axpby(
    target: Panel, a: Panel, b: Panel, factors: Panel, key: np.uint64, start: int, stop: int
) -> None:
    """Set `target` to `factors[0] * a + factors[1] * b`."""
    of_a, of_b = load(factors[0]), load(factors[1])
    for i in range(u64(start), u64(stop)):
        store_row(target, i, muladd(load(a[i]), of_a, load(b[i]) * of_b), key)


@kernel
def update_residual(
    residual: Panel,
    product: Panel,
    factors: Panel,
    weights: tuple[Array, Array],
    out: Panel,
    start: int,
    stop: int,
) -> None:
    """Add `factors[0] * product` to the residual, and set `out` to two sums of its squares."""
    of_product = load(factors[0])
    first = second = zeros(out)
    for i in range(u64(start), u64(stop)):
        row = muladd(load(product[i]), of_product, load(residual[i]))
        store(residual[i], row)
        first = muladd(row * row, weights[0][i], first)
        second = muladd(row * row, weights[1][i], second)
    store(out[0], first)
    store(out[1], second)


@kernel
def update_solution(
    solution: Panel, direction: Panel, residual: Panel, factors: Panel, start: int, stop: int
) -> None:
    """Move `factors[0]` along the direction; the next is `residual + factors[1] * direction`."""
    alpha, beta = load(factors[0]), load(factors[1])
    for i in range(u64(start), u64(stop)):
        row = load(direction[i])
        store(solution[i], muladd(row, alpha, load(solution[i])))
        store(direction[i], muladd(row, beta, load(residual[i])))


@kernel
def dot(a: Panel, b: Panel, weight: Array, out: Panel, start: int, stop: int) -> None:
    """Set `out[0]`, in double precision, to the sum of `weight * a * b`."""
    total = zeros(out)
    for i in range(u64(start), u64(stop)):
        total = muladd((zeros(out) + load(a[i])) * weight[i], load(b[i]), total)
    store(out[0], total)


@kernel
def largest(a: Panel, out: Panel, start: int, stop: int) -> None:
    """Set `out[0]` to the largest magnitude."""
    peak = zeros(a)
    for i in range(u64(start), u64(stop)):
        peak = maximum(peak, magnitude(load(a[i])))
    store(out[0], peak)


@kernel
def measure(
    solution: Panel,
    gain: float,
    shifts: Panel,
    segment: Array,
    residual: Panel,
    weights: tuple[Array, Array, Array],
    out: Panel,
    start: int,
    stop: int,
) -> None:
    """Set `out` to the three rows of `Backend.measure`. Empty `shifts` are zero."""
    of_size, of_spread, of_spike = weights
    size = spread = spike = zeros(out)
    for i in range(u64(start), u64(stop)):
        row = load(solution[i]) * gain
        if shifts.size:
            row = row + load(shifts[segment[i]])
        # Squares could leave the range of single precision.
        value = zeros(out) + row
        size = muladd(value * value, of_size[i], size)
        left = zeros(out) + load(residual[i])
        squares = left * left
        spread = muladd(squares, of_spread[i], spread)
        spike = maximum(spike, squares * of_spike[i])
    store(out[0], size)
    store(out[1], spread)
    store(out[2], spike)


# Sums over the trees of a few forests at once. `slots[f, i]` is node i's row in `sums`.

MOST_FORESTS = 4
"""How many forests `spread_trees` takes at once."""


@kernel
def sum_trees(
    source: Panel, weight: Array, slots: Array, scale: Array, factor: float, sums: Panel
) -> None:
    """Set each tree's row to `factor * scale[tree]` times its weighted sum of `source`."""
    for tree in range(scale.size):
        store(sums[tree], zeros(sums))
    for i in range(slots.size):
        row = sums[slots[i]]
        store(row, load(row) + load(source[i]) * weight[i])
    for tree in range(scale.size):
        store(sums[tree], load(sums[tree]) * (scale[tree] * factor))


@kernel
def spread_trees(
    target: Panel,
    source: Panel,
    gain: float,
    trees: tuple[Array, Panel, np.uint64],
    key: np.uint64,
    start: int,
    stop: int,
) -> None:
    """Set `target` to `gain * source` plus each node's trees. Forests are `stride` rows apart."""
    slots, sums, stride = trees
    count = slots.shape[0]
    for i in range(u64(start), u64(stop)):
        # Spelt out, as a loop this short costs more than its body.
        total = load(source[i]) * gain + load(sums[slots[0, i]])
        if count > 1:
            total = total + load(sums[stride + slots[1, i]])
        if count > 2:
            total = total + load(sums[stride * u64(2) + slots[2, i]])
        if count > 3:
            total = total + load(sums[stride * u64(3) + slots[3, i]])
        store_row(target, i, total, key)
