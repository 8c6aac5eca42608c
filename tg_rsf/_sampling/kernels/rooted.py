"""Forests whose roots are the known nodes of an interpolation."""

import numpy as np

from ..._problem.kernels.boundary import FREE, KNOWN, STRANDED
from ..._runtime.arrays import Array, u32
from ..._runtime.jit import allocating_kernel, kernel
from .arrows import Walk, choose, follow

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
