"""Products along the edges, for gradients."""

from ..._runtime.arrays import Array
from ..._runtime.jit import kernel


@kernel
def weight_sensitivities(u: Array, z: Array, source: Array, target: Array, out: Array) -> None:
    """Add `u[i] . (z[j] - z[i])` for each edge from j to i."""
    for e in range(out.size):
        total = 0.0
        for c in range(u.shape[1]):
            total += u[target[e], c] * (z[source[e], c] - z[target[e], c])
        out[e] += total
