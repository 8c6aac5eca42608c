"""A multilevel approximate factorisation, whose cost does not grow as the system gets harder."""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._problem import csr
from .._problem.ordering import renumbered
from .._runtime.arrays import Array, Csr, Panel, as_panel, i64, u32, u64
from .._runtime.executor import Executor
from .._runtime.hashing import scramble
from .._runtime.jit import allocating_kernel, inlined, kernel
from .._runtime.lanes import load, muladd, prefetch, store, width_of
from .backend import EMPTY, NumbaBackend
from .grounded import Grounded
from .polynomial import Preconditioner

# A level of the factorisation takes its nodes from this share of those left, by their degrees.
CANDIDATES_FOR_A_LEVEL = 0.2
# The directed LU drops fill below this share of the diagonal, and beyond this many a row.
LU_DROPS = 1e-3, 12

_ROWS_BETWEEN_CHECKS = 1 << 16


@dataclass(frozen=True, eq=False)
class Factor(Preconditioner):
    """Q + L ≈ (I - lower) diag(pivots) (I - upper), with rows in `order`.

    On an undirected graph there is no `lower`, as it would be the transpose of `upper`.
    `diagonal` is the one that the operator divides by.
    """

    order: Array
    inverse_pivots: Array
    upper: Csr
    lower: Csr | None
    diagonal: Array

    @property
    def num_entries(self) -> int:
        return self.upper.indices.size + (self.lower or self.upper).indices.size

    def solve(
        self, backend: NumbaBackend, target: Panel, rhs: Panel, transposed: bool = False
    ) -> Panel:
        """Apply the approximate inverse of the Jacobi-scaled operator. `target` may be `rhs`."""
        order, scale, upper, lower = self.order, self.inverse_pivots, self.upper, self.lower
        backend.over_rows(weigh_rows, target, rhs, self.diagonal)
        if lower is None:
            scatter(upper, order, scale, False, target)
            gather(upper, order, EMPTY, True, target)
        elif transposed:
            scatter(upper, order, scale, False, target)
            scatter(lower, order, EMPTY, True, target)
        else:
            gather(lower, order, EMPTY, False, target)
            gather(upper, order, scale, True, target)
        return target

    def white_noise(self) -> Array:
        """Return a fixed right-hand side that excites all modes of an undirected system alike."""
        noise = np.random.default_rng(0).standard_normal(self.order.size)
        noise /= np.sqrt(self.inverse_pivots)
        shares = self.upper.weights * np.repeat(noise, np.diff(self.upper.indptr))
        out = -np.bincount(self.upper.indices, shares, self.diagonal.size).astype(float)
        out[self.order] = (out[self.order] + noise) / self.diagonal[self.order]
        return out

    def draws_per_forest(self) -> float:
        """Estimate, on the high side, the arrows that Wilson's algorithm draws: Σ M_ii (M⁻¹)_ii."""
        volume = as_panel(self.diagonal[:, None].copy())
        if self.lower is None:
            scatter(self.upper, self.order, EMPTY, False, volume)
        else:
            gather(self.lower, self.order, EMPTY, False, volume)
        with np.errstate(over="ignore"):
            return float((volume["lanes"][self.order, 0] * self.inverse_pivots).sum())


def factorise(system: Grounded, directed: bool, executor: Executor) -> Factor:
    """Return an approximate Cholesky factor, or on a directed graph an incomplete LU."""
    if directed:
        return _incomplete_lu(system, executor)
    order, pivots, rows, levels = _cholesky(system.matrix, system.free, system.ground, executor)
    turns, same = _local_turns(rows, order, levels, system.free.size), np.arange(system.free.size)
    rows = csr.truncate(rows, int(rows.indptr[-1]))
    upper = renumbered(rows, turns, same.astype(np.uint32), np.empty, executor)
    return Factor(order.take(turns), 1.0 / pivots.take(turns), upper, None, system.diagonal)


def _local_turns(rows: Csr, order: Array, levels: list[int], num_nodes: int) -> Array:
    """Order the rows so that a solve does all it can in one stretch of nodes while that is cached.

    Rows of one level do not wait for each other, and go by length, which the processor predicts.
    """
    level = np.repeat(np.arange(len(levels)), np.diff(levels, prepend=0))
    key = np.minimum(16 * level + np.minimum(np.diff(rows.indptr), 15), 0xFFF0).astype(np.uint16)
    turns = np.argsort(key, kind="stable")
    times = (np.arange(num_nodes) >> max(12, num_nodes.bit_length() - 16)).astype(np.uint16)
    latest_before(rows, order, times)
    return turns[np.argsort(times[order[turns]], kind="stable")].astype(np.uint32)


def _grown(factor: Csr, room: int) -> Csr:
    size = factor.indices.size
    out = csr.allocate(0, size + max(size // 2, room), True)._replace(indptr=factor.indptr)
    out.indices[:size], out.weights[:size] = factor.indices, factor.weights
    return out


def _empty_factor(num_rows: int, room: int) -> Csr:
    factor = csr.allocate(num_rows, room + 1, True)
    factor.indptr[0] = 0
    return factor


def _trimmed(factor: Csr) -> Csr:
    return Csr(factor.indptr, *(part[: factor.indptr[-1]].copy() for part in factor[1:]))


def _cholesky(
    matrix: Csr, free: Array, ground: Array, executor: Executor
) -> tuple[Array, Array, Csr, list[int]]:
    """Eliminate all nodes in levels, each of nodes of low degree with no edge between them.

    Return the order of elimination, the pivots, the factor's rows, and where each level ends.
    """
    left, entries = np.flatnonzero(free).astype(np.uint32), matrix.indices.size
    pool = csr.allocate(0, 2 * (entries + 2 * free.size) + 1, True)
    nodes = np.empty((free.size, FIELDS), np.uint32)
    rows = Rows(nodes, pool.indices, pool.weights, np.zeros(1, np.int64))
    load_rows(matrix, free, rows)
    order, pivots = np.empty_like(left), np.empty(left.size)
    factor, degrees = _empty_factor(left.size, 2 * entries), np.empty(256, np.int64)
    ends, done, ground = [0], 0, ground.copy()
    while (left := left[: drop_gone(nodes, left, degrees)]).size:
        executor.check()
        most = int(np.searchsorted(degrees.cumsum(), CANDIDATES_FOR_A_LEVEL * left.size))
        if most == degrees.size - 1:
            most = int(np.median(nodes[left, DEGREE])) + 1
        level, room = len(ends), 1
        # The kernel stops when it runs out of memory, and says how much more it needs.
        while room:
            done, room = eliminate_level(
                rows, left, level, most, ground, factor, order, pivots, done
            )
            if room and int(factor.indptr[done]) + room > factor.indices.size:
                factor = _grown(factor, room)
            if room and rows.used[0] + room > rows.indices.size:
                pool = csr.allocate(0, int(rows.used[0]) + rows.indices.size // 4 + room, True)
                move_rows(rows, left, pool.indices, pool.weights)
                rows = rows._replace(indices=pool.indices, weights=pool.weights)
        ends.append(done)
    return order, pivots, factor, ends


def _incomplete_lu(system: Grounded, executor: Executor) -> Factor:
    """Factorise with the strong components upstream first, which is exact between them.

    Within a component the order is that of the undirected factorisation.
    """
    matrix, size = system.matrix, system.free.size
    # SciPy numbers a component after all those that its rows lead to.
    component = connected_components(csr.to_scipy(matrix), connection="strong")[1]
    inner = component[csr.row_of_entries(matrix)] == component[matrix.indices]
    ends = csr.row_of_entries(matrix)[inner], matrix.indices[inner]
    links, _ = csr.symmetrise(*csr.with_transpose(*ends, csr.NO_WEIGHTS, size), 0.0)
    order = _cholesky(links, system.free, np.ones(size), executor)[0]
    order = order[np.argsort(component[order], kind="stable")]
    rank = np.full(size, -1, np.int32)
    rank[order] = np.arange(order.size)

    lower, upper = (_empty_factor(order.size, 2 * matrix.indices.size) for _ in range(2))
    ground, pivots, row, done = system.ground.copy(), np.empty(order.size), np.zeros(order.size), 0
    while done < order.size:
        executor.check()
        end = min(done + _ROWS_BETWEEN_CHECKS, order.size)
        state = ground, lower, upper, pivots, row
        done = factor_rows(matrix, order, rank, *state, LU_DROPS, done, end)
        if done < end:
            lower, upper = _grown(lower, 256), _grown(upper, 256)
    return Factor(order, 1.0 / pivots, _trimmed(upper), _trimmed(lower), system.diagonal)


# Triangular solves in place. Row k of a factor belongs to node `order[k]`; no `scale` is one.

_ONE, _AHEAD = u64(1), 48


@inlined
def _fetch(panel: Panel, columns: Array, e: int, backwards: bool) -> None:
    if width_of(panel) > 1:
        later = max(i64(e) - _AHEAD, 0) if backwards else min(i64(e) + _AHEAD, columns.size - 1)
        prefetch(panel, columns[u64(later)])


@kernel
def weigh_rows(target: Panel, source: Panel, weight: Array, start: int, stop: int) -> None:
    for i in range(u64(start), u64(stop)):
        store(target[i], load(source[i]) * weight[i])


@kernel
def latest_before(factor: Csr, order: Array, times: Array) -> None:
    """Delay each node until the latest of those that hand it a share."""
    for k in range(order.size):
        for e in range(u64(factor.indptr[k]), u64(factor.indptr[k + 1])):
            times[factor.indices[e]] = max(times[factor.indices[e]], times[order[k]])


@kernel
def scatter(factor: Csr, order: Array, scale: Array, backwards: bool, panel: Panel) -> None:
    """Each node in turn hands shares of its value to its row's nodes, and is then scaled."""
    starts, columns, shares = factor
    for turn in range(order.size):
        k = u64(order.size - 1 - turn if backwards else turn)
        _fetch(panel, order, k, backwards)
        value = load(panel[order[k]])
        for e in range(u64(starts[k]), u64(starts[k + _ONE])):
            _fetch(panel, columns, e, backwards)
            store(panel[columns[e]], muladd(value, shares[e], load(panel[columns[e]])))
        if scale.size:
            store(panel[order[k]], value * scale[k])


@kernel
def gather(factor: Csr, order: Array, scale: Array, backwards: bool, panel: Panel) -> None:
    """Each node in turn is scaled, and then adds shares of the values of its row's nodes."""
    starts, columns, shares = factor
    for turn in range(order.size):
        k = u64(order.size - 1 - turn if backwards else turn)
        _fetch(panel, order, k, backwards)
        value = load(panel[order[k]]) * (scale[k] if scale.size else 1.0)
        for e in range(u64(starts[k]), u64(starts[k + _ONE])):
            _fetch(panel, columns, e, backwards)
            value = muladd(load(panel[columns[e]]), shares[e], value)
        store(panel[order[k]], value)


# Approximate Cholesky factorisation of a Laplacian plus a diagonal, one level at a time.
#
# Eliminating a node joins its neighbours in a clique. A random tree with the same mean stands in
# for that clique, so the graph never gains edges (Kyng and Sachdeva 2016; Gao, Kyng and Spielman
# 2023). Nothing is subtracted, so light edges survive beside heavy ones.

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


# Incomplete LU factorisation of a directed Laplacian plus a diagonal, row by row.
#
# A dropped edge counts as a way to stop. The factors then understate every walk, so the iteration
# that they define converges on any graph. Nothing is subtracted.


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
