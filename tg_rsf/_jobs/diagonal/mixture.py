"""Unbiased estimates of the diagonal of K from one forest.

With t = q + d, P = W / t and G = (Q + L)⁻¹, K_ii is q_i G_ii. There are three estimates of it.

From the walks. Wilson's algorithm draws t_i G_ii arrows at node i on average, so q_i / t_i times
the draws is unbiased. Its variance is below K_ii² however small q is.

From the neighbours, on an undirected graph. G_ii = 1 / t_i + Σ_jk P_ij P_ik G_jk, with G_jj from
the walks. G_jk is the mean of [j and k share a tree] / (that tree's total q). It is far better
under a large q, and at nodes of low degree beside hubs, and there it replaces the first.

From the roots, on a directed graph. K_ii = q_i / t_i + Σ_j P_ij K_ji, and K_ji is the chance that j
has root i. The popped cycles are independent of the forest that is left, so it is mixed with the
first.

The choices come from a rough model of the variances, never from the samples, which would bias them.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._problem import csr
from ..._problem.system import System
from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.executor import Executor
from ..._runtime.jit import allocating_kernel, inlined, kernel
from ..._sampling.wilson import sample_forest, walk_of
from ..._solve.inverse_entries import unseen_error

# This scales the modelled variance from trees of three nodes. It was fitted on paths, grids,
# random, citation and airport graphs, where a factor of three matters little.
_SMALL_TREE_NOISE = 0.15
# This keeps ratios finite where a chance of absorption is zero.
_TINY = 1e-200
_ONE = u64(1)


class Mixture:
    """The estimates, combined for the least variance at each node."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._walk = walk_of(system)
        # The rare events of each node, as their size and their chance.
        self._events: list[tuple[Array, Array | float]] = []
        # K_ii tends to this as q vanishes, and in a small component it is most of K_ii.
        floor = system.q / system.components.mass[system.topology.component]
        self._of_pops = system.absorption_prob
        if system.topology.directed:
            self._mix_with_roots(floor)
        else:
            self._choose_neighbours(floor)

    def _mix_with_roots(self, floor: Array) -> None:
        matrix = self._system.topology.matrix
        absorption = self._system.absorption_prob
        likely = np.maximum(np.maximum(absorption, floor), _TINY)
        per_edge = (1.0 - absorption) / np.maximum(np.diff(matrix.indptr), 1)
        share = likely / (likely + per_edge)
        self._of_roots = share * self._system.inverse_diagonal
        self._of_pops = (1.0 - share) * absorption
        # A walk may come back by a cycle of any length, and without one K_ii is exact.
        label = connected_components(csr.to_scipy(matrix), connection="strong")[1]
        in_cycle = np.bincount(label)[label] > 1
        self._events.append((share * per_edge * (absorption > 0), (1.0 - absorption) * in_cycle))

    def _choose_neighbours(self, floor: Array) -> None:
        matrix = self._system.topology.matrix
        absorption = self._system.absorption_prob
        inverse_diagonal = self._system.inverse_diagonal
        inverse_absorption = 1.0 / np.maximum(absorption, _TINY)
        returns, noise = np.empty((2, absorption.size))
        sum_returns(matrix, inverse_diagonal, returns)
        # The redraws are geometric, so a mean of m has variance m (1 + m).
        pops = returns / np.maximum(1.0 - returns, 1e-16) + floor * (inverse_absorption - 1.0)
        pops = np.minimum(pops, 1e16)
        walk_noise = pops * (1.0 + pops)
        neighbour_noise(matrix, inverse_diagonal, inverse_absorption, walk_noise, noise)
        better = noise < walk_noise
        self._by_neighbours = np.flatnonzero(better).astype(np.uint32)
        # A walk may come back to the node. Or the events at a neighbour change about half of that
        # neighbour's part.
        self._events.append((absorption * ~better, returns))
        per_neighbour = returns / np.maximum(np.diff(matrix.indptr), 1)
        self._events.append((0.5 * absorption * per_neighbour, 1.0))

    def least_stderr(self, count: int) -> Array:
        """Return each node's standard error from the events that a large q makes rare."""
        return np.max([unseen_error(*event, count) for event in self._events], axis=0)

    def sample(self, key: np.uint64, out: Array, executor: Executor) -> None:
        """Set `out` to the estimates from the key's forest."""
        system = self._system
        matrix = system.topology.matrix
        forest = sample_forest(self._walk, key, executor)
        from_visits(forest.pops, self._of_pops, system.absorption_prob, out)
        if system.topology.directed:
            add_from_roots(matrix, self._of_roots, forest.arrow, forest.tree, out)
        elif self._by_neighbours.size:
            of_nodes = system.inverse_diagonal, system.absorption_prob, forest.pops, forest.tree
            from_neighbours(matrix, self._by_neighbours, *of_nodes, forest.mass(system.q), out)


@inlined
def _weight(weights: Array, e: int) -> float:
    return weights[e] if weights.size else 1.0


@kernel
def sum_returns(matrix: Csr, inverse_diagonal: Array, returns: Array) -> None:
    """Set `returns` to Σ_j P_ij P_ji, the chance that a walk is back after two steps."""
    indptr, indices, weights = matrix
    for i in range(u64(returns.size)):
        total = 0.0
        for e in range(u64(indptr[i]), u64(indptr[i + _ONE])):
            weight = _weight(weights, e)
            total += (weight * inverse_diagonal[i]) * (weight * inverse_diagonal[indices[e]])
        returns[i] = total


@kernel
def neighbour_noise(
    matrix: Csr, inverse_diagonal: Array, inverse_absorption: Array, walk_noise: Array, out: Array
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
        out[i] = of_walks + 2.0 * _SMALL_TREE_NOISE * of_pairs * rarity


@kernel
def from_visits(pops: Array, gain: Array, base: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = base[i] + gain[i] * pops[i]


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
    # A tree's weight so far and its scale lie side by side, so that it costs one cache line.
    table = np.zeros((mass.size, 2))
    for t in range(mass.size):
        table[t, 1] = 2.0 / mass[t]
    for i in nodes:
        first, last = u64(indptr[i]), u64(indptr[i + _ONE])
        total = 0.0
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
