"""Build a graph from its tensors, and keep it for as long as they stay the same."""

import secrets
import weakref

import torch
from torch import Tensor

from .._checks.edges import Edges, check_edge_count, check_edge_values, check_symmetry
from .._problem.cache import GraphCache
from .._problem.topology import Topology, from_edges
from .._runtime.executor import Executor, run_job
from .fingerprint import LastBuilt

# A compiled program can pass only tensors, so it finds a slot here by the number in its token.
_SLOTS: "weakref.WeakValueDictionary[int, GraphSlot]" = weakref.WeakValueDictionary()


def build_graph(edges: Edges, directed: bool | None) -> GraphCache:
    """Check the values of the edges, and build their topology."""

    def build(_: Executor) -> GraphCache:
        source, target, weights, num_nodes, rtol = check_edge_values(edges)
        topology, asymmetry = from_edges(source, target, weights, num_nodes, bool(directed), rtol)
        if directed is None:
            check_symmetry(asymmetry)
        return GraphCache(topology)

    return run_job(build, check_edge_count(edges) + (edges.num_nodes or 0))


class GraphSlot:
    """The place of one prepared graph: a `Graph`'s own, or the last that a layer was given.

    Only a slot with a `token` can be found by a compiled program.
    """

    def __init__(self, graph: GraphCache | None = None, has_token: bool = True) -> None:
        self._last = LastBuilt(graph)
        self.token: Tensor | None = None
        if has_token:
            number = secrets.randbits(63)
            _SLOTS[number] = self
            self.token = torch.tensor(number, device="cpu")

    @staticmethod
    def find(token: Tensor | None) -> "GraphSlot | None":
        return None if token is None else _SLOTS.get(int(token))

    @property
    def graph(self) -> GraphCache | None:
        return self._last.value

    @property
    def topology(self) -> Topology | None:
        return self.graph.topology if self.graph else None

    def clear(self) -> None:
        self._last.clear()

    def fill(self, edges: Edges, directed: bool | None) -> GraphCache:
        """Return the graph of `edges`, which is built anew only if they have changed."""
        tensors = edges.edge_index, edges.weight
        rest = edges.num_nodes, directed
        return self._last.get(tensors, rest, lambda: build_graph(edges, directed))
