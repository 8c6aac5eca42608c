"""Reduce a network of resistors by the rules for edges in series and in parallel.

Nodes with one or two neighbours go, which changes no resistance. So paths, trees, rings and
ladders, on which random walks are slowest, vanish altogether.

In the kernels, edge e joins `ends[e, 0]` and `ends[e, 1]`. `table` finds it from those: it holds
one more than each edge's number or else zero, and its size is a power of two above the number of
edges.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.topology import Topology, from_edges
from ..._runtime.arrays import Array, i64, u64
from ..._runtime.hashing import scramble
from ..._runtime.jit import allocating_kernel, inlined, kernel


class Resistors(NamedTuple):
    """Undirected edges, each listed once with its lower end first."""

    first: Array
    second: Array
    weights: Array


def undirected_edges(topology: Topology) -> Resistors:
    """Return the graph's edges in the user's ids."""
    source, target, weights = topology.entries()
    once = source > target
    return Resistors(target[once], source[once], weights[once])


class SeriesReduction:
    """Eliminates the nodes with one or two neighbours, unless they are `pinned`.

    Edges are numbered as `undirected_edges` lists them, and nodes by the user's ids.

    Attributes:
        core: What remains. Its node k is the user's `nodes[k]`.
        first, second, weights: Its edges, between its own rows.
    """

    def __init__(self, edges: Resistors, pinned: Array) -> None:
        self._count = count = edges.weights.size
        room = count + pinned.size
        self._ends = np.empty((room, 2), np.uint32)
        self._weights = np.empty(room)
        self._ends[:count, 0], self._ends[:count, 1], self._weights[:count] = edges
        self._table = np.zeros(1 << (3 * room // 2).bit_length(), np.uint32)
        steps = np.empty((pinned.size, 3), np.int64)
        shares = np.empty(pinned.size)
        alive = np.zeros(room, bool)
        self._total, done = reduce_network(
            self._table, self._ends, self._weights, count, pinned, alive, steps, shares
        )
        self._steps, self._shares = steps[:done], shares[:done]
        self._alive = np.flatnonzero(alive)
        ends, self.weights = self._ends[self._alive], self._weights[self._alive]
        remains = pinned.copy()
        remains[ends] = True
        self.nodes = np.flatnonzero(remains)
        self._place = np.cumsum(remains, dtype=np.uint32) - 1
        first, second = self._place[ends[:, 0]], self._place[ends[:, 1]]
        self.core = from_edges(first, second, self.weights, self.nodes.size, False)[0]
        self.first, self.second = self.core.rank[first], self.core.rank[second]

    def rows_of(self, pinned_nodes: Array) -> Array:
        return self.core.rank[self._place[pinned_nodes]]

    def find(self, first: Array, second: Array) -> Array:
        """Return the number of the graph's edge between each pair of nodes, or -1."""
        found = np.empty(first.size, np.int64)
        find_edges(self._table, self._ends, first, second, found)
        found[found >= self._count] = -1
        return found

    def extend_resistances(self, value: Array, stderr: Array) -> tuple[Array, Array]:
        """Return all edges' resistances and standard errors, given those of the core's edges."""
        source = np.full(self._total, -1)
        offset, gain = np.zeros(self._total), np.ones(self._total)
        source[self._alive] = np.arange(self._alive.size)
        back_substitute(self._steps, self._weights, source, offset, gain)
        value, stderr = (gain * np.append(part, 0.0)[source] for part in (value, stderr))
        return (offset + value)[: self._count], stderr[: self._count]

    def extend_tree(self, in_tree: Array, random: np.random.Generator) -> Array:
        """Extend a spanning forest of the core to the graph, by the law that weights give it."""
        chosen = np.zeros(self._total, bool)
        chosen[self._alive] = in_tree
        draws = random.random((2, self._shares.size))
        extend_tree(self._steps, self._shares, self._weights, draws, chosen)
        return chosen[: self._count]


@inlined
def _slot(table: Array, ends: Array, a: int, b: int) -> int:
    """Where the edge between two nodes is, or would go."""
    low, high = i64(min(a, b)), i64(max(a, b))
    mask = table.size - 1
    slot = i64(scramble(u64(low << 32 | high)) >> u64(1)) & mask
    while table[slot] and (ends[table[slot] - 1, 0] != low or ends[table[slot] - 1, 1] != high):
        slot = (slot + 1) & mask
    return slot


@kernel
def find_edges(table: Array, ends: Array, first: Array, second: Array, out: Array) -> None:
    """Set `out` to each pair's edge, or to -1."""
    for k in range(out.size):
        out[k] = i64(table[_slot(table, ends, first[k], second[k])]) - 1


@inlined
def _attach(e: int, ends: Array, head: Array, following: Array, degree: Array) -> None:
    for side in range(2):
        node = ends[e, side]
        following[e, side], head[node] = head[node], e
        degree[node] += 1


@allocating_kernel
def reduce_network(
    table: Array,
    ends: Array,
    weights: Array,
    count: int,
    pinned: Array,
    alive: Array,
    steps: Array,
    shares: Array,
) -> tuple[int, int]:
    """Eliminate the nodes with one or two neighbours, unless pinned, until there are none.

    The arrays hold `count` edges, and have room for one more for each node. A row of `steps`
    receives a node's two edges and the edge that replaces them, or a leaf's edge and -1. `shares`
    receives the part of the new edge's weight so far that came from this step. Returns the numbers
    of edges and of steps.
    """
    head, degree = np.full(pinned.size, -1), np.zeros(pinned.size, np.int64)
    following = np.empty((weights.size, 2), np.int64)
    for e in range(count):
        table[_slot(table, ends, ends[e, 0], ends[e, 1])] = e + 1
        alive[e] = True
        _attach(e, ends, head, following, degree)
    # No degree ever grows, so a node is queued once.
    queue = np.empty(pinned.size, np.int64)
    queued = pinned.copy()
    tail = 0
    for node in range(pinned.size):
        if degree[node] <= 2 and not queued[node]:
            queue[tail], queued[node] = node, True
            tail += 1
    done = 0
    while tail:
        tail -= 1
        node = queue[tail]
        first = second = a = b = -1
        e = head[node]
        while e >= 0:
            side = i64(ends[e, 1] == node)
            if alive[e]:
                second, b = first, a
                first, a = e, i64(ends[e, 1 - side])
                alive[e] = False
                degree[a] -= 1
            e = following[e, side]
        if first < 0:
            continue
        merged = -1
        if second >= 0:
            slot = _slot(table, ends, a, b)
            if not table[slot]:
                table[slot] = count + 1
                ends[count, 0], ends[count, 1] = min(a, b), max(a, b)
                weights[count], alive[count] = 0.0, True
                _attach(count, ends, head, following, degree)
                count += 1
            merged = i64(table[slot]) - 1
            low, high = min(weights[first], weights[second]), max(weights[first], weights[second])
            in_series = low / (1.0 + low / high)
            weights[merged] += in_series
            shares[done] = in_series / weights[merged]
        steps[done, 0], steps[done, 1], steps[done, 2] = first, second, merged
        done += 1
        for other in (a, b):
            if other >= 0 and degree[other] <= 2 and not queued[other]:
                queue[tail], queued[other] = other, True
                tail += 1
    return count, done


@kernel
def back_substitute(
    steps: Array, weights: Array, source: Array, offset: Array, gain: Array
) -> None:
    """Write each eliminated edge's resistance as `offset + gain *` that of a remaining `source`."""
    for k in range(steps.shape[0] - 1, -1, -1):
        first, second, merged = steps[k, 0], steps[k, 1], steps[k, 2]
        if second < 0:
            offset[first], gain[first] = 1.0 / weights[first], 0.0
            continue
        inverse = 1.0 / (weights[first] + weights[second])
        for e, other in ((first, second), (second, first)):
            factor = (weights[other] * inverse) ** 2
            offset[e], gain[e] = inverse + factor * offset[merged], factor * gain[merged]
            source[e] = source[merged]


@kernel
def extend_tree(steps: Array, shares: Array, weights: Array, draws: Array, chosen: Array) -> None:
    """Turn a random spanning tree of the remaining edges into one of all, by uniform `draws`."""
    for k in range(steps.shape[0] - 1, -1, -1):
        first, second, merged = steps[k, 0], steps[k, 1], steps[k, 2]
        if second < 0:
            chosen[first] = True
        elif chosen[merged] and draws[0, k] < shares[k]:
            chosen[first], chosen[second], chosen[merged] = True, True, False
        elif draws[1, k] * (weights[first] + weights[second]) < weights[first]:
            chosen[first] = True
        else:
            chosen[second] = True
