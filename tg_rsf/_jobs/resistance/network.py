"""Find resistances: take off the bridges, and measure the network that is left.

That is solved exactly, read from forests, or projected, as `_solve/inverse_entries.py` chooses.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..._linalg.inverse import exact_resistances
from ..._linalg.setup import ConvergenceError
from ..._problem.system import System, build_system
from ..._problem.topology import EdgeList, Topology, from_edges
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.moments import Found, Moments, samples
from ..._sampling.wilson import WalksTooLongError
from ..._solve.inverse_entries import (
    Eliminations,
    EntryRoute,
    choose_entry_route,
    random_potentials,
)
from .edges import Resistors, find_edges, mark_bridges, undirected_edges
from .forests import ForestEstimator, heavy_nodes

# A q of this many times a node's degree stops every walk that reaches the node.
_SHORT_CIRCUIT = 1e17
_NO_NODES = np.empty(0, np.uint32)


class Network:
    """The graph of some `edges`, and the `links` between its rows: those edges, then any `pairs`.

    The arguments go by the user's ids. Nodes that no link touches are left out.
    """

    def __init__(
        self, edges: Resistors, q: Array, pairs: tuple[Array, Array] = (_NO_NODES, _NO_NODES)
    ) -> None:
        touched = np.zeros(q.size, bool)
        for ends in edges.first, edges.second, *pairs:
            touched[ends] = True
        place = np.cumsum(touched, dtype=np.uint32) - 1
        size = int(touched.sum())
        core = from_edges(
            EdgeList(place[edges.first], place[edges.second], edges.weights, size), False
        )[0]
        self.core = core
        self._q = q[touched][core.order]
        self._heavy = heavy_nodes(core)
        self.system = self._grounded(_SHORT_CIRCUIT)
        first = core.rank[place[np.append(edges.first, pairs[0])]]
        second = core.rank[place[np.append(edges.second, pairs[1])]]
        self.links = Resistors(first, second, np.pad(edges.weights, (0, pairs[0].size)))
        self.size = first.size
        paired = first[edges.weights.size :], second[edges.weights.size :]
        self.eliminations = Eliminations(core, paired if pairs[0].size else None)

    def _grounded(self, gain: float) -> System:
        """Give the heaviest node of each component without q one of `gain` times its degree."""
        core = self.core
        hubs = self._heavy.hubs[np.bincount(core.component, self._q) == 0]
        q = self._q.copy()
        q[hubs] = np.where(core.degree[hubs] > 0, gain * core.degree[hubs], 1.0)
        return build_system(core, core.to_user_order(q))

    def choose_route(self, count: int, executor: Executor) -> EntryRoute:
        """Choose the route. If it is the forests', `forests` is then ready to sample them."""
        component = self.core.component
        # The voltage between two components comes from forests that may be too rare to be seen.
        if (component[self.links.first] == component[self.links.second]).all():
            route = choose_entry_route(self.system, self.eliminations, count, executor)
            with suppress(WalksTooLongError):
                if route.method == "forests":
                    self.forests = ForestEstimator(self.system, self._q, self.links, self._heavy)
                return route
        return choose_entry_route(self.system, self.eliminations, count, executor, may_sample=False)

    def measure(self, route: EntryRoute, seed: int, count: int, executor: Executor) -> Found:
        """Return the resistances of the links."""
        first, second, _ = self.links
        if route.pattern:
            value = exact_resistances(self.core, route.pattern, self._q, (first, second), executor)
            return Found(value, np.zeros(self.size), 0)
        moments = Moments(self.size)
        if route.method == "projections":
            for potential in random_potentials(self._grounded(1.0), seed, count, executor):
                moments.add((potential.take(first) - potential.take(second)) ** 2)
            return Found(moments.mean, moments.stderr(), 0)
        for sample in samples(self.forests.sample, self.size, seed, count, executor):
            moments.add(sample)
        stderr = np.maximum(moments.stderr(), self.forests.least_stderr(count))
        return Found(moments.mean, stderr, count)


class Resistances:
    """The resistances between the `ends` of some columns. Those and `q` go by the user's ids."""

    def __init__(self, topology: Topology, q: Array, ends: tuple[Array, Array]) -> None:
        first, second = ends
        self._edges = edges = undirected_edges(topology)
        self._edge = find_edges(edges, ends, q.size)
        self._is_bridge = np.zeros(edges.weights.size, bool)
        if not q.any():
            self._is_bridge = mark_bridges(topology, edges)
        others = np.flatnonzero((self._edge < 0) & (first != second))
        component = topology.to_user_order(topology.component)
        here, there = component[first[others]], component[second[others]]
        floating = np.bincount(component, q) == 0
        apart = (here != there) & (floating[here] | floating[there])
        self._pairs, self._apart = others[~apart], others[apart]
        # A pair that is no edge may span a bridge, which must then stay.
        self._stays = ~self._is_bridge | (self._pairs.size > 0)
        pairs = first[self._pairs], second[self._pairs]
        self._network = Network(edges.select(self._stays), q, pairs)
        self.system = self._network.system
        self.eliminations = self._network.eliminations

    def choose_route(self, count: int, executor: Executor) -> EntryRoute:
        return self._network.choose_route(count, executor)

    def measure(self, route: EntryRoute, seed: int, count: int, executor: Executor) -> Found:
        """Return each column's resistance and standard error."""
        mean, error, num_forests = self._network.measure(route, seed, count, executor)
        num_edges = mean.size - self._pairs.size

        def by_column(of_links: Array, of_bridges: Array | float) -> Array:
            # A column that is no edge has the number -1, and so gets the spare zero at the end.
            of_edges = np.zeros(self._stays.size + 1)
            of_edges[:-1][self._stays] = of_links[:num_edges]
            of_edges[:-1][self._is_bridge] = of_bridges
            values = of_edges[self._edge]
            values[self._pairs] = of_links[num_edges:]
            return values

        value = by_column(mean, 1.0 / self._edges.weights[self._is_bridge])
        stderr = by_column(error, 0.0)
        value[self._apart] = np.inf
        return Found(value, stderr, num_forests)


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
