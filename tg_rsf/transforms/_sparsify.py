"""Keep some of a graph's edges, and reweight them so that it smooths nearly as before."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch
from torch_geometric.typing import SparseTensor

from .._checks.edges import Edges, as_edges
from .._checks.options import check_num_forests
from .._checks.tensors import type_name
from .._jobs.resistance import check_conductances, graph_and_columns, refuse_directed, sparsify
from .._jobs.smoothing import smooth
from .._runtime.caller import warn
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import run_job
from .._torch.convert import on_device, seed_tensor
from ._transform import DEFAULT_WEIGHT, EdgeType, Transform, batch_table, write_attribute

# The chances need the resistances only roughly, and the result is unbiased with any.
_DEFAULT_FORESTS = 64


def _check_keep(keep: Any) -> float:
    is_number = isinstance(keep, numbers.Real) and not isinstance(keep, bool)
    if not (is_number and 0 < keep <= 1):
        raise (ValueError if is_number else TypeError)(
            f"'keep' is {keep!r}. Pass the share of edges to keep, above 0 and at most 1."
        )
    return float(keep)


@shares_arguments(smooth)
class RSFSparsify(Transform):
    """Keep about a share of the edges, chosen by effective resistance, and reweight them.

    Edge e stays with a probability p_e in proportion to its weight times its resistance, or for
    certain where that would pass 1, and gets the weight w_e / p_e. So the Laplacian is unbiased.
    The edges kept always include a spanning forest, so no component is ever split.

    Both directions of an edge, and its duplicates, stay or go together, and edge attributes follow
    their edges. Loops stay as they are, and edges of weight zero go. The result has weights, which
    the model must read: pass `data.edge_weight` to its layers.

    Args:
        keep: The share of the edges to keep, above 0 and at most 1. The default is 0.5.
        edge_weight: The attribute with the weights, which the new ones replace. The default is
            read if it is there. `None` ignores any weights, and writes to `edge_weight`. An `adj_t`
            holds its own weights.
        edge_type: For `HeteroData`, the edges to thin, which must stay within one type of node.
            It may be left out if only one type does.
        num_forests: Spanning trees for the resistances; the default is 64. Any number is unbiased.
        directed: `None` requires a symmetric graph. `False` takes each edge to hold both ways, and
            leaves it stored as it is.

    Raises:
        ValueError: If the graph is too large to solve exactly, and its weights span more than about
            twelve decades. Clamp the weights, or remove the lightest edges.

    Warns:
        UserWarning: If `keep` is too small to leave the components whole. It then keeps a spanning
            forest and the few more edges that an unbiased Laplacian needs.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import RSFSparsify
        >>> clique = Data(edge_index=(1 - torch.eye(100)).nonzero().t(), num_nodes=100)
        >>> sparser = RSFSparsify(keep=0.2, seed=0)(clique)
        >>> round(sparser.num_edges / clique.num_edges, 1), round(float(sparser.edge_weight.mean()))
        (0.2, 5)
    """

    def __init__(
        self,
        *,
        keep: float = 0.5,
        edge_weight: str | None = DEFAULT_WEIGHT,
        edge_type: EdgeType | None = None,
        num_forests: int | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(edge_weight, edge_type)
        count = None if num_forests is None else check_num_forests(num_forests)
        self._set_options(count, None, None, None, directed, seed, progress)
        refuse_directed(self.directed)
        self.keep = _check_keep(keep)

    def forward(self, data: Any) -> Any:
        """Replace the edges of `data`, which PyG has copied."""
        view = self._view(data)
        if not isinstance(view.edge_index, Tensor | SparseTensor):
            raise TypeError(
                f"'edge_index' is a {type_name(view.edge_index)}, whose columns cannot be "
                "dropped. Store the edges as a tensor."
            )
        edges = as_edges(view.edge_index, view.edge_weight, view.nodes.num_nodes)
        factors = self._factors(edges)
        device = edges.edge_index.device
        columns = np.flatnonzero(factors)
        kept = torch.from_numpy(columns).to(device)
        weight = on_device(factors[columns], device)
        given = edges.weight
        dtype = given.dtype if given is not None and given.is_floating_point() else None
        if given is not None:
            weight = weight * given[kept]
        weight = weight.to(dtype or torch.get_default_dtype())
        if not weight.isfinite().all():
            raise ValueError(
                f"'edge_weight' is in {weight.dtype}, which the new weights overflow. "
                "Pass it in a wider dtype."
            )
        self._replace(data, view.edges, edges, kept, weight)
        return data

    def _factors(self, edges: Edges) -> Any:
        """Return the factor on each column's weight, which is zero for those that go."""
        graph, columns = graph_and_columns(*edges, self.directed)
        topology = graph._topology
        count = self.num_forests or _DEFAULT_FORESTS
        check_conductances(topology)
        job = partial(sparsify, topology, columns, self.keep, int(seed_tensor(self.seed)), count)
        factors, least = run_job(job, topology.size, self.progress, total=count)
        if topology.num_nodes - topology.num_components > self.keep * topology.num_entries / 2:
            warn(
                f"'keep' is {self.keep:g}, too small to leave every component connected, so about "
                f"{least:.0%} of the edges stay. Pass a 'keep' of at least that."
            )
        return factors

    def _replace(self, data: Any, store: Any, edges: Edges, kept: Tensor, weight: Tensor) -> None:
        """Select every attribute of the edges, and write the weights."""
        name = self.edge_weight or DEFAULT_WEIGHT
        index = edges.edge_index[:, kept]
        count = edges.edge_index.size(1)
        # Link prediction's targets may be as many as the edges, but are none of their attributes.
        targets = ("edge_label_index", "edge_label") if "edge_label_index" in store else ()
        dims = {key: data.__cat_dim__(key, value, store) for key, value in store.items()}
        # An adjacency matrix is joined along two dimensions, on which PyG 2.6's `edge_attrs` fails.
        keys = [key for key in dims if isinstance(dims[key], int) and store.is_edge_attr(key)]
        keys = [key for key in keys if key not in ("edge_index", "adj_t", *targets)]
        new = {key: _select(store[key], dims[key], kept, count) for key in keys}
        if name in store or "edge_index" in store:
            new[name] = weight[:, None] if getattr(store.get(name), "ndim", 1) == 2 else weight
        if "edge_index" in store:
            new["edge_index"] = _like_edge_list(store.edge_index, index)
        if "adj_t" in store:
            store.adj_t = _like_matrix(store.adj_t, index, weight)
        slices = None
        if isinstance(data, Batch) and "edge_index" in store:
            bounds = batch_table(data._slice_dict, store)["edge_index"]
            slices = torch.searchsorted(kept.cpu(), bounds)
        for key, value in new.items():
            write_attribute(data, store, key, value, slices)

    def __repr__(self) -> str:
        return self._describe(keep=None)


def _select(value: Any, dim: int, kept: Tensor, count: int) -> Any:
    if isinstance(value, Tensor):
        return value.index_select(dim, kept.to(value.device))
    if isinstance(value, np.ndarray):
        return value.take(kept.cpu().numpy(), dim)
    return type(value)(value[k] for k in kept.tolist()) if len(value) == count else value


def _like_edge_list(model: Tensor, index: Tensor) -> Tensor:
    if not isinstance(model, EdgeIndex):
        return index
    facts = {"sort_order": model.sort_order, "is_undirected": model.is_undirected}
    return EdgeIndex(index.contiguous(), sparse_size=model.sparse_size(), **facts)


def _like_matrix(model: Any, index: Tensor, weight: Tensor) -> Any:
    size = model.size(0), model.size(1)
    if isinstance(model, SparseTensor):
        return SparseTensor(row=index[1], col=index[0], value=weight, sparse_sizes=size)
    matrix = torch.sparse_coo_tensor(index.flip(0), weight, size, check_invariants=False)
    return matrix.coalesce().to_sparse(layout=model.layout)
