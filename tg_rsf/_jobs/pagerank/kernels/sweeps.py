"""Gauss-Seidel's iteration for PageRank, which sums only positive terms."""

from ...._runtime.arrays import Array, Csr, Panel, u64
from ...._runtime.jit import kernel
from ...._runtime.lanes import load, magnitude, muladd, store, zeros


@kernel
def sweep(
    matrix: Csr, gain: Array, leaving: Array, restart: Panel, flow: Panel, change: Panel
) -> None:
    """Set each node's `flow` to `gain` times the sum of its `restart` and all that enters it.

    The one row of `change` gets the change in what leaves the nodes, in the 1-norm.
    """
    indptr, indices, weights = matrix
    total = zeros(flow)
    for node in range(u64(flow.size)):
        entering = load(restart[node])
        for e in range(u64(indptr[node]), u64(indptr[node + u64(1)])):
            other = load(flow[indices[e]])
            entering = muladd(other, weights[e], entering) if weights.size else entering + other
        new = entering * gain[node]
        total = muladd(magnitude(muladd(load(flow[node]), -1.0, new)), leaving[node], total)
        store(flow[node], new)
    store(change[0], total)
