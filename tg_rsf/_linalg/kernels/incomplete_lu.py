"""Incomplete LU factorisation of a directed Laplacian plus a diagonal, row by row.

A dropped edge counts as a way to stop. The factors then understate every walk, so the iteration
that they define converges on any graph. Nothing is subtracted.
"""

import heapq

import numpy as np

from ..._runtime.arrays import Array, Csr, i64, u64
from ..._runtime.jit import allocating_kernel


@allocating_kernel
def factor_rows(
    matrix: Csr,
    order: Array,
    rank: Array,
    ground: Array,
    lower: Csr,
    upper: Csr,
    pivots: Array,
    row: Array,
    limits: tuple[float, int],
    first: int,
    end: int,
) -> int:
    """Factor the rows of `order[first:end]`, or as many as there is room for; return the next.

    `rank` is negative for nodes that are left out, and `row` is scratch space of zeros. New edges
    below `limits[0]` times a row's diagonal are dropped, and all but the heaviest `limits[1]`.
    """
    least_share, most_new = limits
    later = np.empty(order.size, np.int64)
    for k in range(first, end):
        node, earlier, count = order[k], [i64(0)][:0], 0
        leak = diagonal = ground[node]
        entries = range(u64(matrix.indptr[node]), u64(matrix.indptr[node + 1]))
        most = len(entries) + most_new
        if i64(lower.indptr[k]) + 4 * most > lower.indices.size:
            return k
        if i64(upper.indptr[k]) + most > upper.indices.size:
            return k
        for e in entries:
            j = i64(rank[matrix.indices[e]])
            if j >= 0:
                row[j] = matrix.weights[e] if matrix.weights.size else 1.0
                diagonal += row[j]
                if j < k:
                    heapq.heappush(earlier, j)
                else:
                    later[count], count = j, count + 1

        place, least = i64(lower.indptr[k]), least_share * diagonal / most
        while earlier:
            j = heapq.heappop(earlier)
            weight, row[j] = row[j], 0.0
            if place == i64(lower.indptr[k]) + 4 * most:
                leak += weight
                continue
            lower.indices[place], lower.weights[place] = order[j], weight / pivots[j]
            place += 1
            leak += weight * (ground[order[j]] / pivots[j])
            for e in range(u64(upper.indptr[j]), u64(upper.indptr[j + 1])):
                target, added = i64(rank[upper.indices[e]]), weight * upper.weights[e]
                if target == k:
                    continue
                if row[target] > 0:
                    row[target] += added
                elif added <= least and (added == 0 or count + len(earlier) >= most_new):
                    leak += added
                else:
                    row[target] = added
                    if target < k:
                        heapq.heappush(earlier, target)
                    else:
                        later[count], count = target, count + 1
        lower.indptr[k + 1] = place

        kept, pivot = later[:count], leak
        if count > most:
            kept = kept[np.argsort(-row[kept])]
        for j in kept:
            pivot += row[j]
        place, pivot = i64(upper.indptr[k]), max(pivot, 1e-300)
        for j in kept:
            if place - i64(upper.indptr[k]) < most:
                upper.indices[place], upper.weights[place] = order[j], row[j] / pivot
                place += 1
            else:
                leak += row[j]
            row[j] = 0.0
        upper.indptr[k + 1], pivots[k], ground[node] = place, pivot, leak
    return end
