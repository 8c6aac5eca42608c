"""Folds of labelled nodes. `folds.py` has the mathematics."""

import numpy as np

from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.hashing import scramble
from ..._runtime.jit import allocating_kernel, inlined, kernel
from ..._sampling.kernels.arrows import Walk, choose, follow


@inlined
def _weight(weights: Array, e: int) -> float:
    return weights[e] if weights.size else 1.0


@allocating_kernel
def colour_apart(
    matrix: Csr, inverse_diagonal: Array, nodes: Array, budget: int, num_folds: int, fold: Array
) -> None:
    """Put each of `nodes` in turn into the fold whose walks meet its own the least.

    The walks are followed breadth first, over a node's own edges and up to `budget` more.
    """
    indptr, indices, weights = matrix
    size = inverse_diagonal.size
    visits, overlap = np.zeros((size, num_folds)), np.empty(num_folds)
    queue, chance, seen_by = np.empty(size, np.uint32), np.empty(size), np.full(size, -1)
    for k in range(nodes.size):
        i = nodes[k]
        queue[0], chance[0], seen_by[i] = i, 1.0, k
        head, tail, left = 0, 1, budget + np.int64(indptr[i + 1]) - np.int64(indptr[i])
        while head < tail:
            j = queue[head]
            first, last = np.int64(indptr[j]), np.int64(indptr[j + 1])
            if last - first <= left:
                left -= last - first
                for e in range(first, last):
                    if seen_by[indices[e]] != k:
                        seen_by[indices[e]], queue[tail] = k, indices[e]
                        chance[tail] = chance[head] * _weight(weights, e) * inverse_diagonal[j]
                        tail += 1
            head += 1
        overlap[:] = 0.0
        for place in range(tail):
            for f in range(num_folds):
                overlap[f] += chance[place] * visits[queue[place], f]
        # Ties go to each fold in turn.
        best = k % num_folds
        for f in range(num_folds):
            if overlap[f] < overlap[best]:
                best = f
        fold[k] = best
        for place in range(tail):
            visits[queue[place], best] += chance[place]


@kernel
def add_from_trees(
    matrix: Csr, tree: Array, mass: Array, nodes: Array, values: Array, table: Array, out: Array
) -> None:
    """For each of `nodes`, add over its edges the others' values, shared out over their trees.

    One pass gathers from the nodes before it, and one from those after. Subtracting its own value
    from a total would leave a trace of that. `table` has a row of zeros for each tree.
    """
    indptr, indices, weights = matrix
    count, width = values.shape
    for backwards in range(2):
        for step in range(count):
            k = count - 1 - step if backwards else step
            i = nodes[k]
            for e in range(indptr[i], indptr[i + 1]):
                t, weight = tree[indices[e]], _weight(weights, e)
                for c in range(width):
                    out[k, c] += weight * table[t, c]
            for c in range(width):
                table[tree[i], c] += values[k, c] / mass[tree[i]]
        for k in range(count):
            for c in range(width):
                table[tree[nodes[k]], c] = 0.0


@inlined
def _add_row(out: Array, k: int, factor: float, values: Array, other: int) -> None:
    for c in range(values.shape[1]):
        out[k, c] += factor * values[other, c]


@allocating_kernel
def add_from_visits(
    matrix: Csr,
    inverse_diagonal: Array,
    walk: Walk,
    key: np.uint64,
    starts: Array,
    num_walks: int,
    place: Array,
    fold: Array,
    values: Array,
    most_steps: int,
    out: Array,
) -> bool:
    """Walk from each of `starts`, and add the values of the others of its fold at each visit.

    The first step counts by its mean. `fold` has each node's fold, or -1, and `place` its row in
    `values` and `out`. Returns whether all walks ended within `most_steps` in all.

    A node's walks take each step together, and with no branches. On a large graph every step waits
    for memory, and this way the processor waits for many at once.
    """
    (indptr, indices, weights), ids = matrix, walk[5]
    at, met = np.empty(num_walks, np.uint32), np.empty(num_walks, np.uint32)
    points = np.empty(num_walks)
    for i in starts:
        k, own_key, draws = place[i], scramble(key + u64(ids[i])), 0
        for e in range(indptr[i], indptr[i + 1]):
            if fold[indices[e]] == fold[i] and indices[e] != i:
                visits = num_walks * _weight(weights, e) * inverse_diagonal[i]
                _add_row(out, k, visits, values, place[indices[e]])
        at[:], walking = i, num_walks
        while walking:
            going_on, meetings, is_first = 0, 0, draws == 0
            for w in range(walking):
                point = choose(walk, own_key, at[w], draws + w)
                at[going_on], points[going_on] = at[w], point
                going_on += point >= 0
            draws, walking = draws + walking, going_on
            if draws > most_steps:
                return False
            for w in range(walking):
                at[w] = follow(walk, at[w], points[w])
            for w in range(0 if is_first else walking):
                met[meetings] = at[w]
                meetings += (fold[at[w]] == fold[i]) & (at[w] != i)
            for w in range(meetings):
                _add_row(out, k, 1.0, values, place[met[w]])
        most_steps -= draws
    return True
