"""Check a graph in any form that users bring: an edge list, a matrix or a NetworkX graph.

`as_edges` brings them all to one form and reads only shapes, so a compiler can trace it.
`check_edge_values` reads the ids and the weights, once, when the graph is built.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.typing import SparseTensor

from .._problem.csr import NO_WEIGHTS, Asymmetry
from .._problem.topology import EdgeList
from .._runtime.arrays import Array
from .._runtime.caller import parameter_after
from .._runtime.executor import SERIAL, Executor, cut_evenly
from .._runtime.memory import require_memory
from .limits import MAX_EDGES, MAX_MAGNITUDE, MAX_NODES
from .options import check_integer
from .tensors import as_tensor, first_bad, to_array

_BYTES_PER_NODE = 128
_RENUMBER = (
    "Number the nodes from 0, as 'unique(edge_index, return_inverse=True)' does in torch and NumPy."
)
_WAYS_TO_READ = (
    "What to pass depends on the graph. "
    "(1) Undirected, with each edge stored once: directed=False makes every edge hold both ways. "
    "(2) Directed, or a sampled subgraph as from NeighborLoader: directed=True follows the edges "
    "from source to target, as PyG does. "
    "(3) Between two types of node that each count from 0, such as users and items: first add the "
    "number of users to the items' ids, or call 'data.to_homogeneous()', or the ids would merge. "
    "(4) A matrix whose rows list each node's neighbours, as from kneighbors_graph: pass its "
    "transpose with directed=True, so that each node hears from its neighbours."
)
_WAYS_TO_READ_BY_ID = (
    "Pass directed=False to make every edge hold both ways, or directed=True to follow the edges "
    "from source to target. If two types of node, such as users and items, have ids in common, "
    "first give each type a prefix, or those nodes would merge."
)


class Edges(NamedTuple):
    """A [2, E] tensor, weights of shape [E] if any, and the number of nodes if it is known."""

    edge_index: Tensor
    weight: Tensor | None
    num_nodes: int | None


def as_edges(edge_index: Any, edge_weight: Any, num_nodes: int | None) -> Edges:
    """Bring any accepted form to one, and check its shapes. Gradients still reach the weights."""
    refuse_number_as_weights(edge_weight)
    refuse_two_tuples(edge_index, "edge_index")
    if isinstance(edge_index, EdgeIndex) and num_nodes is None:
        num_nodes = _size_of(edge_index)
    elif is_networkx(edge_index):
        refuse_unordered_nodes(edge_index)
        edge_index = networkx_matrix(edge_index)
    learns = isinstance(edge_weight, Tensor) and edge_weight.requires_grad
    is_sparse = is_sparse_matrix(edge_index)
    index = edge_index if is_sparse else as_tensor(edge_index, "edge_index", watched=learns)
    if is_sparse or is_dense_matrix(index):
        refuse_weights_beside_matrix(edge_weight, is_sparse)
        index, edge_weight, num_nodes = _edges_of_matrix(index, num_nodes)
    elif index.dim() != 2 or index.size(0) != 2:
        if index.numel():
            raise _shape_error(edge_index, index.shape)
        index = index.reshape(2, 0)
    elif (index.is_floating_point() or index.dtype == torch.bool) and index.size(1) == 2:
        raise ValueError(
            f"'edge_index' is a 2 x 2 array of {index.dtype}, which could be two edges or the "
            "adjacency matrix of two nodes. Pass edges as integers, and a matrix as a sparse one, "
            "as from 'scipy.sparse.coo_array(matrix)'."
        )
    weight = None if edge_weight is None else _as_weights(edge_weight, index.size(1))
    return Edges(index, weight, num_nodes)


def _edges_of_matrix(matrix: Any, num_nodes: int | None) -> tuple[Tensor, Any, int]:
    shape = list(matrix.shape if hasattr(matrix, "shape") else matrix.sizes())
    if shape[:1] != shape[1:2]:
        raise ValueError(f"'edge_index' is a sparse matrix of shape {shape}. Pass a square one.")
    entries, weight, (size, _) = matrix_entries(matrix)
    if num_nodes is not None and size != num_nodes:
        raise ValueError(
            f"'edge_index' is a {size} x {size} matrix, but there are {num_nodes} nodes. "
            "Give the matrix a row and a column for each node."
        )
    return as_tensor(entries, "edge_index"), weight, size


def refuse_two_tuples(value: Any, name: str) -> None:
    """Refuse `[(a, b), (c, d)]`. With any other count, the shape tells rows from pairs."""
    if not isinstance(value, (list, tuple)) or len(value) != 2:
        return
    if all(isinstance(item, tuple) and len(item) == 2 for item in value):
        (a, b), (c, d) = value
        raise ValueError(
            f"'{name}' is two tuples of two, which could be two pairs of nodes, or the sources and "
            f"the targets. Pass two lists: [[{a}, {c}], [{b}, {d}]] means {a} -> {b} and "
            f"{c} -> {d}."
        )


def transposed(value: Any, name: str) -> str:
    """Return the code that transposes what the user passed."""
    return f"'{name}.T'" if hasattr(value, "T") else f"'numpy.transpose({name})'"


def refuse_number_as_weights(edge_weight: Any) -> None:
    """Refuse a number in the place of the weights, which was meant for the next argument."""
    if isinstance(edge_weight, (int, float, np.number)):
        meant = parameter_after("edge_weight")
        by_name = f" Other arguments go by name, as in {meant}={edge_weight}." if meant else ""
        raise ValueError(
            f"'edge_weight' is the single number {edge_weight}, not one number for each edge. "
            f"Pass a tensor of weights, or leave it out.{by_name}"
        )


def _size_of(edge_index: EdgeIndex) -> int | None:
    """Return the number of nodes, if the `EdgeIndex` states it for its sources or its targets."""
    sizes = [size for size in edge_index.sparse_size() if size is not None]
    if len(sizes) == 1 and edge_index.numel():
        # That size bounds one row of the ids only.
        sizes.append(int(edge_index.as_tensor().max()) + 1)
    return max(sizes, default=None)


def _shape_error(given: Any, shape: torch.Size) -> ValueError:
    way_out = "Pass a row of sources and a row of targets."
    if len(shape) == 2 and shape[1] == 2:
        way_out = f"Transpose it with {transposed(given, 'edge_index')}."
    elif len(shape) == 3 and shape[1] == shape[2]:
        way_out = "For a batch of adjacency matrices, pass the result of PyG's 'dense_to_sparse'."
    return ValueError(f"'edge_index' has shape {list(shape)}, not [2, E]. {way_out}")


def _as_weights(edge_weight: Any, num_edges: int) -> Tensor:
    weight = as_tensor(edge_weight, "edge_weight")
    if weight.dim() == 2 and weight.size(1) == 1:
        weight = weight.squeeze(1)
    if weight.dim() != 1:
        raise ValueError(
            f"'edge_weight' has shape {list(weight.shape)}, not one number for each edge. "
            "Pick one column, as in 'edge_attr[:, 0]', or combine them."
        )
    if weight.size(0) != num_edges:
        raise ValueError(
            f"'edge_weight' has {weight.size(0)} entries, but 'edge_index' has {num_edges} edges. "
            "Pass one weight for each edge."
        )
    return weight


def check_num_nodes(num_nodes: Any) -> int | None:
    return None if num_nodes is None else check_integer(num_nodes, "num_nodes", 0, MAX_NODES)


def _extremes(ids: Array, executor: Executor) -> tuple[int, int]:
    if not ids.size:
        return 0, -1
    if executor.size > 1 and len(ranges := cut_evenly(ids.shape[-1], 0, executor.size)) > 1:
        found = executor.over(lambda start, stop: _extremes(ids[..., start:stop], SERIAL), ranges)
        return min(least for least, _ in found), max(most for _, most in found)
    if ids.flags.carray:
        # On a small graph this is several times faster. It would copy any other array.
        return int(ids.item(ids.argmin())), int(ids.item(ids.argmax()))
    return int(ids.min()), int(ids.max())


def check_ids(ids: Array, name: str, num_nodes: int | None, executor: Executor = SERIAL) -> int:
    """Check node ids, and return the number of nodes, which by default they imply."""
    if ids.dtype == bool:
        raise TypeError(f"'{name}' holds booleans. Pass node ids.")
    if ids.dtype.kind == "f" and (bad := ~np.isfinite(ids) | (ids != np.floor(ids))).any():
        raise ValueError(f"'{name}' holds {first_bad(ids, bad)}. Node ids are whole numbers.")
    least, most = _extremes(ids, executor)
    if least < 0:
        raise ValueError(f"'{name}' holds the negative id {first_bad(ids, ids < 0)}. {_RENUMBER}")
    needed = most + 1
    if num_nodes is not None and needed > num_nodes:
        raise ValueError(
            f"'{name}' holds the id {first_bad(ids, ids >= num_nodes)}, but there are only "
            f"{num_nodes} nodes. Ids count from 0, and each needs a row of features or labels."
        )
    if needed > MAX_NODES:
        raise ValueError(
            f"'{name}' holds the id {first_bad(ids, ids >= MAX_NODES)}, past the limit of "
            f"{MAX_NODES:,} nodes. {_RENUMBER}"
        )
    return needed if num_nodes is None else num_nodes


def check_weights(weights: Array, name: str = "edge_weight") -> Array:
    """Return the weights in float64. They may be the caller's memory."""
    weights = np.ascontiguousarray(weights, np.float64)
    if not (weights.min(initial=0) >= 0 and weights.max(initial=0) < MAX_MAGNITUDE):
        bad = ~((weights >= 0) & (weights < MAX_MAGNITUDE))
        raise ValueError(
            f"'{name}' holds {first_bad(weights, bad)}. Weights must be at least 0 and below "
            f"{MAX_MAGNITUDE:g}: check the dtype and scale of what they were computed from, "
            "clamp negative ones, or pass learned ones through softplus."
        )
    return weights


def symmetry_tolerance(dtype: torch.dtype) -> float:
    """Return the relative difference up to which the two directions of an edge count as equal."""
    return max(1e-5, 2 * torch.finfo(dtype).eps if dtype.is_floating_point else 0.0)


def check_symmetry(asymmetry: Asymmetry, name: str = "edge_index", ids: Any = None) -> None:
    if not (asymmetry.one_way or asymmetry.unequal):
        return
    ends = [asymmetry.column, asymmetry.row]
    source, target = ends if ids is None else ids[ends].tolist()
    found = (
        f"is not symmetric: {asymmetry.one_way} edges go one way only, and {asymmetry.unequal} "
        f"pairs have unequal weights (first: {source!r} -> {target!r})."
    )
    if ids is not None:
        raise ValueError(f"The graph {found} {_WAYS_TO_READ_BY_ID}")
    raise ValueError(
        f"'{name}' {found} {_WAYS_TO_READ} A layer takes 'directed' in its constructor."
    )


def check_edge_count(edges: Edges) -> int:
    num_edges = edges.edge_index.size(1)
    if num_edges > MAX_EDGES:
        raise ValueError(
            f"'edge_index' has {num_edges:,} edges, past the limit of {MAX_EDGES:,}. "
            "Build the graph on disk, with Graph.from_chunks."
        )
    return num_edges


def check_edge_values(edges: Edges, executor: Executor = SERIAL) -> EdgeList:
    ids = to_array(edges.edge_index)
    num_nodes = check_ids(ids, "edge_index", check_num_nodes(edges.num_nodes), executor)
    what = f"The {num_nodes:,} nodes of 'edge_index' or 'num_nodes'"
    require_memory(_BYTES_PER_NODE * num_nodes, what, _RENUMBER)
    weights = NO_WEIGHTS
    rtol = 0.0
    if edges.weight is not None:
        weights = check_weights(to_array(edges.weight))
        rtol = symmetry_tolerance(edges.weight.dtype)
    ends = np.empty(ids.shape, np.uint32)

    def convert(start: int, stop: int) -> None:
        ends[:, start:stop] = ids[:, start:stop]

    executor.over(convert, cut_evenly(ids.shape[1], 0, executor.size))
    return EdgeList(ends[0], ends[1], weights, num_nodes, rtol)


# Graphs that come as a matrix, dense or sparse, or from NetworkX.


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
def refuse_unordered_nodes(graph: Any) -> None:
    """Refuse a NetworkX graph whose nodes are 0 to N - 1 in another order, where rows lack ids."""
    nodes = list(graph)
    places = range(len(nodes))
    if nodes != list(places) and set(nodes) == set(places):
        row = next(k for k in places if nodes[k] != k)
        raise ValueError(
            f"'edge_index' is a NetworkX graph that lists node {nodes[row]} in place {row}, so "
            "the rows of an array could follow either its ids or its order. For the ids, pass "
            "'Graph.from_networkx(graph, nodes=sorted(graph))', and for the order, "
            "'Graph.from_networkx(graph)'."
        )


@torch.compiler.disable
def networkx_matrix(graph: Any, weight: Any = "weight") -> scipy.sparse.csr_array:
    """Return its adjacency matrix, in the order of `list(graph)` as in NetworkX and PyG."""
    if not len(graph):
        return scipy.sparse.csr_array((0, 0))
    try:
        return sys.modules["networkx"].to_scipy_sparse_array(graph, None, np.float64, weight)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The NetworkX graph has a {weight!r} that is not a number. Convert the weights, or "
            "pass 'Graph.from_networkx(graph, weight=None)'."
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
