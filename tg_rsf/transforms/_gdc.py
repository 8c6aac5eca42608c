"""Rewire a graph by its own diffusion."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from .._checks.options import check_flag
from .._graph import snapshot
from .._jobs.pagerank import check_edge_attr, check_gdc, rewire
from .._jobs.smoothing import smooth
from .._runtime.docstrings import shares_arguments
from .._torch.attributes import describe
from .._torch.convert import weight_dtype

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
    `edge_attr`, writes a sorted `edge_index` and `edge_attr`, and takes a `Batch` as one graph.
    It differs in these ways:

    - Only entries that the push reaches become edges, so a node may keep fewer than `k`.
    - A threshold of zero keeps the pairs that a path joins, and no entries of zero.
    - `avg_degree` is never exceeded: of equal entries at the threshold, some are left out.
    - An `edge_weight` is read if there is no `edge_attr`, and is replaced by the new weights.
    - A `Batch` still splits into its graphs afterwards.

    Args:
        self_loop_weight: The weight added to each node's loop; 1 by default. `None` adds none.
        normalization_in: T is D^-½ A D^-½ for `"sym"`, the default, A D⁻¹ for `"col"` and D⁻¹ A
            for `"row"`, where A has the sources as rows. `None` takes A itself. If PageRank's
            series then diverges, it warns, and takes a dense inverse as `GDC` does.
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

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import SparseGDC
        >>> path = Data(edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), num_nodes=3)
        >>> SparseGDC(sparsification_kwargs=dict(method="topk", k=2, dim=0))(path)
        Data(edge_index=[2, 6], num_nodes=3, edge_attr=[6])
    """

    def __init__(
        self,
        self_loop_weight: float | None = 1.0,
        normalization_in: str | None = "sym",
        normalization_out: str | None = "col",
        diffusion_kwargs: dict[str, Any] | None = None,
        sparsification_kwargs: dict[str, Any] | None = None,
        *,
        progress: bool = True,
    ) -> None:
        normalizations = normalization_in, normalization_out
        diffusion = diffusion_kwargs or {"method": "ppr", "alpha": 0.15}
        sparsification = sparsification_kwargs or {"method": "threshold", "avg_degree": 64}
        options = check_gdc(self_loop_weight, *normalizations, diffusion, sparsification)
        self.self_loop_weight = options.self_loop_weight
        self.normalization_in, self.normalization_out = normalizations
        self.diffusion_kwargs, self.sparsification_kwargs = dict(diffusion), dict(sparsification)
        self.progress = check_flag(progress, "progress")

    def forward(self, data: Data) -> Data:
        """Replace the edges of `data`, which PyG has copied."""
        weight, device = _read_weights(data), data.edge_index.device
        options = check_gdc(*(getattr(self, name) for name in _ARGUMENTS))
        graph = snapshot(data.edge_index, weight, data.num_nodes, directed=True)
        matrix = rewire(graph._topology, options, self.progress)
        data.edge_attr = torch.from_numpy(matrix.weights).to(device, weight_dtype(weight))
        indptr, targets = matrix.indptr.astype(np.int64), matrix.indices
        # The new edges are the peak of the memory, so all else goes first.
        del graph, matrix
        index = np.empty((2, targets.size), np.int64)
        index[1] = targets
        index[0] = np.arange(indptr.size - 1, dtype=np.int32).repeat(np.diff(indptr))
        data.edge_index = torch.from_numpy(index).to(device)
        keys = ["edge_attr"]
        if "edge_weight" in data:
            data.edge_weight, keys = data.edge_attr.clone(), [*keys, "edge_weight"]
        if isinstance(data, Batch) and "ptr" in data:
            # `to_data_list` splits by these tables. The caller's batch shares them, so we copy.
            slices = torch.from_numpy(indptr)[data.ptr.cpu()]
            data._slice_dict = data._slice_dict | dict.fromkeys([*keys, "edge_index"], slices)
            data._inc_dict = data._inc_dict | dict.fromkeys(keys, slices[1:] * 0)
        return data

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not isinstance(value, dict):
                return describe(value)
            return "{" + ", ".join(f"{key!r}: {show(value[key])}" for key in sorted(value)) + "}"

        shown = [f"{name}={show(getattr(self, name))}" for name in _ARGUMENTS]
        return f"{type(self).__name__}({', '.join(shown)})"


def _read_weights(data: Any) -> Tensor | None:
    if not isinstance(data, Data):
        raise TypeError(
            f"'data' is a {type(data).__name__}. Pass a Data, such as 'to_homogeneous()' gives."
        )
    if not isinstance(data.edge_index, Tensor):
        raise ValueError(
            "'data' has no tensor 'edge_index'. Add one, and rewire ahead of 'ToSparseTensor'."
        )
    return data.edge_weight if data.edge_attr is None else check_edge_attr(data.edge_attr)
