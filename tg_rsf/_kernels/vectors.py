"""The vector work of Krylov solvers, with separate scalars for each lane."""

from .arrays import Array, Panel, u64
from .jit import kernel
from .lanes import load, magnitude, maximum, muladd, store, zeros


@kernel
def combine(target: Panel, a: Panel, b: Panel, factors: Panel, start: int, stop: int) -> None:
    """Set `target` to `factors[0] * a + factors[1] * b`."""
    of_a, of_b = load(factors[0]), load(factors[1])
    for i in range(u64(start), u64(stop)):
        store(target[i], muladd(load(a[i]), of_a, load(b[i]) * of_b))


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
