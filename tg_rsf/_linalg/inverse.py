"""The exact diagonal of (Q + L)⁻¹, and exact resistances, by selected inversion.

Its cost depends on the fill of the elimination alone. So it suits small graphs, meshes and roads
whatever their weights and q, where random walks may hardly ever stop.

The kernels number nodes by the step that eliminates them. Row k of `starts` and `later` lists the
neighbours that node k still has at its step, which form a clique from then on. For the entry e of
row k with `later[e]` = j, `upper[e]` belongs to (k, j) and `lower[e]` to (j, k). On an undirected
graph the two are one array. Each row of these and of `q` is another system on the same pattern.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._problem import csr
from .._problem.topology import Topology
from .._runtime.arrays import Array, Csr, i64, u64
from .._runtime.executor import Executor
from .._runtime.jit import allocating_kernel, inlined

# An elimination may fill this many entries beyond the graph's own, at about 30 bytes each.
_MOST_FILL = 1 << 25
# Ctrl-C is seen between kernel calls, each of which takes about this many multiplications.
_WORK_PER_CALL = 1 << 27
# Following a link of a node's list misses the cache, and takes as long as many multiplications.
_WORK_OF_A_LINK = 100
_NONE = -1
_ONE = u64(1)


class Pattern(NamedTuple):
    """An order of elimination, and the entries that it fills, as described above.

    `order` lists the topology's rows by step, and `step` is its inverse. `work` is about the
    number of multiplications in the elimination.
    """

    order: Array
    step: Array
    starts: Array
    later: Array
    work: float

    def stretches(self) -> list[tuple[int, int]]:
        """Cut the steps into ranges, each for one call of a kernel."""
        if self.work <= _WORK_PER_CALL:
            return [(0, self.order.size)]
        done = np.cumsum(np.diff(self.starts) ** 2)
        cuts = np.searchsorted(done, np.arange(_WORK_PER_CALL, done[-1], _WORK_PER_CALL))
        return list(pairwise([0, *cuts.tolist(), self.order.size]))


def links_of(topology: Topology, pairs: tuple[Array, Array] | None = None) -> Csr:
    """Return a symmetric matrix with an entry for each edge, and for each of the `pairs` too."""
    matrix = topology.matrix
    if pairs is None and not topology.directed:
        return matrix
    rows, columns = csr.row_of_entries(matrix), matrix.indices
    if pairs is not None:
        rows, columns = np.concatenate([[rows, columns], pairs], axis=1)
    both = csr.with_transpose(rows, columns, csr.NO_WEIGHTS, topology.num_nodes)
    return csr.symmetrise(*both, 0.0)[0]


def find_pattern(links: Csr, nodes: Array, most_work: float) -> Pattern | None:
    """Order the `nodes`, which make up whole components, unless the fill would be too large."""
    size = nodes.size
    most_fill = min(_MOST_FILL + 2 * links.indices.size + size, np.iinfo(np.int32).max)
    later = np.empty(min(size * (size + 1) // 2, most_fill), np.uint32)
    order = np.empty(size, np.uint32)
    step = np.empty(links.indptr.size - 1, np.uint32)
    starts = np.empty(size + 1, np.int64)
    work = order_by_degree(links, nodes, step, order, starts, later, float(most_work))
    return Pattern(order, step, starts, later[: starts[-1]], work) if work < math.inf else None


def _eliminate(
    topology: Topology, pattern: Pattern, q: Array, executor: Executor
) -> tuple[Array, Array, Array]:
    """Return the factors `upper` and `lower` and the inverse pivots. It overwrites `q`."""
    order, step, starts, later, _ = pattern
    upper = np.zeros((len(q), later.size))
    lower = np.zeros_like(upper) if topology.directed else upper
    factors = upper, lower, np.empty_like(q)
    graph = topology.matrix, topology.transposed, order, step
    for first, last in pattern.stretches():
        executor.check()
        eliminate(starts, later, *graph, q, *factors, topology.directed, first, last)
    return factors


def exact_diagonals(topology: Topology, pattern: Pattern, q: Array, executor: Executor) -> Array:
    """Return K_ii for each row of `q`. The columns of both follow `pattern.order`."""
    upper, lower, diagonal = _eliminate(topology, pattern, q.copy(), executor)
    for first, last in reversed(pattern.stretches()):
        executor.check()
        factors = upper, lower, diagonal
        invert(pattern.starts, pattern.later, *factors, topology.directed, first, last)
    return q * diagonal


def exact_resistances(
    topology: Topology, pattern: Pattern, q: Array, pairs: tuple[Array, Array], executor: Executor
) -> Array:
    """Return the resistance of each pair of rows, all of which the pattern must hold."""
    if not pairs[0].size:
        return np.empty(0)
    starts, later = pattern.starts, pattern.later
    stop = q[None, pattern.order]
    (values,), _, (grounded,) = _eliminate(topology, pattern, stop, executor)
    for first, last in reversed(pattern.stretches()):
        executor.check()
        find_resistances(starts, later, stop[0], values, grounded, first, last)
    table = csr_array((values, later, starts), shape=(q.size, q.size)).sorted_indices()
    steps = pattern.step[np.stack(pairs)]
    return table[steps.min(axis=0), steps.max(axis=0)]


@inlined
def _enqueue(before: Array, after: Array, node: int, bucket: int) -> None:
    """Move a node to the front of a bucket, which is a ring with a head of its own."""
    after[before[node]], before[after[node]] = after[node], before[node]
    before[node], after[node] = bucket, after[bucket]
    before[after[bucket]] = after[bucket] = node


@allocating_kernel
def order_by_degree(
    links: Csr, nodes: Array, step: Array, order: Array, starts: Array, later: Array, budget: float
) -> float:
    """Order whole components by approximate minimum degree (Amestoy, Davis and Duff 1996).

    It sets `step` for each of `nodes`, and lists them by step in `order`. It returns the sum of the
    rows' squared lengths, or infinity once that must pass `budget` or `later` is full.
    """
    indptr, indices, _ = links
    size = nodes.size
    # A node's list of the cliques that hold it runs through their entries in `later`.
    clique_of, next_entry = np.empty(later.size, np.int32), np.empty(later.size, np.int32)
    first_entry, marked = np.full(size, _NONE), np.full(size, _NONE)
    counted, turn = np.full(size, _NONE), np.full(size, _NONE)
    edges_left, outside = np.full(size, 0), np.full(size, 0)
    before, after = np.full(2 * size + 2, 0), np.full(2 * size + 2, 0)
    for i in range(2 * size + 2):
        before[i] = after[i] = i
    for i in range(size):
        step[nodes[i]] = i
        edges_left[i] = i64(indptr[nodes[i] + 1]) - i64(indptr[nodes[i]])
        _enqueue(before, after, i, size + edges_left[i])
    # Hubs keep their first degree, as updating it would take time quadratic in it.
    hub_degree = 16 + 10 * size**0.5
    lowest = size
    work = 0.0
    end = 0
    starts[0] = 0
    for k in range(size):
        while after[lowest] == lowest:
            lowest += 1
        pivot, begin = after[lowest], end
        if begin + size - k > later.size:
            return np.inf
        _enqueue(before, after, pivot, 2 * size + 1)
        order[k] = nodes[pivot]
        turn[pivot] = marked[pivot] = k
        # The new clique joins the pivot's own neighbours and the cliques that held it.
        for e in range(i64(indptr[nodes[pivot]]), i64(indptr[nodes[pivot] + 1])):
            i = i64(step[indices[e]])
            if turn[i] == _NONE:
                edges_left[i] -= 1
                later[end] = i
                marked[i] = k
                end += 1
        entry = first_entry[pivot]
        while entry != _NONE:
            clique, entry = clique_of[entry], next_entry[entry]
            if outside[clique]:
                outside[clique] = 0
                for e in range(starts[clique], starts[clique + 1]):
                    if marked[later[e]] != k:
                        later[end] = later[e]
                        marked[later[e]] = k
                        end += 1
        starts[k + 1] = end
        count = end - begin
        work += count * count
        if work + count**3 / 3 > budget:
            return np.inf
        # Count each older clique's nodes outside the new one. A clique with none is absorbed.
        for e in range(begin, end):
            i, last = later[e], e
            clique_of[e] = k
            entry = first_entry[i]
            first_entry[i] = e
            while entry != _NONE and edges_left[i] < hub_degree:
                clique = clique_of[entry]
                if outside[clique]:
                    if counted[clique] != k:
                        outside[clique] = starts[clique + 1] - starts[clique]
                        counted[clique] = k
                    outside[clique] -= 1
                    next_entry[last], last = entry, entry
                entry = next_entry[entry]
            next_entry[last] = entry
        for e in range(begin, end):
            i, entry = later[e], next_entry[e]
            degree = edges_left[i] + count - 1
            while entry != _NONE and edges_left[i] < hub_degree:
                degree += outside[clique_of[entry]]
                entry = next_entry[entry]
                budget -= _WORK_OF_A_LINK
            bucket = size + min(degree, size)
            _enqueue(before, after, i64(i), bucket)
            lowest = min(lowest, bucket)
        outside[k] = count
    for i in range(size):
        step[nodes[i]] = turn[i]
    for e in range(end):
        later[e] = turn[later[e]]
    return work


@inlined
def _unpack(starts: Array, later: Array, k: int, values: Array, dense: Array) -> None:
    for e in range(u64(starts[k]), u64(starts[k + 1])):
        dense[later[e]] = values[e]


@inlined
def _add_edges(matrix: Csr, node: int, step: Array, dense: Array) -> None:
    """Add a node's weights to the nodes that are eliminated after it."""
    for e in range(u64(matrix.indptr[node]), u64(matrix.indptr[node + 1])):
        if step[matrix.indices[e]] > step[node]:
            dense[step[matrix.indices[e]]] += matrix.weights[e] if matrix.weights.size else 1.0


@inlined
def _add_fill(starts: Array, later: Array, k: int, shares: Array, dense: Array, out: Array) -> None:
    """Add the outer product of row k of `shares` and `dense` to the clique's entries."""
    for e in range(u64(starts[k]), u64(starts[k + 1])):
        i, share = u64(later[e]), shares[e]
        for f in range(u64(starts[i]), u64(starts[i + _ONE])):
            out[f] += share * dense[later[f]]


@allocating_kernel
def eliminate(
    starts: Array,
    later: Array,
    matrix: Csr,
    transposed: Csr,
    order: Array,
    step: Array,
    q: Array,
    upper: Array,
    lower: Array,
    diagonal: Array,
    directed: bool,
    first: int,
    last: int,
) -> None:
    """Take these steps. They leave the weights and q over the pivot, and one over it in `diagonal`.

    A pivot is the sum of q and the row's weights, so nothing is subtracted. It is zero only for the
    last node of a component with no q, which then counts as the ground.
    """
    row, column = np.full(order.size, 0.0), np.full(order.size, 0.0)
    for c in range(len(q)):
        up, low = upper[c], lower[c]
        for k in range(first, last):
            _unpack(starts, later, k, up, row)
            _add_edges(matrix, order[k], step, row)
            if directed:
                _unpack(starts, later, k, low, column)
                _add_edges(transposed, order[k], step, column)
            pivot = q[c, k]
            for e in range(u64(starts[k]), u64(starts[k + 1])):
                pivot += row[later[e]]
            diagonal[c, k] = inverse = 1.0 / pivot if pivot else 0.0
            for e in range(u64(starts[k]), u64(starts[k + 1])):
                low[e] = column[later[e]] * inverse
                up[e] = row[later[e]] * inverse
                q[c, later[e]] += low[e] * q[c, k]
            q[c, k] *= inverse
            _add_fill(starts, later, k, low, row, up)
            if directed:
                _add_fill(starts, later, k, up, column, low)
            for e in range(u64(starts[k]), u64(starts[k + 1])):
                row[later[e]] = column[later[e]] = 0.0


@inlined
def _times_clique(
    starts: Array, later: Array, k: int, dense: Array, upper: Array, lower: Array, out: Array
) -> None:
    """Set `out` on row k's clique to `dense` times the clique's matrix, without its diagonal."""
    for e in range(u64(starts[k]), u64(starts[k + 1])):
        out[later[e]] = 0.0
    for e in range(u64(starts[k]), u64(starts[k + 1])):
        i, total = u64(later[e]), 0.0
        share = dense[i]
        for f in range(u64(starts[i]), u64(starts[i + _ONE])):
            out[later[f]] += share * upper[f]
            total += dense[later[f]] * lower[f]
        out[i] += total


@allocating_kernel
def invert(
    starts: Array,
    later: Array,
    upper: Array,
    lower: Array,
    diagonal: Array,
    directed: bool,
    first: int,
    last: int,
) -> None:
    """Turn these rows, last first, into those of the inverse, by Takahashi's recurrence."""
    row, column = np.full(starts.size, 0.0), np.full(starts.size, 0.0)
    row_sums, column_sums = np.full(starts.size, 0.0), np.full(starts.size, 0.0)
    for c in range(len(diagonal)):
        up, low = upper[c], lower[c]
        for k in range(last - 1, first - 1, -1):
            _unpack(starts, later, k, up, row)
            _times_clique(starts, later, k, row, up, low, row_sums)
            if directed:
                _unpack(starts, later, k, low, column)
                _times_clique(starts, later, k, column, low, up, column_sums)
            for e in range(u64(starts[k]), u64(starts[k + 1])):
                j = later[e]
                low[e] = column_sums[j] + diagonal[c, j] * column[j]
                up[e] = row_sums[j] + diagonal[c, j] * row[j]
                diagonal[c, k] += row[j] * low[e]
                row[j] = column[j] = 0.0


@allocating_kernel
def find_resistances(
    starts: Array, later: Array, stop: Array, values: Array, grounded: Array, first: int, last: int
) -> None:
    """Turn these rows, last first, into resistances, and `grounded` into those to the ground.

    If a walk from k goes on to j with chance p_j, the ground being one j with chance `stop`, then
    R(k, x) = 1 / pivot - Σ p_i p_j R(i, j) / 2 + Σ p_j R(j, x). What is subtracted is at most the
    row's length over the pivot, so few digits are lost. Differences of the inverse's entries would
    lose them all beside a light cut.
    """
    row, sums = np.full(starts.size, 0.0), np.full(starts.size, 0.0)
    for k in range(last - 1, first - 1, -1):
        _unpack(starts, later, k, values, row)
        _times_clique(starts, later, k, row, values, values, sums)
        own, onward = grounded[k], 0.0
        for e in range(u64(starts[k]), u64(starts[k + 1])):
            onward += row[later[e]] * grounded[later[e]]
            own -= 0.5 * row[later[e]] * sums[later[e]]
        own -= stop[k] * onward
        grounded[k] = own + onward
        for e in range(u64(starts[k]), u64(starts[k + 1])):
            j = later[e]
            values[e] = own + sums[j] + stop[k] * grounded[j]
            row[j] = 0.0
