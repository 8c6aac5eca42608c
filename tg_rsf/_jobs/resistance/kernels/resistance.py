"""One forest's estimate of resistances. `network.py` has the mathematics.

A row of `span` is a node's preorder number and the size of its subtree. The ground is one more
node after the last, which is below no other.
"""

import numpy as np

from ...._runtime.arrays import Array, Csr, i64, u32, u64
from ...._runtime.hashing import scramble
from ...._runtime.jit import allocating_kernel, inlined, kernel

_ONE = u64(1)


@inlined
def _is_below(span: Array, node: int, top: int) -> bool:
    # A smaller number wraps round to a huge one.
    return u32(span[node, 0] - span[top, 0]) < span[top, 1]


@allocating_kernel
def number_in_preorder(arrow: Array, span: Array) -> None:
    """Add up the subtrees from the leaves, then hand out the numbers from the roots."""
    size = arrow.size
    waiting, queue = np.zeros(size, np.uint32), np.empty(size + 1, np.uint32)
    # A root counts as its own child, so it never joins the queue.
    for i in range(size):
        waiting[arrow[i]] += 1
    head, tail = u64(0), u64(0)
    for i in range(size):
        span[i, 1], queue[tail] = 1, i
        tail += u64(waiting[i] == 0)
    while head < tail:
        node = queue[head]
        parent = arrow[node]
        # For now, the place within the parent's subtree.
        span[node, 0] = span[parent, 1]
        span[parent, 1] += span[node, 1]
        waiting[parent] -= 1
        queue[tail] = parent
        tail += u64(waiting[parent] == 0)
        head += _ONE
    taken = 0
    for i in range(size):
        if arrow[i] == i:
            span[i, 0] = taken
            taken += span[i, 1]
    for k in range(i64(tail) - 1, -1, -1):
        span[queue[k], 0] += span[arrow[queue[k]], 0]
    span[size, 0], span[size, 1] = size, 0


@kernel
def weigh_exits(matrix: Csr, q: Array, span: Array, inverse: Array) -> None:
    """Set `inverse` to one over q plus each node's weight to the nodes that are not below it."""
    indptr, indices, weights = matrix
    for i in range(u64(q.size)):
        total = q[i]
        for e in range(u64(indptr[i]), u64(indptr[i + _ONE])):
            total += (weights[e] if weights.size else 1.0) * (not _is_below(span, indices[e], i))
        inverse[i] = 1.0 / total if total else 0.0
    inverse[q.size] = 0.0


@kernel
def across_edges(first: Array, second: Array, span: Array, inverse: Array, out: Array) -> None:
    for e in range(first.size):
        u, v = first[e], second[e]
        out[e] = inverse[u] * (not _is_below(span, v, u)) + inverse[v] * (not _is_below(span, u, v))


@inlined
def _drop(span: Array, inverse: Array, a: int, b: int, u: int, v: int) -> float:
    """The voltage from a to b that a's arrow accounts for, under a unit current from u to v."""
    current = i64(_is_below(span, u, a)) - i64(_is_below(span, v, a))
    return inverse[a] * (current * (not _is_below(span, b, a)))


@kernel
def along_detours(
    first: Array,
    second: Array,
    parent: Array,
    depth: Array,
    span: Array,
    inverse: Array,
    out: Array,
) -> None:
    """Add up the voltages along each pair's path in the fixed tree of `parent` and `depth`."""
    for e in range(first.size):
        u, v = first[e], second[e]
        a, b, total = u, v, 0.0
        while a != b:
            if depth[a] >= depth[b]:
                start, end, a = a, parent[a], parent[a]
            else:
                start, end, b = parent[b], b, parent[b]
            total += _drop(span, inverse, start, end, u, v) - _drop(span, inverse, end, start, u, v)
        out[e] = total


@kernel
def find_depths(order: Array, parent: Array, depth: Array) -> None:
    depth[order[0]] = 0
    for node in order[1:]:
        depth[node] = depth[parent[node]] + 1


@kernel
def choose_detours(
    first: Array,
    second: Array,
    limit: Array,
    parent: Array,
    depth: Array,
    upward: Array,
    chosen: Array,
    used: Array,
    budget: int,
) -> bool:
    """Choose the pairs whose path has a resistance within their `limit`, if it takes few steps.

    `upward` is the resistance from each node to its parent. `used` marks the nodes whose edge to
    their parent is on a path that was chosen under a finite limit.
    """
    for e in range(first.size):
        for marking in (False, True):
            a, b, total = first[e], second[e], 0.0
            while a != b and total <= limit[e]:
                if depth[a] < depth[b]:
                    a, b = b, a
                used[a] |= marking
                total, a = total + upward[a], parent[a]
                budget -= 1
            chosen[e] = total <= limit[e]
            if not chosen[e] or limit[e] == np.inf:
                break
        if budget < 0:
            return False
    return True


@kernel
def add_shares(component: Array, shares: Array, amounts: Array, out: Array) -> None:
    for e in range(shares.size):
        out[e] += shares[e] * amounts[component[e]]


@kernel
def move_roots(nodes: Array, starts: Array, sizes: Array, key: np.uint64, arrow: Array) -> None:
    """Root each tree at a random one of its `nodes`, by turning round the path to its root."""
    for k in range(starts.size):
        node = previous = nodes[starts[k] + i64(scramble(key + u64(k)) % u64(sizes[k]))]
        while arrow[node] != node:
            following = arrow[node]
            arrow[node], previous, node = previous, node, following
        arrow[node] = previous
