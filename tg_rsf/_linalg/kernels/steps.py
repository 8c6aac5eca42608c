"""The sparse product, fused with the vector work of one step of an iteration.

With `far`, rows are fetched some entries early. That pays only where they are not in the cache.
"""

from typing import Any

from ..._runtime.arrays import Array, Csr, Panel, u64
from ..._runtime.jit import inlined, kernel
from ..._runtime.lanes import double_zeros, load, muladd, prefetch, store, zeros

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
        store(target[i], muladd(total, load(scale[i]) * of_product, rest))


@kernel
def gather(matrix: Csr, far: bool, scale: Array, panel: Panel, start: int, stop: int) -> None:
    """Set rows of the panel to `scale * (matrix @ panel)`. They may not be each other's columns."""
    indptr, _, _ = matrix
    for i in range(u64(start), u64(stop)):
        total = _row_sum(matrix, panel, far, u64(indptr[i]), u64(indptr[i + _ONE]))
        store(panel[i], total * scale[i])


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
