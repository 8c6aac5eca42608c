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

from ..._problem.system import System
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.kernels import trees, wilson
from ..._sampling.wilson import pop_cycles, walk_of
from .kernels import diagonal

# Keeps ratios finite where a chance of absorption is zero.
_TINY = 1e-200


class Mixture:
    """The estimates, mixed for the least variance at each node or, if `summed`, in all."""

    def __init__(self, system: System, summed: bool) -> None:
        self._system, self._walk = system, walk_of(system)
        absorption, topology = system.absorption_prob, system.topology
        # K_ii tends to this as q vanishes, and in a small component it is most of K_ii.
        floor = system.q / system.components.mass[topology.component]
        if topology.directed:
            likely = np.maximum(np.maximum(absorption, floor), _TINY)
            per_edge = (1.0 - absorption) / np.maximum(np.diff(topology.matrix.indptr), 1)
            share = likely / (likely + per_edge)
            self._base, self._of_trees = absorption, share * system.inverse_diagonal
        else:
            share = self._mix_undirected(floor, summed)
        self._of_pops = (1.0 - share) * absorption

    def _mix_undirected(self, floor: Array, summed: bool) -> Array:
        """Set each node's coefficients, and return the share that the trees' estimate has there."""
        system, absorption = self._system, self._system.absorption_prob
        inverse_absorption = 1.0 / np.maximum(absorption, _TINY)
        returns, lone_noise = np.empty((2, absorption.size))
        matrix = system.topology.matrix
        diagonal.survey_neighbours(
            matrix, system.inverse_diagonal, inverse_absorption, returns, lone_noise
        )
        damping = 1.0 / (1.0 + returns)
        # The redraws are geometric, so a mean of m has variance m (1 + m). The trees' noise is
        # mostly from a neighbour j that is a tree of its own, which adds about P_ij P_ji / a_j with
        # chance a_j = q_j / t_j: hence Σ_j (P_ij P_ji)² / a_j. That has no bound where q_j = 0,
        # which is also where that estimate would be biased.
        pops = returns / np.maximum(1.0 - returns, 1e-16) + floor * (inverse_absorption - 1.0)
        pops = np.minimum(pops, 1e16)
        walk_noise = pops * (1.0 + pops)
        tree_noise = lone_noise + (returns**2) ** 2 * inverse_absorption
        tree_noise *= (damping**2) ** 2 * tuning.LONE_TREE_NOISE
        if summed:
            # A lone node disturbs all its neighbours at once, about 1 / returns of them.
            walk_noise *= returns
            tree_noise *= tuning.NOISE_LEFT_BY_CONTROL
        share = walk_noise / (walk_noise + tree_noise + _TINY)
        share *= share >= tuning.LEAST_SHARE_OF_TREES
        if summed:
            self._by_neighbours, control = np.empty(0, np.uint32), np.minimum(returns, 0.5)
            gain = share * absorption / (1.0 - control)
            self._base = absorption + control * gain
            own_weight, control = np.zeros_like(gain), control * system.diagonal**2
        else:
            noise = np.empty(share.size)
            of_nodes = system.inverse_diagonal, inverse_absorption, walk_noise
            diagonal.neighbour_noise(matrix, *of_nodes, tuning.SMALL_TREE_NOISE, noise)
            better = noise < walk_noise * (1.0 - share)
            self._by_neighbours = np.flatnonzero(better).astype(np.uint32)
            share *= ~better
            self._base = absorption * (1.0 - share * (1.0 - damping) ** 2)
            gain = share * absorption * damping**2
            own_weight, control = returns * system.diagonal, np.zeros_like(gain)
        terms = gain * system.inverse_diagonal, own_weight, control
        self._nodes = np.flatnonzero(share).astype(np.uint32)
        self._of_trees = np.stack([term[self._nodes] for term in terms])
        return share

    def sample(self, key: np.uint64, out: Array, executor: Executor) -> None:
        system, matrix = self._system, self._system.topology.matrix
        arrow, pops, tree = (np.empty(out.size, np.uint32) for _ in range(3))
        wilson.draw_arrows(self._walk, key, arrow, pops)
        mass = np.empty(pop_cycles(self._walk, key, arrow, pops, tree.view(np.int32), executor))
        diagonal.from_visits(pops, self._of_pops, self._base, out)
        if system.topology.directed:
            diagonal.add_from_roots(matrix, self._of_trees, arrow, tree, out)
        elif self._nodes.size or self._by_neighbours.size:
            trees.weigh_trees(tree, system.q, mass)
            diagonal.add_from_trees(matrix, self._nodes, self._of_trees, tree, mass, out)
            of_nodes = system.inverse_diagonal, system.absorption_prob, pops, tree
            diagonal.from_neighbours(matrix, self._by_neighbours, *of_nodes, mass, out)
