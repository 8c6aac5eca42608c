"""The sparse product, fused with the vector work of one step of an iteration."""

from .arrays import Array, Csr, Panel, u64
from .jit import kernel
from .lanes import load, muladd, prefetch_after, store, zeros
from .ordering import WINDOW

_ONE, _TWO = u64(1), u64(2)


@kernel
def step(
    matrix: Csr,
    scale: Array,
    target: Panel,
    current: Panel,
    previous: Panel,
    rhs: Panel,
    factors: tuple[float, float, float, float],
    start: int,
    stop: int,
) -> None:
    """Set `target` to a combination of `scale * (matrix @ current)` and the three panels.

    `target` may be `previous` or `rhs`.
    """
    indptr, indices, weights = matrix
    of_product, of_current, of_previous, of_rhs = factors
    first = u64(indptr[start])
    for i in range(u64(start), u64(stop)):
        last = u64(indptr[i + _ONE])
        # Neighbours are often in the next window, where the processor would not look ahead.
        prefetch_after(current[i], WINDOW)
        # Two sums, so that an addition need not wait for the one before.
        total = other = zeros(current)
        e = first
        if weights.size:
            while e + _ONE < last:
                total = muladd(load(current[indices[e]]), weights[e], total)
                other = muladd(load(current[indices[e + _ONE]]), weights[e + _ONE], other)
                e += _TWO
            if e < last:
                total = muladd(load(current[indices[e]]), weights[e], total)
        else:
            while e + _ONE < last:
                total = total + load(current[indices[e]])
                other = other + load(current[indices[e + _ONE]])
                e += _TWO
            if e < last:
                total = total + load(current[indices[e]])
        first = last
        rest = muladd(load(previous[i]), of_previous, load(rhs[i]) * of_rhs)
        rest = muladd(load(current[i]), of_current, rest)
        store(target[i], muladd(total + other, scale[i] * of_product, rest))
