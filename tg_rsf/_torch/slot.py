"""Build a graph from its tensors, and keep it for as long as they stay the same."""

import secrets
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks.edges import Edges, check_edge_count, check_edge_values, check_symmetry
from .._problem.cache import GraphCache
from .._problem.topology import Topology, from_edges
from .._runtime.executor import Executor, run_job
from .fingerprint import fingerprint, identity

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


class _Seen(NamedTuple):
    """What told a graph's tensors from others. `edges` keeps alive those known by their address."""

    key: Hashable
    graph: GraphCache
    edges: Edges | None = None


class GraphSlot:
    """The place of one prepared graph: a `Graph`'s own, or the last that a layer was given.

    Only a slot with a `token` can be found by a compiled program.
    """

    def __init__(self, graph: GraphCache | None = None, has_token: bool = True) -> None:
        self.graph = graph
        self._by_values: _Seen | None = None
        self._by_address: _Seen | None = None
        self.token: Tensor | None = None
        if has_token:
            number = secrets.randbits(63)
            _SLOTS[number], self.token = self, torch.tensor(number, device="cpu")

    @staticmethod
    def find(token: Tensor | None) -> "GraphSlot | None":
        return None if token is None else _SLOTS.get(int(token))

    @property
    def topology(self) -> Topology | None:
        return self.graph.topology if self.graph else None

    def clear(self) -> None:
        self.graph = self._by_values = self._by_address = None

    def fill(self, edges: Edges, directed: bool | None) -> GraphCache:
        """Return the graph of `edges`, which is built anew only if they have changed."""
        tensors, seen = (edges.edge_index, edges.weight), self._by_address
        address = *map(identity, tensors), edges.num_nodes, directed
        if seen and seen.key == address:
            return seen.graph
        values, seen = (*map(fingerprint, tensors), edges.num_nodes, directed), self._by_values
        if seen is None or seen.key != values:
            # Let go of the old graph before the new one takes its memory.
            del seen
            self.clear()
            seen = self._by_values = _Seen(values, build_graph(edges, directed))
            self.graph = seen.graph
        self._by_address = None if edges.edge_index.is_cpu else _Seen(address, seen.graph, edges)
        return seen.graph
