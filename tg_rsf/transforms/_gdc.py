"""Rewire a graph by its own diffusion."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from .._checks.edges import as_edges, check_ids
from .._checks.options import check_flag
from .._checks.tensors import to_array
from .._graph import snapshot
from .._jobs.pagerank import GdcOptions, check_edge_attr, check_gdc, rewire
from .._jobs.smoothing import smooth
from .._runtime.arrays import Csr
from .._runtime.docstrings import shares_arguments
from .._torch.convert import weight_dtype
from .._torch.options import describe
from ._transform import write_attribute

_ARGUMENTS = (
    "self_loop_weight",
    "normalization_in",
    "normalization_out",
    "diffusion_kwargs",
    "sparsification_kwargs",
)


@shares_arguments(smooth)
class SparseGDC(BaseTransform):
    """Rewire a graph by diffusion, in place of PyG's `GDC`, with no dense matrix.

    It adds loops, normalises the adjacency to T, and keeps the largest entries of
    S = Σ θ_k Tᵏ as the new edges (Gasteiger, Weißenberger and Günnemann, 2019). Each node's
    entries come from a push that visits only its surroundings. Nothing is sampled.

    As `GDC` does, it follows the edges as they are stored, reads weights of shape `[E]` from
    `edge_attr`, and writes a sorted `edge_index` and `edge_attr`. It differs in these ways:

    - Only entries that the push reaches become edges, so a node may keep fewer than `k`.
    - A threshold of zero keeps the pairs that a path joins, and no entries of zero.
    - `avg_degree` is never exceeded: of equal entries at the threshold, some are left out.
    - An `edge_weight` is read if `edge_attr` is absent, or is a feature of shape `[E, 1]`.
    - It also writes the new weights to `edge_weight`, and sets `directed` unless they are
      symmetric by the options. This package's transforms and loader read both.
    - Other attributes of the old edges are dropped. Link prediction's targets stay.
    - Each graph of a `Batch` gets its own `avg_degree`, and the batch still splits afterwards.

    Args:
        self_loop_weight: The weight added to each node's loop; 1 by default. `None` adds none.
        normalization_in: T is D^-½ A D^-½ for `"sym"`, the default, A D⁻¹ for `"col"` and D⁻¹ A
            for `"row"`, where A has the sources as rows. `None` takes A itself. If the series
            then diverges, it raises.
        normalization_out: The same for the result. The default is `"col"`.
        diffusion_kwargs: `dict(method="ppr", alpha=...)` for θ_k = α (1 - α)ᵏ,
            `dict(method="heat", t=...)` for θ_k = e⁻ᵗ tᵏ / k!, or
            `dict(method="coeff", coeffs=[...])`. The default is PageRank with α = 0.15. Each also
            takes the tolerance `eps` of `tg_rsf.pagerank`: lower is more exact, and slower. By
            default that is 1e-3 over `k` or `avg_degree`, or a hundredth of the threshold, and
            at most 1e-4. A mean degree d above 4 scales it by 4 / d, and `coeffs` by the sum of
            their magnitudes.
        sparsification_kwargs: `dict(method="topk", k=..., dim=...)` keeps `k` edges into each
            node for `dim=0`, and out of it for `dim=1`. `dict(method="threshold", eps=...)` keeps
            the entries of at least `eps`, and `dict(method="threshold", avg_degree=...)` the
            largest `avg_degree * N`. The default is an average degree of 64.
        like_pyg: Treat the data as `GDC` does: add neither `edge_weight` nor `directed`, drop no
            attribute, and take a `Batch` as one graph. The default is False.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import SparseGDC
        >>> path = Data(edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), num_nodes=3)
        >>> SparseGDC(sparsification_kwargs=dict(method="topk", k=2, dim=0))(path)
        Data(edge_index=[2, 6], num_nodes=3, edge_attr=[6], edge_weight=[6], directed=True)
    """

    # A transform that was stored without this attribute keeps its results.
    like_pyg = True

    def __init__(
        self,
        self_loop_weight: float | None = 1.0,
        normalization_in: str | None = "sym",
        normalization_out: str | None = "col",
        diffusion_kwargs: dict[str, Any] | None = None,
        sparsification_kwargs: dict[str, Any] | None = None,
        *,
        like_pyg: bool = False,
        progress: bool = True,
    ) -> None:
        normalizations = normalization_in, normalization_out
        diffusion = diffusion_kwargs or {"method": "ppr", "alpha": 0.15}
        sparsification = sparsification_kwargs or {"method": "threshold", "avg_degree": 64}
        options = check_gdc(self_loop_weight, *normalizations, diffusion, sparsification)
        self.self_loop_weight = options.self_loop_weight
        self.normalization_in, self.normalization_out = normalizations
        self.diffusion_kwargs = dict(diffusion)
        self.sparsification_kwargs = dict(sparsification)
        self.like_pyg = check_flag(like_pyg, "like_pyg")
        self.progress = check_flag(progress, "progress")

    def forward(self, data: Data) -> Data:
        """Replace the edges of `data`, which PyG has copied."""
        weight = _read_weights(data, self.like_pyg)
        options = check_gdc(*(getattr(self, name) for name in _ARGUMENTS))
        device = data.edge_index.device
        bounds = data.ptr.cpu() if isinstance(data, Batch) and "ptr" in data else None
        degree = options.keep.avg_degree
        # Graphs of at most that many nodes keep all their entries, and so cannot compete for them.
        if not self.like_pyg and bounds is not None and 0 < degree < bounds.diff().max():
            matrix, is_symmetric = self._rewire_each(data.edge_index, weight, bounds, options)
        else:
            matrix, is_symmetric = self._rewire(data.edge_index, weight, data.num_nodes, options)

        new_weight = torch.from_numpy(matrix.weights).to(device, weight_dtype(weight))
        indptr, targets = matrix.indptr.astype(np.int64), matrix.indices
        # The new edges are the peak of the memory, so all else goes first.
        del matrix
        index = np.empty((2, targets.size), np.int64)
        index[1] = targets
        index[0] = np.arange(indptr.size - 1, dtype=np.int32).repeat(np.diff(indptr))

        store = data.stores[0]
        if not self.like_pyg:
            _drop_edge_attributes(data)
        slices = None if bounds is None else torch.from_numpy(indptr)[bounds]
        write_attribute(data, store, "edge_index", torch.from_numpy(index).to(device), slices)
        write_attribute(data, store, "edge_attr", new_weight, slices)
        if not self.like_pyg or "edge_weight" in store:
            write_attribute(data, store, "edge_weight", new_weight.clone(), slices)
        if not self.like_pyg:
            _mark_directed(data, not is_symmetric)
        return data

    def _rewire(
        self, edge_index: Tensor, weight: Tensor | None, num_nodes: int, options: GdcOptions
    ) -> tuple[Csr, bool]:
        graph = snapshot(edge_index, weight, num_nodes, directed=True)
        return rewire(graph._topology, options, self.progress)

    def _rewire_each(
        self, edge_index: Tensor, weight: Tensor | None, bounds: Tensor, options: GdcOptions
    ) -> tuple[Csr, bool]:
        """Rewire the graphs of a batch one by one, and join their matrices."""
        edge_index, weight, _ = as_edges(edge_index, weight, None)
        check_ids(to_array(edge_index), "edge_index", int(bounds[-1]))
        edge_index = edge_index.cpu().long()
        graph_of = torch.bucketize(edge_index.contiguous(), bounds[1:], right=True)
        if not torch.equal(*graph_of):
            raise ValueError(
                "'edge_index' joins graphs of the Batch, so they cannot each have an 'avg_degree'. "
                "Pass like_pyg=True to take the batch as one graph."
            )
        counts = graph_of[0].bincount(minlength=len(bounds) - 1).tolist()
        parts = []
        is_symmetric = True
        for g, edges in enumerate(graph_of[0].argsort(stable=True).split(counts)):
            first, end = bounds[g : g + 2].tolist()
            own_weight = None if weight is None else weight[edges]
            part, symmetric = self._rewire(
                edge_index[:, edges] - first, own_weight, end - first, options
            )
            parts.append((np.diff(part.indptr), part.indices + np.uint32(first), part.weights))
            is_symmetric &= symmetric
        lengths, targets, weights = map(np.concatenate, zip(*parts, strict=True))
        return Csr(np.append(0, lengths.cumsum(dtype=np.int64)), targets, weights), is_symmetric

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not isinstance(value, dict):
                return describe(value)
            return "{" + ", ".join(f"{key!r}: {show(value[key])}" for key in sorted(value)) + "}"

        shown = [f"{name}={show(getattr(self, name))}" for name in _ARGUMENTS]
        if not self.like_pyg:
            shown.append("like_pyg=False")
        return f"{type(self).__name__}({', '.join(shown)})"


def _read_weights(data: Any, like_pyg: bool) -> Tensor | None:
    if not isinstance(data, Data):
        raise TypeError(
            f"'data' is a {type(data).__name__}. Pass a Data, such as 'to_homogeneous()' gives."
        )
    if not isinstance(data.edge_index, Tensor):
        raise ValueError(
            "'data' has no tensor 'edge_index'. Add one, and rewire ahead of 'ToSparseTensor'."
        )
    if data.edge_attr is None:
        return data.edge_weight
    if getattr(data.edge_attr, "shape", ())[1:] != (1,):
        return check_edge_attr(data.edge_attr)
    # One column, as from `Distance`, is a feature.
    return check_edge_attr(data.edge_attr[:, 0]) if like_pyg else data.edge_weight


def _drop_edge_attributes(data: Data) -> None:
    """Delete what describes the old edges."""
    store = data.stores[0]
    for key, value in list(store.items()):
        # Targets may be as many as the edges, as may a batch's graphs, but stay what they are.
        is_target = "edge_label" in key and key.removesuffix("_index") + "_index" in store
        if is_target or key in ("y", "edge_index", "ptr", "batch", "directed"):
            continue
        # An adjacency matrix is joined along two dimensions, on which PyG 2.6's test fails.
        if isinstance(data.__cat_dim__(key, value, store), int) and store.is_edge_attr(key):
            del store[key]
    if isinstance(data, Batch):
        # `to_data_list` goes by this table. The caller's batch shares it, so it is copied.
        data._slice_dict = {key: cuts for key, cuts in data._slice_dict.items() if key in store}


def _mark_directed(data: Data, is_directed: bool) -> None:
    """Tell later transforms and loaders whether to follow the edges as they are."""
    if isinstance(data, Batch) and "ptr" in data:
        flags = torch.full((data.num_graphs,), is_directed, device=data.ptr.device)
        write_attribute(data, data.stores[0], "directed", flags, torch.arange(len(flags) + 1))
    else:
        data.directed = is_directed
