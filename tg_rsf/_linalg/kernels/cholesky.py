"""Approximate Cholesky factorisation of a Laplacian plus a diagonal, one level at a time.

Eliminating a node joins its neighbours in a clique. A random tree with the same mean stands in for
that clique, so the graph never gains edges (Kyng and Sachdeva 2016; Gao, Kyng and Spielman 2023).
Nothing is subtracted, so light edges survive beside heavy ones.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, Csr, i64, u32, u64
from ..._runtime.hashing import scramble
from ..._runtime.jit import allocating_kernel, inlined, kernel

GONE = 0xFFFFFFFF
_BEGIN, _LENGTH, _ROOM, _DEGREE, _LEVEL, _SLOT = range(6)
FIELDS, DEGREE = 6, _DEGREE
# With this few neighbours, the clique itself has no more edges than the node took away.
_EXACT_DEGREE = 3
_SHORT = 24


class Rows(NamedTuple):
    """The graph that is left. Rows grow in a pool, and may list a neighbour twice, or a gone one.

    `nodes` has a row of `FIELDS` for each node: where its entries begin, their number, the room for
    them, how many are not gone, the last level that changed it or `GONE`, and a scratch slot.
    `used[0]` is the end of the pool's rows.
    """

    nodes: Array
    indices: Array
    weights: Array
    used: Array


@kernel
def load_rows(matrix: Csr, free: Array, rows: Rows) -> None:
    """Copy the edges between free nodes, with room for two more in each row."""
    nodes, end = rows.nodes, u64(0)
    for i in range(free.size):
        begin = end
        if free[i]:
            for e in range(u64(matrix.indptr[i]), u64(matrix.indptr[i + 1])):
                rows.indices[end] = matrix.indices[e]
                rows.weights[end] = matrix.weights[e] if matrix.weights.size else 1.0
                end += u64(free[matrix.indices[e]])
        nodes[i, _BEGIN], nodes[i, _LENGTH], nodes[i, _DEGREE] = begin, end - begin, end - begin
        end += u64(2)
        nodes[i, _ROOM], nodes[i, _LEVEL], nodes[i, _SLOT] = end - begin, 0 if free[i] else GONE, 0
    rows.used[0] = end


@inlined
def _tidy(nodes: Array, indices: Array, weights: Array, node: int) -> int:
    """Drop a row's gone neighbours, and add up its repeated ones. Return its length."""
    begin = end = u64(nodes[node, _BEGIN])
    for e in range(begin, begin + u64(nodes[node, _LENGTH])):
        other, weight = indices[e], weights[e]
        if nodes[other, _LEVEL] != GONE:
            slot = u64(nodes[other, _SLOT])
            if begin <= slot < end and indices[slot] == other:
                weights[slot] += weight
            else:
                indices[end], weights[end], nodes[other, _SLOT] = other, weight, end
                end += u64(1)
    nodes[node, _LENGTH] = nodes[node, _DEGREE] = end - begin
    return i64(end - begin)


@inlined
def _append(
    nodes: Array, indices: Array, weights: Array, used: Array, node: int, other: int, weight: float
) -> None:
    if nodes[node, _LENGTH] == nodes[node, _ROOM]:
        length = _tidy(nodes, indices, weights, node)
        if 8 * length >= 7 * i64(nodes[node, _ROOM]):
            old, new = u64(nodes[node, _BEGIN]), u64(used[0])
            for k in range(u64(length)):
                indices[new + k], weights[new + k] = indices[old + k], weights[old + k]
            nodes[node, _BEGIN], nodes[node, _ROOM] = new, 2 * length + 2
            used[0] += 2 * length + 2
    place = u64(nodes[node, _BEGIN]) + u64(nodes[node, _LENGTH])
    indices[place], weights[place] = other, weight
    nodes[node, _LENGTH] += 1
    nodes[node, _DEGREE] += 1


@kernel
def move_rows(rows: Rows, left: Array, indices: Array, weights: Array) -> None:
    """Copy the rows of the nodes that are left into a new pool, with no gaps between them."""
    nodes, end = rows.nodes, u64(0)
    for node in left:
        if nodes[node, _LEVEL] != GONE:
            old = u64(nodes[node, _BEGIN])
            for k in range(u64(nodes[node, _LENGTH])):
                indices[end + k], weights[end + k] = rows.indices[old + k], rows.weights[old + k]
            nodes[node, _BEGIN] = end
            end += u64(nodes[node, _ROOM])
    rows.used[0] = end


@inlined
def _sort_by_weight(indices: Array, weights: Array, begin: int, count: int) -> None:
    """Shell's sort, in place."""
    gap = 1
    while count > _SHORT and 9 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for k in range(begin + gap, begin + count):
            index, weight, place = indices[u64(k)], weights[u64(k)], k
            while place - gap >= begin and weights[u64(place - gap)] > weight:
                indices[u64(place)] = indices[u64(place - gap)]
                weights[u64(place)] = weights[u64(place - gap)]
                place -= gap
            indices[u64(place)], weights[u64(place)] = index, weight
        gap //= 3


@allocating_kernel
def eliminate_level(
    rows: Rows,
    left: Array,
    level: int,
    most: int,
    ground: Array,
    factor: Csr,
    order: Array,
    pivots: Array,
    done: int,
) -> tuple[int, int]:
    """Eliminate nodes of `left` that have at most `most` neighbours, and no edge between them.

    Each adds a row to `factor`, its weights over its pivot, and passes its `ground` (its q) on.
    Return how many are `done` in all, and the room that the next one lacks in the pool or in the
    factor; with that room, another call finishes the level.
    """
    nodes, indices, weights, used = rows
    starts, columns, shares = factor
    heavier = np.empty(most + 1)
    for node in left:
        if nodes[node, _LEVEL] >= level or nodes[node, _DEGREE] > most:
            continue
        count, begin = _tidy(nodes, indices, weights, node), i64(nodes[node, _BEGIN])
        first, room = i64(starts[done]), 0
        for e in range(u64(begin), u64(begin + count)):
            longest = i64(nodes[indices[e], _LENGTH]) + count
            room += 4 * (longest + 2) * (longest > nodes[indices[e], _ROOM])
        if used[0] + room > indices.size or first + count > columns.size:
            return done, room + count

        _sort_by_weight(indices, weights, begin, count)
        total = 0.0
        for k in range(count - 1, -1, -1):
            heavier[u64(k)] = total
            total += weights[u64(begin + k)]
        pivot = max(total + ground[node], 1e-300)
        nodes[node, _LEVEL], order[done], pivots[done] = GONE, node, pivot
        done += 1
        starts[done] = first + count
        for k in range(count):
            other, share = indices[u64(begin + k)], weights[u64(begin + k)] / pivot
            columns[u64(first + k)], shares[u64(first + k)] = other, share
            ground[other] += share * ground[node]
            nodes[other, _LEVEL] = level
            nodes[other, _DEGREE] -= 1

        for k in range(count - 1):
            a, weight = columns[u64(first + k)], weights[u64(begin + k)]
            if count <= _EXACT_DEGREE:
                low, high = k + 1, count
            else:
                # One heavier neighbour, drawn by its weight, takes the edges to all of them.
                bits = scramble(u64(first + k + 1) * u64(0x9E3779B97F4A7C15))
                point = float(i64(bits >> u64(11))) * 2.0**-53 * heavier[u64(k)]
                low, high = k + 1, count - 1
                while low < high:
                    middle = (low + high) >> 1
                    beyond = heavier[u64(middle)] > point
                    low, high = (middle + 1, high) if beyond else (low, middle)
                high = low + 1
            for j in range(low, high):
                b = u32(columns[u64(first + j)])
                share = (
                    shares[u64(first + j)] if count <= _EXACT_DEGREE else heavier[u64(k)] / pivot
                )
                _append(nodes, indices, weights, used, a, b, weight * share)
                _append(nodes, indices, weights, used, b, a, weight * share)
    return done, 0


@kernel
def drop_gone(nodes: Array, left: Array, degrees: Array) -> int:
    """Shorten `left` in place, and return its length. `degrees` counts their degrees, clipped."""
    count = 0
    degrees[:] = 0
    for node in left:
        if nodes[node, _LEVEL] != GONE:
            left[count] = node
            degrees[min(nodes[node, _DEGREE], degrees.size - 1)] += 1
            count += 1
    return count
