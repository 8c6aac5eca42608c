"""Unbiased estimates of the diagonal of K and of its trace.

With t = q + d, P = W / t and G = (Q + L)⁻¹, sampling one forest gives two estimates of K_ii.

From the walks. Wilson's algorithm draws t_i G_ii arrows at node i on average, so q_i / t_i times
the draws is unbiased. Its variance is below K_ii² however small q is.

From the trees. G_jk is the mean of [j and k share a tree] / (that tree's total q). For any v with
residual r = e_i - (Q + L) v, G_ii = 2 v_i - v'(Q + L) v + r'G r, and only the last term needs the
forest. Here v is one damped Jacobi step, so r lives on i and its neighbours. On a directed graph,
K_ii = q_i / t_i + Σ_j P_ij K_ji, and K_ji is the chance that j has root i.

Summed over the nodes, each small tree adds nearly the same amount, s = (P²)_ii, so their number is
most of the noise. The trace therefore takes the step undamped, subtracts s q_i / (its tree's total
q), whose mean is s K_ii, and divides by 1 - s.

The popped cycles are independent of the forest that is left, so a mixture beats both. Its shares
come from a rough model of the two variances, never from the samples, which would bias it.
"""

from collections.abc import Iterator

import numpy as np

from .._kernels import diagonal, trees, wilson
from .._kernels.arrays import Array
from .forests import derive_seed, pop_cycles, walk_of
from .moments import Moments
from .system import System
from .team import Team

# A smaller share would not repay the pass over the node's edges.
_LEAST_SHARE = 0.3
# Fitted on paths, grids, random, citation and airport graphs; a factor of three matters little.
_SPIKE_FACTOR, _LEFT_BY_REBATE = 0.25, 0.2
_TINY = 1e-200


class _Mixture:
    """The two estimates, mixed for the least variance at each node or, if `summed`, in all."""

    def __init__(self, system: System, summed: bool) -> None:
        self._system, self._walk = system, walk_of(system)
        stop, adjacency = system.stop, system.adjacency
        # What K_ii tends to as q vanishes, which is most of it in a small component.
        floor = system.q / system.component_q[adjacency.component]
        if adjacency.directed:
            likely = np.maximum(np.maximum(stop, floor), _TINY)
            share = likely / (likely + (1.0 - stop) / np.maximum(np.diff(adjacency.matrix[0]), 1))
            self._base, self._of_trees = stop, share * system.inverse_total
        else:
            share = self._mix_undirected(floor, summed)
        self._of_pops = (1.0 - share) * stop

    def _mix_undirected(self, floor: Array, summed: bool) -> Array:
        system, stop = self._system, self._system.stop
        inverse_stop = 1.0 / np.maximum(stop, _TINY)
        returns, spikes = np.empty((2, stop.size))
        matrix = system.adjacency.matrix
        diagonal.survey_neighbours(matrix, system.inverse_total, inverse_stop, returns, spikes)
        damping = 1.0 / (1.0 + returns)
        # The draws are geometric. The trees' noise is mostly from neighbours that stand alone, and
        # has no bound where one has q = 0, which is also where that estimate would be biased.
        pops = returns / np.maximum(1.0 - returns, 1e-16) + floor * (inverse_stop - 1.0)
        pops = np.minimum(pops, 1e16)
        walk_noise = pops * (1.0 + pops)
        tree_noise = (spikes + (returns**2) ** 2 * inverse_stop) * (damping**2) ** 2 * _SPIKE_FACTOR
        if summed:
            # A lone node disturbs all its neighbours at once, about 1 / returns of them.
            walk_noise *= returns
            tree_noise *= _LEFT_BY_REBATE
        share = walk_noise / (walk_noise + tree_noise + _TINY)
        share *= share >= _LEAST_SHARE
        if summed:
            rebate = np.minimum(returns, 0.5)
            gain = share * stop / (1.0 - rebate)
            self._base = stop + rebate * gain
            terms = gain * system.inverse_total, np.zeros_like(gain), rebate * system.total**2
        else:
            self._base = stop * (1.0 - share * (1.0 - damping) ** 2)
            gain = share * stop * damping**2
            terms = gain * system.inverse_total, returns * system.total, np.zeros_like(gain)
        self._nodes = np.flatnonzero(share).astype(np.uint32)
        self._of_trees = np.stack([term[self._nodes] for term in terms])
        return share

    def sample(self, key: np.uint64, out: Array, team: Team) -> None:
        system, matrix = self._system, self._system.adjacency.matrix
        arrow, pops, tree = (np.empty(out.size, np.uint32) for _ in range(3))
        wilson.draw_arrows(self._walk, key, arrow, pops)
        mass = np.empty(pop_cycles(self._walk, key, arrow, pops, tree.view(np.int32), team))
        diagonal.from_visits(pops, self._of_pops, self._base, out)
        if system.adjacency.directed:
            diagonal.add_from_roots(matrix, self._of_trees, arrow, tree, out)
        elif self._nodes.size:
            trees.weigh_trees(tree, system.q, mass)
            diagonal.add_from_trees(matrix, self._nodes, self._of_trees, tree, mass, out)


def _samples(system: System, summed: bool, seed: int, count: int, team: Team) -> Iterator[Array]:
    """Each forest's estimate, in order whatever the threads, and valid until the next."""
    mixture, size = _Mixture(system, summed), system.adjacency.num_nodes
    team = team.for_size(size)
    buffers = np.empty((min(team.size, count), size))

    def fill(index: int) -> None:
        mixture.sample(np.uint64(derive_seed(seed, index)), buffers[index % len(buffers)], team)
        team.progress.advance()

    for first in range(0, count, len(buffers)):
        indices = range(count)[first : first + len(buffers)]
        team.each(fill, indices)
        yield from buffers[: len(indices)]


def estimate_diagonal(system: System, seed: int, count: int, team: Team) -> tuple[Array, Array]:
    """The diagonal and its standard error, in the user's order."""
    moments, to_user_order = Moments(system.q.size), system.adjacency.to_user_order
    for sample in _samples(system, False, seed, count, team):
        moments.add(sample)
    return to_user_order(moments.mean), to_user_order(moments.stderr())


def estimate_trace(system: System, seed: int, count: int, team: Team) -> tuple[Array, Array]:
    """The trace and its standard error."""
    moments = Moments(1)
    for sample in _samples(system, True, seed, count, team):
        moments.add(sample.sum(keepdims=True))
    return moments.mean[0], moments.stderr()[0]
