"""Breadth-first searches, and an order of the nodes in which sparse products run fast."""

import numpy as np

from ..._runtime.arrays import Array, Csr, i64, u64
from ..._runtime.jit import allocating_kernel, kernel
from ..._runtime.lanes import prefetch

UNSEEN = 0xFFFFFFFF
_LONG_ROW, _AHEAD = 64, 8
# Rows of a window stay in the cache together, so sorting within one costs no locality.
WINDOW = 2048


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
def share_of_near_edges(indptr: Array, indices: Array, rank: Array) -> float:
    """The share of edges whose ends are within two windows, from a sample of the rows."""
    near = seen = 0
    for i in range(0, rank.size, 1 + rank.size // 4096):
        for e in range(indptr[i], indptr[i + 1]):
            near += abs(i64(rank[i]) - i64(rank[indices[e]])) < 2 * WINDOW
            seen += 1
    return near / max(seen, 1)


@allocating_kernel
def sort_windows_by_length(indptr: Array, order: Array, out: Array) -> None:
    """Sort each window of `order` by row length, so that the processor predicts a row's end."""
    places = np.empty(_LONG_ROW + 2, np.int64)
    for start in range(0, order.size, WINDOW):
        nodes = order[start : start + WINDOW]
        places[:] = 0
        for node in nodes:
            places[min(i64(indptr[node + 1] - indptr[node]), _LONG_ROW) + 1] += 1
        for length in range(_LONG_ROW):
            places[length + 1] += places[length]
        for node in nodes:
            length = min(i64(indptr[node + 1] - indptr[node]), _LONG_ROW)
            out[start + places[length]] = node
            places[length] += 1


@kernel
def invert(order: Array, rank: Array) -> None:
    for i in range(order.size):
        rank[order[i]] = i


@kernel
def renumber(matrix: Csr, order: Array, rank: Array, out: Csr) -> None:
    """Permute rows and columns. Each row's entries keep their order, as the arrows rest on it."""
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
