"""One forest's estimate of the diagonal of K. `mixture.py` has the mathematics."""

import numpy as np

from ...._runtime.arrays import Array, Csr, u64
from ...._runtime.jit import allocating_kernel, inlined, kernel

_ONE = u64(1)


@inlined
def _weight(weights: Array, e: int) -> float:
    return weights[e] if weights.size else 1.0


@kernel
def survey_neighbours(
    matrix: Csr,
    inverse_diagonal: Array,
    inverse_absorption: Array,
    returns: Array,
    lone_noise: Array,
) -> None:
    """Set `returns` to Σ_j P_ij P_ji, and `lone_noise` to Σ_j (P_ij P_ji)² / absorption_j."""
    indptr, indices, weights = matrix
    for i in range(u64(returns.size)):
        plain = squared = 0.0
        for e in range(u64(indptr[i]), u64(indptr[i + _ONE])):
            j, weight = indices[e], _weight(weights, e)
            chance = (weight * inverse_diagonal[i]) * (weight * inverse_diagonal[j])
            plain += chance
            squared += chance * chance * inverse_absorption[j]
        returns[i], lone_noise[i] = plain, squared


@kernel
def neighbour_noise(
    matrix: Csr,
    inverse_diagonal: Array,
    inverse_absorption: Array,
    walk_noise: Array,
    pair_factor: float,
    out: Array,
) -> None:
    """A model of the relative variance of `from_neighbours`.

    One part comes from the neighbours' walks. The other comes from trees of just the node and two
    neighbours, which are rare and add much when q is small.
    """
    indptr, indices, weights = matrix
    for i in range(u64(out.size)):
        of_walks = earlier = of_pairs = 0.0
        rarity = inverse_absorption[i]
        for e in range(u64(indptr[i]), u64(indptr[i + _ONE])):
            j, weight = indices[e], _weight(weights, e)
            step = weight * inverse_diagonal[i]
            chance = step * (weight * inverse_diagonal[j])
            of_walks += chance * chance * walk_noise[j]
            of_pairs += earlier * chance * step
            earlier += chance * step
            rarity = max(rarity, inverse_absorption[j] * inverse_diagonal[j] / inverse_diagonal[i])
        out[i] = of_walks + 2.0 * pair_factor * of_pairs * rarity


@kernel
def from_visits(pops: Array, gain: Array, base: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = base[i] + gain[i] * pops[i]


@allocating_kernel
def add_from_trees(
    matrix: Csr, nodes: Array, terms: Array, tree: Array, mass: Array, out: Array
) -> None:
    """Add a gain times the sum, over the trees, of a node's squared weight to it over its mass.

    `terms` has a column for each of `nodes`: the gain, its weight to itself, and a control
    variate that comes off the square of its own tree.
    """
    indptr, indices, weights = matrix
    # Side by side, so that a tree costs one cache line.
    table = np.zeros((mass.size, 2))
    for t in range(mass.size):
        table[t, 1] = 1.0 / mass[t]
    for k in range(nodes.size):
        i = u64(nodes[k])
        first, last, home = u64(indptr[i]), u64(indptr[i + _ONE]), tree[i]
        gain, own, control = terms[0, k], terms[1, k], terms[2, k]
        table[home, 0], total = own, (own * own - control) * table[home, 1]
        for e in range(first, last):
            t, weight = tree[indices[e]], _weight(weights, e)
            before = table[t, 0]
            table[t, 0] = before + weight
            total += weight * (before + before + weight) * table[t, 1]
        for e in range(first, last):
            table[tree[indices[e]], 0] = 0.0
        table[home, 0] = 0.0
        out[i] += gain * total


@allocating_kernel
def from_neighbours(
    matrix: Csr,
    nodes: Array,
    inverse_diagonal: Array,
    absorption: Array,
    pops: Array,
    tree: Array,
    mass: Array,
    out: Array,
) -> None:
    """Set the entries of `nodes` from their neighbours' visits, and the trees that those share."""
    indptr, indices, weights = matrix
    table = np.zeros((mass.size, 2))
    for t in range(mass.size):
        table[t, 1] = 2.0 / mass[t]
    for i in nodes:
        first, last, total = u64(indptr[i]), u64(indptr[i + _ONE]), 0.0
        for e in range(first, last):
            j, weight = indices[e], _weight(weights, e)
            t = tree[j]
            before = table[t, 0]
            table[t, 0] = before + weight
            total += weight * (before * table[t, 1] + weight * inverse_diagonal[j] * (pops[j] + 1))
        for e in range(first, last):
            table[tree[indices[e]], 0] = 0.0
        out[i] = absorption[i] * (1.0 + inverse_diagonal[i] * total)


@kernel
def add_from_roots(matrix: Csr, gain: Array, arrow: Array, tree: Array, out: Array) -> None:
    """Add `gain` times each root's weight to its own tree."""
    indptr, indices, weights = matrix
    for i in range(u64(out.size)):
        if arrow[i] == i:
            total = 0.0
            for e in range(u64(indptr[i]), u64(indptr[i + _ONE])):
                total += _weight(weights, e) * (tree[indices[e]] == tree[i])
            out[i] += gain[i] * total
