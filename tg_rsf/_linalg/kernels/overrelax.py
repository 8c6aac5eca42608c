"""One sweep of successive over-relaxation, in place."""

from ..._runtime.arrays import Array, Csr, Panel, u64
from ..._runtime.jit import kernel
from ..._runtime.lanes import load, muladd, prefetch, store
from .steps import _AHEAD, _ONE, _row_sum


@kernel
def sweep(
    matrix: Csr,
    far: bool,
    scale: Array,
    diagonal: Array,
    solution: Panel,
    rhs: Panel,
    omega: float,
    backwards: bool,
    start: int,
    stop: int,
) -> None:
    """Move each row in turn `omega` times the way to the value that solves its equation.

    The matrix is that of `steps.step`. Rows beyond `rhs` have no right-hand side and no `diagonal`.
    If `omega` is 1, a row that no other reads before its turn may hold anything.
    """
    indptr, indices, _ = matrix
    for turn in range(stop - start):
        i = u64(stop - 1 - turn if backwards else start + turn)
        first, last = u64(indptr[i]), u64(indptr[i + _ONE])
        if far and backwards and first >= _AHEAD:
            for e in range(first - _AHEAD, last - _AHEAD):
                prefetch(solution, indices[e])
        total = _row_sum(matrix, solution, far and not backwards, first, last)
        if i < u64(rhs.size):
            rate = omega / (1.0 - diagonal[i]) if diagonal.size else omega
            total = muladd(total, scale[i] * rate, load(rhs[i]) * rate)
        else:
            total = total * (scale[i] * omega)
        store(solution[i], total if omega == 1 else muladd(load(solution[i]), 1.0 - omega, total))
