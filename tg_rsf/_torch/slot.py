"""Build a graph and its operators from checked input, and keep them between calls."""

import secrets
import weakref
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._checks.edges import Edges, check_edge_count, check_edge_values, check_symmetry
from .._checks.options import Options, check_estimator
from .._checks.strength import check_solvable, check_solver_range, warn_if_skewed
from .._linalg.setup import Setup
from .._problem.system import Strength, System, build_system, lift_faint_weights
from .._problem.topology import Topology, from_edges
from .._runtime.executor import Executor
from .._solve.prepared import PreparedOperator
from .fingerprint import fingerprint, identity

_MOST_OPERATORS = 3
_NAMED: "weakref.WeakValueDictionary[int, GraphCache]" = weakref.WeakValueDictionary()


def build_topology(edges: Edges, directed: bool | None) -> Topology:
    def build() -> Topology:
        source, target, weights, num_nodes, rtol = check_edge_values(edges)
        topology, asymmetry = from_edges(source, target, weights, num_nodes, bool(directed), rtol)
        if directed is None:
            check_symmetry(asymmetry)
        return topology

    return Executor().run(build, check_edge_count(edges) + (edges.num_nodes or 0))


def checked_system(topology: Topology, strength: Strength) -> System:
    topology, power = lift_faint_weights(topology, strength)
    check_solvable(topology, strength)
    system = build_system(topology, strength)
    return replace(system, weight_power=power) if power else system


def _same(a: Strength, b: Strength) -> bool:
    if isinstance(a, np.ndarray):
        return isinstance(b, np.ndarray) and np.array_equal(a, b)
    return not isinstance(b, np.ndarray) and a == b


class GraphCache:
    """A topology, and the operators of its last three strengths and options.

    A compiled program can pass only tensors, so it finds a `named` cache by its token.
    """

    def __init__(self, topology: Topology | None = None, named: bool = True) -> None:
        self.topology, self.kept_nodes = topology, 0
        # Newest first. It is replaced and never changed, so threads need no lock.
        self._operators: list[tuple[Topology, Strength, PreparedOperator]] = []
        self._built: tuple[Hashable, Topology] | None = None
        self._last_seen: tuple[Hashable, Edges, Topology] | None = None
        self.token: Tensor | None = None
        if named:
            number = secrets.randbits(63)
            _NAMED[number], self.token = self, torch.tensor(number, device="cpu")

    @staticmethod
    def find(token: Tensor | None) -> "GraphCache | None":
        return None if token is None else _NAMED.get(int(token))

    def clear(self) -> None:
        self.topology, self._built, self._last_seen, self._operators = None, None, None, []

    def fill(self, edges: Edges | None, directed: bool | None) -> Topology:
        """The topology, which is built from `edges` whenever they have changed."""
        if edges is None:
            if self.topology is None:
                raise RuntimeError(
                    "'edge_index' was a Graph when this program was traced, and that Graph is "
                    "gone. Export with tensors for 'edge_index' and 'edge_weight' instead."
                )
            return self.topology
        seen, last = (*map(identity, edges[:2]), edges.num_nodes, directed), self._last_seen
        if last is not None and last[0] == seen:
            return last[2]
        key = *map(fingerprint, edges[:2]), edges.num_nodes, directed
        built = self._built
        if built is None or built[0] != key:
            del built, last
            self.clear()
            built = key, build_topology(edges, directed)
            self._built, self.topology = built, built[1]
        self._last_seen = None if edges.edge_index.is_cpu else (seen, edges, built[1])
        return built[1]

    def prepare(self, topology: Topology, strength: Strength, options: Options) -> PreparedOperator:
        """The operator on what `fill` gave. Those of one strength share their set-up."""
        check_estimator(options, topology.directed)
        kept, methods = self._operators, (options.estimator, options.solver)
        alike = [op for t, s, op in kept if t is topology and _same(s, strength)]
        found = next((op for op in alike if (op.estimator, op.solver) == methods), None)
        if found is None:
            setup = alike[0].setup if alike else _set_up(topology, strength)
            if options.solver:
                check_solver_range(setup.system, strength)
            elif not topology.directed:
                warn_if_skewed(setup.system, strength)
            found = PreparedOperator(setup, *methods, self.kept_nodes)
        others = [entry for entry in kept if entry[2] is not found]
        self._operators = [(topology, strength, found), *others[: _MOST_OPERATORS - 1]]
        return found


def _set_up(topology: Topology, strength: Strength) -> Setup:
    return Executor().run(lambda: Setup(checked_system(topology, strength)), topology.size)
