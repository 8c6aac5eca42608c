"""The vector work of Krylov solvers, with separate scalars for each lane."""

from ..._runtime.arrays import Array, Panel, u64
from ..._runtime.jit import kernel
from ..._runtime.lanes import load, magnitude, maximum, muladd, store, zeros


@kernel
def axpby(target: Panel, a: Panel, b: Panel, factors: Panel, start: int, stop: int) -> None:
    """Set `target` to `factors[0] * a + factors[1] * b`."""
    of_a, of_b = load(factors[0]), load(factors[1])
    for i in range(u64(start), u64(stop)):
        store(target[i], muladd(load(a[i]), of_a, load(b[i]) * of_b))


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
