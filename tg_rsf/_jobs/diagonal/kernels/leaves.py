"""Eliminate the leaves of an undirected graph, again and again."""

import numpy as np

from ...._runtime.arrays import Array, Csr, i64
from ...._runtime.jit import allocating_kernel, kernel


@allocating_kernel
def peel(matrix: Csr, remains: Array, leaves: Array, parents: Array, links: Array) -> int:
    """List each leaf in its turn, with its neighbour and their edge's weight, and count them."""
    indptr, indices, weights = matrix
    degree = np.empty(remains.size, np.int64)
    for i in range(remains.size):
        degree[i], remains[i] = indptr[i + 1] - indptr[i], True
    count = 0
    for start in range(remains.size):
        node = start
        while degree[node] == 1:
            e = i64(indptr[node])
            while not remains[indices[e]]:
                e += 1
            degree[node], remains[node] = 0, False
            leaves[count], parents[count] = node, indices[e]
            links[count] = weights[e] if weights.size else 1.0
            node, count = i64(indices[e]), count + 1
            degree[node] -= 1
    return count


@kernel
def copy_core(
    matrix: Csr, nodes: Array, remains: Array, place: Array, out: Csr, sums: Array
) -> int:
    """Copy the entries among the remaining `nodes`, set the row sums, and count the entries."""
    indptr, indices, weights = matrix
    kept = out.indptr[0] = 0
    for k in range(nodes.size):
        total = 0.0
        for e in range(i64(indptr[nodes[k]]), i64(indptr[nodes[k] + 1])):
            if remains[indices[e]]:
                out.indices[kept] = place[indices[e]]
                if weights.size:
                    out.weights[kept] = weights[e]
                total += weights[e] if weights.size else 1.0
                kept += 1
        out.indptr[k + 1], sums[k] = kept, total
    return kept


@kernel
def pass_q_inward(leaves: Array, parents: Array, links: Array, q: Array) -> None:
    for k in range(leaves.size):
        q[parents[k]] += q[leaves[k]] * (links[k] / (links[k] + q[leaves[k]]))


@kernel
def extend_diagonal(
    leaves: Array, parents: Array, links: Array, q: Array, value: Array, stderr: Array
) -> None:
    """Fill in the inverse's diagonal at the leaves, and its standard error, from their parents'."""
    for k in range(leaves.size - 1, -1, -1):
        inverse = 1.0 / (links[k] + q[leaves[k]])
        gain = (links[k] * inverse) ** 2
        value[leaves[k]] = inverse + gain * value[parents[k]]
        stderr[leaves[k]] = gain * stderr[parents[k]]
