"""The exact diagonal of the inverse on small components, by selected inversion.

Gaussian elimination in order of least degree, then Takahashi's recurrence over the entries that it
filled. Each pivot is a sum of the row's other entries and q, so nothing is ever subtracted.
"""

import numpy as np

from ...._runtime.arrays import Array, Csr, i64
from ...._runtime.jit import allocating_kernel, inlined


@inlined
def _order_by_degree(
    size: int, linked: Array, degree: Array, order: Array, later: Array, counts: Array
) -> None:
    """List the pivots in `order`, and the neighbours that each has left in a row of `later`."""
    for step in range(size):
        k = 0
        for i in range(size):
            if degree[i] < degree[k]:
                k = i
        order[step], degree[k], count = k, 2 * size, 0
        for i in range(size):
            if linked[k, i] and degree[i] < size:
                later[k, count] = i
                count += 1
        counts[k] = count
        for a in range(count):
            i = later[k, a]
            degree[i] -= 1
            for b in range(count):
                if a != b and not linked[i, later[k, b]]:
                    linked[i, later[k, b]] = True
                    degree[i] += 1


@inlined
def _invert(
    size: int, order: Array, later: Array, counts: Array, q: Array, table: Array, spare: Array
) -> None:
    """Turn the weights in `table` into those entries of the inverse. Spoils `q`."""
    for step in range(size):
        k = order[step]
        pivot = q[k]
        for a in range(counts[k]):
            pivot += table[k, later[k, a]]
        table[k, k] = 1.0 / pivot
        for a in range(counts[k]):
            i = later[k, a]
            factor = table[i, k] * table[k, k]
            q[i] += factor * q[k]
            for b in range(counts[k]):
                table[i, later[k, b]] += factor * table[k, later[k, b]]
    for step in range(size - 1, -1, -1):
        k = order[step]
        inverse = table[k, k]
        for a in range(counts[k]):
            i = later[k, a]
            spare[0, a], spare[1, a] = table[k, i] * inverse, table[i, k] * inverse
            table[k, i] = 0.0
        for a in range(counts[k]):
            i, total = later[k, a], 0.0
            for b in range(counts[k]):
                entry = table[i, later[k, b]]
                table[k, later[k, b]] += spare[0, a] * entry
                total += entry * spare[1, b]
            table[i, k] = total
            table[k, k] += spare[0, a] * total


@allocating_kernel
def solve_components(
    matrix: Csr, nodes: Array, sizes: Array, degree: Array, odds: Array, place: Array, out: Array
) -> None:
    """Set a column of `out` to K_ii for each Q = `odds[c] * degree`.

    `nodes` lists one component after another, and `sizes` counts them. `place` is scratch space.
    """
    indptr, indices, weights = matrix
    most = 0
    for size in sizes:
        most = max(most, size)
    table, spare, q = np.empty((most, most)), np.empty((2, most)), np.empty(most)
    linked, later = np.empty((most, most), np.bool_), np.empty((most, most), np.uint32)
    left, counts = np.empty(most, np.int64), np.empty(most, np.int64)
    order = np.empty(most, np.uint32)
    start = 0
    for size in sizes:
        members = nodes[start : start + size]
        start += size
        for i in range(size):
            place[members[i]], left[i] = i, 0
            linked[i, :size] = False
        for i in range(size):
            for e in range(i64(indptr[members[i]]), i64(indptr[members[i] + 1])):
                j = place[indices[e]]
                if not linked[i, j]:
                    linked[i, j] = linked[j, i] = True
                    left[i] += 1
                    left[j] += 1
        _order_by_degree(size, linked, left, order, later, counts)
        for c in range(odds.size):
            for i in range(size):
                q[i] = odds[c] * degree[members[i]]
                table[i, i] = 0.0
                for a in range(counts[i]):
                    table[i, later[i, a]] = table[later[i, a], i] = 0.0
            for i in range(size):
                for e in range(i64(indptr[members[i]]), i64(indptr[members[i] + 1])):
                    table[i, place[indices[e]]] = weights[e] if weights.size else 1.0
            _invert(size, order, later, counts, q, table, spare)
            for i in range(size):
                out[members[i], c] = odds[c] * degree[members[i]] * table[i, i]
