"""Rewire a graph by its own diffusion."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from .._checks.limits import MAX_MAGNITUDE
from .._checks.options import check_flag, check_real
from .._graph import snapshot
from .._jobs.pagerank import (
    LEAST_VALUE,
    Diffusion,
    DiffusionOptions,
    PageRank,
    Rows,
    Selection,
    SparsificationOptions,
    check_choice,
    check_diffusion,
    check_edge_attr,
    check_invertible,
    check_sparsification,
    concatenate,
    gdc,
    require_room_for_edges,
)
from .._jobs.smoothing import smooth
from .._problem.topology import Topology
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import Executor, run_job
from .._torch.attributes import describe
from .._torch.convert import weight_dtype

_NORMALIZATIONS = ["sym", "col", "row"]
_SPARSE_DEGREE = 4
_KEEP_FEWER = "Keep fewer in 'sparsification_kwargs'."


def _diffusion_of(options: DiffusionOptions) -> Diffusion:
    if options.alpha is not None:
        return PageRank(options.alpha, restarts=False)
    return gdc.heat_coefficients(options.t) if options.t else np.asarray(options.coeffs)


def _default_eps(diffusion: Diffusion, keep: SparsificationOptions, topology: Topology) -> float:
    """One that leaves out a fixed share of the smallest entry that is likely to be kept."""
    mass = 1.0 if isinstance(diffusion, PageRank) else float(np.abs(diffusion).sum())
    if keep.threshold:
        eps = min(keep.threshold / 100, 1e-4 * mass)
    else:
        eps = 1e-3 * mass / max(min(keep.k or keep.avg_degree, topology.num_nodes), 10)
    # A push leaves up to eps behind for each of a node's edges.
    return eps / max(topology.num_entries / max(topology.num_nodes, 1) / _SPARSE_DEGREE, 1)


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
    - `avg_degree` is never exceeded: of equal entries at the threshold, some are left out.
    - An `edge_weight` is read if there is no `edge_attr`, and is replaced by the new weights.
    - A `Batch` still splits into its graphs afterwards.

    Args:
        self_loop_weight: The weight added to each node's loop; 1 by default. `None` adds none.
        normalization_in: T is D^-½ A D^-½ for `"sym"`, the default, A D⁻¹ for `"col"` and D⁻¹ A
            for `"row"`, where A has the sources as rows.
        normalization_out: The same for the result, or `None`. The default is `"col"`.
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
        normalization_in: str = "sym",
        normalization_out: str | None = "col",
        diffusion_kwargs: dict[str, Any] | None = None,
        sparsification_kwargs: dict[str, Any] | None = None,
        *,
        progress: bool = True,
    ) -> None:
        loop = 0.0 if self_loop_weight is None else self_loop_weight
        self.self_loop_weight = check_real(loop, "self_loop_weight", 0, MAX_MAGNITUDE, closed=True)
        self.normalization_in = check_choice(
            normalization_in, "'normalization_in'", _NORMALIZATIONS
        )
        self.normalization_out = check_choice(
            normalization_out, "'normalization_out'", [*_NORMALIZATIONS, None]
        )
        diffusion = diffusion_kwargs or {"method": "ppr", "alpha": 0.15}
        sparsification = sparsification_kwargs or {"method": "threshold", "avg_degree": 64}
        check_diffusion(diffusion)
        check_sparsification(sparsification)
        self.diffusion_kwargs, self.sparsification_kwargs = dict(diffusion), dict(sparsification)
        self.progress = check_flag(progress, "progress")

    def _rows(self, topology: Topology, keep: SparsificationOptions, executor: Executor) -> Rows:
        options, size = check_diffusion(self.diffusion_kwargs), topology.num_nodes
        diffusion, loops = _diffusion_of(options), topology.loops + self.self_loop_weight
        check_invertible(gdc.degrees(topology, self.normalization_in) + loops, topology.order)
        pusher = gdc.gdc_pusher(topology, loops, self.normalization_in, self._by_column(keep))
        eps = options.eps or _default_eps(diffusion, keep, topology)
        selection = Selection(keep.k, max(keep.threshold, LEAST_VALUE))
        # In the topology's order, one source finds in the cache what the last one read.
        found = pusher.rows(np.arange(size, dtype=np.uint32), diffusion, eps, selection, executor)
        if keep.avg_degree:
            count = int(keep.avg_degree * size)
            require_room_for_edges(min(count, size * size), _KEEP_FEWER)
            return concatenate(gdc.keep_largest(found, count, selection))
        pieces, count = [], 0
        for rows in found:
            pieces.append(rows)
            count += rows.values.size
            require_room_for_edges(2 * count, _KEEP_FEWER)
        return concatenate(pieces)

    def _by_column(self, keep: SparsificationOptions) -> bool:
        """Whether to push for columns. With a choice, take the side on which mass is conserved."""
        return keep.dim == 0 if keep.k else self.normalization_in != "row"

    def _rewire(self, data: Data, weight: Tensor | None) -> csr_array:
        keep = check_sparsification(self.sparsification_kwargs)
        topology = snapshot(data.edge_index, weight, data.num_nodes, directed=True)._topology

        def job(executor: Executor) -> csr_array:
            by_column = self._by_column(keep)
            matrix = gdc.adjacency(self._rows(topology, keep, executor), topology.rank, by_column)
            gdc.normalize(matrix, self.normalization_out)
            return matrix

        return run_job(job, topology.size, self.progress)

    def forward(self, data: Data) -> Data:
        """Replace the edges of `data`, which PyG has copied."""
        weight = _read_weights(data)
        matrix, device = self._rewire(data, weight), data.edge_index.device
        data.edge_attr = torch.from_numpy(matrix.data).to(device, weight_dtype(weight))
        indptr, targets = matrix.indptr, matrix.indices
        del matrix
        index = np.empty((2, targets.size), np.int64)
        index[1] = targets
        index[0] = np.arange(indptr.size - 1, dtype=np.int32).repeat(np.diff(indptr))
        data.edge_index = torch.from_numpy(index).to(device)
        keys = ["edge_attr"]
        if "edge_weight" in data:
            data.edge_weight, keys = data.edge_attr.clone(), [*keys, "edge_weight"]
        if isinstance(data, Batch) and "ptr" in data:
            # So that `to_data_list` splits it. The caller's batch shares these dictionaries.
            slices = torch.from_numpy(indptr).long()[data.ptr.cpu()]
            data._slice_dict = data._slice_dict | dict.fromkeys([*keys, "edge_index"], slices)
            data._inc_dict = data._inc_dict | dict.fromkeys(keys, slices[1:] * 0)
        return data

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not isinstance(value, dict):
                return describe(value)
            return "{" + ", ".join(f"{key!r}: {show(value[key])}" for key in sorted(value)) + "}"

        names = "self_loop_weight", "normalization_in", "normalization_out"
        shown = [
            f"{name}={show(getattr(self, name))}"
            for name in (*names, "diffusion_kwargs", "sparsification_kwargs")
        ]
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
