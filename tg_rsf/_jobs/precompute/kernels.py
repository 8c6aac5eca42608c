"""How often a random walk from one node visits each other: pushed nearby, and sampled beyond."""

import numpy as np

from ..._runtime.arrays import Array, Csr, i64, u64
from ..._runtime.jit import kernel
from ..._runtime.lanes import prefetch
from ..._sampling.kernels.arrows import Walk, choose, follow


@kernel
def push(
    matrix: Csr, inverse_diagonal: Array, eps: float, residual: Array, visits: Array, queue: Array
) -> None:
    """Move on the `residual` at `queue[0]`, and then wherever it is `eps` or more for each edge."""
    indptr, indices, weights = matrix
    head, count, source = 0, 1, queue[0]
    while count:
        node = i64(queue[head])
        head, count = head + 1 if head + 1 < queue.size else 0, count - 1
        mass, start, end = residual[node], i64(indptr[node]), i64(indptr[node + 1])
        # A node is queued before its row's length is known, which saves a read for each edge.
        # While it waits, its residual is negated, which keeps it from being queued twice.
        residual[node] = mass = abs(mass)
        if mass < eps * (end - start) and (node != source or visits[node]):
            continue
        residual[node], share = 0.0, mass * inverse_diagonal[node]
        visits[node] += mass
        for e in range(start, end):
            prefetch(residual, indices[u64(min(e + 16, end - 1))])
            other, more = indices[u64(e)], share * weights[u64(e)] if weights.size else share
            before = residual[other]
            if before < 0:
                residual[other] = before - more
            elif before + more < 2 * eps:
                residual[other] = before + more
            else:
                residual[other], tail = -(before + more), head + count
                queue[tail if tail < queue.size else tail - queue.size] = other
                count += 1


@kernel
def count_visits(
    walk: Walk, key: np.uint64, weight: float, nodes: Array, points: Array, visits: Array
) -> None:
    """Walk from each of the `nodes`, which it overwrites, and add `weight` at every visit.

    Many walks advance together, so that they wait for memory at the same time.
    """
    indptr, indices, keep, alias, absorption_prob, ids = walk
    draws = 0
    for first in range(0, nodes.size, points.size):
        count = min(points.size, nodes.size - first)
        while count:
            going = 0
            for w in range(count):
                node = nodes[first + w]
                visits[node] += weight
                point, draws = choose(walk, key, node, draws), draws + 1
                nodes[first + going], points[going] = node, point
                going += point >= 0
                e = i64(indptr[node]) + i64(point)
                prefetch(indices, e)
                if keep.size:
                    prefetch(keep, e)
                    prefetch(alias, e)
            count = going
            for w in range(count):
                nodes[first + w] = node = follow(walk, nodes[first + w], points[w])
                prefetch(indptr, node)
                prefetch(absorption_prob, node)
                prefetch(ids, node)
                prefetch(visits, node)
