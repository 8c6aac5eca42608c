"""Graphs that come as a matrix, dense or sparse, or from NetworkX."""

import sys
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch_geometric.typing import SparseTensor


def is_sparse_matrix(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return isinstance(value, SparseTensor) or scipy.sparse.issparse(value)


def is_dense_matrix(tensor: Tensor) -> bool:
    """Whether the tensor is an adjacency matrix, and not a list of edges.

    Two rows always count as sources and targets. So does a meta tensor, which stands in for an
    edge list on a Dask cluster.
    """
    is_square = tensor.dim() == 2 and tensor.size(0) != 2 and tensor.size(0) == tensor.size(1)
    return is_square and tensor.size(0) > 0 and not tensor.is_meta


def is_networkx(value: Any) -> bool:
    if isinstance(value, Tensor):
        return False
    # NetworkX is optional, but a caller who holds one of its graphs has imported it already.
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


@torch.compiler.disable
def from_networkx(graph: Any) -> scipy.sparse.coo_array:
    """Return its adjacency matrix, in the order of `graph.nodes` as in NetworkX and PyG."""
    nodes = list(graph)
    ids = range(len(nodes))
    if not nodes:
        return scipy.sparse.coo_array((0, 0))
    if nodes != list(ids) and set(nodes) == set(ids):
        row = next(k for k in ids if nodes[k] != k)
        raise ValueError(
            f"'edge_index' is a NetworkX graph that lists node {nodes[row]} in place {row}, so "
            "rows could follow either its ids or its order. For the ids, pass "
            "'networkx.to_scipy_sparse_array(graph, sorted(graph))', and for the order, "
            "'networkx.to_scipy_sparse_array(graph)'."
        )
    try:
        return sys.modules["networkx"].to_scipy_sparse_array(graph, dtype=np.float64, format="coo")
    except (TypeError, ValueError) as error:
        raise TypeError(
            "'edge_index' is a NetworkX graph with a 'weight' that is not a number. Convert the "
            "weights, or pass 'networkx.to_scipy_sparse_array(graph, weight=None)'."
        ) from error


def matrix_entries(matrix: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Return the edges, their weights, and the numbers of sources and of targets."""
    if isinstance(matrix, SparseTensor):
        matrix = matrix.to_torch_sparse_coo_tensor()
    shape = tuple(matrix.shape)
    if not isinstance(matrix, Tensor):
        listed = matrix.tocoo()
        if (listed.data < 0).any():
            # Entries at one place add up. NetworkX, for one, stores a loop as 1 + 1 - 1.
            listed = listed.tocsr().tocoo()
        return np.stack([listed.row, listed.col]), listed.data, shape
    if matrix.layout == torch.strided:
        # The rows are the sources, as in PyG's `to_dense_adj`.
        index = (matrix != 0).nonzero().T
        return index, matrix[index[0], index[1]], shape
    # A sparse tensor is read as PyG's `adj_t`, whose rows are the targets.
    entries = matrix.to_sparse_coo().coalesce()
    return entries.indices().flip(0), entries.values(), (shape[1], shape[0])


def refuse_weights_beside_matrix(edge_weight: Any, is_sparse: bool = True) -> None:
    if edge_weight is not None:
        raise ValueError(
            f"'edge_weight' is given beside a {'sparse' if is_sparse else 'dense'} matrix or "
            "a NetworkX graph, which has weights of its own. Put the weights in there."
        )
