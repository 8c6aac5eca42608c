"""Unbiased estimates of the diagonal of K and of its trace.

With t = q + d, P = W / t and G = (Q + L)⁻¹, sampling one forest gives three estimates of K_ii.

From the walks. Wilson's algorithm draws t_i G_ii arrows at node i on average, so q_i / t_i times
the draws is unbiased. Its variance is below K_ii² however small q is.

From the trees. G_jk is the mean of [j and k share a tree] / (that tree's total q). For any v with
residual r = e_i - (Q + L) v, G_ii = 2 v_i - v'(Q + L) v + r'G r, and only the last term needs the
forest. Here v is one damped Jacobi step, so r lives on i and its neighbours. On a directed graph,
K_ii = q_i / t_i + Σ_j P_ij K_ji, and K_ji is the chance that j has root i.

Summed over the nodes, each small tree adds nearly the same amount, s = (P²)_ii, so their number is
most of the noise. The trace therefore takes the step undamped, subtracts the control variate
s q_i / (its tree's total q), whose mean is s K_ii, and divides by 1 - s.

From the neighbours. G_ii = 1 / t_i + Σ_jk P_ij P_ik G_jk, with G_jj from the walks and the other
entries from the trees. It suits nodes of low degree beside hubs, which hold most of the diagonal's
norm when q is small, and replaces the others there. Trees that hang from the graph are noisier
still, so the diagonal eliminates them exactly first.

The popped cycles are independent of the forest that is left, so a mixture beats both. Its shares
come from a rough model of the two variances, never from the samples, which would bias it.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._problem import csr
from ..._problem.system import System
from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.executor import Executor
from ..._runtime.jit import allocating_kernel, inlined, kernel
from ..._sampling.wilson import draw_arrows, pop_cycles, walk_of, weigh_trees
from ..._solve.inverse_entries import unseen_error

# The trees' estimate of K_ii would not repay its pass over the node's edges with a smaller share.
_LEAST_SHARE_OF_TREES = 0.3
# These scale the modelled variance from trees of one node, from trees of three nodes, and after the
# trace's control variate. They were fitted on paths, grids, random, citation and airport graphs,
# where a factor of three matters little.
_LONE_TREE_NOISE, _SMALL_TREE_NOISE, _NOISE_LEFT_BY_CONTROL = 0.25, 0.15, 0.2
# This keeps ratios finite where a chance of absorption is zero.
_TINY = 1e-200
_ONE = u64(1)


class Mixture:
    """The estimates, mixed for the least variance at each node or, if `summed`, in all."""

    def __init__(self, system: System, summed: bool) -> None:
        self._system = system
        self._walk = walk_of(system)
        # The rare events of each node, as their size and their chance.
        self._events: list[tuple[Array, Array | float]] = []
        absorption, topology = system.absorption_prob, system.topology
        # K_ii tends to this as q vanishes, and in a small component it is most of K_ii.
        floor = system.q / system.components.mass[topology.component]
        if topology.directed:
            likely = np.maximum(np.maximum(absorption, floor), _TINY)
            per_edge = (1.0 - absorption) / np.maximum(np.diff(topology.matrix.indptr), 1)
            share = likely / (likely + per_edge)
            self._base = absorption
            self._of_trees = share * system.inverse_diagonal
            # A walk may come back by a cycle of any length, and without one K_ii is exact.
            label = connected_components(csr.to_scipy(topology.matrix), connection="strong")[1]
            in_cycle = np.bincount(label)[label] > 1
            self._events.append(
                (share * per_edge * (absorption > 0), (1.0 - absorption) * in_cycle)
            )
        else:
            share = self._mix_undirected(floor, summed)
        self._of_pops = (1.0 - share) * absorption

    def least_stderr(self, count: int) -> Array:
        """Return each node's standard error from the events that a large q makes rare."""
        return np.max([unseen_error(*event, count) for event in self._events], axis=0)

    def _mix_undirected(self, floor: Array, summed: bool) -> Array:
        """Set each node's coefficients, and return the share that the trees' estimate has there."""
        system, absorption = self._system, self._system.absorption_prob
        inverse_absorption = 1.0 / np.maximum(absorption, _TINY)
        returns, lone_noise = np.empty((2, absorption.size))
        matrix = system.topology.matrix
        survey_neighbours(matrix, system.inverse_diagonal, inverse_absorption, returns, lone_noise)
        damping = 1.0 / (1.0 + returns)
        # The redraws are geometric, so a mean of m has variance m (1 + m). The trees' noise is
        # mostly from a neighbour j that is a tree of its own, which adds about P_ij P_ji / a_j with
        # chance a_j = q_j / t_j: hence Σ_j (P_ij P_ji)² / a_j. That has no bound where q_j = 0,
        # which is also where that estimate would be biased.
        pops = returns / np.maximum(1.0 - returns, 1e-16) + floor * (inverse_absorption - 1.0)
        pops = np.minimum(pops, 1e16)
        walk_noise = pops * (1.0 + pops)
        tree_noise = lone_noise + (returns**2) ** 2 * inverse_absorption
        tree_noise *= (damping**2) ** 2 * _LONE_TREE_NOISE
        if summed:
            # A lone node disturbs all its neighbours at once, about 1 / returns of them.
            walk_noise *= returns
            tree_noise *= _NOISE_LEFT_BY_CONTROL
        share = walk_noise / (walk_noise + tree_noise + _TINY)
        share *= share >= _LEAST_SHARE_OF_TREES
        if summed:
            better = np.zeros(share.size, bool)
            control = np.minimum(returns, 0.5)
            gain = share * absorption / (1.0 - control)
            self._base = absorption + control * gain
            own_weight = np.zeros_like(gain)
            control = control * system.diagonal**2
        else:
            noise = np.empty(share.size)
            of_nodes = system.inverse_diagonal, inverse_absorption, walk_noise
            neighbour_noise(matrix, *of_nodes, _SMALL_TREE_NOISE, noise)
            better = noise < walk_noise * (1.0 - share)
            share *= ~better
            self._base = absorption * (1.0 - share * (1.0 - damping) ** 2)
            gain = share * absorption * damping**2
            own_weight = returns * system.diagonal
            control = np.zeros_like(gain)
        terms = gain * system.inverse_diagonal, own_weight, control
        self._by_neighbours = np.flatnonzero(better).astype(np.uint32)
        self._nodes = np.flatnonzero(share).astype(np.uint32)
        self._of_trees = np.stack([term[self._nodes] for term in terms])
        # A walk may come back to the node. Or a neighbour joins another tree, which about halves
        # that neighbour's part of the trees' estimate.
        self._events.append(((1.0 - share) * absorption * ~better, returns))
        per_neighbour = returns / np.maximum(np.diff(matrix.indptr), 1)
        self._events.append((0.5 * absorption * per_neighbour, 1.0))
        return share

    def sample(self, key: np.uint64, out: Array, executor: Executor) -> None:
        system, matrix = self._system, self._system.topology.matrix
        arrow, pops, tree = (np.empty(out.size, np.uint32) for _ in range(3))
        draw_arrows(self._walk, key, arrow, pops)
        mass = np.empty(pop_cycles(self._walk, key, arrow, pops, tree.view(np.int32), executor))
        from_visits(pops, self._of_pops, self._base, out)
        if system.topology.directed:
            add_from_roots(matrix, self._of_trees, arrow, tree, out)
        elif self._nodes.size or self._by_neighbours.size:
            weigh_trees(tree, system.q, mass)
            add_from_trees(matrix, self._nodes, self._of_trees, tree, mass, out)
            of_nodes = system.inverse_diagonal, system.absorption_prob, pops, tree
            from_neighbours(matrix, self._by_neighbours, *of_nodes, mass, out)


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
        first, last = u64(indptr[i]), u64(indptr[i + _ONE])
        home = tree[i]
        gain, own, control = terms[0, k], terms[1, k], terms[2, k]
        table[home, 0] = own
        total = (own * own - control) * table[home, 1]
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
