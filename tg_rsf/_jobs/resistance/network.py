"""Unbiased estimates of R(u, v) = (δ_u - δ_v)' (Q + L)⁻¹ (δ_u - δ_v), across every edge at once.

An edge is in a random forest with probability w_uv R(u, v). Counting is noisy, so each forest gives
the chance of u's arrow given all the other arrows instead. With c_u one over q_u plus u's weight
to the nodes that are not below it, that is w_uv c_u [v is not below u], and so

    R(u, v) = mean of c_u [v is not below u] + c_v [u is not below v].

If a path of much stronger edges joins u and v, much of that mean comes from forests too rare to be
seen. But the mean of the flows from u to v through the forests is the electrical current, so the
voltage is also a sum along any fixed path. Its edge (a, b) adds

    c_a [b is not below a] ([u is below a] - [v is below a]),

less the same with a and b swapped. Weak edges, and pairs that are no edge, take such a detour.

A component with q = 0 is grounded at one node, through which no current then flows. Its trees
do not depend on that node, but the edges at the root are the noisiest, so each tree is rooted anew
at one of the heaviest nodes.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from ..._linalg.conditioning import ConvergenceError
from ..._linalg.selected import exact_resistances
from ..._problem.system import System, build_system
from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.kernels import wilson
from ..._sampling.moments import Found, Moments
from ..._sampling.samples import samples
from ..._sampling.wilson import WalksTooLongError, pop_cycles, walk_of
from ..._solve.inverse_entries import EntryRoute, choose_entry_route, random_potentials
from .bridges import Bridges
from .detours import find_detours
from .kernels import resistance as kernels
from .series import SeriesReduction, undirected_edges

# A q of this many times a node's degree stops every walk that reaches the node.
_SHORT_CIRCUIT = 1e17
_NO_NODES = np.empty(0, np.uint32)


class HeavyNodes(NamedTuple):
    """Each component's nodes of high degree, heaviest first, and where and how long its list is."""

    nodes: Array
    starts: Array
    sizes: Array


def _heavy_nodes(topology: Topology) -> HeavyNodes:
    component, degree = topology.component, topology.degree
    heaviest = np.zeros(topology.num_components)
    np.maximum.at(heaviest, component, degree)
    nodes = np.flatnonzero(2 * degree >= heaviest[component])
    nodes = nodes[np.lexsort((-degree[nodes], component[nodes]))].astype(np.uint32)
    sizes = np.bincount(component[nodes])
    return HeavyNodes(nodes, sizes.cumsum() - sizes, sizes)


class Network:
    """A reduced graph, and the pairs of its rows to measure: its edges, then some other `pairs`."""

    def __init__(
        self,
        reduction: SeriesReduction,
        q: Array,
        pairs: tuple[Array, Array] = (_NO_NODES, _NO_NODES),
    ) -> None:
        self.core = core = reduction.core
        self.q = q[reduction.nodes][core.order]
        self.floating = np.bincount(core.component, self.q) == 0
        nodes, starts, sizes = _heavy_nodes(core)
        self.hubs = nodes[starts]
        self.roots = HeavyNodes(nodes, starts[self.floating], sizes[self.floating])
        self.system = self._grounded(_SHORT_CIRCUIT)
        first, second = map(reduction.rows_of, pairs)
        self._pairs = (first, second) if first.size else None
        self.first, self.second = (
            np.append(reduction.first, first),
            np.append(reduction.second, second),
        )
        self.weights = np.append(reduction.weights, np.zeros(first.size))
        self.size = self.weights.size

    def _grounded(self, gain: float) -> System:
        """Give the heaviest node of each floating component a q of `gain` times its degree."""
        q, hubs = self.q.copy(), self.hubs[self.floating]
        q[hubs] = np.where(self.core.degree[hubs] > 0, gain * self.core.degree[hubs], 1.0)
        return build_system(self.core, self.core.to_user_order(q))

    def choose_route(self, count: int, executor: Executor) -> EntryRoute:
        """Choose the route. If it is the forests', `forests` is then ready to sample them."""
        # The voltage between two components comes from forests that may be too rare to be seen.
        if (self.core.component[self.first] == self.core.component[self.second]).all():
            route = choose_entry_route(self.system, count, executor, self._pairs)
            with suppress(WalksTooLongError):
                if route.method == "forests":
                    self.forests = ForestEstimator(self)
                return route
        return choose_entry_route(self.system, count, executor, self._pairs, may_sample=False)

    def measure(self, route: EntryRoute, seed: int, count: int, executor: Executor) -> Found:
        """Return the resistances of the edges and the pairs."""
        moments, ends = Moments(self.size), (self.first, self.second)
        if route.pattern:
            value = exact_resistances(self.core, route.pattern, self.q, ends, executor)
            return Found(value, np.zeros(self.size), 0)
        if route.method == "projections":
            for potential in random_potentials(self._grounded(1.0), seed, count, executor):
                moments.add((potential.take(self.first) - potential.take(self.second)) ** 2)
            return Found(moments.mean, moments.stderr(), 0)
        for sample in samples(self.forests.sample, self.size, seed, count, executor):
            moments.add(sample)
        return Found(moments.mean, moments.stderr(), count)


@contextmanager
def advising(q: Array) -> Iterator[None]:
    """Word the errors of the sampler and the solver for the arguments that resistances have."""
    try:
        yield
    except (WalksTooLongError, ConvergenceError):
        way_out = "Pass q=0 or a larger 'q', or clamp" if q.any() else "Clamp"
        raise ValueError(
            "'edge_weight' spans too many decades for a graph this large: random walks would take "
            f"too long, and a solve would lose all digits. {way_out} the weights to within ten "
            "decades, or remove the lightest edges."
        ) from None


class ForestEstimator:
    """Samples a network's forests, and reads an estimate of its resistances from each."""

    def __init__(self, network: Network) -> None:
        self._q, self._roots, self._system = network.q, network.roots, network.system
        self._first, self._second, self._weights = network.first, network.second, network.weights
        ends = self._first, self._second
        self._detours = find_detours(*ends, self._weights, self._system.q, network.hubs)
        if self._detours:
            self._share_out(network.floating)

    def _share_out(self, floating: Array) -> None:
        """Choose the edges that make up for the detours, so that Foster's sum holds in each forest.

        A weak edge's direct estimate less its detour's has mean zero. That goes to the edges
        that are neither weak nor bridges, in proportion to a lower bound on their resistance.
        """
        assert self._detours
        topology, ends = self._system.topology, (self._first, self._second)
        self._component = component = topology.component[self._first].astype(np.intp)
        takes = self._detours.in_cycle & floating[component]
        bound = np.zeros(takes.size)
        np.divide(1.0, np.minimum(*(topology.degree[end] for end in ends)), bound, where=takes)
        total = np.bincount(component, self._weights * bound)[component]
        self._shares = np.divide(bound, total, bound, where=takes)

    def arrows(self, key: np.uint64, executor: Executor) -> Array:
        """Sample the key's forest, and return each node's parent in it."""
        arrow, pops, label = (np.empty(self._system.q.size, np.uint32) for _ in range(3))
        wilson.draw_arrows(walk := walk_of(self._system), key, arrow, pops)
        pop_cycles(walk, key, arrow, pops, label.view(np.int32), executor)
        kernels.move_roots(*self._roots, ~key, arrow)
        return arrow

    def in_forest(self, arrow: Array) -> Array:
        return (arrow.take(self._first) == self._second) | (arrow.take(self._second) == self._first)

    def estimate(self, arrow: Array, out: Array) -> None:
        """Set `out` to one forest's estimate for each edge and pair."""
        span, inverse = np.empty((arrow.size + 1, 2), np.uint32), np.empty(arrow.size + 1)
        kernels.number_in_preorder(arrow, span)
        kernels.weigh_exits(self._system.topology.matrix, self._q, span, inverse)
        kernels.across_edges(self._first, self._second, span, inverse, out)
        if self._detours:
            weak, parent, depth, _ = self._detours
            found, ends = np.empty(weak.size), (self._first[weak], self._second[weak])
            kernels.along_detours(*ends, parent, depth, span, inverse, found)
            lost = np.zeros(self._system.topology.num_components)
            np.add.at(lost, self._component[weak], self._weights[weak] * (out[weak] - found))
            kernels.add_shares(self._component, self._shares, lost, out)
            out[weak] = found

    def sample(self, key: np.uint64, out: Array, executor: Executor) -> None:
        self.estimate(self.arrows(key, executor), out)


def estimate_resistances(
    topology: Topology,
    q: Array,
    pairs: tuple[Array, Array],
    seed: int,
    count: int,
    executor: Executor,
) -> Found:
    """Return each pair's resistance and standard error. `q` and `pairs` go by the user's ids."""
    (first, second), edges, pinned = pairs, undirected_edges(topology), q > 0
    bridges = None if pinned.any() else Bridges(topology)
    reduction = SeriesReduction(bridges.remove_from(edges) if bridges else edges, pinned)
    edge = reduction.find(first, second)
    bridge = bridges.between(first, second) if bridges else np.zeros(first.size)
    # Pairs that are no edges may span a bridge or even join two components.
    others = np.flatnonzero((edge < 0) & (bridge == 0) & (first != second))
    apart = np.zeros(others.size, bool)
    if others.size:
        component = topology.to_user_order(topology.component)
        here, there = component[first[others]], component[second[others]]
        floating = np.bincount(component, q) == 0
        apart = (here != there) & (floating[here] | floating[there])
        pinned[first[others]] = pinned[second[others]] = True
        reduction = SeriesReduction(edges, pinned)
        edge = reduction.find(first, second)
    measured = others[~apart]
    network = Network(reduction, q, (first[measured], second[measured]))
    with advising(q):
        route = network.choose_route(count, executor)
        mean, error, num_forests = network.measure(route, seed, count, executor)
    cut = reduction.weights.size
    of_edges = reduction.extend_resistances(mean[:cut], error[:cut])
    value, stderr = (np.append(part, 0.0)[edge] for part in of_edges)
    value[measured], stderr[measured] = mean[cut:], error[cut:]
    value[others[apart]] = np.inf
    np.divide(1.0, bridge, out=value, where=bridge > 0)
    return Found(value, stderr, num_forests)
