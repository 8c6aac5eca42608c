"""Wilson's algorithm as cycle popping, whose result does not depend on the order of the pops.

That freedom lets most of the work run as passes without unpredictable branches, whose memory
accesses overlap. Only what those passes leave is walked node by node.

`arrow[i]` is node i's current arrow and `pops[i]` its number. `label[i]` is `~tree` once the node
is known to reach a root; until then it is a node further along its path.
"""

import numpy as np

from ..._runtime.arrays import Array, i64, u32, u64
from ..._runtime.jit import allocating_kernel, inlined, kernel
from .arrows import Walk, choose, follow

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
