"""Share out a job's `memory` between the graph and the work, or name one that is enough.

The work has first call on it. The graph is built in memory if there is room beside that, and
otherwise in scratch files, and so are the arrays that are derived from its edges.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import scipy.sparse
from torch import Tensor

from ..._checks.edges import as_edges, is_sparse_matrix
from ..._checks.options import is_sliced
from ..._graph import Graph, snapshot
from ..._problem.chunks import GRAPH_BYTES_PER_NODE
from ..._problem.system import FAINT_DEGREE, Strength, Teleport
from ..._problem.topology import Topology
from ..._runtime.files import scratch_array
from ..._runtime.memory import Budget
from ..._solve.footprint import may_need_factor, memory_with_factor
from ..._torch.chunks import build_from_chunks
from ..._torch.options import Options

# These are peaks in bytes, rounded up. An edge takes this much while a graph is built in memory.
_BUILT_PER_EDGE = 96
# The graph then holds a column and a weight for each entry.
_HELD_PER_ENTRY = 12
# For each weighted entry there is a copy in single precision, and two numbers of an alias table.
_DERIVED_PER_WEIGHT = 12
# A directed graph's transpose has a column for each entry, and weights in both precisions.
_TRANSPOSED_PER_ENTRY = 4
_TRANSPOSED_PER_WEIGHT = 12
# Faint weights are scaled up in a copy, from which all of the above may be derived anew.
_LIFTED_PER_ENTRY = 32
# Listing a sparse matrix's edges takes this much for each. torch sorts them too.
_LISTED_BY_SCIPY = 40
_LISTED_BY_TORCH = 96


class GivenGraph(NamedTuple):
    """The graph as the user passed it, which may not be built yet."""

    edge_index: Any
    edge_weight: Any
    num_nodes: int
    options: Options

    @property
    def directed(self) -> bool:
        is_built = isinstance(self.edge_index, Graph)
        return self.edge_index.directed if is_built else bool(self.options.directed)

    def edge_list(self) -> tuple[Any, Any]:
        """Return a `[2, E]` array and its weights, without reading one that is on disk."""
        ids = self.edge_index
        if is_sliced(ids) and len(ids.shape) == 2 and ids.shape[0] == 2 < ids.shape[1]:
            return ids, self.edge_weight
        return as_edges(ids, self.edge_weight, self.num_nodes)[:2]

    def in_memory(self) -> Topology:
        graph = snapshot(self.edge_index, self.edge_weight, self.num_nodes, self.options.directed)
        return graph._topology


def _count_stored(matrix: Any) -> int:
    """Return a sparse matrix's entries. torch counts them publicly only once they are sorted."""
    if scipy.sparse.issparse(matrix):
        return matrix.nnz
    return matrix._nnz() if isinstance(matrix, Tensor) else matrix.nnz()


def _bytes_to_list(matrix: Any) -> int:
    if scipy.sparse.issparse(matrix):
        return _LISTED_BY_SCIPY * _count_stored(matrix)
    return _LISTED_BY_TORCH * _count_stored(matrix) if is_sparse_matrix(matrix) else 0


def _bytes_to_build(graph: GivenGraph) -> int:
    """Return the least that the graph adds to a job's memory."""
    if isinstance(graph.edge_index, Graph):
        return 0
    return GRAPH_BYTES_PER_NODE * graph.num_nodes + _bytes_to_list(graph.edge_index)


def _derived_bytes(num_entries: int, num_weights: int, directed: bool, is_faint: bool) -> int:
    transposed = _TRANSPOSED_PER_ENTRY * num_entries + _TRANSPOSED_PER_WEIGHT * num_weights
    lifted = _LIFTED_PER_ENTRY * num_entries
    return _DERIVED_PER_WEIGHT * num_weights + directed * transposed + is_faint * lifted


def _derived_from(topology: Topology) -> int:
    _, indices, weights = topology.matrix
    is_faint = topology.least_weight <= FAINT_DEGREE
    return _derived_bytes(indices.size, weights.size, topology.directed, is_faint)


def bytes_with_factor(graph: GivenGraph) -> int:
    """Return what is enough for any system on this graph, wherever its arrays come to lie."""
    given = graph.edge_index
    if isinstance(given, Graph):
        entries = given._topology.num_entries
        held = _derived_from(given._topology)
    else:
        is_sparse = scipy.sparse.issparse(given) or is_sparse_matrix(given)
        edges = _count_stored(given) if is_sparse else graph.edge_list()[0].shape[1]
        entries = 2 * edges if graph.options.directed is False else edges
        held = _HELD_PER_ENTRY * entries + _derived_bytes(entries, entries, graph.directed, True)
    work = memory_with_factor(graph.num_nodes, entries, graph.directed)
    return _bytes_to_build(graph) + held + work


def _least_absorption_prob(graph: GivenGraph, strength: Strength) -> float:
    """Return a lower bound on the chance that a walk stops at a node, with no pass over edges."""
    if isinstance(strength, Teleport):
        return strength.probability
    if not isinstance(graph.edge_index, Graph):
        return 0.0
    q = strength if isinstance(strength, float) else strength.min(initial=float("inf"))
    return 1 / (1 + graph.edge_index._topology.degree.max(initial=0) / q) if q else 0.0


def require_least(
    graph: GivenGraph, strengths: list[Strength], least: int, budget: Budget, way_out: str
) -> None:
    """Refuse a budget that does not leave `least` for the work, and name one that surely does.

    Whether a system needs a factorisation shows only in its set-up, for which there is no room. So
    unless all walks are known to be short, the error names what a factorisation would take.
    """
    least += _bytes_to_build(graph)
    if least <= budget.left:
        return
    chances = (_least_absorption_prob(graph, strength) for strength in strengths)
    if not any(may_need_factor(chance, graph.directed) for chance in chances):
        raise budget.refusal(least, way_out)
    raise budget.refusal(
        max(least, bytes_with_factor(graph)),
        f"{way_out}. That has room for a factorisation, which long walks may need. If they do not, "
        f"{budget.taken + least:_} is enough",
    )


def topology_within(
    graph: GivenGraph, least: int, budget: Budget, folder: Path
) -> tuple[Topology, Budget]:
    """Return the topology, and the budget less all that it will hold, which leaves `least`."""
    spare = budget.left - least
    if isinstance(graph.edge_index, Graph):
        topology = graph.in_memory()
        held = 0
    else:
        ids, weights = graph.edge_list()
        if _bytes_to_build(graph) + _BUILT_PER_EDGE * ids.shape[1] <= spare:
            topology = graph._replace(edge_index=ids, edge_weight=weights).in_memory()
            held = topology.nbytes
        else:
            topology = build_from_chunks(
                [ids if weights is None else (ids, weights)],
                graph.num_nodes,
                graph.options.directed,
                folder,
                budget.less(_bytes_to_list(graph.edge_index)),
                graph.options.progress,
                names=("edge_index", "edge_weight"),
            )
            held = GRAPH_BYTES_PER_NODE * graph.num_nodes
    derived = _derived_from(topology)
    # Wide panels gain more from memory than these arrays, which are read in order.
    if 4 * derived <= spare - held:
        return topology, budget.less(held + derived)
    return replace(topology, empty=partial(scratch_array, folder)), budget.less(held)
