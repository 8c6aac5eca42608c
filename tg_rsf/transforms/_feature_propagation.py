"""Fill in missing features once, ahead of training."""

import math
from typing import Any, Literal

import torch
from torch import Tensor
from torch_geometric.utils import scatter

from .._by_id import refuse_ids
from .._checks.edges import as_edges
from .._checks.tensors import as_tensor, refuse_own_index
from .._graph import Graph, refuse_learned_weights, snapshot
from .._jobs.interpolation import check_fill_value, extend, root_degrees
from .._runtime.docstrings import shares_arguments
from .._torch.convert import narrowed
from .._torch.ops import as_entry_mask
from .._torch.options import Smoothing, without_iterations
from ._propagate import RSFPropagate
from ._transform import (
    DEFAULT_WEIGHT,
    EdgeTypes,
    HeteroView,
    Transform,
    View,
    check_name,
    open_view,
)

# Known values are finite, so NaN marks the entries that none of them reaches.
_HARMONIC = Smoothing(0.0, fill_value=math.nan)


@shares_arguments(RSFPropagate)
class RSFFeaturePropagation(Transform):
    """Fill in missing features by `tg_rsf.interpolate`, in place of PyG's `FeaturePropagation`.

    By default a missing value becomes the weighted mean of its neighbours' values, which keeps
    constants. PyG's transform normalises by D^-½ W D^-½, which keeps √d instead. It also stops
    after 40 steps from zero, which leaves nodes far from any known value too small.

    Across several node types, the attribute must have one width. On a type without it, all of it
    counts as missing, and is filled in.

    Args:
        missing_mask: What is missing: a boolean for each node or for each entry, node ids, or
            the name of an attribute that holds one of these. NaN in the data always counts too.
            Across node types, a tensor covers those that have `attr`, one after the other.
        normalization: `"rw"`, the default, takes means. `"sym"` is the limit of PyG's transform on
            an undirected graph: it interpolates D^-½ x, and multiplies by D^½.
        fill_value: The result where no path leads from a known value. The default, `"mean"`, is the
            mean of the column's known values in the node's own graph, or 0 if there are none.
        attr: The attribute to fill in. The default is `"x"`.
        out: The attribute to write. By default, `attr`.
        edge_weight: The attribute with the weights. The default, `"edge_weight"`, is used where it
            is there; `None` ignores it. An `adj_t` holds its own weights.
        num_forests: How many forests to average. The default is 1, or 8 if `steps` is given.
        steps: Twice this many sparse products follow the forests. The default depends on the graph
            and on what is missing.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import RSFFeaturePropagation
        >>> x = torch.tensor([[2.0, 1.0], [torch.nan, 5.0], [4.0, torch.nan]])
        >>> data = Data(x=x, edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]))
        >>> RSFFeaturePropagation(seed=0)(data).x.round()
        tensor([[2., 1.],
                [3., 5.],
                [4., 5.]])
    """

    @without_iterations("num_iterations")
    def __init__(
        self,
        missing_mask: Tensor | str | None = None,
        *,
        normalization: str = "rw",
        fill_value: float | Literal["mean"] = "mean",
        attr: str = "x",
        out: str | None = None,
        edge_weight: str | None = DEFAULT_WEIGHT,
        edge_type: EdgeTypes | None = None,
        num_forests: int | None = None,
        steps: int | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(edge_weight, edge_type)
        self._set_options(num_forests, steps, None, tol, directed, seed, progress)
        if normalization not in ("rw", "sym"):
            raise ValueError(f"'normalization' is {normalization!r}. Pass 'rw' or 'sym'.")
        self.normalization = normalization
        if not (missing_mask is None or isinstance(missing_mask, str)):
            refuse_own_index(missing_mask, "missing_mask")
            missing_mask = as_tensor(missing_mask, "missing_mask")
        self.missing_mask = missing_mask
        self.fill_value = "mean" if fill_value == "mean" else check_fill_value(fill_value)
        self.attr = check_name(attr, "attr")
        self.out = check_name(out, "out", optional=True)

    def forward(self, data: Any) -> Any:
        """Add the completed attribute to `data`, which PyG has copied."""
        mask = self.missing_mask
        with open_view(self, data, self.attr) as view:
            x, given = view.features(self.attr)
            missing = x.isnan()
            if isinstance(mask, str):
                missing |= view.entry_mask(mask, x, "missing_mask")
            elif mask is not None:
                rows = slice(None) if given is None else given
                refuse_ids(view.edge_index, mask, "missing_mask", names_nodes=True)
                missing[rows] |= as_entry_mask(mask, x[rows], "missing_mask")
            if given is not None:
                missing[~given] = True
            view.write(self.out or self.attr, self._fill(view, x, ~missing))
        return data

    def _fill(self, view: View | HeteroView, x: Tensor, known: Tensor) -> Tensor:
        options = self._options_on(view)
        if self.normalization == "rw":
            filled = extend(x, known, view.edge_index, view.edge_weight, _HARMONIC, options)
        else:
            graph = _snapshot(view, len(x))
            root = root_degrees(graph._topology, x)
            root = root.where(root > 0, 1)
            filled = root * extend(x / root, known, graph, None, _HARMONIC, options)
            filled = torch.where(known, x, narrowed(filled, x.dtype))
        unreached = filled.isnan()
        if not unreached.any():
            return filled
        if isinstance(self.fill_value, str):
            return torch.where(unreached, _known_means(x, known, view.graph_of_nodes()), filled)
        return filled.masked_fill(unreached, self.fill_value)

    def __repr__(self) -> str:
        # The default of `fill_value` shows, as datasets that were filled with 0 have none here.
        return self._describe(
            missing_mask=None, normalization="rw", fill_value=0.0, attr="x", out=None
        )


def _snapshot(view: View | HeteroView, num_nodes: int) -> Graph:
    edge_index = view.edge_index
    weight = view.edge_weight
    if not isinstance(edge_index, Graph):
        edge_index, weight, _ = as_edges(edge_index, weight, num_nodes)
    refuse_learned_weights(weight, "the graph under normalization='sym'", "pass 'rw'")
    return snapshot(edge_index, weight, num_nodes, view.directed)


def _known_means(x: Tensor, known: Tensor, graph_of_nodes: Tensor | None) -> Tensor:
    """Return each column's mean over the known entries of each node's graph, or 0 without any."""
    # The sums are in float64, which only the CPU is sure to have.
    values = x.where(known, 0).cpu()
    known = known.cpu()
    if graph_of_nodes is None:
        means = values.sum(0, dtype=torch.float64) / known.sum(0).clamp(min=1)
        return means.to(x.device, x.dtype)
    graphs = graph_of_nodes.cpu()
    means = scatter(values.double(), graphs) / scatter(known.int(), graphs).clamp(min=1)
    return means.to(x.device, x.dtype)[graph_of_nodes]
