"""Find or build the graph of a job, in memory if there is room and otherwise in scratch files."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import scipy.sparse
from torch import Tensor

from ..._checks.edges import as_edges
from ..._checks.files import is_sliced
from ..._checks.matrices import is_sparse_matrix
from ..._graph import Graph, snapshot
from ..._problem.system import FAINT_DEGREE
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.files import scratch_array
from ..._runtime.memory import Budget
from ..._torch.chunks import build_from_chunks
from ..._torch.options import Options

# For each weighted entry there is a copy in single precision, and two numbers of an alias table.
_DERIVED_PER_WEIGHT = 12
# A directed graph's transpose has a column for each entry, and weights in both precisions.
_TRANSPOSED_PER_ENTRY, _TRANSPOSED_PER_WEIGHT = 4, 12
# Faint weights are scaled up in a copy, from which all of the above may be derived anew.
_LIFTED_PER_ENTRY = 32
# Listing a sparse matrix's edges takes this much for each. torch sorts them too.
_LISTED_BY_SCIPY, _LISTED_BY_TORCH = 40, 96


def bytes_to_build(edge_index: Any, num_nodes: int) -> int:
    """Return the least that the graph adds to a job's memory."""
    if isinstance(edge_index, Graph):
        return 0
    return tuning.GRAPH_BYTES_PER_NODE * num_nodes + _bytes_to_list(edge_index)


def topology_within(
    edge_index: Any,
    edge_weight: Any,
    num_nodes: int,
    options: Options,
    budget: Budget,
    least: int,
    folder: Path,
) -> tuple[Topology, Budget]:
    """Return the topology, and the budget less all that it will hold, which leaves `least`."""
    spare = budget.left - least
    if isinstance(edge_index, Graph):
        topology, own = snapshot(edge_index, edge_weight, num_nodes, options.directed)._topology, 0
    else:
        listed = _bytes_to_list(edge_index)
        if not (is_sliced(edge_index) and _is_edge_list(edge_index)):
            edge_index, edge_weight, _ = as_edges(edge_index, edge_weight, num_nodes)
        size = listed + tuning.BUILD_BYTES_PER_EDGE * edge_index.shape[1]
        if size + tuning.GRAPH_BYTES_PER_NODE * num_nodes <= spare:
            topology = snapshot(edge_index, edge_weight, num_nodes, options.directed)._topology
            own = topology.nbytes
        else:
            chunks = [edge_index if edge_weight is None else (edge_index, edge_weight)]
            settings = options.directed, folder, budget.less(listed), options.progress
            topology = build_from_chunks(
                chunks, num_nodes, *settings, ("edge_index", "edge_weight")
            )
            own = tuning.GRAPH_BYTES_PER_NODE * num_nodes
    _, indices, weights = topology.matrix
    derived = _DERIVED_PER_WEIGHT * weights.size + topology.directed * (
        _TRANSPOSED_PER_ENTRY * indices.size + _TRANSPOSED_PER_WEIGHT * weights.size
    )
    if topology.least_weight <= FAINT_DEGREE:
        derived += _LIFTED_PER_ENTRY * indices.size
    # Wide panels gain more from memory than these arrays, which are read in order.
    if 4 * derived <= spare - own:
        return topology, budget.less(own + derived)
    return replace(topology, empty=partial(scratch_array, folder)), budget.less(own)


def _bytes_to_list(matrix: Any) -> int:
    if scipy.sparse.issparse(matrix):
        return _LISTED_BY_SCIPY * matrix.nnz
    if not is_sparse_matrix(matrix):
        return 0
    return _LISTED_BY_TORCH * (matrix._nnz() if isinstance(matrix, Tensor) else matrix.nnz())


def _is_edge_list(array: Any) -> bool:
    return len(array.shape) == 2 and array.shape[0] == 2 < array.shape[1]
