"""Sample a random spanning forest by Wilson's algorithm, in the form of cycle popping.

Each node has an endless stack of random arrows, which lead to a neighbour or stop the walk. The
arrows on top of a cycle are popped until there is none, and what is left is the forest. A node's
k-th arrow is a pure function of the forest's key, the node's id and k, and the result does not
depend on the order of the pops. So most of the work can run as passes without unpredictable
branches, and only what those leave is walked node by node.

In the kernels, `arrow[i]` is node i's current arrow and `pops[i]` its number. `label[i]` is `~tree`
once the node is known to reach a root. Until then it is a node further along its path.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem import csr
from .._problem.system import FREE, KNOWN, STRANDED, System
from .._runtime.arrays import Array, i64, u32, u64
from .._runtime.executor import Executor
from .._runtime.hashing import DRAW_STRIDE, NODE_STRIDE, derive_seed, scramble, to_unit_interval
from .._runtime.jit import allocating_kernel, inlined, kernel

# The sampler looks for Ctrl-C after this many draws, which take some hundredths of a second.
DRAWS_BETWEEN_CHECKS = 1 << 21
# First arrows are drawn for this many nodes at a time, whose pairs are popped so many times over.
_STRETCH, _PAIR_ROUNDS = 2048, 32
# This stands for the root of a node whose walk ends before it meets a known node.
NO_ROOT = 0xFFFFFFFE
_ON_PATH = 0x7FFFFFFF
_ONE, _TWO = u64(1), u64(2)

Walk = tuple[Array, Array, Array, Array, Array, Array]
"""Row starts, columns, the alias table's `keep` and `alias`, absorption probabilities, and ids.

A plain tuple, as numba is slower to dispatch on a named one, and each forest takes several calls.
"""

_TOO_LONG = (
    "'q' (or the teleport probability that 'alpha' sets) is too small beside the edge weights: "
    "the walks that sample a forest would take too long to stop. Raise it, or scale the largest "
    "weights down."
)


class WalksTooLongError(ValueError):
    """Random walks would hardly ever stop."""

    def __init__(self, message: str = _TOO_LONG) -> None:
        super().__init__(message)


def draw_budget(num_nodes: int) -> int:
    """The most redraws that one forest may take: a second or two, or more on a huge graph."""
    return 100_000_000 + 100 * num_nodes


def check_walks(system: System, least_absorption_prob: float = 0.0) -> None:
    """Refuse at once a system whose components, or heavy edges, hold a walk for too long."""
    topology = system.topology
    budget = draw_budget(system.q.size)
    # Walks that may end at known nodes are shorter than q alone would make them.
    may_be_long = least_absorption_prob * budget < topology.num_components and not system.boundary
    if may_be_long and not topology.directed:
        # A component's first walk takes about its total of q + degree over its total of q.
        diagonal = system.sum_components(system.diagonal)
        if (diagonal / system.components.mass).sum() > budget:
            raise WalksTooLongError
        # Beyond twice the budget, the forests would nearly always fail, and only after seconds.
        if topology.matrix.weights.size and _draws_along_edges(system) > 2 * budget:
            raise WalksTooLongError


def _draws_along_edges(system: System) -> float:
    """Return the mean number of draws that walks spend going to and fro along single edges."""
    _, indices, weights = matrix = system.topology.matrix
    inverse = system.inverse_diagonal
    returns = (weights * inverse.take(csr.row_of_entries(matrix))) * (weights * inverse[indices])
    return float((returns / np.maximum(1 - returns, 1e-16)).sum())


def walk_of(system: System, least_absorption_prob: float = 0.0) -> Walk:
    """Return what the sampler reads, once `check_walks` has passed."""
    check_walks(system, least_absorption_prob)
    topology = system.topology
    indptr, indices, _ = topology.matrix
    return indptr, indices, *topology.alias_tables, system.absorption_prob, topology.order


class Forest(NamedTuple):
    """Each node's arrow, how many it popped before that, and its tree. A root points to itself."""

    arrow: Array
    pops: Array
    tree: Array
    num_trees: int

    def roots(self) -> Array:
        """Return the root of each tree."""
        nodes = np.flatnonzero(self.arrow == np.arange(self.arrow.size, dtype=np.uint32))
        roots = np.empty_like(nodes)
        roots[self.tree[nodes]] = nodes
        return roots

    def mass(self, q: Array) -> Array:
        """Return each tree's total q."""
        mass = np.zeros(self.num_trees)
        sum_by_tree(self.tree, q, mass)
        return mass


def forest_key(seed: int, index: int) -> np.uint64:
    """Return the key of the seed's forest of the given number."""
    return np.uint64(derive_seed(seed, index))


def sample_forest(
    walk: Walk,
    key: np.uint64,
    executor: Executor,
    tree: Array | None = None,
    budget: int | None = None,
) -> Forest:
    """Sample the key's forest within a `budget` of draws, with its trees written to `tree`."""
    ids = walk[-1]
    arrow, pops = np.empty(ids.size, np.uint32), np.empty(ids.size, np.uint32)
    draw_arrows(walk, key, arrow, pops)
    return pop_cycles(walk, key, arrow, pops, executor, tree, budget)


def pop_cycles(
    walk: Walk,
    key: np.uint64,
    arrow: Array,
    pops: Array,
    executor: Executor,
    tree: Array | None = None,
    budget: int | None = None,
) -> Forest:
    """Go on from the given arrows, which it changes, until they make a forest."""
    tree = np.empty_like(arrow) if tree is None else tree
    label = tree.view(np.int32)
    queue = np.empty_like(arrow)
    # The kernels keep two counts here: the nodes that are still queued, and the trees.
    tally = np.zeros(2, np.int64)
    jump_to_roots(arrow, label, queue, tally)
    path = np.empty(tally[0], np.uint32)
    budget = budget or draw_budget(arrow.size)
    # Each call walks its path again, so give it enough draws to outweigh that.
    draws = max(min(DRAWS_BETWEEN_CHECKS, budget), path.size)
    while tally[0]:
        if budget <= 0:
            raise WalksTooLongError
        executor.check()
        walk_to_roots(walk, key, arrow, pops, label, queue, path, tally, draws)
        budget -= draws
    return Forest(arrow, pops, np.invert(tree, out=tree), int(tally[1]))


def known_roots(system: System, mask: int, keys: list[np.uint64], executor: Executor) -> Array:
    """Return each node's root in each key's forest, when walks end at one mask's known nodes."""
    assert system.boundary is not None
    state = system.boundary.state[mask]
    diagonal = system.boundary.diagonal[:, mask]
    topology = system.topology
    if topology.directed and (state == STRANDED).any():
        # Stranded nodes have nothing to tell, so no walk may step onto one.
        matrix = topology.matrix
        useful = state[matrix.indices] != STRANDED
        indptr = np.append(0, useful.cumsum())[matrix.indptr].astype(matrix.indptr.dtype)
        weights = matrix.weights[useful] if matrix.weights.size else matrix.weights
        matrix = matrix._replace(indptr=indptr, indices=matrix.indices[useful], weights=weights)
        topology = replace(topology, matrix=matrix, degree=csr.to_scipy(matrix).sum(axis=1))
    stop = np.where(state == FREE, system.q / diagonal, 1.0)
    walk = *topology.matrix[:2], *topology.alias_tables, stop, topology.order
    found = np.empty((len(keys), state.size), np.uint32)
    for key, out in zip(keys, found, strict=True):
        executor.check()
        forest = sample_forest(walk, key, executor)
        roots = forest.roots()
        out[:] = np.where(state[roots] == KNOWN, roots, NO_ROOT).take(forest.tree)
    return found


@inlined
def choose(walk: Walk, key: np.uint64, node: int, k: int) -> float:
    """Draw a node's k-th arrow: -1 to stop, or else a uniform point along its row."""
    indptr, _, _, _, stop, ids = walk
    bits = scramble(key + u64(ids[node]) * NODE_STRIDE + u64(k) * DRAW_STRIDE)
    length = i64(indptr[u64(node) + u64(1)]) - i64(indptr[node])
    # The product's high bits stay uniform given that `bits` is above the stopping threshold.
    point = to_unit_interval(bits * NODE_STRIDE) * length
    return -1.0 if to_unit_interval(bits) < stop[node] else point


@inlined
def follow(walk: Walk, node: int, point: float) -> int:
    """Return the neighbour at the chosen point, or the node itself if it stops.

    Masks stand in for branches, which the processor could not predict. LLVM would turn a
    comparison or a shift by a constant back into a branch, so neither makes a mask here.
    """
    indptr, indices, keep, alias, _, _ = walk
    if indices.size == 0:
        return u32(node)
    slot = i64(point)
    start = i64(indptr[node])
    stops = slot >> (63 - (indices.size >> 62))
    e = u64((start + slot) & ~stops)
    if keep.size:
        slot += (alias[e] - slot) * min(i64(point - slot - keep[e] + 1.0), 1)
        e = u64((start + slot) & ~stops)
    return u32((i64(indices[e]) & ~stops) | (i64(node) & stops))


@inlined
def pop(walk: Walk, key: np.uint64, arrow: Array, pops: Array, node: int) -> None:
    """Replace a node's arrow by the next one on its stack."""
    pops[node] += 1
    arrow[node] = follow(walk, node, choose(walk, key, node, pops[node]))


@inlined
def _redraw(
    walk: Walk, key: np.uint64, arrow: Array, pops: Array, nodes: Array, points: Array
) -> None:
    """Pop many nodes, in two loops so that their memory accesses overlap."""
    # The casts spare the first call a second compilation of `choose` and `follow`.
    for b in range(nodes.size):
        pops[nodes[b]] += 1
        points[b] = choose(walk, key, u64(nodes[b]), pops[nodes[b]])
    for b in range(nodes.size):
        arrow[nodes[b]] = follow(walk, u64(nodes[b]), points[b])


@allocating_kernel
def draw_arrows(walk: Walk, key: np.uint64, arrow: Array, pops: Array) -> None:
    """Give every node an arrow, and pop nearly all cycles of two nodes, which are most cycles.

    It works through a stretch of nodes at a time, while their rows are in the cache.
    """
    points = np.empty(_STRETCH * 2, np.float64)
    paired, suspects = np.empty(_STRETCH * 2 + 2, np.uint32), np.empty(_STRETCH * 2 + 2, np.uint32)
    for start in range(0, arrow.size, _STRETCH):
        first, end = u64(start), u64(min(start + _STRETCH, arrow.size))
        # The arithmetic has a loop of its own, which the compiler vectorises.
        for i in range(first, end):
            points[i - first] = choose(walk, key, i, u32(0))
            pops[i] = 0
        for i in range(first, end):
            arrow[i] = follow(walk, i, points[i - first])
        # A pair is found from its later node, as the earlier one has its arrow by then.
        count = u64(0)
        for i in range(first, end):
            partner = min(u64(arrow[i]), i)
            paired[count], paired[count + _ONE] = i, partner
            count += _TWO * u64((arrow[partner] == i) & (partner != i))
        for _ in range(_PAIR_ROUNDS):
            if count == 0:
                break
            _redraw(walk, key, arrow, pops, paired[:count], points)
            paired, suspects = suspects, paired
            num_suspects = min(i64(count), _STRETCH)
            count = u64(0)
            for p in range(num_suspects):
                node = suspects[p]
                target = arrow[node]
                partner = target if target < end else node
                found = i64((arrow[partner] == node) & (partner != node))
                paired[count], paired[count + _ONE] = node, partner
                count += _TWO * u64(found)
                # A pair listed twice would be popped twice, so break it up now.
                arrow[node] = i64(target) + found * (i64(node) - i64(target))
        _redraw(walk, key, arrow, pops, paired[:count], points)


@kernel
def jump_to_roots(arrow: Array, label: Array, queue: Array, tally: Array) -> None:
    """Number the roots, and label by pointer jumping the nodes that reach one.

    The rest are left in `queue`. `tally` receives their number and the number of trees.
    """
    count = u64(0)
    trees = 0
    for i in range(arrow.size):
        is_root = i64(arrow[i] == i)
        label[i] = arrow[i] + is_root * (~trees - i)
        trees += is_root
        queue[count] = i
        count += u64(1 - is_root)
    best = 0
    while count > 0:
        before, count = count, u64(0)
        for p in range(before):
            node = queue[p]
            further = label[u32(label[node])]
            label[node] = further
            queue[count] = node
            count += u64(further >= 0)
        labelled = i64(before - count)
        best = max(best, labelled)
        # Past the peak and with little to show, what is left leads into cycles.
        if labelled == 0 or (labelled < best and 6 * labelled < i64(count)):
            break
    tally[0], tally[1] = count, trees


@kernel
def walk_to_roots(
    walk: Walk,
    key: np.uint64,
    arrow: Array,
    pops: Array,
    label: Array,
    queue: Array,
    path: Array,
    tally: Array,
    budget: int,
) -> None:
    """Walk from each queued node until it is labelled, popping the cycles on the way.

    Returns after about `budget` draws, with `tally` such that another call goes on from there.
    """
    count, trees = tally[0], tally[1]
    while count > 0 and budget > 0:
        node = queue[count - 1]
        depth = 0
        while label[node] >= 0 and budget > 0:
            if label[node] == _ON_PATH:
                while label[node] == _ON_PATH:
                    depth -= 1
                    budget -= 1
                    popped = u64(path[u64(depth)])
                    label[popped] = 0
                    pop(walk, key, arrow, pops, popped)
            elif arrow[node] == node:
                label[node] = ~trees
                trees += 1
            else:
                label[node] = _ON_PATH
                path[u64(depth)] = node
                node = arrow[node]
                depth += 1
        reached = min(label[node], 0)
        for p in range(depth):
            label[path[p]] = reached
        count -= reached < 0
    tally[0], tally[1] = count, trees


@kernel
def sum_by_tree(tree: Array, values: Array, sums: Array) -> None:
    for i in range(tree.size):
        sums[tree[i]] += values[i]
