"""A graph that is checked and prepared once, and the ways to build, store and show it."""

from collections.abc import Hashable, Iterable
from multiprocessing.reduction import ForkingPickler
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import torch
from scipy.sparse import sparray, spmatrix
from torch import Tensor
from torch_geometric.typing import SparseTensor

from ._checks.edges import (
    as_edges,
    check_num_nodes,
    is_networkx,
    networkx_matrix,
    refuse_number_as_weights,
)
from ._checks.limits import MAX_NODES
from ._checks.options import (
    check_directed,
    check_flag,
    check_integer,
    check_memory,
    check_new_path,
    check_path,
)
from ._checks.tensors import type_name
from ._ids import distinct_ids, edge_weights, find, from_plain, number_edges, some_of, to_plain
from ._problem import saved
from ._problem.csr import REDUCTIONS
from ._problem.topology import GraphCache, Topology
from ._runtime.files import scratch_folder
from ._runtime.notebook import html_view
from ._torch.chunks import build_from_chunks, out_of_scratch_files
from ._torch.convert import on_device
from ._torch.slot import GraphSlot, build_graph

if TYPE_CHECKING:
    from pandas import DataFrame, Index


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

    For nodes with ids of their own, see `from_pandas` and `from_networkx`. For more edges than fit
    in memory, see `from_chunks`.

    Args:
        edge_index: Sources and targets, of shape `[2, E]`; a square matrix; or a NetworkX graph,
            whose nodes become the `ids` unless they are 0 to N - 1. A sparse torch matrix is read
            as PyG's `adj_t`, with the targets as rows. A dense or SciPy one has the sources there.
        edge_weight: One non-negative weight for each edge.
        num_nodes: The number of nodes. By default, one more than the largest id.
        directed: `None` requires a symmetric graph. `False` makes each edge hold both ways.
            `True` follows the edges from source to target.
        reduce: How `directed=False` joins the weights of an edge's two directions, if both have
            one: `"mean"`, the default, `"sum"` or `"max"`. A loop counts once.

    Examples:
        >>> import torch, tg_rsf
        >>> tg_rsf.Graph(torch.tensor([[0, 1], [1, 2]]), num_nodes=4, directed=False)
        Graph(num_nodes=4, num_edges=4, weighted=False, directed=False)
    """

    _ids: Any

    def __init__(
        self,
        edge_index: "GraphLike",
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
        directed: bool | None = None,
        *,
        reduce: str = "mean",
    ) -> None:
        num_nodes = check_num_nodes(num_nodes)
        directed = check_directed(directed)
        _check_reduce(reduce, directed)
        if isinstance(edge_index, Graph):
            edge_index._check_beside(edge_weight, num_nodes, directed)
            if reduce != "mean":
                raise ValueError(
                    f"'reduce' is {reduce!r}, but the Graph has joined its edges already. Pass "
                    "'reduce' where that one is built."
                )
            self._hold(GraphCache(edge_index._topology), edge_index._device)
            self._ids = edge_index._ids
            return
        edges = as_edges(edge_index, edge_weight, num_nodes)
        refuse_learned_weights(edges.weight, "a Graph", "pass them with 'edge_index'")
        ids = distinct_ids(edge_index, "edge_index") if has_ids(edge_index) else None
        self._hold(build_graph(edges, directed, reduce, ids), edges.edge_index.device)
        self._ids = ids
        self._size_is_guessed = edges.num_nodes is None

    def _hold(self, cache: GraphCache, device: torch.device, slot: GraphSlot | None = None) -> None:
        self._cache: GraphCache = cache
        self._slot: GraphSlot = slot or GraphSlot(cache)
        self._topology: Topology = cache.topology
        self._device: torch.device = device
        self._ids = None
        self._size_is_guessed = False
        # The compiler can read plain values, but not those of the topology.
        self._num_nodes = cache.topology.num_nodes
        self._directed = cache.topology.directed

    @classmethod
    def _of(cls, topology: Topology) -> "Graph":
        graph = cls.__new__(cls)
        graph._hold(GraphCache(topology), torch.device("cpu"))
        return graph

    @classmethod
    def _with_ids(
        cls, ids: "Index", ends: Any, weights: Any, directed: bool | None, reduce: str
    ) -> "Graph":
        edges = as_edges(ends, weights, len(ids))
        graph = cls._of(build_graph(edges, directed, reduce, ids).topology)
        graph._ids = ids
        return graph

    def _without_ids(self) -> "Graph":
        """Return a twin whose nodes are just positions, and which shares all that is prepared."""
        twin = Graph.__new__(Graph)
        twin._hold(self._cache, self._device, self._slot)
        return twin

    @classmethod
    def from_pandas(
        cls,
        edges: "DataFrame",
        source: Hashable = "source",
        target: Hashable = "target",
        weight: Hashable | None = None,
        *,
        nodes: Any = None,
        directed: bool | None = None,
        reduce: str = "mean",
    ) -> "Graph":
        """Build a graph with ids from a table that has a row for each edge.

        Calls on it name nodes by id, match pandas objects by their index, and give pandas back.
        The rows of tensors and arrays follow `ids`. Repeated rows add up.

        Args:
            edges: The table. Its ids may be of any type that pandas can index.
            source: The column of the sources.
            target: The column of the targets.
            weight: The column of the weights. By default each row has weight 1.
            nodes: All ids, in the order wanted, such as the index of a table of nodes. Only this
                can add nodes without edges. By default, the ids of `edges`, sorted.
            directed: As for `Graph`. A table that lists each edge once needs `False` or `True`.
            reduce: As for `Graph`. With `"sum"`, a row in either direction adds to one edge.

        Examples:
            >>> import pandas, tg_rsf
            >>> edges = pandas.DataFrame({"source": ["bo", "al"], "target": ["cy", "bo"]})
            >>> graph = tg_rsf.Graph.from_pandas(edges, directed=False)
            >>> x = pandas.Series({"cy": 0.0, "al": 8.0, "bo": 0.0})
            >>> tg_rsf.exact(x, graph).round().to_dict()
            {'al': 5.0, 'bo': 2.0, 'cy': 1.0}
        """
        directed = check_directed(directed)
        _check_reduce(reduce, directed)
        ids, ends = number_edges(edges, source, target, nodes)
        weights = None if weight is None else edge_weights(edges, weight)
        return cls._with_ids(ids, ends, weights, directed, reduce)

    @classmethod
    def from_networkx(
        cls,
        graph: "NetworkXGraph",
        weight: Hashable | None = "weight",
        *,
        nodes: Any = None,
        directed: bool | None = None,
    ) -> "Graph":
        """Build a graph whose ids are the nodes of a NetworkX graph, as `from_pandas` does.

        Args:
            graph: A `Graph`, `DiGraph`, `MultiGraph` or `MultiDiGraph`. Parallel edges add up.
            weight: The attribute with the weights; an edge without it has 1. `None` ignores them.
            nodes: All ids, in the order wanted. By default, `list(graph)`.
            directed: As for `Graph`. A `DiGraph` with one-way edges needs `False` or `True`.

        Examples:
            >>> import networkx, tg_rsf
            >>> tg_rsf.Graph.from_networkx(networkx.path_graph("cab")).ids.tolist()
            ['c', 'a', 'b']
        """
        directed = check_directed(directed)
        _check_networkx(graph, weight)
        ids = distinct_ids(graph, "graph")
        entries = networkx_matrix(graph, weight).tocoo()
        ends = np.stack([entries.row, entries.col])
        if nodes is not None:
            own, ids = ids, distinct_ids(nodes, "nodes")
            ends = find(ids, own, "graph", "Add them, or pass a subgraph.", "'nodes'")[ends]
        return cls._with_ids(ids, ends, entries.data, directed, "mean")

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
        return cls._of(out_of_scratch_files(topology, folder, budget))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the graph and its ids to a folder of `.npy` files, for `load`.

        A graph that was saved there before is replaced in one step, and survives any failure.

        Args:
            path: The folder. It must be new, empty, or that of a saved graph.
        """
        plain = {} if self._ids is None else to_plain(self._ids)
        if plain is None:
            raise TypeError(
                f"The graph has ids such as {some_of(self._ids)}, which only a pickle could hold. "
                "Build it from their strings, as 'astype(str)' makes them, or pickle the graph."
            )
        saved.save(self._topology, check_new_path(path, "path"), plain)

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
        topology, ids = _load(check_path(path, "path"), verify=True)
        graph = cls._of(topology)
        graph._ids = ids
        return graph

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
    def ids(self) -> "Index | None":
        """Each row's id as a pandas `Index`, or `None` if the nodes are just positions."""
        return None if self._ids is None else self._ids.view()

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
        arguments = edge_index.to(self._device), edge_weight, self.num_nodes, self.directed
        return Graph, arguments, self.__getstate__()

    def __getstate__(self) -> dict[str, Any] | None:
        if self._ids is None:
            return None
        if (plain := to_plain(self._ids)) is None:
            return {"objects": self._ids.tolist()}
        # Tensors open under `weights_only`, and in any release of pandas.
        return {name: torch.tensor(a.view(np.uint8), device="cpu") for name, a in plain.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "objects" in state:
            self._ids = distinct_ids(state["objects"], "ids")
        else:
            self._ids = from_plain({name: part.cpu().numpy() for name, part in state.items()})

    def __deepcopy__(self, memo: Any) -> "Graph":
        return self

    def __repr__(self) -> str:
        ids = "" if self._ids is None else f", ids=[{some_of(self._ids)}]"
        return (
            f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, "
            f"weighted={self._topology.matrix.weights.size > 0}, directed={self.directed}{ids})"
        )

    def _repr_html_(self) -> str:
        topology = self._topology
        facts = {
            "nodes": f"{self.num_nodes:,}",
            "edges": f"{self.num_edges:,}" + ("" if self.directed else ", counting both ways"),
            "directed": self.directed,
            "weighted": topology.matrix.weights.size > 0,
            "components": f"{topology.num_components:,}",
            "ids": f"0 to {self.num_nodes - 1:,}" if self._ids is None else some_of(self._ids),
        }
        return html_view("Graph", facts)


class NetworkXGraph(Protocol):
    """Stands for `networkx.Graph`, which need not be installed."""

    def adjacency(self) -> Iterable[Any]: ...


GraphLike: TypeAlias = (
    Tensor | Graph | SparseTensor | sparray | spmatrix | np.ndarray | NetworkXGraph
)
"""What `edge_index` may be."""


def _check_reduce(reduce: Any, directed: bool | None) -> None:
    if not isinstance(reduce, str) or reduce not in REDUCTIONS:
        raise ValueError(f"'reduce' is {reduce!r}. Pass 'mean', 'sum' or 'max'.")
    if reduce != "mean" and directed is not False:
        raise ValueError(
            f"'reduce' is {reduce!r}, which joins the two directions of each edge, but 'directed' "
            f"is {directed}. Pass directed=False, or leave 'reduce' out."
        )


def _check_networkx(graph: Any, weight: Any) -> None:
    if not is_networkx(graph):
        raise TypeError(f"'graph' is a {type_name(graph)}. Pass a NetworkX graph.")
    if not isinstance(weight, Hashable) or callable(weight):
        raise TypeError(f"'weight' is a {type_name(weight)}. Pass the name of an attribute.")
    if weight not in (None, "weight") and graph.number_of_edges():
        present = {key for *_, attributes in graph.edges(data=True) for key in attributes}
        if weight not in present:
            raise ValueError(
                f"'weight' is {weight!r}, but no edge has that attribute. Pass None, or one of "
                f"{sorted(present, key=str)!r:.200}."
            )


def has_ids(edge_index: Any) -> bool:
    if isinstance(edge_index, Graph):
        return edge_index._ids is not None
    return is_networkx(edge_index) and list(edge_index) != list(range(len(edge_index)))


def saved_ids(folder: Path) -> "Index | None":
    """Return the ids of a saved graph, without reading its edges."""
    return _load(folder, verify=False)[1]


def _load(folder: Path, verify: bool) -> tuple[Topology, "Index | None"]:
    topology, plain = saved.load_with_extras(folder, verify=verify)
    if not plain:
        return topology, None
    try:
        ids = from_plain(plain)
    except (KeyError, TypeError, ValueError) as error:
        raise saved.damaged(folder, "its ids cannot be read") from error
    if len(ids) != topology.num_nodes or not ids.is_unique:
        raise saved.damaged(folder, "its ids do not fit its nodes")
    return topology, ids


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
    directed = check_directed(directed)
    edges = as_edges(edge_index, edge_weight, check_num_nodes(num_nodes))
    cache = slot.fill(edges, directed) if slot else build_graph(edges, directed)
    graph = Graph.__new__(Graph)
    graph._hold(cache, edges.edge_index.device, slot)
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
        return Graph._of, (graph._topology,), graph.__getstate__()
    return graph.__reduce__()


ForkingPickler.register(Graph, _reduce_for_worker)
# So that `torch.load`, and PyG's processed datasets, open a stored Graph.
torch.serialization.add_safe_globals([Graph])
