"""A graph that is checked and prepared once."""

from collections.abc import Iterable
from dataclasses import replace
from multiprocessing.reduction import ForkingPickler
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from scipy.sparse import sparray, spmatrix
from torch import Tensor
from torch_geometric.typing import SparseTensor

from ._checks.edges import as_edges, check_num_nodes, refuse_number_as_weights
from ._checks.limits import MAX_NODES
from ._checks.options import (
    check_directed,
    check_flag,
    check_integer,
    check_memory,
    check_new_path,
    check_path,
)
from ._problem import saved
from ._problem.topology import GraphCache, Topology
from ._runtime.arrays import Csr
from ._runtime.files import scratch_folder
from ._torch.chunks import build_from_chunks
from ._torch.convert import on_device
from ._torch.slot import GraphSlot, build_graph


def refuse_learned_weights(weight: Tensor | None, where: str, way_out: str) -> None:
    if weight is not None and weight.requires_grad:
        raise ValueError(
            f"'edge_weight' requires grad, but {where} is a snapshot that no gradient passes "
            f"through. Detach the weights, or {way_out}."
        )


class Graph:
    """A graph that is checked and prepared once, and accepted wherever `edge_index` is.

    It is a snapshot: later changes to the tensors it was built from do not reach it. Duplicate
    edges add up, and an edge of weight zero is no edge. It also keeps the set-up of the last
    three strengths and options that it was used with, and for each the last seed's few forests.

    For more edges than fit in memory, see `from_chunks`.

    Args:
        edge_index: Sources and targets, of shape `[2, E]`; a square matrix; or a NetworkX graph,
            in the order of its nodes. A sparse torch matrix is read as PyG's `adj_t`, with the
            targets as rows. A dense or SciPy matrix has the sources as rows.
        edge_weight: One non-negative weight for each edge.
        num_nodes: The number of nodes. By default, one more than the largest id.
        directed: `None` requires a symmetric graph. `False` makes each edge hold both ways, with
            the mean weight if both have one. `True` follows the edges from source to target.

    Examples:
        >>> import torch, tg_rsf
        >>> tg_rsf.Graph(torch.tensor([[0, 1], [1, 2]]), num_nodes=4, directed=False)
        Graph(num_nodes=4, num_edges=4, weighted=False, directed=False)
    """

    def __init__(
        self,
        edge_index: "GraphLike",
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
        directed: bool | None = None,
    ) -> None:
        self._prepare(edge_index, edge_weight, num_nodes, directed, None, detach=False)

    def _prepare(
        self,
        edge_index: "GraphLike",
        edge_weight: Any,
        num_nodes: Any,
        directed: Any,
        slot: GraphSlot | None,
        detach: bool,
    ) -> None:
        num_nodes = check_num_nodes(num_nodes)
        directed = check_directed(directed)
        if isinstance(edge_index, Graph):
            edge_index._check_beside(edge_weight, num_nodes, directed)
            cache = GraphCache(edge_index._topology)
            device = edge_index._device
        else:
            edges = as_edges(edge_index, edge_weight, num_nodes)
            if not detach:
                refuse_learned_weights(edges.weight, "a Graph", "pass them with 'edge_index'")
            cache = slot.fill(edges, directed) if slot else build_graph(edges, directed)
            device = edges.edge_index.device
        self._hold(cache, device, slot)

    def _hold(self, cache: GraphCache, device: torch.device, slot: GraphSlot | None = None) -> None:
        self._cache: GraphCache = cache
        self._slot: GraphSlot = slot or GraphSlot(cache)
        self._topology: Topology = cache.topology
        self._device: torch.device = device
        # The compiler can read plain values, but not those of the topology.
        self._num_nodes = cache.topology.num_nodes
        self._directed = cache.topology.directed

    @classmethod
    def _of(cls, topology: Topology) -> "Graph":
        graph = cls.__new__(cls)
        graph._hold(GraphCache(topology), torch.device("cpu"))
        return graph

    @classmethod
    def from_chunks(
        cls,
        chunks: Iterable[Any],
        *,
        num_nodes: int,
        directed: bool | None = None,
        path: str | PathLike[str] | None = None,
        memory: float | None = None,
        progress: bool = True,
    ) -> "Graph":
        """Build the graph of all the chunks joined, without holding its edges in memory.

        The edges are sorted in scratch files beside `path`, or else in the temporary folder. At
        their peak these take 32 bytes an edge, or up to 64 with weights or repeated edges.

        Args:
            chunks: Is read once. Each is a `[2, e]` array, or a pair of that and its e weights.
                A chunk may be of any size, and a memmap or an HDF5 or Zarr array is read by slices.
            num_nodes: The number of nodes.
            directed: As for `Graph`.
            path: A folder to save the graph in. The graph then comes back mapped, as from `load`.
            memory: The bytes that the call may allocate, mapped files aside. The default is half
                of what is free. It needs about 100 for each node.
            progress: Show a bar on a terminal or in a notebook, once the work has taken a while.

        Examples:
            >>> import tg_rsf
            >>> chunks = [[[0, 1], [1, 2]], [[2], [3]]]
            >>> tg_rsf.Graph.from_chunks(chunks, num_nodes=4, directed=False)
            Graph(num_nodes=4, num_edges=6, weighted=False, directed=False)
        """
        size = check_integer(num_nodes, "num_nodes", 0, MAX_NODES)
        budget = check_memory(memory)
        directed = check_directed(directed)
        shown = check_flag(progress, "progress")
        folder = None if path is None else check_new_path(path, "path")
        if folder:
            saved.check_destination(folder)
        topology = build_from_chunks(chunks, size, directed, scratch_folder(folder), budget, shown)
        if folder:
            return cls._of(saved.load(folder, saved.save(topology, folder), verify=False))
        budget.require(topology.nbytes, ", or a 'path' at which the graph can stay on disk")
        matrix = Csr(*(array.copy() for array in topology.matrix))
        return cls._of(replace(topology, matrix=matrix))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the graph to a folder of `.npy` files, for `load`.

        A graph that was saved there before is replaced in one step, and survives any failure.

        Args:
            path: The folder. It must be new, empty, or that of a saved graph.
        """
        saved.save(self._topology, check_new_path(path, "path"))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Graph":
        """Map a saved graph read-only, so that processes share one copy of it.

        It reads the files through once, to check them. Worker processes are sent only the path,
        while `pickle` and `torch.save` store the edges themselves.

        Args:
            path: The folder that `save` or `from_chunks` wrote.

        Raises:
            ValueError: If a file is missing, cut short, altered, or from a later release.
        """
        return cls._of(saved.load(check_path(path, "path")))

    def degree(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return the weight that enters each node, with that of its loop.

        Args:
            dtype: That of the result. The default is torch's.

        Examples:
            >>> import tg_rsf
            >>> tg_rsf.Graph([[0, 1], [1, 2]], [2.0, 3.0], directed=True).degree()
            tensor([0., 2., 3.])
        """
        topology = self._topology
        values = on_device(topology.to_user_order(topology.degree + topology.loops), self._device)
        return values.to(dtype or torch.get_default_dtype())

    @property
    def num_nodes(self) -> int:
        """The number of nodes."""
        return self._num_nodes

    @property
    def num_edges(self) -> int:
        """The number of distinct edges, counted as in PyG: each direction, and each loop once."""
        return self._topology.num_entries + int(np.count_nonzero(self._topology.loops))

    @property
    def directed(self) -> bool:
        """Whether the graph was built with `directed=True`."""
        return self._directed

    def _check_beside(self, edge_weight: Any, num_nodes: int | None, directed: bool | None) -> None:
        """Refuse arguments that contradict the snapshot."""
        refuse_number_as_weights(edge_weight)
        if edge_weight is not None:
            raise ValueError(
                "'edge_weight' is given beside a Graph, which has weights of its own. "
                "Pass the weights to Graph(...) instead."
            )
        if directed is not None and directed != self.directed:
            raise ValueError(
                f"'directed' is {directed}, but the Graph has directed={self.directed}. "
                "Leave it out, or build another Graph."
            )
        if num_nodes is not None and num_nodes != self.num_nodes:
            raise ValueError(
                f"'edge_index' is a Graph of {self.num_nodes} nodes, but the other arguments have "
                f"{num_nodes}. Pass a row for each node (the nodes come first, so you may need "
                f"'x.T'), or build it with num_nodes={num_nodes}."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # The constructor's arguments are a format that every later release reads.
        source, target, weight = self._topology.edge_list()
        edge_index = torch.from_numpy(np.stack([source, target]).astype(np.int32))
        edge_weight = None if (weight == 1).all() else torch.from_numpy(weight)
        return Graph, (edge_index.to(self._device), edge_weight, self.num_nodes, self.directed)

    def __deepcopy__(self, memo: Any) -> "Graph":
        return self

    def __repr__(self) -> str:
        return (
            f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, "
            f"weighted={self._topology.matrix.weights.size > 0}, directed={self.directed})"
        )


class NetworkXGraph(Protocol):
    """Stands for `networkx.Graph`, which need not be installed."""

    def adjacency(self) -> Iterable[Any]: ...


GraphLike: TypeAlias = (
    Tensor | Graph | SparseTensor | sparray | spmatrix | np.ndarray | NetworkXGraph
)
"""What `edge_index` may be."""


def snapshot(
    edge_index: GraphLike,
    edge_weight: Any,
    num_nodes: Any,
    directed: Any,
    slot: GraphSlot | None = None,
) -> Graph:
    """Return a Graph from any form, for work that gives no gradient in the weights."""
    if isinstance(edge_index, Graph):
        edge_index._check_beside(edge_weight, check_num_nodes(num_nodes), check_directed(directed))
        return edge_index
    graph = Graph.__new__(Graph)
    graph._prepare(edge_index, edge_weight, num_nodes, directed, slot, detach=True)
    return graph


def topology_of(
    edge_index: GraphLike, edge_weight: Any, num_nodes: Any, directed: bool | None
) -> tuple[Topology, torch.device]:
    """Return what `snapshot` would hold. On a molecule, a whole Graph costs a tenth of a call."""
    if isinstance(edge_index, Graph):
        return snapshot(edge_index, edge_weight, num_nodes, directed)._topology, edge_index._device
    edges = as_edges(edge_index, edge_weight, check_num_nodes(num_nodes))
    return build_graph(edges, directed).topology, edges.edge_index.device


def _reduce_for_worker(graph: Graph) -> tuple[Any, ...]:
    """A mapped topology travels to a worker process as its path."""
    if saved.is_on_disk(graph._topology.origin):
        return Graph._of, (graph._topology,)
    return graph.__reduce__()


ForkingPickler.register(Graph, _reduce_for_worker)
# So that `torch.load`, and PyG's processed datasets, open a stored Graph.
torch.serialization.add_safe_globals([Graph])
