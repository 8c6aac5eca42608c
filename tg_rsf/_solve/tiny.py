"""The estimator on a graph so small that calling a kernel takes longer than running it.

It samples the forests of `_sampling` and runs the cycle of `estimate_block`, all in one call.
"""

import numpy as np

from .._runtime.arrays import Array, Panel, i64, u32, u64
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import load, muladd, store, width_of, zeros
from .._sampling.wilson import Walk, choose, follow

WIDTH = 8


@inlined
def _find_roots(walk: Walk, key: np.uint64, root: Array, arrow: Array, draws: Array) -> None:
    """Run Wilson's algorithm. A node's new arrow replaces its last, which erases the loop."""
    for i in range(root.size):
        root[i], draws[i] = -1, 0
    for start in range(root.size):
        node = start
        while root[node] < 0:
            arrow[node] = follow(walk, u64(node), choose(walk, key, u64(node), u32(draws[node])))
            draws[node] += 1
            root[node] = node if arrow[node] == node else -1
            node = arrow[node]
        reached, node = root[node], start
        while root[node] < 0:
            root[node], node = reached, arrow[node]


@inlined
def _pool(values: Panel, weight: Array, group: Array, q: Array, sums: Panel, mass: Array) -> None:
    """Set each group's row of `sums` to its weighted sum of `values`, and `mass` to its total q."""
    for i in range(group.size):
        store(sums[i], zeros(sums))
        mass[i] = 0.0
    for i in range(group.size):
        store(sums[group[i]], muladd(load(values[i]), weight[i], load(sums[group[i]])))
        mass[group[i]] += q[i]


@kernel
def estimate(
    walk: Walk,
    weights: Array,
    vectors: tuple[Array, Array, Array, Array],
    component: Array,
    steps: Array,
    keys: Array,
    x: Array,
    out: Array,
    integers: Array,
    panels: Panel,
    mass: Array,
) -> None:
    """Write the estimate from a forest for each key, with `steps` of a `Polynomial` on each side.

    The last three arguments are scratch space: a row of integers for each key and two more, six
    panels of `WIDTH` lanes, and a vector.
    """
    indptr, indices, _, _, absorption_prob, ids = walk
    q, diagonal, input_scale, output_scale = vectors
    rhs, solution, residual, change = panels[0], panels[1], panels[2], panels[3]
    means, sums, group = panels[4], panels[5], integers[-1]
    for f in range(keys.size):
        _find_roots(walk, keys[f], integers[f], integers[-2], integers[-1])
    for i in range(q.size):
        group[i] = i64(component[i])
    for first in range(0, x.shape[1], width_of(rhs)):
        count = min(width_of(rhs), x.shape[1] - first)
        for i in range(q.size):
            store(rhs[i], zeros(rhs))
            for lane in range(count):
                rhs[i].lanes[lane] = x[ids[i], first + lane] * input_scale[i]
        _pool(rhs, diagonal, group, q, means, mass)
        for i in range(q.size):
            share = absorption_prob[i] / mass[group[i]]
            store(rhs[i], muladd(load(means[group[i]]), -share, load(rhs[i])))
            store(solution[i], zeros(rhs))
            store(change[i], zeros(rhs))
        for turn in range(2 * len(steps) + 1):
            for i in range(q.size):
                total = zeros(rhs)
                for e in range(u64(indptr[i]), u64(indptr[i + 1])):
                    weight = weights[e] if weights.size else 1.0
                    total = muladd(load(solution[indices[e]]), weight, total)
                total = muladd(total, 1.0 / diagonal[i], load(rhs[i]))
                store(residual[i], muladd(load(solution[i]), -1.0, total))
            if turn == len(steps):
                for f in range(keys.size):
                    root = integers[f]
                    _pool(residual, diagonal, root, q, sums, mass)
                    for i in range(q.size):
                        share = 1.0 / (keys.size * mass[root[i]])
                        store(solution[i], muladd(load(sums[root[i]]), share, load(solution[i])))
                continue
            k = turn % (len(steps) + 1)
            for i in range(q.size):
                total = muladd(load(residual[i]), steps[k, 0], load(change[i]) * steps[k, 1])
                store(change[i], total)
                store(solution[i], load(solution[i]) + total)
        _pool(solution, q, group, q, sums, mass)
        for i in range(q.size):
            for lane in range(count):
                shift = (means[group[i]].lanes[lane] - sums[group[i]].lanes[lane]) / mass[group[i]]
                out[ids[i], first + lane] = (solution[i].lanes[lane] + shift) * output_scale[i]
