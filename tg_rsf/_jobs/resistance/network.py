"""Find resistances: take off what has a closed form, and measure the network that is left.

Bridges, and edges in series and in parallel, go first. The rest is solved exactly, read from
forests, or projected, as `_solve/inverse_entries.py` chooses.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..._linalg.inverse import exact_resistances
from ..._linalg.setup import ConvergenceError
from ..._problem.system import System, build_system
from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.moments import Found, Moments, samples
from ..._sampling.wilson import WalksTooLongError
from ..._solve.inverse_entries import EntryRoute, choose_entry_route, random_potentials
from .bridges import Bridges
from .forests import ForestEstimator, heavy_nodes
from .series import Resistors, SeriesReduction, undirected_edges

# A q of this many times a node's degree stops every walk that reaches the node.
_SHORT_CIRCUIT = 1e17
_NO_NODES = np.empty(0, np.uint32)


class Network:
    """A reduced graph, and the `links` between its rows to measure: its edges, then any `pairs`."""

    def __init__(
        self,
        reduction: SeriesReduction,
        q: Array,
        pairs: tuple[Array, Array] = (_NO_NODES, _NO_NODES),
    ) -> None:
        self.core = core = reduction.core
        self._q = q[reduction.nodes][core.order]
        self._heavy = heavy_nodes(core)
        self.system = self._grounded(_SHORT_CIRCUIT)
        first, second = map(reduction.rows_of, pairs)
        self.pairs = (first, second) if first.size else None
        self.links = Resistors(
            np.append(reduction.first, first),
            np.append(reduction.second, second),
            np.append(reduction.weights, np.zeros(first.size)),
        )
        self.size = self.links.weights.size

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
            route = choose_entry_route(self.system, count, executor, self.pairs)
            with suppress(WalksTooLongError):
                if route.method == "forests":
                    self.forests = ForestEstimator(self.system, self._q, self.links, self._heavy)
                return route
        return choose_entry_route(self.system, count, executor, self.pairs, may_sample=False)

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
        edges = undirected_edges(topology)
        pinned = q > 0
        bridges = None if pinned.any() else Bridges(topology)
        self._bridge = bridges.between(first, second) if bridges else np.zeros(first.size)
        reduction = SeriesReduction(bridges.remove_from(edges) if bridges else edges, pinned)
        self._edge = reduction.find(first, second)
        # Pairs that are no edges may span a bridge or even join two components.
        others = np.flatnonzero((self._edge < 0) & (self._bridge == 0) & (first != second))
        apart = np.zeros(others.size, bool)
        if others.size:
            component = topology.to_user_order(topology.component)
            here, there = component[first[others]], component[second[others]]
            floating = np.bincount(component, q) == 0
            apart = (here != there) & (floating[here] | floating[there])
            pinned[first[others]] = pinned[second[others]] = True
            reduction = SeriesReduction(edges, pinned)
            self._edge = reduction.find(first, second)
        self._reduction = reduction
        self._measured, self._apart = others[~apart], others[apart]
        self._network = Network(reduction, q, (first[self._measured], second[self._measured]))
        self.system, self.pairs = self._network.system, self._network.pairs

    def choose_route(self, count: int, executor: Executor) -> EntryRoute:
        return self._network.choose_route(count, executor)

    def measure(self, route: EntryRoute, seed: int, count: int, executor: Executor) -> Found:
        """Return each column's resistance and standard error."""
        mean, error, num_forests = self._network.measure(route, seed, count, executor)
        cut = self._reduction.weights.size
        of_edges = self._reduction.extend_resistances(mean[:cut], error[:cut])
        value, stderr = (np.append(part, 0.0)[self._edge] for part in of_edges)
        value[self._measured], stderr[self._measured] = mean[cut:], error[cut:]
        value[self._apart] = np.inf
        np.divide(1.0, self._bridge, out=value, where=self._bridge > 0)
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
