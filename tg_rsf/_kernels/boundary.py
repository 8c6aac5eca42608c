"""Interpolation, where each column may have known nodes of its own.

`state[c, i]` says what node i is in column c of the mask.
"""

import numpy as np

from .arrays import Array, Csr, Panel, u32, u64
from .arrows import Walk, choose, follow
from .jit import kernel
from .lanes import load, muladd, store, zeros

STRANDED, KNOWN, FREE = 0, 1, 2
_NO_ROOT = 0xFFFFFFFF


@kernel
def free_reached(outflow: Csr, state: Array) -> None:
    """Turn the stranded nodes that a path from a known one leads to into free ones."""
    indptr, indices, _ = outflow
    queue = np.empty(state.shape[1] + 1, np.uint32)
    for column in state:
        head, tail = u64(0), u64(0)
        for i in range(column.size):
            queue[tail] = i
            tail += u64(column[i] == KNOWN)
        while head < tail:
            node = u64(queue[head])
            head += u64(1)
            for e in range(u64(indptr[node]), u64(indptr[node + u64(1)])):
                other = indices[e]
                is_new = u64(column[other] == STRANDED)
                column[other] += is_new * u64(FREE)
                queue[tail] = other
                tail += is_new


@kernel
def find_roots(walk: Walk, key: np.uint64, state: Array, root: Array, budget: int) -> bool:
    """Wilson's algorithm, with the known nodes as roots. False if `budget` draws are too few."""
    arrow, pops = np.empty_like(root), np.zeros_like(root)
    for i in range(root.size):
        root[i] = _NO_ROOT if state[i] == FREE else i
    for start in range(root.size):
        node = u32(start)
        while root[node] == _NO_ROOT:
            if budget == 0:
                return False
            budget -= 1
            target = u32(follow(walk, node, choose(walk, key, node, pops[node])))
            pops[node] += 1
            if target == node:
                root[node] = node
            elif state[target] != STRANDED:
                arrow[node], node = target, target
        found, node = root[node], u32(start)
        while root[node] == _NO_ROOT:
            root[node], node = found, arrow[node]
    return True


@kernel
def carry(roots: Array, source: Array, target: Array, share: float, to_roots: bool) -> None:
    """Add a share of each root's value to the rest of its tree, or the other way round.

    `roots` has a row for each column, or one for all.
    """
    stride = int(len(roots) > 1)
    for i in range(len(source)):
        for c in range(source.shape[1]):
            root = roots[c * stride, i]
            factor = share * (root != i)
            if to_roots:
                target[root, c] += factor * source[i, c]
            else:
                target[i, c] += factor * source[root, c]


@kernel
def pinned_step(
    matrix: Csr,
    scale: Panel,
    target: Panel,
    current: Panel,
    previous: Panel,
    rhs: Panel,
    factors: tuple[float, float, float, float],
    start: int,
    stop: int,
) -> None:
    """As `steps.step`, with a scale for each entry."""
    indptr, indices, weights = matrix
    of_product, of_current, of_previous, of_rhs = factors
    for i in range(u64(start), u64(stop)):
        total, entries = zeros(current), range(u64(indptr[i]), u64(indptr[i + u64(1)]))
        if weights.size:
            for e in entries:
                total = muladd(load(current[indices[e]]), weights[e], total)
        else:
            for e in entries:
                total = total + load(current[indices[e]])
        rest = muladd(load(previous[i]), of_previous, load(rhs[i]) * of_rhs)
        rest = muladd(load(current[i]), of_current, rest)
        store(target[i], muladd(total, load(scale[i]) * of_product, rest))
