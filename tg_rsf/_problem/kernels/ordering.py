"""Breadth-first searches, and the renumbering of a matrix."""

from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.jit import kernel
from ..._runtime.lanes import prefetch

UNSEEN = 0xFFFFFFFF
_AHEAD = 8


@kernel
def breadth_first(indptr: Array, indices: Array, order: Array, component: Array) -> int:
    """List the nodes breadth first, label their components, and return how many there are."""
    component[:] = UNSEEN
    count = head = tail = 0
    for start in range(order.size):
        if component[start] != UNSEEN:
            continue
        component[start], order[tail] = count, start
        tail += 1
        while head < tail < order.size:
            node = order[head]
            head += 1
            if head + 2 * _AHEAD < tail:
                prefetch(indptr, order[head + 2 * _AHEAD])
                prefetch(indices, indptr[order[head + _AHEAD]])
            for e in range(u64(indptr[node]), u64(indptr[node + 1])):
                if component[indices[e]] == UNSEEN:
                    component[indices[e]], order[tail] = count, indices[e]
                    tail += 1
        count += 1
    return count


@kernel
def spread_breadth_first(
    indptr: Array, indices: Array, queue: Array, tail: int, marks: Array
) -> int:
    """Pass the marks of the queued nodes on to those with -1, and count the levels reached."""
    head = levels = 0
    while head < tail:
        level_end = tail
        for node in queue[head:level_end]:
            for e in range(u64(indptr[node]), u64(indptr[node + 1])):
                if marks[indices[e]] < 0:
                    marks[indices[e]], queue[tail] = marks[node], indices[e]
                    tail += 1
        head, levels = level_end, levels + (tail > level_end)
    return levels


@kernel
def renumber(matrix: Csr, order: Array, rank: Array, out: Csr) -> None:
    """Permute rows and columns. A row's entries keep their order, so a seed keeps its forests."""
    starts, columns, weights = matrix
    indptr, indices, values = out
    place = u64(0)
    indptr[0] = 0
    for i in range(order.size):
        prefetch(columns, starts[order[min(i + _AHEAD, order.size - 1)]])
        for e in range(u64(starts[order[i]]), u64(starts[order[i] + 1])):
            indices[place] = rank[columns[e]]
            if weights.size:
                values[place] = weights[e]
            place += u64(1)
        indptr[i + 1] = place
