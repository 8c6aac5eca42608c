"""The roots of a few nodes, without the rest of their forests.

Arrows are pure functions of the forest's key, so Wilson's walks from these nodes alone find the
roots that the whole forest has. What they visit is kept in a hash table, and not for all N nodes.
"""

import numpy as np

from ..._runtime.arrays import Array, Csr, i64, u64
from ..._runtime.jit import allocating_kernel, inlined
from ..._runtime.lanes import prefetch
from ..._sampling.kernels.arrows import Walk, choose, follow

# A table's slot: its node plus one or zero, the arrows drawn there, the slot that the last one
# led to, and the node's root plus one or zero.
_NODE, _DRAWN, _NEXT, _ROOT = range(4)
SLOT_WIDTH = 4
# A forest's cursor: the walks done, the current node, the slot before it plus one or zero, the
# slot that the walk began at, and the slots in use.
DONE, _AT, _LAST, _FIRST, USED = range(5)
CURSOR_WIDTH = 5

MOST_PUSHES = 16
_MOST_ENTRIES = 128


@allocating_kernel
def push_and_draw(
    matrix: Csr,
    absorption_prob: Array,
    inverse_diagonal: Array,
    nodes: Array,
    offsets: Array,
    columns: Array,
    values: Array,
    starts: Array,
) -> None:
    """Settle the heaviest part of each node's row of K, and draw where walks take over the rest.

    Row b of `columns` and `values` gets the pushed nodes and their mass, and in its last
    `len(starts)` values, the mass of each walk. The walks' starts are a systematic sample of the
    residual, with the given offset in [0, 1).
    """
    indptr, indices, weights = matrix
    num_samples = starts.shape[0]
    num_pushes = columns.shape[1] - num_samples
    reached = np.empty(_MOST_ENTRIES + 1, np.uint32)
    residual, too_long = np.empty(reached.size), np.empty(reached.size, np.bool_)
    for b in range(nodes.size):
        reached[0], residual[0], too_long[0] = nodes[b], 1.0, False
        count, pushes, entries_left = 1, 0, _MOST_ENTRIES
        columns[b], values[b] = nodes[b], 0.0
        for _ in range(2 * num_pushes):
            best, mass = 0, 0.0
            for p in range(count):
                if residual[p] > mass and not too_long[p]:
                    best, mass = p, residual[p]
            if mass == 0 or pushes == num_pushes:
                break
            node = reached[best]
            start, end = i64(indptr[node]), i64(indptr[i64(node) + 1])
            if end - start > entries_left:
                too_long[best] = True
                continue
            columns[b, pushes], values[b, pushes] = node, mass * absorption_prob[node]
            residual[best], pushes, entries_left = 0.0, pushes + 1, entries_left - (end - start)
            share = mass * inverse_diagonal[node]
            for e in range(u64(start), u64(end)):
                other, place = indices[e], count
                for p in range(count):
                    place = min(place, p if reached[p] == other else count)
                if place == count:
                    prefetch(indptr, other)
                    reached[count], residual[count], too_long[count] = other, 0.0, False
                    count += 1
                residual[place] += share * weights[e] if weights.size else share
        total, last = 0.0, 0
        for p in range(count):
            total += residual[p]
            last = p if residual[p] > 0 else last
        values[b, num_pushes:] = total / num_samples
        place, passed = 0, residual[0]
        for j in range(num_samples):
            while place < last and passed <= (j + offsets[b]) * total / num_samples:
                place += 1
                passed += residual[place]
            starts[j, b] = reached[place]


@inlined
def _home(node: int, capacity: int) -> int:
    return ((u64(node) * u64(0x9E3779B97F4A7C15)) >> u64(32)) * u64(capacity) >> u64(32)


@inlined
def _find(table: Array, f: int, node: int) -> int:
    """The node's slot, or the free one that it is to take."""
    capacity = u64(table.shape[1])
    slot = _home(node, capacity)
    while table[f, slot, _NODE] != 0 and table[f, slot, _NODE] != node + 1:
        slot = slot + u64(1) if slot + u64(1) < capacity else u64(0)
    return slot


@inlined
def _go_to(walk: Walk, table: Array, cursor: Array, f: int, node: int) -> None:
    indptr, _, _, _, absorption_prob, ids = walk
    cursor[f, _AT] = node
    prefetch(indptr, node)
    prefetch(absorption_prob, node)
    prefetch(ids, node)
    capacity = table.shape[1]
    prefetch(table, (f * capacity + i64(_home(node, capacity))) * SLOT_WIDTH)


@allocating_kernel
def walk_from(
    walk: Walk, keys: Array, starts: Array, roots: Array, table: Array, cursor: Array, steps: int
) -> None:
    """Write the root in forest f of each node in `starts[f]`, with `table[f]` and `cursor[f]`.

    Those two start as zeros. It returns after `steps` in each forest, or once a table is three
    quarters full, and another call goes on from there. The forests take turns, one step each, so
    that they wait for memory at the same time.
    """
    indptr, indices, keep, alias, _, _ = walk
    num_forests, num_walks = starts.shape
    points = np.empty(num_forests)
    for f in range(num_forests):
        if cursor[f, USED] == 0:
            cursor[f, _AT] = starts[f, 0]
    for _ in range(steps):
        stop = True
        for f in range(num_forests):
            stop &= cursor[f, DONE] == num_walks
        for f in range(num_forests):
            stop |= 4 * cursor[f, USED] >= 3 * table.shape[1]
        if stop:
            return
        for f in range(num_forests):
            points[f] = -1.0
            if cursor[f, DONE] == num_walks:
                continue
            node = cursor[f, _AT]
            slot = _find(table, f, node)
            cursor[f, USED] += table[f, slot, _NODE] == 0
            table[f, slot, _NODE] = node + 1
            if cursor[f, _LAST]:
                table[f, u64(cursor[f, _LAST] - 1), _NEXT] = slot
            else:
                cursor[f, _FIRST] = slot
            if table[f, slot, _ROOT] == 0:
                # A node's next visit draws its next arrow, which pops the cycle in between.
                point = choose(walk, keys[f], node, table[f, slot, _DRAWN])
                table[f, slot, _DRAWN] += 1
                if point >= 0:
                    points[f], cursor[f, _LAST] = point, i64(slot) + 1
                    e = i64(indptr[node]) + i64(point)
                    prefetch(indices, e)
                    if keep.size:
                        prefetch(keep, e)
                        prefetch(alias, e)
                    continue
                table[f, slot, _ROOT] = node + 1
            root, slot = table[f, slot, _ROOT], u64(cursor[f, _FIRST])
            while table[f, slot, _ROOT] == 0:
                table[f, slot, _ROOT], slot = root, u64(table[f, slot, _NEXT])
            roots[f, cursor[f, DONE]] = root - 1
            cursor[f, DONE] += 1
            cursor[f, _LAST] = 0
            if cursor[f, DONE] < num_walks:
                _go_to(walk, table, cursor, f, i64(starts[f, cursor[f, DONE]]))
        for f in range(num_forests):
            if points[f] >= 0:
                _go_to(walk, table, cursor, f, i64(follow(walk, cursor[f, _AT], points[f])))
