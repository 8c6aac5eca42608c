"""Sample random spanning forests."""

from typing import NamedTuple

import numpy as np

from .._problem.system import FREE, KNOWN, STRANDED, System
from .._runtime.arrays import Array, i64, u32, u64
from .._runtime.executor import Executor
from .._runtime.hashing import DRAW_STRIDE, NODE_STRIDE, derive_seed, scramble, to_unit_interval
from .._runtime.jit import allocating_kernel, inlined, kernel

# The sampler looks for Ctrl-C after this many draws, which take some hundredths of a second.
DRAWS_BETWEEN_CHECKS = 1 << 21


# A node's k-th arrow, as a pure function of the forest's key, the node's id and k.

Walk = tuple[Array, Array, Array, Array, Array, Array]
"""Row starts, columns, the alias table's `keep` and `alias`, absorption probabilities, and ids.

A plain tuple, as numba is slower to dispatch on a named one, and each forest takes several calls.
"""


@inlined
def choose(walk: Walk, key: np.uint64, node: int, k: int) -> float:
    """Return -1 to stop, or else a uniform point along the node's row."""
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
    slot, start = i64(point), i64(indptr[node])
    stops = slot >> (63 - (indices.size >> 62))
    e = u64((start + slot) & ~stops)
    if keep.size:
        slot += (alias[e] - slot) * min(i64(point - slot - keep[e] + 1.0), 1)
        e = u64((start + slot) & ~stops)
    return u32((i64(indices[e]) & ~stops) | (i64(node) & stops))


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
    """Refuse at once a system on which the first walk of each component is already too long."""
    topology, budget = system.topology, draw_budget(system.q.size)
    # Walks that may end at known nodes are shorter than q alone would make them.
    may_be_long = least_absorption_prob * budget < topology.num_components and not system.boundary
    if may_be_long and not topology.directed:
        # A component's first walk takes about its total of q + degree over its total of q.
        diagonal = system.sum_components(system.diagonal)
        if (diagonal / system.components.mass).sum() > budget:
            raise WalksTooLongError


def walk_of(system: System, least_absorption_prob: float = 0.0) -> Walk:
    """Return what the sampler reads, once `check_walks` has passed."""
    check_walks(system, least_absorption_prob)
    topology = system.topology
    indptr, indices, _ = topology.matrix
    return indptr, indices, *topology.alias_tables, system.absorption_prob, topology.order


def pop_cycles(
    walk: Walk,
    key: np.uint64,
    arrow: Array,
    pops: Array,
    label: Array,
    executor: Executor,
    budget: int | None = None,
) -> int:
    """Pop cycles until `arrow` is a forest, set `label` to `~tree`, and count the trees."""
    # The kernels keep two counts in `tally`: the nodes that are still queued, and the trees.
    queue, tally = np.empty_like(arrow), np.zeros(2, np.int64)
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
    return int(tally[1])


class Forest(NamedTuple):
    """Each node's arrow and tree, and each tree's total q. A root's arrow points to itself."""

    arrow: Array
    tree: Array
    mass: Array

    def roots(self) -> Array:
        """The root of each tree."""
        nodes = np.flatnonzero(self.arrow == np.arange(self.arrow.size, dtype=np.uint32))
        roots = np.empty_like(nodes)
        roots[self.tree[nodes]] = nodes
        return roots


def sample_forest(
    walk: Walk, q: Array, seed: int, index: int, executor: Executor, tree: Array | None = None
) -> Forest:
    """Sample the seed's forest of the given number, with its trees written to `tree` if given."""
    key = np.uint64(derive_seed(seed, index))
    tree = np.empty(q.size, np.uint32) if tree is None else tree
    arrow, pops, label = np.empty_like(tree), np.empty_like(tree), tree.view(np.int32)
    draw_arrows(walk, key, arrow, pops)
    mass = np.empty(pop_cycles(walk, key, arrow, pops, label, executor))
    weigh_trees(tree, q, mass)
    return Forest(arrow, tree, mass)


# Wilson's algorithm as cycle popping, whose result does not depend on the order of the pops.
#
# That freedom lets most of the work run as passes without unpredictable branches, whose memory
# accesses overlap. Only what those passes leave is walked node by node.
#
# `arrow[i]` is node i's current arrow and `pops[i]` its number. `label[i]` is `~tree` once the node
# is known to reach a root; until then it is a node further along its path.


_ON_PATH = 0x7FFFFFFF
_STRETCH = 2048
_PAIR_ROUNDS = 32
_ONE, _TWO = u64(1), u64(2)


@inlined
def _redraw(
    walk: Walk, key: np.uint64, arrow: Array, pops: Array, nodes: Array, points: Array
) -> None:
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
            points[i - first], pops[i] = choose(walk, key, i, u32(0)), 0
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
            num_suspects, count = min(i64(count), _STRETCH), u64(0)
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
    count, trees = u64(0), 0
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
        node, depth = queue[count - 1], 0
        while label[node] >= 0 and budget > 0:
            if label[node] == _ON_PATH:
                while label[node] == _ON_PATH:
                    depth -= 1
                    budget -= 1
                    popped = u64(path[u64(depth)])
                    label[popped] = 0
                    pops[popped] += 1
                    arrow[popped] = follow(walk, popped, choose(walk, key, popped, pops[popped]))
            elif arrow[node] == node:
                label[node] = ~trees
                trees += 1
            else:
                label[node], path[u64(depth)] = _ON_PATH, node
                node, depth = arrow[node], depth + 1
        reached = min(label[node], 0)
        for p in range(depth):
            label[path[p]] = reached
        count -= reached < 0
    tally[0], tally[1] = count, trees


# Number the trees of a sampled forest, and add up their q.


@kernel
def weigh_trees(slots: Array, q: Array, mass: Array) -> None:
    """Turn the sampler's labels into tree numbers in place, and add up each tree's q."""
    mass[:] = 0.0
    for i in range(slots.size):
        tree = u32(~slots[i])
        slots[i] = tree
        mass[tree] += q[i]


@kernel
def restrict_trees(
    tree: Array, mass: Array, nodes: Array, number: Array, slots: Array, scale: Array
) -> int:
    """Number anew the trees that hold one of `nodes`, set `scale` to 1 / mass, and count them."""
    unseen, count = u32(0xFFFFFFFF), u64(0)
    number[:] = unseen
    for i in range(nodes.size):
        old = tree[nodes[i]]
        # A new tree takes the next number, and `min` does that without a branch.
        new = min(u64(number[old]), count)
        number[old], slots[i] = new, new
        count += u64(new == count)
    for old in range(mass.size):
        # The trees without any of the nodes all write to the entry past the last.
        scale[min(u64(number[old]), count)] = 1.0 / mass[old]
    return int(count)


# Forests whose roots are the known nodes of an interpolation.


_UNSEEN, _NO_ROOT = 0xFFFFFFFF, 0xFFFFFFFE


@allocating_kernel
def find_roots(walk: Walk, key: np.uint64, state: Array, root: Array, budget: int) -> bool:
    """Wilson's algorithm, with the known nodes as roots. False if `budget` draws are too few."""
    arrow, pops = np.empty_like(root), np.zeros_like(root)
    for i in range(root.size):
        root[i] = _UNSEEN if state[i] == FREE else (i if state[i] == KNOWN else _NO_ROOT)
    for start in range(root.size):
        node = u32(start)
        while root[node] == _UNSEEN:
            if budget == 0:
                return False
            budget -= 1
            target = u32(follow(walk, node, choose(walk, key, node, pops[node])))
            pops[node] += 1
            if target == node:
                root[node] = _NO_ROOT
            elif state[target] != STRANDED:
                arrow[node], node = target, target
        found, node = root[node], u32(start)
        while root[node] == _UNSEEN:
            root[node], node = found, arrow[node]
    return True


@kernel
def carry(
    roots: Array, weight: Array, source: Array, target: Array, share: float, to_roots: bool
) -> None:
    """Add a share of each known node's weighted value to all its tree, or the other way round.

    `roots` has a row, and `weight` a column, for each column of `source` or one for all.
    """
    stride = int(len(roots) > 1)
    for i in range(len(source)):
        for c in range(source.shape[1]):
            root = roots[c * stride, i]
            if root != _NO_ROOT:
                sender, receiver = (u32(i), root) if to_roots else (root, u32(i))
                target[receiver, c] += share * weight[sender, c * stride] * source[sender, c]
