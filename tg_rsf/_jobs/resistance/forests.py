"""Unbiased estimates of R(u, v) = (δ_u - δ_v)' (Q + L)⁻¹ (δ_u - δ_v), across every edge at once.

An edge is in a random forest with probability w_uv R(u, v). Counting is noisy, so each forest gives
the chance of u's arrow given all the other arrows instead. With c_u one over q_u plus u's weight
to the nodes that are not below it, that is w_uv c_u [v is not below u], and so

    R(u, v) = mean of c_u [v is not below u] + c_v [u is not below v].

If a path of much stronger edges joins u and v, much of that mean comes from forests too rare to be
seen. But the mean of the flows from u to v through the forests is the electrical current, so the
voltage is also a sum along any fixed path. Its edge (a, b) adds

    c_a [b is not below a] ([u is below a] - [v is below a]),

less the same with a and b swapped. Weak edges, and pairs that are no edge, take such a detour.

A component with q = 0 is grounded at one node, through which no current then flows. Its trees
do not depend on that node, but the edges at the root are the noisiest, so each tree is rooted anew
at one of the heaviest nodes.

In the kernels, a row of `span` is a node's preorder number and the size of its subtree. The ground
is one more node after the last, which is below no other.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra, minimum_spanning_tree

from ..._problem.system import System
from ..._problem.topology import Topology
from ..._runtime.arrays import Array, Csr, i64, u32, u64
from ..._runtime.executor import Executor
from ..._runtime.hashing import scramble
from ..._runtime.jit import allocating_kernel, inlined, kernel
from ..._sampling.wilson import WalksTooLongError, draw_budget, sample_forest, walk_of
from ..._solve.inverse_entries import unseen_error
from .edges import Resistors

# An edge is weak if a path between its ends has at most this share of its own resistance. Just
# under a half is best, and leaves alone every edge of a graph with equal weights.
_WEAK_EDGE_SHARE = 0.45
# The path between a pair of nodes prefers a short way to edges up to this many times heavier.
_GAIN_OF_SHORT_PATHS = 4.0
_ONE = u64(1)


class HeavyNodes(NamedTuple):
    """Each component's nodes of high degree, heaviest first, and where and how long its list is."""

    nodes: Array
    starts: Array
    sizes: Array

    @property
    def hubs(self) -> Array:
        return self.nodes[self.starts]


def heavy_nodes(topology: Topology) -> HeavyNodes:
    component, degree = topology.component, topology.degree
    heaviest = np.zeros(topology.num_components)
    np.maximum.at(heaviest, component, degree)
    nodes = np.flatnonzero(2 * degree >= heaviest[component])
    nodes = nodes[np.lexsort((-degree[nodes], component[nodes]))].astype(np.uint32)
    sizes = np.bincount(component[nodes])
    return HeavyNodes(nodes, sizes.cumsum() - sizes, sizes)


class ForestEstimator:
    """Samples a network's forests, and reads an estimate of the resistances of `links` from each.

    `q` is the user's, and the `system` also grounds each component without any at its hub. Links
    of weight zero are pairs that are no edge.
    """

    def __init__(self, system: System, q: Array, links: Resistors, heavy: HeavyNodes) -> None:
        self._system = system
        self._walk = walk_of(system)
        self._q = q
        self._first, self._second, self._weights = links
        floating = system.sum_components(q) == 0
        self._roots = HeavyNodes(heavy.nodes, heavy.starts[floating], heavy.sizes[floating])
        self._detours = find_detours(links, system.q, heavy.hubs)
        if self._detours:
            self._share_out(floating)

    def _share_out(self, floating: Array) -> None:
        """Choose the edges that make up for the detours, so that Foster's sum holds in each forest.

        A weak edge's direct estimate less its detour's has mean zero. That goes to the edges
        that are neither weak nor bridges, in proportion to a lower bound on their resistance.
        """
        assert self._detours
        topology = self._system.topology
        ends = self._first, self._second
        self._component = component = topology.component[self._first].astype(np.intp)
        takes = self._detours.in_cycle & floating[component]
        bound = np.zeros(takes.size)
        np.divide(1.0, np.minimum(*(topology.degree[end] for end in ends)), bound, where=takes)
        total = np.bincount(component, self._weights * bound)[component]
        self._shares = np.divide(bound, total, bound, where=takes)

    def arrows(self, key: np.uint64, executor: Executor) -> Array:
        """Sample the key's forest, and return each node's parent in it."""
        arrow = sample_forest(self._walk, key, executor).arrow
        move_roots(*self._roots, ~key, arrow)
        return arrow

    def in_forest(self, arrow: Array) -> Array:
        return (arrow.take(self._first) == self._second) | (arrow.take(self._second) == self._first)

    def estimate(self, arrow: Array, out: Array) -> None:
        """Set `out` to one forest's estimate for each edge and pair."""
        span = np.empty((arrow.size + 1, 2), np.uint32)
        inverse = np.empty(arrow.size + 1)
        number_in_preorder(arrow, span)
        weigh_exits(self._system.topology.matrix, self._q, span, inverse)
        across_edges(self._first, self._second, span, inverse, out)
        if self._detours:
            weak, parent, depth, _ = self._detours
            found = np.empty(weak.size)
            ends = self._first[weak], self._second[weak]
            along_detours(*ends, parent, depth, span, inverse, found)
            lost = np.zeros(self._system.topology.num_components)
            np.add.at(lost, self._component[weak], self._weights[weak] * (out[weak] - found))
            add_shares(self._component, self._shares, lost, out)
            out[weak] = found

    def sample(self, key: np.uint64, out: Array, executor: Executor) -> None:
        self.estimate(self.arrows(key, executor), out)

    def least_stderr(self, count: int) -> Array:
        """Return the standard error from the events that a large q makes rare.

        One is that the edge itself is in the forest. The other is that a neighbour is below one of
        the two ends, which changes that end's c.
        """
        if not self._q.any():
            return np.zeros(self._weights.size)
        topology, inverse = self._system.topology, self._system.inverse_diagonal
        ends = np.stack([self._first, self._second])
        # Where walks seldom stop, these events are no longer the ones that matter.
        absorption = self._q * inverse
        size = absorption[ends].max(axis=0) * inverse[ends].min(axis=0)
        of_edges = unseen_error(size, self._weights * inverse[ends].sum(axis=0), count)
        leaving = topology.degree * inverse
        per_edge = leaving / np.maximum(np.diff(topology.matrix.indptr), 1)
        of_ends = unseen_error(absorption * inverse * per_edge, leaving, count)
        return np.maximum(of_edges, of_ends[ends].max(axis=0))


@inlined
def _is_below(span: Array, node: int, top: int) -> bool:
    # A smaller number wraps round to a huge one.
    return u32(span[node, 0] - span[top, 0]) < span[top, 1]


@allocating_kernel
def number_in_preorder(arrow: Array, span: Array) -> None:
    """Add up the subtrees from the leaves, then hand out the numbers from the roots."""
    size = arrow.size
    waiting = np.zeros(size, np.uint32)
    queue = np.empty(size + 1, np.uint32)
    # A root counts as its own child, so it never joins the queue.
    for i in range(size):
        waiting[arrow[i]] += 1
    head, tail = u64(0), u64(0)
    for i in range(size):
        span[i, 1] = 1
        queue[tail] = i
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
        a, b = u, v
        total = 0.0
        while a != b:
            if depth[a] >= depth[b]:
                start, end = a, parent[a]
                a = end
            else:
                start, end = parent[b], b
                b = start
            total += _drop(span, inverse, start, end, u, v) - _drop(span, inverse, end, start, u, v)
        out[e] = total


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


class Detours(NamedTuple):
    """The `pairs` whose voltage is summed along their path in a maximum spanning tree.

    That tree is rooted at the ground, and gives each node a `parent` and a `depth`. `in_cycle`
    marks the edges that are not weak and are sure to be no bridge.
    """

    pairs: Array
    parent: Array
    depth: Array
    in_cycle: Array


def find_detours(links: Resistors, q: Array, hubs: Array) -> Detours | None:
    """Choose the weak edges and all pairs of weight zero, unless their paths are too long to sum.

    Each component needs a positive q, and `hubs` holds its heaviest node.
    """
    first, second, weights = links
    # With equal weights and a q for all, the ground is the only strong path, and needs no detour.
    if q.all() and weights.min(initial=np.inf) > 2 * _WEAK_EDGE_SHARE * weights.max(initial=0.0):
        return None
    paths = _strong_paths(links, q, hubs)
    parent, depth, _ = paths
    with np.errstate(divide="ignore", over="ignore"):
        limit = _WEAK_EDGE_SHARE / weights
    chosen = np.empty(first.size, bool)
    used = np.zeros(parent.size, bool)
    budget = draw_budget(q.size + first.size)
    if not choose_detours(first, second, limit, *paths, chosen, used, budget):
        raise WalksTooLongError
    if not chosen.any():
        return None
    # An edge outside the tree closes a cycle, and one inside it does if a detour runs along it.
    in_cycle = np.where(
        parent[first] == second, used[first], (parent[second] != first) | used[second]
    )
    return Detours(np.flatnonzero(chosen), parent, depth, in_cycle & ~chosen)


def _strong_paths(links: Resistors, q: Array, hubs: Array) -> tuple[Array, Array, Array]:
    """Return each node's parent, depth and resistance to the parent in a maximum spanning tree."""
    ground = q.size
    grounded = np.flatnonzero(q)
    is_edge = links.weights > 0
    edges = links.select(is_edge)
    rows = np.concatenate([edges.first, grounded]).astype(np.int32)
    columns = np.concatenate([edges.second, np.full(grounded.size, ground)]).astype(np.int32)
    conductances = np.concatenate([edges.weights, q[grounded]])
    gains = np.ones(conductances.size)
    if not is_edge.all():
        # Each edge of a pair's path adds noise, and the tree of the heaviest edges may wind far.
        gains[np.flatnonzero(_in_shortest_paths(edges, hubs, ground))] = _GAIN_OF_SHORT_PATHS
    shape = ground + 1, ground + 1
    tree = minimum_spanning_tree(csr_array((-gains * conductances, (rows, columns)), shape))
    order, parent = breadth_first_order(tree, ground, directed=False)
    parent[ground] = ground
    parent = parent.astype(np.uint32)
    depth = np.empty(ground + 1, np.uint32)
    find_depths(order, parent, depth)
    upward = np.zeros(ground + 1)
    with np.errstate(divide="ignore", over="ignore"):
        for child, other in (rows, columns), (columns, rows):
            in_tree = parent[child] == other
            upward[child[in_tree]] = 1.0 / conductances[in_tree]
    return parent, depth, upward


def _in_shortest_paths(edges: Resistors, roots: Array, size: int) -> Array:
    """Mark the edges of the paths of least resistance from the roots."""
    first, second = edges.first.astype(np.int32), edges.second.astype(np.int32)
    lengths = csr_array((1.0 / edges.weights, (first, second)), (size, size))
    parent = dijkstra(lengths, False, roots, return_predecessors=True, min_only=True)[1]
    return (parent[first] == second) | (parent[second] == first)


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
            a, b = first[e], second[e]
            total = 0.0
            while a != b and total <= limit[e]:
                if depth[a] < depth[b]:
                    a, b = b, a
                used[a] |= marking
                total += upward[a]
                a = parent[a]
                budget -= 1
            chosen[e] = total <= limit[e]
            if not chosen[e] or limit[e] == np.inf:
                break
        if budget < 0:
            return False
    return True
