"""The sparse product, fused with the vector work of one step of an iteration."""

from typing import Any

from .arrays import Array, Csr, Panel, u64
from .jit import inlined, kernel
from .lanes import load, muladd, prefetch_after, store, zeros
from .ordering import WINDOW

_ONE, _TWO = u64(1), u64(2)


@inlined
def _row_sum(indices: Array, weights: Array, source: Panel, e: int, last: int) -> Any:
    # Two sums, so that an addition need not wait for the one before.
    total = other = zeros(source)
    if weights.size:
        while e + _ONE < last:
            total = muladd(load(source[indices[e]]), weights[e], total)
            other = muladd(load(source[indices[e + _ONE]]), weights[e + _ONE], other)
            e += _TWO
        if e < last:
            total = muladd(load(source[indices[e]]), weights[e], total)
    else:
        while e + _ONE < last:
            total = total + load(source[indices[e]])
            other = other + load(source[indices[e + _ONE]])
            e += _TWO
        if e < last:
            total = total + load(source[indices[e]])
    return total + other


@kernel
def step(
    matrix: Csr,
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

    The product is by `scale * matrix` plus `diagonal`, which is zero if empty. `target` may be
    `previous` or `rhs`.
    """
    indptr, indices, weights = matrix
    of_product, of_current, of_previous, of_rhs = factors
    for i in range(u64(start), u64(stop)):
        # Neighbours are often in the next window, where the processor would not look ahead.
        prefetch_after(current[i], WINDOW)
        total = _row_sum(indices, weights, current, u64(indptr[i]), u64(indptr[i + _ONE]))
        rest = muladd(load(previous[i]), of_previous, load(rhs[i]) * of_rhs)
        own = of_current + of_product * diagonal[i] if diagonal.size else of_current
        rest = muladd(load(current[i]), own, rest)
        store(target[i], muladd(total, scale[i] * of_product, rest))


@kernel
def gather(
    matrix: Csr,
    ends: Array,
    scale: Array,
    adds: bool,
    target: Panel,
    source: Panel,
    start: int,
    stop: int,
) -> None:
    """Set `target` to `scale * (matrix @ source)`, or add that to it. Rows stop at `ends`."""
    indptr, indices, weights = matrix
    for i in range(u64(start), u64(stop)):
        total = _row_sum(indices, weights, source, u64(indptr[i]), u64(ends[i])) * scale[i]
        store(target[i], total + load(target[i]) if adds else total)


@kernel
def multiply(
    matrix: Csr,
    scale: Array,
    weight: Array,
    target: Panel,
    source: Panel,
    out: Panel,
    start: int,
    stop: int,
) -> None:
    """Set `target` to `source - scale * (matrix @ source)`, and `out[0]` to their weighted dot."""
    indptr, indices, weights = matrix
    dot = zeros(out)
    for i in range(u64(start), u64(stop)):
        prefetch_after(source[i], WINDOW)
        total = _row_sum(indices, weights, source, u64(indptr[i]), u64(indptr[i + _ONE]))
        product = muladd(total, -scale[i], load(source[i]))
        store(target[i], product)
        dot = muladd(product * load(source[i]), weight[i], dot)
    store(out[0], dot)
